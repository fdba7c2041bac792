//! User namespaces, and the maps between a container's UIDs and the host's.

use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::MetadataExt;
use std::sync::LazyLock;

use culvert_ebpf::UidRange;

use super::folder::read_pseudo_file;
use super::process::Process;
use crate::model::UidMap;

/// The map that the runtime gave to the container whose first process this is.
///
/// A process may move itself into a user namespace of its own making, and so claim any UID. It
/// cannot leave its PID namespace though, so the user namespace that owns that is the container's.
pub(crate) fn uid_map(process: Process) -> Option<UidMap> {
    given(process, "uid_map")
}

/// The same for groups.
pub(crate) fn gid_map(process: Process) -> Option<UidMap> {
    given(process, "gid_map")
}

fn given(process: Process, file: &str) -> Option<UidMap> {
    if is_node(process.namespace("user")) {
        return Some(UidMap::identity());
    }
    let users = File::open(process.path("ns/user")).ok()?;
    let owner = owning_users(&File::open(process.path("ns/pid")).ok()?)?;
    let map = || UidMap::parse(&read_pseudo_file(process.path(file)).ok()?);
    if inode(&owner)? == inode(&users)? {
        return map();
    }
    if !is_node(inode(&owner)) || !is_node(inode(&owning_users(&users)?)) {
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

/// Whether this is the inode number of the node's user namespace.
pub(crate) fn is_node(userns: Option<u64>) -> bool {
    static NODE: LazyLock<Option<u64>> =
        LazyLock::new(|| inode(&File::open("/proc/self/ns/user").ok()?));
    userns.is_some() && userns == *NODE
}

/// The inode number of the user namespace that owns the process's namespace of this kind.
pub(crate) fn owner_of(process: Process, kind: &str) -> Option<u64> {
    inode(&owning_users(&File::open(process.path("ns").join(kind)).ok()?)?)
}

/// Whether making the process's user namespace took root on the node. The kernel programs apply the
/// same test, in `is_made_by_runtime`, where its reasons are.
pub(crate) fn is_made_by_runtime(process: Process) -> bool {
    let Ok(users) = File::open(process.path("ns/user")) else { return false };
    let mut owner = u32::MAX;
    // SAFETY: the request writes one UID.
    unsafe { libc::ioctl(users.as_raw_fd(), libc::NS_GET_OWNER_UID, &raw mut owner) };
    let map = || UidMap::parse(&read_pseudo_file(process.path("uid_map")).ok()?);
    let begins_at_owner =
        |map: UidMap| matches!(map.ranges(), [line] if line.host == owner && line.count > 1);
    owner == 0 || is_node(process.namespace("user")) || map().is_some_and(begins_at_owner)
}
