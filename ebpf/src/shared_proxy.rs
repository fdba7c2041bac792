//! What the kernel needs for tunnels to a proxy outside the sandbox. No type here has `Debug`, since
//! the headers hold credentials.

use bytemuck::{Pod, Zeroable};

use crate::{Endpoint, MAX_HOST};

/// The most bytes of header lines that the kernel adds to a request. The relay takes longer ones.
pub const MAX_HEADERS: usize = 768;
/// The longest IP packet that carries a request, apart from those lines.
pub const MAX_BARE_REQUEST: usize = 80 + 29 + 2 * (MAX_HOST + 6);
/// How many entries of [`SegmentKey`] the kernel keeps. The least recently used are evicted.
pub const MAX_SEGMENTS: usize = 8192;
/// The length of a sandbox's [`Headers`] while the kernel must write no request for it.
pub const NO_TUNNELS: u32 = u32::MAX;

/// The lines that follow `Host` in a request. Each begins with its line break.
#[repr(C)]
#[derive(Clone, Copy, PartialEq, Pod, Zeroable)]
pub struct Headers {
    pub length: u32,
    pub text: [u8; MAX_HEADERS],
}

/// One sandbox's proxy, by the sandbox's id.
#[repr(C)]
#[derive(Clone, Copy, PartialEq, Pod, Zeroable)]
pub struct SharedProxy {
    /// Identifies the name that `address` was found for, so that the next agent can keep the answer.
    pub question: u64,
    /// The headers are sent only on a connection that was dialled to this address.
    pub address: Endpoint,
    pub headers: Headers,
}

/// A tunnel's own copy of the headers, in the storage of the workload's socket. The SYN is numbered
/// by their length, so a rotation must not change them before the request has arrived.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Request {
    /// The [`crate::Tunnel::began`] of the connection that they were copied for.
    pub began: u64,
    pub headers: Headers,
    pub reserved: u32,
}

/// Identifies a segment that a tunnel sends without a socket: its request, or an ACK from TIME-WAIT.
/// All fields are in network order, with the source first.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct SegmentKey {
    pub addresses: [u32; 2],
    pub ports: u32,
    pub sequence: u32,
}
