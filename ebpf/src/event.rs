//! What the programs report through the ring buffer.

use bytemuck::{Pod, Zeroable};

use crate::{Caller, Endpoint};

/// How many events one sandbox may raise in a second.
pub const EVENT_RATE: u64 = 1000;

/// Values of [`Event::verdict`].
pub mod verdict {
    pub const DENY: u8 = 0;
    pub const ALLOW: u8 = 1;
    pub const PROXY: u8 = 2;
}

/// Values of [`Event::reason`].
pub mod reason {
    pub const RULE: u8 = 0;
    pub const NO_RULE: u8 = 1;
    pub const PROTOCOL: u8 = 2;
    pub const QUARANTINE: u8 = 3;
    /// The agent has no listener in the caller's network namespace.
    pub const NOT_SERVED: u8 = 4;
    pub const RELAY_PORT: u8 = 5;
    /// A packet of a flow that no hook approved, or whose rule is gone.
    pub const BACKSTOP: u8 = 6;
    pub const INTERNAL: u8 = 7;
    /// A frame that was written whole, as through a packet socket.
    pub const FORGED: u8 = 8;
    /// No rule allows it, in a sandbox that has no relay.
    pub const FENCE: u8 = 9;
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Event {
    pub sandbox: u64,
    /// For [`reason::BACKSTOP`], the socket's cookie.
    pub socket: u64,
    pub destination: Endpoint,
    /// For [`reason::BACKSTOP`], the socket's own address.
    pub source: Endpoint,
    pub caller: Caller,
    pub ruleset: u32,
    pub rule: crate::Match,
    pub protocol: u8,
    pub verdict: u8,
    pub reason: u8,
    pub audit: u8,
    /// One if the guard decided, which knows no caller.
    pub guard: u32,
}

/// A DNS answer that an audited sandbox received. Told from an [`Event`] by its size.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct SeenAnswer {
    pub sandbox: u64,
    pub length: u64,
    pub message: [u8; 1232],
}
