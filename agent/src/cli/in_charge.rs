//! `culvert in-charge`

use std::process::ExitCode;

use anyhow::{Context, Result, ensure};

use crate::daemon::control;
use crate::model::dirs::StateDir;

/// Agents on a node share their port, so a probe over HTTP cannot tell which of them answers.
pub(crate) fn run(state: StateDir) -> Result<ExitCode> {
    let agent = control::agent(&state.state_dir).context("no agent is in charge")?;
    let elsewhere = "the agent in charge runs in another container";
    ensure!(agent.is_some_and(|agent| agent.shares("mnt")), elsewhere);
    Ok(ExitCode::SUCCESS)
}
