//! User namespaces, and the maps between a container's UIDs and the host's.

use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::MetadataExt;

use culvert_ebpf::UidRange;

use super::process::Process;
use crate::model::UidMap;

/// The map that the runtime gave to the container whose first process this is.
///
/// A process may move itself into a user namespace of its own making, and so claim any UID. It
/// cannot leave its PID namespace though, so the namespace that owns that one is the container's.
pub fn uid_map(process: Process) -> Option<UidMap> {
    given(process, "uid_map")
}

/// The same for groups.
pub fn gid_map(process: Process) -> Option<UidMap> {
    given(process, "gid_map")
}

fn given(process: Process, file: &str) -> Option<UidMap> {
    if process.shares("user") {
        return Some(UidMap::identity());
    }
    let users = File::open(process.path("ns/user")).ok()?;
    let owner = owning_users(&File::open(process.path("ns/pid")).ok()?)?;
    let map = || UidMap::parse(&fs::read_to_string(process.path(file)).ok()?);
    if inode(&owner)? == inode(&users)? {
        return map();
    }
    let node = inode(&File::open("/proc/self/ns/user").ok()?)?;
    if inode(&owner)? != node || inode(&owning_users(&users)?)? != node {
        return None;
    }
    // Without privilege a process can map one UID only: its own.
    let map = map()?;
    let own_making = matches!(map.ranges(), [UidRange { count: 1, .. }]);
    Some(if own_making { UidMap::identity() } else { map })
}

fn inode(namespace: &File) -> Option<u64> {
    Some(namespace.metadata().ok()?.ino())
}

/// The user namespace that owns a namespace. For a user namespace, that is its parent.
fn owning_users(namespace: &File) -> Option<File> {
    // SAFETY: the request takes no argument, and returns a new descriptor.
    unsafe {
        let fd = libc::ioctl(namespace.as_raw_fd(), libc::NS_GET_USERNS);
        (fd >= 0).then(|| File::from_raw_fd(fd))
    }
}

/// Tells whether a process's capabilities apply to the sandbox that `first` is in. Those that it has
/// in a user namespace of its own making do not.
pub fn reaching(first: Process) -> impl Fn(Process) -> bool {
    let owner = |kind| inode(&owning_users(&File::open(first.path(kind)).ok()?)?);
    let id = |path| fs::metadata(path).ok().map(|found| found.ino());
    let above = [id("/proc/self/ns/user".into()), owner("ns/pid"), owner("ns/net")];
    move |process| id(process.path("ns/user")).is_some_and(|own| above.contains(&Some(own)))
}

/// Whether the process is in the node's user namespace, or in one that the node's root made.
pub fn made_by_root(process: Process) -> bool {
    let Ok(users) = File::open(process.path("ns/user")) else { return false };
    let mut owner = u32::MAX;
    // SAFETY: the request writes one UID.
    unsafe { libc::ioctl(users.as_raw_fd(), libc::NS_GET_OWNER_UID, &raw mut owner) };
    owner == 0 || process.shares("user")
}

/// Whether the process's PID namespace was made with the node's own privileges.
pub fn pids_made_by_node(process: Process) -> bool {
    let owner = File::open(process.path("ns/pid")).ok().and_then(|pids| owning_users(&pids));
    let node = File::open("/proc/self/ns/user").ok();
    owner.and_then(|owner| inode(&owner)).is_some_and(|id| node.and_then(|n| inode(&n)) == Some(id))
}
