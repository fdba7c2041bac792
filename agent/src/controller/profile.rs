//! What each of a sandbox's containers is able to do, which decides how the sandbox must be held.

use std::collections::BTreeSet;

use super::survey::{self, Facts, Role};
use crate::host::bundle::Bundle;
use crate::host::process::{Process, same_file};
use crate::host::users;
use crate::model::capability::{self, mask};
use crate::model::status::ContainerStatus;
use crate::model::{Container, HostUid, UidMap, Workload};
use crate::source::substrate;

/// A runtime's own process holds about forty capabilities until it has set a container up.
const NEARLY_ALL: u32 = 32;

#[derive(Clone, Debug, Default)]
pub struct Profile {
    pub containers: Vec<Powers>,
    /// The runtime's handler or family. Empty: the default.
    pub runtime: String,
    /// It has a user namespace, so its capabilities do not reach the node.
    pub own_users: bool,
    /// Its processes have hidden what they were given, in a user namespace of their own making.
    pub is_obscured: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Powers {
    /// Empty for a sandbox that is not a pod.
    name: String,
    /// What it holds or can gain.
    capabilities: u64,
    privileged: bool,
    finished: bool,
    first: Option<Process>,
    uid: Option<u32>,
    gid: Option<u32>,
    maps: Option<(UidMap, UidMap)>,
}

impl Profile {
    /// From the workload's description alone.
    pub fn declared(workload: &Workload) -> Self {
        let powers = |container: &Container| Powers {
            name: container.name.clone(),
            capabilities: mask(&container.capabilities),
            privileged: container.privileged,
            finished: container.finished,
            uid: container.uid,
            gid: container.gid,
            ..Powers::default()
        };
        Self {
            containers: workload.containers.iter().map(powers).collect(),
            runtime: workload.runtime.clone(),
            own_users: workload.own_users,
            is_obscured: false,
        }
    }

    /// The description, and what really runs. `members` lists the processes of a bare cgroup.
    pub fn read(workload: &Workload, facts: &Facts, members: &[Process], before: &Facts) -> Self {
        let mut profile = Self::declared(workload);
        if let Some(runtime) = facts.runtime.filter(|_| !profile.is_fenced()) {
            profile.runtime = runtime.into();
        }
        // What runs on this kernel is then the runtime, and says nothing of the workload.
        let Some(anchor) = facts.anchor.filter(|_| !profile.is_fenced() && !facts.is_starting())
        else {
            return profile;
        };
        if let Some(map) = &facts.uid_map {
            profile.own_users = *map != UidMap::identity();
        }
        if workload.is_pod() {
            for powers in &mut profile.containers {
                let running = facts.containers.iter().find(|one| one.name == powers.name);
                if let Some(first) = running.and_then(|one| one.first) {
                    powers.observe(first, &[first]);
                }
            }
            return profile;
        }
        let mut powers = Powers::default();
        if !powers.observe(anchor.process, members) {
            let earlier = before.anchor.filter(|earlier| earlier.process == anchor.process);
            let earlier = earlier.and(before.profile.containers.first());
            // Runtimes work in the bundle's folder.
            let bundle = || Bundle::read(&anchor.process.parent()?.path("cwd"));
            profile.is_obscured = anchor.executed && anchor.process.path("ns/net").exists();
            powers.capabilities = earlier.map_or(0, |earlier| earlier.capabilities);
            if let Some(bundle) = bundle().filter(|_| anchor.role == Role::Init && !anchor.executed)
            {
                powers.capabilities = bundle.capabilities();
                (powers.uid, powers.gid) = (Some(bundle.user().uid), Some(bundle.user().gid));
            }
        }
        profile.containers = vec![powers];
        profile
    }

    /// Whether the workload runs on a kernel of its own, and has no sockets on this one.
    pub fn is_fenced(&self) -> bool {
        self.runtime_is(&["gvisor", "runsc", "kata", "firecracker", "microvm", substrate::RUNTIME])
    }

    /// Whether the runtime is known to run its containers on this kernel.
    pub fn is_native(&self) -> bool {
        self.runtime.is_empty() || self.runtime_is(&["runc", "crun", "youki", "nvidia"])
    }

    fn runtime_is(&self, families: &[&str]) -> bool {
        let runtime = self.runtime.to_ascii_lowercase();
        families.iter().any(|family| runtime.contains(family))
    }

    /// Says which containers hold which of `wanted`. A finished one counts only with `ever`.
    pub fn holders(&self, wanted: u64, ever: bool) -> Option<String> {
        let counted = self.containers.iter().filter(|one| ever || !one.finished);
        let clauses: Vec<_> = counted.filter_map(|one| one.holds(wanted)).collect();
        (!clauses.is_empty()).then(|| clauses.join(", and "))
    }

    /// Why the sandbox is quarantined, if it is.
    pub fn offence(&self, forbidden: &BTreeSet<String>) -> Option<String> {
        Some(format!("{}, which the policy forbids", self.holders(mask(forbidden), false)?))
    }

