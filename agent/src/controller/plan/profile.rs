//! What each of a sandbox's containers is able to do, which decides how the sandbox is enforced.

use std::collections::BTreeSet;

use crate::controller::observe::{Instance, Observed};
use crate::model::capability::{self, REWRITING, mask};
use crate::model::status::ContainerStatus;
use crate::model::{Container, UidMap, Workload};
use crate::source::substrate;

#[derive(Clone, Debug, Default)]
pub(crate) struct Profile {
    containers: Vec<Powers>,
    /// The runtime's handler or family. It is empty for the default runtime.
    pub runtime: String,
    /// The sandbox has a user namespace, so its capabilities do not reach the node.
    own_users: bool,
}

/// One container, as it is described and as it runs.
#[derive(Clone, Debug, Default)]
struct Powers {
    declared: Container,
    running: Instance,
}

impl Profile {
    /// The profile from the workload's description alone.
    pub(crate) fn declared(workload: &Workload) -> Self {
        let powers = |one: &Container| Powers { declared: one.clone(), ..Powers::default() };
        Self {
            containers: workload.containers.iter().map(powers).collect(),
            runtime: workload.runtime.clone(),
            own_users: workload.own_users,
        }
    }

    /// The profile from the description and from what really runs.
    pub(super) fn of(workload: &Workload, observed: &Observed) -> Self {
        let mut profile = Self::declared(workload);
        if let Some(runtime) = observed.roles.runtime.filter(|_| !profile.is_fenced()) {
            profile.runtime = runtime.into();
        }
        // Under a fence, the processes on this kernel are the runtime's and not the workload's.
        if profile.is_fenced() {
            return profile;
        }
        if let Some(map) = &observed.uid_map {
            profile.own_users = *map != UidMap::identity();
        }
        for running in observed.containers.iter().cloned() {
            match profile.containers.iter_mut().find(|one| one.declared.name == running.name) {
                Some(known) => known.running = running,
                None => profile.containers.push(Powers { running, ..Powers::default() }),
            }
        }
        profile
    }

    /// Whether the workload runs on a kernel of its own, and has no sockets on this one.
    pub(crate) fn is_fenced(&self) -> bool {
        self.runtime_is(&["gvisor", "runsc", "kata", "firecracker", "microvm", substrate::RUNTIME])
    }

    /// Whether the runtime is known to run its containers on this kernel.
    pub(super) fn is_native(&self) -> bool {
        self.runtime.is_empty() || self.runtime_is(&["runc", "crun", "youki", "nvidia"])
    }

    fn runtime_is(&self, families: &[&str]) -> bool {
        let runtime = self.runtime.to_ascii_lowercase();
        families.iter().any(|family| runtime.contains(family))
    }

    pub(super) fn is_obscured(&self) -> bool {
        self.containers.iter().any(|one| one.running.is_obscured)
    }

    /// Whether a container may be able to rewrite its packets. A finished one counts only with `ever`.
    pub(crate) fn can_rewrite(&self, ever: bool) -> bool {
        self.holders(mask(REWRITING), ever).is_some() || self.is_obscured()
    }

    /// Says which containers run outside the pod's cgroup, if any does.
    pub(crate) fn outside(&self) -> Option<String> {
        let outside = self.containers.iter().filter(|one| one.running.outside.is_some());
        join(outside.map(|one| format!("{} runs outside the pod's cgroup", one.title())))
    }

    /// Says which containers hold which of `wanted`. A finished container counts only with `ever`.
    pub(super) fn holders(&self, wanted: u64, ever: bool) -> Option<String> {
        let counted = self.containers.iter().filter(|one| ever || !one.declared.finished);
        join(counted.filter_map(|one| one.holds(wanted)))
    }

    /// Why the sandbox is quarantined, if it is.
    pub(crate) fn offence(&self, forbidden: &BTreeSet<String>) -> Option<String> {
        Some(format!("{}, which the policy forbids", self.holders(mask(forbidden), false)?))
    }

    /// The ways out that nothing on this kernel can close. `proxy` is the container whose first
    /// process is exempt.
    pub(super) fn gaps(&self, proxy: Option<&Instance>) -> Vec<String> {
        let running = || self.containers.iter().filter(|one| !one.declared.finished);
        let mut gaps = Vec::new();
        for one in running().filter(|_| !self.is_fenced()) {
            let over_node = |wanted: &[&str]| one.holds(mask(wanted)).filter(|_| !self.own_users);
            if one.declared.privileged {
                gaps.push(format!("{} is privileged, so it can undo what holds it", one.title()));
            } else if let Some(holds) = over_node(&["SYS_ADMIN", "SYS_MODULE", "SYS_RAWIO"]) {
                gaps.push(format!("{holds} with no user namespace, so it can undo what holds it"));
            } else if let Some(holds) = over_node(&["NET_ADMIN"]) {
                gaps.push(format!(
                    "{holds} with no user namespace, so it can change the node's interfaces and \
                     remove the guard"
                ));
            }
            let Some(proxy) = proxy.filter(|proxy| proxy.pidns == one.running.pidns) else {
                continue;
            };
            // A sidecar that runs nothing but the proxy uses the capability to identify its callers.
            let is_sidecar =
                *proxy == one.running && proxy.is_single_process && running().count() > 1;
            if let Some(holds) = one.holds(mask(["SYS_PTRACE"])).filter(|_| !is_sidecar) {
                gaps.push(format!("{holds} beside the proxy, so it can dial out as the proxy"));
            }
        }
        gaps
    }

    pub(crate) fn status(&self) -> Vec<ContainerStatus> {
        let describe = |one: &Powers| ContainerStatus {
            name: one.declared.name.clone(),
            capabilities: capability::names(one.capabilities()),
            privileged: one.declared.privileged,
            uid: one.running.uid.or(one.declared.uid),
            gid: one.running.gid.or(one.declared.gid),
            uid_map: one.running.id_maps.as_ref().map(|(uids, _)| uids.lines()),
            gid_map: one.running.id_maps.as_ref().map(|(_, gids)| gids.lines()),
            runtime: (!self.runtime.is_empty()).then(|| self.runtime.clone()),
        };
        self.containers.iter().map(describe).collect()
    }
}

impl Powers {
    fn capabilities(&self) -> u64 {
        mask(&self.declared.capabilities) | self.running.capabilities
    }

    fn title(&self) -> String {
        let name = &self.declared.name;
        if name.is_empty() { "it".into() } else { format!("container {name}") }
    }

    fn holds(&self, wanted: u64) -> Option<String> {
        let names = capability::names(self.capabilities() & wanted);
        (!names.is_empty()).then(|| format!("{} holds {}", self.title(), names.join(", ")))
    }
}

fn join(clauses: impl Iterator<Item = String>) -> Option<String> {
    clauses.reduce(|all, clause| format!("{all}, and {clause}"))
}
