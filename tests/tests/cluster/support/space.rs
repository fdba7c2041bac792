//! One test's namespace.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use anyhow::{Context, Result, ensure};
use culvert_tests::Metrics;
use culvert_tests::cluster::{Daemon, NODE};
use serde_json::{Value, json};

use super::{Node, Origin, Pod, container, eventually, items};

static NODE_LOCK: RwLock<()> = RwLock::new(());
static SPACES: AtomicUsize = AtomicUsize::new(0);

const PROXY_SETTINGS: &str =
    "Listen 127.0.0.1\nPort 3128\nConnectPort 80\nLogLevel Connect\nTimeout 600\n";

pub struct Space {
    pub node: &'static Node,
    pub name: String,
    /// Only a direct connection can reach it.
    pub outside: Origin,
    stopped: Vec<Daemon>,
    reconfigured: bool,
    _shared: Option<RwLockReadGuard<'static, ()>>,
    alone: Option<RwLockWriteGuard<'static, ()>>,
}

impl Space {
    pub fn new() -> Result<Self> {
        Self::create(Some(NODE_LOCK.read().unwrap_or_else(PoisonError::into_inner)), None)
    }

    /// A namespace on a node that no other test is using. The node is restored afterwards.
    pub fn alone() -> Result<Self> {
        Self::create(None, Some(NODE_LOCK.write().unwrap_or_else(PoisonError::into_inner)))
    }

    fn create(
        shared: Option<RwLockReadGuard<'static, ()>>,
        alone: Option<RwLockWriteGuard<'static, ()>>,
    ) -> Result<Self> {
        let node = Node::get()?;
        let name = format!("test-{}", SPACES.fetch_add(1, Ordering::Relaxed));
        let object =
            |kind, name| json!({"apiVersion": "v1", "kind": kind, "metadata": {"name": name}});
        let outside = Origin::serve(node, 0)?;
        let space = Self {
            node,
            name,
            outside,
            stopped: Vec::new(),
            reconfigured: false,
            _shared: shared,
            alone,
        };
        let mut settings = object("ConfigMap", "proxy");
        settings["data"] = json!({"tinyproxy.conf": PROXY_SETTINGS});
        space.apply([
            object("Namespace", &space.name),
            object("ServiceAccount", "sandbox"),
            settings,
        ])?;
        Ok(space)
    }

    pub fn apply(&self, objects: impl IntoIterator<Item = Value>) -> Result<()> {
        let list = json!({"apiVersion": "v1", "kind": "List", "items": Vec::from_iter(objects)});
        let args = ["apply", "--namespace", &self.name, "--filename=-"];
        self.node.run_with_input("kubectl", &args, &list.to_string()).map(drop)
    }

    pub fn kubectl(&self, command: &str) -> Result<String> {
        self.node.words(&format!("kubectl --namespace={} {command}", self.name))
    }

    /// A cluster policy for this namespace's pods with the label `role: sandbox`, and more `spec`.
    pub fn policy(&self, more: Value) -> Value {
        let selector = json!({"namespaces": [self.name], "matchLabels": {"role": "sandbox"}});
        let mut spec = json!({"selector": selector});
        spec.as_object_mut()
            .into_iter()
            .for_each(|spec| spec.extend(more.as_object().cloned().unwrap_or_default()));
        let metadata = json!({"name": self.name});
        json!({"apiVersion": "culvert.dev/v1alpha1", "kind": "ClusterEgressPolicy", "metadata": metadata, "spec": spec})
    }

    pub fn namespaced_policy(&self, name: &str, spec: Value) -> Value {
        json!({"apiVersion": "culvert.dev/v1alpha1", "kind": "EgressPolicy", "metadata": {"name": name}, "spec": spec})
    }

    /// A rule that lets a pod reach [`Space::outside`].
    pub fn allow_outside(&self) -> Value {
        json!({"cidrs": [Origin::ADDRESS], "ports": [self.outside.address.port()]})
    }

    /// Applies the usual policy, under which the first process of the container `agent` is the proxy.
    pub fn enforce(&self) -> Result<()> {
        self.enforce_with(json!({"proxy": {"container": "agent"}}))
    }

