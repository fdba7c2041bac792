//! The node's end of a sandbox's veth, where frames that passed no cgroup hook are stopped.
//!
//! A packet keeps its socket while it crosses a veth. So the guard need not guess from addresses,
//! which can be copied: it passes what comes from a socket that the backstop has cleared. A fenced
//! sandbox has no sockets on this kernel, and its frames are judged by the rules alone.

mod fence;
mod frame;
pub mod inbound;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, bpf_sock};
use aya_ebpf::helpers::generated::bpf_sk_fullsock;
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use culvert_ebpf::{
    Config, Counter, Event, InterfaceKey, Match, Reason, TCP, TrackKey, Verdict, flag, kind,
    tracked,
};

use crate::abi::{AF_INET, AF_INET6, DROP, ETH_P_ARP, NEXT};
use crate::context::{self, field};
use crate::maps::{self, CONNTRACK, INBOUND, INTERFACES};
use crate::mem::{blank, copy};
use crate::process::{layout, obscure, read};
use crate::{backstop, report};
use frame::{Frame, part};

/// The longest frames that the upkeep of a link needs.
const MAX_ARP: u32 = 60;
const MAX_DISCOVERY: u32 = 94;
const MAX_MLD: u32 = 512;
/// How long the rest of a datagram may trail its first fragment, in nanoseconds.
const FRAGMENT_LIFE: u64 = 2_000_000_000;
/// How long a flow goes without another event.
const REPORT_PAUSE: u64 = 30_000_000_000;
/// The other ages at which a sighting is renewed.
const ALWAYS: u64 = 0;
const NEVER: u64 = u64::MAX;

#[classifier]
pub fn guard(context: TcContext) -> i32 {
    inspect(context.as_ptr().cast())
}

/// Holds the line while [`guard`] moves to its head, since no program can be in it twice. That
/// takes milliseconds, so it passes nothing: a second copy of the guard would slow every start.
#[classifier]
pub fn drop_all(context: TcContext) -> i32 {
    let audited = config_of(context.as_ptr().cast()).is_some_and(|config| config.has(flag::AUDIT));
    if audited { NEXT } else { DROP }
}

/// The sandbox behind the interface that this frame is on. Before Linux 6.13 no helper tells a tc
/// program its network namespace.
#[inline(always)]
pub fn config_of(skb: *mut __sk_buff) -> Option<&'static Config> {
    let device: u64 = read(context::barrier_ptr(skb) as u64, layout!(skb_device));
    let netns = read(read(device, layout!(device_net)), layout!(net_cookie));
    INTERFACES.get(&InterfaceKey { netns, index: field!(skb, ifindex).into() })
}

#[inline(always)]
fn inspect(skb: *mut __sk_buff) -> i32 {
    let Some(config) = config_of(skb) else { return DROP };
    let fenced = config.has(flag::FENCED);
    let sender = field!(skb, __bindgen_anon_2.sk);
    // It was written whole, as through a packet socket. A fenced sandbox sends in no other way.
    let forged =
        !fenced && !sender.is_null() && !matches!(field!(sender, family), AF_INET | AF_INET6);

    blank!(frame: Frame);
    let is_ip = frame.read_ethernet(skb);
    obscure(frame);
    let passed = if !is_ip {
        !forged && frame::ether_type(skb) == ETH_P_ARP && field!(skb, len) <= MAX_ARP
    } else if fenced {
        is_upkeep(config, skb, frame) || fence::passes(config, frame)
    } else if forged {
        report_flow(config, frame, Match::NONE, Verdict::Deny(Reason::Forged));
        false
    } else {
        is_cleared(config, skb, frame) || is_upkeep(config, skb, frame) || is_bare(config, frame)
    };
    if passed || config.has(flag::AUDIT) {
        return NEXT;
    }
    report::count(config, Counter::GuardDrops);
    DROP
}

