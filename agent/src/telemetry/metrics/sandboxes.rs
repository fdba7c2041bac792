//! The series of each sandbox, built afresh at every scrape.

use std::collections::BTreeMap;

use culvert_ebpf::Counter::{self, *};
use culvert_ebpf::Counters;
use prometheus::proto::MetricFamily;
use prometheus::{IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, Result};

use super::add;
use crate::model::Subject;
use crate::model::status::{BudgetStatus, PolicyStatus, State};

/// One sandbox's figures at one moment.
pub(crate) struct Sample {
    pub counters: Counters,
    pub open_connections: usize,
    pub buffered_bytes: usize,
    pub names: usize,
    pub budgets: Vec<BudgetStatus>,
}

/// What a scrape reports about the node's sandboxes.
pub(crate) struct Snapshot {
    pub ready: bool,
    pub policies: Vec<PolicyStatus>,
    /// A sandbox has no sample until its programs are attached.
    pub sandboxes: Vec<(Subject, State, Option<Sample>)>,
}

struct Family {
    /// Between `culvert_` and `_total`.
    name: &'static str,
    help: &'static str,
    labels: &'static [&'static str],
    series: &'static [(Counter, &'static [&'static str])],
}

const FAMILIES: [Family; 11] = [
    Family {
        name: "connections",
        help: "Connections that were judged, and what was done with them.",
        labels: &["protocol", "verdict"],
        series: &[
            (TcpProxy, &["tcp", "proxy"]),
            (TcpAllow, &["tcp", "allow"]),
            (TcpDeny, &["tcp", "deny"]),
            (UdpAllow, &["udp", "allow"]),
            (UdpDeny, &["udp", "deny"]),
            (OtherDeny, &["other", "deny"]),
        ],
    },
    Family {
        name: "audit_connections",
        help: "Connections in audit mode, and what the rules for their addresses would have done.",
        labels: &["protocol", "verdict"],
        series: &[
            (AuditTcpProxy, &["tcp", "proxy"]),
            (AuditTcpAllow, &["tcp", "allow"]),
            (AuditTcpDeny, &["tcp", "deny"]),
            (AuditUdpAllow, &["udp", "allow"]),
            (AuditUdpDeny, &["udp", "deny"]),
            (AuditOtherDeny, &["other", "deny"]),
        ],
    },
    Family {
        name: "dns_queries",
        help: "DNS questions, by how they were answered.",
        labels: &["result"],
        series: &[
            (DnsSynthetic, &["synthetic"]),
            (DnsResolved, &["resolved"]),
            (DnsEmpty, &["empty"]),
            (DnsExpansion, &["expansion"]),
            (DnsDenied, &["denied"]),
            (DnsFailed, &["failed"]),
            (DnsMalformed, &["malformed"]),
        ],
    },
    Family {
        name: "relay_bytes",
        help: "Bytes that the relay carried, as the workload would count them.",
        labels: &["direction"],
        series: &[(BytesSent, &["sent"]), (BytesReceived, &["received"])],
    },
    Family {
        name: "kernel_tunnels",
        help: "Proxied connections that the kernel took to the proxy itself.",
        labels: &[],
        series: &[(TunnelsBegun, &[])],
    },
    Family {
        name: "proxy_failures",
        help: "Proxied connections that the proxy did not open.",
        labels: &["reason"],
        series: &[
            (ProxyRefused, &["refused"]),
            (ProxyUnreachable, &["unreachable"]),
            (ProxyTimedOut, &["timeout"]),
            (ProxyMalformed, &["bad_answer"]),
        ],
    },
    Family {
        name: "limit_refusals",
        help: "Refusals because the sandbox was at one of its limits.",
        labels: &["limit"],
        series: &[
            (LimitConnections, &["connections"]),
            (LimitHandshakes, &["handshakes"]),
            (LimitBuffers, &["buffers"]),
            (LimitNames, &["names"]),
            (LimitDnsRate, &["dns_rate"]),
        ],
    },
    Family {
        name: "dropped_packets",
        help: "Packets that were dropped because nothing had approved them.",
        labels: &["by"],
        series: &[(DroppedPackets, &["backstop"]), (GuardDrops, &["guard"])],
    },
    Family {
        name: "unaccounted_packets",
        help: "Packets that left the sandbox's network namespace and that nothing had cleared.",
        labels: &[],
        series: &[(UnaccountedPackets, &[])],
    },
    Family {
        name: "dropped_events",
        help: "Events that were not sent. The other counters are not affected.",
        labels: &["reason"],
        series: &[(EventsOverRate, &["rate"]), (EventsOverflowed, &["buffer_full"])],
    },
    Family {
        name: "internal_errors",
        help: "Failures inside the kernel programs. Each one denied.",
        labels: &[],
        series: &[(InternalErrors, &[])],
    },
];

