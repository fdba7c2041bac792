//! What `maxSent` and `until` cost an upload.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::bpf::Object;
use crate::comparison::Comparison;
use crate::peers::{SERVER_NAME, SINK};
use crate::report::{Bound, Report, figure, spread, table};
use crate::testbed::{Testbed, policy_for};

/// Each path's sandbox and title, the limits of its rule, and those of the whole sandbox.
const PATHS: [(&str, &str, &str, &str); 5] = [
    ("plain", "no budget", "", ""),
    ("again", "the same, in a second sandbox", "", ""),
    ("whole", "the sandbox's budget", "", "maxSent: 1Pi"),
    ("rule", "a rule's budget", "maxSent: 1Pi", ""),
    ("all", "both, and until", "maxSent: 1Pi, until: 9999-01-01T00:00:00Z", "maxSent: 1Pi"),
];

pub fn run(report: &mut Report) -> Result<()> {
    let testbed = Testbed::new()?;
    let sandboxes = PATHS.iter().map(|(name, ..)| testbed.sandbox(name));
    let mut sandboxes = sandboxes.collect::<Result<Vec<_>>>()?;
    let policies = PATHS.map(|(name, _, rule, whole)| {
        policy_for(name, &format!("allow: [{{hosts: [{SERVER_NAME}], {rule}}}]\n{whole}"))
    });
    let agent = testbed.agent(&policies.join("---\n"), &Vec::from_iter(&sandboxes))?;
    let mut upload =
        |path: usize| sandboxes[path].measure(&format!("upload plain {SERVER_NAME}:{SINK} 1"));
    let comparison =
        |seconds| Comparison { lasts: Duration::from_secs(seconds), pace: Duration::ZERO };
    let speeds: [_; PATHS.len()] = comparison(20).run(&mut upload)?;

    // Throughput is too noisy to show a cost of 2%, so the kernel times the program that counts.
    let (programs, _statistics) =
        (Object::programs_of(agent.pid())?, Object::run_time_statistics()?);
    let backstop = programs.get("backstop").context("the agent has no backstop")?;
    let shares: [_; PATHS.len()] = comparison(6).run(|path| {
        let ([before], began) = (backstop.figures(["run_time_ns"])?, Instant::now());
        upload(path)?;
        let (elapsed, [after]) = (began.elapsed(), backstop.figures(["run_time_ns"])?);
        Ok(vec![100.0 * (after - before) as f64 / elapsed.as_nanos() as f64])
    })?;

    let share = |path: usize| shares[path].samples().median();
    let rows = (0..PATHS.len()).map(|path| {
        let (speed, ratio) = (speeds[path].samples().median(), speeds[path].over(&speeds[0]));
        [PATHS[path].1.into(), figure(speed), spread(&ratio), figure(share(path))]
    });
    let titles = ["", "median", "ratio (middle half)", "% of its time in the backstop"];
    table("An upload, in Gbit/s", titles, rows);
    for (path, (name, title, ..)) in PATHS.iter().enumerate().skip(2) {
        let used = agent.metrics()?.sum("culvert_budget_used_bytes", &[("policy", name)]);
        ensure!(used > 0.0, "nothing was counted under {title}");
        let what = format!("Upload: % of its time added by {title}");
        report.target(&what, share(path) - share(0), Bound::Under(2.0));
    }
    Ok(())
}
