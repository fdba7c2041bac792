//! The questions that commands ask, each of the local agent or of a cluster.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;

use super::answers::Collector;
use super::remote::Remote;
use super::scope::{self, Scope};
use super::{Located, Statuses, Update, follow};
use crate::daemon::control::{self, Request, Streamed};
use crate::explain::suggest::Suggestion;
use crate::explain::{Explanation, Question};
use crate::model::status::Status;
use crate::telemetry::events::Filter;

/// How many events may wait for the reader.
const QUEUE: usize = 1024;

#[derive(Clone)]
pub(crate) struct Agents {
    route: Route,
    scope: Scope,
}

#[derive(Clone)]
enum Route {
    /// The state folder, which holds the agent's socket.
    Local(PathBuf),
    Remote(Remote),
}

impl Agents {
    pub(super) fn local(state_dir: PathBuf, scope: Scope) -> Self {
        Self { route: Route::Local(state_dir), scope }
    }

    pub(super) fn remote(remote: Remote, scope: Scope) -> Self {
        Self { route: Route::Remote(remote), scope }
    }

    /// The API server, with the user's rights. There is none without `--cluster`.
    pub(crate) fn kube(&self) -> Option<&kube::Client> {
        if let Route::Remote(remote) = &self.route { Some(&remote.client) } else { None }
    }

    /// The same agents, of which only the one on `node` is asked.
    pub(crate) fn on_node(&self, node: Option<&str>) -> Self {
        let mut narrowed = self.clone();
        if let (Route::Remote(remote), Some(node)) = (&mut narrowed.route, node) {
            remote.node = Some(node.to_owned());
        }
        narrowed
    }

    /// Where sandboxes were looked for, such as ` in the namespace agents`.
    pub(crate) fn scope_words(&self) -> String {
        self.scope.words()
    }

    /// The one namespace in scope, if there is one.
    pub(crate) fn namespace(&self) -> Option<&str> {
        self.scope.namespace.as_deref()
    }

    /// Whether namespaced policies called `NAMESPACE/NAME`, or cluster policies, are in scope.
    pub(crate) fn covers_policy(&self, name: &str) -> bool {
        let namespace = name.split_once('/').map(|(namespace, _)| namespace);
        let is_near = |own: &String| namespace.is_none_or(|namespace| namespace == own);
        self.scope.labels.is_none() && self.scope.namespace.as_ref().is_none_or(is_near)
    }

    /// Every sandbox in scope. `keep` reduces each as it arrives, which bounds a large cluster's
    /// memory.
    pub(crate) async fn statuses<T: Send>(
        &self,
        keep: impl Fn(Option<&str>, Status) -> T + Send + Sync,
    ) -> Result<Statuses<T>> {
        if let Route::Remote(remote) = &self.route {
            return remote.statuses(&self.scope, |node, status| Some(keep(node, status))).await;
        }
        let answer = self.ask(Request::Status { sandbox: None }).await?;
        let mut all = Collector::new();
        all.add(None, answer, |node, status| {
            self.scope.has_namespace_of(&status.subject).then(|| keep(node, status))
        });
        Ok(all.finish(Vec::new()))
    }

    /// One sandbox, by its name, `NAMESPACE/NAME` or its sandbox id.
    pub(crate) async fn status(&self, sandbox: &str) -> Result<Statuses<Located>> {
        let (node, answer) = match &self.route {
            Route::Local(_) => {
                let sandbox = Some(self.local_name(sandbox).await?);
                (None, self.ask(Request::Status { sandbox }).await?)
            }
            Route::Remote(remote) => {
                let place = remote.find(&self.scope, sandbox).await?;
                let answer = remote.status(&place).await?;
                (Some(place.node), answer)
            }
        };
        let mut one = Collector::new();
        one.add(node.as_deref(), answer, |node, status| Some(Located::new(node, status)));
        Ok(one.finish(Vec::new()))
    }

