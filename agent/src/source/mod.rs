//! Where workloads and policies come from: files, the cgroup tree, Kubernetes and the runtime.

pub(crate) mod cgroups;
pub mod containers;
mod feed;
pub mod files;
pub mod kubernetes;
pub(crate) mod substrate;

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use containers::{Admission, Announcement};
pub(crate) use feed::Feed;

use crate::model::Workload;
use crate::policy::Policy;

/// The channel on which sources send updates to the controller.
pub(crate) type Updates = mpsc::UnboundedSender<Update>;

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
    /// `culvert hook` asks whether this container may start.
    Container { container: Announcement, done: oneshot::Sender<Admission> },
    /// The source no longer lists this workload. It stays enforced until its last process ends.
    Gone { key: String },
    /// Kubernetes has reported every policy and every running pod at least once.
    Synced,
    /// Reports whether one of the agent's watches or runtime sockets works now.
    Source { name: String, up: bool },
}
