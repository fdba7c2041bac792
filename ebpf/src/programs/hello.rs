//! Checks the ClientHello of a connection that went direct under a `tls` rule.
//!
//! The backstop hands this program each packet of such a connection until the hello has passed, and
//! drops the packet if the program is missing. TCP keeps a dropped packet's bytes as unsent, appends
//! later writes to them, and tries again at each write and from its probe timer. So dropping a packet
//! holds its bytes back.
//!
//! Each byte is parsed once. A later transmission has the same bytes, unless they are in pages that
//! the workload can still write, and such packets are refused.

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, bpf_sock};
use aya_ebpf::helpers::generated::bpf_tail_call;
use aya_ebpf::macros::cgroup_skb;
use aya_ebpf::programs::SkBuffContext;
use culvert_ebpf::{
    Config, Counter, Flow, HelloCheck, HelloParser, MAX_HOST, Reason, Stream, TCP, clause, flag,
    hello_state as state, kind,
};

use crate::abi::{FIN, PASS, REFUSE, RST, SYN, URG};
use crate::context::{barrier_ptr, clock, field};
use crate::mem::{blank, copy};
use crate::packet::{Packet, load};
use crate::process::{layout, opaque, read};
use crate::{limits, maps, report, socket};

/// How many steps the parser takes before the program calls itself, which it may do 32 times. The
/// verifier's work grows with this number. It is enough for five segments of one-byte records.
const STEPS: usize = 80;
/// `SKBFL_ZEROCOPY_ENABLE` and `SKBFL_SHARED_FRAG`.
const SHARED_PAGES: u8 = 3;

/// Continues in [`check_hello`]. It returns only if that cannot be done.
#[inline(always)]
pub fn hand_over(skb: *mut __sk_buff) {
    // SAFETY: the helper takes this program's context, and a map of programs of its type.
    unsafe { bpf_tail_call(skb.cast(), maps::handle(&maps::HELLO_PROGRAM), 0) };
}

/// A TCP segment, placed in its stream.
struct Segment {
    skb: *mut __sk_buff,
    flags: u8,
    sequence: u32,
    length: u32,
    /// What turns an offset in the stream into one in the packet.
    shift: u32,
    end: u32,
}

impl Stream for Segment {
    #[inline(always)]
    fn end(&self) -> u32 {
        self.end
    }

    #[inline(always)]
    fn byte(&self, offset: u32) -> Option<u8> {
        let mut byte = 0;
        load(self.skb, offset.wrapping_add(self.shift), &mut byte).then_some(byte)
    }
}

impl Segment {
    /// Reads a segment as if it began the stream.
    #[inline(always)]
    fn read(skb: *mut __sk_buff) -> Option<Self> {
        blank!(packet: Packet);
        blank!(header: [u32; 4]);
        if !packet.read(skb, 0)
            || packet.protocol != TCP
            || !load(skb, packet.transport.into(), header)
        {
            return None;
        }
        let [words, flags, ..] = header[3].to_ne_bytes();
        let shift = u32::from(packet.transport) + u32::from(words >> 4) * 4;
        let length = field!(skb, len).checked_sub(shift)?;
        Some(Self { skb, flags, sequence: u32::from_be(header[1]), length, shift, end: length })
    }

    /// Whether it has pages from `splice`, `sendfile` or `MSG_ZEROCOPY`.
    #[inline(always)]
    fn has_shared_pages(&self) -> bool {
        let skb = opaque(self.skb as u64);
        let (head, end): (u64, u32) = (read(skb, layout!(skb_head)), read(skb, layout!(skb_end)));
        read::<u8>(head + u64::from(end), layout!(shared_info_flags)) & SHARED_PAGES != 0
    }
}

