//! Fencing Substrate's actors. An actor has no cgroup, only a veth in its worker's namespace.

mod workers;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use culvert_ebpf::{InterfaceKey, flag};

use workers::Workers;

use super::apply::{Context, guard};
use super::plan::Profile;
use super::plan::state::{Assessment, unfenceable};
use super::report::Reporter;
use super::selection::Selection;
use crate::controller::Entry;
use crate::decide::{self, Placement, Rules, Uids};
use crate::host::interfaces;
use crate::host::netns::Netns;
use crate::kernel::Ruleset;
use crate::model::status::{GuardStatus, Measurement, State, Status};
use crate::model::{CgroupId, Workload};
use crate::serve::sandbox::{Sandbox, View};
use crate::source::substrate::{Actor, Folder, INTERFACE, RUNTIME};

/// Set in an actor's id, and in no cgroup's.
const ACTOR: u64 = 1 << 63;

pub struct Actors {
    workers: Workers,
    cgroup_root: PathBuf,
    /// By the interface that was made for each. It stays theirs, whatever becomes of the bundles.
    active: BTreeMap<InterfaceKey, Activation>,
    /// The keys that are in the overview.
    listed: BTreeSet<String>,
}

struct Activation {
    actor: Actor,
    /// Absent while no policy selects it.
    sandbox: Option<Arc<Sandbox>>,
    ruleset: Option<Arc<Ruleset>>,
}

/// FNV-1a, since the next agent must arrive at the same id.
fn id_of(actor: &Actor) -> CgroupId {
    let bytes = actor.workload.key.bytes().chain(actor.worker.bytes());
    let mix = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
    CgroupId(bytes.fold(0xcbf2_9ce4_8422_2325, mix) | ACTOR)
}

impl Actors {
    pub fn new(folder: Folder, cgroup_root: PathBuf) -> io::Result<Self> {
        let (active, listed) = Default::default();
        Ok(Self { workers: Workers::new(folder)?, cgroup_root, active, listed })
    }

    /// Waits until an actor may have come or gone. It is safe to cancel.
    pub async fn changed(&mut self) {
        self.workers.changed().await;
    }

    /// Fences each active actor. With `resync`, it also checks what is attached already.
    pub fn reconcile(
        &mut self,
        cx: &mut Context,
        selection: &mut Selection,
        reporter: &Reporter,
        resync: bool,
    ) {
        self.workers.refresh(&self.cgroup_root, &self.workers.actors());
        let interfaces = self.interfaces();
        // After the interfaces, since an actor's bundles are written before its veth is made.
        let actors = self.workers.actors();
        self.end_activations(cx, &interfaces);
        for (key, worker) in interfaces {
            let guarded = cx.datapath.guards.all();
            let owner =
                guarded.filter(|(at, _)| *at == key).map(|(_, config)| config.sandbox).next();
            let fits = |actor: &&Actor| {
                actor.worker == worker && owner.is_none_or(|owner| owner == id_of(actor).0)
            };
            if let Some(actor) = actors.iter().find(fits).cloned() {
                let activation = Activation { actor, sandbox: None, ruleset: None };
                self.active.entry(key).or_insert(activation);
            }
        }

        let mut entries = BTreeMap::new();
        for actor in actors {
            if let Some(rules) = selection.rules_for(&actor.workload.identity) {
                let entry = idle(&actor, &rules, self.workers.running.contains_key(&actor.worker));
                entries.insert(actor.workload.key, entry);
            }
        }
        for (key, mut activation) in std::mem::take(&mut self.active) {
            let entry = self.fence(cx, selection, key, &mut activation, resync);
            entries.extend(entry.map(|entry| (activation.actor.workload.key.clone(), entry)));
            self.active.insert(key, activation);
        }
        let before = std::mem::replace(&mut self.listed, entries.keys().cloned().collect());
        before.difference(&self.listed).for_each(|key| reporter.remove(key));
        entries.into_iter().for_each(|(key, entry)| reporter.publish(&key, entry));
    }

    /// Each worker's veth to its actor, with the worker's UID.
    fn interfaces(&self) -> BTreeMap<InterfaceKey, String> {
        let mut found = BTreeMap::new();
        for (uid, worker) in &self.workers.running {
            let listed = interfaces::list(&worker.netns).unwrap_or_else(|error| {
                tracing::warn!(%error, worker = uid, "cannot list its interfaces");
                Vec::new()
            });
            let veth = listed.iter().find(|one| one.name == INTERFACE);
            let key =
                veth.map(|veth| InterfaceKey { netns: worker.cookie, index: veth.index.into() });
            found.extend(key.map(|key| (key, uid.clone())));
        }
        found
    }

