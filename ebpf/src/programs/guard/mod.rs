//! The guard: a tc program on the node's end of a sandbox's veth, which sees the frames that passed
//! no cgroup hook.
//!
//! A packet keeps its socket while it crosses a veth. So the guard does not rely on addresses, which
//! can be copied: it asks whether the backstop cleared the packet's socket. It has three modes.
//!
//! | Mode | A frame that no cleared socket sent |
//! | --- | --- |
//! | Guard | is dropped |
//! | [`monitor`] | is counted |
//! | [`fence`] | is checked against the rules, since the sandbox has no sockets on this kernel |

mod fence;
mod frame;
mod gateway;
mod hold;
pub mod inbound;
mod limits;
mod message;
mod monitor;
mod reject;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use culvert_ebpf::{
    Config, Counter, Endpoint, Event, InterfaceKey, Match, Reason, Sender, TCP, TrackKey, Verdict,
    flag, kind, tracked,
};

use frame::{Frame, part};

use crate::abi::{ACK, AF_INET, AF_INET6, DROP, NEXT, SYN};
use crate::context::{self, field};
use crate::maps::{self, CONNTRACK, INBOUND, INTERFACES};
use crate::mem::{blank, copy};
use crate::process::{layout, obscure, read};
use crate::tunnel::segment::Segment;
use crate::{backstop, report, socket, tunnel};

/// The longest frames that neighbour discovery and MLD need.
const MAX_DISCOVERY: u32 = 94;
const MAX_MLD: u32 = 512;

/// How long the rest of a datagram may follow its first fragment, in nanoseconds.
const FRAGMENT_TIMEOUT: u64 = 2_000_000_000;
/// The least time between two events for one flow, in nanoseconds.
const REPORT_INTERVAL: u64 = 30_000_000_000;
/// Values for the `renew` argument of [`track`]: always write the entry, or only look it up.
const ALWAYS: u64 = 0;
const NEVER: u64 = u64::MAX;

#[classifier]
#[inline(always)]
pub fn guard(context: TcContext) -> i32 {
    inspect(context.as_ptr().cast())
}

/// Drops all frames while [`guard`] is re-attached first in the tc chain. A program cannot be attached
/// twice. The move takes milliseconds, and verifying a second guard would slow every start.
#[classifier]
pub fn drop_all(context: TcContext) -> i32 {
    let config = config_of(context.as_ptr().cast());
    if config.is_some_and(|config| config.has(flag::AUDIT | flag::MONITORED)) { NEXT } else { DROP }
}

/// The configuration of the sandbox behind this frame's interface.
#[inline(always)]
fn config_of(skb: *mut __sk_buff) -> Option<&'static Config> {
    INTERFACES.get(&key_of(skb))
}

/// The network namespace is read from the kernel's structures, because no helper gives it to a tc
/// program before Linux 6.13.
#[inline(always)]
fn key_of(skb: *mut __sk_buff) -> InterfaceKey {
    let device: u64 = read(context::barrier_ptr(skb) as u64, layout!(skb_device));
    let netns = read(read(device, layout!(device_net)), layout!(net_cookie));
    InterfaceKey { netns, index: field!(skb, ifindex).into() }
}

#[inline(always)]
fn inspect(skb: *mut __sk_buff) -> i32 {
    // Nearly every frame ends here. One from a socket is spared even the look-up of its sandbox.
    blank!(segment: Segment<true>);
    if segment.read_plain(skb) {
        // The guard tracks a connection from its SYN on, but the monitor does not.
        let is_monitored = || config_of(skb).is_some_and(|config| config.has(flag::MONITORED));
        if is_cleared_stream(skb, &segment.destination()) && (!segment.has(SYN) || is_monitored()) {
            return NEXT;
        }
        if segment.is_midstream()
            && let Some(action) = gateway::established::outbound(skb, segment)
        {
            return action;
        }
    }
    blank!(frame: Frame);
    frame.is_ip = frame.read_ethernet(skb).into();
    let is_later = frame.is_ip != 0 && frame.packet.protocol == TCP && !frame.is_syn();
    if is_later && is_cleared_stream(skb, &frame.packet.destination) {
        return NEXT;
    }
    obscure(frame);
    let Some(config) = config_of(skb) else { return DROP };
    if config.has(flag::FENCED) {
        return fence::inspect(config, skb, frame);
    }
    if passes(config, skb, frame) { NEXT } else { refuse(config) }
}

/// Counts a frame that does not pass, unless the sandbox is only audited.
#[inline(always)]
fn refuse(config: &Config) -> i32 {
    if config.has(flag::AUDIT) {
        return NEXT;
    }
    report::count(config, Counter::GuardDrops);
    DROP
}

#[inline(always)]
fn passes(config: &Config, skb: *mut __sk_buff, frame: &Frame) -> bool {
    let (monitored, sender) = (config.has(flag::MONITORED), sender_of(skb));
    let forged = sender == Sender::PacketSocket;
    // The monitor also accepts IPv4 options, which the backstop has already judged.
    if frame.is_ip == 0 && !monitored {
        return !forged && frame::is_plain_arp(skb);
    }
    if !forged && is_cleared(config, skb, frame) {
        if frame.is_syn() && !monitored {
            track(config, frame, tracked::CONNECTION, ALWAYS);
        }
        return true;
    }
    if monitored {
        return monitor::passes(config, skb, frame, sender);
    }
    if forged {
        report_flow(config, frame, Match::NONE, Verdict::Deny(Reason::Forged));
        return false;
    }
    is_link_control(config, skb, frame) || is_socketless_reply(config, frame)
}

