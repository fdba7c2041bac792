//! What really runs in a sandbox's cgroup, read from `/proc`.

use super::profile::Profile;
use crate::host::cgroup::Cgroup;
use crate::host::netns::Netns;
use crate::host::process::{Process, Status};
use crate::host::users;
use crate::model::{CgroupId, Container, UidMap, Workload, capability};

#[derive(Clone, Debug, Default)]
pub struct Facts {
    pub populated: bool,
    /// The process whose namespaces are the sandbox's.
    pub anchor: Option<Anchor>,
    pub uid_map: Option<UidMap>,
    /// The containers that have a cgroup. A sandbox that is not a pod has one, with no name.
    pub containers: Vec<Running>,
    pub host_network: bool,
    /// The cgroup holds the agent, whose own sockets must never be hooked.
    pub holds_agent: bool,
    /// `gvisor` or `microvm`, if its processes are those of such a runtime.
    pub runtime: Option<&'static str>,
    /// gVisor's kernel, whose network namespace is the sandbox's, has not started.
    awaits_sentry: bool,
    pub profile: Profile,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Anchor {
    pub process: Process,
    pub role: Role,
    /// It runs the workload's code, so the runtime has finished setting it up.
    pub executed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// PID 1 of the sandbox's own PID namespace.
    Init,
    /// In a PID namespace whose first process is not in the sandbox.
    Member,
    /// A container runtime that has not made the namespaces yet.
    Runtime,
    /// Another process with the node's own privileges, which may yet make them.
    Launcher,
    /// An ordinary process in the node's PID namespace.
    Plain,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Running {
    pub name: String,
    pub id: Option<String>,
    pub cgroup: CgroupId,
    /// Absent before it starts, and after it ends.
    pub first: Option<Process>,
}

impl Facts {
    /// Whether another look can wait until something happens.
    pub fn is_settled(&self) -> bool {
        let is_final =
            |anchor: Anchor| anchor.executed && matches!(anchor.role, Role::Init | Role::Member);
        !self.populated || (self.anchor.is_some_and(is_final) && !self.awaits_sentry)
    }

    /// Whether the runtime is still setting the sandbox up, or has not begun.
    pub fn is_starting(&self) -> bool {
        self.anchor.is_none_or(|anchor| anchor.role == Role::Runtime)
    }

    pub fn shares_host_pids(&self) -> bool {
        self.anchor.is_some_and(|anchor| matches!(anchor.role, Role::Launcher | Role::Plain))
    }

    /// Each container's first process, newest first, or else the anchor.
    pub fn firsts(&self) -> Vec<Process> {
        let mut firsts: Vec<_> = self.containers.iter().filter_map(|one| one.first).collect();
        firsts.sort_by(|a, b| b.cmp(a));
        if firsts.is_empty() {
            firsts.extend(self.anchor.map(|anchor| anchor.process));
        }
        firsts
    }
}

pub fn survey(cgroup: &Cgroup, workload: &Workload, before: &Facts) -> Facts {
    let mut facts = match before.anchor {
        // A workload's later processes tell nothing new, and could be made to mislead.
        Some(anchor) if before.is_settled() && anchor.process.is_alive() => before.clone(),
        _ => look(cgroup, workload, before),
    };
    facts.containers = if workload.is_pod() {
        workload
            .containers
            .iter()
            .filter_map(|container| running(cgroup, container, before))
            .collect()
    } else {
        let first = facts.anchor.filter(|_| !facts.is_starting()).map(|anchor| anchor.process);
        vec![Running { name: String::new(), id: None, cgroup: cgroup.id(), first }]
    };
    let members = if workload.is_pod() { Vec::new() } else { members(cgroup) };
    facts.profile = Profile::read(workload, &facts, &members, before);
    facts
}

/// The processes of a cgroup, oldest first.
fn members(cgroup: &Cgroup) -> Vec<Process> {
    let mut found: Vec<_> = cgroup.processes().into_iter().filter_map(Process::find).collect();
    found.sort_by_key(|process| process.started);
    found
}

fn look(cgroup: &Cgroup, workload: &Workload, before: &Facts) -> Facts {
    if !cgroup.is_populated() {
        return Facts::default();
    }
    let members = members(cgroup);
    let runtime = members.first().and_then(|oldest| foreign_runtime(*oldest));
    let sentry = runtime.and_then(|_| members.iter().copied().find(|one| is_sentry(*one)));
    let awaits_sentry = runtime == Some("gvisor") && sentry.is_none();
    let as_runtime = |anchor| Anchor { role: Role::Runtime, ..anchor };
    let launcher = || anchor(members.get(..1)?).filter(|oldest| oldest.role == Role::Launcher);
    // Such a pod has no process of its own in the node's PID namespace.
    let is_apart = workload.is_pod() && !workload.host_pid;
    let anchor = match (sentry, awaits_sentry.then(launcher).flatten()) {
        (Some(sentry), _) => anchor(&[sentry]),
        (None, Some(runsc)) => Some(as_runtime(runsc)),
        (None, None) => anchor(&members).map(|found| match found.role {
            Role::Launcher | Role::Plain if is_apart => as_runtime(found),
            _ => found,
        }),
    };
    let is_runtime = |process: &Process| {
        process.status().is_some_and(|own| role(*process, &own) == Role::Runtime)
    };
    let on_host = |process: &Process| Netns::is_home(&process.path("ns/net"));
    let starting = anchor.is_none_or(|anchor| anchor.role == Role::Runtime);
    let host_network = match anchor {
        Some(anchor) if !starting && on_host(&anchor.process) => true,
        // With no PID namespace, the first process could have left the others behind.
        Some(Anchor { role: Role::Plain, .. }) if sentry.is_none() => {
            members.iter().any(|one| on_host(one) && !is_runtime(one))
        }
        _ => false,
    };
    let uid_map = anchor.filter(|_| !starting).and_then(|anchor| {
        let known = before.anchor.is_some_and(|earlier| earlier.process == anchor.process);
        users::uid_map(anchor.process).or_else(|| before.uid_map.clone().filter(|_| known))
    });
    let holds_agent = members.iter().any(|process| process.pid == std::process::id());
    let found = Facts { anchor, uid_map, host_network, holds_agent, runtime, ..Facts::default() };
    Facts { populated: true, awaits_sentry, ..found }
}

/// The last part of a process's first argument, which it chooses itself.
fn called(process: Process) -> String {
    let arguments = std::fs::read(process.path("cmdline")).unwrap_or_default();
    let first = arguments.split(|byte| *byte == 0).next().unwrap_or_default();
    String::from_utf8_lossy(first.rsplit(|byte| *byte == b'/').next().unwrap_or(first)).into_owned()
}

/// A workload that takes one of these names gains a fence, and loses its proxy.
fn foreign_runtime(oldest: Process) -> Option<&'static str> {
    const MONITORS: [&str; 4] =
        ["containerd-shim-kata", "qemu-system", "cloud-hypervisor", "firecracker"];
    let name = called(oldest);
    // runsc itself joins the cgroup for as long as it takes to start the other two.
    if name == "runsc-gofer" || name == "runsc-sandbox" || (name == "runsc" && oldest.shares("pid"))
    {
        return Some("gvisor");
    }
    // In a container, a monitor is the workload.
    let is_monitor = MONITORS.iter().any(|monitor| name.starts_with(monitor));
    (is_monitor && oldest.shares("pid")).then_some("microvm")
}

/// gVisor's kernel. On its ptrace platform it stays in the node's PID namespace.
fn is_sentry(process: Process) -> bool {
    called(process) == "runsc-sandbox"
        && process.status().is_some_and(|status| status.is_init() || status.pids.len() == 1)
}

fn role(process: Process, status: &Status) -> Role {
    let is_admin = status.permitted & capability::mask(["SYS_ADMIN"]) != 0;
    match status.pids.len() {
        _ if status.is_init() => Role::Init,
        2.. => Role::Member,
        // Anybody can take such a name, but only with privileges does it count. A runtime makes the
        // user namespace first, and the others from inside it.
        _ if is_admin && is_runtime(process, &status.name) && users::made_by_root(process) => {
            Role::Runtime
        }
        _ if is_admin && process.shares("user") => Role::Launcher,
        _ => Role::Plain,
    }
}

/// runc starts from a descriptor, so for a moment its name is a number, and its arguments tell.
/// While it executes itself again, or exits, it has none.
pub fn is_runtime(process: Process, name: &str) -> bool {
    let arguments = std::fs::read(process.path("cmdline")).unwrap_or_default();
    let named = name.starts_with("runc:[") || name == "crun";
    named || arguments.is_empty() || arguments.ends_with(b"runc\0init\0")
}

fn anchor(members: &[Process]) -> Option<Anchor> {
    let mut described =
        members.iter().filter_map(|process| Some((*process, role(*process, &process.status()?))));
    let oldest = described.next()?;
    let privileged = matches!(oldest.1, Role::Runtime | Role::Launcher);
    // A PID namespace that the workload made for itself is not the sandbox's.
    let is_own = |(process, role): &(Process, Role)| {
        *role == Role::Init && (privileged || users::pids_made_by_node(*process))
    };
    let (process, role) =
        if oldest.1 == Role::Init { oldest } else { described.find(is_own).unwrap_or(oldest) };
    Some(Anchor { process, role, executed: process.has_executed() })
}

fn running(pod: &Cgroup, container: &Container, before: &Facts) -> Option<Running> {
    let earlier = before.containers.iter().find(|one| one.id.is_some() && one.id == container.id);
    if let Some(earlier) = earlier.filter(|one| one.first.is_some_and(Process::is_alive)) {
        return Some(earlier.clone());
    }
    let cgroup = pod.container(container.id.as_deref()?)?;
    let members = members(&cgroup);
    let first = match container.pid {
        Some(pid) => members.iter().copied().find(|process| process.pid == pid),
        None => {
            anchor(&members).filter(|found| found.role == Role::Init).map(|found| found.process)
        }
    };
    let (name, id) = (container.name.clone(), container.id.clone());
    Some(Running { name, id, cgroup: cgroup.id(), first })
}
