//! `culvert suggest`

use std::process::ExitCode;

use anyhow::Result;

use super::cluster::{self, Target};
use super::output;
use crate::explain::suggest::Suggestion;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "The workload chose these destinations. Read them before you apply anything.

Examples:
  culvert suggest agents/researcher > researcher.yaml
  culvert suggest agents/researcher --enforce
  culvert suggest --cluster -n agents researcher
  culvert suggest agents/researcher --openshell"
)]
pub(crate) struct Args {
    /// Its name, NAMESPACE/NAME or its sandbox id
    sandbox: String,

    /// Print OpenShell network_policies entries for what the proxy refused
    #[arg(long)]
    openshell: bool,

    /// Leave out `mode: audit`, so that applying the policy ends this sandbox's audit
    #[arg(long, conflicts_with = "openshell")]
    enforce: bool,

    #[command(flatten)]
    target: Target,
}

pub(crate) fn run(Args { sandbox, openshell, enforce, target }: Args) -> Result<ExitCode> {
    let ask = async { target.connect().await?.suggest(&sandbox, openshell, enforce).await };
    let Suggestion { yaml, notes } = cluster::block_on(ask)?;
    match yaml {
        Some(yaml) => drop(output::print(&yaml)?),
        None if openshell => output::say("note", "nothing to suggest from the proxy's refusals"),
        None => output::say("note", "nothing to suggest: no traffic so far needs a new rule"),
    }
    notes.iter().for_each(|note| output::say("note", note));
    Ok(ExitCode::SUCCESS)
}
