//! Tunnels that the kernel opens itself. Each is one connection from the workload to the proxy. A
//! program on loopback inserts the CONNECT request at its start, and removes the proxy's answer.

use bytemuck::{Pod, Zeroable};

use crate::{Address, Caller, Endpoint};

/// How many host names the kernel stores. A dial to an address without one goes to the relay.
pub const MAX_HOSTS: usize = 1 << 16;
/// The longest host that leaves room for a port in [`Tunnel::authority`].
pub const MAX_HOST: usize = 120;
/// How much of one packet the kernel searches for the end of the answer's header.
pub const MAX_SEARCHED: usize = 512;
/// How much of one packet of the answer it reads.
pub const MAX_READ: usize = 1024;
/// The longest header that a proxy may answer with.
pub const MAX_ANSWER: usize = 8192;

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct HostKey {
    pub sandbox: u64,
    pub address: Address,
}

/// The host that a CONNECT names for an address.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Host {
    /// The entry is valid only while this equals the sandbox's [`crate::Config::tunnel_key`].
    pub key: u32,
    /// At either limit, a dial goes to the relay, which refuses it.
    pub max_open: u32,
    pub max_unanswered: u32,
    pub length: u32,
    /// One if a rule's `hosts` may apply. A dial then needs a [`crate::Name`] that says none does.
    pub is_ruled: u64,
    /// How long the proxy has to answer, in nanoseconds.
    pub timeout: u64,
    pub text: [u64; MAX_HOST / 8],
}

/// Values of [`Tunnel::phase`].
pub mod phase {
    /// The socket does not carry a tunnel now.
    pub const IDLE: u32 = 0;
    /// Its SYN has not been answered.
    pub const SYN_SENT: u32 = 1;
    /// It is connected, and shown a closed window until the proxy has answered.
    pub const AWAITING_ANSWER: u32 = 2;
    pub const OPEN: u32 = 3;
    /// It is about to be reset.
    pub const FAILED: u32 = 4;
}

/// Values of [`Tunnel::outcome`].
pub mod outcome {
    pub const OPENED: u32 = 1;
    pub const CLOSED: u32 = 2;
    /// It was open, and one end reset it.
    pub const BROKEN: u32 = 3;
    /// The workload left before the proxy had answered.
    pub const ABANDONED: u32 = 4;
    pub const UNREACHABLE: u32 = 5;
    pub const TIMED_OUT: u32 = 6;
    /// The proxy closed the connection without an answer.
    pub const UNANSWERED: u32 = 7;
    pub const REFUSED: u32 = 8;
    pub const MALFORMED: u32 = 9;
    /// The answer began well, and its header is longer than the kernel searches.
    pub const OVERLONG: u32 = 10;
}

/// Kept in the storage of the workload's socket. It is also the ring-buffer record that reports a
/// change to the agent, which recognises it by its size.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Tunnel {
    pub phase: u32,
    /// The proxy's sequence numbers minus those that the workload sees.
    pub shift: u32,
    /// The next sequence number in each direction, as the workload sees them.
    pub sent_to: u32,
    pub received_to: u32,
    pub sent: u64,
    pub received: u64,
    /// The sandbox's index in the counters map.
    pub slot: u32,
    pub outcome: u32,
    pub sandbox: u64,
    /// When the SYN was sent and when the outcome last changed, in monotonic nanoseconds.
    pub began: u64,
    pub changed: u64,
    pub timeout: u64,
    pub destination: Endpoint,
    pub source: Endpoint,
    pub proxy: Endpoint,
    pub caller: Caller,
    /// How many bytes of the answer have been read, and the last four of them.
    pub taken: u32,
    pub tail: u32,
    /// The length of `authority`.
    pub length: u32,
    /// At least the first 12 bytes of the answer, which end with its status.
    pub start: [u8; 32],
    /// `host:port`
    pub authority: [u8; 128],
}

/// The record of a tunnel that failed on its answer.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct BadAnswer {
    pub tunnel: Tunnel,
    /// The cookie of the proxy's socket.
    pub socket: u64,
    pub length: u64,
    /// What follows the first [`Tunnel::taken`] bytes of the answer.
    pub bytes: [u8; MAX_READ],
}

/// Marks the proxy's socket, from its answer on. It repeats the shift, since the workload's socket
/// loses its storage as it enters TIME-WAIT.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct ProxyEnd {
    pub shift: u32,
    /// The ports of the proxy's packets, source first. They identify the connection, since the
    /// socket may later be connected to another peer.
    pub ports: u32,
}

/// Values of [`SynAck::state`].
pub mod syn_ack {
    /// The socket's connection does not wait to be confirmed.
    pub const UNUSED: u32 = 0;
    /// Its SYN has not been answered.
    pub const AWAITED: u32 = 1;
    /// The proxy or the relay has the connection, and has not agreed to it yet.
    pub const HELD: u32 = 2;
    /// The workload has been sent the SYN-ACK.
    pub const RELEASED: u32 = 3;
}

/// A TCP header from its sequence number on, with room for all options.
pub type TcpHeader = [u32; 14];

/// The SYN-ACK that a workload gets once its connection is agreed to, under [`crate::flag::CONFIRM`].
/// It is kept in the storage of the workload's socket.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct SynAck {
    pub state: u32,
    /// The number that acknowledges the workload's SYN.
    pub acknowledged: u32,
    /// The window of the workload's SYN, in the unit of its later packets.
    pub window: u32,
    pub header: TcpHeader,
}
