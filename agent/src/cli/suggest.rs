//! `culvert suggest`

use std::process::ExitCode;

use anyhow::Result;

use super::output;
use crate::daemon::control::{self, Request};
use crate::explain::suggest::Suggestion;
use crate::model::dirs::StateDir;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "The workload chose these destinations. Read them before you apply anything.

Examples:
  culvert suggest agents/researcher > researcher.yaml
  culvert suggest agents/researcher --enforce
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
    state: StateDir,
}

pub(crate) fn run(Args { sandbox, openshell, enforce, state }: Args) -> Result<ExitCode> {
    let request = Request::Suggest { sandbox, openshell, enforce };
    let Suggestion { yaml, notes } = control::ask(&state.state_dir, &request)?;
    match yaml {
        Some(yaml) => drop(output::print(&yaml)?),
        None if openshell => output::say("note", "nothing to suggest from the proxy's refusals"),
        None => output::say("note", "nothing to suggest: no traffic so far needs a new rule"),
    }
    notes.iter().for_each(|note| output::say("note", note));
    Ok(ExitCode::SUCCESS)
}
