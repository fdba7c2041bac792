//! A pod, started with the same steps and CRI calls as the kubelet's.

use std::collections::BTreeMap;
use std::fs;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result};
use culvert_tests::cluster::{DNS_ADDRESS, NODE, Origin, WORKLOAD_IMAGE};
use culvert_tests::{USER, culvert_binary, wait_for};
use serde_json::{Value, json};

use super::node::{GVISOR, NAMESPACE};
use super::{Driver, Node, wire};

static PODS: AtomicU32 = AtomicU32::new(0);

/// The containers that every pod declares. A test starts those that it needs.
const CONTAINERS: [&str; 3] = ["proxy", "main", "other"];

/// What keeps a pod apart from the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Isolation {
    Runc,
    /// runc with a user namespace, as `hostUsers: false` asks for.
    UserNamespace,
    Gvisor,
}

/// A container with no capabilities.
pub struct Container {
    pub name: &'static str,
    pub script: String,
    pub uid: u32,
    /// Places the container below this cgroup, and not below the pod's.
    pub cgroup_parent: Option<&'static str>,
}

impl Container {
    pub fn new(name: &'static str, script: &str) -> Self {
        Self { name, script: script.into(), uid: USER, cgroup_parent: None }
    }

    /// Its first process dials at once, and exits with 0 if it is answered and otherwise with 1.
    pub fn dialing(name: &'static str, origin: &Origin) -> Self {
        Self::new(name, &format!("exec {}", origin.dial().join(" ")))
    }
}

/// Dropping it removes the pod from the runtime, the API server and the cgroup tree.
pub struct Pod<'a> {
    pub name: String,
    node: &'a Node,
    cgroup: String,
    config: wire::Sandbox,
    sandbox_id: Option<String>,
    statuses: Vec<Value>,
}

impl Node {
    /// Creates a pod and starts its sandbox, with no container yet.
    pub fn pod(&self, isolation: Isolation) -> Result<Pod<'_>> {
        self.pod_of_kubelet(self.driver, isolation)
    }

    /// As [`Node::pod`], for a kubelet whose cgroup driver may differ from the runtime's.
    pub fn pod_of_kubelet(&self, kubelet: Driver, isolation: Isolation) -> Result<Pod<'_>> {
        self.start_pod(kubelet, isolation, json!({}))
    }

    /// As [`Node::pod`], with more fields in its spec. A `dnsConfig` must go with `dnsPolicy: None`.
    pub fn pod_with(&self, isolation: Isolation, spec: Value) -> Result<Pod<'_>> {
        self.start_pod(self.driver, isolation, spec)
    }

    fn start_pod(&self, kubelet: Driver, isolation: Isolation, spec: Value) -> Result<Pod<'_>> {
        let index = PODS.fetch_add(1, Ordering::Relaxed);
        let name = format!("pod-{index}");
        let handler = (isolation == Isolation::Gvisor).then_some(GVISOR);
        let dns = dns_of(&spec)?;
        let uid = self.create_pod_object(&name, handler, spec)?;
        let cgroup = self.create_pod_cgroup(kubelet, &uid)?;

        let range = vec![wire::IdMapping { host_id: (index + 1) << 16, length: 1 << 16 }];
        let users =
            wire::UserNamespace { mode: wire::NAMESPACE_OF_POD, uids: range.clone(), gids: range };
        let users = (isolation == Isolation::UserNamespace).then_some(users);
        let namespaces = wire::Namespaces { pid: wire::NAMESPACE_OF_CONTAINER, users };
        let labels = [("name", &*name), ("namespace", NAMESPACE), ("uid", &uid)];
        let config = wire::Sandbox {
            labels: labels
                .map(|(key, value)| (format!("io.kubernetes.pod.{key}"), value.into()))
                .into(),
            metadata: wire::SandboxMetadata {
                name: name.clone(),
                uid,
                namespace: NAMESPACE.into(),
            },
            hostname: name.clone(),
            log_directory: format!("/var/log/pods/{name}"),
            dns,
            linux: wire::LinuxSandbox {
                cgroup_parent: cgroup.clone(),
                security: wire::SandboxSecurity { namespaces },
            },
        };
        let runtime_handler = handler.unwrap_or_default().into();
        let request = wire::RunSandbox { config: config.clone(), runtime_handler };
        let mut pod =
            Pod { name, node: self, cgroup, config, sandbox_id: None, statuses: Vec::new() };
        pod.sandbox_id = Some(self.cri().call::<wire::Name>("RunPodSandbox", request)?.name);
        Ok(pod)
    }

    /// Returns the pod's UID. This API server predates `hostUsers`, so only CRI carries that.
    fn create_pod_object(
        &self,
        name: &str,
        runtime_class: Option<&str>,
        mut spec: Value,
    ) -> Result<String> {
        let security =
            json!({"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}});
        let containers = CONTAINERS.map(
            |name| json!({"name": name, "image": WORKLOAD_IMAGE, "securityContext": security}),
        );
        spec["nodeName"] = NODE.into();
        spec["automountServiceAccountToken"] = false.into();
        spec["runtimeClassName"] = runtime_class.into();
        spec["containers"] = json!(containers);
        let metadata = json!({"name": name, "namespace": NAMESPACE});
        let object = json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec});
        let create = ["create", "--validate=false", "-f-", "--output=jsonpath={.metadata.uid}"];
        self.cluster().run_with_input("kubectl", &create, &object.to_string())
    }
}

