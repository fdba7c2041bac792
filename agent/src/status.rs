//! What the agent says about each sandbox.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Pending,
    Enforced,
    Auditing,
    Fenced,
    Quarantined,
    Degraded,
}

/// Sent whenever a sandbox's state, reason or conflicts change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transition {
    /// The workload's key.
    pub key: String,
    pub state: State,
    pub reason: Option<String>,
    pub conflicts: Vec<String>,
}
