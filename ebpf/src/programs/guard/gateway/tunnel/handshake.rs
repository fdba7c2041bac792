//! Opens a fenced sandbox's tunnel. Every packet that the proxy gets here is written afresh.
//!
//! ```text
//! sandbox                                   proxy
//!   SYN                  ─▶  the fence's own SYN
//!                        ┌─  SYN-ACK, which is kept
//!                        └▶  ACK, with the request
//!   the kept SYN-ACK     ◀─  200
//!   or a reset           ◀─  anything else
//! ```
//!
//! The SYN-ACK is numbered so that the sandbox's stream from the proxy begins behind the answer.

use aya_ebpf::bindings::{__sk_buff, BPF_F_INGRESS};
use culvert_ebpf::{
    ANY_UID, Clause, Config, Endpoint, Gateway, GatewayTunnel, MAX_READ, Match, NO_TUNNELS, Port,
    RuleKey, SharedProxy, Tunnel, outcome, phase,
};

use super::super::super::frame::{self, Frame};
use super::super::super::message::{self, Message, TCP_HEADER, write_bare};
use super::super::judgement;
use super::super::tcp::{self, IN, OUT, TRANSPORT};
use super::{Step, refuse};
use crate::abi::{ACK, DROP, FIN, NEXT, RST, SYN};
use crate::context::{clock, field};
use crate::maps::{self, GatewayTunnels, SHARED_PROXIES};
use crate::mem::{blank, copy};
use crate::packet::{send_copy, store};
use crate::tunnel::answer::{self, Progress, Scratch};
use crate::tunnel::segment::Segment;
use crate::tunnel::segment::options::TIMESTAMPS;
use crate::tunnel::{lifecycle, request_length, write_headers, write_request};
use crate::{limits, named};

/// The lengths of the SYN's header with its options, and of a later header with timestamps.
const SYN_HEADER: u32 = 40;
const TIMED_HEADER: u32 = 32;

/// Gives a SYN a tunnel under `key`. Returns false if the relay must take the connection.
#[inline(always)]
pub fn begin(
    config: &Config,
    (table, key): (&GatewayTunnels, u32),
    (skb, frame): (*mut __sk_buff, &Frame),
    gateway: &Gateway,
) -> bool {
    let (from, to) = (&frame.packet.source, &frame.packet.destination);
    blank!(clause: Clause);
    let is_judged = named::find(config, &to.address)
        .is_some_and(|name| named::judge(config, name, to.port, ANY_UID, clause));
    let has_rule = judgement(skb).0 != Match::NONE || is_judged && clause.rule != Match::NONE;
    if key == 0 || gateway.peer == 0 || has_rule || limits::spent(config, RuleKey::NONE).is_some() {
        return false;
    }
    let Some(host) = lifecycle::find_host(config, to, is_judged) else { return false };
    if find_proxy(config.sandbox, &config.proxy.address).is_none() || !table.add(&key) {
        return false;
    }
    let Some(entry) = table.find(key) else { return false };
    if !lifecycle::describe(&mut entry.tunnel, config, to, host) {
        table.remove(&key);
        return false;
    }
    entry.port = Port(key as u16);
    copy(&mut entry.tunnel.source, from);
    copy(&mut entry.tunnel.proxy, &config.proxy.address);
    copy(&mut entry.tcp.ethernet, &gateway.ethernet);
    // As in RFC 6528, the number rises with time, so the proxy accepts it for a port in TIME-WAIT.
    let secret = (config.tunnel_key ^ key).wrapping_mul(config.tunnel_key | 1);
    entry.syn = secret.wrapping_add((clock() >> 6) as u32);
    entry.tunnel.sent_to = entry.syn.wrapping_add(1);
    lifecycle::start(&mut entry.tunnel);
    true
}

/// The sandbox's proxy, if the kernel may send it requests at `address`.
#[inline(always)]
fn find_proxy(sandbox: u64, address: &Endpoint) -> Option<&'static SharedProxy> {
    let proxy = SHARED_PROXIES.get(&sandbox)?;
    (proxy.address == *address && proxy.headers.length != NO_TUNNELS).then_some(proxy)
}

