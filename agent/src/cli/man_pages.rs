//! `culvert man-pages`, which packages are built with.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::CommandFactory;

use super::Cli;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// An existing folder, which gets a page for each command
    dir: PathBuf,
}

pub(crate) fn run(Args { dir }: Args) -> Result<ExitCode> {
    clap_mangen::generate_to(Cli::command(), &dir)
        .with_context(|| format!("cannot write to {}", dir.display()))?;
    Ok(ExitCode::SUCCESS)
}
