//! What the programs remember about one socket.

use bytemuck::{Pod, Zeroable};

use crate::{Endpoint, Match};

/// Values of [`Flow::kind`].
pub mod kind {
    /// Nothing is approved.
    pub const NONE: u32 = 0;
    /// Connected directly to `dialled`.
    pub const DIRECT: u32 = 1;
    /// Connected to the agent at `via`, in place of `dialled`.
    pub const REDIRECTED: u32 = 2;
    /// Accepted from outside.
    pub const INBOUND: u32 = 3;
    /// A socket of the relay. The proxy is shown `dialled` as its peer and `via` as itself.
    pub const ALIAS: u32 = 4;
    /// Another of the agent's own sockets. The guard passes it, as it does an alias.
    pub const AGENT: u32 = 5;
    /// Accepted in a guarded sandbox, but its SYN was not seen arriving from outside. It may come from
    /// a nested namespace or be forged, so its replies pass the backstop but not the guard.
    pub const UNPROVEN: u32 = 6;
    /// Connected to the proxy at `via`, in place of `dialled`: see [`crate::Tunnel`].
    pub const TUNNELLED: u32 = 7;
    /// A UDP socket that is connected to `dialled`, and has not been allowed to send yet. Programs
    /// connect such sockets only to learn their own address, so the first datagram gets the verdict.
    pub const UNDECIDED: u32 = 8;
    /// Connected directly to a real address of the name behind `dialled`: see [`crate::NamedFlow`].
    pub const NAMED: u32 = 9;
    /// As [`NAMED`], under a `tls` rule. It becomes that once its ClientHello has passed.
    pub const AWAITS_HELLO: u32 = 10;
}

/// The process behind a socket call.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Caller {
    /// As the agent sees it.
    pub pid: u32,
    /// As the host sees it.
    pub uid: u32,
    pub name: [u8; 16],
}

/// Kept in socket storage, so it ends with its socket and can never be stale.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Flow {
    pub kind: u32,
    /// The PID of the proxy, if this is its socket.
    pub exempt: u32,
    /// The generation that allowed `dialled`.
    pub generation: u32,
    /// The generation that allowed `sent`.
    pub sent_generation: u32,
    /// The generation in which a refusal of this socket's packets was last reported.
    pub reported: u32,
    pub caller: Caller,
    pub dialled: Endpoint,
    pub via: Endpoint,
    /// Where the socket was connected before. A UDP `connect` that fails leaves it there.
    pub before: Endpoint,
    /// Where the last allowed `sendto` went.
    pub sent: Endpoint,
    /// Where the backstop last let a packet go, and its protocol. The guard checks frames against them.
    pub cleared: Endpoint,
    pub cleared_protocol: u32,
    /// One if this UDP socket has ever been connected to a denied address. It is never cleared. A
    /// failed `connect`, a corked datagram or a second thread can leave the socket sending there, so
    /// no approval counts for it, and each of its packets must match a rule as it leaves.
    pub was_denied: u32,
    /// The rule that allowed a TCP socket's `dialled` in `generation`.
    pub rule: Match,
}

/// Identifies a redirected TCP connection by the source address that the relay sees.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct DialKey {
    pub sandbox: u64,
    pub source: Endpoint,
    pub reserved: u32,
}

/// What the relay needs to know about a redirected connection.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Dial {
    pub destination: Endpoint,
    pub caller: Caller,
}
