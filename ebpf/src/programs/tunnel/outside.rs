//! Runs the tunnel program on the sandbox's own interface, for a proxy outside the sandbox.
//!
//! The steps are those on loopback. The node and the proxy see one ordinary TCP connection. What
//! differs is that each direction has its own hook, that checksums count, and that the request may
//! hold credentials. So the request never travels in a packet of the workload's socket, which
//! `SO_TIMESTAMPING` would hand back to it, and no ICMP error that quotes it is delivered.

use core::ptr;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, BPF_F_INGRESS, BPF_TCP_LISTEN, BPF_TCP_SYN_SENT, bpf_sock};
use aya_ebpf::helpers::generated::bpf_probe_read_kernel;
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use culvert_ebpf::{Headers, NO_TUNNELS, Request, SegmentKey, TCP, Tunnel, outcome, phase};

use super::segment::Segment;
use super::{
    confirm, from_workload, is_outside, lifecycle, request_length, to_workload, tunnel_of,
    write_headers,
};
use crate::abi::{ACK, ETH_HLEN, FIN, NEXT, RST, SOCK_STREAM, STOLEN, SYN};
use crate::context::field;
use crate::maps::{self, REQUESTS, SEGMENTS, SHARED_PROXIES};
use crate::mem::blank;
use crate::packet::{Packet, load, send_copy};
use crate::socket;

#[classifier]
#[inline(always)]
pub fn tunnel_egress(context: TcContext) -> i32 {
    let skb = context.as_ptr().cast::<__sk_buff>();
    let sender = socket::of(skb);
    blank!(segment: Segment<true>);
    if sender.is_null() || field!(sender, type_) != SOCK_STREAM {
        if segment.read(skb)
            && segment.length == 0
            && segment.flags() == ACK
            && let Some(shift) = SEGMENTS.get(&segment.key())
        {
            segment.shift_acknowledgements(skb, *shift);
        }
        return NEXT;
    }
    let Some(tunnel) = maps::TUNNELS.of(sender).filter(|tunnel| is_outside(tunnel)) else {
        return NEXT;
    };
    let is_read = segment.read(skb);
    // A closing socket resets its peer after its tunnel has ended. The node's connection tracking
    // would find the acknowledged number invalid, and a reset needs none.
    if is_read && segment.has(RST) {
        segment.set_acknowledged(skb, 0);
        segment.set_control(skb, RST, 0);
        return NEXT;
    }
    if tunnel.phase == phase::IDLE {
        return NEXT;
    }
    // A source route would take the request to a host of the workload's choice.
    if !is_read || !segment.goes_straight_to(&tunnel.proxy) {
        return STOLEN;
    }
    if tunnel.phase == phase::OPEN && !segment.has(SYN) {
        if segment.has(FIN) {
            let after = segment.sequence().wrapping_add(segment.length + 1);
            SEGMENTS.set(&SegmentKey { sequence: after.to_be(), ..segment.key() }, tunnel.shift);
        }
        return from_workload(skb, segment, tunnel);
    }
    let Some(request) = request_of(sender, tunnel) else { return STOLEN };
    segment.headers = request.headers.length;
    let held = confirm::of(sender).filter(|_| segment.has(SYN));
    let action = match held.and_then(|kept| confirm::on_syn(skb, segment, kept, Some(tunnel))) {
        Some(action) => action,
        None => from_workload(skb, segment, tunnel),
    };
    finish(skb, segment, &request.headers, action)
}

#[classifier]
#[inline(always)]
pub fn tunnel_ingress(context: TcContext) -> i32 {
    let skb = context.as_ptr().cast::<__sk_buff>();
    blank!(segment: Segment<true>);
    if !segment.read(skb) {
        return if segment.read_quoted(skb) { on_error(skb, segment) } else { NEXT };
    }
    let receiver = segment.receiver(skb);
    if receiver.is_null() {
        return to_no_connection(skb, segment);
    }
    let (found, state) = (tunnel_of::<true>(receiver), field!(receiver, state));
    let Some(tunnel) = found else {
        socket::release(receiver);
        let is_connected = state != BPF_TCP_LISTEN && state != BPF_TCP_SYN_SENT;
        return if is_connected { NEXT } else { to_no_connection(skb, segment) };
    };
    if tunnel.phase == phase::OPEN {
        socket::release(receiver);
        return to_workload(skb, segment, tunnel);
    }
    let (request, kept) = (REQUESTS.of(receiver), confirm::of(receiver));
    socket::release(receiver);
    let Some(request) = request else { return STOLEN };
    segment.headers = request.headers.length;
    // The answer to an earlier connection with these ports may repeat its credentials.
    if (tunnel.phase == phase::SYN_SENT || segment.has(SYN))
        && segment.length != 0
        && !segment.resize(skb, 0)
    {
        return STOLEN;
    }
    let window = segment.window();
    let action = match (to_workload(skb, segment, tunnel), kept) {
        (NEXT, Some(kept)) => confirm::to_workload(skb, segment, kept, Some(tunnel), window),
        (action, _) => action,
    };
    finish(skb, segment, &request.headers, action)
}

