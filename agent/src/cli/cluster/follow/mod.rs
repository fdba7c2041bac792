//! A cluster's events: first the recent ones, and then each node's as they happen.

mod node;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Result, bail};
use futures::stream::BoxStream;
use futures::{StreamExt, future};
use kube::api::DynamicObject;
use kube::runtime::{WatchStreamExt, watcher};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::task::JoinSet;

use super::answers::ensure_some_answered;
use super::cursor::Cursor;
use super::discovery::{self, AGENT_LABEL, AgentPod, AgentPods, PAGE, PodName, if_permitted};
use super::history::{self, History, REPLAY};
use super::remote::{CONCURRENCY, NotFound, Remote};
use super::scope::{self, Scope};
use super::{NodeProblem, Update};
use crate::source::kubernetes::shallow::Shallow;
use crate::telemetry::events::Filter;

pub(super) struct Query {
    pub scope: Scope,
    pub filter: Filter,
    pub last: usize,
    pub follow: bool,
}

/// What the tasks of all nodes share.
struct Shared {
    remote: Remote,
    command: Vec<String>,
    /// The pods that have the labels, if a selector was given.
    selected: Option<Mutex<BTreeSet<PodName>>>,
    /// Bounds how many connections are being made at once.
    connecting: Semaphore,
    updates: mpsc::Sender<Result<Update>>,
}

pub(super) async fn events(
    remote: &Remote,
    Query { mut scope, mut filter, last, follow }: Query,
    updates: &mpsc::Sender<Result<Update>>,
) -> Result<()> {
    let started = SystemTime::now().duration_since(UNIX_EPOCH)?.as_millis() as u64;
    let mut only = None;
    if let Some(sandbox) = &mut filter.sandbox {
        scope = scope.around(sandbox);
        only = Some(match remote.find(&scope, sandbox).await {
            Ok(place) => {
                (scope, *sandbox) = (scope.around(&place.sandbox), place.sandbox);
                BTreeSet::from([place.node])
            }
            // A sandbox that has not started yet can be followed.
            Err(error) if follow && error.is::<NotFound>() => BTreeSet::new(),
            Err(error) => return Err(error),
        });
    }
    filter.namespace = scope.namespace.clone();
    // A pod is followed to wherever it is made again. Any other sandbox may turn up on any node.
    let mut pod_name = filter.sandbox.as_deref().and_then(scope::pod_name).filter(|_| follow);
    if pod_name.is_some() {
        let pods = if_permitted(remote.pods_in(&scope, pod_name).await)?;
        pod_name = pod_name.filter(|_| pods.is_some_and(|pods| !pods.is_empty()));
    }
    let mut selected = None;
    if scope.labels.is_some() {
        let pods = remote.pods_in(&scope, None).await?;
        only = only.or_else(|| Some(pods.values().cloned().collect()));
        selected = Some(pods.into_keys().collect());
    }

    let nodes = remote.nodes(only).await?;
    let History { events, mut cursors, unanswered } =
        history::read(remote, nodes.clone(), &filter, selected.as_ref(), last).await;
    ensure_some_answered(nodes.len(), &unanswered)?;
    for update in events.into_iter().chain(unanswered.iter().cloned().map(Update::Unanswered)) {
        let _ = updates.send(Ok(update)).await;
    }
    if !follow {
        return Ok(());
    }

    let narrowed = (pod_name.is_some() || selected.is_some()).then(|| {
        let fields = pod_name.map(|name| format!("metadata.name={name}"));
        changes(remote, scope.namespace.as_deref(), scope.labels.clone(), fields)
    });
    let shared = Arc::new(Shared {
        remote: remote.clone(),
        command: [history::command(&filter, REPLAY), vec!["--follow".into()]].concat(),
        selected: selected.map(Mutex::new),
        connecting: Semaphore::new(CONCURRENCY),
        updates: updates.clone(),
    });
    let mut followers = Followers { shared, nodes: BTreeMap::new(), tasks: JoinSet::new() };
    for (name, agents) in nodes {
        let is_silent = unanswered.iter().any(|one: &NodeProblem| one.node.as_ref() == Some(&name));
        let cursor = cursors.remove(&name).unwrap_or_else(|| Cursor::after(started));
        followers.add(name, agents, cursor, is_silent);
    }
    followers.keep_up(narrowed, started).await
}

type Changes = BoxStream<'static, Result<watcher::Event<Shallow<DynamicObject>>>>;

/// Watches pods. It waits out every failure but a missing right.
fn changes(
    remote: &Remote,
    namespace: Option<&str>,
    label_selector: Option<String>,
    field_selector: Option<String>,
) -> Changes {
    let config = watcher::Config { label_selector, field_selector, ..Default::default() };
    let events = watcher(discovery::pods(&remote.client, namespace), config.page_size(PAGE));
    let lasting = |event| {
        future::ready(match event {
            Ok(event) => Some(Ok(event)),
            Err(
                watcher::Error::InitialListFailed(kube::Error::Api(status))
                | watcher::Error::WatchStartFailed(kube::Error::Api(status))
                | watcher::Error::WatchError(status),
            ) if status.code == 403 => Some(Err(discovery::api_error(kube::Error::Api(status)))),
            Err(_) => None,
        })
    };
    events.default_backoff().filter_map(lasting).boxed()
}