impl Sample {
    fn get(&self, counter: Counter) -> u64 {
        self.counters.values[counter as usize]
    }

    /// The counters by name, such as `connections_tcp_proxy`.
    pub(crate) fn by_name(&self) -> BTreeMap<String, u64> {
        let of = |family: &'static Family| {
            family.series.iter().map(move |(counter, values)| {
                ([&[family.name], *values].concat().join("_"), self.get(*counter))
            })
        };
        let open = ("relay_connections".to_owned(), self.open_connections as u64);
        FAMILIES.iter().flat_map(of).chain([open]).collect()
    }
}

pub(crate) fn gather(snapshot: Snapshot) -> Result<Vec<MetricFamily>> {
    const WHO: [&str; 2] = ["namespace", "sandbox"];
    let registry = Registry::new();
    let gauges = |name: &str, help: &str, labels: &[&str]| {
        add(&registry, IntGaugeVec::new(Opts::new(name, help), labels))
    };
    let ready =
        IntGauge::new("culvert_ready", "1 while every running, selected sandbox is served.");
    add(&registry, ready)?.set(snapshot.ready.into());
    let states = gauges("culvert_sandboxes", "Selected sandboxes in each state.", &["state"])?;
    let selected = gauges(
        "culvert_policy_sandboxes",
        "Sandboxes on this node that each policy selects.",
        &["policy"],
    )?;
    for PolicyStatus { name, sandboxes } in &snapshot.policies {
        selected.with_label_values(&[name]).set(*sandboxes as i64);
    }
    let each = gauges(
        "culvert_sandbox_state",
        "1 for the state that a sandbox is in.",
        &[WHO[0], WHO[1], "state"],
    )?;
    let open = gauges("culvert_relay_connections", "Open proxied and relayed connections.", &WHO)?;
    let buffered = gauges(
        "culvert_relay_buffered_bytes",
        "Memory of relayed data that waits to be read.",
        &WHO,
    )?;
    let names = gauges("culvert_dns_names", "Names that have a synthetic address.", &WHO)?;
    let budget = |name, help| gauges(name, help, &[WHO[0], WHO[1], "policy", "rule"]);
    let limits = budget("culvert_budget_limit_bytes", "Each maxSent. The sandbox's has no rule.")?;
    let used =
        budget("culvert_budget_used_bytes", "Bytes that have been sent under each maxSent.")?;
    let spent = budget("culvert_budget_spent", "1 for a maxSent that refuses new connections.")?;
    let families = FAMILIES.iter().map(|family| {
        let options = Opts::new(format!("culvert_{}_total", family.name), family.help);
        add(&registry, IntCounterVec::new(options, &[&WHO, family.labels].concat()))
    });
    let families = families.collect::<Result<Vec<_>>>()?;

    for state in State::ALL {
        states.with_label_values(&[state.to_string()]).set(0);
    }
    for (subject, state, sample) in snapshot.sandboxes {
        let (who, state) = ([subject.namespace.as_str(), subject.name.as_str()], state.to_string());
        states.with_label_values(&[&state]).inc();
        each.with_label_values(&[who[0], who[1], &state]).set(1);
        let Some(sample) = sample else { continue };
        open.with_label_values(&who).add(sample.open_connections as i64);
        buffered.with_label_values(&who).add(sample.buffered_bytes as i64);
        names.with_label_values(&who).add(sample.names as i64);
        for budget in &sample.budgets {
            let labels =
                [who[0], who[1], &budget.policy, budget.rule.as_deref().unwrap_or_default()];
            limits.with_label_values(&labels).set(budget.limit as i64);
            used.with_label_values(&labels).set(budget.used as i64);
            spent.with_label_values(&labels).set(budget.spent.into());
        }
        for (family, metric) in FAMILIES.iter().zip(&families) {
            for (counter, values) in family.series {
                let labels = [&who, *values].concat();
                metric.with_label_values(&labels).inc_by(sample.get(*counter));
            }
        }
    }
    Ok(registry.gather())
}
