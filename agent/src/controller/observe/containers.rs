//! Finds where a pod's containers run, and reads what a container's processes are able to do.

use std::fs;

use super::members::{Member, Members};
use super::roles::{Anchor, Hints, Role, Roles};
use crate::host::bundle::Bundle;
use crate::host::cgroup::Cgroup;
use crate::host::netns::Netns;
use crate::host::process::Process;
use crate::host::users;
use crate::model::{CgroupId, Container, HostUid, UidMap};

/// A container that has a cgroup or a process. A sandbox that is not a pod has one, with no name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Instance {
    pub name: String,
    pub id: Option<String>,
    /// Its cgroup within the pod's.
    pub cgroup: Option<CgroupId>,
    /// Absent before it starts, after it ends, and while it is outside.
    pub first: Option<Process>,
    /// Its first process, if that runs outside the pod's cgroup, where no hook applies.
    pub outside: Option<Process>,
    /// The inode number of its first process's PID namespace.
    pub pidns: Option<u64>,
    /// It is known to have no process but its first.
    pub is_single_process: bool,
    /// What its processes hold or can gain.
    pub capabilities: u64,
    /// Its processes have hidden their capabilities, in a user namespace of their own making.
    pub is_obscured: bool,
    /// Its first process's ids, as the container sees them.
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub id_maps: Option<(UidMap, UidMap)>,
}

impl Instance {
    /// `netns` is the pod's network namespace, and `before` the last observation of its containers.
    pub(crate) fn of_pod(
        pod: &Cgroup,
        container: &Container,
        netns: Option<&Netns>,
        before: &[Self],
    ) -> Option<Self> {
        let id = container.id.as_deref()?;
        let before = before.iter().find(|one| one.id == container.id);
        let (cgroup, name) = (pod.container(id), container.name.clone());
        let listed = cgroup.as_ref().map(Cgroup::processes).unwrap_or_default();
        let known = before.and_then(|one| one.first.or(one.outside)).filter(|one| one.is_alive());
        let pid = known.map(|process| process.pid).or(container.pid).or_else(|| {
            let roles =
                Roles::of(&Members::read(cgroup.as_ref()?), Hints::default(), &Roles::default());
            Some(roles.anchor.filter(|anchor| anchor.role == Role::Init)?.process.pid)
        });
        let was_outside = before.is_some_and(|one| one.outside.is_some());
        let is_inside = |pid| {
            listed.pids.contains(&pid) || {
                let all = pod.processes();
                all.pids.contains(&pid) || !all.is_complete && !was_outside
            }
        };
        // The process is read after the lists, so one that left them by exiting is not found.
        let found = pid.map(is_inside).zip(pid.and_then(Member::read));
        let mut instance = Self { name, id: container.id.clone(), ..Self::default() };
        instance.cgroup = cgroup.map(|cgroup| cgroup.id());
        match found {
            Some((true, first)) => {
                instance.first = Some(first.process);
                instance.is_single_process = listed.is_complete && listed.pids.len() == 1;
                instance.read_privileges(&first, std::slice::from_ref(&first));
            }
            Some((false, Member { process, .. })) => {
                // A source may still report a PID that another process has taken since.
                let is_named =
                    || fs::read_to_string(process.path("cgroup")).is_ok_and(|own| own.contains(id));
                let in_netns =
                    netns.is_some_and(|own| !own.is_the_nodes() && own.is(&process.path("ns/net")));
                instance.outside = (known.is_some() || in_netns || is_named()).then_some(process);
            }
            // A process that cannot be read keeps what it was seen to hold.
            None if known.is_some() => return before.cloned(),
            None => {}
        }
        (instance.cgroup.is_some() || instance.first.or(instance.outside).is_some())
            .then_some(instance)
    }

    /// The one container of a sandbox that is not a pod.
    pub(crate) fn of_cgroup(
        anchor: Anchor,
        members: &Members,
        is_partial: bool,
        before: &[Self],
    ) -> Self {
        let mut instance = Self { first: Some(anchor.process), ..Self::default() };
        let first = members.list.iter().find(|one| one.process == anchor.process);
        let is_read = first.is_some_and(|first| instance.read_privileges(first, &members.list));
        let before = before.first();
        if is_partial || !is_read && before.is_some_and(|one| one.first == instance.first) {
            instance.capabilities |= before.map_or(0, |one| one.capabilities);
        }
        instance.is_obscured = !is_read && anchor.executed;
        // A runtime works in the bundle's folder, which says what the container is about to get.
        if !is_read
            && anchor.role == Role::Init
            && !anchor.executed
            && let Some(bundle) =
                anchor.process.parent().and_then(|runtime| Bundle::read(&runtime.path("cwd")))
        {
            instance.capabilities = bundle.capabilities();
            (instance.uid, instance.gid) = (Some(bundle.user().uid), Some(bundle.user().gid));
        }
        instance
    }

    /// Adds what `members` hold or can gain. Returns false if none of them shows that.
    fn read_privileges(&mut self, first: &Member, members: &[Member]) -> bool {
        self.pidns = first.process.namespace("pid");
        // Capabilities in a user namespace that the workload made do not reach the sandbox's.
        let owners = ["pid", "net"].map(|kind| users::owner_of(first.process, kind));
        let counts = |one: &&Member| {
            (one.in_node_userns || owners.contains(&Some(one.userns)))
                && !one.has_runtime_privileges()
        };
        self.capabilities =
            members.iter().filter(counts).fold(0, |all, one| all | one.status.reachable());
        if counts(&first) {
            self.id_maps = users::uid_map(first.process).zip(users::gid_map(first.process));
        }
        if let Some((uids, gids)) = &self.id_maps {
            self.uid = uids.to_container(HostUid(first.status.uid)).map(|uid| uid.0);
            self.gid = gids.to_container(HostUid(first.status.gid)).map(|gid| gid.0);
        }
        members.iter().any(|one| counts(&one))
    }
}
