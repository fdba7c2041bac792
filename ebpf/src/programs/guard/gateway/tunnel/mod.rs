//! Tunnels under a fence. The fence makes the [`handshake`] with the proxy in the sandbox's place, and
//! then joins the sandbox's connection to that one, by translating each segment.
//!
//! | | The sandbox sees | The proxy sees |
//! | --- | --- | --- |
//! | The peer | The dialled address and port | Its own |
//! | The sandbox's port | Its own | One of [`culvert_ebpf::TUNNEL_PORTS`] |
//! | The sandbox's sequence numbers | Its own | Higher by [`GatewayTunnel::offset`] |
//!
//! The sandbox's kernel is hostile. Until the proxy has agreed, no byte of the sandbox's reaches the
//! proxy, and no packet of the proxy's reaches the sandbox.

mod handshake;
mod icmp;
mod ports;
mod stream;

use aya_ebpf::bindings::{__sk_buff, BPF_F_INGRESS};
use culvert_ebpf::{
    Attempt, Config, Endpoint, Gateway, GatewayTunnel, Match, ResetRequest, RuleKey, Verdict, flag,
    phase,
};

use ports::{find_by_port, search};
pub use stream::{established_in, established_out};
use stream::{send_to_proxy, send_to_sandbox};

use super::super::frame::{self, Frame};
use super::super::{message, report_flow};
use super::established;
use super::tcp::{self, OUT};
use crate::abi::{ACK, DROP, RST, SYN};
use crate::context::field;
use crate::limits;
use crate::maps::{GATEWAY_TUNNELS, GatewayTunnels};
use crate::mem::blank;
use crate::packet::load;
use crate::process::obscure;
use crate::tunnel::lifecycle;
use crate::tunnel::segment::Segment;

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

/// Handles a segment for the sandbox, or with `is_error` an ICMP message that quotes its reply. `None`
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
        _ if is_error => icmp::on_error(skb, frame, entry),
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