/// Handles each SYN of the sandbox's, from the first on.
#[inline(always)]
pub fn on_syn(skb: *mut __sk_buff, segment: &mut Segment<true>, entry: &mut GatewayTunnel) -> Step {
    let tunnel = &mut entry.tunnel;
    match tunnel.phase {
        // The SYN-ACK was lost.
        phase::OPEN if segment.sequence() == entry.tcp.syn => {
            let is_written = write_syn_ack(skb, entry);
            return Step::Action(if is_written { frame::send_on(link(skb), 0) } else { DROP });
        }
        // The sandbox has forgotten this connection. The SYN that it sends next begins another.
        phase::OPEN => return Step::Reset,
        phase::SYN_SENT | phase::AWAITING_ANSWER => {}
        _ => return Step::Action(DROP),
    }
    // A later attempt with the same ports takes the handshake over. Fast Open's data is sent again.
    (entry.tcp.syn, segment.length) = (segment.sequence(), 0);
    tcp::follow::<OUT>(&mut entry.tcp, segment);
    entry.offset = tunnel.sent_to.wrapping_sub(entry.tcp.streams[OUT].end);
    if clock() - tunnel.began >= tunnel.timeout {
        return fail(tunnel, outcome::UNANSWERED);
    }
    if tunnel.phase != phase::SYN_SENT {
        return Step::Action(DROP);
    }
    blank!(syn: Message);
    let (options, scale) = segment.offers(skb);
    (syn[5], syn[6], syn[7], syn[8], syn[9]) = options.into();
    entry.window = segment.window() >> scale;
    (syn[1], syn[3]) = (entry.syn.to_be(), message::control(SYN_HEADER, SYN, segment.window()));
    let own = Endpoint::new(tunnel.source.address, entry.port);
    let is_written = message::write_segment(skb, (&own, &tunnel.proxy), syn, SYN_HEADER)
        && store(skb, 0, &entry.tcp.ethernet, 12);
    Step::Action(if is_written { NEXT } else { DROP })
}

/// Handles a segment of the proxy's until its answer is whole.
#[inline(always)]
pub fn on_reply(
    (skb, frame): (*mut __sk_buff, &Frame),
    segment: &mut Segment<true>,
    entry: &mut GatewayTunnel,
) -> Step {
    let tunnel = &mut entry.tunnel;
    if tunnel.phase == phase::SYN_SENT || segment.has(SYN) {
        return match segment.flags() & (SYN | RST | ACK) {
            // An earlier connection from this port is still open at the proxy.
            _ if segment.acknowledged() != entry.syn.wrapping_add(1) => {
                Step::Action(refuse(skb, frame, segment))
            }
            flags if flags == RST | ACK => fail(tunnel, outcome::UNREACHABLE),
            flags if flags == SYN | ACK && tunnel.taken == 0 => request(skb, segment, entry),
            _ => Step::Action(DROP),
        };
    }
    // Whoever forges an answer has to guess this number.
    if !segment.has(RST) && segment.acknowledged() != tunnel.sent_to {
        return Step::Action(DROP);
    }
    if answer::is_missing(segment, tunnel) {
        return fail(tunnel, outcome::UNANSWERED);
    }
    let (known, Some(scratch)) = (answer::known(segment, tunnel), maps::scratch()) else {
        return Step::Action(DROP);
    };
    if segment.length == 0 || known > segment.length {
        return Step::Action(DROP);
    }
    let progress = match known == segment.length {
        true => Progress::Partial,
        false => answer::read(skb, segment, tunnel, scratch),
    };
    Step::Action(match progress {
        // A proxy that writes its header in pieces may be waiting for this acknowledgement.
        Progress::Partial if write_ack(skb, entry) => frame::send_on(link(skb), BPF_F_INGRESS),
        Progress::None | Progress::Partial => DROP,
        Progress::Whole => {
            let has_fin = segment.has(FIN) && segment.length - known <= MAX_READ as u32;
            open(skb, segment, entry, scratch, has_fin)
        }
        Progress::Failed(failure) => {
            answer::report_failure(skb, &mut entry.tunnel, scratch, failure);
            return Step::Reset;
        }
    })
}

