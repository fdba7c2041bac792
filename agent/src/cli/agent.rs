//! `culvert agent`

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use tracing_subscriber::EnvFilter;

use super::places::{CgroupRoot, PinDir, StateDir};
use crate::controller::Timing;
use crate::daemon::{self, Options, Succession};
use crate::model::limits::Limits;
use crate::source::kubernetes;
use crate::telemetry::log::Log;

const DEFAULT_POLICY: &str = "/etc/culvert/policies";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A policy file, or a folder of them. May be repeated [default: /etc/culvert/policies]
    #[arg(long, env = "CULVERT_POLICY", value_name = "FILE_OR_DIR")]
    policy: Vec<PathBuf>,

    #[command(flatten)]
    cgroups: CgroupRoot,

    #[command(flatten)]
    pins: PinDir,

    #[command(flatten)]
    state: StateDir,

    /// Agent Substrate's folder, in which its actors are found
    #[arg(long, env = "CULVERT_SUBSTRATE_DIR", value_name = "DIR")]
    #[arg(default_value = "/proc/1/root/var/lib/ateom-gvisor")]
    substrate_dir: PathBuf,

    /// Where to serve /metrics, /healthz and /readyz
    #[arg(long, env = "CULVERT_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:9464")]
    listen: SocketAddr,

    /// What to log to standard error, such as `debug` or `warn,culvert=info`
    #[arg(long, env = "CULVERT_LOG", value_name = "FILTER", default_value = "warn,culvert=info")]
    log: String,

    #[command(flatten)]
    timing: Timing,

    #[command(flatten)]
    limits: Limits,

    #[command(flatten)]
    succession: Succession,

    #[command(flatten, next_help_heading = "Kubernetes")]
    kubernetes: kubernetes::Options,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let logs = tracing_subscriber::fmt().with_env_filter(EnvFilter::try_new(&args.log)?);
    let log = Log::start(std::io::stderr())?;
    let writer = log.clone();
    logs.with_writer(move || writer.clone()).with_ansi(colour).with_target(false).init();
    match (serve(args), log.finish()) {
        // Printing the error would wait for ever.
        (Err(_), false) => Ok(ExitCode::FAILURE),
        (result, _) => result,
    }
}

fn serve(args: Args) -> Result<ExitCode> {
    let mut policies = args.policy;
    if policies.is_empty() && Path::new(DEFAULT_POLICY).exists() {
        policies.push(DEFAULT_POLICY.into());
    }
    ensure!(
        !policies.is_empty() || args.kubernetes.node_name.is_some(),
        "there are no policies: create {DEFAULT_POLICY}, or give --policy or --node-name"
    );
    daemon::run(Options {
        policies,
        cgroup_root: args.cgroups.cgroup_root,
        pin_dir: args.pins.pin_dir,
        state_dir: args.state.state_dir,
        substrate_dir: args.substrate_dir,
        listen: args.listen,
        timing: args.timing,
        limits: args.limits,
        succession: args.succession,
        kubernetes: args.kubernetes,
    })?;
    Ok(ExitCode::SUCCESS)
}
