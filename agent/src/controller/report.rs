//! Publishes each sandbox's state: to the overview, the log and the Kubernetes source.

use std::sync::Arc;

use tokio::sync::mpsc::UnboundedSender;

use super::{Entry, Overview};
use crate::decide::Rules;
use crate::model::Workload;
use crate::model::status::{Expiring, Status, Transition};
use crate::policy::Rule;

pub(crate) struct Reporter {
    pub overview: Arc<Overview>,
    pub transitions: Option<UnboundedSender<Transition>>,
}

impl Reporter {
    /// Replaces a sandbox's entry, and announces it if its state, reason or conflicts have changed.
    pub(crate) fn publish(&self, key: &str, entry: Entry) {
        let summary = |status: &Status| Transition {
            key: key.to_owned(),
            state: status.state,
            reason: status.reason.clone(),
            conflicts: status.conflicts.clone(),
            cuts: status.cuts.clone(),
        };
        let (transition, sandbox) = (summary(&entry.status), entry.status.subject.to_string());
        if self.replace(key, entry).is_none_or(|before| summary(&before.status) != transition) {
            tracing::info!(sandbox, reason = transition.reason.as_deref(), "{}", transition.state);
            transition.conflicts.iter().for_each(|conflict| tracing::warn!(sandbox, "{conflict}"));
            if let Some(transitions) = &self.transitions {
                let _ = transitions.send(transition);
            }
        }
    }

    /// Replaces a sandbox's entry with no announcement, and returns the old one.
    pub(crate) fn replace(&self, key: &str, entry: Entry) -> Option<Entry> {
        self.overview.entries.write().insert(key.to_owned(), entry)
    }

    pub(crate) fn remove(&self, key: &str) {
        self.overview.entries.write().remove(key);
    }

    pub(crate) fn reason(&self, key: &str) -> Option<String> {
        self.overview.entries.read().get(key)?.status.reason.clone()
    }
}

/// The part of a status that follows from the workload and its policies alone.
pub(crate) fn describe(workload: &Workload, rules: Option<&Rules>) -> Status {
    let effective = rules.map(|rules| &rules.effective);
    let mut expiring: Vec<_> =
        effective.iter().flat_map(|merged| &merged.rules).filter_map(expiring).collect();
    // A ceiling may have cut a rule into parts.
    expiring.dedup();
    Status {
        subject: (&workload.identity).into(),
        agent_sandbox: workload.agent_sandbox.clone(),
        cgroup: workload.identity.cgroup.clone(),
        instance: workload.identity.instance.clone(),
        cuts: effective.map(|merged| merged.cuts.clone()).unwrap_or_default(),
        policies: effective.map(|merged| merged.policies.clone()).unwrap_or_default(),
        conflicts: effective.map(|merged| merged.conflicts.clone()).unwrap_or_default(),
        expiring,
        ..Status::default()
    }
}

fn expiring(rule: &Arc<Rule>) -> Option<Expiring> {
    let until = rule.until?.to_string();
    Some(Expiring { rule: rule.name.clone(), policy: Arc::clone(&rule.policy), until })
}
