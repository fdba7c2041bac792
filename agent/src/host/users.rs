//! User namespaces, and the maps between a container's UIDs and the host's.

use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::MetadataExt;

use culvert_ebpf::UidRange;
use serde::{Deserialize, Serialize};

use super::process::Process;
use crate::policy::{Caller, ContainerUid};

/// A user id as the kernel's hooks report it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HostUid(pub u32);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UidMap(Vec<UidRange>);

impl UidMap {
    /// The map of a sandbox with no user namespace.
    pub fn identity() -> Self {
        Self(vec![UidRange { container: 0, host: 0, count: u32::MAX }])
    }

    /// Parses the text of `uid_map` or `gid_map`. A map that is still empty is `None` too.
    pub fn parse(text: &str) -> Option<Self> {
        let line = |line: &str| {
            let numbers: Option<Vec<u32>> =
                line.split_whitespace().map(|n| n.parse().ok()).collect();
            let [container, host, count] = numbers?[..] else { return None };
            Some(UidRange { container, host, count })
        };
        let ranges: Vec<_> = text.lines().map(line).collect::<Option<_>>()?;
        (!ranges.is_empty()).then_some(Self(ranges))
    }

    /// The map that the runtime gave to the container whose first process this is.
    ///
    /// A process may move itself into a user namespace of its own making, and so claim any UID. It
    /// cannot leave its PID namespace though, so the namespace that owns that one is the container's.
    pub fn of(process: Process) -> Option<Self> {
        Self::given(process, "uid_map")
    }

    /// The same for groups.
    pub fn groups_of(process: Process) -> Option<Self> {
        Self::given(process, "gid_map")
    }

    fn given(process: Process, file: &str) -> Option<Self> {
        if process.shares("user") {
            return Some(Self::identity());
        }
        let users = File::open(process.path("ns/user")).ok()?;
        let owner = owning_users(&File::open(process.path("ns/pid")).ok()?)?;
        let map = || Self::parse(&fs::read_to_string(process.path(file)).ok()?);
        if inode(&owner)? == inode(&users)? {
            return map();
        }
        let node = inode(&File::open("/proc/self/ns/user").ok()?)?;
        if inode(&owner)? != node || inode(&owning_users(&users)?)? != node {
            return None;
        }
        // Without privilege a process can map one UID only: its own.
        let map = map()?;
        let own_making = matches!(map.0[..], [UidRange { count: 1, .. }]);
        Some(if own_making { Self::identity() } else { map })
    }

    pub fn ranges(&self) -> &[UidRange] {
        &self.0
    }

    /// Lines of `[container, host, count]`.
    pub fn lines(&self) -> Vec<[u32; 3]> {
        self.0.iter().map(|line| [line.container, line.host, line.count]).collect()
    }

    pub fn to_container(&self, uid: HostUid) -> Option<ContainerUid> {
        self.0.iter().find_map(|range| {
            let offset = uid.0.checked_sub(range.host).filter(|offset| *offset < range.count)?;
            range.container.checked_add(offset).map(ContainerUid)
        })
    }

    /// How rules see a host UID, in a sandbox whose map may be unknown.
    pub fn caller(map: Option<&Self>, uid: HostUid) -> Caller {
        map.map_or(Caller::Unknown, |map| {
            map.to_container(uid).map_or(Caller::Unmapped, Caller::Uid)
        })
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn several_ranges_and_bases_above_two_to_the_31_translate() {
        let map = UidMap::parse("  0 3285581824 1000\n1000 100000 1\n").unwrap();
        assert_eq!(map.to_container(HostUid(3_285_581_824 + 999)), Some(ContainerUid(999)));
        assert_eq!(map.to_container(HostUid(100_000)), Some(ContainerUid(1000)));
        assert_eq!(map.to_container(HostUid(3_285_581_824 + 1000)), None);
        assert_eq!(map.to_container(HostUid(1000)), None);
    }

    #[test]
    fn an_empty_or_broken_map_is_unknown() {
        for text in ["", "0 1", "0 1 x", "0 4294967296 1"] {
            assert_eq!(UidMap::parse(text), None, "{text:?}");
        }
    }
}
