//! Taking the proxy's answer out of its stream.

use core::ptr;

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::generated::bpf_get_socket_cookie;
use bytemuck::{Pod, Zeroable};
use culvert_ebpf::{
    BadAnswer, Counter, MAX_ANSWER, MAX_READ, MAX_SEARCHED, ProxyEnd, Tunnel, outcome,
};

use super::segment::{FIN, RST, Segment};
use super::{SWALLOW, lifecycle, reset, stream_of};
use crate::context::{field, plain};
use crate::guard::NEXT;
use crate::mem::copy;
use crate::rules::is_past;
use crate::{maps, report};

/// How many bytes `HTTP/1.1 200` has.
const STATUS_END: u32 = 12;

/// One for each processor.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Scratch {
    read: BadAnswer,
    /// The verifier cannot tell that a copy which starts late is also short.
    beyond: [u8; MAX_READ],
    /// How many of the bytes to search, and how many belong to the header. Kept here, they do not
    /// make the verifier follow each way out of the search to the program's end.
    searched: u32,
    header: u32,
}

/// Handles a packet from the proxy while the workload waits for the answer.
#[inline(always)]
pub fn take(skb: *mut __sk_buff, segment: &mut Segment, tunnel: &mut Tunnel) -> i32 {
    // How much of it has been read before. After a gap that is more than all of it.
    let known = tunnel.received_to.wrapping_add(tunnel.shift).wrapping_sub(segment.sequence());
    if segment.has(RST) || (segment.has(FIN) && known == segment.length) {
        lifecycle::settle(tunnel, outcome::UNANSWERED);
        lifecycle::tell(tunnel);
        return reset(skb, segment, tunnel);
    }
    // Any packet that is numbered later than the one which opens the window would keep it shut.
    if segment.length == 0 || known > segment.length {
        return SWALLOW;
    }
    if known == segment.length {
        return acknowledge(skb, segment, tunnel);
    }
    let proxy = stream_of(skb);
    let mark = if proxy.is_null() { None } else { maps::PROXY_ENDS.of_or_new(proxy) };
    let (Some(mark), Some(scratch)) = (mark, maps::scratch()) else { return SWALLOW };
    *mark = ProxyEnd { shift: tunnel.shift, ports: segment.ports };
    let fresh = segment.length - known;
    let length = fresh.min(MAX_READ as u32);
    if !segment.copy(skb, known, &mut scratch.read.bytes, length) {
        return SWALLOW;
    }
    scratch.read.length = length.into();
    let taken = plain(tunnel.taken.into()) as usize;
    if taken < STATUS_END as usize
        && let Some(start) = tunnel.start.get_mut(taken..).and_then(<[u8]>::first_chunk_mut::<16>)
        && !segment.copy(skb, known, start, length.min(16))
    {
        return SWALLOW;
    }
    let is_whole = search(scratch, tunnel, length);
    let header = field!(ptr::from_mut(scratch), header);

    let failure = match tunnel.taken + header {
        ..STATUS_END if is_whole => outcome::MALFORMED,
        ..STATUS_END => 0,
        _ if status_class(tunnel) == 0 => outcome::MALFORMED,
        _ if status_class(tunnel) != 2 => outcome::REFUSED,
        total if total > MAX_ANSWER as u32 || (!is_whole && header < fresh) => outcome::OVERLONG,
        _ => 0,
    };
    if failure != 0 {
        return fail(skb, segment, tunnel, &mut scratch.read, failure);
    }
    tunnel.taken += header;
    tunnel.shift = tunnel.shift.wrapping_add(header);
    mark.shift = tunnel.shift;
    if !is_whole {
        return acknowledge(skb, segment, tunnel);
    }
    open(skb, segment, tunnel, scratch, fresh)
}

