//! `culvert agent`

use std::io::IsTerminal;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use tracing_subscriber::EnvFilter;

use crate::daemon::{self, Options};
use crate::telemetry::log::Log;

const DEFAULT_POLICY: &str = "/etc/culvert/policies";

pub(crate) fn run(options: Options) -> Result<ExitCode> {
    let colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let logs = tracing_subscriber::fmt().with_env_filter(EnvFilter::try_new(&options.log)?);
    let log = Log::start(std::io::stderr())?;
    let writer = log.clone();
    logs.with_writer(move || writer.clone()).with_ansi(colour).with_target(false).init();
    match (serve(options), log.finish()) {
        // Standard error is blocked, so printing the error would never return.
        (Err(_), false) => Ok(ExitCode::FAILURE),
        (result, _) => result,
    }
}

fn serve(mut options: Options) -> Result<ExitCode> {
    let policies = &mut options.policies;
    if policies.is_empty() && Path::new(DEFAULT_POLICY).exists() {
        policies.push(DEFAULT_POLICY.into());
    }
    ensure!(
        !policies.is_empty() || options.kubernetes.node_name.is_some(),
        "there are no policies: create {DEFAULT_POLICY}, or give --policy or --node-name"
    );
    daemon::run(options).map(|()| ExitCode::SUCCESS)
}
