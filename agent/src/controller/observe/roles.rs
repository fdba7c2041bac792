//! Works out from a sandbox's processes which runtime it has, and whose namespaces are its own.
//!
//! This is pure. What a process calls itself counts only where the workload cannot have chosen it,
//! and an incomplete list never takes away what an earlier one showed.

use super::members::{Member, Members};
use crate::host::process::Process;
use crate::model::capability::mask;

const GVISOR: &str = "gvisor";
const MICROVM: &str = "microvm";
const MONITORS: [&str; 4] =
    ["containerd-shim-kata", "qemu-system", "cloud-hypervisor", "firecracker"];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Roles {
    pub anchor: Option<Anchor>,
    /// `gvisor` or `microvm`, if the sandbox runs under such a runtime.
    pub runtime: Option<&'static str>,
    /// gVisor's file server, whose root is the workload's.
    pub gofer: Option<Process>,
    pub host_network: bool,
    /// Some process could not be judged, so protection must stay at least as it is.
    pub is_partial: bool,
}

/// The process whose namespaces are the sandbox's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Anchor {
    pub process: Process,
    pub role: Role,
    /// It has called `execve`, so the runtime has finished setting it up.
    pub executed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// PID 1 of the sandbox's own PID namespace.
    Init,
    /// In a PID namespace whose first process is not in the sandbox.
    Member,
    /// A container runtime that has not finished making the namespaces.
    Runtime,
    /// Another process with the node's own privileges, which may yet make them.
    Launcher,
    /// An ordinary process in the node's PID namespace.
    Plain,
}

/// What is known about a sandbox besides its processes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Hints {
    /// It is a pod without `hostPID`, so any process in the node's PID namespace is the runtime's.
    pub is_isolated_pod: bool,
    pub has_packet_socket: bool,
    pub has_tap: bool,
}

impl Roles {
    pub(crate) fn of(members: &Members, hints: Hints, before: &Self) -> Self {
        let list = &members.list[..];
        let is_partial = members.is_partial || list.iter().any(is_in_exec);
        // A container's first process keeps its role, whatever it calls itself later.
        let known = before.anchor.filter(|_| before.is_final());
        let known = known.filter(|known| list.iter().any(|one| one.process == known.process));
        let native = known.filter(|_| before.runtime.is_none()).map(|known| known.process);
        let evidence = || {
            let counts = move |(at, one): &(usize, &Member)| {
                Some(one.process) != native && (*at == 0 || is_runtimes_own(one, list, hints))
            };
            list.iter().enumerate().filter(counts).map(|(_, one)| one)
        };
        let in_use = is_partial || hints.has_packet_socket || hints.has_tap;
        let runtime = evidence().find_map(runtime_of).or(before.runtime.filter(|_| in_use));

        let anchor = if known.is_some() && runtime == before.runtime {
            known
        } else if runtime == Some(GVISOR) {
            // Only gVisor's kernel is in the sandbox's network namespace. Its gofer has another.
            let sentry = evidence().find(|one| is_sentry(one)).map(anchor_at);
            sentry.or(list.first().map(|one| Anchor { role: Role::Runtime, ..anchor_at(one) }))
        } else {
            native_anchor(list, hints)
        };
        let host_network = anchor.is_some_and(|anchor| match anchor.role {
            Role::Runtime => false,
            // With no PID namespace, the first process could have left the others behind.
            Role::Plain if runtime.is_none() => {
                list.iter().any(|one| one.in_node_netns && role(one) != Role::Runtime)
            }
            _ => list.iter().any(|one| one.process == anchor.process && one.in_node_netns),
        });
        let gofer = evidence().find(|one| one.program() == b"runsc-gofer").map(|one| one.process);
        Self { anchor, runtime, gofer, host_network, is_partial }
    }

    /// Whether the anchor stays the same for as long as it lives.
    pub(crate) fn is_final(&self) -> bool {
        self.anchor.is_some_and(|one| one.executed && matches!(one.role, Role::Init | Role::Member))
    }