/// Whether the frame comes from a socket that may send it.
#[inline(always)]
fn is_cleared(config: &Config, skb: *mut __sk_buff, frame: &Frame) -> bool {
    let sender = field!(skb, __bindgen_anon_2.sk);
    if sender.is_null() {
        return false;
    }
    // SAFETY: `sender` is this packet's socket.
    let socket: *mut bpf_sock = unsafe { bpf_sk_fullsock(sender) };
    if socket.is_null() {
        return false;
    }
    let Some(flow) = maps::flow(socket) else { return false };
    let (to, protocol) = (&frame.packet.destination, frame.packet.protocol);
    let cleared = if flow.kind == kind::AGENT || flow.kind == kind::ALIAS {
        u32::from(protocol) == field!(socket, protocol) && context::peer(socket) == *to
    } else if flow.cleared_protocol != u32::from(protocol) || protocol == 0 {
        false
    } else if flow.cleared.address == to.address
        && (flow.cleared.port == to.port || frame.part == part::LATER)
    {
        true
    } else if protocol == TCP {
        false
    } else {
        // Datagrams for several destinations can be on their way at once. Each has passed the
        // backstop, though perhaps in another shape.
        !config.has(flag::REWRITES_PACKETS)
            || (flow.caller.pid != 0 && backstop::allowed(config, to, protocol, flow.caller.uid))
    };
    if cleared && frame.is_call() {
        track(config, frame, tracked::CONNECTION, ALWAYS);
    }
    cleared
}

/// What the kernel sends with no socket to show for it: a SYN-ACK, a reset, or a connection's last
/// ACK. Such a segment holds no data, and goes to a peer that is known.
#[inline(always)]
fn is_bare(config: &Config, frame: &Frame) -> bool {
    frame.empty != 0
        && !frame.is_call()
        && (track(config, frame, tracked::CALL, NEVER)
            || track(config, frame, tracked::CONNECTION, NEVER))
}

/// Neighbour discovery and multicast reports, of their usual size, that no router would pass on.
#[inline(always)]
fn is_upkeep(config: &Config, skb: *mut __sk_buff, frame: &Frame) -> bool {
    let (to, length) = (&frame.packet.destination.address, field!(skb, len));
    if frame.packet.protocol == 0 {
        return frame.packet.is_link_control() && length <= MAX_MLD;
    }
    if !frame.is_discovery() || length > MAX_DISCOVERY {
        return false;
    }
    if matches!(u32::from_be(to.0[0]), 0xff02_0000 | 0xfe80_0000) {
        return true;
    }
    blank!(key: TrackKey);
    (key.scope, key.what, key.peer.address) = (config.netns, tracked::NEIGHBOUR, *to);
    INBOUND.get(key).is_some()
}

/// Whether `what` is known of this frame's flow. A sighting as old as `renew` counts as none, and is
/// made anew.
#[inline(always)]
fn track(config: &Config, frame: &Frame, what: u32, renew: u64) -> bool {
    blank!(key: TrackKey);
    inbound::describe(key, config, &frame.packet.source, &frame.packet.destination);
    if what == tracked::CALL {
        return INBOUND.get(key).is_some();
    }
    key.what = what;
    let mut life = renew;
    if what == tracked::FRAGMENT {
        [key.own.port, key.peer.port] = frame.datagram;
        life = life.min(FRAGMENT_LIFE);
    }
    if what != tracked::CONNECTION {
        key.ruleset = config.ruleset;
    }
    let now = inbound::now();
    let known = CONNTRACK.get(key).is_some_and(|at| now.wrapping_sub(*at) < life);
    if !known && renew != NEVER {
        CONNTRACK.set(key, now);
    }
    known
}

/// Counts and reports a flow, once for all its frames.
#[inline(always)]
fn report_flow(config: &Config, frame: &Frame, rule: Match, verdict: Verdict) {
    let packet = &frame.packet;
    if track(config, frame, tracked::REPORTED + u32::from(packet.protocol), REPORT_PAUSE) {
        return;
    }
    blank!(event: Event);
    copy(&mut event.source, &packet.source);
    copy(&mut event.destination, &packet.destination);
    (event.protocol, event.rule) = (packet.protocol, rule);
    event.guard = 1;
    report::decision(config, event, verdict);
}
