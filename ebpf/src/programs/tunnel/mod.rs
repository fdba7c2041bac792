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
//! This grants nothing, since a workload may send the proxy any request itself.

mod answer;
pub mod life;
mod segment;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, bpf_sock};
use aya_ebpf::helpers::generated::{bpf_ktime_get_ns, bpf_sk_fullsock, bpf_sk_release};
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use culvert_ebpf::{Counter, Farewell, Tunnel, news, phase};

pub use answer::Scratch;
use segment::{ACK, FIN, RST, SYN, Segment};

use crate::context::field;
use crate::guard::NEXT;
use crate::words::blank;
use crate::{maps, report};

/// Drops a packet, and lets its sender believe that it was sent.
const SWALLOW: i32 = 4;
/// The shift before any of the answer. If this program is ever taken away, each end then finds the
/// other's numbers far outside its window, and cannot mistake old bytes for new ones.
const FAR: u32 = 1 << 30;
/// How long a refused workload is kept waiting for the agent to look at it, in nanoseconds.
const HOLD: u64 = 100_000_000;

#[classifier]
pub fn tunnel(context: TcContext) -> i32 {
    let skb = context.as_ptr().cast::<__sk_buff>();
    blank!(segment: Segment);
    if !segment.read(skb) {
        return NEXT;
    }
    let mut sender = field!(skb, __bindgen_anon_2.sk);
    if !sender.is_null() {
        // SAFETY: `sender` is this packet's socket.
        sender = unsafe { bpf_sk_fullsock(sender) };
    }
    if let Some(tunnel) = tunnel_of(sender) {
        return from_workload(skb, segment, tunnel);
    }

    let (receiver, mut found, mut farewell) = (segment.receiver(skb), None, None);
    if !receiver.is_null() {
        found = tunnel_of(receiver);
        if found.is_none() {
            farewell = maps::FAREWELLS.of(receiver);
        }
        // SAFETY: this gives back the reference that the look-up took.
        unsafe { bpf_sk_release(receiver.cast()) };
    }
    if let Some(tunnel) = found {
        return to_workload(skb, segment, tunnel);
    }
    // What is left of a tunnel whose workload's socket is in TIME-WAIT.
    if let Some(farewell) = farewell {
        if farewell.ports == segment.ports && !segment.has(SYN | RST) {
            segment.shift_acknowledgements(skb, farewell.shift);
        }
    } else if !sender.is_null()
        && let Some(farewell) = maps::FAREWELLS.of(sender)
        && farewell.ports == segment.ports.rotate_left(16)
    {
        segment.set_sequence(skb, segment.sequence().wrapping_sub(farewell.shift));
    }
    NEXT
}

#[inline(always)]
fn tunnel_of(socket: *mut bpf_sock) -> Option<&'static mut Tunnel> {
    if socket.is_null() {
        return None;
    }
    maps::TUNNELS.of(socket).filter(|tunnel| tunnel.phase != phase::IDLE)
}

/// The length of the request, which names the authority twice.
#[inline(always)]
fn request_length(tunnel: &Tunnel) -> u32 {
    2 * tunnel.length + 29
}

#[inline(always)]
fn from_workload(skb: *mut __sk_buff, segment: &mut Segment, tunnel: &mut Tunnel) -> i32 {
    if segment.has(RST) {
        return NEXT;
    }
    if segment.has(SYN) {
        tunnel.sent_to = segment.sequence().wrapping_add(1);
        segment.set_sequence(skb, segment.sequence().wrapping_sub(request_length(tunnel)));
        // Fast Open's data would come ahead of the request. It is sent again.
        return if segment.length == 0 || segment.resize(skb, 0) { NEXT } else { SWALLOW };
    }
    segment.shift_acknowledgements(skb, tunnel.shift);
    match tunnel.phase {
        phase::OPEN => {
            let end = segment.sequence().wrapping_add(segment.length);
            let fresh = advance(&mut tunnel.sent_to, end, segment.length);
            tunnel.sent += fresh;
            report::add(tunnel.slot, Counter::BytesSent, fresh);
            if segment.has(FIN) {
                take_leave(skb, segment, tunnel);
            }
            NEXT
        }
        // Every packet carries the request, so one that is lost needs no timer of its own.
        phase::ASKING if ask(skb, segment, tunnel) => NEXT,
        _ => SWALLOW,
    }
}

