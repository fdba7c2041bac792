//! Turns a refused frame into its answer, so that the sandbox's call fails at once. TCP gets a reset,
//! and UDP an ICMP "port unreachable".

use aya_ebpf::bindings::{__sk_buff, BPF_F_PSEUDO_HDR};
use aya_ebpf::helpers::generated::{bpf_l4_csum_replace, bpf_skb_change_tail};
use culvert_ebpf::{TCP, UDP};

use super::frame::{self, Frame, part};
use crate::abi::{ACK, DROP, ETH_HLEN, ICMP, ICMPV6, RST};
use crate::context::field;
use crate::mem::blank;
use crate::packet::{load, store};

/// The lengths of the IP headers, which also stand for their families.
const V4: u32 = 20;
const V6: u32 = 40;
const TCP_HEADER: u32 = 20;
const TCP_CHECKSUM: u32 = 16;
const HOP_LIMIT: u32 = 64;

/// A reset, or an ICMP error that quotes an IP header and eight bytes.
type Message = [u32; 14];

#[inline(always)]
pub fn reject(skb: *mut __sk_buff, frame: &Frame) -> i32 {
    blank!(ethernet: [u32; 3]);
    let is_answered = frame.part == part::WHOLE
        && matches!(frame.packet.protocol, TCP | UDP)
        && frame.tcp_flags & RST == 0
        && frame::is_ingress(skb)
        && load(skb, 0, ethernet)
        // The lowest bit marks a frame for a group.
        && ethernet[0].to_ne_bytes()[0] & 1 == 0;
    let is_written = is_answered
        && match frame.packet.destination.address.is_v4() {
            true => write::<V4>(skb, frame),
            false => write::<V6>(skb, frame),
        };
    if is_written { frame::send_back(skb, field!(skb, ifindex), ethernet) } else { DROP }
}

#[inline(always)]
fn write<const IP: u32>(skb: *mut __sk_buff, frame: &Frame) -> bool {
    blank!(message: Message);
    let (transport, is_tcp) = (ETH_HLEN + IP, frame.packet.protocol == TCP);
    let (protocol, length, is_read) = match is_tcp {
        true => (TCP, TCP_HEADER, read_reset(skb, transport, frame, message)),
        false => (if IP == V4 { ICMP } else { ICMPV6 }, IP + 16, read_error::<IP>(skb, message)),
    };
    let (from, to) = (&frame.packet.destination.address.0, &frame.packet.source.address.0);
    let addresses = if IP == V4 { sum(&[from[3], to[3]]) } else { sum(from) + sum(to) };
    let pseudo = addresses + u64::from((u32::from(protocol) + length).to_be());
    if !is_tcp {
        let all = sum(message) + if IP == V4 { 0 } else { pseudo };
        message[0] |= bytemuck::cast::<_, u32>([0, !fold(all)]);
    }
    // SAFETY: the helper checks its bounds.
    let is_resized = is_read && unsafe { bpf_skb_change_tail(skb, transport + length, 0) } == 0;
    if !is_resized || !store(skb, transport, message, length) {
        return false;
    }
    let is_addressed = if IP == V4 {
        let (first, third) =
            (0x4500_0000 | (V4 + length), HOP_LIMIT << 24 | u32::from(protocol) << 16);
        let mut header = [first.to_be(), 0, third.to_be(), from[3], to[3]];
        header[2] |= bytemuck::cast::<_, u32>([0, !fold(sum(&header))]);
        store(skb, ETH_HLEN, &header, V4)
    } else {
        let second = length << 16 | u32::from(protocol) << 8 | HOP_LIMIT;
        store(skb, ETH_HLEN, &[0x6000_0000_u32.to_be(), second.to_be()], 8)
            && store(skb, ETH_HLEN + 8, from, 16)
            && store(skb, ETH_HLEN + 24, to, 16)
    };
    // SAFETY: the helper checks its bounds. A checksum that a device has yet to complete takes only
    // the first of the two sums.
    let add = |words, flags: u32| unsafe {
        bpf_l4_csum_replace(skb, transport + TCP_CHECKSUM, 0, fold(words).into(), flags.into()) == 0
    };
    is_addressed && (!is_tcp || add(pseudo, BPF_F_PSEUDO_HDR) && add(sum(message), 0))
}

/// Numbers the reset so that the segment's sender accepts it, as RFC 9293 has it for a closed port.
#[inline(always)]
fn read_reset(skb: *mut __sk_buff, transport: u32, frame: &Frame, message: &mut Message) -> bool {
    blank!(words: [u32; 3]);
    let is_read = load(skb, transport, words);
    let mut flags = RST;
    message[0] = words[0].rotate_left(16);
    if frame.tcp_flags & ACK != 0 {
        message[1] = words[2];
    } else {
        message[2] = u32::from_be(words[1]).wrapping_add(1).to_be();
        flags |= ACK;
    }
    message[3] = u32::from_ne_bytes([((TCP_HEADER / 4) << 4) as u8, flags, 0, 0]);
    is_read
}

#[inline(always)]
fn read_error<const IP: u32>(skb: *mut __sk_buff, message: &mut Message) -> bool {
    let [kind, _, quote @ ..] = message;
    *kind = u32::from_ne_bytes(if IP == V4 { [3, 3, 0, 0] } else { [1, 4, 0, 0] });
    match quote.first_chunk_mut::<7>() {
        Some(quote) if IP == V4 => load(skb, ETH_HLEN, quote),
        _ => load(skb, ETH_HLEN, quote),
    }
}

#[inline(always)]
fn sum<const N: usize>(words: &[u32; N]) -> u64 {
    let mut total = 0;
    for word in words {
        total += u64::from(*word);
    }
    total
}

/// The one's complement sum of a number's 16-bit words.
#[inline(always)]
fn fold(sum: u64) -> u16 {
    let step = |sum: u64| (sum & 0xffff) + (sum >> 16);
    step(step(step(step(sum)))) as u16
}