    /// The anchor, unless the runtime is still setting the sandbox up or has not begun.
    pub(crate) fn started(&self) -> Option<Anchor> {
        self.anchor.filter(|anchor| anchor.role != Role::Runtime)
    }

    pub(crate) fn is_gvisor(&self) -> bool {
        self.runtime == Some(GVISOR)
    }

    pub(crate) fn shares_host_pids(&self) -> bool {
        self.anchor.is_some_and(|anchor| matches!(anchor.role, Role::Launcher | Role::Plain))
    }
}

/// A process has no arguments in the middle of `execve`, so it could be about to be anything.
fn is_in_exec(member: &Member) -> bool {
    member.arguments.is_empty() && (member.status.is_init() || member.in_node_pidns())
}

/// Whether a process other than the oldest was placed by a runtime, so that its name is evidence.
fn is_runtimes_own(member: &Member, all: &[Member], hints: Hints) -> bool {
    if hints.is_isolated_pod {
        // The first PID 1 is the pod's pause process. Each later one is a workload.
        let pause = all.iter().find(|one| one.status.is_init()).map(|one| one.process);
        let is_native = |one: &Member| Some(one.process) == pause && runtime_of(one).is_none();
        return member.in_node_pidns() || member.status.is_init() && !all.iter().any(is_native);
    }
    let is_confined = member.status.is_init() || !member.in_node_userns;
    role(member) == Role::Launcher
        || member.userns_made_by_runtime && is_confined
        || hints.has_tap && runtime_of(member) == Some(MICROVM)
}

fn runtime_of(member: &Member) -> Option<&'static str> {
    match member.program() {
        b"runsc-gofer" | b"runsc-sandbox" => Some(GVISOR),
        // Inside a container, runsc or a virtual machine monitor is the workload.
        _ if !member.in_node_pidns() => None,
        // runsc itself joins the cgroup for as long as it takes to start the other two.
        b"runsc" => Some(GVISOR),
        name => MONITORS.iter().any(|one| name.starts_with(one.as_bytes())).then_some(MICROVM),
    }
}

/// Whether this is gVisor's kernel. On the ptrace platform it stays in the node's PID namespace.
fn is_sentry(member: &Member) -> bool {
    member.program() == b"runsc-sandbox" && (member.status.is_init() || member.in_node_pidns())
}

fn role(member: &Member) -> Role {
    let is_admin = member.status.permitted & mask(["SYS_ADMIN"]) != 0;
    match () {
        () if member.status.is_init() && is_in_exec(member) => Role::Runtime,
        () if member.status.is_init() => Role::Init,
        () if !member.in_node_pidns() => Role::Member,
        // Any process can take such a name, so it counts only with privileges. A runtime makes the
        // user namespace first, and the other namespaces from inside it.
        () if is_admin && member.is_named_like_runtime() && member.userns_made_by_runtime => {
            Role::Runtime
        }
        () if is_admin && member.in_node_userns => Role::Launcher,
        () => Role::Plain,
    }
}

fn anchor_at(member: &Member) -> Anchor {
    Anchor { process: member.process, role: role(member), executed: member.executed }
}

/// The oldest PID 1 that the runtime made, or else the oldest process.
fn native_anchor(list: &[Member], hints: Hints) -> Option<Anchor> {
    let oldest = list.first()?;
    let is_trusted = hints.is_isolated_pod
        || oldest.status.is_init()
        || matches!(role(oldest), Role::Runtime | Role::Launcher);
    // A PID namespace that the workload made for itself is not the sandbox's.
    let is_first = |one: &&Member| one.status.is_init() && (is_trusted || one.pidns_made_by_node);
    let anchor = anchor_at(list.iter().find(is_first).unwrap_or(oldest));
    Some(match anchor.role {
        Role::Launcher | Role::Plain if hints.is_isolated_pod => {
            Anchor { role: Role::Runtime, ..anchor }
        }
        _ => anchor,
    })
}
