//! What the DaemonSet controller of Kubernetes 1.22 and later does on one node under `maxSurge`.
//!
//! It creates the new pod beside the old one. It deletes the old one once the new one has been
//! ready for `minReadySeconds`, or at once if the old one is not ready.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use culvert_tests::cluster::NODE;
use serde_json::{Value, json};

use super::Setting;
use crate::support::{AGENT_NAMESPACE, CHART, Node, eventually, items};

pub struct Controller {
    node: &'static Node,
    /// The pod template that the chart renders for a cluster with `maxSurge`.
    spec: Value,
    /// The first pod as it was adopted. An earlier test may have restarted its agent.
    adopted: Value,
}

impl Controller {
    /// Detaches the agent's pod from the real controller, which would not allow a second pod.
    pub fn adopt_agent_pod(node: &'static Node, setting: &Setting) -> Result<Self> {
        let manifest = node.words(&format!(
            "helm template -n {AGENT_NAMESPACE} culvert {CHART} --kube-version=1.22.0
             --show-only=templates/daemonset.yaml {}",
            setting.flags()
        ))?;
        let to_json = ["create", "--dry-run=client", "--validate=false", "-ojson", "--filename=-"];
        let set: Value =
            serde_json::from_str(&node.run_with_input("kubectl", &to_json, &manifest)?)?;
        let adopted = node.agent_pods()?.first().context("no agent has a pod")?.clone();
        let controller = Self { node, spec: set["spec"].clone(), adopted };
        let strategy = &controller.spec["updateStrategy"]["rollingUpdate"];
        ensure!(*strategy == json!({"maxSurge": 1, "maxUnavailable": 0}), "no surge: {strategy}");
        controller.kubectl("delete daemonset/culvert --cascade=orphan")?;
        Ok(controller)
    }

    /// Creates a pod that runs and never takes over, and removes it as a rollback would.
    pub fn try_stuck_pod(&self) -> Result<()> {
        let mut template = self.spec["template"].clone();
        template["spec"]["containers"][0]["args"] = json!(["gate", "--timeout=0"]);
        let stuck = self.create_from(template)?;
        eventually(|| {
            let events =
                self.kubectl(&format!("get events --field-selector=involvedObject.name={stuck}"))?;
            ensure!(events.contains("another container"), "no probe has failed: {events}");
            Ok(())
        })?;
        ensure!(self.ready_since(&stuck).is_err(), "the old agent made {stuck} ready");
        self.kubectl(&format!("delete pod/{stuck} --force --grace-period=0")).map(drop)
    }

    pub fn replace_ready_pod(&self) -> Result<()> {
        let (old, new) = (self.only_pod()?, self.create_pod()?);
        let ready = || Ok::<_, anyhow::Error>([self.ready_since(&old)?, self.ready_since(&new)?]);
        let since = eventually(ready)?;
        // Both agents listen on one port. The old one's answers must not make the new pod ready.
        self.kubectl(&format!("exec {new} -- culvert in-charge"))?;
        let refusal = self.kubectl(&format!("exec {old} -- culvert in-charge")).err();
        ensure!(refusal.is_some_and(|it| it.to_string().contains("another container")));
        sleep(Duration::from_secs(self.spec["minReadySeconds"].as_u64().unwrap_or(0)));
        ensure!(ready()? == since, "a pod did not stay ready beside the other");
        self.delete_pod(&old, &new)
    }

    /// One sandbox that an agent cannot serve is enough to make its pod unready.
    pub fn replace_unready_pod(&self) -> Result<()> {
        let (old, new) = (self.only_pod()?, self.create_pod()?);
        self.delete_pod(&old, &new)
    }

    fn kubectl(&self, command: &str) -> Result<String> {
        self.node.words(&format!("kubectl --namespace={AGENT_NAMESPACE} {command}"))
    }

    fn only_pod(&self) -> Result<String> {
        let pods = self.node.agent_pods()?;
        ensure!(pods.len() == 1, "{} pods", pods.len());
        Ok(pods[0]["metadata"]["name"].as_str().context("a pod has a name")?.into())
    }

    fn create_pod(&self) -> Result<String> {
        self.create_from(self.spec["template"].clone())
    }

    /// The scheduler places it, and so would refuse a host port or anything else that cannot be shared.
    fn create_from(&self, mut pod: Value) -> Result<String> {
        (pod["apiVersion"], pod["kind"]) = ("v1".into(), "Pod".into());
        pod["metadata"]["generateName"] = "culvert-".into();
        let here = json!({"key": "metadata.name", "operator": "In", "values": [NODE]});
        pod["spec"]["affinity"]["nodeAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"] =
            json!({"nodeSelectorTerms": [{"matchFields": [here]}]});
        let create =
            ["create", "-n", AGENT_NAMESPACE, "-ojsonpath={.metadata.name}", "--filename=-"];
        self.node.run_with_input("kubectl", &create, &pod.to_string())
    }

    /// Waits until `successor` is alone and ready.
    fn delete_pod(&self, name: &str, successor: &str) -> Result<()> {
        self.kubectl(&format!("delete pod/{name} --wait=false"))?;
        eventually(|| {
            ensure!(self.only_pod()? == successor, "{successor} is gone");
            self.ready_since(successor)?;
            self.node.ask_agent("/readyz").map(drop)
        })
    }

    /// Fails unless the pod is ready and its agent has not been restarted during this test.
    fn ready_since(&self, name: &str) -> Result<Value> {
        let status = &self.node.get_json(&format!("-n {AGENT_NAMESPACE} pod/{name}"))?["status"];
        let is_ready = |it: &&Value| it["type"] == "Ready" && it["status"] == "True";
        let ready = items(&status["conditions"]).iter().find(is_ready);
        let restarts = |status: &Value| status["containerStatuses"][0]["restartCount"].as_u64();
        let is_adopted = self.adopted["metadata"]["name"] == name;
        let before = if is_adopted { restarts(&self.adopted["status"]) } else { Some(0) };
        let ready = ready.filter(|_| restarts(status) == before);
        Ok(ready.with_context(|| format!("{name}: {status}"))?["lastTransitionTime"].clone())
    }
}

impl Drop for Controller {
    /// The real controller would wait for the last pod's grace period before it made the next.
    fn drop(&mut self) {
        let pods = "pods --selector=app.kubernetes.io/name=culvert";
        if let Err(error) = self.kubectl(&format!("delete {pods} --now --wait=false")) {
            println!("The last agent could not be stopped: {error:#}");
        }
    }
}
