//! The shared node, and what a test puts on it.

mod node;
mod pod;
mod space;

pub use culvert_tests::cluster::{Origin, eventually};
pub use node::{AGENT_NAMESPACE, CHART, Node};
pub use pod::{Pod, container};
pub use space::Space;

/// The entries of a JSON array. Anything else has none.
pub fn items(list: &serde_json::Value) -> &[serde_json::Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}
