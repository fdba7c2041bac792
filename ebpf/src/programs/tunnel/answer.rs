//! Taking the proxy's answer out of its stream.

use core::ptr;

use aya_ebpf::bindings::__sk_buff;
use bytemuck::{Pod, Zeroable};
use culvert_ebpf::{
    BadAnswer, Counter, MAX_ANSWER, MAX_READ, MAX_SEARCHED, ProxyEnd, Tunnel, is_past, outcome,
};

use super::segment::Segment;
use super::{lifecycle, reset};
use crate::abi::{FIN, NEXT, RST, STOLEN};
use crate::context::{barrier, clock, field};
use crate::mem::copy;
use crate::{maps, report, socket};

/// How many bytes `HTTP/1.1 200` has.
const STATUS_END: u32 = 12;

/// Per-CPU space for the part of an answer that is being read.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Scratch {
    read: BadAnswer,
    /// Padding, since the verifier cannot tell that a copy which starts late in `read` is also short.
    beyond: [u8; MAX_READ],
    /// How many of the bytes to search, and how many belong to the header. On the stack, they would
    /// make the verifier follow each exit from the search loop to the program's end.
    searched: u32,
    header: u32,
}

impl Scratch {
    /// How many of the server's bytes were read behind the header.
    #[inline(always)]
    pub fn early(&self) -> u32 {
        self.read.length as u32 - self.header
    }

    /// What was read, from `start` on.
    #[inline(always)]
    fn bytes_from(&self, start: u32) -> Option<&[u8; MAX_READ]> {
        let from = core::mem::offset_of!(BadAnswer, bytes) + start as usize % MAX_READ;
        bytemuck::bytes_of(self).get(from..)?.first_chunk()
    }

    /// Makes those bytes the payload of a segment, behind `repeated` bytes of the header's end.
    #[inline(always)]
    pub fn write_early<const WIRE: bool>(
        &self,
        skb: *mut __sk_buff,
        segment: &mut Segment<WIRE>,
        repeated: u32,
    ) -> bool {
        let length = self.early() + repeated;
        self.bytes_from(self.header.wrapping_sub(repeated))
            .is_some_and(|rest| segment.resize(skb, length) && segment.write(skb, 0, rest, length))
    }
}

/// What one packet adds to the answer.
pub enum Progress {
    /// The packet could not be read.
    None,
    Partial,
    /// The proxy has agreed.
    Whole,
    /// The tunnel has this outcome.
    Failed(u32),
}

/// How many of a packet's bytes were read before. After a lost packet this wraps, and exceeds its length.
#[inline(always)]
pub fn known<const WIRE: bool>(segment: &Segment<WIRE>, tunnel: &Tunnel) -> u32 {
    tunnel.received_to.wrapping_add(tunnel.shift).wrapping_sub(segment.sequence())
}

/// Whether the proxy has closed the connection without an answer, or has run out of time.
#[inline(always)]
pub fn is_missing<const WIRE: bool>(segment: &Segment<WIRE>, tunnel: &Tunnel) -> bool {
    clock() - tunnel.began >= tunnel.timeout
        || segment.has(RST)
        || segment.has(FIN) && known(segment, tunnel) == segment.length
}

/// Handles a packet from the proxy while the workload waits for the answer.
#[inline(always)]
pub fn take<const WIRE: bool>(
    skb: *mut __sk_buff,
    segment: &mut Segment<WIRE>,
    tunnel: &mut Tunnel,
) -> i32 {
    // A silent proxy still acknowledges each of the workload's probes, so this needs no timer.
    if is_missing(segment, tunnel) {
        lifecycle::end_handshake(tunnel, outcome::UNANSWERED);
        return reset(skb, segment, tunnel);
    }
    let known = known(segment, tunnel);
    // Any packet that is numbered later than the one which opens the window would keep it shut.
    if segment.length == 0 || known > segment.length {
        return STOLEN;
    }
    if known == segment.length {
        return acknowledge(skb, segment, tunnel);
    }
    // Only on loopback is the proxy's socket within reach.
    let (proxy, mut unused) = (socket::of(skb), ProxyEnd { shift: 0, ports: 0 });
    let mark = match () {
        () if WIRE => Some(&mut unused),
        () if proxy.is_null() => None,
        () => maps::PROXY_ENDS.of_or_new(proxy),
    };
    let (Some(mark), Some(scratch)) = (mark, maps::scratch()) else { return STOLEN };
    let progress = read(skb, segment, tunnel, scratch);
    *mark = ProxyEnd { shift: tunnel.shift, ports: segment.ports };
    match progress {
        Progress::None => STOLEN,
        Progress::Partial => acknowledge(skb, segment, tunnel),
        Progress::Whole => open(skb, segment, tunnel, scratch, segment.length - known),
        Progress::Failed(failure) => fail(skb, segment, tunnel, scratch, failure),
    }
}

