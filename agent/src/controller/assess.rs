//! The state that a sandbox is reported in. It never claims more than the kernel does.

use std::time::Duration;

use super::held::Held;
use crate::policy::Mode;
use crate::source::Workload;
use crate::status::{State, Status};

/// Fills in the status of a held sandbox, and says whether it runs without being served.
/// `overdue`: it has had time enough to start.
pub fn assess(
    held: &Held,
    workload: &Workload,
    proxy_timeout: Duration,
    overdue: bool,
    status: &mut Status,
) -> bool {
    let facts = &held.facts;
    status.proxy = held.proxy.as_ref().and_then(|proxy| proxy.status());
    let lines = facts.uid_map.as_ref().map(|map| map.ranges().iter());
    status.uid_map =
        lines.map(|lines| lines.map(|line| [line.container, line.host, line.count]).collect());

    let mut gaps = held.shortfalls.clone();
    if workload.host_network || facts.host_network {
        gaps.push(
            "it shares the node's network, so it reaches whatever listens on the node's loopback"
                .into(),
        );
    }
    if workload.host_pid || facts.shares_host_pids() {
        gaps.push("it shares the node's PID namespace, so it can reach processes outside".into());
    }
    gaps.extend(held.proxy.as_ref().and_then(|proxy| proxy.complaint(proxy_timeout)));

    let (state, reason) = if !held.failures.is_empty() {
        (State::Degraded, held.failures.join("; "))
    } else if !facts.populated {
        (State::Pending, "no process has started".into())
    } else if facts.anchor.is_none() {
        (
            State::Pending,
            "its processes cannot be seen: the agent needs the node's PID namespace".into(),
        )
    } else if held.serving.is_none() || facts.is_starting() {
        (State::Pending, "its runtime is still setting it up".into())
    } else if held.attached == Some(Mode::Audit) {
        status.warnings.append(&mut gaps);
        (State::Auditing, "the policy's mode is audit, so nothing is stopped".into())
    } else if gaps.is_empty() {
        (State::Enforced, String::new())
    } else {
        (State::Degraded, gaps.join("; "))
    };
    (status.state, status.reason) = (state, (!reason.is_empty()).then_some(reason));
    // A sandbox that is only just starting or ending must not make the agent flap.
    facts.populated && (!held.failures.is_empty() || held.serving.is_none() && overdue)
}
