//! What a dial costs as the rules grow, in Culvert's hook and in nftables.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::bpf::Object;
use crate::comparison::{Comparison, Rounds};
use crate::peers::{ECHO, FIRST_RULE, RULE_STEP};
use crate::report::{Bound, Report, figure, spread, table};
use crate::testbed::{Sandbox, Testbed, ensure_no_event_was_dropped, policy_for};

const FEW: u32 = 10;
const MANY: u32 = 10_000;
const DIALS: u32 = 20;
const CONTEST: Comparison =
    Comparison { lasts: Duration::from_secs(10), pace: Duration::from_millis(45) };

/// The name, the sandbox and its rules. Each dial goes to the address of a rule drawn at random.
const FILTERS: [(&str, &str, u32); 8] = [
    ("no filter", "plain", MANY),
    ("Culvert, 10 rules", "few", FEW),
    ("Culvert, 10,000 rules", "many", MANY),
    ("Culvert, 10,000 rules with ranges", "ranges", MANY),
    ("nftables, a chain of 10 rules", "chain-few", FEW),
    ("nftables, a chain of 10,000 rules", "chain-many", MANY),
    ("nftables, a set of 10", "set-few", FEW),
    ("nftables, a set of 10,000", "set-many", MANY),
];

/// Each rule allows TCP to one port of one address.
fn each_rule(count: u32, write: impl Fn(Ipv4Addr) -> String) -> String {
    (0..count).map(|rule| write((FIRST_RULE.to_bits() + rule * RULE_STEP).into()) + "\n").collect()
}

/// `length` is the length of the prefix around each address.
fn policy(name: &str, count: u32, length: u32) -> String {
    let rule = |address: Ipv4Addr| {
        let first = Ipv4Addr::from_bits(address.to_bits() & u32::MAX << (32 - length));
        format!("- {{cidrs: [{first}/{length}], ports: [{ECHO}], protocols: [tcp]}}")
    };
    policy_for(name, &format!("allow:\n{}", each_rule(count, rule)))
}

fn nftables(as_set: bool, count: u32) -> String {
    let (set, rules) = if as_set {
        let elements = each_rule(count, |address| format!("{address} . {ECHO},"));
        let set = format!(
            "set allowed {{ type ipv4_addr . inet_service; elements = {{ {elements} }}; }}"
        );
        (set, "ip daddr . tcp dport @allowed accept\n".into())
    } else {
        (String::new(), each_rule(count, |to| format!("ip daddr {to} tcp dport {ECHO} accept")))
    };
    format!(
        "table ip filter {{
           {set}
           chain output {{
             type filter hook output priority 0; policy drop
             ct state established,related accept
             {rules}
           }}
         }}\n"
    )
}

pub fn run(report: &mut Report) -> Result<()> {
    let testbed = Testbed::new()?;
    testbed.lab.outside().network().ip("route add local 100.96.0.0/12 dev lo")?;
    let mut sandboxes = Vec::new();
    for (_, name, count) in FILTERS {
        let sandbox = testbed.sandbox(name)?;
        if let Some((kind, _)) = name.split_once('-') {
            testbed.nftables(&sandbox, &nftables(kind == "set", count))?;
        }
        sandboxes.push(sandbox);
    }
    let policies = [policy("few", FEW, 32), policy("many", MANY, 32), policy("ranges", MANY, 28)]
        .join("---\n");
    let agent = testbed.agent(&policies, &[&sandboxes[1], &sandboxes[2], &sandboxes[3]])?;

    let calls: [Rounds; FILTERS.len()] =
        CONTEST.run(|filter| dial(&mut sandboxes[filter], FILTERS[filter].2))?;
    let rows = FILTERS.iter().zip(&calls).map(|((name, ..), own)| {
        let (samples, ratio) = (own.samples(), spread(&own.over(&calls[0])));
        [name.to_string(), figure(samples.median()), figure(samples.percentile(99)), ratio]
    });
    table("A whole `connect` call, in µs", ["", "median", "p99", "ratio (middle half)"], rows);

    let [few, many, ranges] = time_the_hook(&mut sandboxes)?;
    let cases =
        [("10 rules", &few), ("10,000 rules", &many), ("10,000 rules with ranges", &ranges)];
    let rows =
        cases.map(|(name, own)| [name.into(), spread(&own.samples()), spread(&own.over(&few))]);
    table("The connect hook alone, in ns", ["", "median (middle half)", "ratio"], rows);
    for (name, own) in &cases[1..] {
        let what = format!("Connect hook: {name} / 10 rules");
        report.median(&what, &own.over(&few), Bound::AtMost(1.5));
    }

    let relayed = agent.metrics()?.sum("culvert_connections_total", &[("verdict", "proxy")]);
    ensure!(relayed == 0.0, "{relayed} dials matched no rule");
    ensure_no_event_was_dropped(&agent)
}

fn dial(sandbox: &mut Sandbox, rules: u32) -> Result<Vec<f64>> {
    sandbox.measure(&format!("dial {rules} {DIALS}"))
}

/// This is measured separately, since BPF statistics slow every program down. The sandboxes share
/// one program, so each is charged with the growth of its counters during that sandbox's turn.
fn time_the_hook(sandboxes: &mut [Sandbox]) -> Result<[Rounds; 3]> {
    let hook = Object::connect_hook(sandboxes[1].container.cgroup())?.context("no hook")?;
    let _statistics = Object::run_time_statistics()?;
    let counters = || hook.figures(["run_time_ns", "run_cnt"]);
    CONTEST.run(|case| {
        let (sandbox, dialled) = [(1, FEW), (2, MANY), (3, MANY)][case];
        let [time_before, runs_before] = counters()?;
        dial(&mut sandboxes[sandbox], dialled)?;
        let [time, runs] = counters()?;
        ensure!(
            runs - runs_before == u64::from(DIALS),
            "the hook ran {} times",
            runs - runs_before
        );
        Ok(vec![(time - time_before) as f64 / f64::from(DIALS)])
    })
}
