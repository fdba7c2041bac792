//! What the agent holds for connections that are open and silent.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use culvert_tests::Agent;
use culvert_tests::network::ORIGIN;

use super::{KIB, MIB};
use crate::peers::ECHO;
use crate::report::{Bound, Report, figure, table};
use crate::stage::{Stage, policy_for};

const CONNECTIONS: u32 = 5000;
/// Long enough for the agent to have written its events, and closed its spare pipes.
const SETTLE: Duration = Duration::from_millis(2500);

struct Holdings {
    resident: f64,
    sockets: usize,
    pipes: usize,
}

impl Holdings {
    fn of(agent: &Agent) -> Result<Self> {
        sleep(SETTLE);
        let open = fs::read_dir(format!("/proc/{}/fd", agent.pid()))?;
        let open: Vec<_> =
            open.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok()).collect();
        let count = |kind| open.iter().filter(|to| to.to_string_lossy().starts_with(kind)).count();
        let (sockets, pipes) = (count("socket:"), count("pipe:") / 2);
        Ok(Self { resident: agent.resident_bytes()? as f64, sockets, pipes })
    }

    fn row(&self, name: &str) -> [String; 4] {
        [name.into(), figure(self.resident / MIB), self.sockets.to_string(), self.pipes.to_string()]
    }
}

pub fn run(report: &mut Report) -> Result<()> {
    let stage = Stage::new()?;
    let mut held = stage.sandbox("held")?;
    // A tunnel that the kernel opens takes nothing of the agent's.
    let agent = stage.lab.agent(&policy_for("held", "")).args(&["--relay-only"]).start()?;
    agent.wait_for_proxy(&held.container)?;
    let mut hold = |count| held.measure(&format!("hold plain {} {count}", ORIGIN.v4(ECHO)));

    // The first brings the relay's code into memory.
    hold(1)?;
    let before = Holdings::of(&agent)?;
    hold(CONNECTIONS)?;
    let after = Holdings::of(&agent)?;
    let opened = after.sockets.saturating_sub(before.sockets).div_ceil(2);
    ensure!(opened == CONNECTIONS as usize, "the agent holds {opened} more connections");

    let rows = [before.row("one connection"), after.row("5,000 more")];
    table("Idle relayed connections", ["", "resident MiB", "sockets", "pipes"], rows);
    let each = (after.resident - before.resident) / f64::from(CONNECTIONS) / KIB;
    report.target("5,000 idle connections: KiB each", each, Bound::AtMost(8.0));
    report.target("5,000 idle connections: pipes held", after.pipes as f64, Bound::AtMost(0.0));
    Ok(())
}