#[inline(always)]
fn sender_of(skb: *mut __sk_buff) -> Sender {
    let socket = field!(skb, __bindgen_anon_2.sk);
    if socket.is_null() {
        Sender::NoSocket
    } else if matches!(field!(socket, family), AF_INET | AF_INET6) {
        Sender::ForeignSocket
    } else {
        Sender::PacketSocket
    }
}

/// Whether a segment of a TCP connection still goes where the backstop has just let it.
#[inline(always)]
fn is_cleared_stream(skb: *mut __sk_buff, to: &Endpoint) -> bool {
    if sender_of(skb) != Sender::ForeignSocket {
        return false;
    }
    let socket = socket::of(skb);
    !socket.is_null()
        && maps::flow(socket)
            .is_some_and(|flow| flow.cleared_protocol == u32::from(TCP) && flow.cleared == *to)
}

/// Whether the frame comes from a socket that the backstop or the agent has cleared for it, or is
/// a request that the tunnel program wrote.
#[inline(always)]
fn is_cleared(config: &Config, skb: *mut __sk_buff, frame: &Frame) -> bool {
    if field!(skb, __bindgen_anon_2.sk).is_null() {
        return !config.has(flag::REWRITES_PACKETS)
            && tunnel::outside::is_request(skb, &frame.packet);
    }
    let socket = socket::of(skb);
    if socket.is_null() {
        return false;
    }
    let Some(flow) = maps::flow(socket) else { return false };
    let (to, protocol) = (&frame.packet.destination, frame.packet.protocol);
    if flow.kind == kind::AGENT || flow.kind == kind::ALIAS {
        u32::from(protocol) == field!(socket, protocol) && socket::peer(socket) == *to
    } else if flow.cleared_protocol != u32::from(protocol) || protocol == 0 {
        false
    } else if flow.cleared.address == to.address
        && (flow.cleared.port == to.port || frame.part == part::LATER)
    {
        true
    } else if protocol == TCP {
        false
    } else {
        // Datagrams for several destinations can be in flight at once. Each has passed the
        // backstop, but a sandbox that rewrites packets may have changed it since.
        !config.has(flag::REWRITES_PACKETS)
            || (flow.caller.pid != 0
                && backstop::allowed(config, to, protocol, flow.caller.uid).is_some())
    }
}

/// Whether this is a SYN-ACK, a reset or a connection's last ACK, which the kernel sends without a
/// full socket. Such a segment passes if it holds no data and goes to a tracked peer.
#[inline(always)]
fn is_socketless_reply(config: &Config, frame: &Frame) -> bool {
    frame.empty != 0
        && !frame.is_syn()
        && (track(config, frame, tracked::INBOUND_SYN, NEVER)
            || track(config, frame, tracked::CONNECTION, NEVER))
}

/// Whether this is neighbour discovery or MLD of the usual size, which no router would forward.
#[inline(always)]
fn is_link_control(config: &Config, skb: *mut __sk_buff, frame: &Frame) -> bool {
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

/// Whether this frame's flow has a tracking entry of the kind `what`. An entry that is `renew`
/// nanoseconds old counts as missing, and a missing one is written unless `renew` is [`NEVER`].
#[inline(always)]
fn track(config: &Config, frame: &Frame, what: u32, renew: u64) -> bool {
    blank!(key: TrackKey);
    inbound::fill_key(key, config, &frame.packet.source, &frame.packet.destination);
    if what == tracked::INBOUND_SYN {
        return INBOUND.get(key).is_some();
    }
    key.what = what;
    let mut lifetime = renew;
    if what == tracked::FRAGMENT {
        [key.own.port, key.peer.port] = frame.datagram;
        lifetime = lifetime.min(FRAGMENT_TIMEOUT);
    }
    if what != tracked::CONNECTION {
        key.ruleset = config.ruleset;
    }
    let now = inbound::now();
    let known = CONNTRACK.get(key).is_some_and(|at| now.wrapping_sub(*at) < lifetime);
    if !known && renew != NEVER {
        CONNTRACK.set(key, now);
    }
    known
}

/// Counts and reports a flow, once for all its frames.
#[inline(always)]
fn report_flow(config: &Config, frame: &Frame, rule: Match, verdict: Verdict) {
    let packet = &frame.packet;
    let is_end = matches!(
        verdict,
        Verdict::Deny(Reason::Expired | Reason::RuleBudget | Reason::SandboxBudget)
    );
    let what = if is_end { tracked::REPORTED_END } else { tracked::REPORTED };
    if track(config, frame, what + u32::from(packet.protocol), REPORT_INTERVAL) {
        return;
    }
    blank!(event: Event);
    copy(&mut event.source, &packet.source);
    copy(&mut event.destination, &packet.destination);
    (event.protocol, event.rule) = (packet.protocol, rule);
    (event.guard, event.is_open) = (1, (is_end && frame.tcp_flags & ACK != 0).into());
    report::decision(config, event, verdict);
}
