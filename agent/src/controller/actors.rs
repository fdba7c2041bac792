//! Fencing Substrate's actors. An actor has no cgroup, only a veth in its worker's namespace.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context as _, Result};
use culvert_ebpf::{InterfaceKey, flag};

use super::assess::{unfenceable, verdict};
use super::profile::Profile;
use super::{Context, Controller, guard};
use crate::controller::Entry;
use crate::decide::{self, Placement, Rules, Uids};
use crate::host::interfaces;
use crate::host::netns::Netns;
use crate::kernel::Ruleset;
use crate::model::status::{GuardStatus, State, Status};
use crate::model::{CgroupId, Workload};
use crate::serve::dns::Names;
use crate::serve::sandbox::{Sandbox, View};
use crate::source::substrate::{Actor, INTERFACE, RUNTIME};

/// Set in an actor's id, and in no cgroup's.
const ACTOR: u64 = 1 << 63;

#[derive(Default)]
pub struct Actors {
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

impl Controller {
    /// Gives each active actor its fence. `check`: trust nothing that was attached before.
    pub(super) fn fence_actors(&mut self, check: bool) {
        if !self.synced {
            return;
        }
        self.workers.refresh(&self.cgroup_root, &self.workers.actors());
        let interfaces = self.interfaces();
        // After the interfaces, since an actor's bundles are written before its veth is made.
        let actors = self.workers.actors();
        self.end_activations(&interfaces);
        for (post, worker) in interfaces {
            let posts = self.cx.datapath.guards.all();
            let owner =
                posts.filter(|(at, _)| *at == post).map(|(_, config)| config.sandbox).next();
            let fits = |actor: &&Actor| {
                actor.worker == worker && owner.is_none_or(|owner| owner == id_of(actor).0)
            };
            if let Some(actor) = actors.iter().find(fits).cloned() {
                let activation = Activation { actor, sandbox: None, ruleset: None };
                self.actors.active.entry(post).or_insert(activation);
            }
        }

        let mut entries = BTreeMap::new();
        for actor in actors {
            if let Some(rules) = self.selection.rules_for(&actor.workload.identity) {
                let entry = idle(&actor, &rules, self.workers.running.contains_key(&actor.worker));
                entries.insert(actor.workload.key, entry);
            }
        }
        for (post, mut activation) in std::mem::take(&mut self.actors.active) {
            let entry = self.fence(post, &mut activation, check);
            entries.extend(entry.map(|entry| (activation.actor.workload.key.clone(), entry)));
            self.actors.active.insert(post, activation);
        }
        self.list(entries);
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
            let post =
                veth.map(|veth| InterfaceKey { netns: worker.cookie, index: veth.index.into() });
            found.extend(post.map(|post| (post, uid.clone())));
        }
        found
    }

    /// A fence ends only once its interface is known to be gone.
    fn end_activations(&mut self, current: &BTreeMap<InterfaceKey, String>) {
        self.actors.active.retain(|post, _| current.contains_key(post));
        let posts = self.cx.datapath.guards.all().filter(|(_, config)| config.sandbox & ACTOR != 0);
        let posts: Vec<_> = posts.map(|(post, config)| (post, CgroupId(config.sandbox))).collect();
        for (post, id) in posts.into_iter().filter(|(post, _)| !current.contains_key(post)) {
            let lacks =
                |netns: &Netns| matches!(interfaces::name_of(netns, post.index as u32), Ok(None));
            let worker = self.workers.running.values().find(|worker| worker.cookie == post.netns);
            let gone = match worker {
                Some(worker) => lacks(&worker.netns),
                None => Netns::find(post.netns).as_ref().is_none_or(lacks),
            };
            if gone && self.cx.datapath.guards.leave(post, id, true).is_ok() {
                self.erase(id);
            }
        }
    }

