//! Replaces a frame's IP packet with a short message that a program has made.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::generated::bpf_skb_change_tail;
use culvert_ebpf::{Address, Endpoint, TCP};

use crate::abi::{ETH_HLEN, ICMP, TCP_CHECKSUM};
use crate::checksum::{self, fold, sum};
use crate::mem::blank;
use crate::packet::{fetch, load, store};

pub const TCP_HEADER: u32 = 20;
const HOP_LIMIT: u32 = 64;

/// A TCP header or an ICMP error, with zeroes for its checksum and behind its end.
pub type Message = [u32; 15];

/// The fourth word of a TCP header that is `length` bytes long.
#[inline(always)]
pub const fn control(length: u32, flags: u8, window: u16) -> u32 {
    let [high, low] = window.to_be_bytes();
    u32::from_ne_bytes([((length / 4) << 4) as u8, flags, high, low])
}

/// Writes a TCP segment over IPv4, with the ports of its ends.
#[inline(always)]
pub fn write_segment(
    skb: *mut __sk_buff,
    (from, to): (&Endpoint, &Endpoint),
    header: &mut Message,
    length: u32,
) -> bool {
    header[0] = bytemuck::cast([from.port, to.port]);
    let (from, to) = (Address::v4(from.address.0[3]), Address::v4(to.address.0[3]));
    write(skb, (&from, &to), TCP, header, length)
}

/// Writes such a segment with no options, from its sequence number and the one that it acknowledges.
#[inline(always)]
pub fn write_bare(
    skb: *mut __sk_buff,
    ends: (&Endpoint, &Endpoint),
    [sequence, acknowledged]: [u32; 2],
    (flags, window): (u8, u16),
) -> bool {
    blank!(header: Message);
    (header[1], header[2]) = (sequence.to_be(), acknowledged.to_be());
    header[3] = control(TCP_HEADER, flags, window);
    write_segment(skb, ends, header, TCP_HEADER)
}

/// Keeps the header of the SYN-ACK that begins at `at`. It gets the longest length, which zeroes fill
/// up, and loses its checksum.
#[inline(always)]
pub fn keep_header(skb: *mut __sk_buff, at: u32, header: &mut Message) -> bool {
    let mut offset = 0_u8;
    let is_read =
        load(skb, at + 12, &mut offset) && fetch(skb, at, header, u32::from(offset >> 4) * 4);
    (header[3], header[4]) = (header[3] | 0xf000_0000_u32.to_be(), 0);
    is_read
}

/// The frame must be of the same family as the addresses.
#[inline(always)]
pub fn write(
    skb: *mut __sk_buff,
    (from, to): (&Address, &Address),
    protocol: u8,
    message: &mut Message,
    length: u32,
) -> bool {
    let (pseudo_header, whole) =
        (checksum::pseudo_header((from, to), protocol, length), sum(message));
    if protocol != TCP {
        let all = whole + if protocol == ICMP { 0 } else { pseudo_header };
        message[0] |= bytemuck::cast::<_, u32>([0, !fold(all)]);
    }
    let transport = ETH_HLEN + if from.is_v4() { 20 } else { 40 };
    // SAFETY: the helper checks its bounds.
    let is_resized = unsafe { bpf_skb_change_tail(skb, transport + length, 0) } == 0;
    if !is_resized || !store(skb, transport, message, length) {
        return false;
    }
    let is_addressed = if from.is_v4() {
        let (first, third) = (0x4500_0014 + length, HOP_LIMIT << 24 | u32::from(protocol) << 16);
        let mut header = [first.to_be(), 0, third.to_be(), from.0[3], to.0[3]];
        header[2] |= bytemuck::cast::<_, u32>([0, !fold(sum(&header))]);
        store(skb, ETH_HLEN, &header, 20)
    } else {
        let second = length << 16 | u32::from(protocol) << 8 | HOP_LIMIT;
        store(skb, ETH_HLEN, &[0x6000_0000_u32.to_be(), second.to_be()], 8)
            && store(skb, ETH_HLEN + 8, from, 16)
            && store(skb, ETH_HLEN + 24, to, 16)
    };
    is_addressed
        && (protocol != TCP || checksum::write(skb, transport + TCP_CHECKSUM, pseudo_header, whole))
}
