//! A workload as its source describes it. The state folder stores these types.

use std::net::IpAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{Identity, Subject};

/// A pod, or anything else that may be selected as one sandbox.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Workload {
    /// A unique and stable key: a pod's UID, or a cgroup's path.
    pub key: String,
    pub identity: Identity,
    /// The network namespace's file. Without it, the namespace of the workload's processes is used.
    pub netns: Option<PathBuf>,
    pub host_network: bool,
    pub host_pid: bool,
    /// `hostUsers: false`: the pod has a user namespace of its own.
    pub own_users: bool,
    /// The runtime class or handler, such as `gvisor`. It is empty for the default runtime.
    pub runtime: String,
    pub containers: Vec<Container>,
    /// The runtime or the API server says that one of the containers runs.
    #[serde(default)]
    pub running: bool,
    /// The Agent Sandbox `Sandbox` that owns the pod. A pod from a warm pool can have another name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub agent_sandbox: Option<String>,
    #[serde(default, skip_serializing_if = "PodDns::is_default")]
    pub dns: PodDns,
}

/// What a pod's spec says about its `resolv.conf` and its `/etc/hosts`. It takes the place of those
/// files for a fenced pod, which has no process on the node through which they could be read.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct PodDns {
    pub policy: DnsPolicy,
    /// These three are from `dnsConfig`, which adds to what the policy gives.
    pub servers: Vec<IpAddr>,
    pub searches: Vec<String>,
    pub ndots: Option<usize>,
    /// `hostAliases`, as lines of `/etc/hosts`.
    pub hosts: String,
}

/// A pod's `dnsPolicy`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum DnsPolicy {
    /// The node's settings. Despite its name, this is not the default.
    Default,
    /// Only what `dnsConfig` gives.
    None,
    #[default]
    #[serde(other)]
    ClusterFirst,
}

impl PodDns {
    pub(crate) fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Container {
    pub name: String,
    /// The runtime's id for the newest instance, which is part of its cgroup's name.
    pub id: Option<String>,
    /// The first process of that instance, as the node sees it, while it runs.
    pub pid: Option<u32>,
    /// What the container holds or can gain, by its OCI spec or else its `securityContext` and the
    /// runtimes' defaults. The names are in upper case, without `CAP_`.
    pub capabilities: Vec<String>,
    pub privileged: bool,
    /// The user and group that it is to start as, where its description says.
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    /// The container has ended and does not start again, like a finished init container.
    pub finished: bool,
}

/// Writes the name that logs use.
impl std::fmt::Display for Workload {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        Subject::from(&self.identity).fmt(f)
    }
}

impl Workload {
    /// False for a cgroup that a policy names directly.
    pub(crate) fn is_pod(&self) -> bool {
        !self.identity.namespace.is_empty()
    }

    /// Whether it waits in one of Agent Sandbox's warm pools. A claim must then find ready whatever
    /// takes long to make.
    pub(crate) fn is_warm(&self) -> bool {
        self.identity.labels.contains_key("agents.x-k8s.io/warm-pool-sandbox")
    }
}
