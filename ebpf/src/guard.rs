//! The keys and records of the guard, which runs on the node's end of a sandbox's veth.

use bytemuck::{Pod, Zeroable};

use crate::{Address, Endpoint, Port};

/// How many interfaces one node can guard or monitor.
pub const MAX_INTERFACES: usize = 2 * crate::MAX_SANDBOXES;
/// How many entries each of the two tracking maps holds. The least recently used are evicted.
pub const MAX_TRACKED: usize = 16384;

/// Identifies an interface on the node. Indexes repeat between network namespaces.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
pub struct InterfaceKey {
    /// The cookie of the interface's network namespace.
    pub netns: u64,
    pub index: u64,
}

/// The port on which the agent listens in a gateway, for TCP and for UDP.
pub const GATEWAY_PORT: Port = Port::new(15053);

/// Joins a fenced sandbox's interface to the network namespace in which the agent serves it.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
pub struct Gateway {
    /// The index of the node's end of the gateway's veth. That interface has an entry too, which holds
    /// only the index of the sandbox's.
    pub peer: u32,
    /// The id that the node's network namespace has for the gateway's.
    pub netns_id: u32,
    /// The sandbox's IPv4 and IPv6 address. One that the agent has not found is taken from the first
    /// frame for the gateway, since gVisor removes them from its interface.
    pub addresses: [Address; 2],
    /// The Ethernet addresses of the sandbox's next hop, and of the sandbox.
    pub ethernet: [u32; 3],
    /// One if that next hop is known to be its router.
    pub has_router: u32,
}

impl Gateway {
    /// The sandbox's address in the family of `other`. It is unspecified until it is known.
    #[inline(always)]
    pub fn address_for(&mut self, other: &Address) -> &mut Address {
        let [v4, v6] = &mut self.addresses;
        if other.is_v4() { v4 } else { v6 }
    }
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
    /// An event has been sent for this flow. The protocol's number is added to this value.
    pub const REPORTED: u32 = 256;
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
