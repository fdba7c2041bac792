//! Plain data that every other layer shares. Nothing here reads or changes the node.

pub mod capability;
pub(crate) mod dirs;
pub mod gauge;
mod identity;
pub mod limits;
pub mod status;
pub mod text;
mod users;
mod workload;

pub use identity::{CgroupId, Identity, Process, Subject};
pub use users::{Caller, ContainerUid, HostUid, UidMap};
pub use workload::{Container, Workload};