/// Moves `mark` up to `end`, and returns how many bytes that is. Those sent again count as none.
#[inline(always)]
fn advance(mark: &mut u32, end: u32, length: u32) -> u64 {
    let fresh = end.wrapping_sub(*mark);
    if length == 0 || fresh as i32 <= 0 {
        return 0;
    }
    *mark = end;
    fresh.into()
}

#[inline(always)]
fn ask(skb: *mut __sk_buff, segment: &mut Segment, tunnel: &Tunnel) -> bool {
    const fn word(text: &[u8; 8]) -> u64 {
        u64::from_ne_bytes(*text)
    }
    let (length, total) = (tunnel.length, request_length(tunnel));
    let middle = [word(b" HTTP/1."), word(b"1\r\nHost:"), word(b"        ")];
    segment.set_sequence(skb, tunnel.sent_to.wrapping_sub(total));
    segment.set_control(skb, ACK, segment.window());
    segment.resize(skb, total)
        && segment.write(skb, 0, &word(b"CONNECT "), 8)
        && segment.write(skb, 8, &tunnel.authority, length)
        && segment.write(skb, 8 + length, &middle, 17)
        && segment.write(skb, 25 + length, &tunnel.authority, length)
        && segment.write(skb, total - 4, &u32::from_ne_bytes(*b"\r\n\r\n"), 4)
}

/// If this fails, the proxy's socket ends with a reset where it would have had an ACK.
#[inline(always)]
fn take_leave(skb: *mut __sk_buff, segment: &Segment, tunnel: &Tunnel) {
    const TCP_LISTEN: u32 = 10;
    let proxy = segment.receiver(skb);
    if proxy.is_null() {
        return;
    }
    if field!(proxy, state) != TCP_LISTEN
        && let Some(farewell) = maps::FAREWELLS.of_or_new(proxy)
    {
        *farewell = Farewell { shift: tunnel.shift, ports: segment.ports };
    }
    // SAFETY: this gives back the reference that the look-up took.
    unsafe { bpf_sk_release(proxy.cast()) };
}

#[inline(always)]
fn to_workload(skb: *mut __sk_buff, segment: &mut Segment, tunnel: &mut Tunnel) -> i32 {
    match tunnel.phase {
        phase::OPEN => {
            segment.set_sequence(skb, segment.sequence().wrapping_sub(tunnel.shift));
            let end = segment.sequence().wrapping_add(segment.length);
            let fresh = advance(&mut tunnel.received_to, end, segment.length);
            tunnel.received += fresh;
            report::add(tunnel.slot, Counter::BytesReceived, fresh);
            NEXT
        }
        phase::FAILED => {
            // SAFETY: the helper has no preconditions.
            let is_held = unsafe { bpf_ktime_get_ns() } < tunnel.changed + HOLD;
            if is_held && !segment.has(RST) { SWALLOW } else { reset(skb, segment, tunnel) }
        }
        phase::ASKING if !segment.has(SYN) => answer::take(skb, segment, tunnel),
        _ => answer_call(skb, segment, tunnel),
    }
}

#[inline(always)]
fn answer_call(skb: *mut __sk_buff, segment: &mut Segment, tunnel: &mut Tunnel) -> i32 {
    // Anything else comes from an earlier connection with these ports, which the workload resets.
    if segment.acknowledged() != tunnel.sent_to.wrapping_sub(request_length(tunnel)) {
        return NEXT;
    }
    if segment.has(RST) {
        segment.set_acknowledged(skb, tunnel.sent_to);
        life::settle(tunnel, news::UNREACHABLE);
        life::tell(tunnel);
    } else if segment.has(SYN) && tunnel.taken == 0 {
        segment.set_acknowledged(skb, tunnel.sent_to);
        segment.set_sequence(skb, segment.sequence().wrapping_sub(FAR));
        segment.set_control(skb, segment.flags(), 0);
        (tunnel.shift, tunnel.received_to) = (FAR, segment.sequence().wrapping_add(1));
        tunnel.phase = phase::ASKING;
    }
    NEXT
}

/// Turns a packet for the workload into a reset. The proxy gets its own when it next sends.
#[inline(always)]
fn reset(skb: *mut __sk_buff, segment: &mut Segment, tunnel: &Tunnel) -> i32 {
    segment.set_sequence(skb, tunnel.received_to);
    segment.set_control(skb, RST, 0);
    if segment.resize(skb, 0) { NEXT } else { SWALLOW }
}