impl Pod<'_> {
    /// Starts a container, reports it to the API server, and returns the runtime's id for it.
    pub fn start(&mut self, container: Container) -> Result<String> {
        let (cri, name) = (self.node.cri(), container.name);
        let id: wire::Name = cri.call("CreateContainer", self.describe(container)?)?;
        cri.call::<()>("StartContainer", id.clone())?;

        self.statuses.push(json!({
            "name": name,
            "containerID": format!("containerd://{}", id.name),
            "state": {"running": {}},
        }));
        let status = json!({"status": {"phase": "Running", "containerStatuses": self.statuses}});
        self.kubectl(&format!("patch --subresource=status --type=merge --patch={status}"))?;
        Ok(id.name)
    }

    /// Runs a container to its end, and returns its exit code.
    pub fn run(&mut self, container: Container) -> Result<i32> {
        let id = wire::Name { name: self.start(container)? };
        wait_for("the container to exit", || {
            let wire::StatusResponse { status } =
                self.node.cri().call("ContainerStatus", id.clone())?;
            Ok((status.state == wire::CONTAINER_EXITED).then_some(status.exit_code))
        })
    }

    /// Runs a script in a running container, and returns all its output.
    pub fn exec(&self, container_id: &str, script: &str) -> Result<String> {
        let request = wire::Exec { container_id: container_id.into(), command: shell(script) };
        let wire::ExecResponse { stdout, stderr } = self.node.cri().call("ExecSync", request)?;
        Ok(stdout + &stderr)
    }

    /// What a container has printed.
    pub fn log(&self, container: &str) -> Result<String> {
        let path = format!("{}/{container}.log", self.config.log_directory);
        Ok(fs::read_to_string(self.node.cluster().file(&path))?)
    }

    /// Waits for an Event about the pod with `reason`, and returns its message.
    pub fn wait_for_event(&self, reason: &str) -> Result<String> {
        let fields = format!("involvedObject.name={},reason={reason}", self.name);
        wait_for(&format!("an Event with {fields}"), || {
            let events =
                self.node.cluster().get_json(&format!("events -A --field-selector={fields}"))?;
            Ok(events["items"][0]["message"].as_str().map(String::from))
        })
    }

    fn describe(&self, container: Container) -> Result<wire::CreateContainer> {
        let Container { name, script, uid, cgroup_parent } = container;
        let mut sandbox = self.config.clone();
        if let Some(parent) = cgroup_parent {
            sandbox.linux.cgroup_parent = parent.into();
        }
        let mut labels: BTreeMap<_, _> = sandbox.labels.clone();
        labels.insert("io.kubernetes.container.name".into(), name.into());
        let culvert = wire::Mount {
            container_path: "/usr/bin/culvert".into(),
            host_path: culvert_binary()?.display().to_string(),
            readonly: true,
        };
        let security = wire::ContainerSecurity {
            capabilities: wire::Capabilities { drop: vec!["ALL".into()] },
            namespaces: sandbox.linux.security.namespaces.clone(),
            run_as_user: Some(uid.into()),
            no_new_privs: true,
        };
        let config = wire::Container {
            metadata: name.into(),
            image: WORKLOAD_IMAGE.into(),
            command: shell(&script),
            mounts: script.contains("culvert").then_some(culvert).into_iter().collect(),
            labels,
            log_path: format!("{name}.log"),
            linux: wire::LinuxContainer { security },
        };
        let sandbox_id = self.sandbox_id.clone().context("the pod has no sandbox")?;
        Ok(wire::CreateContainer { sandbox_id, config, sandbox })
    }

    fn kubectl(&self, command: &str) -> Result<String> {
        self.node.cluster().words(&format!("kubectl -n {NAMESPACE} {command} pod/{}", self.name))
    }

    fn remove(&mut self) -> Result<()> {
        if let Some(name) = self.sandbox_id.take() {
            for method in ["StopPodSandbox", "RemovePodSandbox"] {
                self.node.cri().call::<()>(method, wire::Name { name: name.clone() })?;
            }
        }
        self.node.remove_pod_cgroup(&self.cgroup)?;
        self.kubectl("delete --force --wait=false").map(drop)
    }
}

impl Drop for Pod<'_> {
    fn drop(&mut self) {
        if let Err(error) = self.remove() {
            eprintln!("cannot remove {}: {error:#}", self.name);
        }
    }
}

/// The settings that the kubelet gives the runtime for a pod's `resolv.conf`.
fn dns_of(spec: &Value) -> Result<wire::Dns> {
    let Some(config) = spec.get("dnsConfig") else {
        let starts = [&format!("{NAMESPACE}.svc."), "svc.", ""];
        return Ok(wire::Dns {
            servers: vec![DNS_ADDRESS.to_string()],
            searches: starts.map(|start| format!("{start}cluster.local")).into(),
            options: vec!["ndots:5".into()],
        });
    };
    let list = |key: &str| serde_json::from_value(config[key].clone());
    Ok(wire::Dns { servers: list("nameservers")?, searches: list("searches")?, options: vec![] })
}

fn shell(script: &str) -> Vec<String> {
    ["sh", "-c", script].map(String::from).into()
}
