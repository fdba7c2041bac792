//! The agent as a process of a node, following its API server and its runtime.

use std::fs;

use anyhow::{Context, Result};
use culvert_tests::cluster::NODE;
use culvert_tests::{Process, culvert_binary, wait_for, wait_until};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};

use super::node::NAMESPACE;
use super::{Node, Pod, logged_states};

const POLICY: &str = "/run/policy.yaml";

/// Dropping it ends the agent, and removes its programs and state from the node.
pub struct Agent<'a> {
    /// The agent's process, as this machine numbers it.
    pub pid: Pid,
    node: &'a Node,
    /// The agent's parent, which has entered the node's namespaces for it.
    nsenter: Process,
}

impl Node {
    /// Starts an agent whose policy selects every pod, and has the other fields of `spec`.
    pub fn agent(&self, spec: Value) -> Result<Agent<'_>> {
        Agent::start(self, spec, true)
    }

    pub fn agent_without_nri(&self, spec: Value) -> Result<Agent<'_>> {
        Agent::start(self, spec, false)
    }
}

impl<'a> Agent<'a> {
    fn start(node: &'a Node, mut spec: Value, nri: bool) -> Result<Self> {
        spec["selector"] = json!({"namespaces": [NAMESPACE]});
        let (kind, metadata) = ("ClusterEgressPolicy", json!({"name": "sandboxes"}));
        let policy = json!({"apiVersion": "culvert.dev/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec});
        fs::write(node.cluster().file(POLICY), policy.to_string())?;

        let mut command = node.cluster().command(culvert_binary()?);
        command.args(["agent", "--policy", POLICY, "--node-name", NODE]);
        let nsenter = Process::spawn(command.args((!nri).then_some("--no-nri")))?;
        let pid = wait_for("the agent's process", || child_of(nsenter.pid()))?;
        let mut agent = Self { pid, node, nsenter };
        wait_until("the agent to be ready", || {
            agent.nsenter.ensure_running()?;
            let has_nri = || agent.get("/metrics").contains(r#"source_up{source="nri"} 1"#);
            Ok(agent.readiness() == "200" && (!nri || has_nri()))
        })?;
        Ok(agent)
    }

    /// The body of an answer from the agent's port, and then its status code.
    fn get(&self, path: &str) -> String {
        let curl = format!("curl --silent --write-out %{{http_code}} http://127.0.0.1:9464{path}");
        self.node.cluster().words(&curl).unwrap_or_default()
    }

    /// The status code of `/readyz`, or nothing if the agent does not answer.
    pub fn readiness(&self) -> String {
        let mut answer = self.get("/readyz");
        answer.split_off(answer.len().saturating_sub(3))
    }

    fn culvert(&self, args: &[&str]) -> Result<String> {
        self.node.cluster().run(&culvert_binary()?.to_string_lossy(), args)
    }

    /// Waits until a pod has `state`, and returns its entry in the status.
    pub fn wait_for_state(&self, pod: &Pod, state: &str) -> Result<Value> {
        let mut last = None;
        let waited = wait_for(&format!("{} to be {state}", pod.name), || {
            let status: Value = serde_json::from_str(&self.culvert(&["status", "--json"])?)?;
            let mut entries = status["sandboxes"].as_array().into_iter().flatten();
            last = entries.find(|entry| entry["name"] == pod.name).cloned();
            Ok(last.clone().filter(|entry| entry["state"] == state))
        });
        let last = last.unwrap_or_default();
        waited.with_context(|| format!("it was last {}: {}", last["state"], last["reason"]))
    }

    /// Every state that a pod has had, in order.
    pub fn states(&self, pod: &Pod) -> Result<Vec<String>> {
        Ok(logged_states(&self.nsenter.stderr()?, &format!("{NAMESPACE}/{}", pod.name)))
    }

    fn remove(&mut self) -> Result<()> {
        if self.nsenter.ensure_running().is_ok() {
            kill(self.pid, Signal::SIGKILL)?;
            // nsenter stops when its child does, so it may need to be continued before it can exit.
            kill(self.nsenter.pid(), Signal::SIGCONT)?;
            self.nsenter.wait()?;
        }
        self.culvert(&["cleanup"]).map(drop)
    }
}

impl Drop for Agent<'_> {
    fn drop(&mut self) {
        let log = self.nsenter.stderr().unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        eprintln!("--- the agent's log\n{}", lines[lines.len().saturating_sub(40)..].join("\n"));
        if let Err(error) = self.remove() {
            eprintln!("cannot remove the agent: {error:#}");
        }
    }
}

fn child_of(parent: Pid) -> Result<Option<Pid>> {
    let line = format!("\nPPid:\t{parent}\n");
    Ok(fs::read_dir("/proc")?.flatten().find_map(|process| {
        let pid = Pid::from_raw(process.file_name().to_str()?.parse().ok()?);
        fs::read_to_string(process.path().join("status")).ok()?.contains(&line).then_some(pid)
    }))
}
