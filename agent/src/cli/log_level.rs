//! `culvert log-level`

use std::process::ExitCode;

use anyhow::Result;

use super::output::{self, plain};
use crate::daemon::control::{self, Request};
use crate::model::dirs::StateDir;
use crate::telemetry::log::Filters;

#[derive(Debug, clap::Args)]
#[command(after_help = "A change lasts until the agent restarts.

Examples:
  culvert log-level
  culvert log-level warn,culvert=debug
  culvert log-level --reset")]
pub(crate) struct Args {
    /// What to log from now on, such as `debug` or `warn,culvert::serve::dns=trace`
    filter: Option<String>,

    /// Return to the filter that the agent started with
    #[arg(long, conflicts_with = "filter")]
    reset: bool,

    #[command(flatten)]
    state: StateDir,
}

pub(crate) fn run(Args { filter, reset, state }: Args) -> Result<ExitCode> {
    let ask = |filter| control::ask::<Filters>(&state.state_dir, &Request::LogLevel { filter });
    let filter = if reset { Some(ask(None)?.initial) } else { filter };
    output::print(&format!("{}\n", plain(ask(filter)?.current)))?;
    Ok(ExitCode::SUCCESS)
}
