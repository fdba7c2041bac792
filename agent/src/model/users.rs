//! User ids, and the map between a container's and the host's.

use culvert_ebpf::UidRange;
use serde::{Deserialize, Serialize};

/// A user id as a container sees it. Policies hold only these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ContainerUid(pub u32);

/// The user behind a connection, as rules see it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    Uid(ContainerUid),
    /// A user outside the sandbox's UID map, whom no rule can name.
    Unmapped,
    /// Any user at all: the map is unreadable, or the sandbox is fenced.
    Unknown,
}

/// A user id as the kernel's hooks report it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HostUid(pub u32);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UidMap(Vec<UidRange>);

impl UidMap {
    /// The map of a sandbox with no user namespace.
    pub(crate) fn identity() -> Self {
        Self(vec![UidRange { container: 0, host: 0, count: u32::MAX }])
    }

    /// Parses the text of `uid_map` or `gid_map`. Returns `None` if it is malformed or still empty.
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

    pub fn ranges(&self) -> &[UidRange] {
        &self.0
    }

    /// Lines of `[container, host, count]`.
    pub(crate) fn lines(&self) -> Vec<[u32; 3]> {
        self.0.iter().map(|line| [line.container, line.host, line.count]).collect()
    }

    pub fn to_container(&self, uid: HostUid) -> Option<ContainerUid> {
        self.0.iter().find_map(|range| {
            let offset = uid.0.checked_sub(range.host).filter(|offset| *offset < range.count)?;
            range.container.checked_add(offset).map(ContainerUid)
        })
    }

    /// How rules see a host UID, in a sandbox whose map may be unknown.
    pub(crate) fn caller(map: Option<&Self>, uid: HostUid) -> Caller {
        map.map_or(Caller::Unknown, |map| {
            map.to_container(uid).map_or(Caller::Unmapped, Caller::Uid)
        })
    }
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