/// Looks for the empty line. Unless it is there, all that was searched belongs to the header.
#[inline(always)]
fn search(scratch: &mut Scratch, tunnel: &mut Tunnel, length: u32) -> bool {
    let mut tail = tunnel.tail;
    scratch.searched = length.min(MAX_SEARCHED as u32);
    for index in 0..MAX_SEARCHED {
        if is_past(index, &scratch.searched) {
            break;
        }
        tail = tail << 8 | u32::from(scratch.read.bytes[index]);
        if tail & 0xffff == 0x0a0a || tail & 0xff_ffff == 0x0a_0d0a {
            // SAFETY: a reference is valid to write.
            unsafe { ptr::write_volatile(&mut scratch.header, index as u32 + 1) };
            return true;
        }
    }
    (scratch.header, tunnel.tail) = (scratch.searched, tail);
    false
}

/// The first digit of the status. Zero if this is no status line.
#[inline(always)]
fn status_class(tunnel: &Tunnel) -> u8 {
    let [version, status]: [u64; 2] = bytemuck::pod_read_unaligned(&tunnel.start[..16]);
    let [space, digits @ .., _, _, _, _] = status.to_ne_bytes();
    let is_http =
        version | u64::from_ne_bytes(*b"\0\0\0\0\0\0\0\x01") == u64::from_ne_bytes(*b"HTTP/1.1");
    let [first, second, third] = digits.map(|digit| digit.wrapping_sub(b'0'));
    if is_http && space == b' ' && first < 10 && second < 10 && third < 10 { first } else { 0 }
}

/// Shows the workload a byte that it has had. It answers that at once, and a proxy which writes its
/// header in pieces may be waiting for the acknowledgement.
#[inline(always)]
fn acknowledge(skb: *mut __sk_buff, segment: &mut Segment, tunnel: &Tunnel) -> i32 {
    segment.set_sequence(skb, tunnel.received_to.wrapping_sub(1));
    segment.set_control(skb, segment.flags() & !FIN, 0);
    if segment.resize(skb, 1) { NEXT } else { SWALLOW }
}

/// Passes on the window, the header's last byte as an old one, and what the server has already
/// said. The proxy sends again whatever was too much to read.
#[inline(always)]
fn open(
    skb: *mut __sk_buff,
    segment: &mut Segment,
    tunnel: &mut Tunnel,
    scratch: &Scratch,
    fresh: u32,
) -> i32 {
    let (length, last) = (scratch.read.length as u32, scratch.header.wrapping_sub(1));
    let early = length - scratch.header;
    segment.set_sequence(skb, tunnel.received_to.wrapping_sub(1));
    if length < fresh {
        segment.set_control(skb, segment.flags() & !FIN, segment.window());
    }
    tunnel.received_to = tunnel.received_to.wrapping_add(early);
    tunnel.received = early.into();
    report::add(tunnel.slot, Counter::BytesReceived, early.into());
    lifecycle::settle(tunnel, outcome::OPENED);
    lifecycle::tell(tunnel);

    let from = core::mem::offset_of!(BadAnswer, bytes) + last as usize % MAX_SEARCHED;
    let rest = bytemuck::bytes_of(scratch).get(from..).and_then(<[u8]>::first_chunk::<MAX_READ>);
    let moved = rest.is_some_and(|rest| {
        segment.resize(skb, early + 1) && segment.write(skb, 0, rest, early + 1)
    });
    if moved { NEXT } else { SWALLOW }
}

/// A refused workload is left waiting, so that the agent can still find out what it runs. The agent
/// then aborts the proxy's socket, and otherwise the proxy's next try at this packet is the reset.
#[inline(always)]
fn fail(
    skb: *mut __sk_buff,
    segment: &mut Segment,
    tunnel: &mut Tunnel,
    record: &mut BadAnswer,
    failure: u32,
) -> i32 {
    lifecycle::settle(tunnel, failure);
    copy(&mut record.tunnel, tunnel);
    // SAFETY: the helper takes this program's context.
    record.socket = unsafe { bpf_get_socket_cookie(skb.cast()) };
    let is_told = report::send(tunnel.slot, record, true);
    if is_told && failure == outcome::REFUSED { SWALLOW } else { reset(skb, segment, tunnel) }
}
