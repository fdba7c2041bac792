//! Finds the agents' pods, the nodes, and the pods that a command is about.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use k8s_openapi::api::core::v1::{Node, Pod};
use k8s_openapi::api::rbac::v1::ClusterRoleBinding;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ApiResource, DynamicObject, ListParams};
use kube::{Api, Client};

use super::remote::Remote;
use super::scope::Scope;
use crate::source::kubernetes::shallow::Shallow;

pub(super) const AGENT_LABEL: &str = "app.kubernetes.io/name=culvert";
pub(super) const AGENT_CONTAINER: &str = "agent";
const DEFAULT_NAMESPACE: &str = "culvert-system";
/// How many objects are in memory at once.
pub(super) const PAGE: u32 = 250;
const API_TIMEOUT: Duration = Duration::from_secs(30);

/// A node's agents, in the order to try them. There are two during a rolling update, and a command
/// in either reaches the leader.
pub(super) type AgentPods = Vec<AgentPod>;

/// The fields are in the order of preference.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct AgentPod {
    /// Why no command can run in it.
    pub stopped: Option<String>,
    terminating: bool,
    created: std::cmp::Reverse<Option<Timestamp>>,
    pub name: String,
    pub ready: bool,
}

impl AgentPod {
    /// Returns the pod with its node, which a DaemonSet's pod names even before it is scheduled.
    pub(super) fn read(pod: &DynamicObject) -> Option<(String, Self)> {
        const AFFINITY: &str = "/spec/affinity/nodeAffinity/\
            requiredDuringSchedulingIgnoredDuringExecution/nodeSelectorTerms/0/matchFields/0/values/0";
        let node = node_of(pod).or_else(|| pod.data.pointer(AFFINITY)?.as_str())?;
        let status = &pod.data["status"];
        let item = |list: &str, key: &str, value: &str| {
            status[list].as_array()?.iter().find(|item| item[key] == value)
        };
        let state = item("containerStatuses", "name", AGENT_CONTAINER).map(|one| &one["state"]);
        let stopped = state.is_none_or(|state| state.get("running").is_none()).then(|| {
            let own =
                state.and_then(|state| state.as_object()?.values().next()?["reason"].as_str());
            let reason = own.or(status["reason"].as_str()).or(status["phase"].as_str());
            let reason = reason.filter(|reason| *reason != "Running");
            format!("its agent is not running ({})", reason.unwrap_or("the pod has none"))
        });
        let agent = Self {
            stopped,
            terminating: pod.metadata.deletion_timestamp.is_some(),
            created: std::cmp::Reverse(pod.metadata.creation_timestamp.as_ref().map(|at| at.0)),
            name: pod.metadata.name.clone()?,
            ready: item("conditions", "type", "Ready").is_some_and(|one| one["status"] == "True"),
        };
        Some((node.to_owned(), agent))
    }
}

pub(super) fn node_of(pod: &DynamicObject) -> Option<&str> {
    pod.data["spec"]["nodeName"].as_str().filter(|name| !name.is_empty())
}

/// A pod's namespace and name.
pub(super) type PodName = (String, String);

pub(super) fn name_of(pod: &DynamicObject) -> PodName {
    let metadata = &pod.metadata;
    (metadata.namespace.clone().unwrap_or_default(), metadata.name.clone().unwrap_or_default())
}

pub(super) fn pods(client: &Client, namespace: Option<&str>) -> Api<Shallow<DynamicObject>> {
    let (client, kind) = (client.clone(), ApiResource::erase::<Pod>(&()));
    match namespace {
        Some(namespace) => Api::namespaced_with(client, namespace, &kind),
        None => Api::all_with(client, &kind),
    }
}

/// Bounds a request's time, and words its error as kubectl does.
async fn request<T>(work: impl Future<Output = kube::Result<T>>) -> Result<T> {
    let timed_out = |_| anyhow!("the API server has not answered in {API_TIMEOUT:?}");
    tokio::time::timeout(API_TIMEOUT, work).await.map_err(timed_out)?.map_err(api_error)
}

/// The API server's refusal, such as for a missing right.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(super) struct Refusal {
    code: u16,
    message: String,
}

pub(super) fn api_error(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status) => Refusal { code: status.code, message: status.message }.into(),
        other => anyhow!("{}", anyhow!(other).root_cause()).context("cannot reach the API server"),
    }
}

pub(super) fn is_forbidden(error: &anyhow::Error) -> bool {
    error.downcast_ref::<Refusal>().is_some_and(|refusal| refusal.code == 403)
}

