//! Opens a tunnel with no relay, on the sandbox's loopback. The workload is connected to the proxy
//! itself, and this program makes the two ends disagree about where the streams begin.
//!
//! ```text
//! workload                                            proxy
//!   SYN, numbered x        ─▶  x less the request's length
//!   ACK                    ─▶  ACK, with the request, which ends at x
//!   no window: it waits    ◀─  ...
//!   the window opens       ◀─  200, which is taken out
//! ```
//!
//! From then on the proxy's sequence numbers are shifted by a constant, and nothing else is touched.
//! So order, flow control, half-close and every system call are those of one TCP connection.
//!
//! With `proxy.confirm`, the workload does not see the SYN-ACK before the answer: see [`confirm`].
//!
//! On loopback this grants nothing, since a workload may send the proxy any request itself. For a
//! proxy elsewhere, [`outside`] runs the same steps with `WIRE` set. A fence opens its tunnels with the
//! same request, answer and records, in `guard/gateway/tunnel/`.

pub mod answer;
pub mod confirm;
pub mod lifecycle;
pub mod outside;
pub mod segment;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, bpf_sock};
use aya_ebpf::helpers::generated::bpf_tcp_sock;
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use culvert_ebpf::{Counter, Headers, ProxyEnd, TCP, Tunnel, outcome, phase, syn_ack};

pub use answer::Scratch;
use segment::Segment;

use crate::abi::{ACK, NEXT, RST, SOCK_STREAM, STOLEN, SYN};
use crate::context::{clock, field};
use crate::mem::blank;
use crate::{maps, report, socket};

/// The shift before any of the answer is removed. If this program is ever detached, each end then finds the
/// other's numbers far outside its window, and cannot mistake old bytes for new ones.
const INITIAL_SHIFT: u32 = 1 << 30;
/// How long a refused workload waits, so that the agent can read its executable, in nanoseconds.
const RESET_DELAY: u64 = 100_000_000;

// The macro wraps this function, which is too large for the compiler to inline by itself.
#[classifier]
#[inline(always)]
pub fn tunnel(context: TcContext) -> i32 {
    let skb = context.as_ptr().cast::<__sk_buff>();
    let sender = socket::of(skb);
    let own = tunnel_of::<false>(sender);
    let mut mark = None;
    if own.is_none() {
        mark = mark_of(sender);
        // Other traffic ends here, unread.
        if mark.is_none() && !may_be_for_a_tunnel(sender) {
            return NEXT;
        }
    }
    blank!(segment: Segment);
    if !segment.read(skb) {
        return NEXT;
    }
    if segment.has(SYN)
        && let Some(kept) = confirm::of(sender)
        && let Some(action) = confirm::on_syn(skb, segment, kept, own.as_deref())
    {
        return action;
    }
    if let Some(tunnel) = own {
        return from_workload(skb, segment, tunnel);
    }
    // Any other socket's SYN goes to a listener.
    if segment.flags() & (SYN | ACK) == SYN {
        return NEXT;
    }

    let receiver = segment.receiver(skb);
    let (found, kept) = (tunnel_of::<false>(receiver), confirm::of(receiver));
    let its_mark = if found.is_none() { mark_of(receiver) } else { None };
    socket::release(receiver);
    let window = segment.window();
    if let Some(tunnel) = found {
        return match (to_workload(skb, segment, tunnel), kept) {
            (NEXT, Some(kept)) => confirm::to_workload(skb, segment, kept, Some(tunnel), window),
            (action, _) => action,
        };
    }
    if let Some(kept) = kept.filter(|kept| matches!(kept.state, syn_ack::AWAITED | syn_ack::HELD)) {
        return confirm::to_workload(skb, segment, kept, None, window);
    }
    // These are the last packets of a tunnel whose workload's socket is in TIME-WAIT.
    if let Some(mark) = mark.filter(|mark| mark.ports == segment.ports) {
        segment.set_sequence(skb, segment.sequence().wrapping_sub(mark.shift));
    } else if let Some(mark) = its_mark.filter(|mark| mark.ports == segment.ports.rotate_left(16))
        && !segment.has(SYN | RST)
    {
        segment.shift_acknowledgements(skb, mark.shift);
    }
    NEXT
}