/// A task for each node, and the channel on which it learns of its agents' pods.
struct Followers {
    shared: Arc<Shared>,
    nodes: BTreeMap<String, watch::Sender<AgentPods>>,
    tasks: JoinSet<()>,
}

impl Followers {
    fn add(&mut self, name: String, agents: AgentPods, cursor: Cursor, is_silent: bool) {
        let (sender, agents) = watch::channel(agents);
        self.nodes.insert(name.clone(), sender);
        let shared = Arc::clone(&self.shared);
        self.tasks.spawn(node::Follower { shared, name, agents, cursor, is_silent }.run());
    }

    /// Tells each task of its node's agents, and starts a task for each node that comes into scope:
    /// one that gains a pod of `workloads`, or without them one that gains an agent.
    async fn keep_up(mut self, workloads: Option<Changes>, started: u64) -> Result<()> {
        let shared = Arc::clone(&self.shared);
        let Shared { remote, selected, .. } = &*shared;
        let is_narrowed = workloads.is_some();
        let mut workloads = workloads.unwrap_or_else(|| futures::stream::pending().boxed());
        let mut agents =
            changes(remote, Some(&remote.agent_namespace), Some(AGENT_LABEL.into()), None);
        let (mut known, mut listed) = (Known::default(), Known::default());
        loop {
            let arrived: Vec<String> = tokio::select! {
                Some(change) = agents.next() => {
                    let changed = known.apply(change?, &mut listed);
                    let changed = changed.unwrap_or_else(|| {
                        self.nodes.keys().chain(known.0.keys()).cloned().collect()
                    });
                    for name in &changed {
                        self.nodes.get(name).map(|task| task.send_replace(known.on(name)));
                    }
                    if is_narrowed { Vec::new() } else { changed }
                }
                Some(change) = workloads.next() => {
                    Vec::from_iter(select(change?, selected.as_ref()))
                }
                else => bail!("the watch of pods has ended"),
            };
            let mut arrived = BTreeSet::from_iter(arrived);
            arrived.retain(|name| {
                !self.nodes.contains_key(name) && remote.node.as_ref().is_none_or(|one| one == name)
            });
            if let Some(labels) = remote.node_selector.as_ref().filter(|_| !arrived.is_empty()) {
                arrived = &arrived & &remote.node_names(labels).await?;
            }
            for name in arrived {
                self.add(name.clone(), known.on(&name), Cursor::after(started), false);
            }
        }
    }
}

/// Records whether a pod has the labels, and returns its node if it does.
fn select(
    change: watcher::Event<Shallow<DynamicObject>>,
    selected: Option<&Mutex<BTreeSet<PodName>>>,
) -> Option<String> {
    match change {
        watcher::Event::Apply(Shallow(pod)) | watcher::Event::InitApply(Shallow(pod)) => {
            selected.map(|pods| pods.lock().insert(discovery::name_of(&pod)));
            discovery::node_of(&pod).map(str::to_owned)
        }
        watcher::Event::Delete(Shallow(pod)) => {
            selected.map(|pods| pods.lock().remove(&discovery::name_of(&pod)));
            None
        }
        watcher::Event::Init | watcher::Event::InitDone => None,
    }
}

/// The agents' pods, by node.
#[derive(Default)]
struct Known(BTreeMap<String, AgentPods>);

impl Known {
    fn on(&self, node: &str) -> AgentPods {
        self.0.get(node).cloned().unwrap_or_default()
    }

    /// Returns the nodes whose agents changed, or `None` if any may have. A list is gathered in
    /// `listed` until it is whole.
    fn apply(
        &mut self,
        change: watcher::Event<Shallow<DynamicObject>>,
        listed: &mut Self,
    ) -> Option<Vec<String>> {
        match change {
            watcher::Event::Init => *listed = Self::default(),
            watcher::Event::InitApply(Shallow(pod)) => drop(listed.update(&pod, true)),
            watcher::Event::InitDone => {
                *self = std::mem::take(listed);
                return None;
            }
            watcher::Event::Apply(Shallow(pod)) => return Some(self.update(&pod, true)),
            watcher::Event::Delete(Shallow(pod)) => return Some(self.update(&pod, false)),
        }
        Some(Vec::new())
    }

    fn update(&mut self, pod: &DynamicObject, exists: bool) -> Vec<String> {
        let Some((node, agent)) = AgentPod::read(pod) else { return Vec::new() };
        let agents = self.0.entry(node.clone()).or_default();
        agents.retain(|other| other.name != agent.name);
        agents.extend(exists.then_some(agent));
        agents.sort();
        vec![node]
    }
}
