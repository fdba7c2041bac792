//! Finds the cgroups on which earlier agents left programs.

use std::cell::LazyCell;
use std::collections::{HashMap, HashSet};
use std::path::Path;

use super::plan::state::Assessment;
use super::tracked::Tracked;
use super::{Controller, Entry};
use crate::host::cgroup::{self, Cgroup};
use crate::model::status::Status;
use crate::model::{CgroupId, Subject};

/// How much of the tree is searched for a cgroup that the state folder has no record of.
const MAX_SEARCHED: usize = 100_000;

/// The key in the overview of a cgroup that has links and cannot be found.
pub(crate) fn orphan_key(id: CgroupId) -> String {
    format!("cgroup-{id}")
}

impl Controller {
    /// Tracks every cgroup that has pinned links. Their programs and rules stay as they are for now.
    pub(super) fn adopt(&mut self) {
        let root = self.cgroup_root.clone();
        let tree = LazyCell::new(|| index(&root));
        for id in self.cx.datapath.pins.cgroups() {
            let recorded = self.cx.store.load(id).and_then(|workload| {
                let cgroup =
                    Cgroup::at(cgroup::path_of(&root, workload.identity.cgroup.as_deref()?));
                Some((workload, cgroup.ok().filter(|cgroup| cgroup.id() == id)?))
            });
            let searched =
                || tree.get(&id).map(|(path, own)| (self.scanner.workload(path), own.clone()));
            if let Some((workload, cgroup)) = recorded.or_else(searched) {
                // A pod that its source does not list again has been deleted meanwhile.
                let mut tracked = Tracked::new(workload);
                (tracked.gone, tracked.inherited) = (tracked.workload.is_pod(), Some(cgroup));
                self.tracked.insert(tracked.workload.key.clone(), tracked);
            }
        }
        self.release_orphans();
    }

    /// Releases the links that no tracked workload owns, once their cgroup is known to be gone. A
    /// cgroup that still exists may lie outside a wrong `--cgroup-root`, and must stay enforced.
    pub(super) fn release_orphans(&mut self) {
        let owned: HashSet<_> =
            self.tracked.values().filter_map(Tracked::cgroup).map(Cgroup::id).collect();
        for id in self.cx.datapath.pins.cgroups().into_iter().filter(|id| !owned.contains(id)) {
            if !self.cx.datapath.pins.has_live_link(id) || cgroup::is_removed(&self.cgroup_root, id)
            {
                self.cx.release(id);
                self.reporter.remove(&orphan_key(id));
                continue;
            }
            let unnamed = || Subject { name: orphan_key(id), ..Subject::default() };
            let subject = self.cx.store.load(id).map_or_else(unnamed, |own| (&own.identity).into());
            let reason = "its cgroup is not below --cgroup-root, so it keeps its last rules and has \
                          neither the relay nor DNS";
            let status = Status { subject, ..Status::default() };
            self.reporter
                .publish(&orphan_key(id), Entry::new(status, Assessment::failure(reason), None));
        }
    }
}

/// Every cgroup below `root`, with its path from there.
fn index(root: &Path) -> HashMap<CgroupId, (String, Cgroup)> {
    let tree = Cgroup::at(root.to_owned()).map(|top| top.subtree(MAX_SEARCHED)).unwrap_or_default();
    let describe = |cgroup: Cgroup| {
        let path = cgroup.path().strip_prefix(root).ok()?.to_str()?;
        Some((cgroup.id(), (format!("/{path}"), cgroup)))
    };
    tree.into_iter().filter_map(describe).collect()
}
