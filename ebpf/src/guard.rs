//! What the node-side guard knows: the interfaces that it stands on, and who was seen across them.

use bytemuck::{Pod, Zeroable};

use crate::Endpoint;

/// How many interfaces one node can guard.
pub const MAX_INTERFACES: usize = 2 * crate::MAX_SANDBOXES;
/// How many [`TrackKey`]s each of their two maps holds, before the least recently used go.
pub const MAX_TRACKED: usize = 16384;

/// An interface. Its index alone would not do, since each network namespace counts from one.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
pub struct InterfaceKey {
    /// The cookie of its network namespace.
    pub netns: u64,
    pub index: u64,
}

/// Values of [`TrackKey::what`].
pub mod tracked {
    /// The peer's SYN went in.
    pub const CALL: u32 = 0;
    /// The peer is on the link: its neighbour discovery went in.
    pub const NEIGHBOUR: u32 = 1;
    /// A TCP connection was opened, which the kernel may have to close after its socket is gone.
    pub const CONNECTION: u32 = 2;
    /// A datagram's first fragment passed. The ports hold its id.
    pub const FRAGMENT: u32 = 3;
    /// The flow has had its event. The protocol's number is added to this.
    pub const REPORTED: u32 = 256;
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct TrackKey {
    /// The sandbox's [`crate::Config::netns`].
    pub scope: u64,
    pub own: Endpoint,
    pub peer: Endpoint,
    pub what: u32,
    /// The rule set, for what a change of rules makes void.
    pub ruleset: u32,
}
