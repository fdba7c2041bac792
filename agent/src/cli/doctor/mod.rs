//! `culvert doctor`

mod checks;
mod kernel;
mod self_test;

use std::process::ExitCode;

use anyhow::Result;

use super::output::{self, BOLD, DIM, GREEN, RED, YELLOW, plain, styled};
use crate::model::dirs::{CgroupRoot, PinDir};
use crate::source::kubernetes;
use checks::{Finding, Health};

#[derive(Debug, clap::Args)]
#[command(
    after_help = "It changes nothing, and may run beside an agent. It exits with 1 if a check fails.

Examples:
  sudo culvert doctor
  kubectl -n culvert-system exec daemonset/culvert -- culvert doctor"
)]
pub(crate) struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    cgroups: CgroupRoot,

    #[command(flatten)]
    pins: PinDir,

    #[command(flatten)]
    kubernetes: kubernetes::Options,
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    let findings = checks::examine(&args.cgroups.cgroup_root, &args.pins.pin_dir, &args.kubernetes);
    match args.json {
        true => output::json(&serde_json::json!({"checks": findings})),
        false => output::print(&output::table(&findings.iter().flat_map(rows).collect::<Vec<_>>())),
    }?;
    let failed = findings.iter().any(|finding| finding.health == Health::Failed);
    Ok(if failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

fn rows(finding: &Finding) -> impl Iterator<Item = Vec<output::Cell>> {
    let health = match finding.health {
        Health::Ok => styled(GREEN, "ok"),
        Health::Skipped => styled(DIM, "skipped"),
        Health::Warning => styled(YELLOW, "warning"),
        Health::Failed => styled(RED, "failed"),
    };
    let remedy = finding
        .remedy
        .map(|remedy| vec![plain(""), plain(""), plain(format!("To fix it, {remedy}"))]);
    [vec![health, styled(BOLD, finding.check), plain(&finding.detail)]].into_iter().chain(remedy)
}