/// Reads the bytes of a packet that are not [`known`], of which it must have some.
#[inline(always)]
pub fn read<const WIRE: bool>(
    skb: *mut __sk_buff,
    segment: &Segment<WIRE>,
    tunnel: &mut Tunnel,
    scratch: &mut Scratch,
) -> Progress {
    let known = known(segment, tunnel);
    let fresh = segment.length - known;
    let length = fresh.min(MAX_READ as u32);
    if !segment.copy(skb, known, &mut scratch.read.bytes, length) {
        return Progress::None;
    }
    scratch.read.length = length.into();
    let taken = barrier(tunnel.taken.into()) as usize;
    if taken < STATUS_END as usize
        && let Some(start) = tunnel.start.get_mut(taken..).and_then(<[u8]>::first_chunk_mut::<16>)
        && !segment.copy(skb, known, start, length.min(16))
    {
        return Progress::None;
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
        return Progress::Failed(failure);
    }
    tunnel.taken += header;
    tunnel.shift = tunnel.shift.wrapping_add(header);
    if is_whole { Progress::Whole } else { Progress::Partial }
}

/// Counts and reports a tunnel that has opened, with the bytes that were read behind the header.
#[inline(always)]
pub fn report_open(tunnel: &mut Tunnel, scratch: &Scratch) {
    let early = scratch.early();
    tunnel.received_to = tunnel.received_to.wrapping_add(early);
    tunnel.received = early.into();
    report::add(tunnel.slot, Counter::BytesReceived, early.into());
    lifecycle::end_handshake(tunnel, outcome::OPENED);
}

/// Counts a tunnel that has failed on its answer, and reports that. False if the record is dropped.
#[inline(always)]
pub fn report_failure(
    skb: *mut __sk_buff,
    tunnel: &mut Tunnel,
    Scratch { read: record, .. }: &mut Scratch,
    failure: u32,
) -> bool {
    lifecycle::record_outcome(tunnel, failure);
    copy(&mut record.tunnel, tunnel);
    record.socket = socket::cookie(skb);
    report::send(tunnel.slot, record, true)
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

/// Resends the workload an old byte, which it acknowledges at once. A proxy that writes its header
/// in pieces may be waiting for that acknowledgement.
#[inline(always)]
fn acknowledge<const WIRE: bool>(
    skb: *mut __sk_buff,
    segment: &mut Segment<WIRE>,
    tunnel: &Tunnel,
) -> i32 {
    segment.set_sequence(skb, tunnel.received_to.wrapping_sub(1));
    segment.set_control(skb, segment.flags() & !FIN, 0);
    if segment.resize(skb, 1) { NEXT } else { STOLEN }
}

/// Opens the workload's window, and delivers any bytes that follow the header. The header's last
/// byte goes with them as a duplicate. The proxy retransmits whatever was too much to read.
#[inline(always)]
fn open<const WIRE: bool>(
    skb: *mut __sk_buff,
    segment: &mut Segment<WIRE>,
    tunnel: &mut Tunnel,
    scratch: &Scratch,
    fresh: u32,
) -> i32 {
    segment.set_sequence(skb, tunnel.received_to.wrapping_sub(1));
    if fresh > MAX_READ as u32 {
        segment.set_control(skb, segment.flags() & !FIN, segment.window());
    }
    report_open(tunnel, scratch);
    if scratch.write_early(skb, segment, 1) { NEXT } else { STOLEN }
}

/// A refused workload is left waiting, so that the agent can still find out what it runs. The agent
/// then aborts the proxy's socket, and if it does not, the proxy's retransmission becomes the reset.
/// The agent cannot do that to a proxy outside the sandbox, so then the reset comes at once.
#[inline(always)]
fn fail<const WIRE: bool>(
    skb: *mut __sk_buff,
    segment: &mut Segment<WIRE>,
    tunnel: &mut Tunnel,
    scratch: &mut Scratch,
    failure: u32,
) -> i32 {
    let is_reported = report_failure(skb, tunnel, scratch, failure);
    if !WIRE && is_reported && failure == outcome::REFUSED {
        STOLEN
    } else {
        reset(skb, segment, tunnel)
    }
}
