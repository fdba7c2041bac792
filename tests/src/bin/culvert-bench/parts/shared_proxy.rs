//! A proxy outside the sandbox: redirected with credentials and an identity, against a cooperative client.

use std::fs;
use std::time::Duration;

use anyhow::{Result, ensure};
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::{Proxy, policy};

use crate::comparison::Comparison;
use crate::peers::{ECHO, SOURCE};
use crate::profile;
use crate::report::{Bound, Report, figure, spread, table};
use crate::testbed::{Testbed, ensure_no_event_was_dropped};

/// Each path's name and sandbox. The second repeats the first, to show the noise.
const PATHS: [(&str, &str); 4] = [
    ("cooperative, no Culvert", "plain"),
    ("the same, in a second sandbox", "twin"),
    ("redirected by Culvert", "enforced"),
    ("redirected by Culvert, with confirm", "enforced-confirmed"),
];

/// Each measure's title, unit, command, samples in a turn, seconds, pace in milliseconds and target.
const MEASURES: [(&str, &str, &str, u32, u64, u64, Bound); 3] = [
    ("connect to first byte", "µs", "connect", 15, 15, 40, Bound::AtMost(1.05)),
    ("one-byte round trip", "µs", "echo", 100, 10, 5, Bound::AtMost(1.03)),
    ("bulk throughput", "Gbit/s", "bulk", 1, 20, 0, Bound::AtLeast(0.97)),
];

pub fn run(report: &mut Report) -> Result<()> {
    let testbed = Testbed::new()?;
    let (lab, address) = (&testbed.lab, OTHER.v4(Proxy::PORT));
    let mut proxy = testbed.shared_proxy()?;
    let sandboxes = PATHS.iter().map(|(_, name)| testbed.sandbox(name));
    let mut sandboxes = sandboxes.collect::<Result<Vec<_>>>()?;

    fs::write(lab.dir().join("bench"), "culvert:a-password-of-the-usual-length")?;
    let settings =
        format!(r#"proxy: {{address: "{address}", credentials: bench, identify: true}}"#);
    let policies = [
        policy::named("enforced", "/enforced*", &[&settings]),
        policy::named("confirmed", "/enforced-confirmed", &["proxy: {confirm: true}"]),
    ];
    let agent = lab.agent(&policies.join("---\n"));
    let agent = agent.args(&["--credentials-dir", &lab.dir().to_string_lossy()]).start()?;
    for sandbox in &sandboxes[2..] {
        agent.wait_for_state(&sandbox.container, "enforced")?;
    }

    for (title, unit, verb, samples, seconds, pace, target) in MEASURES {
        let (lasts, pace) = (Duration::from_secs(seconds), Duration::from_millis(pace));
        let port = if verb == "bulk" { SOURCE } else { ECHO };
        let rounds = Comparison { lasts, pace }.run(|path| {
            let to = match path {
                0 | 1 => format!("shared {}", ORIGIN.v4(port)),
                _ => format!("plain shared.bench.test:{port}"),
            };
            sandboxes[path].measure(&format!("{verb} {to} {samples}"))
        })?;
        let [base, _, redirected, _] = &rounds;
        let rows = PATHS.iter().zip(&rounds).map(|((name, _), own)| {
            [name.to_string(), figure(own.samples().median()), spread(&own.over(base))]
        });
        table(
            &format!("Shared proxy, {title}, in {unit}"),
            ["", "median", "ratio (middle half)"],
            rows,
        );
        let row = format!("Shared proxy, {title}: redirected / cooperative");
        report.median(&row, &redirected.over(base), target);
        if verb == "echo" {
            profile::print(&agent, &["a round trip through a shared proxy"], samples, |_| {
                sandboxes[2].measure(&format!("echo plain shared.bench.test:{port} {samples}"))
            })?;
        }
    }
    let metrics = agent.metrics()?;
    let proxied = metrics.sum("culvert_connections_total", &[("verdict", "proxy")]);
    let by_kernel = metrics.sum("culvert_kernel_tunnels_total", &[]);
    ensure!(by_kernel == proxied, "the kernel opened {by_kernel} of {proxied} tunnels");
    ensure_no_event_was_dropped(&agent)?;
    proxy.ensure_running()
}
