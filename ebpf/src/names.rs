//! Rules by name, as the kernel holds them, and the connections that they let go direct.
//!
//! The kernel matches no patterns. For each address whose name a rule may cover, the agent stores a
//! [`Name`]: what the rules say about that name, and the real addresses behind it.

use bytemuck::{Pod, Zeroable};

use crate::{Address, Caller, Endpoint, MAX_HOST, Match, Port};

/// How many entries the map of names holds. A dial to an address without one goes to the relay.
pub const MAX_NAMES: usize = 1 << 16;
pub const MAX_REAL_ADDRESSES: usize = 12;
pub const MAX_CLAUSES: usize = 28;
/// How many [`Approval`]s the kernel keeps. A connection that has lost its own asks for another.
pub const MAX_APPROVALS: usize = 1 << 15;
/// How long past [`Name::expires`] the addresses are used while an agent listens, in nanoseconds.
/// After that the relay takes the dial, and looks the name up first.
pub const MAX_UNREFRESHED: u64 = 300_000_000_000;

/// Bits of [`Clause::flags`].
pub mod clause {
    /// The rule has `publicOnly`, and the name has no public address.
    pub const NOT_PUBLIC: u16 = 1;
    /// The connection must begin with a ClientHello.
    pub const TLS: u16 = 1 << 1;
    /// Only in [`super::NamedFlow::flags`]: its hello has passed, and had the dialled name.
    pub const HELLO_PASSED: u16 = 1 << 2;
    pub const SAME_NAME: u16 = 1 << 3;
}

/// What the rules say about TCP to one name, for a range of ports.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Clause {
    /// An inclusive range, in host order.
    pub first: u16,
    pub last: u16,
    /// As the container sees it, or [`crate::ANY_UID`].
    pub uid: u32,
    pub rule: Match,
    /// A bit for each of [`Name::addresses`] that may be dialled. With none, an `allow` rule's
    /// connection goes to the relay.
    pub usable: u16,
    pub flags: u16,
}

/// The name behind one address of one sandbox. With its key it fits one allocation of 1 KiB.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Name {
    /// The clauses are valid while this equals the sandbox's [`crate::Config::generation`].
    pub generation: u32,
    /// The generation that `generation` replaces. Entries are written just before that happens, and
    /// until it has, their clauses that go direct are valid.
    pub replaces: u32,
    /// The rule set that the clauses' rules are in.
    pub ruleset: u32,
    /// The length of `text`.
    pub length: u32,
    /// When the next look-up is due, in monotonic nanoseconds. Zero if there has been none.
    pub expires: u64,
    /// When the addresses stop being used, with or without an agent.
    pub usable_until: u64,
    pub clause_count: u32,
    pub address_count: u16,
    /// A bit for each of `addresses` that is IPv6.
    pub ipv6: u16,
    /// The index of the address that a dial tries.
    pub first: u32,
    /// The index that is tried instead on one port, where a handshake has failed. The kernel sets it.
    pub failover: Failover,
    pub addresses: [Address; MAX_REAL_ADDRESSES],
    /// The first that matches decides. If none does, the relay decides.
    pub clauses: [Clause; MAX_CLAUSES],
    /// In lower case, and padded with zero bytes.
    pub text: [u64; 32],
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Failover {
    pub port: Port,
    pub index: u16,
}

impl Name {
    pub fn text(&self) -> Option<&str> {
        str::from_utf8(bytemuck::bytes_of(&self.text).get(..self.length as usize)?).ok()
    }
}

/// Values of [`NamedFlow::state`].
pub mod named {
    /// The socket has not dialled a name since it was last connected.
    pub const IDLE: u32 = 0;
    pub const CONNECTING: u32 = 1;
    pub const OPEN: u32 = 2;
    pub const CLOSED: u32 = 3;
    /// It was open, and ended with an error.
    pub const BROKEN: u32 = 4;
    /// The host reset its handshake.
    pub const REFUSED: u32 = 5;
    /// Its handshake ended with no packet from the host.
    pub const UNANSWERED: u32 = 6;
}

/// Values of [`NamedFlow::request`].
pub mod request {
    /// The record only reports a new state.
    pub const NONE: u32 = 0;
    /// The settings have changed, and its packets are dropped until it has an [`super::Approval`].
    pub const APPROVE: u32 = 1;
    /// Its SYNs get no answer and the name has further addresses, so it should be aborted.
    pub const ABORT: u32 = 2;
}

/// A connection that went direct under its name. It is kept in the storage of the workload's socket,
/// and is also the ring-buffer record that reports it, which the agent recognises by its size.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct NamedFlow {
    pub sandbox: u64,
    /// The socket's cookie.
    pub socket: u64,
    /// When it was dialled and when it ended, in monotonic nanoseconds.
    pub began: u64,
    pub ended: u64,
    /// The bytes in each direction, once it has ended.
    pub sent: u64,
    pub received: u64,
    pub dialled: Endpoint,
    /// What the hook put in the place of `dialled`.
    pub real: Endpoint,
    /// The socket's addresses. A load balancer on an outer cgroup makes `peer` differ from `real`.
    pub source: Endpoint,
    pub peer: Endpoint,
    pub caller: Caller,
    /// The index of the device that the socket is bound to, or zero.
    pub interface: u32,
    /// The sandbox's index in the counters map.
    pub slot: u32,
    pub ruleset: u32,
    pub rule: Match,
    pub state: u32,
    pub request: u32,
    /// Where `real` is in [`Name::addresses`], and a bit for each later address that the rule allows.
    pub index: u32,
    pub later: u32,
    /// The [`Clause::flags`] under which it was dialled.
    pub flags: u32,
    /// The length of the name, of which `text` holds the start.
    pub length: u32,
    pub text: [u64; MAX_HOST / 8],
}

/// The agent's word that one open [`NamedFlow`] is still allowed under a new generation. Its value is
/// the rule that allows it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Approval {
    /// The socket's cookie.
    pub socket: u64,
    pub generation: u64,
}
