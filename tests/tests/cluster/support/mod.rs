//! The shared node, and what a test puts on it.

mod node;
mod pod;
mod space;

pub use culvert_tests::cluster::Origin;
pub use node::{AGENT_NAMESPACE, CHART, Node};
pub use pod::{Pod, container};
pub use space::Space;

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

/// This is twice the agent's longest backoff from the API server.
const TIMEOUT: Duration = Duration::from_secs(120);

/// Repeats `attempt` until it succeeds. Past the deadline, gives its last error.
pub fn eventually<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let began = Instant::now();
    loop {
        match attempt() {
            Err(_) if began.elapsed() < TIMEOUT => {}
            outcome => return outcome.context("gave up waiting"),
        }
        sleep((began.elapsed() / 8).clamp(Duration::from_millis(200), Duration::from_secs(2)));
    }
}

/// The entries of a JSON array. Anything else has none.
pub fn items(list: &serde_json::Value) -> &[serde_json::Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}