    /// `None` if no policy selects the actor.
    fn fence(
        &mut self,
        post: InterfaceKey,
        activation: &mut Activation,
        check: bool,
    ) -> Option<Entry> {
        let id = id_of(&activation.actor);
        let Some(rules) = self.selection.rules_for(&activation.actor.workload.identity) else {
            if activation.sandbox.take().is_some() || !self.cx.datapath.guards.of(id).is_empty() {
                self.erase(id);
            }
            activation.ruleset = None;
            return None;
        };
        self.released.retain(|(released, _)| *released != id);
        let netns = &self.workers.running.get(&activation.actor.worker)?.netns;
        let mut status = describe(&activation.actor.workload, &rules);
        let offence = Profile::declared(&activation.actor.workload)
            .offence(&rules.effective.forbidden_capabilities);
        let outcome =
            activation.stand(&mut self.cx, (netns, post), &rules, offence.is_some(), check);
        (status.state, status.reason) = match &outcome {
            Ok(()) => {
                let (hook, interfaces) =
                    (self.cx.datapath.guards.hook().into(), vec![INTERFACE.into()]);
                let reason = format!("it runs under {RUNTIME}");
                status.guard = Some(GuardStatus { hook, interfaces, reason });
                verdict(
                    rules.effective.mode,
                    Some(RUNTIME),
                    offence,
                    Vec::new(),
                    &mut status.warnings,
                )
            }
            Err(error) => {
                self.cx.node.metrics.apply_errors.inc();
                (State::Degraded, Some(format!("{error:#}")))
            }
        };
        Some(Entry { status, sandbox: activation.sandbox.clone(), unserved: outcome.is_err() })
    }

    fn list(&mut self, entries: BTreeMap<String, Entry>) {
        let mut overview = self.overview.entries.write();
        let before = std::mem::replace(&mut self.actors.listed, entries.keys().cloned().collect());
        for key in before.difference(&self.actors.listed) {
            overview.remove(key);
        }
        for (key, entry) in entries {
            let Status { state, reason, subject, .. } = &entry.status;
            let told = overview.get(&key).map(|old| (&old.status.state, &old.status.reason));
            if told != Some((state, reason)) {
                tracing::info!(sandbox = subject.sandbox_id, reason = reason.as_deref(), "{state}");
            }
            overview.insert(key, entry);
        }
    }
}

impl Activation {
    fn stand(
        &mut self,
        cx: &mut Context,
        (netns, post): (&Netns, InterfaceKey),
        wanted: &Arc<Rules>,
        forbidden: bool,
        check: bool,
    ) -> Result<()> {
        let (id, identity) = (id_of(&self.actor), &self.actor.workload.identity);
        let counters = cx.slots.claim(id).context("the node has no room for another sandbox")?;
        let loaded = cx.rulesets.get(wanted, Uids::Unknown).map(|set| self.ruleset = Some(set));
        let rules = self.ruleset.as_ref().map_or(wanted, |set| &set.rules);
        let place = Placement {
            sandbox: id,
            slot: counters.index(),
            ruleset: self.ruleset.as_ref().map_or(0, |set| set.id),
            netns: id.0,
            quarantined: forbidden || self.ruleset.is_none(),
            ..Placement::nowhere()
        };
        let mut config = decide::config(rules, &place);
        config.flags |= flag::FENCED;

        let (ruleset, quarantined) = (place.ruleset, place.quarantined);
        let view = View { ruleset, quarantined, ..View::new(identity, Arc::clone(rules)) };
        let sandbox = self.sandbox.get_or_insert_with(|| {
            let sandbox = Sandbox::new(id, counters, Names::open(cx.store.names(id)), view.clone());
            Arc::new(sandbox)
        });
        sandbox.view.send_replace(Arc::new(view));
        cx.node.sandboxes.write().insert(id, Arc::clone(sandbox));
        guard::keep(cx, Some(netns), post, &config, check)?;
        loaded.context("its rules are not those of its policy")
    }
}

fn describe(workload: &Workload, rules: &Rules) -> Status {
    Status {
        subject: (&workload.identity).into(),
        policies: rules.effective.policies.clone(),
        conflicts: rules.effective.conflicts.clone(),
        warnings: unfenceable(rules),
        containers: Profile::declared(workload).status(),
        ..Status::default()
    }
}

/// An actor that has bundles, and no interface.
fn idle(actor: &Actor, rules: &Rules, has_worker: bool) -> Entry {
    let (state, reason) = match has_worker {
        true => (State::Pending, "its worker has not activated it".into()),
        false => (State::Degraded, format!("its worker pod {} cannot be found", actor.worker)),
    };
    let status = Status { state, reason: Some(reason), ..describe(&actor.workload, rules) };
    Entry { status, sandbox: None, unserved: false }
}
