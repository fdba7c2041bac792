//! How the sources are merged. Each test takes the controller's place.

mod mock;
mod runtimes;

use std::collections::HashMap;
use std::fs;
use std::time::Instant;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::api::Change;
use super::events::{BACKLOG, Notice};
use super::nri::admit::admit;
use super::nri::wire::{self, StateChange};
use super::observed::{Listing, Sandbox};
use super::progress::ListState;
use super::*;
use crate::model::status::State;
use crate::source::Update;

struct Fixture {
    node: Shared,
    updates: mpsc::UnboundedReceiver<Update>,
    notices: mpsc::Receiver<Notice>,
    root: TempDir,
}

impl Fixture {
    /// A node that no source has updated, and finds these files in its cache.
    fn starting(cached: &[(&str, &str)]) -> Self {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir(root.path().join("kubernetes")).unwrap();
        for (name, content) in cached {
            fs::write(root.path().join("kubernetes").join(name), content).unwrap();
        }
        let ((sender, updates), (backlog, notices)) =
            (mpsc::unbounded_channel(), mpsc::channel(BACKLOG));
        let outputs = Outputs {
            updates: sender,
            notices: backlog,
            statuses: status::Backlog::default(),
            poll_requests: mpsc::unbounded_channel().0,
            policy_cache: Cache::new(root.path(), "policies.json"),
            pod_cache: Cache::new(root.path(), "pods.json"),
        };
        let node =
            Node::new(Tree::open(root.path().into()).unwrap(), outputs, Some("system".into()));
        Self { node: Shared::new(node), updates, notices, root }
    }

    /// A node in sync, with one policy and no pod.
    fn new(spec: Value) -> Self {
        let mut fixture = Self::starting(&[]);
        let node = fixture.node.get_mut();
        let policy = json!({"metadata": {"name": "p", "uid": "p"}, "spec": spec});
        node.change_policies(Kind::ClusterEgressPolicy, Change::Listed(vec![parse(policy)]));
        node.change_policies(Kind::EgressPolicy, Change::Listed(Vec::new()));
        node.change_pods(Change::Listed(Vec::new()));
        node.advance(|progress| progress.runtime = ListState::Listed);
        assert_eq!(fixture.received(), ["policies", "synced"]);
        fixture
    }

    fn received(&mut self) -> Vec<String> {
        let updates = std::iter::from_fn(|| self.updates.try_recv().ok());
        let describe = |update| match update {
            Update::Policies { .. } => "policies".into(),
            Update::Workload { workload, .. } => workload.identity.cgroup.unwrap_or(workload.key),
            Update::Gone { key } => format!("gone {key}"),
            Update::Source { name, .. } => name,
            Update::Container { .. } => "container".into(),
            Update::Synced => "synced".into(),
        };
        updates.map(describe).collect()
    }

    fn make_cgroup(&self) {
        fs::create_dir_all(self.root.path().join("kubepods/podu")).unwrap();
    }

    /// NRI's verdict on a container, when the controller gives no answer.
    async fn admit(&self, namespace: &str, annotations: Value) -> Result<(), String> {
        let (namespace, annotations) = (namespace.into(), parse(annotations));
        let pod = wire::Pod {
            uid: "u".into(),
            name: "a".into(),
            namespace,
            annotations,
            ..Default::default()
        };
        let change = StateChange { event: wire::CREATE_CONTAINER, pod, container: None };
        admit(&self.node, &Host("/".into()), change, Instant::now().into()).await
    }
}

fn parse<T: serde::de::DeserializeOwned>(value: Value) -> T {
    serde_json::from_value(value).unwrap()
}

fn pod(namespace: &str, spec: Value) -> declared::ApiPod {
    let labels = json!({"app.kubernetes.io/name": "culvert"});
    parse(
        json!({"metadata": {"name": "a", "namespace": namespace, "uid": "u", "labels": labels}, "spec": spec}),
    )
}

fn agents() -> Value {
    json!({"selector": {"namespaces": ["agents"]}})
}

#[test]
fn a_pod_is_sent_again_when_its_cgroup_appears_and_not_when_nothing_changed() {
    let mut fixture = Fixture::new(agents());
    for _ in 0..2 {
        fixture.node.lock().change_pods(Change::Applied(pod("agents", json!({}))));
    }
    fixture.make_cgroup();
    fixture.node.lock().read_tree(Tree::drain);
    assert_eq!(fixture.received(), ["u", "/kubepods/podu"]);
}

#[test]
fn a_force_deleted_pod_is_gone_only_when_the_runtime_agrees() {
    let mut fixture = Fixture::new(agents());
    let running = Listing { sandboxes: vec![Sandbox::default()], instances: Vec::new() };
    fixture.node.lock().change_pods(Change::Applied(pod("agents", json!({}))));
    fixture.node.lock().list(None, [("u".into(), running)].into(), Instant::now());
    fixture.node.lock().change_pods(Change::Deleted(pod("agents", json!({}))));
    assert_eq!(fixture.received(), ["u"]);
    fixture.node.lock().list(None, HashMap::new(), Instant::now());
    assert_eq!(fixture.received(), ["gone u"]);
}

