//! Tunnels under a fence. The fence makes the [`handshake`] with the proxy in the sandbox's place, and
//! then joins the sandbox's connection to that one, by translating each segment.
//!
//! | | The sandbox sees | The proxy sees |
//! | --- | --- | --- |
//! | The peer | The dialled address and port | Its own |
//! | The sandbox's port | Its own | One of [`TUNNEL_PORTS`] |
//! | The sandbox's sequence numbers | Its own | Higher by [`GatewayTunnel::offset`] |
//!
//! The sandbox's kernel is hostile. Until the proxy has agreed, no byte of the sandbox's reaches the
//! proxy, and no packet of the proxy's reaches the sandbox.

mod handshake;

use core::ptr;
use core::sync::atomic::{Ordering, compiler_fence};

use aya_ebpf::bindings::{__sk_buff, BPF_F_INGRESS};
use culvert_ebpf::{
    Address, Attempt, Config, Counter, Endpoint, Gateway, GatewayTunnel, Match, Port, ResetRequest,
    RuleKey, TUNNEL_PORTS, Verdict, flag, outcome, phase,
};

use super::super::frame::{self, Frame};
use super::super::message::{self, Message};
use super::super::report_flow;
use super::established::{self, is_established};
use super::tcp::{self, DESTINATION, IN, OUT, SOURCE, TRANSPORT};
use crate::abi::{ACCEPT, ACK, DROP, ICMP, NEXT, RST, SYN};
use crate::checksum::{fold, sum};
use crate::context::field;
use crate::maps::{GATEWAY_TUNNELS, GatewayTunnels};
use crate::mem::blank;
use crate::packet::{load, store};
use crate::process::obscure;
use crate::tunnel::segment::Segment;
use crate::tunnel::{advance, lifecycle};
use crate::{limits, report};

/// How many ports a tunnel can choose from. If all are taken, the relay carries the connection.
const CHOICES: u32 = 4;
const UNREACHABLE: u8 = 3;

/// What becomes of a segment.
enum Step {
    Action(i32),
    /// The tunnel ends, and both of its ends are reset.
    Reset,
}

/// Handles a segment of the sandbox's. `None` unless its connection is a tunnel, or now becomes one.
#[inline(always)]
pub fn outbound(
    config: &Config,
    (skb, frame): (*mut __sk_buff, &Frame),
    gateway: &Gateway,
) -> Option<i32> {
    let table = GATEWAY_TUNNELS.of(config)?;
    blank!(segment: Segment<true>);
    segment.read(skb).then_some(())?;
    let (mut key, free) = search(table, segment);
    if key == 0 && frame.is_syn() && handshake::begin(config, (table, free), (skb, frame), gateway)
    {
        key = free;
    }
    obscure(&mut key);
    let entry = table.find(key)?;
    let step = match segment.has(SYN) {
        true => handshake::on_syn(skb, segment, entry),
        false => to_proxy(config, table, (skb, frame), segment, entry),
    };
    Some(take(step, table, skb, entry))
}

/// The key of a connection's tunnel, and a key that it could get. Each is zero if there is none.
#[inline(always)]
fn search(table: &GatewayTunnels, segment: &Segment<true>) -> (u32, u32) {
    let mut free = 0;
    for choice in 0..CHOICES {
        let key = key(segment, choice);
        match table.find(key) {
            Some(entry) if is_for(entry, segment) => return (key, 0),
            None if free == 0 => free = key,
            _ => {}
        }
    }
    (0, free)
}

/// One of the keys that a connection's tunnel may have.
#[inline(always)]
fn key(segment: &Segment<true>, choice: u32) -> u32 {
    let hash = (segment.ports ^ segment.destination().address.0[3].rotate_left(8))
        .wrapping_mul(0x9e37_79b1)
        >> 16;
    Port::new(TUNNEL_PORTS.start + ((hash + choice) % TUNNEL_PORTS.len() as u32) as u16).0.into()
}

#[inline(always)]
fn is_for(entry: &GatewayTunnel, segment: &Segment<true>) -> bool {
    entry.tunnel.source == segment.source() && entry.tunnel.destination == segment.destination()
}

#[inline(always)]
fn to_proxy(
    config: &Config,
    table: &GatewayTunnels,
    (skb, frame): (*mut __sk_buff, &Frame),
    segment: &mut Segment<true>,
    entry: &mut GatewayTunnel,
) -> Step {
    if entry.tunnel.phase != phase::OPEN {
        return Step::Action(DROP);
    }
    let (bytes, _) = limits::payload(skb, &frame.packet, true);
    if let Err(reason) = limits::admit(config, RuleKey::NONE, Attempt::Continue, bytes) {
        report_flow(config, frame, Match::NONE, Verdict::Deny(reason));
        return Step::Reset;
    }
    established::note(&mut entry.tcp, config, skb);
    let is_closed = tcp::follow::<OUT>(&mut entry.tcp, segment);
    let action = send_to_proxy(skb, segment, entry);
    if is_closed || segment.has(RST) {
        close(table, entry);
    }
    Step::Action(action)
}

