//! The one node, with Culvert installed.

use std::ops::Deref;
use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Context, Result, anyhow, ensure};
use culvert_tests::cluster::Cluster;
use serde_json::Value;

use super::{Origin, eventually, items};

pub const CHART: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/chart");
pub const AGENT_NAMESPACE: &str = "culvert-system";
const AGENTS: &str = "--selector=app.kubernetes.io/name=culvert";

static NODE: LazyLock<Result<Node>> = LazyLock::new(Node::boot);

pub struct Node(Cluster);

impl Deref for Node {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.0
    }
}

impl Node {
    pub(super) fn get() -> Result<&'static Self> {
        NODE.as_ref().map_err(|error| anyhow!("the node did not come up: {error:#}"))
    }

    fn boot() -> Result<Self> {
        let image = std::env::var("CULVERT_IMAGE")
            .context("no CULVERT_IMAGE: use `cargo xtask test cluster`")?;
        let node = Self(Cluster::up()?);
        node.import(Path::new(&image))?;
        node.add_address(Origin::ADDRESS)?;
        Origin::serve(&node, 80)?;
        Origin::publish(&node)?;
        node.install(&[])?;
        node.wait_for_nri()?;
        Ok(node)
    }

    /// Installs the chart, or changes its values, and waits until the pods have followed.
    pub fn install(&self, values: &[&str]) -> Result<()> {
        let mut args =
            vec!["upgrade", "--install", "--reset-values", "--create-namespace", "culvert", CHART];
        args.extend(["--namespace", AGENT_NAMESPACE]);
        args.extend(values.iter().flat_map(|value| ["--set", value]));
        self.helm(&args)?;
        self.wait_for_rollout()
    }

    pub fn wait_for_rollout(&self) -> Result<()> {
        let rolled_out = eventually(|| {
            let set = self.get_json(&format!("-n {AGENT_NAMESPACE} daemonset/culvert"))?;
            let count = |field| set["status"][field].as_u64().unwrap_or(0) as usize;
            let counts =
                ["desiredNumberScheduled", "updatedNumberScheduled", "numberReady"].map(count);
            ensure!(set["status"]["observedGeneration"] == set["metadata"]["generation"]);
            let pods = self.agent_pods()?;
            ensure!(counts == [pods.len(); 3], "{} pods, and {}", pods.len(), set["status"]);
            ensure!(pods.iter().all(|pod| pod["metadata"]["deletionTimestamp"].is_null()));
            Ok(())
        });
        rolled_out.with_context(|| self.agent_log())
    }

    pub fn agent_pods(&self) -> Result<Vec<Value>> {
        Ok(items(&self.get_json(&format!("-n {AGENT_NAMESPACE} pods {AGENTS}"))?["items"]).to_vec())
    }

    pub fn wait_for_nri(&self) -> Result<()> {
        self.wait_for_source("nri", true)
    }

    /// Waits until the agent says that one of its sources works, or that it does not.
    pub fn wait_for_source(&self, name: &str, up: bool) -> Result<()> {
        let series = format!(r#"culvert_source_up{{source="{name}"}} {}"#, u8::from(up));
        eventually(|| {
            ensure!(self.ask_agent("/metrics")?.contains(&series), "no {series}");
            Ok(())
        })
    }

    /// The end of the newest agent's standard error, read from the node so that it needs no API server.
    pub fn agent_log(&self) -> String {
        let newest = format!("$(ls -t /var/log/pods/{AGENT_NAMESPACE}_*/*/*.log | head -n 1)");
        let log = self.run(
            "sh",
            &["-c", &format!("grep ' stderr ' \"{newest}\" | tail -n 30 | cut -d ' ' -f 4-")],
        );
        log.unwrap_or_else(|error| error.to_string())
    }

    /// Fetches a path from the agent's port.
    pub fn ask_agent(&self, path: &str) -> Result<String> {
        self.words(&format!(
            "curl --silent --show-error --fail-with-body http://127.0.0.1:9464{path}"
        ))
    }

    /// The sandboxes in `culvert status`.
    pub fn sandboxes(&self) -> Result<Vec<Value>> {
        let status = self.words(&format!(
            "kubectl exec -n {AGENT_NAMESPACE} daemonset/culvert -- culvert status --json"
        ))?;
        Ok(items(&serde_json::from_str::<Value>(&status)?["sandboxes"]).to_vec())
    }

    /// The runtime's id for the one running container whose labels match a `ctr` filter.
    pub(super) fn container_id(&self, filter: &str) -> Result<String> {
        let known = self.run("ctr", &["containers", "list", "--quiet", filter])?;
        let tasks = self.words("ctr tasks list")?;
        let running =
            |id: &&str| tasks.lines().any(|task| task.starts_with(id) && task.contains("RUNNING"));
        known
            .lines()
            .find(running)
            .map(String::from)
            .with_context(|| format!("nothing runs with {filter}"))
    }

    /// Kills the agent as a crash would, and waits until the kubelet has started the next.
    pub fn crash_agent(&self) -> Result<()> {
        let filter = super::pod::filter(AGENT_NAMESPACE, None, "agent");
        let old = self.container_id(&filter)?;
        self.words(&format!("ctr tasks kill --signal=KILL {old}"))?;
        eventually(|| {
            ensure!(self.container_id(&filter)? != old, "the old agent still runs");
            self.ask_agent("/readyz").map(drop)
        })?;
        self.wait_for_nri()
    }
}