/// The connection's headers, which its first SYN copies from the sandbox's.
#[inline(always)]
fn request_of(socket: *mut bpf_sock, tunnel: &Tunnel) -> Option<&'static Request> {
    let request = REQUESTS.of_or_new(socket)?;
    if request.began != tunnel.began {
        let proxy = SHARED_PROXIES.get(&tunnel.sandbox)?;
        if maps::flow(socket)?.via != proxy.address || proxy.headers.length == NO_TUNNELS {
            return None;
        }
        let (to, from) = (ptr::from_mut(&mut request.headers), ptr::from_ref(&proxy.headers));
        // SAFETY: both are a `Headers`.
        unsafe { bpf_probe_read_kernel(to.cast(), size_of::<Headers>() as u32, from.cast()) };
        request.began = tunnel.began;
    }
    Some(request)
}

/// Completes a packet of the handshake, and sends it the way that it is now addressed.
#[inline(always)]
fn finish(skb: *mut __sk_buff, segment: &mut Segment<true>, headers: &Headers, action: i32) -> i32 {
    if action != NEXT || segment.is_resized == 0 {
        return action;
    }
    if segment.is_request != 0 {
        if !write_headers(skb, segment, headers) {
            return STOLEN;
        }
        segment.allow_fragments(skb);
        SEGMENTS.set(&segment.key(), 0);
        if SEGMENTS.get(&any_to_proxy(segment.key())).is_none() {
            SEGMENTS.set(&any_to_proxy(segment.key()), 1);
        }
    }
    if !segment.write_checksum(skb) {
        return STOLEN;
    }
    if segment.is_request == 0 && segment.is_reversed == 0 {
        return NEXT;
    }
    send_copy(skb, field!(skb, ifindex), if segment.is_request != 0 { 0 } else { BPF_F_INGRESS });
    STOLEN
}

/// The key that marks a destination as a proxy, whichever port a request came from.
#[inline(always)]
fn any_to_proxy(key: SegmentKey) -> SegmentKey {
    SegmentKey { ports: key.ports & 0xffff_0000, sequence: 0, ..key }
}

/// Handles a packet for which no socket is connected.
#[inline(always)]
fn to_no_connection(skb: *mut __sk_buff, segment: &mut Segment<true>) -> i32 {
    let key = segment.reply_key();
    if !segment.has(ACK) {
        return NEXT;
    }
    // The tunnel's socket has lost its storage, by entering TIME-WAIT.
    if let Some(shift) = SEGMENTS.get(&key).filter(|shift| **shift != 0) {
        segment.set_sequence(skb, segment.sequence().wrapping_sub(*shift));
        return NEXT;
    }
    // A refusal may repeat the request, and is sent again after its socket has closed. The filter of
    // another socket on that port could read it.
    let is_late_answer = segment.length != 0 && SEGMENTS.get(&any_to_proxy(key)).is_some();
    if !is_late_answer || segment.resize(skb, 0) && segment.write_checksum(skb) {
        NEXT
    } else {
        STOLEN
    }
}

/// Handles an ICMP error. `quoted` is the segment that caused it, turned round as if it were a reply.
#[inline(always)]
fn on_error(skb: *mut __sk_buff, quoted: &mut Segment<true>) -> i32 {
    if SEGMENTS.get(&quoted.reply_key()).is_some_and(|shift| *shift == 0) {
        return STOLEN;
    }
    let socket = quoted.receiver(skb);
    if socket.is_null() {
        return NEXT;
    }
    let (found, request) = (tunnel_of::<true>(socket), REQUESTS.of(socket));
    socket::release(socket);
    let Some(tunnel) = found.filter(|tunnel| tunnel.phase != phase::OPEN) else { return NEXT };
    let Some(request) = request else { return STOLEN };
    quoted.headers = request.headers.length;
    let syn = tunnel.sent_to.wrapping_sub(1);
    if quoted.acknowledged() != syn.wrapping_sub(request_length(quoted, tunnel)) {
        return STOLEN;
    }
    // This is how kube-proxy refuses a Service that has no endpoints. A socket ignores an error that
    // arrives during `connect` itself, and then gets another for its next SYN.
    quoted.set_quoted_sequence(skb, syn);
    if tunnel.phase == phase::SYN_SENT {
        lifecycle::end_handshake(tunnel, outcome::UNREACHABLE);
    }
    NEXT
}

/// Tells the guard whether a frame that has no socket is a tunnel's request.
#[inline(always)]
pub fn is_request(skb: *mut __sk_buff, packet: &Packet) -> bool {
    blank!(key: SegmentKey);
    key.addresses = [packet.source.address.0[3], packet.destination.address.0[3]];
    key.ports = bytemuck::cast([packet.source.port, packet.destination.port]);
    packet.protocol == TCP
        && u32::from(packet.transport) == ETH_HLEN + 20
        && load(skb, ETH_HLEN + 24, &mut key.sequence)
        && SEGMENTS.get(key).is_some_and(|shift| *shift == 0)
}