/// A proxy's socket has no mark until its first bytes pass, so none of them is acknowledged yet. A
/// socket that has connected out is excluded, since its SYN counts as an acknowledged byte.
#[inline(always)]
fn may_be_for_a_tunnel(sender: *mut bpf_sock) -> bool {
    if sender.is_null() {
        return true;
    }
    if field!(sender, type_) != SOCK_STREAM {
        // The kernel writes its resets through a raw socket.
        return field!(sender, protocol) == TCP.into();
    }
    // SAFETY: `sender` is a full socket.
    let stream = unsafe { bpf_tcp_sock(sender) };
    !stream.is_null() && field!(stream, bytes_acked) == 0
}

#[inline(always)]
fn tunnel_of<const WIRE: bool>(socket: *mut bpf_sock) -> Option<&'static mut Tunnel> {
    if socket.is_null() {
        return None;
    }
    maps::TUNNELS
        .of(socket)
        .filter(|tunnel| tunnel.phase != phase::IDLE && is_outside(tunnel) == WIRE)
}

/// Such a tunnel ignores loopback, where a packet socket could forge its proxy's answer.
#[inline(always)]
fn is_outside(tunnel: &Tunnel) -> bool {
    tunnel.proxy.address.0[3].to_ne_bytes()[0] != 127
}

#[inline(always)]
fn mark_of(socket: *mut bpf_sock) -> Option<&'static mut ProxyEnd> {
    if socket.is_null() { None } else { maps::PROXY_ENDS.of(socket) }
}

/// The length of the request, which names the authority twice.
#[inline(always)]
pub fn request_length<const WIRE: bool>(segment: &Segment<WIRE>, tunnel: &Tunnel) -> u32 {
    2 * tunnel.length + 29 + if WIRE { segment.headers } else { 0 }
}

#[inline(always)]
fn from_workload<const WIRE: bool>(
    skb: *mut __sk_buff,
    segment: &mut Segment<WIRE>,
    tunnel: &mut Tunnel,
) -> i32 {
    if segment.has(RST) {
        return NEXT;
    }
    if segment.has(SYN) {
        tunnel.sent_to = segment.sequence().wrapping_add(1);
        segment.set_sequence(skb, segment.sequence().wrapping_sub(request_length(segment, tunnel)));
        // Fast Open's data would come ahead of the request. It is sent again.
        return if segment.length == 0 || segment.resize(skb, 0) { NEXT } else { STOLEN };
    }
    segment.shift_acknowledgements(skb, tunnel.shift);
    match tunnel.phase {
        phase::OPEN => {
            let end = segment.sequence().wrapping_add(segment.length);
            let fresh = advance(&mut tunnel.sent_to, end, segment.length);
            tunnel.sent += fresh;
            report::add(tunnel.slot, Counter::BytesSent, fresh);
            NEXT
        }
        // Every packet carries the request, so one that is lost needs no timer of its own.
        phase::AWAITING_ANSWER if write_request(skb, segment, tunnel) => NEXT,
        _ => STOLEN,
    }
}

/// Moves `mark` up to `end`, and returns how many bytes that is. Retransmitted bytes do not count.
#[inline(always)]
pub fn advance(mark: &mut u32, end: u32, length: u32) -> u64 {
    let fresh = end.wrapping_sub(*mark);
    if length == 0 || fresh as i32 <= 0 {
        return 0;
    }
    *mark = end;
    fresh.into()
}

