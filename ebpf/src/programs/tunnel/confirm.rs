//! `proxy.confirm`: keeps the workload's `connect` waiting until its connection has been agreed to.
//!
//! ```text
//! workload                                  proxy
//!   SYN                  ─▶
//!                        ┌─  SYN-ACK, which is kept
//!                        └▶  ACK, with the request
//!   the kept SYN-ACK     ◀─  200
//!   or a reset           ◀─  anything else
//! ```
//!
//! This file stands between the workload and the rest of the program. It acknowledges packets in the
//! workload's place, by sending them back. A connection to the relay waits in the same way. It has no
//! request, and the relay agrees by sending any packet but a reset.

use aya_ebpf::bindings::{__sk_buff, BPF_F_INGRESS, bpf_sock};
use culvert_ebpf::{Config, Flow, Port, SynAck, Tunnel, flag, kind, phase, syn_ack};

use super::segment::Segment;
use super::write_request;
use crate::abi::{ACK, FIN, NEXT, RST, STOLEN, SYN};
use crate::context::field;
use crate::maps;
use crate::packet::send_copy;

/// Where [`SynAck::header`] has the sender's timestamp, if it has one.
const TIMESTAMP: usize = 6;

/// Runs just before the SYN of any socket on which a hook has decided. Returns false if the kernel
/// is out of memory.
#[inline(always)]
pub fn begin(config: &Config, socket: *mut bpf_sock, flow: &Flow) -> bool {
    let is_relayed =
        flow.kind == kind::REDIRECTED && flow.via.address.is_v4() && flow.dialled.port != Port::DNS;
    if config.has(flag::CONFIRM) && (is_relayed || flow.kind == kind::TUNNELLED) {
        return maps::SYN_ACKS
            .of_or_new(socket)
            .map(|kept| kept.state = syn_ack::AWAITED)
            .is_some();
    }
    if let Some(kept) = maps::SYN_ACKS.of(socket) {
        kept.state = syn_ack::UNUSED;
    }
    true
}

#[inline(always)]
pub fn of(socket: *mut bpf_sock) -> Option<&'static mut SynAck> {
    if socket.is_null() { None } else { maps::SYN_ACKS.of(socket) }
}

/// Handles the workload's SYN. `None` means that it goes on as a SYN.
#[inline(always)]
pub fn on_syn<const WIRE: bool>(
    skb: *mut __sk_buff,
    segment: &mut Segment<WIRE>,
    kept: &mut SynAck,
    tunnel: Option<&Tunnel>,
) -> Option<i32> {
    match kept.state {
        syn_ack::AWAITED => {
            kept.acknowledged = segment.sequence().wrapping_add(1);
            kept.window = u32::from(segment.window()) >> segment.offers(skb).1;
            // Fast Open's data must wait too. It is sent again.
            (segment.length != 0 && !segment.resize(skb, 0)).then_some(STOLEN)
        }
        // The workload's retransmissions repeat the ACK, in case that was lost.
        syn_ack::HELD => {
            if let Some([own, _]) = segment.timestamps(skb) {
                segment.set_timestamps(skb, [own, kept.header[TIMESTAMP]]);
            }
            Some(acknowledge(skb, segment, kept, tunnel))
        }
        syn_ack::RELEASED => {
            segment.reverse(skb);
            Some(if segment.replace(skb, &kept.header) { NEXT } else { STOLEN })
        }
        _ => None,
    }
}

/// Handles a packet that would otherwise reach the workload as it is now. `window` is the one that
/// its sender gave it.
#[inline(always)]
pub fn to_workload<const WIRE: bool>(
    skb: *mut __sk_buff,
    segment: &mut Segment<WIRE>,
    kept: &mut SynAck,
    tunnel: Option<&Tunnel>,
    window: u16,
) -> i32 {
    if kept.state != syn_ack::AWAITED && kept.state != syn_ack::HELD {
        return NEXT;
    }
    if segment.has(SYN) && segment.acknowledged() == kept.acknowledged {
        segment.set_control(skb, segment.flags(), window);
        if !segment.copy_header(skb, &mut kept.header) {
            return STOLEN;
        }
        kept.state = syn_ack::HELD;
    } else if kept.state == syn_ack::AWAITED || segment.has(SYN) {
        return NEXT;
    } else if segment.has(RST) {
        // A socket that is connecting ignores a reset that does not acknowledge its SYN.
        segment.set_acknowledged(skb, kept.acknowledged);
        segment.set_control(skb, RST | ACK, 0);
        return NEXT;
    } else if tunnel.is_none_or(|tunnel| tunnel.phase == phase::OPEN) {
        kept.state = syn_ack::RELEASED;
        // The packet that opens a tunnel begins with one byte that the workload does not need.
        let is_sent = match tunnel.is_some() && (segment.length > 1 || segment.has(FIN)) {
            true if WIRE => {
                // The copy is queued behind this packet, and is shifted when it passes again.
                let shift = tunnel.map_or(0, |tunnel| tunnel.shift);
                segment.set_sequence(skb, segment.sequence().wrapping_add(shift));
                segment.write_checksum(skb)
                    && send_copy(skb, field!(skb, ifindex), BPF_F_INGRESS)
                    && segment.replace(skb, &kept.header)
            }
            true => segment.send_ahead(skb, &kept.header),
            false => segment.replace(skb, &kept.header),
        };
        return if is_sent { NEXT } else { STOLEN };
    }
    segment.reverse(skb);
    if let Some([theirs, own]) = segment.timestamps(skb) {
        segment.set_timestamps(skb, [own, theirs]);
    }
    acknowledge(skb, segment, kept, tunnel)
}

/// Turns a packet for the proxy or the relay into the workload's ACK of all that they have sent.
#[inline(always)]
fn acknowledge<const WIRE: bool>(
    skb: *mut __sk_buff,
    segment: &mut Segment<WIRE>,
    kept: &SynAck,
    tunnel: Option<&Tunnel>,
) -> i32 {
    // The options of a SYN can stay, since they are ignored in any other packet.
    segment.set_control(skb, ACK, kept.window as u16);
    let is_written = if let Some(tunnel) = tunnel {
        segment.set_acknowledged(skb, tunnel.received_to.wrapping_add(tunnel.shift));
        write_request(skb, segment, tunnel)
    } else {
        segment.set_sequence(skb, kept.acknowledged);
        segment.set_acknowledged(skb, u32::from_be(kept.header[0]).wrapping_add(1));
        segment.length == 0 || segment.resize(skb, 0)
    };
    if is_written { NEXT } else { STOLEN }
}