    /// A fence ends only once its interface is known to be gone.
    fn end_activations(&mut self, cx: &mut Context, current: &BTreeMap<InterfaceKey, String>) {
        self.active.retain(|key, _| current.contains_key(key));
        let guarded = cx.datapath.guards.all().filter(|(_, config)| config.sandbox & ACTOR != 0);
        let guarded: Vec<_> =
            guarded.map(|(key, config)| (key, CgroupId(config.sandbox))).collect();
        for (key, id) in guarded.into_iter().filter(|(key, _)| !current.contains_key(key)) {
            let lacks =
                |netns: &Netns| matches!(interfaces::name_of(netns, key.index as u32), Ok(None));
            let worker = self.workers.running.values().find(|worker| worker.cookie == key.netns);
            let gone = match worker {
                Some(worker) => lacks(&worker.netns),
                None => Netns::find(key.netns).as_ref().is_none_or(lacks),
            };
            if gone && cx.datapath.guards.detach(key, id, true).is_ok() {
                cx.release(id);
            }
        }
    }

    /// `None` if no policy selects the actor.
    fn fence(
        &self,
        cx: &mut Context,
        selection: &mut Selection,
        key: InterfaceKey,
        activation: &mut Activation,
        resync: bool,
    ) -> Option<Entry> {
        let id = id_of(&activation.actor);
        let Some(rules) = selection.rules_for(&activation.actor.workload.identity) else {
            if activation.sandbox.take().is_some() || !cx.datapath.guards.of(id).is_empty() {
                cx.release(id);
            }
            activation.ruleset = None;
            return None;
        };
        let netns = &self.workers.running.get(&activation.actor.worker)?.netns;
        let mut status = describe(&activation.actor.workload, &rules);
        let offence = Profile::declared(&activation.actor.workload)
            .offence(&rules.effective.forbidden_capabilities);
        let outcome = activation.apply(cx, (netns, key), &rules, offence.is_some(), resync);
        let assessment = match outcome {
            Ok(()) => {
                let (hook, interfaces) = (cx.datapath.guards.hook().into(), vec![INTERFACE.into()]);
                status.measurement = Some(Measurement {
                    measured: true,
                    interfaces: interfaces.clone(),
                    reason: None,
                });
                status.guard = Some(GuardStatus {
                    hook,
                    interfaces,
                    reason: format!("it runs under {RUNTIME}"),
                });
                Assessment::served(rules.effective.mode, Some(RUNTIME), offence, Vec::new())
            }
            Err(error) => {
                cx.node.metrics.apply_errors.inc();
                Assessment::failure(format!("{error:#}"))
            }
        };
        Some(Entry::new(status, assessment, activation.sandbox.clone()))
    }
}

impl Activation {
    fn apply(
        &mut self,
        cx: &mut Context,
        (netns, key): (&Netns, InterfaceKey),
        wanted: &Arc<Rules>,
        forbidden: bool,
        resync: bool,
    ) -> Result<()> {
        let (id, identity) = (id_of(&self.actor), &self.actor.workload.identity);
        let sandbox = match &self.sandbox {
            Some(sandbox) => sandbox,
            None => self.sandbox.insert(cx.register(id, identity, wanted)?),
        };
        let loaded = cx.rulesets.get(wanted, Uids::Unknown).map(|set| self.ruleset = Some(set));
        let rules = self.ruleset.as_ref().map_or(wanted, |set| &set.rules);
        let place = Placement {
            sandbox: id,
            slot: sandbox.counters.index(),
            ruleset: self.ruleset.as_ref().map_or(0, |set| set.id),
            netns: id.0,
            quarantined: forbidden || self.ruleset.is_none(),
            ..Placement::nowhere()
        };
        let mut config = decide::config(rules, &place);
        config.flags |= flag::FENCED;

        let (ruleset, quarantined) = (place.ruleset, place.quarantined);
        let view = View { ruleset, quarantined, ..View::new(identity, Arc::clone(rules)) };
        sandbox.view.send_replace(Arc::new(view));
        guard::attach(cx, Some(netns), key, &config, resync)?;
        loaded.context("its rules are not those of its policy")
    }
}

fn describe(workload: &Workload, rules: &Rules) -> Status {
    let (warnings, containers) = (unfenceable(rules), Profile::declared(workload).status());
    Status { warnings, containers, ..super::report::describe(workload, Some(rules)) }
}

/// An actor that has bundles, and no interface.
fn idle(actor: &Actor, rules: &Rules, has_worker: bool) -> Entry {
    let (state, reason) = match has_worker {
        true => (State::Pending, "its worker has not activated it".into()),
        false => (State::Degraded, format!("its worker pod {} cannot be found", actor.worker)),
    };
    Entry::new(describe(&actor.workload, rules), Assessment::new(state, reason), None)
}
