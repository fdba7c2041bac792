//! `culvert ask`, by which a command on a workstation reaches an agent's control socket.

use std::process::ExitCode;

use anyhow::{Context, Result};

use super::output;
use crate::daemon::control;
use crate::model::dirs::StateDir;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The request, as JSON
    request: String,

    #[command(flatten)]
    state: StateDir,
}

pub(crate) fn run(Args { request, state }: Args) -> Result<ExitCode> {
    let request = serde_json::from_str(&request).context("this release has no such request")?;
    output::json(&control::ask::<serde_json::Value>(&state.state_dir, &request)?)?;
    Ok(ExitCode::SUCCESS)
}
