//! Asks a cluster's agents: the one on a sandbox's node, or all of them.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::StreamExt;
use serde::de::DeserializeOwned;

use super::answers::{Collector, by_reason, ensure_some_answered};
use super::discovery::{AgentPods, PodName, if_permitted};
use super::exec::Output;
use super::scope::{self, Scope};
use super::{NodeProblem, Statuses};
use crate::daemon::control::{self, Request};
use crate::explain::suggest::Suggestion;
use crate::explain::{Explanation, Host, Question};
use crate::model::status::Status;
use crate::model::{Subject, text};
use crate::policy::Protocol;

/// How many commands start at once. The API server proxies each to a kubelet.
pub(super) const CONCURRENCY: usize = 100;

#[derive(Clone)]
pub(super) struct Remote {
    pub client: kube::Client,
    pub agent_namespace: String,
    pub node_selector: Option<String>,
    /// The only node to ask.
    pub node: Option<String>,
    /// How long each node has to answer.
    pub timeout: Duration,
    /// How the user would start `grant` for this same cluster.
    pub grant_command: String,
}

/// Where a sandbox runs.
pub(super) struct Place {
    pub node: String,
    /// The name to give its agent.
    pub sandbox: String,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct NotFound(String);

pub(super) fn pod_of(subject: &Subject) -> PodName {
    (subject.namespace.clone(), subject.name.clone())
}

impl Remote {
    /// Runs a command on every node, and passes each output to `take`. Returns the nodes that gave
    /// none, or whose output `take` refused.
    pub(super) async fn on_each(
        &self,
        nodes: BTreeMap<String, AgentPods>,
        args: &[String],
        mut take: impl FnMut(&str, Output) -> Result<()>,
    ) -> Vec<NodeProblem> {
        let ask = |(node, agents): (String, AgentPods)| async move {
            (node, self.run(&agents, args).await)
        };
        let mut answers = futures::stream::iter(nodes).map(ask).buffer_unordered(CONCURRENCY);
        let mut unanswered = Vec::new();
        while let Some((node, output)) = answers.next().await {
            if let Err(error) = output.and_then(|output| take(&node, output)) {
                unanswered.push(NodeProblem::new(&node, &error));
            }
        }
        unanswered.sort();
        unanswered
    }

    pub(super) async fn statuses<T>(
        &self,
        scope: &Scope,
        keep: impl Fn(Option<&str>, Status) -> Option<T>,
    ) -> Result<Statuses<T>> {
        // A namespace alone does not narrow the nodes, since a sandbox need not be a pod.
        let pods = match scope.labels {
            Some(_) => Some(self.pods_in(scope, None).await?),
            None => None,
        };
        let nodes = self.nodes(pods.as_ref().map(|pods| pods.values().cloned().collect())).await?;
        let keep = |node: Option<&str>, status: Status| {
            let subject = &status.subject;
            let is_selected = pods.as_ref().is_none_or(|pods| pods.contains_key(&pod_of(subject)));
            (is_selected && scope.has_namespace_of(subject)).then(|| keep(node, status))?
        };
        let (asked, mut all) = (nodes.len(), Collector::new());
        let take = |node: &str, output| json(output).map(|own| all.add(Some(node), own, keep));
        let unanswered = self.on_each(nodes, &words(&["status", "--json"]), take).await;
        ensure_some_answered(asked, &unanswered)?;
        Ok(all.finish(unanswered))
    }

    /// Asks the API server for the pod's node. Only what is not a pod's name, such as a sandbox id
    /// or an actor, takes a question to every agent.
    pub(super) async fn find(&self, scope: &Scope, sandbox: &str) -> Result<Place> {
        if let Some(node) = &self.node {
            return Ok(Place { node: node.clone(), sandbox: sandbox.to_owned() });
        }
        let scope = scope.around(sandbox);
        // Across namespaces, any tenant could name a pod after another's sandbox id.
        if let Some(name) = scope::pod_name(sandbox).filter(|_| scope.namespace.is_some())
            && let Some(mut pods) = if_permitted(self.pods_in(&scope, Some(name)).await)?
            && let Some(((namespace, name), node)) = pods.pop_first()
        {
            return Ok(Place { node, sandbox: format!("{namespace}/{name}") });
        }
        let named = |node: Option<&str>, status: Status| {
            let rank = scope::rank(&status, sandbox)?;
            Some((rank, Place { node: node?.to_owned(), sandbox: status.subject.to_string() }))
        };
        let Statuses { mut sandboxes, unanswered, .. } = self.statuses(&scope, named).await?;
        let best = sandboxes.iter().map(|(rank, _)| *rank).min();
        sandboxes.retain(|(rank, _)| Some(*rank) == best);
        if sandboxes.len() > 1 {
            let full = |(_, Place { node, sandbox }): &(_, Place)| format!("{sandbox} on {node}");
            let names = sandboxes.iter().map(full).collect::<Vec<_>>().join(" or ");
            bail!("`{sandbox}` could be {names}: give the full name, or --node-selector");
        }
        sandboxes.pop().map(|(_, place)| place).ok_or_else(|| {
            let cause = match by_reason(&unanswered, "did not answer") {
                none if none.is_empty() => "it does not run, or no policy selects it".to_owned(),
                lines => format!("the search is partial, since {}", lines.join("; ")),
            };
            NotFound(format!("no sandbox is called `{sandbox}`{}: {cause}", scope.words())).into()
        })
    }

