//! The benchmark, on release builds of the agent and of its peers.

use std::os::unix::process::CommandExt;

use anyhow::Result;

use crate::process::{as_root, command};
use crate::setup::{self, Need};
use crate::{release, runtimes, workspace};

pub fn run(args: &[&str]) -> Result<()> {
    setup::ensure(&[Need::Bench])?;
    let agent = workspace::build(&["build", "--release", "--package=culvert"])?;
    let lab = workspace::build(&["build", "--release", "--package=culvert-tests", "--bins"])?;
    let mut bench = command!(lab.program("culvert-bench")?);
    bench.env("CULVERT_BIN", agent.program("culvert")?).args(args);
    bench.env("CULVERT_RUNTIMES", runtimes::runsc()?);
    if args.contains(&"released") {
        bench.env("CULVERT_RELEASED_BIN", release::agent(&release::OPTIMISED)?);
    }
    // The benchmark replaces this process, so that after Ctrl-C the shell waits for its cleanup.
    Err(as_root(&bench)?.exec().into())
}
