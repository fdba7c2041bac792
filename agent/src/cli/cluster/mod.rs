//! How commands reach agents: the local one through its socket, or a cluster's through the API
//! server.
//!
//! In a cluster, a question becomes a `culvert` command that runs in an agent's pod and prints JSON.
//! So the agent needs no port, RBAC decides who may ask, and agents of earlier releases answer too.

mod agents;
mod answers;
mod cursor;
mod discovery;
mod exec;
mod follow;
mod history;
mod ocsf;
mod remote;
mod scope;
mod target;

use std::path::Path;

use anyhow::Result;

pub(crate) use agents::Agents;
pub(crate) use answers::{Located, NodeProblem, PARTIAL, Statuses, Update, warn_of};
pub(crate) use target::Target;

/// Whether kubectl started this binary as its plugin, which implies `--cluster`.
pub(crate) fn is_plugin() -> bool {
    let program = std::env::args_os().next().unwrap_or_default();
    Path::new(&program).file_name().is_some_and(|name| name == "kubectl-culvert")
}

/// Runs a command's asynchronous part.
pub(crate) fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(work);
    // A look-up of the API server's name may still block a thread.
    runtime.shutdown_background();
    result
}
