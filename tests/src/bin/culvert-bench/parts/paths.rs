//! Every way from a client to the origin: with Culvert, with redsocks, and with neither.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::{Agent, Process, Proxy, policy, wait_until};

use crate::bpf::Object;
use crate::chart::Panel;
use crate::comparison::{Comparison, Rounds};
use crate::peers::{ECHO, SOURCE};
use crate::profile;
use crate::report::{Bound, Report, figure, spread, table};
use crate::testbed::{CLIENT_UID, Sandbox, Testbed, ensure_no_event_was_dropped, policy_for};

const REDSOCKS_PORT: u16 = 12345;
/// This name is too long for the kernel's CONNECT. So the relay carries its connections.
const LONG: &str = concat!(
    "a-name-that-is-longer-than-the-kernel-has-room-for-in-a-tunnel.",
    "so-that-the-relay-has-to-carry-it-to-the-proxy.bench.test.test"
);
/// A `hosts` rule allows this name, which has the address that another rule allows.
const ALLOWED: &str = "allowed.other.test";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Way {
    /// The client sends CONNECT itself.
    Cooperative,
    /// The client dials the origin's address, and is redirected.
    Redirected,
    /// The same, by a name.
    Named(&'static str),
    /// The client dials an origin that a rule allows.
    Direct,
}

/// Each path's name, sandbox and way. The second path repeats the first, to show the noise. No two
/// share a sandbox, because its processes would run more often and be scheduled differently.
pub(super) const PATHS: [(&str, &str, Way); 10] = [
    ("cooperative, no Culvert", "plain", Way::Cooperative),
    ("the same, in a second sandbox", "twin", Way::Cooperative),
    ("cooperative, Culvert", "enforced-cooperative", Way::Cooperative),
    ("redirected by Culvert", "enforced-kernel", Way::Named("plain.bench.test")),
    ("redirected by Culvert, through its relay", "enforced-relay", Way::Named(LONG)),
    ("redirected to redsocks", "redsocks", Way::Redirected),
    ("direct, no Culvert", "direct", Way::Direct),
    ("direct, Culvert", "enforced-direct", Way::Direct),
    ("redirected by Culvert, with confirm", "confirmed", Way::Named("plain.bench.test")),
    ("direct, Culvert, by a hosts rule", "enforced-hosts", Way::Named(ALLOWED)),
];

pub(super) struct Measure {
    pub title: &'static str,
    pub unit: &'static str,
    /// The client's command, and how many samples it takes in a turn.
    verb: &'static str,
    samples: u32,
    port: u16,
    pub comparison: Comparison,
    target: Bound,
    /// The target with `proxy.confirm`.
    confirmed: Bound,
}

pub(super) const FIRST_BYTE: Measure = Measure {
    title: "Connect to first byte",
    unit: "µs",
    verb: "connect",
    samples: 15,
    port: ECHO,
    comparison: Comparison { lasts: Duration::from_secs(30), pace: Duration::from_millis(40) },
    target: Bound::AtMost(1.05),
    confirmed: Bound::AtMost(1.15),
};

pub(super) const ROUND_TRIP: Measure = Measure {
    title: "One-byte round trip",
    unit: "µs",
    verb: "echo",
    samples: 100,
    port: ECHO,
    comparison: Comparison { lasts: Duration::from_secs(15), pace: Duration::from_millis(5) },
    target: Bound::AtMost(1.03),
    confirmed: Bound::AtMost(1.03),
};

pub(super) const BULK: Measure = Measure {
    title: "Bulk throughput",
    unit: "Gbit/s",
    verb: "bulk",
    samples: 1,
    port: SOURCE,
    comparison: Comparison { lasts: Duration::from_secs(45), pace: Duration::ZERO },
    target: Bound::AtLeast(0.97),
    confirmed: Bound::AtLeast(0.97),
};

impl Measure {
    pub fn run(&self, report: &mut Report) -> Result<()> {
        let testbed = Testbed::new()?;
        let sandboxes = PATHS.map(|(_, name, _)| testbed.sandbox(name));
        let mut sandboxes = sandboxes.into_iter().collect::<Result<Vec<_>>>()?;
        let allow = format!("allow: [{{cidrs: [{}]}}, {{hosts: [{ALLOWED}]}}]", OTHER.v4);
        let policy = policy_for("enforced", &allow);
        let confirm = r#"proxy: {container: "*", confirm: true}"#;
        let policy = policy + "---\n" + &policy::named("confirmed", "/confirmed", &[confirm]);
        let agent = testbed.agent(&policy, &[2, 3, 4, 7, 8, 9].map(|path| &sandboxes[path]))?;
        let mut redsocks = start_redsocks(&testbed, &sandboxes[5])?;

        let rounds =
            self.comparison.run(|path| sandboxes[path].measure(&self.command(PATHS[path].2)))?;
        // Two of the paths are tunnels in the kernel, and rules allow two.
        ensure_paths_were_taken(&agent, [2, 1, 2])?;
        let status = agent.wait_for_proxy(&sandboxes[8].container)?;
        ensure!(status["tunnels"]["confirm"] == true, "proxy.confirm was not in effect");
        ensure_no_event_was_dropped(&agent)?;
        redsocks.ensure_running()?;
        self.report(&rounds, report);
        if self.port == SOURCE {
            time_the_monitor(&testbed, &mut sandboxes[7], report)?;
            self.compare_wake_ups(&mut sandboxes)?;
        } else if self.verb == "connect" {
            let paths = [2, 3, 7, 9];
            profile::print(&agent, &paths.map(|path| PATHS[path].0), self.samples, |index| {
                sandboxes[paths[index]].measure(&self.command(PATHS[paths[index]].2))
            })?;
        }
        Ok(())
    }

    pub fn command(&self, way: Way) -> String {
        let to = match way {
            Way::Direct => OTHER.v4(self.port).to_string(),
            Way::Named(name) => format!("{name}:{}", self.port),
            _ => ORIGIN.v4(self.port).to_string(),
        };
        let way = if way == Way::Cooperative { "proxy" } else { "plain" };
        format!("{} {way} {to} {}", self.verb, self.samples)
    }

    /// Whether a higher figure is better.
    pub fn is_rate(&self) -> bool {
        matches!(self.target, Bound::AtLeast(_))
    }

    /// The proxy's answer wakes a cooperative client and not a redirected one, so the scheduler may
    /// place them differently. This compares both with a cooperative client that sleeps through it.
    fn compare_wake_ups(&self, sandboxes: &mut [Sandbox]) -> Result<()> {
        let cooperative = self.command(Way::Cooperative);
        let paths = [
            (PATHS[0].0, 0, cooperative.clone()),
            ("the same, not woken by the answer", 1, cooperative.replace("bulk", "bulk-unwoken")),
            (PATHS[3].0, 3, self.command(PATHS[3].2)),
        ];
        let comparison = Comparison { lasts: Duration::from_secs(25), pace: Duration::ZERO };
        let rounds: [Rounds; 3] =
            comparison.run(|path| sandboxes[paths[path].1].measure(&paths[path].2))?;
        let rows = paths.iter().zip(&rounds).map(|((name, ..), own)| {
            [name.to_string(), figure(own.samples().median()), spread(&own.over(&rounds[0]))]
        });
        table(
            "Bulk throughput by what wakes the client, in Gbit/s",
            ["", "median", "ratio (middle half)"],
            rows,
        );
        Ok(())
    }

    fn report(&self, rounds: &[Rounds; PATHS.len()], report: &mut Report) {
        let [base, _, cooperative, culvert, relay, redsocks, direct, allowed, confirmed, named] =
            rounds;
        let is_rate = self.is_rate();
        let (tail, tail_name) = if is_rate { (1, "p1") } else { (99, "p99") };
        let rows = PATHS.iter().zip(rounds).map(|((name, _, way), own)| {
            let (samples, base) = (
                own.samples(),
                if matches!(way, Way::Direct | Way::Named(ALLOWED)) { direct } else { base },
            );
            let ratio = spread(&own.over(base));
            [name.to_string(), figure(samples.median()), figure(samples.percentile(tail)), ratio]
        });
        let Self { title, unit, target, .. } = *self;
        let count = base.samples().count();
        let heading = format!("{title}, in {unit} ({count} samples of each)");
        table(&heading, ["", "median", tail_name, "ratio (middle half)"], rows);

        let (better, close, which) = match is_rate {
            true => (Bound::Over(1.0), Bound::AtLeast(0.97), "higher"),
            false => (Bound::Under(1.0), Bound::AtMost(1.03), "lower"),
        };
        let by_name = if self.verb == "connect" { Bound::AtMost(1.05) } else { close };
        for (what, ratios, bound) in [
            ("redirected / cooperative", culvert.over(base), target),
            ("with confirm / cooperative", confirmed.over(base), self.confirmed),
            ("Culvert / redsocks", culvert.over(redsocks), better),
            ("Culvert's relay / redsocks", relay.over(redsocks), better),
            ("cooperative, Culvert / none", cooperative.over(base), close),
            ("direct, Culvert / none", allowed.over(direct), close),
            ("hosts rule / rule by address", named.over(allowed), by_name),
        ] {
            report.median(&format!("{title}: {what}"), &ratios, bound);
        }
        report.panels.push(Panel {
            title: format!("{title} ({which} is better)"),
            culvert: culvert.over(base),
            relay: relay.over(base),
            redsocks: redsocks.over(base),
            target: target.limit(),
        });
    }
}

/// Fails unless the agent's counters show that each path took its intended way. `paths` says how many go
/// through the kernel's tunnels, through the relay, and by a rule.
pub(super) fn ensure_paths_were_taken(agent: &Agent, paths: [u8; 3]) -> Result<()> {
    let metrics = agent.metrics()?;
    let judged = |verdict| metrics.sum("culvert_connections_total", &[("verdict", verdict)]);
    let by_kernel = metrics.sum("culvert_kernel_tunnels_total", &[]);
    let totals = [by_kernel, judged("proxy") - by_kernel, judged("allow")];
    let counts = [0, 1, 2].map(|way| totals[way] / f64::from(paths[way]));
    ensure!(counts == [counts[2]; 3], "the kernel, the relay and the rule took {counts:?}");
    Ok(())
}

/// Throughput is too noisy to show a cost of 2%, so the kernel times the monitor during direct downloads.
fn time_the_monitor(testbed: &Testbed, sandbox: &mut Sandbox, report: &mut Report) -> Result<()> {
    let (lab, _statistics) = (&testbed.lab, Object::run_time_statistics()?);
    let pin = lab.pins()?.into_iter().find(|pin| pin.ends_with("-guard"));
    let pin = lab.pin_dir().join(pin.context("timing the monitor needs a kernel with tcx")?);
    let monitor = lab.node_mounts().enter(|| Object::pinned(&pin))?.program()?;
    let comparison = Comparison { lasts: Duration::from_secs(3), pace: Duration::ZERO };
    let [shares] = comparison.run(|_| {
        let ([before], began) = (monitor.figures(["run_time_ns"])?, Instant::now());
        sandbox.measure(&format!("bulk plain {} 1", OTHER.v4(SOURCE)))?;
        let (elapsed, [after]) = (began.elapsed(), monitor.figures(["run_time_ns"])?);
        ensure!(after > before, "the monitor did not run");
        Ok(vec![100.0 * (after - before) as f64 / elapsed.as_nanos() as f64])
    })?;
    report.median(
        "Direct bulk: % of its time in the monitor",
        &shares.samples(),
        Bound::Under(2.0),
    );
    Ok(())
}

/// Starts redsocks with its fastest settings: it splices, and logs nothing. If it exits, its clients
/// are refused.
fn start_redsocks(testbed: &Testbed, sandbox: &Sandbox) -> Result<Process> {
    let settings = format!(
        "base {{ log_info = off; log = stderr; daemon = off; redirector = iptables; }}
         redsocks {{ local_ip = 127.0.0.1; local_port = {REDSOCKS_PORT}; splice = on;
                     ip = 127.0.0.1; port = {}; type = http-connect; }}\n",
        Proxy::PORT
    );
    let network = sandbox.container.network();
    let mut command = testbed.lab.command(network, "/usr/sbin/redsocks")?;
    let mut redsocks = Process::spawn(command.arg("-c").arg(testbed.file("redsocks", &settings)?))?;
    wait_until("redsocks", || redsocks.ensure_running().and(network.listens_on(REDSOCKS_PORT)))?;
    let rules = format!(
        "table ip nat {{
           chain output {{
             type nat hook output priority -100
             meta skuid {CLIENT_UID} ip daddr != 127.0.0.0/8 ip protocol tcp redirect to :{REDSOCKS_PORT}
           }}
         }}\n"
    );
    testbed.nftables(sandbox, &rules)?;
    Ok(redsocks)
}
