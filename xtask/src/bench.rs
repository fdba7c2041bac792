//! The benchmark, on release builds of the agent and of its peers.

use std::os::unix::process::CommandExt;

use anyhow::Result;

use crate::process::{as_root, command};
use crate::setup::{self, Need};
use crate::workspace;

pub fn run(args: &[&str]) -> Result<()> {
    setup::ensure(&[Need::Bench])?;
    let agent = workspace::build(&["build", "--release", "--package=culvert"])?;
    let lab = workspace::build(&["build", "--release", "--package=culvert-tests", "--bins"])?;
    let mut bench = command!(lab.program("culvert-bench")?);
    bench.env("CULVERT_BIN", agent.program("culvert")?).args(args);
    // In this process's place, so that after Ctrl-C the prompt waits for the labs to be removed.
    Err(as_root(&bench)?.exec().into())
}
