//! The kernel's and the protocols' constants, where aya has no binding for them.

/// A cgroup program returns this to let a call or a packet go on.
pub const PASS: i32 = 1;
/// A cgroup program returns this to fail the call with `EPERM`, or to drop the packet.
pub const REFUSE: i32 = 0;

/// Leaves a frame to the next tc program, such as the CNI's. It is the same in tcx and classic tc.
pub const NEXT: i32 = -1;
/// Passes a frame, and skips the later tc programs.
pub const ACCEPT: i32 = 0;
pub const DROP: i32 = 2;
/// Drops a frame, but reports to its sender that it was sent.
pub const STOLEN: i32 = 4;

/// Makes a socket look-up search the caller's network namespace.
pub const CURRENT_NETNS: u64 = u64::MAX;
/// The index of the loopback interface in every network namespace.
pub const LOOPBACK: u32 = 1;

pub const AF_INET: u32 = 2;
pub const AF_INET6: u32 = 10;
pub const SOCK_STREAM: u32 = 1;
pub const SOCK_DGRAM: u32 = 2;
pub const SOCK_RAW: u32 = 3;

/// The length of an Ethernet header.
pub const ETH_HLEN: u32 = 14;
pub const ETH_P_IP: u16 = 0x0800;
pub const ETH_P_ARP: u16 = 0x0806;
pub const ETH_P_IPV6: u16 = 0x86dd;
/// [`ETH_P_IP`] as a packet's `protocol` field holds it.
pub const SKB_IPV4: u32 = ETH_P_IP.to_be() as u32;

pub const ICMP: u8 = 1;
pub const IGMP: u8 = 2;
pub const IPV6_FRAGMENT: u8 = 44;
pub const ICMPV6: u8 = 58;

// The flags of a TCP header.
pub const FIN: u8 = 1;
pub const SYN: u8 = 2;
pub const RST: u8 = 4;
pub const ACK: u8 = 16;
pub const URG: u8 = 32;

/// Where a TCP header has its checksum.
pub const TCP_CHECKSUM: u32 = 16;

/// The length of a UDP header, and where it has its checksum.
pub const UDP_HEADER: u32 = 8;
pub const UDP_CHECKSUM: u32 = 6;
