//! Plain data that every other layer shares. Nothing here reads or changes the node.

pub mod capability;
pub(crate) mod dirs;
pub(crate) mod gauge;
mod identity;
pub(crate) mod limits;
pub(crate) mod proxy;
mod quantity;
pub(crate) mod share;
pub(crate) mod status;
pub mod text;
mod users;
mod workload;

pub(crate) use identity::Subject;
pub use identity::{CgroupId, Identity, Process};
pub use quantity::Quantity;
pub use users::{Caller, ContainerUid, HostUid, UidMap};
pub(crate) use workload::{Container, DnsPolicy, PodDns, Workload};