    /// Applies [`Space::policy`], and waits until the agent has it.
    pub fn enforce_with(&self, more: Value) -> Result<()> {
        self.apply([self.policy(more)])?;
        let name = format!(r#""name":"{}""#, self.name);
        eventually(|| {
            self.node
                .run("grep", &["-q", &name, "/var/lib/culvert/kubernetes/policies.json"])
                .map(drop)
        })
    }

    /// A restricted pod that the usual policy selects, with tinyproxy as the first process of `agent`.
    pub fn sandbox(&self, name: &str) -> Value {
        let mut agent = container("agent", &["tinyproxy", "-d", "-c", "/settings/tinyproxy.conf"]);
        agent["volumeMounts"] = json!([{"name": "settings", "mountPath": "/settings"}]);
        let mut pod = self.job(name, agent);
        pod["spec"]["volumes"] = json!([{"name": "settings", "configMap": {"name": "proxy"}}]);
        pod["spec"]["restartPolicy"] = "Always".into();
        pod
    }

    /// A restricted pod that the usual policy selects, and that runs one container once.
    pub fn job(&self, name: &str, container: Value) -> Value {
        let security = json!({"runAsUser": 1000, "runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}});
        json!({
            "apiVersion": "v1",
            "kind": "Pod",
            "metadata": {"name": name, "namespace": self.name, "labels": {"role": "sandbox"}},
            "spec": {
                "nodeName": NODE,
                "serviceAccountName": "sandbox",
                "automountServiceAccountToken": false,
                "restartPolicy": "Never",
                "terminationGracePeriodSeconds": 1,
                "securityContext": security,
                "containers": [container],
            },
        })
    }

    /// Creates a pod, and waits until its containers run.
    pub fn start(&self, manifest: Value) -> Result<Pod<'_>> {
        let pod = self.pod(manifest["metadata"]["name"].as_str().context("a pod has a name")?);
        self.apply([manifest])?;
        eventually(|| {
            let status = &pod.object()?["status"];
            let running = |container: &Value| container["state"]["running"].is_object();
            let containers = items(&status["containerStatuses"]);
            ensure!(!containers.is_empty() && containers.iter().all(running), "{status}");
            Ok(())
        })?;
        Ok(pod)
    }

    pub fn pod(&self, name: &str) -> Pod<'_> {
        Pod { space: self, name: name.into() }
    }

    /// Waits until `count` pods have a value at a JSON pointer, and gives those values. The timeout
    /// starts again with each pod that gets there.
    pub fn wait_for_pods(&self, count: usize, pointer: &str) -> Result<Vec<Value>> {
        let mut values = Vec::new();
        while values.len() < count {
            values = eventually(|| {
                let pods = self.node.get_json(&format!("-n {} pods", self.name))?;
                let found: Vec<_> = items(&pods["items"])
                    .iter()
                    .filter_map(|pod| pod.pointer(pointer))
                    .cloned()
                    .collect();
                ensure!(
                    found.len() > values.len(),
                    "{} of {count} pods have {pointer}",
                    found.len()
                );
                Ok(found)
            })?;
        }
        Ok(values)
    }

    /// Waits for an Event about an object, and gives the messages of all with that reason.
    pub fn events(&self, object: &str, reason: &str) -> Result<Vec<String>> {
        let fields = format!("involvedObject.name={object},reason={reason}");
        eventually(|| {
            let events = self
                .node
                .get_json(&format!("events --all-namespaces --field-selector={fields}"))?;
            let ours = items(&events["items"]).iter().filter(|event| {
                event["involvedObject"]["namespace"]
                    .as_str()
                    .is_none_or(|namespace| namespace == self.name)
            });
            let messages: Vec<_> =
                ours.filter_map(|event| Some(event["message"].as_str()?.to_owned())).collect();
            ensure!(!messages.is_empty(), "no Event has {fields}");
            Ok(messages)
        })
    }

    pub fn stop(&mut self, daemon: Daemon) -> Result<()> {
        ensure!(self.alone.is_some(), "only a test that is alone may stop a daemon");
        self.stopped.push(daemon);
        self.node.stop(daemon)
    }

    pub fn restart_daemons(&mut self) -> Result<()> {
        self.stopped.drain(..).try_for_each(|daemon| self.node.start(daemon))
    }

    /// Changes the chart's values until the test ends.
    pub fn configure(&mut self, values: &[&str]) -> Result<()> {
        self.will_change_release()?;
        self.node.install(values)
    }

    pub fn will_change_release(&mut self) -> Result<()> {
        ensure!(self.alone.is_some(), "only a test that is alone may change the release");
        self.reconfigured = true;
        Ok(())
    }

    fn restore_node(&mut self) -> Result<()> {
        self.restart_daemons()?;
        if self.reconfigured {
            self.node.install(&[])?;
            self.node.wait_for_nri()?;
        }
        let name = &self.name;
        self.node.words(&format!("kubectl delete --wait=false --ignore-not-found namespace/{name} clusteregresspolicy/{name}"))?;
        Ok(())
    }
}

impl Drop for Space {
    fn drop(&mut self) {
        // The harness shows this only if the test has failed.
        println!("The agent's log ends:\n{}", self.node.agent_log());
        let metrics = Metrics(self.node.ask_agent("/metrics").unwrap_or_default());
        if let Err(error) = self.restore_node() {
            println!("The node could not be restored: {error:#}");
        }
        let counted =
            metrics.sum("culvert_unaccounted_packets_total", &[("namespace", &self.name)]);
        assert!(counted == 0.0 || std::thread::panicking(), "the monitor counted ordinary traffic");
    }
}
