//! Where workloads and policies come from: files, the cgroup tree, Kubernetes and the runtime.

pub mod cgroups;
mod feed;
pub mod files;
pub mod kubernetes;
pub mod substrate;

use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

pub use feed::Feed;

use crate::policy::{Identity, Policy};

/// How sources reach the controller.
pub type Updates = mpsc::UnboundedSender<Update>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Origin {
    Files,
    Kubernetes,
}

#[derive(Debug)]
pub enum Update {
    /// Replaces every policy from one origin. `errors` counts those that are invalid right now,
    /// for which the source passes on the last good version.
    Policies { origin: Origin, policies: Vec<Arc<Policy>>, errors: usize },
    /// Adds or replaces a workload, selected or not. `done` is answered once the workload's rules
    /// and exemption are in the kernel, or at once if no policy selects it.
    Workload { workload: Box<Workload>, done: Option<oneshot::Sender<Result<(), String>>> },
    /// The source no longer lists this workload. It stays enforced until its last process ends.
    Gone { key: String },
    /// Kubernetes has reported every policy and every running pod at least once.
    Synced,
    /// Whether a watch or a socket that the agent learns from works now.
    Source { name: String, up: bool },
}

/// A pod, or anything else that may be selected as one sandbox.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Workload {
    /// Unique and stable: a pod's UID, or a cgroup's path.
    pub key: String,
    pub identity: Identity,
    /// The network namespace's file. Absent: that of the workload's processes.
    pub netns: Option<PathBuf>,
    pub host_network: bool,
    pub host_pid: bool,
    /// `hostUsers: false`: the pod has a user namespace of its own.
    pub own_users: bool,
    /// The runtime class or handler, such as `gvisor`. Empty: the default.
    pub runtime: String,
    pub containers: Vec<Container>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Container {
    pub name: String,
    /// The runtime's id for the newest instance, which is part of its cgroup's name.
    pub id: Option<String>,
    /// The first process of that instance, as the node sees it, while it runs.
    pub pid: Option<u32>,
    /// What the container holds or can gain, by its OCI spec or else its `securityContext` and the
    /// runtimes' defaults. Upper case, without `CAP_`.
    pub capabilities: Vec<String>,
    pub privileged: bool,
    /// The user and group that it is to start as, where its description says.
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    /// The container has ended and does not start again, like a finished init container.
    pub finished: bool,
}

/// As logs name it.
impl std::fmt::Display for Workload {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Identity { namespace, name, .. } = &self.identity;
        if self.is_pod() { write!(f, "{namespace}/{name}") } else { f.write_str(name) }
    }
}

impl Workload {
    /// False for a cgroup that a policy names directly.
    pub fn is_pod(&self) -> bool {
        !self.identity.namespace.is_empty()
    }
}
