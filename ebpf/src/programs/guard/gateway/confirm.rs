//! Keeps a fenced sandbox's `connect` waiting until the relay has opened the upstream.
//!
//! The gateway's SYN-ACK is kept, and goes back as the ACK, so the relay accepts the connection. The
//! relay's first segment then becomes that SYN-ACK, unless it is a reset, which refuses the `connect`.

use aya_ebpf::bindings::__sk_buff;
use culvert_ebpf::{Endpoint, GatewayKey, TCP, named};

use super::super::frame::{self, Frame};
use super::super::inbound::now;
use super::super::message::{self, Message, TCP_HEADER};
use crate::abi::{ACK, DROP, RST, SYN};
use crate::context::field;
use crate::maps::GatewayFlows;
use crate::mem::{blank, copy};
use crate::packet::{fetch, load};

#[inline(always)]
fn fill_key(key: &mut GatewayKey, own: &Endpoint, dialled: &Endpoint) {
    key.ports = [own.port, dialled.port];
    copy(&mut key.held, &dialled.address);
}

/// Whether a segment of the sandbox's must be dropped, because it repeats a SYN that is waiting.
#[inline(always)]
pub fn is_waiting(table: &GatewayFlows, (skb, frame): (*mut __sk_buff, &Frame)) -> bool {
    blank!(key: GatewayKey);
    fill_key(key, &frame.packet.source, &frame.packet.destination);
    let (Some(held), mut syn) = (table.find(key), 0_u32) else { return false };
    if frame.is_syn()
        && load(skb, u32::from(frame.packet.transport) + 4, &mut syn)
        && syn == held.syn
    {
        // If the SYN-ACK was lost, the gateway answers this with a segment that becomes another.
        return held.flow.state == named::IDLE;
    }
    table.remove(key);
    false
}

/// Handles a segment of the relay's. `None` if it goes on to the sandbox, as it is now.
#[inline(always)]
pub fn on_reply(table: &GatewayFlows, (skb, frame): (*mut __sk_buff, &Frame)) -> Option<i32> {
    blank!(key: GatewayKey);
    blank!(header: Message);
    let (relay, own) = (&frame.packet.source, &frame.packet.destination);
    fill_key(key, own, relay);
    if frame.tcp_flags & SYN != 0 {
        let at = u32::from(frame.packet.transport);
        if !fetch(skb, at, header, field!(skb, len) - at) {
            return None;
        }
        let held = table.create(key)?;
        // It gets the longest header, which zeroes fill up, and loses its checksum.
        (header[3], header[4]) = (header[3] | 0xf000_0000_u32.to_be(), 0);
        copy(&mut held.syn_ack, header);
        (held.syn, held.seen) = (u32::from_be(header[2]).wrapping_sub(1).to_be(), now());
        // The window stays closed until the sandbox's own ACK, so no data overtakes the SYN-ACK.
        let next = u32::from_be(header[1]).wrapping_add(1).to_be();
        let ack = [header[0].rotate_left(16), header[2], next, message::bare_header(ACK)];
        blank!(reply: Message);
        (reply[0], reply[1], reply[2], reply[3]) = ack.into();
        let is_written =
            message::write(skb, (&own.address, &relay.address), TCP, reply, TCP_HEADER);
        return Some(if is_written { frame::send_on(field!(skb, ifindex), 0) } else { DROP });
    }
    let held = table.find(key)?;
    if frame.tcp_flags & RST != 0 {
        table.remove(key);
        return None;
    }
    copy(header, &held.syn_ack);
    (held.flow.state, held.seen) = (named::CONNECTING, now());
    let length = size_of::<Message>() as u32;
    (!message::write(skb, (&relay.address, &own.address), TCP, header, length)).then_some(DROP)
}