/// Turns a missing right into `None`, for what a command can do without.
pub(super) fn if_permitted<T>(result: Result<T>) -> Result<Option<T>> {
    result.map(Some).or_else(|error| if is_forbidden(&error) { Ok(None) } else { Err(error) })
}

async fn list<T>(
    api: Api<Shallow<DynamicObject>>,
    params: ListParams,
    read: impl Fn(&DynamicObject) -> Option<T>,
) -> Result<Vec<T>> {
    let (mut params, mut all) = (params.limit(PAGE), Vec::new());
    loop {
        let page = request(api.list(&params)).await?;
        all.extend(page.items.iter().filter_map(|Shallow(object)| read(object)));
        params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
        if params.continue_token.is_none() {
            return Ok(all);
        }
    }
}

/// Where Culvert is installed. Any tenant can give a pod the agents' label and have it forge
/// answers, so the label is never searched for across namespaces. No tenant can make a
/// ClusterRoleBinding.
pub(super) async fn agent_namespace(client: &Client) -> Result<String> {
    let api = Api::all_with(client.clone(), &ApiResource::erase::<ClusterRoleBinding>(&()));
    let subject = |binding: &DynamicObject| {
        let account = &binding.data["subjects"][0];
        // Bindings for people may carry the label too. The agents' has its account's name.
        let is_own = account["name"].as_str() == binding.metadata.name.as_deref();
        account["namespace"].as_str().filter(|_| is_own).map(str::to_owned)
    };
    let found = if_permitted(list(api, ListParams::default().labels(AGENT_LABEL), subject).await)?;
    let mut found = Vec::from_iter(BTreeSet::from_iter(found.unwrap_or_default()));
    ensure!(found.len() <= 1, "it is in {}: choose with --agent-namespace", found.join(" and "));
    Ok(found.pop().unwrap_or_else(|| DEFAULT_NAMESPACE.to_owned()))
}

impl Remote {
    /// The nodes to ask, with their agents. A node without one is included, since nothing is known
    /// of its pods. `only` narrows them to the nodes of some pods.
    pub(super) async fn nodes(
        &self,
        only: Option<BTreeSet<String>>,
    ) -> Result<BTreeMap<String, AgentPods>> {
        let only = self.node.clone().map(|node| BTreeSet::from([node])).or(only);
        let mut params = ListParams::default().labels(AGENT_LABEL);
        let single = only.as_ref().filter(|nodes| nodes.len() == 1).and_then(BTreeSet::first);
        params.field_selector = single.map(|node| format!("spec.nodeName={node}"));
        let namespace = &self.agent_namespace;
        let agents = list(pods(&self.client, Some(namespace)), params, AgentPod::read);
        let names = async {
            match (&self.node_selector, &only) {
                (Some(labels), _) => self.node_names(labels).await.map(Some),
                (None, Some(_)) => Ok(None),
                (None, None) => if_permitted(self.node_names("kubernetes.io/os!=windows").await),
            }
        };
        let (agents, names) = tokio::try_join!(agents, names)?;
        if agents.is_empty() && single.is_none() {
            bail!("the namespace {namespace} has no agent: name another with --agent-namespace");
        }
        let is_closed = only.is_some() || self.node_selector.is_some();
        let names = match (only, names) {
            (Some(only), Some(names)) => &only & &names,
            (only, names) => only.or(names).unwrap_or_default(),
        };
        let mut nodes: BTreeMap<_, _> = names.into_iter().map(|name| (name, Vec::new())).collect();
        for (node, agent) in agents {
            if !is_closed || nodes.contains_key(&node) {
                nodes.entry(node).or_default().push(agent);
            }
        }
        nodes.values_mut().for_each(|agents| agents.sort());
        Ok(nodes)
    }

    pub(super) async fn node_names(&self, labels: &str) -> Result<BTreeSet<String>> {
        let kind = ApiResource::erase::<Node>(&());
        let api = Api::<DynamicObject>::all_with(self.client.clone(), &kind);
        let nodes = request(api.list_metadata(&ListParams::default().labels(labels))).await?;
        Ok(nodes.into_iter().filter_map(|node| node.metadata.name).collect())
    }

    /// The scheduled pods in scope, or only those called `name`, each with its node.
    pub(super) async fn pods_in(
        &self,
        scope: &Scope,
        name: Option<&str>,
    ) -> Result<BTreeMap<PodName, String>> {
        let params = ListParams {
            label_selector: scope.labels.clone(),
            field_selector: name.map(|name| format!("metadata.name={name}")),
            ..ListParams::default()
        };
        let api = pods(&self.client, scope.namespace.as_deref());
        let placed = list(api, params, |pod| Some((name_of(pod), node_of(pod)?.to_owned())));
        Ok(placed.await?.into_iter().collect())
    }
}
