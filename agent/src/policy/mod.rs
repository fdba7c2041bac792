//! Policies: reading them, selecting with them, and merging them into one sandbox's rules.
//!
//! Nothing here touches the kernel, so all of it is tested without root.

mod document;
mod model;

pub use document::Policy;
pub use model::*;
