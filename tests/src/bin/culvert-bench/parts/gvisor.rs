//! Real gVisor: direct by name and through a shared proxy, against the same sandbox with no Culvert.

use std::time::Duration;

use anyhow::{Result, ensure};
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::{Probe, Proxy, Runsc, policy};

use crate::comparison::Comparison;
use crate::peers::{ECHO, SOURCE};
use crate::profile;
use crate::report::{Bound, Report, figure, spread, table};
use crate::testbed::{PROGRAM, Testbed, ensure_no_event_was_dropped, measure};

/// Each path's name and sandbox.
const PATHS: [(&str, &str); 5] = [
    ("direct, no Culvert", "direct"),
    ("direct by name, Culvert", "fenced-direct"),
    ("cooperative, no Culvert", "plain"),
    ("redirected by Culvert", "fenced-redirected"),
    ("direct, no Culvert, in a second sandbox", "second"),
];

/// A measure's title, unit, command, samples in a turn, pace in milliseconds, and its targets for
/// the direct path and the redirected one.
type Measure = (&'static str, &'static str, &'static str, u32, u64, [Bound; 2]);

const MEASURES: [Measure; 3] = [
    ("connect to first byte", "µs", "connect", 10, 40, [Bound::AtMost(1.1), Bound::AtMost(1.2)]),
    ("one-byte round trip", "µs", "echo", 50, 5, [Bound::AtMost(1.05), Bound::AtMost(1.1)]),
    ("bulk throughput", "Gbit/s", "bulk", 1, 0, [Bound::AtLeast(0.95), Bound::AtLeast(0.9)]),
];

fn start(testbed: &Testbed, name: &str) -> Result<(Probe, Runsc)> {
    let mut sandbox = Runsc::prepare(&testbed.lab, name)?;
    sandbox.create("sleep infinity")?;
    sandbox.start()?;
    Ok((sandbox.control(&[PROGRAM, "--as", "client"])?, sandbox))
}

pub fn run(report: &mut Report) -> Result<()> {
    let testbed = Testbed::new()?;
    let mut proxy = testbed.shared_proxy()?;
    let sandboxes = PATHS.iter().map(|(_, name)| start(&testbed, name));
    let mut sandboxes = sandboxes.collect::<Result<Vec<_>>>()?;
    let settings = format!("proxy: {{address: '{}', identify: true}}", OTHER.v4(Proxy::PORT));
    let policy =
        policy::named("fenced", "/fenced*", &[&settings, "allow: [{hosts: [allowed.test]}]"]);
    let agent = testbed.lab.agent(&policy).start()?;
    [1, 3]
        .iter()
        .try_for_each(|at| agent.wait_for_state(&sandboxes[*at].1.name, "fenced").map(drop))?;

    for (title, unit, verb, samples, pace, targets) in MEASURES {
        let port = if verb == "bulk" { SOURCE } else { ECHO };
        let ways = [
            format!("plain {}", ORIGIN.v4(port)),
            format!("plain allowed.test:{port}"),
            format!("shared {}", ORIGIN.v4(port)),
            format!("plain shared.bench.test:{port}"),
            format!("plain {}", ORIGIN.v4(port)),
        ];
        // gVisor's round trips vary by more than their target allows, so they need more rounds.
        let seconds = if verb == "echo" { 60 } else { 15 };
        let comparison =
            Comparison { lasts: Duration::from_secs(seconds), pace: Duration::from_millis(pace) };
        let mut turn = |path: usize| {
            measure(&mut sandboxes[path].0, &format!("{verb} {} {samples}", ways[path]))
        };
        let rounds: [_; 5] = comparison.run(&mut turn)?;
        let ratio = |path: usize| rounds[path].over(&rounds[path & 2]);
        let rows = PATHS.iter().enumerate().map(|(path, (name, _))| {
            [name.to_string(), figure(rounds[path].samples().median()), spread(&ratio(path))]
        });
        table(&format!("gVisor, {title}, in {unit}"), ["", "median", "ratio (middle half)"], rows);
        report.median(&format!("gVisor, {title}: by name / no Culvert"), &ratio(1), targets[0]);
        report.median(&format!("gVisor, {title}: redirected / cooperative"), &ratio(3), targets[1]);
        if verb == "echo" {
            let paths = ["a round trip by name, under gVisor", "a redirected one"];
            profile::print(&agent, &paths, samples, |path| turn(2 * path + 1))?;
        }
    }
    let metrics = agent.metrics()?;
    let [allowed, proxied] =
        ["allow", "proxy"].map(|one| metrics.sum("culvert_connections_total", &[("verdict", one)]));
    ensure!(allowed == proxied, "the rule took {allowed} connections, and the proxy {proxied}");
    let tunnels = metrics.sum("culvert_kernel_tunnels_total", &[]);
    ensure!(tunnels == proxied, "the kernel opened {tunnels} of {proxied} proxied connections");
    ensure_no_event_was_dropped(&agent)?;
    proxy.ensure_running()
}
