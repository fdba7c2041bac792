//! `culvert agent`

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Result, ensure};

use crate::daemon::{self, Options};
use crate::telemetry::log::Logger;

const DEFAULT_POLICY: &str = "/etc/culvert/policies";

pub(crate) fn run(options: Options) -> Result<ExitCode> {
    let logger = Arc::new(Logger::start(&options.log)?);
    match (serve(options, Arc::clone(&logger)), logger.finish()) {
        // Standard error is blocked, so printing the error would never return.
        (Err(_), false) => Ok(ExitCode::FAILURE),
        (result, _) => result,
    }
}

fn serve(mut options: Options, logger: Arc<Logger>) -> Result<ExitCode> {
    let policies = &mut options.policies;
    if policies.is_empty() && Path::new(DEFAULT_POLICY).exists() {
        policies.push(DEFAULT_POLICY.into());
    }
    ensure!(
        !policies.is_empty() || options.kubernetes.node_name.is_some(),
        "there are no policies: create {DEFAULT_POLICY}, or give --policy or --node-name"
    );
    daemon::run(options, logger).map(|()| ExitCode::SUCCESS)
}
