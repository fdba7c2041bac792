//! The state that a sandbox is reported in. It never claims more than the kernel does.

use std::time::Duration;

use super::held::Held;
use crate::decide::Rules;
use crate::model::status::{State, Status};
use crate::model::{UidMap, Workload};
use crate::policy::Mode;

/// Fills in the status of a held sandbox, and says whether it runs without being served.
/// `overdue`: it has had time enough to start.
pub fn assess(
    held: &Held,
    workload: &Workload,
    proxy_timeout: Duration,
    overdue: bool,
    status: &mut Status,
) -> bool {
    let (facts, profile) = (&held.facts, &held.facts.profile);
    let fenced = profile.is_fenced();
    status.proxy = held.proxy.as_ref().and_then(|proxy| proxy.status());
    status.uid_map = facts.uid_map.as_ref().filter(|_| !fenced).map(UidMap::lines);
    (status.containers, status.guard) = (profile.status(), held.guard.status.clone());
    status.tunnels = held.tunnels.status();
    let rules = &held.sandbox.view().rules;
    status.warnings =
        if fenced { unfenceable(rules) } else { profile.warnings(rules.names_uids()) };

    let mut gaps = gaps(held, workload);
    gaps.extend(held.proxy.as_ref().and_then(|proxy| proxy.complaint(proxy_timeout)));
    (status.state, status.reason) = if !held.failures.is_empty() {
        (State::Degraded, Some(held.failures.join("; ")))
    } else if let Some(reason) = pending(held, overdue) {
        (State::Pending, Some(reason.into()))
    } else {
        let fence = fenced.then_some(profile.runtime.as_str());
        let mode = held.attached.unwrap_or(Mode::Enforce);
        verdict(mode, fence, held.offence.clone(), gaps, &mut status.warnings)
    };
    // A sandbox that is only just starting or ending must not make the agent flap.
    facts.populated && (!held.failures.is_empty() || held.serving.is_none() && overdue)
}

fn pending(held: &Held, overdue: bool) -> Option<&'static str> {
    let facts = &held.facts;
    // A virtual machine's processes may be in any cgroup.
    if held.guard.status.is_some() && facts.profile.is_fenced() {
        None
    } else if !facts.populated {
        Some("no process has started")
    } else if facts.anchor.is_none() && overdue {
        Some("its processes cannot be seen: the agent needs the node's PID namespace")
    } else {
        let starting = held.serving.is_none() || facts.is_starting();
        starting.then_some("its runtime is still setting it up")
    }
}

/// The state of a sandbox that runs, and has all that the agent can give it. `fence`: its runtime,
/// if that has a kernel of its own.
pub fn verdict(
    mode: Mode,
    fence: Option<&str>,
    offence: Option<String>,
    mut gaps: Vec<String>,
    warnings: &mut Vec<String>,
) -> (State, Option<String>) {
    if mode == Mode::Audit {
        warnings.extend(offence.into_iter().chain(gaps));
        let reason = "the policy's mode is audit, so nothing is stopped";
        return (State::Auditing, Some(reason.into()));
    }
    match (offence, fence) {
        (Some(offence), _) => {
            gaps.insert(0, offence);
            (State::Quarantined, Some(gaps.join("; ")))
        }
        _ if !gaps.is_empty() => (State::Degraded, Some(gaps.join("; "))),
        (None, Some(runtime)) => {
            let reason = format!("it runs under {runtime}, so only address and port rules pass");
            (State::Fenced, Some(reason))
        }
        (None, None) => (State::Enforced, None),
    }
}

/// The ways out that stay open.
fn gaps(held: &Held, workload: &Workload) -> Vec<String> {
    let (facts, guard) = (&held.facts, &held.guard);
    let fenced = facts.profile.is_fenced();
    let mut gaps = held.shortfalls.clone();
    if held.is_on_node_network(workload) {
        let open = match super::guard::Need::of(&facts.profile, None) {
            Some(need) => format!("no guard can stop its frames, and {}", need.reason),
            None => "it reaches whatever listens on the node's loopback".into(),
        };
        gaps.push(format!("it shares the node's network, so {open}"));
    }
    if !fenced && (workload.host_pid || facts.shares_host_pids()) {
        gaps.push("it shares the node's PID namespace, so it can reach processes outside".into());
    }
    gaps.extend(facts.profile.gaps(held.proxy.as_ref().map(|proxy| proxy.process)));
    gaps.extend_from_slice(&guard.gaps);
    // Any other sandbox may simply have no network.
    if guard.need.is_some() && guard.status.is_none() && (fenced || workload.is_pod()) {
        gaps.push("it needs the guard, and has no veth to the node for that to stand on".into());
    }
    gaps
}

/// The parts of a policy that a fence cannot apply.
pub fn unfenceable(rules: &Rules) -> Vec<String> {
    let names_hosts = rules.effective.rules.iter().any(|rule| !rule.hosts.is_empty());
    let parts = [
        (
            rules.effective.proxy.container.is_some(),
            "nobody is exempt: its proxy needs allow rules",
        ),
        (names_hosts, "its DNS is not seen, so the hosts in rules match nothing"),
        (rules.names_uids(), "its users are not seen, so rules with uids only deny"),
    ];
    parts.into_iter().filter(|(applies, _)| *applies).map(|(_, text)| text.into()).collect()
}
