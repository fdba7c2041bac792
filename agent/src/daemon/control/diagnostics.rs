//! What the agent says about itself for a bug report.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Server;
use crate::model::text::printable;

/// A policy can hold a hundred thousand ranges, and its start is enough for a report.
const MAX_POLICY_LENGTH: usize = 64 << 10;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Diagnostics {
    pub version: String,
    pub options: String,
    pub log_filter: String,
    /// The merged rules of each set of policies that selects a sandbox, under their names.
    pub policies: BTreeMap<String, String>,
    pub log: Vec<String>,
    pub metrics: Vec<String>,
}

pub(super) fn collect(server: &Server) -> Result<Diagnostics, String> {
    let node = server.node.upgrade().ok_or("the agent is stopping")?;
    let metrics = node.metrics.render(server.overview.snapshot()).map_err(|e| e.to_string())?;
    let in_force: BTreeMap<_, _> = (node.sandboxes.read().values())
        .map(|sandbox| Arc::clone(&sandbox.view().rules))
        .map(|rules| (rules.effective.policies.join(","), rules))
        .collect();
    let policies = in_force.into_iter().map(|(names, rules)| {
        (names, printable(format!("{:?}", rules.effective).as_bytes(), MAX_POLICY_LENGTH))
    });
    Ok(Diagnostics {
        version: env!("CARGO_PKG_VERSION").into(),
        options: server.options.to_string(),
        log_filter: server.logger.filters().current,
        policies: policies.collect(),
        log: server.logger.recent_lines(),
        metrics: metrics.lines().filter(|line| !line.starts_with('#')).map(Into::into).collect(),
    })
}
