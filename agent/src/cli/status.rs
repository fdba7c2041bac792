//! `culvert status`

use std::process::ExitCode;

use anyhow::Result;

use super::places::StateDir;
use crate::control::{self, Request, Statuses};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    state: StateDir,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let statuses: Statuses = control::ask(&args.state.state_dir, &Request::Status)?;
    if args.json {
        println!("{}", serde_json::to_string_pretty(&statuses)?);
        return Ok(ExitCode::SUCCESS);
    }
    for status in statuses.sandboxes {
        println!(
            "{:12} {} {}",
            status.state,
            status.subject.name,
            status.reason.unwrap_or_default()
        );
    }
    Ok(ExitCode::SUCCESS)
}
