//! A pod as the API server describes it.

use std::collections::BTreeMap;

use kube::core::Object;
use serde::{Deserialize, Serialize};

use super::dns::{self, DnsConfig, HostAlias};
use super::privileges::Privileges;
use crate::model::{DnsPolicy, PodDns};

pub(crate) type Strings = BTreeMap<String, String>;

/// The few fields of a pod that matter here. The rest is never held in memory.
pub(crate) type ApiPod = Object<Spec, Status>;

/// A copy of the whole manifest, which is large and can hold secrets.
pub(crate) const LAST_APPLIED: &str = "kubectl.kubernetes.io/last-applied-configuration";

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Spec {
    init_containers: Vec<ContainerSpec>,
    containers: Vec<ContainerSpec>,
    ephemeral_containers: Vec<ContainerSpec>,
    host_network: bool,
    #[serde(rename = "hostPID")]
    host_pid: bool,
    share_process_namespace: bool,
    host_users: Option<bool>,
    runtime_class_name: String,
    restart_policy: String,
    security_context: SecurityContext,
    dns_policy: DnsPolicy,
    dns_config: DnsConfig,
    host_aliases: Vec<HostAlias>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct ContainerSpec {
    name: String,
    restart_policy: Option<String>,
    security_context: SecurityContext,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct SecurityContext {
    run_as_user: Option<u32>,
    run_as_group: Option<u32>,
    privileged: bool,
    capabilities: Capabilities,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct Capabilities {
    add: Vec<String>,
    drop: Vec<String>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Status {
    phase: String,
    init_container_statuses: Vec<ContainerStatus>,
    container_statuses: Vec<ContainerStatus>,
    ephemeral_container_statuses: Vec<ContainerStatus>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct ContainerStatus {
    name: String,
    #[serde(rename = "containerID")]
    id: String,
    state: ContainerState,
}

#[derive(Clone, Debug, Default, Deserialize)]
struct ContainerState {
    running: Option<serde_json::Value>,
    terminated: Option<Terminated>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Terminated {
    exit_code: i32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Declared {
    pub meta: Meta,
    /// The earliest `resourceVersion` at which the pod was seen with this metadata, or 0.
    #[serde(default)]
    pub version: u64,
    /// The pod's controller is an agent `Sandbox`, which makes its sandbox id credible.
    pub sandbox_owned: bool,
    /// That `Sandbox`'s name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub agent_sandbox: Option<String>,
    pub shape: Isolation,
    #[serde(default, skip_serializing_if = "PodDns::is_default")]
    pub dns: PodDns,
    pub containers: Vec<DeclaredContainer>,
    /// No container of the pod will start again.
    pub ended: bool,
    /// One of its containers runs. This is not cached, because a reboot would make it false.
    #[serde(skip)]
    pub running: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Meta {
    pub name: String,
    pub namespace: String,
    pub labels: Strings,
    pub annotations: Strings,
}

/// The namespaces that a pod shares with the node, and its runtime class or handler.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Isolation {
    pub host_network: bool,
    pub host_pid: bool,
    /// The pod's containers share one PID namespace.
    #[serde(default)]
    pub shared_pid: bool,
    pub own_users: bool,
    pub runtime: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DeclaredContainer {
    pub name: String,
    pub id: Option<String>,
    pub privileges: Privileges,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub finished: bool,
}

impl Declared {
    /// Returns a pod's UID and description.
    ///
    /// Mirror pods are ignored. They name the static pod that they mirror in an annotation, which
    /// anyone could write to relabel another's pod, so static pods are learnt from the runtime.
    pub(crate) fn read(pod: ApiPod) -> Option<(String, Self)> {
        let version = version(&pod);
        let Object { metadata, spec, status, .. } = pod;
        let status = status.unwrap_or_default();
        let mut annotations = metadata.annotations.unwrap_or_default();
        if annotations.contains_key("kubernetes.io/config.mirror") {
            return None;
        }
        annotations.remove(LAST_APPLIED);
        let owner = metadata.owner_references.into_iter().flatten().find(|owner| {
            owner.controller == Some(true)
                && owner.kind == "Sandbox"
                && owner.api_version.starts_with("agents.x-k8s.io/")
        });
        let init_policy = if spec.restart_policy == "Never" { "Never" } else { "OnFailure" };
        let groups = [
            (&spec.init_containers, &status.init_container_statuses, init_policy),
            (&spec.containers, &status.container_statuses, &spec.restart_policy),
            (&spec.ephemeral_containers, &status.ephemeral_container_statuses, "Never"),
        ];
        let mut statuses = groups.iter().flat_map(|(_, statuses, _)| *statuses);
        let running = statuses.any(|status| status.state.running.is_some());
        let shared = &spec.security_context;
        let containers = groups.into_iter().flat_map(|(specs, statuses, policy)| {
            specs.iter().map(move |spec| container(spec, shared, statuses, policy))
        });
        let declared = Self {
            containers: containers.collect(),
            meta: Meta {
                name: metadata.name?,
                namespace: metadata.namespace?,
                labels: metadata.labels.unwrap_or_default(),
                annotations,
            },
            version,
            sandbox_owned: owner.is_some(),
            agent_sandbox: owner.map(|owner| owner.name),
            shape: Isolation {
                host_network: spec.host_network,
                host_pid: spec.host_pid,
                shared_pid: spec.share_process_namespace,
                own_users: spec.host_users == Some(false),
                runtime: spec.runtime_class_name,
            },
            dns: dns::read(spec.dns_policy, spec.dns_config, &spec.host_aliases),
            ended: matches!(status.phase.as_str(), "Succeeded" | "Failed"),
            running,
        };
        Some((metadata.uid?, declared))
    }
}

/// A pod's `resourceVersion`, or 0 if that is not a number.
pub(crate) fn version(pod: &ApiPod) -> u64 {
    pod.metadata.resource_version.as_ref().and_then(|text| text.parse().ok()).unwrap_or(0)
}

fn container(
    spec: &ContainerSpec,
    shared: &SecurityContext,
    statuses: &[ContainerStatus],
    policy: &str,
) -> DeclaredContainer {
    let status = statuses.iter().find(|status| status.name == spec.name);
    let exit = status.and_then(|status| Some(status.state.terminated.as_ref()?.exit_code));
    let SecurityContext { run_as_user, run_as_group, privileged, capabilities } =
        &spec.security_context;
    DeclaredContainer {
        name: spec.name.clone(),
        id: status.and_then(|status| Some(status.id.split_once("://")?.1.to_owned())),
        privileges: Privileges::requested(&capabilities.add, &capabilities.drop, *privileged),
        uid: run_as_user.or(shared.run_as_user),
        gid: run_as_group.or(shared.run_as_group),
        finished: match spec.restart_policy.as_deref().unwrap_or(policy) {
            "Never" => exit.is_some(),
            "OnFailure" => exit == Some(0),
            _ => false,
        },
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn read(mut pod: Value) -> Option<Declared> {
        for (field, value) in [("name", "a"), ("namespace", "n"), ("uid", "u")] {
            pod["metadata"][field] = value.into();
        }
        Some(Declared::read(serde_json::from_value(pod).unwrap())?.1)
    }

    #[test]
    fn a_container_is_finished_only_if_it_will_not_start_again() {
        let exited =
            |name, code| json!({"name": name, "state": {"terminated": {"exitCode": code}}});
        let pod = read(json!({
            "spec": {
                "restartPolicy": "Always",
                "initContainers": [{"name": "done"}, {"name": "failed"}, {"name": "sidecar", "restartPolicy": "Always"}],
                "containers": [{"name": "main"}],
                "ephemeralContainers": [{"name": "debug"}],
            },
            "status": {
                "initContainerStatuses": [exited("done", 0), exited("failed", 1), exited("sidecar", 0)],
                "containerStatuses": [exited("main", 0)],
                "ephemeralContainerStatuses": [exited("debug", 1)],
            },
        }));
        let finished = pod.unwrap().containers.into_iter().filter(|container| container.finished);
        assert_eq!(finished.map(|container| container.name).collect::<Vec<_>>(), ["done", "debug"]);
    }

    #[test]
    fn only_a_controlling_agent_sandbox_counts_as_the_owner() {
        let owned = |api: &str, controller: bool| {
            let owner = json!({"apiVersion": api, "kind": "Sandbox", "name": "s", "uid": "o", "controller": controller});
            read(json!({"metadata": {"ownerReferences": [owner]}, "spec": {}}))
                .unwrap()
                .sandbox_owned
        };
        assert!(owned("agents.x-k8s.io/v1alpha1", true));
        assert!(!owned("agents.x-k8s.io/v1alpha1", false));
        assert!(!owned("agents.x-k8s.io.example/v1", true));
    }

    #[test]
    fn a_mirror_pod_cannot_speak_for_another_pod() {
        let annotations = json!({"kubernetes.io/config.mirror": "victim"});
        assert_eq!(read(json!({"metadata": {"annotations": annotations}, "spec": {}})), None);
    }

    #[test]
    fn the_dns_settings_are_read_and_an_odd_value_is_skipped() {
        let dns = |spec: Value| read(json!({"spec": spec})).unwrap().dns;
        let options = json!([{"name": "edns0"}, {"name": "ndots", "value": "2"}]);
        let read = dns(json!({
            "dnsPolicy": "None",
            "dnsConfig": {"nameservers": ["192.0.2.53", "010.0.0.1"], "searches": ["lan"], "options": options},
            "hostAliases": [{"ip": "10.0.5.7", "hostnames": ["db", "db.example.com"]}],
        }));
        let expected = PodDns {
            policy: DnsPolicy::None,
            servers: vec![[192, 0, 2, 53].into()],
            searches: vec!["lan".into()],
            ndots: Some(2),
            hosts: "10.0.5.7 db db.example.com\n".into(),
        };
        assert_eq!(read, expected);
        for value in [json!("-1"), json!("99999999999999999999"), json!(null)] {
            let config = json!({"options": [{"name": "ndots", "value": value}]});
            let spec = json!({"dnsPolicy": "ClusterFirstWithHostNet", "dnsConfig": config});
            assert_eq!(dns(spec), PodDns::default(), "{value}");
        }
    }

    #[test]
    fn shared_namespaces_and_the_runtime_class_are_read() {
        let spec = json!({"hostPID": true, "hostUsers": false, "runtimeClassName": "gvisor"});
        let shape = Isolation {
            host_network: false,
            host_pid: true,
            shared_pid: false,
            own_users: true,
            runtime: "gvisor".into(),
        };
        assert_eq!(read(json!({"spec": spec})).unwrap().shape, shape);
    }
}