#[test]
fn an_api_server_that_forgets_the_crds_ends_no_policy() {
    let mut fixture = Fixture::new(agents());
    fixture.node.lock().change_policies(Kind::ClusterEgressPolicy, Change::Unknown);
    assert_eq!(fixture.received(), [""; 0]);
}

#[test]
fn a_damaged_cache_is_no_proof_that_a_pod_is_unselected() {
    let empty = r#"{"format": 1, "content": {}}"#;
    for (policies, pods, api, synced) in
        [(empty, empty, false, true), (empty, "{", false, false), ("{", empty, true, false)]
    {
        let mut fixture = Fixture::starting(&[("policies.json", policies), ("pods.json", pods)]);
        let node = fixture.node.get_mut();
        node.change_policies(Kind::ClusterEgressPolicy, Change::Unknown);
        node.change_policies(Kind::EgressPolicy, Change::Unknown);
        node.change_pods(if api { Change::Listed(Vec::new()) } else { Change::Failed });
        node.advance(|progress| progress.runtime = ListState::Listed);
        assert_eq!(fixture.received().contains(&"synced".into()), synced, "{policies} {pods}");
    }
}

#[test]
fn a_list_from_before_a_pods_labels_changed_is_outdated() {
    let at = |version: u64, owner: &str| {
        let mut pod = pod("agents", json!({}));
        pod.metadata.resource_version = Some(version.to_string());
        pod.metadata.labels = Some([("owner".into(), owner.into())].into());
        pod
    };
    let mut fixture = Fixture::new(agents());
    let node = fixture.node.get_mut();
    for pod in [at(5, "pool"), at(10, "team"), at(20, "team")] {
        node.change_pods(Change::Applied(pod));
    }
    assert!(node.is_outdated(&[at(9, "pool")]));
    assert!(!node.is_outdated(&[at(10, "team")]));
}

#[test]
fn a_degraded_pod_gets_a_warning_even_behind_a_burst_of_normal_events() {
    let mut fixture = Fixture::new(agents());
    let node = fixture.node.get_mut();
    node.change_pods(Change::Applied(pod("agents", json!({}))));
    for state in [State::Enforced; BACKLOG].into_iter().chain([State::Degraded]) {
        let reason = Some("why".into());
        node.report(&Transition {
            key: "u".into(),
            state,
            reason,
            conflicts: Vec::new(),
            cuts: Vec::new(),
        });
    }
    let last = std::iter::from_fn(|| fixture.notices.try_recv().ok()).last().unwrap();
    assert_eq!((last.warning, &*last.reason, &*last.note), (true, "EgressDegraded", "why"));
    assert_eq!((&*last.subject.kind, &*last.subject.uid), ("Pod", "u"));
}

#[test]
fn a_pod_runs_once_the_api_server_says_that_a_container_does() {
    for (state, running) in [("waiting", false), ("running", true)] {
        let mut pod = json!({"metadata": {"name": "a", "namespace": "n", "uid": "u"}, "spec": {}});
        pod["status"] = json!({"containerStatuses": [{"name": "c", "state": {state: {}}}]});
        let mut fixture = Fixture::new(agents());
        fixture.node.get_mut().change_pods(Change::Applied(parse(pod)));
        let Ok(Update::Workload { workload, .. }) = fixture.updates.try_recv() else { panic!() };
        assert_eq!(workload.running, running);
    }
}

#[test]
fn the_agents_label_hides_only_a_host_network_pod_in_the_agents_namespace() {
    for (namespace, host_network, sent) in
        [("system", true, 0), ("system", false, 1), ("agents", true, 1)]
    {
        let mut fixture = Fixture::new(json!({"selector": {"namespaces": ["*"]}}));
        fixture
            .node
            .lock()
            .change_pods(Change::Applied(pod(namespace, json!({"hostNetwork": host_network}))));
        assert_eq!(fixture.received().len(), sent, "{namespace} {host_network}");
    }
}

#[tokio::test]
async fn a_silent_controller_stops_only_pods_that_must_be_enforced() {
    let audit = json!({"selector": {"namespaces": ["*"]}, "mode": "audit"});
    for (spec, namespace, starts) in
        [(agents(), "agents", false), (agents(), "web", true), (audit, "web", true)]
    {
        let fixture = Fixture::new(spec);
        assert_eq!(
            fixture.admit(namespace, json!({})).await.is_ok(),
            starts,
            "{namespace}, no cgroup"
        );
        fixture.make_cgroup();
        assert_eq!(fixture.admit(namespace, json!({})).await.is_ok(), starts, "{namespace}");
    }
}

#[tokio::test]
async fn a_pod_selected_by_its_sandbox_id_waits_for_the_api_server_to_name_its_owner() {
    let fixture = Fixture::new(json!({"selector": {"sandboxIds": ["7f*"]}}));
    fixture.make_cgroup();
    let refusal = fixture.admit("agents", json!({"openshell.io/sandbox-id": "7f3c"})).await;
    assert!(refusal.unwrap_err().contains("sandbox id"));
}
