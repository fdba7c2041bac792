//! How the witnesses' accounts combine, with the test in the controller's place.

use std::collections::HashMap;
use std::fs;
use std::time::Instant;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::api::Change;
use super::nri::hold::hold;
use super::nri::wire::{self, StateChange};
use super::observed::{Listing, Sandbox};
use super::progress::Answer;
use super::*;
use crate::source::Update;

struct Bench {
    node: Shared,
    updates: mpsc::UnboundedReceiver<Update>,
    root: TempDir,
}

impl Bench {
    /// A node in sync, with one policy and no pod.
    fn new(spec: Value) -> Self {
        let root = tempfile::tempdir().unwrap();
        let (sender, updates) = mpsc::unbounded_channel();
        let outlets = Outlets {
            updates: sender,
            notices: mpsc::channel(1).0,
            questions: mpsc::unbounded_channel().0,
            policy_cache: Cache::new(root.path(), "policies.json"),
            pod_cache: Cache::new(root.path(), "pods.json"),
        };
        let mut node =
            Node::new(Tree::open(root.path().into()).unwrap(), outlets, Some("system".into()));
        let policy = json!({"metadata": {"name": "p", "uid": "p"}, "spec": spec});
        node.change_policies(Kind::ClusterEgressPolicy, Change::Listed(vec![parse(policy)]));
        node.change_policies(Kind::EgressPolicy, Change::Listed(Vec::new()));
        node.change_pods(Change::Listed(Vec::new()));
        node.advance(|progress| progress.runtime = Answer::Listed);
        let mut bench = Self { node: Shared::new(node), updates, root };
        assert_eq!(bench.heard(), ["policies", "synced"]);
        bench
    }

    fn heard(&mut self) -> Vec<String> {
        let updates = std::iter::from_fn(|| self.updates.try_recv().ok());
        let describe = |update| match update {
            Update::Policies { .. } => "policies".into(),
            Update::Workload { workload, .. } => workload.identity.cgroup.unwrap_or(workload.key),
            Update::Gone { key } => format!("gone {key}"),
            Update::Source { name, .. } => name,
            Update::Synced => "synced".into(),
        };
        updates.map(describe).collect()
    }

    fn make_cgroup(&self) {
        fs::create_dir_all(self.root.path().join("kubepods/podu")).unwrap();
    }

    /// NRI's verdict on a container, when the controller gives no answer.
    async fn hold(&self, namespace: &str, annotations: Value) -> Result<(), String> {
        let (namespace, annotations) = (namespace.into(), parse(annotations));
        let pod = wire::Pod {
            uid: "u".into(),
            name: "a".into(),
            namespace,
            annotations,
            ..Default::default()
        };
        let change = StateChange { event: wire::CREATE_CONTAINER, pod, container: None };
        hold(&self.node, &Host("/".into()), change, Instant::now().into()).await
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
    let mut bench = Bench::new(agents());
    for _ in 0..2 {
        bench.node.lock().change_pods(Change::Applied(pod("agents", json!({}))));
    }
    bench.make_cgroup();
    bench.node.lock().read_tree(Tree::drain);
    assert_eq!(bench.heard(), ["u", "/kubepods/podu"]);
}

#[test]
fn a_force_deleted_pod_is_gone_only_when_the_runtime_agrees() {
    let mut bench = Bench::new(agents());
    let running = Listing { sandboxes: vec![Sandbox::default()], instances: Vec::new() };
    bench.node.lock().change_pods(Change::Applied(pod("agents", json!({}))));
    bench.node.lock().list(None, [("u".into(), running)].into(), Instant::now());
    bench.node.lock().change_pods(Change::Deleted(pod("agents", json!({}))));
    assert_eq!(bench.heard(), ["u"]);
    bench.node.lock().list(None, HashMap::new(), Instant::now());
    assert_eq!(bench.heard(), ["gone u"]);
}

#[test]
fn an_api_server_that_forgets_the_crds_ends_no_policy() {
    let mut bench = Bench::new(agents());
    bench.node.lock().change_policies(Kind::ClusterEgressPolicy, Change::Unknown);
    assert_eq!(bench.heard(), [""; 0]);
}

#[test]
fn the_agents_label_hides_only_a_host_network_pod_in_the_agents_namespace() {
    for (namespace, host_network, sent) in
        [("system", true, 0), ("system", false, 1), ("agents", true, 1)]
    {
        let mut bench = Bench::new(json!({"selector": {"namespaces": ["*"]}}));
        bench
            .node
            .lock()
            .change_pods(Change::Applied(pod(namespace, json!({"hostNetwork": host_network}))));
        assert_eq!(bench.heard().len(), sent, "{namespace} {host_network}");
    }
}

#[tokio::test]
async fn a_silent_controller_stops_only_pods_that_must_be_enforced() {
    let audit = json!({"selector": {"namespaces": ["*"]}, "mode": "audit"});
    for (spec, namespace, starts) in
        [(agents(), "agents", false), (agents(), "web", true), (audit, "web", true)]
    {
        let bench = Bench::new(spec);
        assert_eq!(
            bench.hold(namespace, json!({})).await.is_ok(),
            starts,
            "{namespace}, no cgroup"
        );
        bench.make_cgroup();
        assert_eq!(bench.hold(namespace, json!({})).await.is_ok(), starts, "{namespace}");
    }
}

#[tokio::test]
async fn a_pod_selected_by_its_sandbox_id_waits_for_the_api_server_to_name_its_owner() {
    let bench = Bench::new(json!({"selector": {"sandboxIds": ["7f*"]}}));
    bench.make_cgroup();
    let refusal = bench.hold("agents", json!({"openshell.io/sandbox-id": "7f3c"})).await;
    assert!(refusal.unwrap_err().contains("sandbox id"));
}
