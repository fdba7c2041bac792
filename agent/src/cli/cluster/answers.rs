//! What one agent or many have answered.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, bail};
use serde::Serialize;

use crate::cli::output;
use crate::daemon::control;
use crate::model::status::{PolicyStatus, Status};
use crate::telemetry::events::Event;

/// The exit code for a result from which some nodes are missing.
pub(crate) const PARTIAL: u8 = 4;

/// A sandbox and its node. Here and below, the local agent's node is `None`.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Located {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
    #[serde(flatten)]
    pub status: Status,
}

impl Located {
    pub(crate) fn new(node: Option<&str>, status: Status) -> Self {
        Self { node: node.map(str::to_owned), status }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) struct NodeProblem {
    pub node: Option<String>,
    pub reason: String,
}

impl NodeProblem {
    pub(super) fn new(node: &str, error: &anyhow::Error) -> Self {
        Self { node: Some(node.to_owned()), reason: format!("{error:#}") }
    }
}

#[derive(Debug)]
pub(crate) struct Statuses<T> {
    /// Sorted by name, and then by node.
    pub sandboxes: Vec<T>,
    /// Each count is the sum over the nodes that answered.
    pub policies: Vec<PolicyStatus>,
    /// How many nodes answered.
    pub answered: usize,
    /// The agents that answered, and are not ready.
    pub not_ready: Vec<NodeProblem>,
    /// The result is partial unless this is empty.
    pub unanswered: Vec<NodeProblem>,
}

impl<T> Statuses<T> {
    pub(crate) fn map<U>(self, change: impl Fn(T) -> U) -> Statuses<U> {
        let Self { sandboxes, policies, answered, not_ready, unanswered } = self;
        let sandboxes = sandboxes.into_iter().map(change).collect();
        Statuses { sandboxes, policies, answered, not_ready, unanswered }
    }
}

#[derive(Debug)]
pub(crate) enum Update {
    /// `ocsf` is the line that a remote agent printed, which names that agent's host and version.
    Event {
        node: Option<String>,
        event: Arc<Event>,
        ocsf: Option<String>,
    },
    /// The reader was too slow for this many of a node's events.
    Missed {
        node: Option<String>,
        count: u64,
    },
    /// A node's events are missing, until it is [`Update::Resumed`].
    Unanswered(NodeProblem),
    Resumed {
        node: String,
    },
}

/// Adds up the nodes' answers as they arrive.
pub(super) struct Collector<T> {
    sandboxes: Vec<((String, Option<String>), T)>,
    policies: BTreeMap<Arc<str>, usize>,
    answered: usize,
    not_ready: Vec<NodeProblem>,
}

impl<T> Collector<T> {
    pub(super) fn new() -> Self {
        Self {
            sandboxes: Vec::new(),
            policies: BTreeMap::new(),
            answered: 0,
            not_ready: Vec::new(),
        }
    }

    pub(super) fn add(
        &mut self,
        node: Option<&str>,
        answer: control::Statuses,
        keep: impl Fn(Option<&str>, Status) -> Option<T>,
    ) {
        self.answered += 1;
        for status in answer.sandboxes {
            // The first release lists no policies, so they are counted here.
            for name in status.policies.iter().filter(|_| answer.policies.is_empty()) {
                let sum = self.policies.entry(Arc::clone(name)).or_default();
                *sum = sum.saturating_add(1);
            }
            let key = (status.subject.to_string(), node.map(str::to_owned));
            self.sandboxes.extend(keep(node, status).map(|kept| (key, kept)));
        }
        for PolicyStatus { name, sandboxes } in answer.policies {
            let sum = self.policies.entry(name).or_default();
            *sum = sum.saturating_add(sandboxes);
        }
        let node = node.map(str::to_owned);
        self.not_ready.extend(answer.problem.map(|reason| NodeProblem { node, reason }));
    }

    pub(super) fn finish(mut self, unanswered: Vec<NodeProblem>) -> Statuses<T> {
        self.sandboxes.sort_by(|a, b| a.0.cmp(&b.0));
        self.not_ready.sort();
        let policy = |(name, sandboxes)| PolicyStatus { name, sandboxes };
        Statuses {
            sandboxes: self.sandboxes.into_iter().map(|(_, kept)| kept).collect(),
            policies: self.policies.into_iter().map(policy).collect(),
            answered: self.answered,
            not_ready: self.not_ready,
            unanswered,
        }
    }
}

/// A line for each reason, which names every node that has it.
pub(super) fn by_reason(problems: &[NodeProblem], predicate: &str) -> Vec<String> {
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for NodeProblem { node, reason } in problems {
        groups.entry(reason).or_default().push(node.as_deref().unwrap_or("this node"));
    }
    let line = |(reason, nodes): (_, Vec<_>)| format!("{} {predicate}: {reason}", nodes.join(", "));
    groups.into_iter().map(line).collect()
}

/// Writes the nodes' problems to standard error.
pub(crate) fn warn_of(problems: &[NodeProblem], predicate: &str) {
    by_reason(problems, predicate).iter().for_each(|line| output::say("warning", line));
}

/// A result with no answer in it is an error, and not a partial result.
pub(super) fn ensure_some_answered(asked: usize, unanswered: &[NodeProblem]) -> Result<()> {
    match unanswered {
        [] => Ok(()),
        _ if unanswered.len() < asked => Ok(()),
        [NodeProblem { node: Some(node), reason }] => bail!("on {node}: {reason}"),
        [first, ..] if unanswered.iter().all(|other| other.reason == first.reason) => {
            bail!("none of the {asked} nodes answered: {}", first.reason)
        }
        _ => bail!("{}", by_reason(unanswered, "did not answer").join("; ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sandboxes_with_one_name_are_listed_by_node_whichever_node_answers_first() {
        let mut all = Collector::new();
        for node in ["b", "c", "a"] {
            let sandboxes = vec![Status::default()];
            let answer = control::Statuses { sandboxes, policies: Vec::new(), problem: None };
            all.add(Some(node), answer, |node, _| node.map(str::to_owned));
        }
        assert_eq!(all.finish(Vec::new()).sandboxes, ["a", "b", "c"]);
    }
}