    async fn on_one(&self, node: &str, args: &[String]) -> Result<Output> {
        let agents = self.nodes(Some([node.to_owned()].into())).await?.remove(node);
        let agents = agents.with_context(|| format!("--node-selector leaves out {node}"))?;
        self.run(&agents, args).await.with_context(|| format!("on {node}"))
    }

    pub(super) async fn status(&self, place: &Place) -> Result<control::Statuses> {
        json(self.on_one(&place.node, &words(&["status", "--json", "--", &place.sandbox])).await?)
    }

    pub(super) async fn explain(&self, place: &Place, question: &Question) -> Result<Explanation> {
        let port = question.destination.port;
        let destination = match &question.destination.host {
            Host::Name(name) => format!("{name}:{port}"),
            Host::Address(address) => std::net::SocketAddr::new(*address, port).to_string(),
        };
        let mut args = words(&["explain", "--json"]);
        args.extend((question.protocol == Protocol::Udp).then(|| "--udp".to_owned()));
        args.extend(question.uid.map(|uid| format!("--uid={}", uid.0)));
        // `explain` takes whatever follows a `--` for the destination, so none can guard the name.
        ensure!(!place.sandbox.starts_with('-'), "`{}` is not a sandbox's name", place.sandbox);
        args.extend([place.sandbox.clone(), destination]);
        let mut answer: Explanation = json(self.on_one(&place.node, &args).await?)?;
        for advice in answer.remedy.iter_mut().chain(&mut answer.notes) {
            *advice = advice.replace("`culvert grant ", &format!("`{} ", self.grant_command));
        }
        Ok(answer)
    }

    /// `suggest` has no JSON. It prints its YAML, and on standard error its notes.
    pub(super) async fn suggest(
        &self,
        place: &Place,
        openshell: bool,
        enforce: bool,
    ) -> Result<Suggestion> {
        let mut args = words(&["suggest"]);
        args.extend(openshell.then(|| "--openshell".to_owned()));
        args.extend(enforce.then(|| "--enforce".to_owned()));
        args.extend(words(&["--", &place.sandbox]));
        let Output { stdout, stderr } = self.on_one(&place.node, &args).await?;
        let (stdout, stderr) = (String::from_utf8_lossy(&stdout), String::from_utf8_lossy(&stderr));
        let yaml: String = stdout.lines().map(|line| text::visible(line) + "\n").collect();
        let notes = stderr.lines().filter_map(|line| line.strip_prefix("note: "));
        // Without YAML, the first note only says that there is none.
        let notes = notes.skip(yaml.is_empty().into()).map(str::to_owned).collect();
        Ok(Suggestion { yaml: Some(yaml).filter(|yaml| !yaml.is_empty()), notes })
    }

    pub(super) async fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        let node = self.node.as_deref().context("no node was chosen for the request")?;
        json(self.on_one(node, &words(&["ask", &serde_json::to_string(request)?])).await?)
    }
}

pub(super) fn words(args: &[&str]) -> Vec<String> {
    args.iter().map(|&arg| arg.to_owned()).collect()
}

fn json<T: DeserializeOwned>(output: Output) -> Result<T> {
    serde_json::from_slice(&output.stdout).map_err(unreadable)
}

/// The parser's message quotes what it read, so it is cut short.
pub(super) fn unreadable(error: serde_json::Error) -> anyhow::Error {
    anyhow!("its answer is unreadable: {}", text::printable(error.to_string().as_bytes(), 200))
}