/// `None` unless the segment's connection is an established tunnel that got its first choice of port.
#[inline(always)]
pub fn established_out(
    config: &Config,
    skb: *mut __sk_buff,
    segment: &mut Segment<true>,
) -> Option<i32> {
    let entry = GATEWAY_TUNNELS.of(config)?.find(key(segment, 0))?;
    (is_for(entry, segment) && is_established(&entry.tcp, config)).then_some(())?;
    tcp::follow::<OUT>(&mut entry.tcp, segment);
    Some(send_to_proxy(skb, segment, entry))
}

/// Counts a segment of the sandbox's, and makes it one of the connection that the proxy knows.
#[inline(always)]
fn send_to_proxy(
    skb: *mut __sk_buff,
    segment: &mut Segment<true>,
    entry: &mut GatewayTunnel,
) -> i32 {
    // The map reuses an entry's memory at once, so these are read before the entry is checked again.
    let (port, offset) = (entry.port, entry.offset);
    let (proxy, proxy_port) = (entry.tunnel.proxy.address.0[3], entry.tunnel.proxy.port);
    compiler_fence(Ordering::SeqCst);
    if field!(ptr::from_mut(entry), tunnel.phase) != phase::OPEN {
        return DROP;
    }
    segment.set_sequence(skb, segment.sequence().wrapping_add(offset));
    segment.set_ports(skb, [port, proxy_port]);
    let (tunnel, end) = (&mut entry.tunnel, segment.sequence().wrapping_add(segment.length));
    // A sandbox that skips sequence numbers has not sent the bytes between them.
    let fresh = advance(&mut tunnel.sent_to, end, segment.length).min(segment.length.into());
    tunnel.sent += fresh;
    report::add(tunnel.slot, Counter::BytesSent, fresh);
    let dialled = segment.destination().address.0[3];
    let is_written = tcp::replace_address(skb, DESTINATION, dialled, proxy)
        && store(skb, 0, &entry.tcp.ethernet, 12);
    if is_written { NEXT } else { DROP }
}

/// The sandbox's table, if a packet between two ends could be for one of its tunnels, and that tunnel.
#[inline(always)]
fn find_by_port(
    config: &Config,
    (proxy, own): (&Endpoint, &Endpoint),
) -> Option<(&'static GatewayTunnels, Option<&'static mut GatewayTunnel>)> {
    let table = TUNNEL_PORTS.contains(&own.port.get()).then(|| GATEWAY_TUNNELS.of(config))??;
    let entry = table.find(own.port.0.into());
    Some((
        table,
        entry.filter(|entry| {
            entry.tunnel.proxy == *proxy && entry.tunnel.source.address == own.address
        }),
    ))
}

/// `None` unless the segment's connection is an established tunnel.
#[inline(always)]
pub fn established_in(
    config: &Config,
    skb: *mut __sk_buff,
    segment: &mut Segment<true>,
) -> Option<i32> {
    let entry = find_by_port(config, (&segment.source(), &segment.destination()))?.1?;
    is_established(&entry.tcp, config).then(|| send_to_sandbox(skb, segment, entry).0)
}

/// Handles a segment for the sandbox, or with `is_error` an ICMP error that quotes its reply. `None`
/// unless it is for a tunnel.
#[inline(always)]
pub fn inbound(
    config: &Config,
    (skb, frame): (*mut __sk_buff, &Frame),
    (proxy, own): (&Endpoint, &Endpoint),
    is_error: bool,
) -> Option<i32> {
    let (table, entry) = find_by_port(config, (proxy, own))?;
    blank!(segment: Segment<true>);
    let is_segment = !is_error && segment.read(skb);
    let Some(entry) = entry else {
        // This may repeat a request's credentials. The sandbox cannot have dialled the proxy itself.
        let is_late = config.has(flag::IDENTIFY) && *proxy == config.proxy.address;
        return is_late.then(|| if is_segment { refuse(skb, frame, segment) } else { DROP });
    };
    let step = match entry.tunnel.phase {
        _ if is_error => on_error(skb, frame, entry),
        _ if !is_segment => Step::Action(DROP),
        phase::OPEN if !segment.has(SYN) => {
            let (action, is_closed) = send_to_sandbox(skb, segment, entry);
            if is_closed || segment.has(RST) {
                close(table, entry);
            }
            Step::Action(action)
        }
        phase::SYN_SENT | phase::AWAITING_ANSWER => {
            handshake::on_reply((skb, frame), segment, entry)
        }
        _ => Step::Action(DROP),
    };
    Some(take(step, table, skb, entry))
}

