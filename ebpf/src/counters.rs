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
    // The agent counts these, and the programs add the figures of the kernel's tunnels.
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
    /// The kernel's tunnels: how many began, stopped waiting for the proxy's answer, and ended.
    TunnelsBegun,
    TunnelsSettled,
    TunnelsEnded,
    /// The connections that the relay has open now, which count towards the same limit as tunnels.
    Relayed,
    /// Packets that reached the monitor uncleared, and how many of them came from packet sockets.
    UnaccountedPackets,
    PacketSocketFrames,
    /// The latest such packet's time in nanoseconds on the monotonic clock, and its [`crate::Sender`].
    UnaccountedAt,
    UnaccountedSender,
    /// The [`crate::RateWindow`] of DNS questions, which the kernel and the agent both count in.
    DnsWindow = 43,
    /// The connections on which the kernel has begun to wait for a ClientHello.
    HellosAwaited = 44,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Counters {
    pub values: [u64; 46],
    /// The second in which `events` were sent.
    pub window: u64,
    pub events: u64,
}
