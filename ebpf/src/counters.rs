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
    // The agent counts the rest.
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
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Counters {
    pub values: [u64; 46],
    /// The second in which `events` were sent.
    pub window: u64,
    pub events: u64,
}