/// Counts a segment of the proxy's, and makes it one of the connection that the sandbox knows. With the
/// action comes whether both FINs are now acknowledged.
#[inline(always)]
fn send_to_sandbox(
    skb: *mut __sk_buff,
    segment: &mut Segment<true>,
    entry: &mut GatewayTunnel,
) -> (i32, bool) {
    let tunnel = &mut entry.tunnel;
    segment.shift_acknowledgements(skb, entry.offset.wrapping_neg());
    segment.set_ports(skb, [tunnel.destination.port, tunnel.source.port]);
    let end = segment.sequence().wrapping_add(segment.length);
    let fresh = advance(&mut tunnel.received_to, end, segment.length);
    tunnel.received += fresh;
    report::add(tunnel.slot, Counter::BytesReceived, fresh);
    let (proxy, dialled) = (tunnel.proxy.address.0[3], tunnel.destination.address.0[3]);
    let is_written = tcp::replace_address(skb, SOURCE, proxy, dialled);
    // The CNI's programs know the proxy's address, and might drop this one as a stray.
    (if is_written { ACCEPT } else { DROP }, tcp::follow::<IN>(&mut entry.tcp, segment))
}

/// An error can quote the request. So the sandbox gets a new one, which quotes only the start of a TCP
/// header.
#[inline(always)]
fn on_error(skb: *mut __sk_buff, frame: &Frame, entry: &mut GatewayTunnel) -> Step {
    blank!(error: Message);
    let tunnel = &mut entry.tunnel;
    let Some(words) = error.first_chunk_mut::<9>() else { return Step::Action(DROP) };
    if !load(skb, TRANSPORT, words) {
        return Step::Action(DROP);
    }
    let [head, _, _, _, protocol, _, destination, ports, sequence] = words;
    // This is how kube-proxy refuses a Service that has no endpoints.
    if tunnel.phase == phase::SYN_SENT
        && frame.icmp_type() == UNREACHABLE
        && u32::from_be(*sequence) == entry.syn
    {
        return handshake::fail(tunnel, outcome::UNREACHABLE);
    }
    if tunnel.phase != phase::OPEN {
        return Step::Action(DROP);
    }
    // Both checksums are made anew.
    (*head, *protocol) = (*head & 0xffff_0000_u32.to_be(), *protocol & 0xffff_0000_u32.to_be());
    *destination = tunnel.destination.address.0[3];
    *ports = bytemuck::cast([tunnel.source.port, tunnel.destination.port]);
    *sequence = u32::from_be(*sequence).wrapping_sub(entry.offset).to_be();
    let quoted = [words[2], words[3], words[4], words[5], words[6]];
    words[4] |= bytemuck::cast::<_, u32>([0, !fold(sum(&quoted))]);
    let [router, own] =
        [&frame.packet.source, &tunnel.source].map(|end| Address::v4(end.address.0[3]));
    Step::Action(if message::write(skb, (&router, &own), ICMP, error, 36) { ACCEPT } else { DROP })
}

/// Answers a segment of the proxy's that belongs to no tunnel, as a closed port would.
#[inline(always)]
fn refuse(skb: *mut __sk_buff, frame: &Frame, segment: &Segment<true>) -> i32 {
    blank!(ethernet: [u32; 3]);
    let ends = (&frame.packet.destination, &frame.packet.source);
    let is_written = segment.flags() & (ACK | RST) == ACK
        && load(skb, 0, ethernet)
        && message::write_bare(skb, ends, [segment.acknowledged(), 0], (RST, 0))
        && frame::address_reply(skb, ethernet);
    if is_written { frame::send_on(field!(skb, ifindex), BPF_F_INGRESS) } else { DROP }
}

#[inline(always)]
fn take(step: Step, table: &GatewayTunnels, skb: *mut __sk_buff, entry: &mut GatewayTunnel) -> i32 {
    match step {
        Step::Action(action) => action,
        Step::Reset => abort(table, skb, field!(skb, ifindex), entry),
    }
}

/// Ends a tunnel at the agent's request.
#[inline(always)]
pub fn reset(
    table: &GatewayTunnels,
    skb: *mut __sk_buff,
    link: u32,
    request: &ResetRequest,
) -> i32 {
    let entry = table.find(request.tunnel).filter(|entry| entry.tunnel.began == request.began);
    entry.map_or(DROP, |entry| abort(table, skb, link, entry))
}

/// Ends a tunnel, and turns the frame into the resets for its two ends.
#[inline(always)]
fn abort(table: &GatewayTunnels, skb: *mut __sk_buff, link: u32, entry: &mut GatewayTunnel) -> i32 {
    close(table, entry);
    let GatewayTunnel { tunnel, tcp, port, offset, .. } = &*entry;
    let own = Endpoint::new(tunnel.source.address, *port);
    tcp::reset(
        skb,
        link,
        tcp,
        (&tunnel.destination, &tunnel.source),
        (&own, &tunnel.proxy, *offset),
    )
}

/// Whoever removes the entry reports the end. Only this processor could use its memory again.
#[inline(always)]
fn close(table: &GatewayTunnels, entry: &mut GatewayTunnel) {
    if table.remove(&entry.port.0.into()) {
        lifecycle::close(&mut entry.tunnel, entry.tcp.streams[OUT].has_fin == 0);
    }
}
