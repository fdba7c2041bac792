//! Moves frames between a fenced sandbox and its gateway: a network namespace of the agent's, where
//! DNS and the relay listen.
//!
//! ```text
//! sandbox ─▶ fence ─ redirect ──────────────▶ gateway_ingress ─▶ DNS, relay
//! sandbox ◀───────── gateway_egress ◀─────────────────────────── their replies
//! the CNI ◀─ fence ◀ gateway_egress ◀─────────────────────────── their own connections
//! the CNI ─▶ inbound_tc ─ gateway_claim ────▶ gateway_ingress ─▶ those connections
//! ```
//!
//! The agent's sockets are transparent, and its own connections use the sandbox's address, so they look
//! to the CNI like the sandbox's. Known names never get that far: the kernel answers their questions,
//! and [`translate`]s their connections or opens a [`tunnel`] for them.

mod confirm;
pub mod established;
mod tcp;
mod translate;
mod tunnel;
mod veth;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::generated::bpf_tail_call;
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use culvert_ebpf::{
    Address, Config, Endpoint, GATEWAY_PORT, Gateway, Match, Port, Reason, TCP, UDP,
    gateway_program,
};

use super::frame::{self, Frame, part};
use super::{config_of, fence, key_of};
use crate::abi::{DROP, NEXT};
use crate::context::{barrier_ptr, field};
use crate::maps::{self, GATEWAY_FLOWS, GATEWAYS};
use crate::mem::{blank, copy};
use crate::packet::{Packet, load};
use crate::process::obscure;
use crate::{dns, socket};

const ICMP_HEADER: u32 = 8;

/// Continues in [`gateway_redirect`]. It returns only if that is not loaded.
#[inline(always)]
pub fn hand_over(skb: *mut __sk_buff, config: &Config, rule: Match) {
    // SAFETY: a tc program may write these fields of its context, which a tail call keeps.
    unsafe {
        (&raw mut (*barrier_ptr(skb)).cb[0]).write_volatile(rule.0);
        (&raw mut (*barrier_ptr(skb)).cb[1]).write_volatile(config.generation);
    }
    call(skb, gateway_program::REDIRECT);
}

/// The rule for the address of a frame that was handed over, and the generation of the settings that
/// judged it. Those may have been replaced since.
#[inline(always)]
fn judgement(skb: *mut __sk_buff) -> (Match, u32) {
    (Match(field!(skb, cb[0])), field!(skb, cb[1]))
}

/// Continues in [`gateway_claim`]. It returns only if that is not loaded.
#[inline(always)]
pub fn offer(skb: *mut __sk_buff) {
    call(skb, gateway_program::CLAIM);
}

#[inline(always)]
fn call(skb: *mut __sk_buff, program: u32) {
    // SAFETY: the helper takes this program's context, and a map of programs of its type.
    unsafe { bpf_tail_call(skb.cast(), maps::handle(&maps::GATEWAY_PROGRAM), program) };
}

/// Takes each frame that the fence has decided is for DNS, a name or the proxy.
#[classifier]
#[inline(always)]
pub fn gateway_redirect(context: TcContext) -> i32 {
    let skb = context.as_ptr().cast::<__sk_buff>();
    let Some(config) = config_of(skb) else { return DROP };
    blank!(frame: Frame);
    if !frame.read_ethernet(skb) {
        return DROP;
    }
    obscure(frame);
    match redirect(config, skb, frame) {
        Ok(action) => action,
        Err(reason) => fence::deny(config, skb, frame, Match::NONE, reason),
    }
}

#[inline(always)]
fn redirect(config: &Config, skb: *mut __sk_buff, frame: &Frame) -> Result<i32, Reason> {
    let to = &frame.packet.destination;
    if to.address.is_loopback() || frame.part != part::WHOLE {
        return Err(Reason::Fence);
    }
    blank!(gateway: Gateway);
    find_gateway(config, skb, frame, gateway)?;
    obscure(gateway);
    if frame.packet.protocol == UDP {
        blank!(ethernet: [u32; 3]);
        if load(skb, 0, ethernet)
            && let Some(is_written) = dns::answer_frame(config, skb, agent_listens(skb, gateway))
        {
            return Ok(if is_written {
                frame::send_back(skb, field!(skb, ifindex), ethernet)
            } else {
                DROP
            });
        }
    } else if to.port != Port::DNS
        && let Some(table) = GATEWAY_FLOWS.of(config)
    {
        if frame.is_syn() {
            translate::begin(config, table, (skb, frame), || agent_listens(skb, gateway));
        }
        let action =
            translate::outbound(config, table, (skb, frame)).or_else(|| match confirm::is_waiting(
                table,
                (skb, frame),
            ) {
                Some(is_waiting) => (is_waiting && agent_listens(skb, gateway)).then_some(DROP),
                None => tunnel::outbound(config, (skb, frame), gateway),
            });
        if let Some(action) = action {
            return Ok(action);
        }
    }
    agent_listens(skb, gateway).then(|| frame::send_on(gateway.peer, 0)).ok_or(Reason::NotServed)
}

