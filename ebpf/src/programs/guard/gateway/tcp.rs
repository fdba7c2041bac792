//! What translated connections and tunnels share: following their two streams, replacing their
//! addresses, and resetting them. All of them use IPv4.

use aya_ebpf::bindings::{__sk_buff, BPF_F_INGRESS, BPF_F_PSEUDO_HDR};
use aya_ebpf::helpers::generated::{bpf_l3_csum_replace, bpf_l4_csum_replace};
use culvert_ebpf::{Endpoint, TcpState};

use super::super::frame;
use super::super::inbound::now;
use super::super::message::write_bare;
use crate::abi::{ACK, DROP, ETH_HLEN, FIN, RST, SYN, TCP_CHECKSUM};
use crate::packet::{send_copy, store};
use crate::tunnel::segment::Segment;

/// Where an IPv4 header has its checksum and its addresses.
const CHECKSUM: u32 = 10;
pub const SOURCE: u32 = 12;
pub const DESTINATION: u32 = 16;
/// Where the header that follows it is in a frame.
pub const TRANSPORT: u32 = ETH_HLEN + 20;
/// The two directions, as indexes of [`TcpState::streams`].
pub const OUT: usize = 0;
pub const IN: usize = 1;

/// Notes a segment, with its numbers as the sandbox sees them. Returns true once both FINs are
/// acknowledged.
#[inline(always)]
pub fn follow<const WAY: usize>(tcp: &mut TcpState, segment: &Segment<true>) -> bool {
    tcp.seen = now();
    let end = segment.sequence().wrapping_add(segment.length + u32::from(segment.has(SYN | FIN)));
    let own = &mut tcp.streams[WAY];
    if segment.has(SYN) || end.wrapping_sub(own.end) as i32 > 0 {
        own.end = end;
    }
    own.has_fin |= u16::from(segment.has(FIN));
    let other = &mut tcp.streams[1 - WAY];
    if segment.has(ACK) && segment.acknowledged() == other.end {
        other.is_closed = other.has_fin;
    }
    tcp.streams[OUT].is_closed & tcp.streams[IN].is_closed != 0
}

/// Turns any IPv4 frame into a reset for each end of a connection of the sandbox behind `link`. The
/// peer knows the connection by other ends, and by sequence numbers that are higher by `offset`.
///
/// An end that has missed a segment answers with an ACK, which the fence or the other end then resets.
#[inline(always)]
pub fn reset(
    skb: *mut __sk_buff,
    link: u32,
    tcp: &TcpState,
    to_sandbox: (&Endpoint, &Endpoint),
    (own, peer, offset): (&Endpoint, &Endpoint, u32),
) -> i32 {
    let (sent, received) = (tcp.streams[OUT].end, tcp.streams[IN].end);
    if write_bare(skb, (own, peer), [sent.wrapping_add(offset), 0], (RST, 0))
        && frame::address(skb, &tcp.ethernet)
    {
        send_copy(skb, link, BPF_F_INGRESS);
    }
    // A socket that is connecting ignores a reset that does not acknowledge its SYN.
    match write_bare(skb, to_sandbox, [received, sent], (RST | ACK, 0)) {
        true => frame::send_back(skb, link, &tcp.ethernet),
        false => DROP,
    }
}

/// Replaces one of a segment's addresses.
#[inline(always)]
pub fn replace_address(skb: *mut __sk_buff, at: u32, old: u32, new: u32) -> bool {
    let (checksum, flags) = (TRANSPORT + TCP_CHECKSUM, u64::from(BPF_F_PSEUDO_HDR | 4));
    replace_in_header(skb, ETH_HLEN, at, old, new)
        // SAFETY: the helper checks its bounds.
        && unsafe { bpf_l4_csum_replace(skb, checksum, old.into(), new.into(), flags) } == 0
}

/// Replaces an address in the IP header that begins at `header`.
#[inline(always)]
pub fn replace_in_header(skb: *mut __sk_buff, header: u32, at: u32, old: u32, new: u32) -> bool {
    store(skb, header + at, &new, 4)
        // SAFETY: the helper checks its bounds.
        && unsafe { bpf_l3_csum_replace(skb, header + CHECKSUM, old.into(), new.into(), 4) } == 0
}
