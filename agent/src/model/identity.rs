//! How a sandbox is identified: to selectors, to people and to the kernel.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

/// What a selector is matched against.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// The pod's name, an actor's id, a container's name, or a cgroup's path.
    pub name: String,
    /// Empty outside Kubernetes.
    pub namespace: String,
    /// What `sandboxIds` matches: OpenShell's id or an actor's id, and otherwise the name.
    pub sandbox_id: String,
    pub labels: BTreeMap<String, String>,
    pub annotations: BTreeMap<String, String>,
    /// The cgroup, as a path from the root of the hierarchy, once it is known.
    pub cgroup: Option<String>,
    /// What a grant selects by, since no later sandbox has it: a pod's UID, or a cgroup's id with
    /// the boot's. It is empty until it is known.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub instance: String,
}

impl Identity {
    /// The one label of a container that `culvert hook` has announced.
    pub const CONTAINER_ID: &str = "culvert.dev/container-id";

    /// Whether it is such a container. A selector then needs no `cgroups` to match it.
    pub fn is_container(&self) -> bool {
        self.namespace.is_empty() && self.labels.contains_key(Self::CONTAINER_ID)
    }

    /// What `sandboxIds` matches. A container also keeps the id that it has without the hook.
    pub fn sandbox_ids(&self) -> impl Iterator<Item = &str> {
        let path = self.cgroup.as_deref().filter(|_| self.is_container());
        std::iter::once(&*self.sandbox_id).chain(path)
    }
}

/// The sandbox that an event or a metric is about.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Subject {
    pub name: String,
    pub namespace: String,
    pub sandbox_id: String,
}

impl From<&Identity> for Subject {
    fn from(identity: &Identity) -> Self {
        let Identity { name, namespace, sandbox_id, .. } = identity;
        Self { name: name.clone(), namespace: namespace.clone(), sandbox_id: sandbox_id.clone() }
    }
}

impl Subject {
    /// Whether `text` is this sandbox's name, `NAMESPACE/NAME` or sandbox id.
    pub(crate) fn is_named(&self, text: &str) -> bool {
        let name = text.strip_prefix(&self.namespace).and_then(|rest| rest.strip_prefix('/'));
        [&self.name, &self.sandbox_id].iter().any(|own| *own == text)
            || name == Some(&self.name)
            || self.name.strip_prefix('/') == Some(text)
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.namespace.as_str() {
            "" => f.write_str(&self.name),
            namespace => write!(f, "{namespace}/{}", self.name),
        }
    }
}

/// The kernel's id for a cgroup, which is its inode number. It is never reused before a reboot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CgroupId(pub u64);

impl fmt::Display for CgroupId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One particular process. A later process with the same PID is a different one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Process {
    /// In clock ticks since boot. It comes first, so that processes sort by age.
    pub started: u64,
    pub pid: u32,
}