/// A gateway ends with its agent, and frames for it would then be lost in silence.
#[inline(always)]
fn agent_listens(skb: *mut __sk_buff, gateway: &Gateway) -> bool {
    let listener = Endpoint::new(Address::LOOPBACK_V4, GATEWAY_PORT);
    gateway.peer != 0 && socket::exists(skb, (&listener, &listener), TCP, gateway.netns_id.into())
}

/// Copies the entry of the sandbox's gateway into `found`, if it has one. This also notes the sandbox's
/// addresses, for the agent's own connections.
#[inline(always)]
fn find_gateway(
    config: &Config,
    skb: *mut __sk_buff,
    frame: &Frame,
    found: &mut Gateway,
) -> Result<(), Reason> {
    let (from, to) = (&frame.packet.source.address, &frame.packet.destination.address);
    let Some(gateway) = GATEWAYS.get_mut(&key_of(skb)) else { return Ok(()) };
    let own = gateway.address_for(to);
    if own.is_unspecified() && !from.is_link_local_v6() {
        copy(own, from);
    }
    // A frame for the sandbox's own address could pose as the answer to a connection of the agent's.
    if *own == *to {
        return Err(Reason::Fence);
    }
    // gVisor's interface shows no address, so the fence has not compared this one with any.
    if from.is_v4() && *own != *from && !config.is_local(from) {
        return Err(Reason::Forged);
    }
    // A synthetic address is on no link, so a frame for it is addressed to the sandbox's router.
    let is_routed = config.is_synthetic(to);
    let [next_hop, sender]: &mut [[u8; 6]; 2] = bytemuck::cast_mut(&mut gateway.ethernet);
    if load(skb, 6, sender) && (is_routed || gateway.has_router == 0) && load(skb, 0, next_hop) {
        gateway.has_router = is_routed.into();
    }
    copy(found, gateway);
    Ok(())
}

/// Takes a frame that is on its way to the sandbox, if its connection is translated, is a tunnel or is
/// the agent's.
#[classifier]
#[inline(always)]
pub fn gateway_claim(context: TcContext) -> i32 {
    let skb = context.as_ptr().cast::<__sk_buff>();
    let Some(config) = config_of(skb) else { return NEXT };
    blank!(frame: Frame);
    if !frame.read_ethernet(skb) {
        return NEXT;
    }
    obscure(frame);
    blank!(packet: Packet);
    let Packet { source, destination, protocol, transport, .. } = &frame.packet;
    let quoted = Some(u32::from(*transport) + ICMP_HEADER)
        .filter(|at| frame.quotes() && packet.read(skb, *at));
    let (ends, protocol) = match quoted {
        Some(_) => ((&packet.destination, &packet.source), packet.protocol),
        None => ((source, destination), *protocol),
    };
    if protocol == TCP
        && frame.part == part::WHOLE
        && (quoted.is_none() || frame.is_path_error())
        && let Some(action) = translate::inbound(config, skb, ends, quoted)
    {
        return action;
    }
    if protocol == TCP
        && let Some(action) = tunnel::inbound(config, (skb, frame), ends, quoted.is_some())
    {
        return action;
    }
    let Some(gateway) = GATEWAYS.get(&key_of(skb)) else { return NEXT };
    // The DNS listener has no address of its own, and so would match any datagram for its port.
    let may_match = protocol == TCP || protocol == UDP && ends.1.port != GATEWAY_PORT;
    match may_match && socket::exists(skb, ends, protocol, gateway.netns_id.into()) {
        true => frame::send_on(gateway.peer, 0),
        false => NEXT,
    }
}
