//! The records of a fenced sandbox that has names or a proxy.

use core::ops::Range;

use bytemuck::{Pod, Zeroable};

use crate::{Address, NamedFlow, Port, Tunnel};

/// How many [`GatewayFlow`]s one sandbox can have, and how many [`GatewayTunnel`]s. The relay takes its
/// further connections.
pub const MAX_GATEWAY_FLOWS: usize = 4096;
/// The port on which the agent listens in a gateway, for TCP and for UDP.
pub const GATEWAY_PORT: Port = Port::new(15053);
/// The source ports of a fenced sandbox's tunnels. They lie below the ephemeral ports of Linux, which
/// begin at 32768, and those of gVisor, which begin at 16000.
pub const TUNNEL_PORTS: Range<u16> = 4096..12288;

/// The places in the map of programs that a fence calls.
pub mod gateway_program {
    pub const REDIRECT: u32 = 0;
    pub const CLAIM: u32 = 1;
}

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
    /// It comes first, so that all that an established segment needs is in few cache lines.
    pub tcp: TcpState,
    /// A held handshake uses only its state, which is `IDLE` until the relay has agreed.
    pub flow: NamedFlow,
    /// The generation of the settings that last allowed it.
    pub generation: u32,
    /// The TCP header of the SYN-ACK that is held.
    pub syn_ack: [u32; 15],
}

/// A tunnel that the fence has opened to the proxy. Its key is its `port`, as a word.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct GatewayTunnel {
    pub tcp: TcpState,
    /// The source port that the proxy sees, which is one of [`TUNNEL_PORTS`].
    pub port: Port,
    /// The window of the sandbox's SYN, in the unit of its later packets.
    pub window: u16,
    /// The sequence number of the SYN that the proxy is sent.
    pub syn: u32,
    /// The sandbox's sequence numbers as the proxy sees them, minus its own.
    pub offset: u32,
    /// The TCP header of the proxy's SYN-ACK.
    pub syn_ack: [u32; 15],
    /// Its sequence numbers are those that the proxy sees.
    pub tunnel: Tunnel,
}

/// What the fence knows of a connection's two ends. Sequence numbers are those that the sandbox sees.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct TcpState {
    /// When its last packet passed, in monotonic nanoseconds.
    pub seen: u64,
    /// The sequence number of the sandbox's SYN, and how often that has been repeated.
    pub syn: u32,
    pub repeats: u32,
    /// The generation of the settings under which its segments need not be judged again, or zero.
    pub judged: u32,
    /// The Ethernet addresses of the sandbox's next hop, and of the sandbox.
    pub ethernet: [u32; 3],
    /// The sandbox's stream, and its peer's.
    pub streams: [StreamState; 2],
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct StreamState {
    /// The number that acknowledges all that has been sent.
    pub end: u32,
    /// Each is one once the stream's FIN has been sent, and acknowledged.
    pub has_fin: u16,
    pub is_closed: u16,
}

/// The datagram with which the agent, from inside a gateway, has both ends of a connection reset.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct ResetRequest {
    /// When the connection began, which tells it from a later one with the same ports.
    pub began: u64,
    /// The [`GatewayKey::ports`] of a translated connection.
    pub ports: [Port; 2],
    /// The key of a tunnel, or zero.
    pub tunnel: u32,
}

impl NamedFlow {
    /// Only for a connection that a fence translates.
    pub fn reset_request(&self) -> ResetRequest {
        ResetRequest { began: self.began, ports: [self.source.port, self.dialled.port], tunnel: 0 }
    }
}

impl GatewayTunnel {
    pub fn reset_request(&self) -> ResetRequest {
        ResetRequest {
            began: self.tunnel.began,
            ports: [Port::NONE; 2],
            tunnel: self.port.0.into(),
        }
    }
}