#[cgroup_skb(egress)]
#[inline(always)]
pub fn check_hello(context: SkBuffContext) -> i32 {
    let (skb, config) = (context.as_ptr().cast::<__sk_buff>(), maps::config());
    let passes = inspect(config, skb) == Some(true);
    match () {
        () if is_audited(config) => PASS,
        () if passes => limits::sockets::verdict(config, skb),
        () => REFUSE,
    }
}

/// Returns whether the packet may leave.
#[inline(always)]
fn inspect(config: &Config, skb: *mut __sk_buff) -> Option<bool> {
    let socket = socket::of(skb);
    if socket.is_null() {
        return None;
    }
    let (mut segment, flow) = (Segment::read(skb)?, maps::flow(socket)?);
    if segment.flags & SYN != 0 {
        // Fast Open then sends a plain SYN, and its data after the handshake.
        return Some(begin(config, socket, flow, segment.sequence) && segment.length == 0);
    }
    let check = maps::HELLOS.of(socket)?;
    if check.state == state::CONNECTING {
        (check.state, check.began) = (state::READING, clock());
        report::count(config, Counter::HellosAwaited);
    }
    if check.state != state::READING && check.state != state::ASKED {
        // The agent may have been away, or the record of the refusal dropped.
        if check.state == state::REFUSED && segment.length != 0 {
            report::abort(config, socket, check.flow.socket);
        }
        return Some(segment.length == 0);
    }
    let is_last = segment.flags & (FIN | RST) != 0;
    if segment.length == 0 {
        if is_last && check.state == state::ASKED {
            check.state = state::IDLE;
        } else if is_last {
            refuse(config, check, Reason::UnfinishedHello);
        }
        return Some(true);
    }

    let start = segment.sequence.wrapping_sub(check.first);
    if start > check.parser.offset {
        return None;
    }
    (segment.shift, segment.end) = (segment.shift.wrapping_sub(start), start + segment.length);
    let reason = if segment.flags & URG != 0 {
        // A server would skip the urgent byte, and so read another hello.
        Reason::NotHello
    } else if segment.has_shared_pages() && !is_audited(config) {
        Reason::UnreadableHello
    } else if !parse(&mut check.parser, &segment) {
        hand_over(skb);
        return None;
    } else if check.parser.is_malformed() {
        Reason::NotHello
    } else if is_last && !check.parser.is_complete() {
        Reason::UnfinishedHello
    } else if is_audited(config) {
        if check.parser.is_complete() {
            check.state = state::AUDITED;
            report::send(config.slot, check, false);
        }
        return None;
    } else if check.parser.knows_name() || !has_more(socket, check) {
        return Some(judge(config, socket, flow, check));
    } else {
        // TCP shows no later packet until this one has left.
        Reason::UnreadableHello
    };
    refuse(config, check, reason);
    None
}

/// Starts the check anew at each SYN, since a socket can be connected again.
#[inline(always)]
fn begin(config: &Config, socket: *mut bpf_sock, flow: &Flow, sequence: u32) -> bool {
    let is_enforced = flow.kind == kind::AWAITS_HELLO;
    if !is_enforced && flow.kind != kind::DIRECT {
        return false;
    }
    let Some(check) = maps::HELLOS.of_or_new(socket) else {
        report::count(config, Counter::InternalErrors);
        return false;
    };
    (check.state, check.first) = (state::CONNECTING, sequence.wrapping_add(1));
    // SAFETY: the parser is a whole number of words, and all zeroes are a valid one.
    crate::mem::cleared(unsafe {
        &mut *(&raw mut check.parser).cast::<core::mem::MaybeUninit<HelloParser>>()
    });
    if is_enforced {
        return maps::NAMED_FLOWS.of(socket).map(|named| copy(&mut check.flow, named)).is_some();
    }
    (check.flow.sandbox, check.flow.flags) = (config.sandbox, 0);
    check.flow.source = socket::local(socket);
    copy(&mut check.flow.dialled, &flow.dialled);
    copy(&mut check.flow.real, &flow.dialled);
    copy(&mut check.flow.caller, &flow.caller);
    true
}

