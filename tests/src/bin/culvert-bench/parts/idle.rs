//! The agent's memory and descriptors for connections that are open and idle.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use culvert_tests::Agent;
use culvert_tests::network::ORIGIN;

use super::{KIB, MIB};
use crate::peers::ECHO;
use crate::report::{Bound, Report, figure, table};
use crate::testbed::{Testbed, policy_for};

const CONNECTIONS: u32 = 5000;
/// Long enough for the agent to have written its events, and closed its spare pipes.
const SETTLE: Duration = Duration::from_millis(2500);

struct Usage {
    resident: f64,
    sockets: usize,
    pipes: usize,
}

impl Usage {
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
    let testbed = Testbed::new()?;
    let mut enforced = testbed.sandbox("enforced")?;
    // A tunnel that the kernel opens uses none of the agent's resources.
    let agent = testbed.lab.agent(&policy_for("enforced", "")).args(&["--relay-only"]).start()?;
    agent.wait_for_proxy(&enforced.container)?;
    let mut hold = |count| enforced.measure(&format!("hold plain {} {count}", ORIGIN.v4(ECHO)));

    // The first connection brings the relay's code into memory.
    hold(1)?;
    let before = Usage::of(&agent)?;
    hold(CONNECTIONS)?;
    let after = Usage::of(&agent)?;
    let opened = after.sockets.saturating_sub(before.sockets).div_ceil(2);
    ensure!(opened == CONNECTIONS as usize, "the agent holds {opened} more connections");

    let rows = [before.row("one connection"), after.row("5,000 more")];
    table("Idle relayed connections", ["", "resident MiB", "sockets", "pipes"], rows);
    let each = (after.resident - before.resident) / f64::from(CONNECTIONS) / KIB;
    report.target("5,000 idle connections: KiB each", each, Bound::AtMost(8.0));
    report.target("5,000 idle connections: pipes held", after.pipes as f64, Bound::AtMost(0.0));
    Ok(())
}
