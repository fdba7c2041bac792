//! The state of every selected sandbox, which the controller publishes for the rest of the agent.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::RwLock;

use super::plan::state::Assessment;
use crate::model::status::{PolicyStatus, Status};
use crate::serve::sandbox::Sandbox;
use crate::telemetry::metrics::Snapshot;

/// A selected sandbox, as the controller last left it.
#[derive(Clone)]
pub(crate) struct Entry {
    pub status: Status,
    /// Absent until programs are attached.
    pub sandbox: Option<Arc<Sandbox>>,
    /// It runs, and the agent does not serve it as its policy says.
    pub unserved: bool,
}

impl Entry {
    pub(super) fn new(
        mut status: Status,
        assessment: Assessment,
        sandbox: Option<Arc<Sandbox>>,
    ) -> Self {
        (status.state, status.reason) = (assessment.state, assessment.reason);
        status.warnings.extend(assessment.warnings);
        Self { status, sandbox, unserved: assessment.unserved }
    }
}

/// Written by the controller, and read by the HTTP routes and the control socket.
#[derive(Default)]
pub(crate) struct Overview {
    /// By workload key.
    pub entries: RwLock<BTreeMap<String, Entry>>,
    /// The names of the valid policies.
    pub policies: RwLock<Vec<Arc<str>>>,
    /// The first folder that policies are read from. `culvert grant` writes there.
    pub policy_folder: RwLock<Option<PathBuf>>,
    /// What keeps the agent from working at all, and its remedy.
    pub problem: RwLock<Option<String>>,
    /// A deadline that the controller's thread keeps renewing. If it passes, that thread is stuck.
    pub alive_until: RwLock<Option<Instant>>,
}

impl Overview {
    /// How many sandboxes each policy selects. It is empty until every source has reported.
    pub(crate) fn policies(&self) -> Vec<PolicyStatus> {
        if self.problem.read().is_some() {
            return Vec::new();
        }
        let mut counts: BTreeMap<_, _> =
            self.policies.read().iter().map(|name| (name.clone(), 0)).collect();
        for name in self.entries.read().values().flat_map(|entry| &entry.status.policies) {
            counts.get_mut(name).into_iter().for_each(|count| *count += 1);
        }
        counts.into_iter().map(|(name, sandboxes)| PolicyStatus { name, sandboxes }).collect()
    }

    /// The figures for one scrape.
    pub(crate) fn snapshot(&self) -> Snapshot {
        let row = |Entry { status, sandbox, .. }: &Entry| {
            (status.subject.clone(), status.state, sandbox.clone())
        };
        // The rows are copied first, so that the controller does not wait for a scrape.
        let rows: Vec<_> = self.entries.read().values().map(row).collect();
        let (ready, policies) = (self.readiness().is_ok(), self.policies());
        let sandboxes =
            rows.into_iter().map(|(who, state, one)| (who, state, one.map(|one| one.sample())));
        Snapshot { ready, policies, sandboxes: sandboxes.collect() }
    }

    pub(crate) fn health(&self) -> Result<(), String> {
        match *self.alive_until.read() {
            Some(until) if until < Instant::now() => {
                Err("the controller is stuck, so new sandboxes and policies are not followed"
                    .into())
            }
            _ => Ok(()),
        }
    }

    /// Ready means that every running, selected sandbox is being served.
    pub(crate) fn readiness(&self) -> Result<(), String> {
        self.health()?;
        if let Some(problem) = self.problem.read().clone() {
            return Err(problem);
        }
        let entries = self.entries.read();
        entries.values().find(|entry| entry.unserved).map_or(Ok(()), |Entry { status, .. }| {
            let reason = status.reason.as_deref().unwrap_or_default();
            Err(format!("{} is not served: {reason}", status.subject.name))
        })
    }
}
