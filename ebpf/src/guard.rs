//! The keys and records of the guard, which runs on the node's end of a sandbox's veth.

use bytemuck::{Pod, Zeroable};

use crate::Endpoint;

/// How many interfaces one node can guard or monitor.
pub const MAX_INTERFACES: usize = 2 * crate::MAX_SANDBOXES;
/// How many entries each of the two tracking maps holds. The least recently used are evicted.
pub const MAX_TRACKED: usize = 16384;
/// How many inbound connections each fenced sandbox keeps besides, where no other can evict them.
pub const MAX_ACCEPTED: usize = 2048;

/// Identifies an interface on the node. Indexes repeat between network namespaces.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
pub struct InterfaceKey {
    /// The cookie of the interface's network namespace.
    pub netns: u64,
    pub index: u64,
}

/// An interface from which a Substrate worker that is held takes packets.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct OpenLink {
    /// The id of the worker pod's cgroup.
    pub worker: u64,
    /// One if it leads out of the pod, and zero if it leads to an actor.
    pub is_uplink: u64,
}

/// Values of [`TrackKey::what`].
pub mod tracked {
    /// A SYN from the peer entered the sandbox.
    pub const INBOUND_SYN: u32 = 0;
    /// Neighbour discovery from the peer entered the sandbox, so the peer is on the link.
    pub const NEIGHBOUR: u32 = 1;
    /// A TCP connection was opened. The kernel may have to close it after its socket is gone.
    pub const CONNECTION: u32 = 2;
    /// The first fragment of a datagram passed. The key's ports hold the datagram's id.
    pub const FRAGMENT: u32 = 3;
    /// Not a time, but the rule under which such a first fragment passed, if any rule has limits.
    pub const FRAGMENT_RULE: u32 = 4;
    /// An event has been sent for this flow. The protocol's number is added to this value.
    pub const REPORTED: u32 = 256;
    /// As [`REPORTED`], for the event that says that a budget or a deadline has ended the flow.
    pub const REPORTED_END: u32 = 512;
}

/// The key of a tracking entry, whose value is the time at which it was made.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct TrackKey {
    /// The sandbox's [`crate::Config::netns`].
    pub scope: u64,
    pub own: Endpoint,
    pub peer: Endpoint,
    pub what: u32,
    /// The rule set, in entries that a change of rules must invalidate. Otherwise zero.
    pub ruleset: u32,
}

/// Who sent a packet that nothing had cleared. The numbers are stored.
#[repr(u16)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sender {
    /// An IP socket that the backstop has not seen.
    ForeignSocket = 0,
    PacketSocket = 1,
    /// The packet was forwarded, or lost its socket on the way.
    NoSocket = 2,
}

impl Sender {
    pub const fn from_stored(number: u64) -> Self {
        match number {
            1 => Self::PacketSocket,
            2 => Self::NoSocket,
            _ => Self::ForeignSocket,
        }
    }
}

/// Reports a packet that nothing had cleared. The agent tells it from other records by its size.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Unaccounted {
    pub sandbox: u64,
    /// Both are zero if the frame is not IP.
    pub source: Endpoint,
    pub destination: Endpoint,
    pub protocol: u32,
    /// A [`Sender`].
    pub sender: u32,
}
