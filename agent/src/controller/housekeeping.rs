//! Taking over from earlier agents, and clearing away what no sandbox needs any more.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use anyhow::Result;
use culvert_ebpf::{MAX_INTERFACES, MAX_SANDBOXES};

use super::Controller;
use super::tracked::Tracked;
use crate::controller::Entry;
use crate::host::cgroup::{self, Cgroup};
use crate::host::memory;
use crate::model::status::{State, Status};
use crate::model::{CgroupId, Subject, Workload};
use crate::source::cgroups;

/// How long a released sandbox's events are still read, and how often leftovers are swept meanwhile.
const LINGER: Duration = Duration::from_secs(1);
/// How much of the tree is searched for a cgroup that the state folder has lost.
const MAX_SEARCHED: usize = 100_000;

/// The key in the overview of a cgroup that has links, and cannot be found.
pub fn stray_key(id: CgroupId) -> String {
    format!("cgroup-{id}")
}

impl Controller {
    /// Tracks every cgroup that has pinned links. Their programs and rules stay as they are for now.
    pub(super) fn inherit(&mut self) -> Result<()> {
        let pinned = self.cx.datapath.pins.cgroups();
        self.cx.datapath.guards.inherit()?;
        for (_, config) in self.cx.datapath.guards.all() {
            self.cx.slots.adopt(CgroupId(config.sandbox), config.slot);
            self.cx.rulesets.reserve(config.ruleset);
        }
        let mut tree = None;
        for &id in &pinned {
            let Some((workload, cgroup)) = self.recorded(id).or_else(|| self.search(id, &mut tree))
            else {
                self.erase_if_dead(id);
                continue;
            };
            if let Some(config) = self.cx.node.maps.config(id)? {
                self.cx.slots.adopt(id, config.slot);
                self.cx.rulesets.reserve(config.ruleset);
            }
            // A pod that its source does not list again has been deleted meanwhile.
            let (key, gone) = (workload.key.clone(), workload.is_pod());
            self.tracked
                .insert(key, Tracked { gone, inherited: Some(cgroup), ..Tracked::new(workload) });
        }
        self.cx.store.retain(|id| pinned.contains(&id));
        Ok(self.cx.node.maps.forget_addresses(|id| !pinned.contains(&id))?)
    }

    fn recorded(&self, id: CgroupId) -> Option<(Workload, Cgroup)> {
        let workload = self.cx.store.load(id)?;
        let path = cgroup::path_of(&self.cgroup_root, workload.identity.cgroup.as_deref()?);
        Some((workload, Cgroup::at(path).ok().filter(|cgroup| cgroup.id() == id)?))
    }

    fn search(
        &self,
        id: CgroupId,
        tree: &mut Option<HashMap<CgroupId, Cgroup>>,
    ) -> Option<(Workload, Cgroup)> {
        let root = Cgroup::at(self.cgroup_root.clone()).ok()?;
        let list = || root.subtree(MAX_SEARCHED).into_iter().map(|one| (one.id(), one)).collect();
        let cgroup = tree.get_or_insert_with(list).remove(&id)?;
        let path = cgroup.path().strip_prefix(&self.cgroup_root).ok()?.to_str()?;
        Some((cgroups::workload(&format!("/{path}")), cgroup))
    }

    /// Links on a cgroup that cannot be found stay while the kernel says that it exists. It may lie
    /// outside a mistaken `--cgroup-root`, and must not be opened by that.
    fn erase_if_dead(&mut self, id: CgroupId) {
        let pins = &self.cx.datapath.pins;
        if !pins.holds(id) || cgroup::is_removed(&self.cgroup_root, id) {
            return self.erase(id);
        }
        if let Ok(Some(config)) = self.cx.node.maps.config(id) {
            self.cx.slots.adopt(id, config.slot);
            self.cx.rulesets.reserve(config.ruleset);
        }
        let unnamed = || Subject { name: stray_key(id), ..Subject::default() };
        let subject = self.cx.store.load(id).map_or_else(unnamed, |own| (&own.identity).into());
        let reason = "its cgroup is not below --cgroup-root, so it keeps its last rules and has \
                      neither the relay nor DNS";
        let (sandbox, state) = (subject.name.clone(), State::Degraded);
        let status = Status { subject, state, reason: Some(reason.into()), ..Status::default() };
        let entry = Entry { status, sandbox: None, unserved: true };
        if self.overview.entries.write().insert(stray_key(id), entry).is_none() {
            tracing::warn!(sandbox, reason, "{state}");
        }
    }

