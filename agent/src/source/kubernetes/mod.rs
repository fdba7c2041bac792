//! Pods and policies from Kubernetes.
//!
//! Four sources describe a pod. The API server has its labels and owner, the cgroup tree is the
//! first to show that it exists, CRI has its processes, and NRI can make the runtime wait. All four
//! update one [`node::Node`], which merges them and sends the result to the controller.

mod api;
mod cache;
mod cri;
mod declared;
mod dns;
mod events;
mod host;
mod layout;
mod node;
pub mod nri;
mod observed;
mod pod;
mod privileges;
mod progress;
pub mod resources;
pub mod shallow;
mod status;
#[cfg(test)]
mod tests;
mod tree;

pub use layout::{container_id, pod_uid};

use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval, sleep};

use super::Updates;
use crate::host::readable::readable;
use crate::model::status::Transition;
use cache::Cache;
use host::Host;
use node::{Node, Outputs, Shared};
use progress::Progress;
use resources::Kind;
pub(super) use tree::Tree;

/// How long a starting agent waits for the API server before it uses its cache.
const API_TIMEOUT: Duration = Duration::from_secs(5);
const RESCAN: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Kubernetes")]
#[group(id = "kubernetes")]
pub(crate) struct Options {
    /// Follow this node's pods, and the cluster's policy resources
    #[arg(long, env = "CULVERT_NODE_NAME", value_name = "NAME")]
    pub node_name: Option<String>,

    /// The namespace of Culvert's own pods, which no policy selects
    #[arg(long, env = "CULVERT_AGENT_NAMESPACE", value_name = "NAME")]
    pub agent_namespace: Option<String>,

    /// The container runtime's socket on the node [default: the first of the usual ones that
    /// answers]
    #[arg(long, env = "CULVERT_CRI_SOCKET", value_name = "PATH")]
    pub cri_socket: Option<PathBuf>,

    /// The runtime's NRI socket on the node
    #[arg(long, env = "CULVERT_NRI_SOCKET", value_name = "PATH")]
    #[arg(default_value = "/var/run/nri/nri.sock")]
    pub nri_socket: PathBuf,

    /// Do not ask the runtime to hold pods until they are enforced
    #[arg(long, env = "CULVERT_NO_NRI")]
    pub no_nri: bool,

    /// Where the node's root folder is seen, for the runtime's sockets and network namespaces
    #[arg(long, env = "CULVERT_HOST_ROOT", value_name = "DIR", default_value = "/proc/1/root")]
    pub host_root: PathBuf,
}

impl Options {
    fn host(&self) -> Host {
        Host(self.host_root.clone())
    }
}

/// Reports pods and policies until the controller stops listening. An outage of the API server or
/// the runtime is waited out: only a fault in the agent's own set-up is an error.
pub(crate) async fn run(
    options: Options,
    cgroup_root: PathBuf,
    state_dir: PathBuf,
    updates: Updates,
    mut transitions: mpsc::UnboundedReceiver<Transition>,
) -> anyhow::Result<()> {
    let node_name = options.node_name.as_deref().context("Kubernetes needs --node-name")?;
    let client =
        api::connect().await.context("--node-name needs a service account or a kubeconfig")?;
    let (notices, backlog) = mpsc::channel(events::BACKLOG);
    let (poll_requests, asked) = mpsc::unbounded_channel();
    let policy_cache = Cache::new(&state_dir, "policies.json");
    let pod_cache = Cache::new(&state_dir, "pods.json");
    let writers = futures::future::join(policy_cache.writer(), pod_cache.writer());
    let statuses = status::Backlog::default();
    let status_writer = status::publish(client.clone(), statuses.clone(), notices.clone());
    let outputs = Outputs {
        updates: updates.clone(),
        notices,
        statuses,
        poll_requests,
        policy_cache,
        pod_cache,
    };
    let node =
        &Shared::new(Node::new(Tree::open(cgroup_root)?, outputs, options.agent_namespace.clone()));

    let followers = async {
        tokio::join!(
            api::follow_pods(client.clone(), node_name, node),
            api::follow_policies(client.clone(), Kind::ClusterEgressPolicy, node),
            api::follow_policies(client.clone(), Kind::EgressPolicy, node),
            events::publish(client.clone(), node_name, backlog),
            status_writer,
            cri::follow(&options, node, asked),
            writers,
            async {
                if !options.no_nri {
                    nri::serve(&options, node).await;
                }
            },
            async {
                sleep(API_TIMEOUT).await;
                node.lock().advance(Progress::stop_waiting);
            },
            async {
                while let Some(transition) = transitions.recv().await {
                    node.lock().report(&transition);
                }
            },
        )
    };
    tokio::select! {
        biased;
        () = updates.closed() => Ok(()),
        result = follow_tree(node) => result.context("cannot follow the cgroup tree"),
        _ = Box::pin(followers) => Ok(()),
    }
}

async fn follow_tree(node: &Shared) -> std::io::Result<()> {
    let inotify = readable(node.lock().tree.inotify.as_fd().try_clone_to_owned()?)?;
    let mut rescans = interval(RESCAN);
    rescans.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            ready = inotify.readable() => {
                ready?.clear_ready();
                node.lock().read_tree(Tree::drain);
            }
            _ = rescans.tick() => node.lock().read_tree(Tree::rescan),
        }
    }
}

/// The workload that a pod's manifest describes, with nothing from the runtime.
pub fn workload(pod: serde_json::Value) -> anyhow::Result<super::Workload> {
    let read = declared::Declared::read(serde_json::from_value(pod)?);
    let (uid, declared) = read.context("it is a mirror pod, or has no name")?;
    let pod = pod::Pod { declared: Some(declared), ..pod::Pod::default() };
    pod.workload(&uid, None).context("it has no spec")
}

/// Looks for CRI, and returns the runtime's name, version and socket.
pub(crate) async fn probe_cri(options: &Options) -> anyhow::Result<String> {
    let client = cri::Client::find(options).await?;
    Ok(format!("{} at {}", client.runtime, client.socket.display()))
}

/// Looks for NRI, and returns its socket. It registers no plugin, so it delays no pod.
pub(crate) async fn probe_nri(options: &Options) -> anyhow::Result<String> {
    anyhow::ensure!(!options.no_nri, "turned off by --no-nri");
    nri::connect(options).await?;
    Ok(options.nri_socket.display().to_string())
}
