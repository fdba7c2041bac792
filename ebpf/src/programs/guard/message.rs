//! Replaces a frame's IP packet with a short message that a program has made.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::generated::bpf_skb_change_tail;
use culvert_ebpf::{Address, TCP};

use crate::abi::{ETH_HLEN, ICMP};
use crate::checksum::{self, fold, sum};
use crate::packet::store;

pub const TCP_HEADER: u32 = 20;
pub const TCP_CHECKSUM: u32 = 16;
const HOP_LIMIT: u32 = 64;

/// A TCP header or an ICMP error, with zeroes for its checksum and behind its end.
pub type Message = [u32; 15];

/// The fourth word of a TCP header that has no options, and a closed window.
#[inline(always)]
pub const fn bare_header(flags: u8) -> u32 {
    u32::from_ne_bytes([((TCP_HEADER / 4) << 4) as u8, flags, 0, 0])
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