    /// The ways out that nothing on this kernel can close.
    pub fn gaps(&self, proxy: Option<Process>) -> Vec<String> {
        let mut gaps = Vec::new();
        for one in self.containers.iter().filter(|one| !one.finished && !self.is_fenced()) {
            let over_node = one.holds(mask(["SYS_ADMIN", "SYS_MODULE", "SYS_RAWIO"]));
            if one.privileged {
                gaps.push(format!("{} is privileged, so it can undo what holds it", one.title()));
            } else if let Some(holds) = over_node.filter(|_| !self.own_users) {
                gaps.push(format!("{holds} with no user namespace, so it can undo what holds it"));
            }
            let beside = |(first, proxy): (Process, Process)| {
                same_file(&first.path("ns/pid"), &proxy.path("ns/pid"))
            };
            let traces = one.holds(mask(["SYS_PTRACE"]));
            if let Some(holds) = traces.filter(|_| one.first.zip(proxy).is_some_and(beside)) {
                gaps.push(format!("{holds} beside the proxy, so it can dial out as the proxy"));
            }
        }
        gaps
    }

    /// What makes the sandbox's rules weaker than they read.
    pub fn warnings(&self, names_uids: bool) -> Vec<String> {
        let native = |wanted, applies: bool| {
            self.holders(mask([wanted]), false).filter(|_| applies && !self.is_fenced())
        };
        let uids = native("SETUID", names_uids)
            .map(|holds| format!("{holds}, so it can become any user that a rule names"));
        let links = native("NET_ADMIN", !self.own_users).map(|holds| {
            format!("{holds} with no user namespace, so it can change the node's interfaces too")
        });
        uids.into_iter().chain(links).collect()
    }

    pub fn status(&self) -> Vec<ContainerStatus> {
        let describe = |one: &Powers| ContainerStatus {
            name: one.name.clone(),
            capabilities: capability::names(one.capabilities),
            privileged: one.privileged,
            uid: one.uid,
            gid: one.gid,
            uid_map: one.maps.as_ref().map(|(uids, _)| uids.lines()),
            gid_map: one.maps.as_ref().map(|(_, gids)| gids.lines()),
            runtime: (!self.runtime.is_empty()).then(|| self.runtime.clone()),
        };
        self.containers.iter().map(describe).collect()
    }
}

impl Powers {
    /// Adds what a container's processes hold or can gain. False if none of them could tell.
    fn observe(&mut self, first: Process, members: &[Process]) -> bool {
        let mut told = false;
        let reaches = users::reaching(first);
        for &process in members {
            let Some(status) = process.status().filter(|_| reaches(process)) else { continue };
            if status.permitted.count_ones() >= NEARLY_ALL
                && (survey::is_runtime(process, &status.name)
                    || process == first && status.is_init() && !process.has_executed())
            {
                continue;
            }
            told = true;
            self.capabilities |= status.reachable();
            if process == first {
                self.maps = users::uid_map(first).zip(users::gid_map(first));
                if let Some((uids, gids)) = &self.maps {
                    self.uid = uids.to_container(HostUid(status.uid)).map(|uid| uid.0);
                    self.gid = gids.to_container(HostUid(status.gid)).map(|gid| gid.0);
                }
            }
        }
        self.first = Some(first);
        told
    }

    fn title(&self) -> String {
        if self.name.is_empty() { "it".into() } else { format!("container {}", self.name) }
    }

    fn holds(&self, wanted: u64) -> Option<String> {
        let names = capability::names(self.capabilities & wanted);
        (!names.is_empty()).then(|| format!("{} holds {}", self.title(), names.join(", ")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn container(name: &str, capabilities: &[&str]) -> Container {
        let capabilities = capabilities.iter().map(ToString::to_string).collect();
        Container { name: name.into(), capabilities, ..Container::default() }
    }

    fn pod(containers: Vec<Container>) -> Workload {
        Workload { containers, ..Workload::default() }
    }

    #[test]
    fn a_quarantine_names_the_container_and_ends_with_it() {
        let forbidden = ["NET_ADMIN".to_owned(), "BPF".to_owned()].into();
        let mut pod = pod(vec![container("setup", &["NET_ADMIN", "KILL"]), container("app", &[])]);
        let reason = Profile::declared(&pod).offence(&forbidden).unwrap();
        assert_eq!(reason, "container setup holds NET_ADMIN, which the policy forbids");

        pod.containers[0].finished = true;
        assert_eq!(Profile::declared(&pod).offence(&forbidden), None);
        assert!(Profile::declared(&pod).holders(mask(["NET_ADMIN"]), true).is_some());
    }

    #[test]
    fn sys_admin_is_a_gap_only_where_it_reaches_the_node() {
        let plain = pod(vec![container("app", &["SYS_ADMIN"])]);
        assert_eq!(Profile::declared(&plain).gaps(None).len(), 1);
        let mapped = Workload { own_users: true, ..plain.clone() };
        let virtual_machine = Workload { runtime: "kata-qemu".into(), ..plain };
        for workload in [mapped, virtual_machine] {
            assert!(Profile::declared(&workload).gaps(None).is_empty());
        }
    }

    #[test]
    fn a_privileged_container_is_a_gap_even_in_a_user_namespace() {
        let privileged = Container { privileged: true, ..container("app", &[]) };
        let workload = Workload { own_users: true, ..pod(vec![privileged]) };
        assert!(Profile::declared(&workload).gaps(None)[0].contains("app is privileged"));
    }
}
