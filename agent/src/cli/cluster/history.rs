//! The recent events of many nodes, merged by time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context, Result};
use clap::ValueEnum;

use super::cursor::Cursor;
use super::discovery::{AgentPods, PodName};
use super::exec::Output;
use super::remote::{Remote, pod_of, unreadable, words};
use super::{NodeProblem, Update, ocsf};
use crate::telemetry::events::{Event, Filter};

/// How many of a node's events are read to fill a gap, or to choose from by label.
pub(super) const REPLAY: usize = 4096;
/// The fewest events that are read to place a cursor.
const MARGIN: usize = 16;

pub(super) struct History {
    /// Oldest first.
    pub events: Vec<Update>,
    /// For each node that answered, the position after all that it sent.
    pub cursors: BTreeMap<String, Cursor>,
    pub unanswered: Vec<NodeProblem>,
}

/// The command that prints a node's events.
pub(super) fn command(filter: &Filter, last: usize) -> Vec<String> {
    let Filter { sandbox, namespace, failed, verdict, host, port } = filter;
    let verdict = verdict.and_then(|verdict| verdict.to_possible_value());
    let flags = [
        Some(format!("--last={last}")),
        sandbox.as_ref().map(|name| format!("--sandbox={name}")),
        namespace.as_ref().map(|name| format!("--namespace={name}")),
        failed.then(|| "--failed".to_owned()),
        verdict.map(|verdict| format!("--verdict={}", verdict.get_name())),
        host.as_ref().map(|host| format!("--host={host}")),
        port.map(|port| format!("--port={port}")),
    ];
    words(&["events", "--json"]).into_iter().chain(flags.into_iter().flatten()).collect()
}

pub(super) fn update(node: &str, event: Event, line: String) -> Update {
    Update::Event { node: Some(node.to_owned()), event: Arc::new(event), ocsf: Some(line) }
}

/// The `last` events of all `nodes`, and only those of `pods` if they are given.
pub(super) async fn read(
    remote: &Remote,
    nodes: BTreeMap<String, AgentPods>,
    filter: &Filter,
    pods: Option<&BTreeSet<PodName>>,
    last: usize,
) -> History {
    // An agent knows no labels, so with a selector its latest events may all be of other pods.
    let asked = last.max(if pods.is_some() { REPLAY } else { MARGIN });
    let (mut latest, mut cursors, mut arrivals) = (BTreeMap::new(), BTreeMap::new(), 0u64..);
    let take = |node: &str, output: Output| {
        let text = String::from_utf8(output.stdout).context("its answer is not text")?;
        let read = |line| Ok((ocsf::read(line).map_err(unreadable)?, line));
        let events = text.lines().map(read).collect::<Result<Vec<_>>>()?;
        let oldest = events.first().filter(|_| events.len() >= asked);
        let mut cursor = Cursor::after(oldest.map_or(0, |(event, _)| event.time));
        for (event, line) in events {
            cursor.advance(&event);
            if pods.is_none_or(|pods| pods.contains(&pod_of(&event.subject))) {
                latest.insert((event.time, arrivals.next()), update(node, event, line.to_owned()));
            }
            if latest.len() > last {
                latest.pop_first();
            }
        }
        cursors.insert(node.to_owned(), cursor);
        Ok(())
    };
    let unanswered = remote.on_each(nodes, &command(filter, asked), take).await;
    History { events: latest.into_values().collect(), cursors, unanswered }
}
