//! The time and the memory of `culvert status --cluster`, against simulated agents.

use std::io::Read;
use std::process::Stdio;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use culvert_tests::cluster::simulated::{Simulated, statuses};
use culvert_tests::culvert_binary;

use super::{KIB, MIB};
use crate::report::{Bound, Report, figure, table};

const AGENTS: usize = 1000;
const SANDBOXES: usize = 30;
/// How long an exec takes to start a command through a real kubelet, roughly.
const EXEC: Duration = Duration::from_millis(300);

pub fn run(report: &mut Report) -> Result<()> {
    let names = (0..SANDBOXES).map(|index| format!("agents/sandbox-{index}-NODE"));
    let answer = serde_json::to_string_pretty(&statuses(names))?;
    let cluster = Simulated::start(AGENTS, move |exec| {
        thread::sleep(EXEC);
        exec.answer(answer.replace("NODE", &exec.node))
    })?;
    let mut rows = Vec::new();
    for command in ["status", "status --json"] {
        let (seconds, peak) = measure(&cluster, command)?;
        report.target(&format!("`{command}` of 1,000 agents: s"), seconds, Bound::Under(10.0));
        report.target(&format!("`{command}` of 1,000 agents: MiB"), peak, Bound::Under(200.0));
        rows.push([format!("`{command}`"), figure(seconds), figure(peak)]);
    }
    let title = "1,000 simulated agents with 30 sandboxes each, which answer after 300 ms";
    table(title, ["", "seconds", "peak resident MiB"], rows);
    Ok(())
}

fn measure(cluster: &Simulated, command: &str) -> Result<(f64, f64)> {
    let began = Instant::now();
    let mut command = cluster.command(&culvert_binary()?, &format!("{command} --cluster -A"));
    let mut child = command.stdout(Stdio::piped()).spawn()?;
    let mut stdout = child.stdout.take().context("no pipe")?;
    let (mut printed, mut peak) = (Vec::new(), 0.0);
    // The command cannot end while its output is unread, so its peak is read all along. The peak
    // that `wait4` reports would include this process's memory, from before the exec.
    while (&mut stdout).take(1 << 16).read_to_end(&mut printed)? > 0 {
        let status = fs::read_to_string(format!("/proc/{}/status", child.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        peak =
            line.and_then(|line| line.trim_end_matches("kB").trim().parse().ok()).unwrap_or(peak);
    }
    ensure!(child.wait()?.success(), "{command:?} failed");
    let seconds = began.elapsed().as_secs_f64();
    let listed = String::from_utf8(printed)?.matches("enforced").count();
    ensure!(listed == AGENTS * SANDBOXES, "{listed} sandboxes were listed");
    Ok((seconds, peak * KIB / MIB))
}
