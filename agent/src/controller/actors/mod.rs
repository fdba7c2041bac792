//! Fences Substrate's actors. An actor has no cgroup, only an interface inside its worker pod.

mod holds;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use culvert_ebpf::InterfaceKey;

use super::apply::{Attached, Context, Depth, Target, tunnels};
use super::observe::Observed;
use super::plan::state::Assessment;
use super::plan::{Profile, unfenceable};
use super::report::{Reporter, describe};
use super::selection::Selection;
use crate::controller::Entry;
use crate::decide::Rules;
use crate::host::netns::Netns;
use crate::host::{boot, interfaces};
use crate::model::CgroupId;
use crate::model::status::{State, Status};
use crate::policy::Mode;
use crate::source::substrate::{Actor, Link, Substrate};

/// This bit is set in an actor's id, and in no cgroup's.
const ACTOR: u64 = 1 << 63;

pub(super) struct Actors {
    pub substrate: Substrate,
    /// The actor behind each interface. An entry stays even if the actor's bundles are removed.
    active: BTreeMap<InterfaceKey, Activation>,
    /// The keys that are in the overview.
    listed: BTreeSet<String>,
}

struct Activation {
    actor: Actor,
    link: Link,
    /// This is `None` while no policy selects the actor.
    attached: Option<Attached>,
    /// An enforcing policy selected the actor at the last pass.
    is_enforced: bool,
}

/// Hashes with FNV-1a, since the next agent must arrive at the same id.
fn id_of(actor: &Actor) -> CgroupId {
    let bytes = actor.workload.key.bytes().chain(actor.worker.bytes());
    let mix = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
    CgroupId(bytes.fold(0xcbf2_9ce4_8422_2325, mix) | ACTOR)
}

impl Actors {
    pub(super) fn new(substrate: Substrate) -> Self {
        Self { substrate, active: BTreeMap::new(), listed: BTreeSet::new() }
    }

    pub(super) fn attached(&mut self) -> impl Iterator<Item = &mut Attached> {
        self.active.values_mut().filter_map(|one| one.attached.as_mut())
    }

    /// Has another pass made soon, if `id` is an actor's.
    pub(super) fn wake(&mut self, id: CgroupId) {
        for activation in self.active.values() {
            if let Some(attached) = activation.attached.as_ref().filter(|one| one.sandbox.id == id)
            {
                attached.sandbox.woken.store(false, Relaxed);
                self.substrate.poll_soon();
            }
        }
    }

    /// Fences each active actor. With `resync`, it also checks what is attached already.
    pub(super) fn reconcile(
        &mut self,
        cx: &mut Context,
        selection: &mut Selection,
        reporter: &Reporter,
        resync: bool,
    ) {
        let mut seen = self.substrate.observe();
        let workers = Vec::from_iter(seen.links.iter().map(|link| (link.key, link.worker.clone())));
        let links: BTreeMap<_, _> = seen.links.drain(..).map(|link| (link.key, link)).collect();
        self.end_activations(cx, &links, &seen.unreadable);
        let mut replaced = Vec::new();
        for (key, link) in links {
            let (worker, name) = (link.worker.clone(), link.interface.name.clone());
            replaced.extend(self.assign(cx, link).map(|id| (key, id)));
            if self.active.get(&key).is_none_or(|activation| !activation.link.is_certain) {
                let problem =
                    format!("Culvert cannot tell which actor is behind its interface {name}");
                seen.problems.entry(worker).or_insert(problem);
            }
        }

        let mut entries = BTreeMap::new();
        for (actor, has_worker) in seen.placed.drain(..) {
            if let Some(rules) = selection.rules_for(&actor.workload.identity) {
                entries.insert(actor.workload.key.clone(), idle(&actor, &rules, has_worker));
            }
        }
        let mut link_counts = BTreeMap::new();
        self.active
            .values()
            .for_each(|one| *link_counts.entry(id_of(&one.actor)).or_insert(0) += 1);
        for activation in self.active.values_mut() {
            let is_only_link = link_counts[&id_of(&activation.actor)] == 1;
            let key = activation.actor.workload.key.clone();
            let rules = selection.rules_for(&activation.actor.workload.identity);
            activation.is_enforced =
                rules.as_ref().is_some_and(|rules| rules.effective.mode == Mode::Enforce);
            match rules {
                Some(rules) => {
                    drop(entries.insert(key, activation.fence(cx, &rules, is_only_link, resync)))
                }
                None => activation.release(cx),
            }
        }
        // This comes after the new fences, so that an interface is never without one.
        replaced.into_iter().for_each(|(key, id)| end_fence(cx, key, id, false));
        self.hold_workers(cx, selection, &mut seen, &workers, resync);
        for (worker, problem) in self.substrate.lasting(seen.problems) {
            let subject = (&self.substrate.identity_of(&worker)).into();
            let reason = format!("this Substrate worker's actors may not be fenced: {problem}");
            let assessment = Assessment::new(State::Degraded, reason);
            let entry = Entry::new(Status { subject, ..Status::default() }, assessment, None);
            entries.insert(format!("worker:{worker}"), entry);
        }
        let before = std::mem::replace(&mut self.listed, entries.keys().cloned().collect());
        before.difference(&self.listed).for_each(|key| reporter.remove(key));
        entries.into_iter().for_each(|(key, entry)| reporter.publish(&key, entry));
    }

