//! Chooses the state that a sandbox is reported in. It never claims more than the kernel does.

use culvert_ebpf::{Sender, flag};

use super::{GuardPlan, Inputs, Plan, unfenceable};
use crate::decide::Exemption;
use crate::model::capability::mask;
use crate::model::status::{Measurement, State, likely_cause};
use crate::policy::{Action, Mode};

/// How many of a sandbox's interfaces a reason names. It may have made any number.
const MAX_NAMED: usize = 8;

/// What came of applying a plan.
#[derive(Clone, Debug, Default)]
pub(crate) struct Applied {
    /// What went wrong. The sandbox is then closed, and not served as its policy says.
    pub failures: Vec<String>,
    pub is_listening: bool,
    /// The interfaces that the guard is attached to, in any of its modes.
    pub interfaces: Vec<String>,
    /// Why the monitor could not be attached.
    pub monitor_error: Option<String>,
    /// Why the exempt process does not behave like a proxy.
    pub proxy_problem: Option<String>,
    /// Who sent the latest packet that nothing had cleared, if that was recent.
    pub leak: Option<Sender>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Assessment {
    pub state: State,
    pub reason: Option<String>,
    pub warnings: Vec<String>,
    /// The sandbox runs, and the agent does not give it what its policy says.
    pub unserved: bool,
}

impl Assessment {
    pub(crate) fn new(state: State, reason: impl Into<String>) -> Self {
        Self { state, reason: Some(reason.into()), ..Self::default() }
    }

    /// A sandbox that should be enforced, and is not.
    pub(crate) fn failure(reason: impl Into<String>) -> Self {
        Self { unserved: true, ..Self::new(State::Degraded, reason) }
    }

    /// The state of a sandbox that has all that the agent can give it. If it has a kernel of its
    /// own, `fence` is its runtime and whether it has a gateway. `gaps` are the ways out that stay open.
    pub(crate) fn served(
        mode: Mode,
        fence: Option<(&str, bool)>,
        offence: Option<String>,
        gaps: Vec<String>,
    ) -> Self {
        let state = if offence.is_some() { State::Quarantined } else { State::Degraded };
        let problems: Vec<_> = offence.into_iter().chain(gaps).collect();
        match fence {
            _ if mode == Mode::Audit => Self {
                warnings: problems,
                ..Self::new(State::Auditing, "the policy's mode is audit, so nothing is stopped")
            },
            _ if !problems.is_empty() => Self::new(state, problems.join("; ")),
            Some((runtime, true)) => Self::new(
                State::Fenced,
                format!(
                    "it runs under {runtime}, so rules apply to its frames and names, but not to its users"
                ),
            ),
            Some((runtime, false)) => Self::new(
                State::Fenced,
                format!("it runs under {runtime}, so only address and port rules pass"),
            ),
            None => Self { state: State::Enforced, ..Self::default() },
        }
    }

    /// The state of a sandbox that runs and has been pending for too long.
    pub(crate) fn overdue(self) -> Self {
        let cause = self.reason.unwrap_or_default();
        Self {
            warnings: self.warnings,
            ..Self::failure(format!("it runs, but is not enforced: {cause}"))
        }
    }
}

pub(crate) fn assess(inputs: Inputs, plan: &Plan, applied: &Applied) -> Assessment {
    let (mode, outside) = (inputs.rules.effective.mode, plan.profile.outside());
    // A gateway looks its proxy up at the first dial, which waits for that.
    let awaits_proxy = mode == Mode::Enforce && plan.gateway.is_none();
    let mut assessment = if !applied.failures.is_empty() {
        // A sandbox that is only just starting or ending must not make the agent unready.
        let unserved = inputs.observed.populated || inputs.workload.running;
        Assessment { unserved, ..Assessment::failure(applied.failures.join("; ")) }
    } else if let Some(outside) = outside {
        Assessment::failure(format!(
            "{outside}, where no rule applies: make the kubelet and the runtime use the same cgroup driver"
        ))
    } else if let Some(reason) = pending(inputs, plan, applied) {
        Assessment::new(State::Pending, reason)
    } else if let Some(reason) = plan.proxy.pending.as_ref().filter(|_| awaits_proxy) {
        Assessment::new(State::Pending, reason)
    } else {
        let fence = plan.profile.is_fenced().then_some((&*plan.profile.runtime, plan.is_served()));
        Assessment::served(mode, fence, plan.offence.clone(), gaps(inputs, plan, applied))
    };
    assessment.warnings.splice(..0, warnings(inputs, plan));
    assessment
}

fn pending(
    Inputs { workload, observed, .. }: Inputs,
    plan: &Plan,
    applied: &Applied,
) -> Option<&'static str> {
    // A virtual machine's processes may be in any cgroup. For other sandboxes, a fence from before the
    // current start may be on an interface that is no longer theirs.
    let is_placed = workload.is_pod() || !observed.is_starting();
    Some(match () {
        () if plan.profile.is_fenced() && is_placed && !applied.interfaces.is_empty() => {
            return None;
        }
        () if !observed.populated && workload.running => {
            "its processes have ended, or are outside the pod's cgroup"
        }
        () if !observed.populated => "no process has started",
        () if observed.roles.anchor.is_none() => {
            "its processes cannot be read; the agent needs the node's PID namespace"
        }
        () if !applied.is_listening || observed.is_starting() => {
            "its runtime is still setting it up"
        }
        () => return None,
    })
}

