//! The edges that touch the node: cgroups, `/proc`, namespaces and sockets.

pub(crate) mod boot;
pub(crate) mod bundle;
pub(crate) mod cgroup;
pub(crate) mod clock;
pub(crate) mod credentials;
pub(crate) mod file_watches;
pub(crate) mod firewall;
pub(crate) mod folder;
pub(crate) mod gateway;
pub(crate) mod interfaces;
pub(crate) mod lockdown;
pub(crate) mod memory;
pub mod netlink;
pub(crate) mod netns;
pub mod process;
pub(crate) mod readable;
pub(crate) mod sockets;
pub mod store;
pub(crate) mod users;
pub(crate) mod watcher;
