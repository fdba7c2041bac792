//! Tunnels that the kernel opens itself: one connection from the workload to the proxy, into whose
//! start a program on loopback writes the CONNECT, and from which it takes the answer.

use bytemuck::{Pod, Zeroable};

use crate::{Address, Caller, Endpoint};

/// How many addresses the kernel knows the host of. A dial to any other goes to the relay.
pub const MAX_HOSTS: usize = 8192;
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

/// What a CONNECT calls an address. The agent writes one only if no rule by name can apply to it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Host {
    /// It counts only while this is the sandbox's [`crate::Config::tunnel_key`].
    pub key: u32,
    /// At either limit, a dial goes to the relay, which refuses it.
    pub max_open: u32,
    pub max_unanswered: u32,
    pub length: u32,
    /// How long the proxy has to answer, in nanoseconds.
    pub timeout: u64,
    pub text: [u64; MAX_HOST / 8],
}

/// Values of [`Tunnel::phase`].
pub mod phase {
    /// The socket is no tunnel now.
    pub const IDLE: u32 = 0;
    /// Its SYN has not been answered.
    pub const CALLING: u32 = 1;
    /// It is connected, and shown a closed window until the proxy has answered.
    pub const ASKING: u32 = 2;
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

/// Kept in the storage of the workload's socket. It is also the record that tells the agent of a
/// change, and is told from an [`crate::Event`] by its size.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Tunnel {
    pub phase: u32,
    /// The proxy's sequence numbers, less the ones that the workload is shown.
    pub shift: u32,
    /// Where the stream of each end has got to, as the workload numbers them.
    pub sent_to: u32,
    pub received_to: u32,
    pub sent: u64,
    pub received: u64,
    /// The sandbox's place in the counters map.
    pub slot: u32,
    pub outcome: u32,
    pub sandbox: u64,
    /// Nanoseconds on the monotonic clock: of the SYN, and of the latest news.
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
    /// Of the proxy's packets, source first. The socket may be connected again, to another.
    pub ports: u32,
}
