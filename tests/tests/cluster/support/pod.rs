//! A pod on the node, and the questions that tests ask of it.

use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result, ensure};
use culvert_tests::cluster::WORKLOAD_IMAGE;
use serde_json::{Value, json};

use super::{Origin, Space, eventually, items};

static EXECS: AtomicUsize = AtomicUsize::new(0);

/// A container with no capabilities.
pub fn container(name: &str, command: &[impl AsRef<str>]) -> Value {
    let command: Vec<_> = command.iter().map(AsRef::as_ref).collect();
    let security = json!({"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}});
    json!({"name": name, "image": WORKLOAD_IMAGE, "command": command, "securityContext": security})
}

/// A `ctr` filter for a container.
pub(super) fn filter(namespace: &str, pod: Option<&str>, container: &str) -> String {
    let labels = [
        ("pod.namespace", Some(namespace)),
        ("pod.name", pod),
        ("container.name", Some(container)),
    ];
    let terms = labels
        .iter()
        .filter_map(|(key, value)| Some(format!(r#"labels."io.kubernetes.{key}"=={}"#, (*value)?)));
    terms.collect::<Vec<_>>().join(",")
}

pub struct Pod<'a> {
    pub(super) space: &'a Space,
    pub name: String,
}

impl Pod<'_> {
    pub fn object(&self) -> Result<Value> {
        self.space.node.get_json(&format!("-n {} pod/{}", self.space.name, self.name))
    }

    /// The runtime's id for the running instance of `agent`.
    pub fn agent_id(&self) -> Result<String> {
        self.space.node.container_id(&filter(&self.space.name, Some(&self.name), "agent"))
    }

    /// Runs curl in `agent`, told to ignore any proxy. It goes through the runtime, so it works
    /// while the kubelet or the API server is down.
    pub fn curl(&self, url: &str) -> Result<()> {
        let exec = format!(
            "ctr tasks exec --exec-id={} {}",
            EXECS.fetch_add(1, Ordering::Relaxed),
            self.agent_id()?
        );
        let body =
            self.space.node.words(&format!("{exec} curl -sS --max-time 60 --noproxy * {url}"))?;
        ensure!(body == Origin::GREETING, "the answer was {body:?}");
        Ok(())
    }

    pub fn dial_outside(&self) -> Result<()> {
        self.curl(&self.space.outside.url())
    }

    /// Checks that curl cannot get out directly.
    pub fn check_blocked(&self) -> Result<()> {
        let before = self.space.outside.arrivals();
        let refusal = self.dial_outside().err().context("a direct connection got out")?;
        ensure!(refusal.to_string().contains("curl: ("), "curl did not run: {refusal}");
        ensure!(self.space.outside.arrivals() == before, "a direct connection got out");
        Ok(())
    }

    /// Checks that curl gets out through the proxy, once that listens, and in no other way.
    pub fn check_enforced(&self) -> Result<()> {
        eventually(|| self.curl(&format!("http://{}/", Origin::NAME)))?;
        self.check_blocked()
    }

    /// The pod's entry in `culvert status`, if it has one.
    pub fn status(&self) -> Result<Option<Value>> {
        let ours = |sandbox: &Value| {
            sandbox["name"] == *self.name && sandbox["namespace"] == *self.space.name
        };
        Ok(self.space.node.sandboxes()?.into_iter().find(ours))
    }

    pub fn wait_for_state(&self, state: &str) -> Result<Value> {
        eventually(|| {
            let status = self.status()?.context("the pod is no sandbox")?;
            ensure!(status["state"] == state, "{status}");
            Ok(status)
        })
    }

    /// The folder of the pod's cgroup on the node.
    pub fn cgroup(&self) -> Result<String> {
        let root = self
            .space
            .node
            .words("findmnt --noheadings --first-only --types=cgroup2 --output=TARGET")?;
        let uid = self.object()?["metadata"]["uid"].take();
        Ok(format!(
            "{}/kubepods/besteffort/pod{}",
            root.trim(),
            uid.as_str().context("a pod has a UID")?
        ))
    }

    /// How many programs are attached to a pod's cgroup.
    pub fn programs(&self, cgroup: &str) -> Result<usize> {
        let listed = self.space.node.words(&format!("bpftool --json cgroup show {cgroup}"))?;
        Ok(if listed.trim().is_empty() { 0 } else { items(&serde_json::from_str(&listed)?).len() })
    }

    /// Waits until nothing of the agent's refers to the pod.
    pub fn wait_for_release(&self, cgroup: &str) -> Result<()> {
        let (node, label) = (self.space.node, format!("namespace=\"{}\"", self.space.name));
        eventually(|| {
            ensure!(self.status()?.is_none(), "the pod is still a sandbox");
            ensure!(!node.ask_agent("/metrics")?.contains(&label), "the pod still has metrics");
            let removed = node.run("test", &["-d", cgroup]).is_err();
            ensure!(removed || self.programs(cgroup)? == 0, "the pod still has programs");
            Ok(())
        })
    }
}
