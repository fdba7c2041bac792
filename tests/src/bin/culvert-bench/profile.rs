//! Where the kernel programs spend their time, by the kernel's own run-time statistics.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use culvert_tests::Agent;

use crate::bpf::Object;
use crate::report::table;

const TURNS: u32 = 30;
/// It keeps a sandbox under its rate of events.
const PAUSE: Duration = Duration::from_millis(40);

/// Prints each program's time in one connection of each path, from its dial to its close. A `turn`
/// makes `connections` on one path. The statistics slow every program down, so nothing else is
/// measured meanwhile.
pub fn print(
    agent: &Agent,
    paths: &[&str],
    connections: u32,
    mut turn: impl FnMut(usize) -> Result<Vec<f64>>,
) -> Result<()> {
    let (programs, _statistics) =
        (Object::programs_of(agent.pid())?, Object::run_time_statistics()?);
    let read = || -> Result<Vec<_>> {
        programs.values().map(|program| program.figures(["run_time_ns", "run_cnt"])).collect()
    };
    let mut rows = Vec::new();
    for (path, name) in paths.iter().enumerate() {
        let before = read()?;
        for _ in 0..TURNS {
            turn(path)?;
            sleep(PAUSE);
        }
        let (mut total, mut parts) = (0.0, Vec::new());
        for (program, (before, after)) in programs.keys().zip(before.into_iter().zip(read()?)) {
            let each = |figure: usize| {
                (after[figure] - before[figure]) as f64 / f64::from(TURNS * connections)
            };
            let (time, runs) = (each(0) / 1e3, each(1));
            total += time;
            parts.extend((runs >= 0.5).then(|| format!("`{program}` {time:.1} ({runs:.0})")));
        }
        rows.push([name.to_string(), format!("{total:.1}"), parts.join(", ")]);
    }
    let title = "Time in the kernel programs for one connection, in µs";
    table(title, ["", "all", "each program, and how often it runs"], rows);
    Ok(())
}
