//! The edges that touch the node: cgroups, `/proc`, namespaces and sockets.

pub mod bundle;
pub mod cgroup;
pub mod file_watches;
pub mod firewall;
pub mod folder;
pub mod interfaces;
pub(crate) mod lockdown;
pub mod memory;
pub mod netlink;
pub mod netns;
pub mod process;
pub mod readable;
pub mod sockets;
pub mod store;
pub mod users;
pub mod watcher;
