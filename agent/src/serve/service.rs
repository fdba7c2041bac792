//! One sandbox's tasks, and its share of the agent's connections.

use std::io;
use std::sync::Arc;

use culvert_ebpf::InterfaceKey;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::handover::PausedConnection;
use super::node::Node;
use super::relay;
use super::sandbox::Sandbox;
use crate::host::netns::Netns;
use crate::model::gauge::Permit;

/// What a task needs to serve one sandbox.
pub(crate) struct Service {
    pub node: Arc<Node>,
    pub sandbox: Arc<Sandbox>,
    /// Where the agent's sockets are: in the sandbox's network namespace, or in its gateway.
    pub netns: Arc<Netns>,
    /// The interface whose frames reach the gateway, if the sandbox has one.
    pub gateway: Option<InterfaceKey>,
    pub spare: relay::sockets::Spare,
    /// Cancelled when the sandbox is no longer served by this agent.
    pub stop: CancellationToken,
    pub(super) worker: Handle,
    /// A handover waits for these. One that is added directly must end by itself at `stop`.
    pub(super) tasks: TaskTracker,
    /// The connections for the next agent. This is `Some` once a handover has begun.
    pub(super) paused: Mutex<Option<Vec<PausedConnection>>>,
}

impl Service {
    /// Runs a task on `runtime` until it ends, or the sandbox is no longer served.
    pub(crate) fn spawn(&self, runtime: &Handle, task: impl Future<Output: Send> + Send + 'static) {
        // Without the box, the outer future would hold two copies of the task.
        self.tasks.spawn_on(self.stop.clone().run_until_cancelled_owned(Box::pin(task)), runtime);
    }

    /// Takes a permit for one more connection from the sandbox's limit, and one from the node's.
    pub(crate) fn admit(&self) -> Option<(Permit, Permit)> {
        let (shared, sandbox) = (self.reserve()?, &self.sandbox);
        let tunnels = sandbox.counters.open_tunnels();
        let own = sandbox
            .usage
            .connections
            .take(self.node.limits.max_connections.saturating_sub(tunnels));
        // The count of open tunnels may be too high, never too low. Listing them corrects it.
        if own.is_none() && tunnels > 0 {
            sandbox.tunnels.rescan.notify_one();
        }
        Some((own?, shared))
    }

    /// Takes a permit for two more descriptors. A sandbox may hold at most twice what is still
    /// free, so that it can never take the last ones.
    pub(crate) fn reserve(&self) -> Option<Permit> {
        let (node, usage) = (&self.node, &self.sandbox.usage);
        let free = node.connection_budget.saturating_sub(node.connections.get());
        let is_fair = usage.connections.get() + usage.handshakes.get() < 2 * free;
        node.connections.take(if is_fair { node.connection_budget } else { 0 })
    }

    /// Saves a stopped connection for the next agent, if a handover has begun.
    pub(crate) fn pause(&self, connection: impl FnOnce() -> io::Result<PausedConnection>) {
        if let Some(paused) = &mut *self.paused.lock() {
            let lost =
                |error: &io::Error| tracing::warn!(%error, "a connection is not handed over");
            paused.extend(connection().inspect_err(lost));
        }
    }
}