/// Returns false if the parser has not reached the end of the hello or of the segment.
#[inline(always)]
fn parse(parser: &mut HelloParser, segment: &Segment) -> bool {
    for _ in 0..STEPS {
        // The barrier keeps the parser's state out of registers, where the verifier would follow
        // each combination of its values.
        // SAFETY: the pointer is the reference that it was made from.
        if !unsafe { &mut *barrier_ptr(&raw mut *parser) }.step(segment) {
            return true;
        }
    }
    false
}

/// It reads the flag anew each time. The optimiser would otherwise copy the parser for each mode.
#[inline(always)]
fn is_audited(config: &Config) -> bool {
    field!(core::ptr::from_ref(config).cast_mut(), flags) & flag::AUDIT != 0
}

/// Whether the workload has written bytes that the parser has not seen.
#[inline(always)]
fn has_more(socket: *mut bpf_sock, check: &HelloCheck) -> bool {
    let written: u32 = read(opaque(socket as u64), layout!(tcp_write_seq));
    written.wrapping_sub(check.first) > check.parser.offset
}

/// Returns whether the packet may leave. A hello is held until it is whole, unless TCP has cut it
/// into packets: the last of those is still held if the rest turns out to be malformed.
#[inline(always)]
fn judge(config: &Config, socket: *mut bpf_sock, flow: &mut Flow, check: &mut HelloCheck) -> bool {
    if !check.parser.knows_name() {
        return false;
    }
    let is_dialled = names_dialled(check);
    if !is_dialled && !is_approved(config, check) {
        return false;
    }
    if !check.parser.is_complete() {
        check.state = state::READING;
        return has_more(socket, check);
    }
    let Some(named) = maps::NAMED_FLOWS.of(socket) else { return false };
    (flow.kind, check.state) = (kind::NAMED, state::PASSED);
    report::count(config, Counter::TcpAllow);
    if is_dialled {
        named.flags |= u32::from(clause::HELLO_PASSED | clause::SAME_NAME);
        report::send(config.slot, named, false);
    } else {
        named.flags |= u32::from(clause::HELLO_PASSED);
        (check.flow.state, check.flow.flags) = (named.state, named.flags);
        report::send(config.slot, check, false);
    }
    true
}

#[inline(always)]
fn names_dialled(check: &HelloCheck) -> bool {
    let (sent, dialled) = (&check.parser.name, &check.flow.text);
    let mut difference = sent[dialled.len()];
    for index in 0..dialled.len() {
        difference |= sent[index] ^ dialled[index];
    }
    difference == 0 && (1..=MAX_HOST as u32).contains(&check.flow.length)
}

/// Whether the agent has approved a name that is not the dialled one. If not, it is asked.
#[inline(always)]
fn is_approved(config: &Config, check: &mut HelloCheck) -> bool {
    let (key, generation) = (&mut check.approval, config.generation.into());
    let is_asked = check.state == state::ASKED && key.generation == generation;
    (key.sandbox, key.generation, key.uid) = (config.sandbox, generation, check.flow.caller.uid);
    copy(&mut key.dialled, &check.flow.dialled);
    copy(&mut key.name, &check.parser.name);
    if maps::HELLO_APPROVALS.get(key).is_some() {
        return true;
    }
    check.state = state::ASKED;
    if !is_asked && !report::send(config.slot, check, true) {
        check.approval.generation = 0;
    }
    false
}

/// The agent reports the refusal, and aborts the socket.
#[inline(always)]
fn refuse(config: &Config, check: &mut HelloCheck, reason: Reason) {
    let is_audited = is_audited(config);
    check.state = if is_audited { state::AUDITED } else { state::REFUSED };
    check.reason = reason as u32;
    report::add(config.slot, Counter::TcpDeny, (!is_audited).into());
    report::send(config.slot, check, !is_audited);
}
