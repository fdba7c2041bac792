//! Turns a refused frame into its answer, so that the sandbox's call fails at once. TCP gets a reset,
//! and UDP an ICMP "port unreachable".

use aya_ebpf::bindings::__sk_buff;
use culvert_ebpf::{TCP, UDP};

use super::frame::{self, Frame, part};
use super::message::{self, Message, TCP_HEADER};
use crate::abi::{ACK, DROP, ETH_HLEN, ICMP, ICMPV6, RST};
use crate::context::field;
use crate::mem::blank;
use crate::packet::load;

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
    if !is_answered {
        return DROP;
    }
    blank!(message: Message);
    let ends = (&frame.packet.destination.address, &frame.packet.source.address);
    let (protocol, length, is_read) = match frame.packet.protocol {
        TCP => (TCP, TCP_HEADER, read_reset(skb, frame, message)),
        _ if ends.0.is_v4() => (ICMP, 36, read_error::<7>(skb, [3, 3], message)),
        _ => (ICMPV6, 56, read_error::<12>(skb, [1, 4], message)),
    };
    let is_written = is_read && message::write(skb, ends, protocol, message, length);
    if is_written { frame::send_back(skb, field!(skb, ifindex), ethernet) } else { DROP }
}

/// Numbers the reset so that the segment's sender accepts it, as RFC 9293 has it for a closed port.
#[inline(always)]
fn read_reset(skb: *mut __sk_buff, frame: &Frame, message: &mut Message) -> bool {
    blank!(words: [u32; 3]);
    let is_read = load(skb, frame.packet.transport.into(), words);
    let mut flags = RST;
    message[0] = words[0].rotate_left(16);
    if frame.tcp_flags & ACK != 0 {
        message[1] = words[2];
    } else {
        message[2] = u32::from_be(words[1]).wrapping_add(1).to_be();
        flags |= ACK;
    }
    message[3] = message::control(TCP_HEADER, flags, 0);
    is_read
}

/// An ICMP error quotes the IP header and eight bytes, which are `QUOTED` words.
#[inline(always)]
fn read_error<const QUOTED: usize>(
    skb: *mut __sk_buff,
    [kind, code]: [u8; 2],
    message: &mut Message,
) -> bool {
    let [head, _, quote @ ..] = message;
    *head = u32::from_ne_bytes([kind, code, 0, 0]);
    quote.first_chunk_mut::<QUOTED>().is_some_and(|quote| load(skb, ETH_HLEN, quote))
}
