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
use crate::packet::load;

#[inline(always)]
fn fill_key(key: &mut GatewayKey, own: &Endpoint, dialled: &Endpoint) {
    key.ports = [own.port, dialled.port];
    copy(&mut key.held, &dialled.address);
}

/// `None` unless a segment of the sandbox's repeats a SYN that the relay has taken. It is then true
/// while the relay has not agreed.
#[inline(always)]
pub fn is_waiting(table: &GatewayFlows, (skb, frame): (*mut __sk_buff, &Frame)) -> Option<bool> {
    blank!(key: GatewayKey);
    fill_key(key, &frame.packet.source, &frame.packet.destination);
    let (held, mut syn) = (table.find(key)?, 0_u32);
    if frame.is_syn()
        && load(skb, u32::from(frame.packet.transport) + 4, &mut syn)
        && u32::from_be(syn) == held.tcp.syn
    {
        // If the SYN-ACK was lost, the gateway answers this with a segment that becomes another.
        return Some(held.flow.state == named::IDLE);
    }
    table.remove(key);
    None
}

/// Handles a segment of the relay's. `None` if it goes on to the sandbox, as it is now.
#[inline(always)]
pub fn on_reply(table: &GatewayFlows, (skb, frame): (*mut __sk_buff, &Frame)) -> Option<i32> {
    blank!(key: GatewayKey);
    blank!(header: Message);
    let (relay, own) = (&frame.packet.source, &frame.packet.destination);
    fill_key(key, own, relay);
    if frame.tcp_flags & SYN != 0 {
        if !message::keep_header(skb, frame.packet.transport.into(), header) {
            return None;
        }
        table.add(key);
        let held = table.find(key)?;
        copy(&mut held.syn_ack, header);
        (held.tcp.syn, held.tcp.seen) = (u32::from_be(header[2]).wrapping_sub(1), now());
        held.flow.state = named::IDLE;
        // The window stays closed until the sandbox's own ACK, so no data overtakes the SYN-ACK.
        let next = u32::from_be(header[1]).wrapping_add(1).to_be();
        let ack =
            [header[0].rotate_left(16), header[2], next, message::control(TCP_HEADER, ACK, 0)];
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
    (held.flow.state, held.tcp.seen) = (named::CONNECTING, now());
    let length = size_of::<Message>() as u32;
    (!message::write(skb, (&relay.address, &own.address), TCP, header, length)).then_some(DROP)
}