#[inline(always)]
pub fn write_request<const WIRE: bool>(
    skb: *mut __sk_buff,
    segment: &mut Segment<WIRE>,
    tunnel: &Tunnel,
) -> bool {
    const fn word(text: &[u8; 8]) -> u64 {
        u64::from_ne_bytes(*text)
    }
    let (length, total) = (tunnel.length, request_length(segment, tunnel));
    let middle = [word(b" HTTP/1."), word(b"1\r\nHost:"), word(b"        ")];
    segment.set_sequence(skb, tunnel.sent_to.wrapping_sub(total));
    segment.set_control(skb, ACK, segment.window());
    segment.is_request = 1;
    segment.resize(skb, total)
        && segment.write(skb, 0, &word(b"CONNECT "), 8)
        && segment.write(skb, 8, &tunnel.authority, length)
        && segment.write(skb, 8 + length, &middle, 17)
        && segment.write(skb, 25 + length, &tunnel.authority, length)
        && segment.write(skb, total - 4, &u32::from_ne_bytes(*b"\r\n\r\n"), 4)
}

/// Fills the room that [`write_request`] has left for header lines.
#[inline(always)]
pub fn write_headers(skb: *mut __sk_buff, segment: &Segment<true>, headers: &Headers) -> bool {
    let at = segment.length.wrapping_sub(headers.length + 4);
    headers.length == 0 || segment.write(skb, at, &headers.text, headers.length)
}

#[inline(always)]
fn to_workload<const WIRE: bool>(
    skb: *mut __sk_buff,
    segment: &mut Segment<WIRE>,
    tunnel: &mut Tunnel,
) -> i32 {
    match tunnel.phase {
        // This is the SYN-ACK that `confirm` sends ahead of the answer's packet.
        phase::OPEN if segment.has(SYN) => NEXT,
        phase::OPEN => {
            segment.set_sequence(skb, segment.sequence().wrapping_sub(tunnel.shift));
            let end = segment.sequence().wrapping_add(segment.length);
            let fresh = advance(&mut tunnel.received_to, end, segment.length);
            tunnel.received += fresh;
            report::add(tunnel.slot, Counter::BytesReceived, fresh);
            NEXT
        }
        phase::FAILED => {
            let is_delayed = clock() < tunnel.changed + RESET_DELAY;
            if is_delayed && !segment.has(RST) { STOLEN } else { reset(skb, segment, tunnel) }
        }
        phase::AWAITING_ANSWER if !segment.has(SYN) => answer::take(skb, segment, tunnel),
        _ => on_syn_reply(skb, segment, tunnel),
    }
}

#[inline(always)]
fn on_syn_reply<const WIRE: bool>(
    skb: *mut __sk_buff,
    segment: &mut Segment<WIRE>,
    tunnel: &mut Tunnel,
) -> i32 {
    // Anything else comes from an earlier connection with these ports, which the workload resets.
    if segment.acknowledged() != tunnel.sent_to.wrapping_sub(request_length(segment, tunnel)) {
        return NEXT;
    }
    if segment.has(RST) {
        segment.set_acknowledged(skb, tunnel.sent_to);
        lifecycle::end_handshake(tunnel, outcome::UNREACHABLE);
    } else if segment.has(SYN) && tunnel.taken == 0 {
        segment.set_acknowledged(skb, tunnel.sent_to);
        segment.set_sequence(skb, segment.sequence().wrapping_sub(INITIAL_SHIFT));
        segment.set_control(skb, segment.flags(), 0);
        (tunnel.shift, tunnel.received_to) = (INITIAL_SHIFT, segment.sequence().wrapping_add(1));
        tunnel.phase = phase::AWAITING_ANSWER;
    }
    NEXT
}

/// Turns a packet for the workload into a reset. The proxy gets its own when it next sends.
#[inline(always)]
fn reset<const WIRE: bool>(
    skb: *mut __sk_buff,
    segment: &mut Segment<WIRE>,
    tunnel: &Tunnel,
) -> i32 {
    segment.set_sequence(skb, tunnel.received_to);
    segment.set_control(skb, RST, 0);
    if segment.resize(skb, 0) { NEXT } else { STOLEN }
}