/// Keeps the proxy's SYN-ACK, and turns it into the ACK that carries the request. The proxy repeats its
/// SYN-ACK if that is lost.
#[inline(always)]
fn request(skb: *mut __sk_buff, segment: &mut Segment<true>, entry: &mut GatewayTunnel) -> Step {
    let tunnel = &mut entry.tunnel;
    let Some(proxy) = find_proxy(tunnel.sandbox, &tunnel.proxy) else {
        return fail(tunnel, outcome::ABANDONED);
    };
    segment.headers = proxy.headers.length;
    let end = entry.syn.wrapping_add(1 + request_length(segment, tunnel));
    // If both arrived, the end of a longer request would pass for the start of the sandbox's stream.
    if tunnel.phase != phase::SYN_SENT && end != tunnel.sent_to {
        return fail(tunnel, outcome::ABANDONED);
    }
    blank!(header: Message);
    if !message::keep_header(skb, TRANSPORT, header) {
        return Step::Action(DROP);
    }
    copy(&mut entry.syn_ack, header);
    (tunnel.sent_to, tunnel.received_to) = (end, segment.sequence().wrapping_add(1));
    entry.offset = end.wrapping_sub(entry.tcp.streams[OUT].end);
    tunnel.phase = phase::AWAITING_ANSWER;
    let is_written = write_ack(skb, entry)
        && segment.read(skb)
        && write_request(skb, segment, &entry.tunnel)
        && write_headers(skb, segment, &proxy.headers)
        && segment.write_checksum(skb);
    Step::Action(if is_written { frame::send_on(link(skb), BPF_F_INGRESS) } else { DROP })
}

/// Gives the sandbox its SYN-ACK, and then whatever came behind the answer's header. The proxy
/// retransmits what was too much to read.
#[inline(always)]
fn open(
    skb: *mut __sk_buff,
    segment: &mut Segment<true>,
    entry: &mut GatewayTunnel,
    scratch: &Scratch,
    has_fin: bool,
) -> i32 {
    let (tunnel, early) = (&mut entry.tunnel, scratch.early());
    let start = tunnel.received_to.wrapping_add(tunnel.shift);
    let numbers = [start, entry.tcp.streams[OUT].end];
    (tunnel.received_to, tunnel.shift) = (start, 0);
    (entry.syn_ack[1], entry.syn_ack[2]) = (start.wrapping_sub(1).to_be(), numbers[1].to_be());
    let received = &mut entry.tcp.streams[IN];
    (received.end, received.has_fin) =
        (start.wrapping_add(early + u32::from(has_fin)), has_fin.into());
    answer::report_open(tunnel, scratch);
    if !write_syn_ack(skb, entry) {
        return DROP;
    }
    if early != 0 || has_fin {
        send_copy(skb, link(skb), 0);
        let ends = (&entry.tunnel.destination, &entry.tunnel.source);
        let control = (if has_fin { ACK | FIN } else { ACK }, segment.window());
        let is_written = write_bare(skb, ends, numbers, control)
            && (early == 0
                || segment.read(skb)
                    && scratch.write_early(skb, segment, 0)
                    && segment.write_checksum(skb));
        if !is_written {
            return DROP;
        }
    }
    frame::send_on(link(skb), 0)
}

/// Records why the handshake has failed.
#[inline(always)]
pub fn fail(tunnel: &mut Tunnel, outcome: u32) -> Step {
    lifecycle::end_handshake(tunnel, outcome);
    Step::Reset
}

/// Writes the ACK of all that the proxy has sent.
#[inline(always)]
fn write_ack(skb: *mut __sk_buff, entry: &GatewayTunnel) -> bool {
    let tunnel = &entry.tunnel;
    let own = Endpoint::new(tunnel.source.address, entry.port);
    blank!(ack: Message);
    // A SYN cookie keeps the options in its timestamp, so that must be echoed.
    let [.., option, theirs, ours, _, _, _, _, _, _] = &entry.syn_ack;
    let mut length = TCP_HEADER;
    if u32::from_be(*option) as u16 == TIMESTAMPS as u16 {
        (ack[5], ack[6], ack[7], length) = (TIMESTAMPS.to_be(), *ours, *theirs, TIMED_HEADER);
    }
    (ack[1], ack[2]) =
        (tunnel.sent_to.to_be(), tunnel.received_to.wrapping_add(tunnel.shift).to_be());
    ack[3] = message::control(length, ACK, entry.window);
    message::write_segment(skb, (&own, &tunnel.proxy), ack, length)
        && frame::address(skb, &entry.tcp.ethernet)
}

#[inline(always)]
fn write_syn_ack(skb: *mut __sk_buff, entry: &GatewayTunnel) -> bool {
    blank!(header: Message);
    copy(header, &entry.syn_ack);
    let ends = (&entry.tunnel.destination, &entry.tunnel.source);
    message::write_segment(skb, ends, header, size_of::<Message>() as u32)
        && frame::address_reply(skb, &entry.tcp.ethernet)
}

#[inline(always)]
fn link(skb: *mut __sk_buff) -> u32 {
    field!(skb, ifindex)
}
