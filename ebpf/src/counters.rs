//! Per-sandbox counters. They live in the kernel, so they stay exact when events are dropped, and
//! keep counting while the agent is away.

use bytemuck::{Pod, Zeroable};

/// An index into [`Counters::values`]. The numbers are stored: add to the end only.
#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    TcpProxy,
    TcpAllow,
    TcpDeny,
    UdpAllow,
    UdpDeny,
    OtherDeny,
    AuditTcpProxy,
    AuditTcpAllow,
    AuditTcpDeny,
    AuditUdpAllow,
    AuditUdpDeny,
    AuditOtherDeny,
    DroppedPackets,
    /// A helper failed, and the program denied.
    InternalErrors,
    EventsOverRate,
    EventsOverflowed,
    // The agent counts these, and the programs add what is due to the tunnels that they open.
    DnsSynthetic,
    DnsResolved,
    DnsEmpty,
    DnsExpansion,
    DnsDenied,
    DnsFailed,
    DnsMalformed,
    BytesSent,
    BytesReceived,
    ProxyRefused,
    ProxyUnreachable,
    ProxyTimedOut,
    ProxyMalformed,
    LimitConnections,
    LimitHandshakes,
    LimitNames,
    LimitDnsRate,
    LimitBuffers,
    /// Counted by the guard.
    GuardDrops,
    /// Tunnels that the kernel began, those of them that no longer wait for an answer, and those
    /// that are over.
    TunnelsBegun,
    TunnelsSettled,
    TunnelsEnded,
    /// The connections that the relay has open now, which count towards the same limit as tunnels.
    Relayed,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Counters {
    pub values: [u64; 46],
    /// The second in which `events` were sent.
    pub window: u64,
    pub events: u64,
}
