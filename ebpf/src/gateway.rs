//! The records of a fenced sandbox that has names or a proxy.

use bytemuck::{Pod, Zeroable};

use crate::{Address, NamedFlow, Port};

/// How many [`GatewayFlow`]s one sandbox can have. The relay takes its further connections.
pub const MAX_GATEWAY_FLOWS: usize = 4096;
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

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct GatewayKey {
    /// The sandbox's port, and the one that it dialled.
    pub ports: [Port; 2],
    /// The dialled address of a held handshake. It is zero for a translated connection, whose packets
    /// have another address in each direction.
    pub held: Address,
}

/// A connection whose address the fence translates, or a handshake that is held for the relay.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct GatewayFlow {
    /// A held handshake uses only its state, which is `IDLE` until the relay has agreed.
    pub flow: NamedFlow,
    /// When its last packet passed, in monotonic nanoseconds.
    pub seen: u64,
    /// The generation of the settings that last allowed it.
    pub generation: u32,
    /// The sequence number of the sandbox's SYN, and how often that has been repeated.
    pub syn: u32,
    pub repeats: u32,
    /// The sandbox's FIN, and the server's.
    pub fins: [Fin; 2],
    /// The TCP header of the SYN-ACK that is held.
    pub syn_ack: [u32; 15],
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Fin {
    /// The number that acknowledges it.
    pub end: u32,
    pub is_sent: u16,
    pub is_acknowledged: u16,
}
