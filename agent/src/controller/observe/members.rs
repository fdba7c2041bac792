//! Reads the processes of a cgroup from `/proc`.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use crate::host::bundle::Bundle;
use crate::host::cgroup::Cgroup;
use crate::host::netns::Netns;
use crate::host::process::{Process, Stat, Status};
use crate::host::users;

/// A runtime's own process holds about forty capabilities until it has set a container up.
const NEARLY_ALL: u32 = 32;

/// The processes of a sandbox, oldest first.
#[derive(Clone, Debug, Default)]
pub(crate) struct Members {
    pub list: Vec<Member>,
    /// The PIDs as the cgroup listed them.
    pub pids: Vec<u32>,
    /// A process was exiting, could not be read, or was over the limit, and is not in the list.
    pub is_partial: bool,
}

/// One process. Namespaces are given by their inode numbers.
#[derive(Clone, Debug, Default)]
pub(crate) struct Member {
    pub process: Process,
    pub status: Status,
    /// It has called `execve` since it was forked.
    pub executed: bool,
    pub netns: u64,
    pub userns: u64,
    pub in_node_netns: bool,
    pub in_node_userns: bool,
    /// The rest is read only for a process that could be a container's first or a runtime's.
    pub arguments: Vec<u8>,
    pub userns_made_by_runtime: bool,
    pub pidns_made_by_node: bool,
}

impl Members {
    pub(crate) fn read(cgroup: &Cgroup) -> Self {
        let listed = cgroup.processes();
        let mut list: Vec<_> = listed.pids.iter().copied().filter_map(Member::read).collect();
        list.sort_by_key(|member| member.process.started);
        let is_partial = !listed.is_complete || list.len() < listed.pids.len();
        Self { list, pids: listed.pids, is_partial }
    }
}

impl Member {
    /// `None` if the process is exiting or cannot be read.
    pub(crate) fn read(pid: u32) -> Option<Self> {
        let Stat { process, has_executed: executed, .. } = Stat::read(pid)?;
        let mut status = process.status()?;
        let mut member = Self { process, executed, ..Self::default() };
        if status.pids.len() == 1 || status.is_init() || holds_nearly_all(&status) {
            member.arguments = fs::read(process.path("cmdline")).ok()?;
            member.userns_made_by_runtime = users::is_made_by_runtime(process);
            member.pidns_made_by_node = users::is_node(users::owner_of(process, "pid"));
            // The status is read again, so that a runtime's capabilities are never paired with the
            // arguments of the workload that it has executed meanwhile.
            status = process.status()?;
        }
        // An exiting process loses its namespaces, so this also shows that the reads above were valid.
        (member.userns, member.netns) = (process.namespace("user")?, process.namespace("net")?);
        member.in_node_netns = Netns::is_home(member.netns);
        member.in_node_userns = users::is_node(Some(member.userns));
        Some(Self { status, ..member })
    }

    /// The file name in its first argument, which the process chooses itself.
    pub(crate) fn program(&self) -> &[u8] {
        let first = self.arguments.split(|byte| *byte == 0).next().unwrap_or_default();
        first.rsplit(|byte| *byte == b'/').next().unwrap_or(first)
    }

    /// The bundle that gVisor's kernel was started with.
    pub(crate) fn bundle(&self) -> Option<Bundle> {
        let mut arguments = self.arguments.split(|byte| *byte == 0);
        let folder = arguments.find_map(|one| one.strip_prefix(b"--bundle="))?;
        Bundle::read(OsStr::from_bytes(folder).as_ref())
    }

    pub(crate) fn in_node_pidns(&self) -> bool {
        self.status.pids.len() == 1
    }

    /// Whether it looks like runc or crun at work. runc starts from a descriptor, so for a moment its
    /// name is a number and only its arguments identify it. While it re-executes itself it has none.
    pub(crate) fn is_named_like_runtime(&self) -> bool {
        let (name, arguments) = (&self.status.name, &self.arguments);
        name.starts_with("runc:[")
            || name == "crun"
            || arguments.is_empty()
            || arguments.ends_with(b"runc\0init\0")
    }

    /// Whether its capabilities are still the runtime's, which the workload will not get.
    pub(crate) fn has_runtime_privileges(&self) -> bool {
        holds_nearly_all(&self.status)
            && (self.is_named_like_runtime() || self.status.is_init() && !self.executed)
    }
}

fn holds_nearly_all(status: &Status) -> bool {
    status.permitted.count_ones() >= NEARLY_ALL
}