    /// Decides which actor is behind an interface. If another actor was wrongly assigned to it
    /// before, this returns that actor's id.
    fn assign(&mut self, cx: &Context, mut link: Link) -> Option<CgroupId> {
        let key = link.key;
        let known = self.active.get_mut(&key);
        let in_kernel = || cx.datapath.guards.all().find(|(at, _)| *at == key);
        let owner = match &known {
            Some(known) => known.link.is_certain.then(|| id_of(&known.actor).0),
            None => in_kernel().map(|(_, config)| config.sandbox),
        };
        let mut candidates = std::mem::take(&mut link.candidates).into_iter();
        let mut actor =
            candidates.find(|actor| owner.is_none_or(|owner| owner == id_of(actor).0))?;
        // Substrate's ids can be names, which a later actor may have too.
        actor.workload.identity.instance = boot::activation(id_of(&actor), key);
        match known {
            Some(known) if id_of(&known.actor) == id_of(&actor) => {
                known.link.is_certain |= link.is_certain;
                // Bundles that were once read whole are not forgotten when they become unreadable.
                if actor.is_complete || !known.actor.is_complete {
                    known.actor = actor;
                }
                None
            }
            _ => {
                let activation = Activation { actor, link, attached: None, is_enforced: true };
                self.active.insert(key, activation).map(|wrong| id_of(&wrong.actor))
            }
        }
    }

    /// Ends a fence only once its interface is known to be gone.
    fn end_activations(
        &mut self,
        cx: &mut Context,
        links: &BTreeMap<InterfaceKey, Link>,
        unreadable: &BTreeSet<String>,
    ) {
        let is_gone = |key: &InterfaceKey, one: &mut Activation| {
            !links.contains_key(key) && !unreadable.contains(&one.actor.worker)
        };
        for (key, ended) in self.active.extract_if(.., is_gone) {
            end_fence(cx, key, id_of(&ended.actor), true);
        }
        // A fence that an earlier agent left may belong to any worker.
        let fences = cx.datapath.guards.all().filter(|(key, config)| {
            config.sandbox & ACTOR != 0 && !links.contains_key(key) && unreadable.is_empty()
        });
        for (key, id) in Vec::from_iter(fences.map(|(key, config)| (key, CgroupId(config.sandbox))))
        {
            let lacks = |netns| matches!(interfaces::name_of(&netns, key.index as u32), Ok(None));
            if Netns::find_even_if_empty(key.netns).is_none_or(lacks) {
                end_fence(cx, key, id, true);
            }
        }
    }
}

/// Takes an actor's fence off one interface, and releases the actor if that was its last.
fn end_fence(cx: &mut Context, key: InterfaceKey, id: CgroupId, is_deleted: bool) {
    if cx.datapath.guards.detach(key, id, is_deleted).is_ok()
        && cx.datapath.guards.of(id).is_empty()
    {
        cx.release(id);
    }
}

impl Activation {
    /// Ends the fence of an actor that no policy selects.
    fn release(&mut self, cx: &mut Context) {
        let id = id_of(&self.actor);
        let attached = self.attached.take();
        attached.iter().flat_map(|one| &one.serving).for_each(|own| tunnels::withdraw(cx, own));
        if attached.is_some() || !cx.datapath.guards.of(id).is_empty() {
            cx.release(id);
        }
    }

    /// Makes a pass over the actor, as over any fenced sandbox.
    fn fence(
        &mut self,
        cx: &mut Context,
        rules: &Arc<Rules>,
        is_only_link: bool,
        resync: bool,
    ) -> Entry {
        let (id, Actor { workload, is_complete, .. }) = (id_of(&self.actor), &self.actor);
        let mut status = describe(workload, Some(rules));
        let observed = Observed::of_actor(id, &self.link, is_only_link, *is_complete);
        let attached = match &mut self.attached {
            Some(attached) => attached,
            None => match cx.register(id, &workload.identity, rules) {
                Ok(sandbox) => {
                    let target = Target::Link(Box::new(self.link.clone()));
                    self.attached.insert(Attached::new(target, sandbox, Observed::default()))
                }
                Err(error) => {
                    return Entry::new(status, Assessment::failure(format!("{error:#}")), None);
                }
            },
        };
        attached.observed = observed;
        attached.apply(cx, workload, rules, if resync { Depth::Resync } else { Depth::Rules });
        let assessment = attached.assess(cx, workload, Duration::ZERO, &mut status);
        Entry::new(status, assessment, Some(Arc::clone(&attached.sandbox)))
    }
}

/// The entry of an actor that is placed on this node, and has no interface.
fn idle(actor: &Actor, rules: &Rules, has_worker: bool) -> Entry {
    let (state, reason) = match has_worker {
        true => (State::Pending, "its worker has not activated it".into()),
        false => (State::Degraded, format!("its worker pod {} cannot be found", actor.worker)),
    };
    let warnings = unfenceable(rules, rules.needs_gateway());
    let containers = Profile::declared(&actor.workload).status();
    let status = Status { warnings, containers, ..describe(&actor.workload, Some(rules)) };
    Entry::new(status, Assessment::new(state, reason), None)
}
