//! The kernel's check of a ClientHello, on a connection that went direct under a `tls` rule.

use bytemuck::{Pod, Zeroable};

use crate::{Endpoint, HelloParser, NamedFlow, ServerName};

/// How many [`HelloApproval`]s the kernel keeps. A connection that finds none asks for another.
pub const MAX_HELLO_APPROVALS: usize = 512;

/// Values of [`HelloCheck::state`].
pub mod hello_state {
    /// The check has ended without a verdict of the kernel's.
    pub const IDLE: u32 = 0;
    /// The socket has sent only its SYN.
    pub const CONNECTING: u32 = 1;
    pub const READING: u32 = 2;
    /// The name is not the dialled one, and the agent has been asked about it.
    pub const ASKED: u32 = 3;
    pub const PASSED: u32 = 4;
    pub const REFUSED: u32 = 5;
    /// The sandbox is audited, and the parser has read all that it will.
    pub const AUDITED: u32 = 6;
}

/// The agent's word that a hello may have this name, on one user's dials to one destination.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct HelloApproval {
    pub sandbox: u64,
    /// The [`crate::Config::generation`] for which it holds.
    pub generation: u64,
    pub dialled: Endpoint,
    /// As the host sees it.
    pub uid: u32,
    pub name: ServerName,
}

/// Kept in the storage of the workload's socket. It is also the ring-buffer record that reports a
/// check to the agent, which recognises it by its size.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct HelloCheck {
    pub state: u32,
    /// The [`crate::Reason`] of a refusal.
    pub reason: u32,
    /// The sequence number of the stream's first byte.
    pub first: u32,
    pub reserved: u32,
    /// When the connection was established, in monotonic nanoseconds.
    pub began: u64,
    pub parser: HelloParser,
    /// What the agent is asked to store.
    pub approval: HelloApproval,
    /// The connection. In audit mode only its sandbox, addresses and caller are set.
    pub flow: NamedFlow,
}