/// The ways out that stay open.
fn gaps(inputs: Inputs, plan: &Plan, applied: &Applied) -> Vec<String> {
    let (Inputs { workload, observed, .. }, fenced) = (inputs, plan.profile.is_fenced());
    let mut gaps: Vec<_> = applied.leak.map(leak).into_iter().collect();
    gaps.extend_from_slice(&plan.shortfalls);
    if plan.on_node_network {
        let open = match plan.guard_need(inputs) {
            Some(need) => format!("no guard can stop its frames, and {need}"),
            None => "it reaches whatever listens on the node's loopback".into(),
        };
        gaps.push(format!("it shares the node's network, so {open}"));
    }
    if !fenced && (workload.host_pid || observed.roles.shares_host_pids()) {
        gaps.push("it shares the node's PID namespace, so it can reach processes outside".into());
    }
    let is_exempt = |first| plan.exemption == Exemption::Process(first);
    gaps.extend(
        plan.profile.gaps(observed.containers.iter().find(|one| one.first.is_some_and(is_exempt))),
    );
    if plan.needs_guard() {
        gaps.extend(uncovered(inputs, plan).map(|exit| format!("the guard cannot cover {exit}")));
        // Any other sandbox may simply have no network.
        if applied.interfaces.is_empty() && (fenced || workload.is_pod()) {
            gaps.push("it needs the guard, and has no veth to the node to attach that to".into());
        }
    }
    gaps.extend(applied.proxy_problem.clone());
    gaps.extend(plan.proxy.closed.iter().map(|cause| format!("nothing is proxied: {cause}")));
    gaps.extend(plan.proxy.withheld.clone());
    gaps
}

fn leak(sender: Sender) -> String {
    format!("packets left that nothing had cleared: {}", likely_cause(sender))
}

/// Describes each way out that is not a veth to the node.
fn uncovered(inputs: Inputs, plan: &Plan) -> impl Iterator<Item = String> {
    let makes_own = plan.flags != 0;
    let exits = inputs.observed.network.iter().flat_map(move |own| own.other_exits(makes_own));
    exits.take(MAX_NAMED).map(|exit| {
        let kind = if exit.kind.is_empty() { "hardware" } else { &exit.kind };
        format!("its interface {} ({kind}), which is not a veth to the node", exit.name)
    })
}

/// Says whether every packet that leaves the sandbox is checked on the node's side.
pub(crate) fn measurement(inputs: Inputs, plan: &Plan, applied: &Applied) -> Measurement {
    let unseen =
        || uncovered(inputs, plan).next().map(|exit| format!("packets can leave by {exit}"));
    let reason =
        match () {
            () if plan.on_node_network => Some("it shares the node's network".into()),
            () if inputs.rules.effective.mode == Mode::Audit => Some("it is only audited".into()),
            () if plan.guard == GuardPlan::Absent => Some("it has not started".into()),
            () => applied.monitor_error.clone().or_else(unseen).or_else(|| {
                applied.interfaces.is_empty().then(|| "it has no veth to the node".into())
            }),
        };
    Measurement { measured: reason.is_none(), interfaces: applied.interfaces.clone(), reason }
}

/// What makes the sandbox's rules weaker than they read.
fn warnings(Inputs { observed, rules, proxy, .. }: Inputs, plan: &Plan) -> Vec<String> {
    let stale = proxy.found.error.as_ref().filter(|_| !proxy.found.addresses.is_empty());
    let stale = stale.map(|error| format!("the proxy's last known address is in use: {error}"));
    if plan.profile.is_fenced() {
        return unfenceable(rules, plan.gateway.is_some()).into_iter().chain(stale).collect();
    }
    let setuid = plan.profile.holders(mask(["SETUID"]), false).filter(|_| rules.names_uids());
    let setuid =
        setuid.map(|holds| format!("{holds}, so it can become any user that a rule names"));
    let goes_direct = rules.effective.rules.iter().any(|rule| rule.action == Action::Allow)
        || !rules.effective.dns.resolve.is_empty();
    let has_firewall = observed.network.as_ref().is_some_and(|network| network.has_firewall);
    let firewall = "its own firewall may refuse what allow rules and dns.resolve open";
    let rewrites = plan.flags & flag::REWRITES_PACKETS != 0 && rules.checks_hellos();
    let hello =
        "it can rewrite its own packets, and so change a ClientHello after tls has passed it";
    let uncounted = plan.on_node_network && rules.effective.max_sent.is_some();
    let budget =
        "it shares the node's loopback, so maxSent does not count what it sends to the node";
    let others = [(goes_direct && has_firewall, firewall), (rewrites, hello), (uncounted, budget)];
    let others = others.into_iter().filter(|(applies, _)| *applies);
    setuid.into_iter().chain(others.map(|(_, text)| text.into())).chain(stale).collect()
}