    pub(crate) async fn locate(&self, sandbox: &str) -> Result<Located> {
        self.status(sandbox).await?.sandboxes.pop().context("the agent's answer has no sandbox")
    }

    pub(crate) async fn explain(&self, sandbox: &str, question: &Question) -> Result<Explanation> {
        if let Route::Remote(remote) = &self.route {
            return remote.explain(&remote.find(&self.scope, sandbox).await?, question).await;
        }
        let sandbox = self.local_name(sandbox).await?;
        self.ask(Request::Explain { sandbox, question: question.clone() }).await
    }

    pub(crate) async fn suggest(
        &self,
        sandbox: &str,
        openshell: bool,
        enforce: bool,
    ) -> Result<Suggestion> {
        if let Route::Remote(remote) = &self.route {
            let place = remote.find(&self.scope, sandbox).await?;
            return remote.suggest(&place, openshell, enforce).await;
        }
        let sandbox = self.local_name(sandbox).await?;
        self.ask(Request::Suggest { sandbox, openshell, enforce }).await
    }

    /// Sends any request that has one answer to the local agent, or to the one that
    /// [`Agents::on_node`] chose. Remote agents that predate `culvert ask` give an error.
    pub(crate) async fn ask<T: DeserializeOwned + Send + 'static>(
        &self,
        request: Request,
    ) -> Result<T> {
        match &self.route {
            Route::Remote(remote) => remote.ask(&request).await,
            Route::Local(state_dir) => {
                let state_dir = state_dir.clone();
                tokio::task::spawn_blocking(move || control::ask(&state_dir, &request)).await?
            }
        }
    }

    /// The `last` events in scope, oldest first, and with `follow` new ones. An error is the last
    /// item.
    pub(crate) fn events(
        &self,
        mut filter: Filter,
        last: usize,
        follow: bool,
    ) -> mpsc::Receiver<Result<Update>> {
        let (updates, receiver) = mpsc::channel(QUEUE);
        let Self { route, mut scope } = self.clone();
        scope.namespace = filter.namespace.take().or(scope.namespace);
        match route {
            Route::Remote(remote) => drop(tokio::spawn(async move {
                let query = follow::Query { scope, filter, last, follow };
                tokio::select! {
                    () = updates.closed() => {}
                    result = follow::events(&remote, query, &updates) => if let Err(error) = result {
                        let _ = updates.send(Err(error)).await;
                    }
                }
            })),
            Route::Local(state_dir) => drop(std::thread::spawn(move || {
                let filter = Filter { namespace: scope.namespace, ..filter };
                let request = Request::Events { filter, last, follow };
                if let Err(error) = forward_local(&state_dir, &request, &updates) {
                    let _ = updates.blocking_send(Err(error));
                } else if follow {
                    let _ = updates.blocking_send(Err(anyhow!("the agent has stopped")));
                }
            })),
        }
        receiver
    }

    /// The name by which the local agent knows the sandbox in scope.
    async fn local_name(&self, sandbox: &str) -> Result<String> {
        if self.scope.namespace.is_none() || sandbox.contains('/') {
            return Ok(sandbox.to_owned());
        }
        let named = |_: Option<&str>, status: Status| {
            Some((scope::rank(&status, sandbox)?, status.subject.to_string()))
        };
        let best = self.statuses(named).await?.sandboxes.into_iter().flatten().min();
        let unknown = || format!("no sandbox is called `{sandbox}`{}", self.scope.words());
        best.map(|(_, name)| name).with_context(unknown)
    }
}

fn forward_local(
    state_dir: &Path,
    request: &Request,
    updates: &mpsc::Sender<Result<Update>>,
) -> Result<()> {
    for answer in control::stream(state_dir, request)? {
        let update = match answer? {
            Streamed::Event(event) => Update::Event { node: None, event, ocsf: None },
            Streamed::Missed(count) => Update::Missed { node: None, count },
        };
        if updates.blocking_send(Ok(update)).is_err() {
            break;
        }
    }
    Ok(())
}