    pub(super) fn erase(&mut self, id: CgroupId) {
        // The record goes last, and whatever is left after a failure is found again by its pins.
        let unguarded = self.cx.datapath.guards.release(id);
        let released = unguarded.and_then(|()| self.cx.datapath.pins.release(id));
        match released.and_then(|()| self.cx.node.maps.forget(id)) {
            Ok(()) => self.cx.store.remove(id),
            Err(error) => tracing::error!(%error, cgroup = id.0, "cannot detach its programs"),
        }
        self.overview.entries.write().remove(&stray_key(id));
        self.released.push((id, Instant::now()));
        self.next_sweep.get_or_insert(Instant::now());
    }

    fn attached(&self) -> HashSet<CgroupId> {
        self.tracked.values().filter_map(Tracked::attached_to).map(Cgroup::id).collect()
    }

    pub(super) fn do_chores(&mut self) {
        let now = Instant::now();
        if now >= self.next_scan {
            self.next_scan = now + self.timing.audit_interval;
            self.rescan();
            self.fence_actors(true);
            let attached = self.attached();
            let strays =
                self.cx.datapath.pins.cgroups().into_iter().filter(|id| !attached.contains(id));
            strays.for_each(|id| self.erase_if_dead(id));
        }
        let more = self.sweep(now).unwrap_or_else(|error| {
            tracing::warn!("cannot clear old rules: {error:#}");
            true
        });
        self.next_sweep = (more || !self.released.is_empty()).then_some(now + LINGER);
        self.measure();
        // Chores follow each of the large jobs: the start, and a change of policies.
        memory::trim();
    }

    /// True if something has to wait for a later sweep.
    fn sweep(&mut self, now: Instant) -> Result<bool> {
        let expired = self.released.extract_if(.., |(_, since)| now >= *since + LINGER);
        let expired: HashSet<CgroupId> = expired.map(|(id, _)| id).collect();
        for id in &expired {
            self.cx.node.sandboxes.write().remove(id);
            self.cx.slots.release(*id);
            // A question that was in flight at the release may have written its journal again.
            self.cx.store.remove(*id);
        }
        if !expired.is_empty() {
            self.cx.node.maps.forget_addresses(|id| expired.contains(&id))?;
        }
        self.cx.datapath.guards.sweep()?;
        let mut more = self.cx.rulesets.sweep(now)?;
        if self.cx.rulesets.has_inherited() {
            let posts = self.cx.datapath.guards.all();
            let mut keep: HashSet<_> = posts.map(|(_, config)| config.ruleset).collect();
            for id in self.cx.datapath.pins.cgroups() {
                keep.extend(self.cx.node.maps.config(id)?.map(|config| config.ruleset));
            }
            more |= self.cx.rulesets.sweep_inherited(keep)?;
        }
        self.selection.sweep();
        Ok(more)
    }

    fn measure(&self) {
        let (metrics, (addresses, ports)) = (&self.cx.node.metrics, self.cx.rulesets.entries());
        let room = self.cx.rulesets.capacities();
        for (map, used, capacity) in [
            ("addresses", addresses, room.0),
            ("ports", ports, room.1),
            ("posts", self.cx.datapath.guards.all().count(), MAX_INTERFACES),
            ("sandboxes", self.cx.slots.in_use(), MAX_SANDBOXES - 1),
        ] {
            metrics.map_entries.with_label_values(&[map]).set(used as i64);
            metrics.map_capacity.with_label_values(&[map]).set(capacity as i64);
        }
    }
}
