use super::members::{Member, Members};
use super::roles::{Hints, Role, Roles};
use crate::host::process::{Process, Status};
use crate::model::capability::ALL;

/// An unprivileged process in the node's namespaces. A higher PID is a younger process.
fn plain(pid: u32, program: &str) -> Member {
    Member {
        process: Process { started: pid.into(), pid },
        status: Status { pids: vec![pid], ..Status::default() },
        executed: true,
        in_node_netns: true,
        in_node_userns: true,
        arguments: program.into(),
        userns_made_by_runtime: true,
        pidns_made_by_node: true,
        ..Member::default()
    }
}

fn root(pid: u32, program: &str) -> Member {
    let mut member = plain(pid, program);
    member.status.permitted = ALL;
    member
}

/// PID 1 of a container that a runtime made.
fn init(pid: u32, program: &str) -> Member {
    let mut member = Member { in_node_netns: false, ..plain(pid, program) };
    member.status.pids.push(1);
    member
}

fn judge(list: &[Member], is_partial: bool, hints: Hints, before: &Roles) -> Roles {
    Roles::of(&Members { list: list.to_vec(), is_partial, ..Members::default() }, hints, before)
}

fn first_look(list: &[Member]) -> Roles {
    judge(list, false, Hints::default(), &Roles::default())
}

fn started_pid(roles: &Roles) -> Option<u32> {
    roles.started().map(|anchor| anchor.process.pid)
}

#[test]
fn gvisor_is_found_behind_any_older_process() {
    for older in [root(1, "/bin/sh"), plain(1, "sleep"), root(1, ""), init(1, "sh")] {
        let roles = first_look(&[older, init(2, "runsc-gofer"), init(3, "runsc-sandbox")]);
        assert_eq!((roles.runtime, started_pid(&roles)), (Some("gvisor"), Some(3)));
        assert!(!roles.host_network);
    }
}

#[test]
fn the_gofer_is_never_the_anchor() {
    for list in [
        &[init(2, "runsc-gofer")][..],
        &[root(1, "/usr/bin/runsc\0create"), init(2, "")],
        &[init(2, "runsc-gofer"), init(3, "")],
    ] {
        let roles = first_look(list);
        assert_eq!((roles.runtime, started_pid(&roles)), (Some("gvisor"), None));
        assert!(!roles.is_final());
    }
}

#[test]
fn a_first_process_with_no_arguments_is_not_remembered() {
    let roles = first_look(&[init(2, "")]);
    assert!(roles.is_partial && !roles.is_final() && roles.started().is_none());
}

#[test]
fn a_runtime_is_forgotten_only_when_nothing_of_it_can_be_left() {
    let before = first_look(&[root(1, "sh"), init(3, "runsc-sandbox")]);
    let after = |is_partial, hints| judge(&[root(1, "sh")], is_partial, hints, &before).runtime;
    assert_eq!(after(true, Hints::default()), Some("gvisor"));
    assert_eq!(after(false, Hints { has_packet_socket: true, ..Hints::default() }), Some("gvisor"));
    assert_eq!(after(false, Hints::default()), None);
}

#[test]
fn gvisor_is_found_beside_a_container_that_has_settled() {
    let before = first_look(&[init(1, "sh")]);
    let list = [init(1, "sh"), init(3, "runsc-sandbox")];
    assert_eq!(started_pid(&judge(&list, false, Hints::default(), &before)), Some(3));
}

#[test]
fn a_workload_cannot_gain_a_fence_by_its_name() {
    let (before, pod) =
        (first_look(&[init(1, "sh")]), Hints { is_isolated_pod: true, ..Hints::default() });
    let renamed = judge(&[init(1, "runsc-sandbox")], false, Hints::default(), &before);
    let in_pod =
        judge(&[init(1, "/pause"), init(2, "runsc-sandbox")], false, pod, &Roles::default());
    let unshared = Member {
        userns_made_by_runtime: false,
        in_node_userns: false,
        pidns_made_by_node: false,
        ..init(2, "runsc-sandbox")
    };
    let nested =
        first_look(&[plain(1, "sh"), unshared, plain(3, "runsc"), plain(4, "qemu-system-x86_64")]);
    for roles in [renamed, in_pod, nested] {
        assert_eq!((roles.runtime, started_pid(&roles)), (None, Some(1)));
    }
}

#[test]
fn a_younger_monitor_is_a_microvm_where_there_is_a_tap() {
    let (list, tap) =
        ([plain(1, "sh"), plain(2, "firecracker")], Hints { has_tap: true, ..Hints::default() });
    assert_eq!(judge(&list, false, tap, &Roles::default()).runtime, Some("microvm"));
}

#[test]
fn a_pods_runtime_is_not_taken_for_its_workload() {
    let pod = Hints { is_isolated_pod: true, ..Hints::default() };
    let roles = judge(&[plain(1, "runc\0init\0")], false, pod, &Roles::default());
    assert_eq!(roles.anchor.map(|anchor| anchor.role), Some(Role::Runtime));
    assert!(!roles.host_network && !roles.shares_host_pids());
}
