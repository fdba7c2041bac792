//! What `maxSent` and `until` cost an upload.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use culvert_tests::network::ORIGIN;

use crate::bpf::Object;
use crate::comparison::Comparison;
use crate::peers::{SERVER_NAME, SINK};
use crate::report::{Bound, Report, figure, spread, table};
use crate::testbed::{Testbed, policy_for};

const PATHS: [&str; 4] = [
    "no budget",
    "the same, in a second sandbox",
    "a rule by address, with every limit",
    "a rule by name, with every limit",
];

pub fn run(report: &mut Report) -> Result<()> {
    let testbed = Testbed::new()?;
    let [plain, again, address, name] =
        ["plain", "plain-2", "address", "name"].map(|name| testbed.sandbox(name));
    let mut sandboxes = [plain?, again?, address?, name?];
    let limited = |to: &str| {
        format!("maxSent: 1Pi\nallow: [{{{to}, maxSent: 1Pi, until: 9999-01-01T00:00:00Z}}]")
    };
    let by_address = format!("cidrs: [{}]", ORIGIN.v4);
    let policies = [
        policy_for("plain", &format!("allow: [{{{by_address}}}]")),
        policy_for("address", &limited(&by_address)),
        policy_for("name", &limited(&format!("hosts: [{SERVER_NAME}]"))),
    ];
    let agent = testbed.agent(&policies.join("---\n"), &sandboxes.each_ref())?;
    let mut upload = |path: usize| {
        let host = if path == 3 { SERVER_NAME.into() } else { ORIGIN.v4.to_string() };
        sandboxes[path].measure(&format!("upload plain {host}:{SINK} 1"))
    };
    let comparison =
        |seconds| Comparison { lasts: Duration::from_secs(seconds), pace: Duration::ZERO };
    let speeds: [_; 4] = comparison(20).run(&mut upload)?;

    // Throughput is too noisy to show a cost of 2%, so the kernel times the program that counts.
    let (programs, _statistics) =
        (Object::programs_of(agent.pid())?, Object::run_time_statistics()?);
    let backstop = programs.get("backstop").context("the agent has no backstop")?;
    let shares: [_; 4] = comparison(6).run(|path| {
        let ([before], began) = (backstop.figures(["run_time_ns"])?, Instant::now());
        upload(path)?;
        let (elapsed, [after]) = (began.elapsed(), backstop.figures(["run_time_ns"])?);
        Ok(vec![100.0 * (after - before) as f64 / elapsed.as_nanos() as f64])
    })?;

    let share = |path: usize| shares[path].samples().median();
    let rows = (0..PATHS.len()).map(|path| {
        let (speed, ratio) = (speeds[path].samples().median(), speeds[path].over(&speeds[0]));
        [PATHS[path].into(), figure(speed), spread(&ratio), figure(share(path))]
    });
    let titles = ["", "median", "ratio (middle half)", "% of its time in the backstop"];
    table("An upload, in Gbit/s", titles, rows);
    for (path, by) in [(2, "address"), (3, "name")] {
        let counted = &agent.budget(format!("/{by}"), None)?["used"];
        ensure!(counted.as_u64() > Some(0), "nothing was counted for the rule by {by}");
        let what = format!("Upload: % of its time added by budgets, by {by}");
        report.target(&what, share(path) - share(0), Bound::Under(2.0));
    }
    Ok(())
}
