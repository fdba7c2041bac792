//! Rules by name under a fence. A connection's synthetic address is translated to a real one in each
//! of its packets, so the connection is the sandbox's own, and needs no agent.

use aya_ebpf::bindings::__sk_buff;
use culvert_ebpf::{
    ANY_UID, Attempt, Clause, Config, Counter, Endpoint, GatewayFlow, GatewayKey, NamedFlow,
    ResetRequest, RuleKey, clause, named,
};

use super::super::frame::Frame;
use super::established::{self, is_established};
use super::tcp::{self, DESTINATION, IN, OUT, SOURCE, TRANSPORT};
use crate::abi::{ACCEPT, DROP, NEXT, RST, SYN};
use crate::context::clock;
use crate::maps::{GATEWAY_FLOWS, GatewayFlows};
use crate::mem::{blank, copy};
use crate::named::{self as names, lifecycle};
use crate::packet::load;
use crate::tunnel::segment::Segment;
use crate::{limits, report};

/// Gives a SYN an entry if a rule allows its name. Without one, the connection goes to the relay.
#[inline(always)]
pub fn begin(
    config: &Config,
    table: &GatewayFlows,
    (skb, frame): (*mut __sk_buff, &Frame),
    agent_listens: impl FnOnce() -> bool,
) {
    let (from, to, mut syn) = (&frame.packet.source, &frame.packet.destination, 0_u32);
    blank!(key: GatewayKey);
    key.ports = [from.port, to.port];
    if !to.address.is_v4() || !load(skb, TRANSPORT + 4, &mut syn) {
        return;
    }
    let syn = u32::from_be(syn);
    if let Some(old) = table.find(key) {
        if keeps(old, to, syn) {
            return;
        }
        table.remove(key);
    }
    blank!(found: Clause);
    let Some(name) = names::find(config, &to.address) else { return };
    if !names::judge(config, name, to.port, ANY_UID, found) || found.flags & clause::TLS != 0 {
        return;
    }
    if limits::spent(config, names::key(name, found)).is_some() {
        return;
    }
    let usable = found.usable & !name.ipv6;
    let Some(began) = names::usable_now(name, agent_listens).filter(|_| usable != 0) else {
        return;
    };
    let Some(entry) = table.add(key).then(|| table.find(key)).flatten() else { return };
    let flow = &mut entry.flow;
    // A frame for a loopback address would reach the node's loopback, and not the sandbox's.
    if !names::choose(config, (name, found), usable, to, flow) || flow.real.address.is_loopback() {
        table.remove(key);
        return;
    }
    copy(&mut flow.source, from);
    copy(&mut flow.peer, &flow.real);
    // It has no socket, so the time identifies it.
    (flow.socket, flow.began, flow.state) = (began, began, named::CONNECTING);
    (entry.generation, entry.tcp.syn) = (config.generation, syn);
    load(skb, 0, &mut entry.tcp.ethernet);
    report::count(config, Counter::TcpAllow);
}

/// Whether an entry stays when a SYN has its ports. Otherwise its connection is over.
#[inline(always)]
fn keeps(old: &mut GatewayFlow, to: &Endpoint, syn: u32) -> bool {
    let is_same = old.flow.dialled == *to;
    match old.flow.state {
        named::OPEN if !is_same || old.tcp.syn == syn => return true,
        named::OPEN => finish(old, named::BROKEN),
        named::CONNECTING if is_same && old.tcp.syn == syn => {
            old.tcp.repeats += 1;
            // After two lost SYNs, the same attempt goes on with the name's next address.
            if old.tcp.repeats < 2 || old.flow.later == 0 {
                return true;
            }
            finish(old, named::UNANSWERED);
        }
        _ => {}
    }
    false
}

/// The entry of a segment of the sandbox's, and its real address.
#[inline(always)]
fn find_outbound(
    table: &GatewayFlows,
    (from, to): (&Endpoint, &Endpoint),
) -> Option<(&'static mut GatewayFlow, u32)> {
    blank!(key: GatewayKey);
    key.ports = [from.port, to.port];
    let entry = table.find(key)?;
    // The map reuses an entry's memory at once, so the address is read before the entry is checked.
    // SAFETY: a reference is valid to read.
    let real = unsafe { core::ptr::read_volatile(&entry.flow.real.address.0[3]) };
    core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
    let is_own = real != 0 && entry.flow.dialled == *to && entry.flow.source == *from;
    is_own.then_some((entry, real))
}

#[inline(always)]
fn find_inbound(
    table: &GatewayFlows,
    (server, own): (&Endpoint, &Endpoint),
) -> Option<&'static mut GatewayFlow> {
    blank!(key: GatewayKey);
    key.ports = [own.port, server.port];
    table.find(key).filter(|entry| entry.flow.real == *server && entry.flow.source == *own)
}

/// `None` unless the segment's connection is established.
#[inline(always)]
pub fn established_out(
    config: &Config,
    skb: *mut __sk_buff,
    segment: &Segment<true>,
) -> Option<i32> {
    let to = segment.destination();
    let (entry, real) = find_outbound(GATEWAY_FLOWS.of(config)?, (&segment.source(), &to))?;
    is_established(&entry.tcp, config).then_some(())?;
    count::<OUT>(entry, segment);
    Some(if tcp::replace_address(skb, DESTINATION, to.address.0[3], real) { NEXT } else { DROP })
}

/// `None` unless the segment's connection is established.
#[inline(always)]
pub fn established_in(
    config: &Config,
    skb: *mut __sk_buff,
    segment: &Segment<true>,
) -> Option<i32> {
    let server = segment.source();
    let entry = find_inbound(GATEWAY_FLOWS.of(config)?, (&server, &segment.destination()))?;
    is_established(&entry.tcp, config).then_some(())?;
    count::<IN>(entry, segment);
    let (real, dialled) = (server.address.0[3], entry.flow.dialled.address.0[3]);
    Some(if tcp::replace_address(skb, SOURCE, real, dialled) { ACCEPT } else { DROP })
}

/// Translates a segment of the sandbox's. `None` unless its connection has an entry, and is allowed.
#[inline(always)]
pub fn outbound(
    config: &Config,
    table: &GatewayFlows,
    (skb, frame): (*mut __sk_buff, &Frame),
) -> Option<i32> {
    let (from, to) = (&frame.packet.source, &frame.packet.destination);
    let (entry, real) = find_outbound(table, (from, to))?;
    matches!(entry.flow.state, named::CONNECTING | named::OPEN).then_some(())?;
    if entry.generation != config.generation {
        if !lifecycle::has_approval(config, &mut entry.flow) {
            return Some(DROP);
        }
        entry.generation = config.generation;
    }
    let rule = RuleKey { ruleset: entry.flow.ruleset, rule: entry.flow.rule };
    let (bytes, _) = limits::payload(skb, &frame.packet, true);
    if limits::admit(config, rule, Attempt::Continue, bytes).is_err() {
        end(table, entry, named::BROKEN);
        return None;
    }
    // The settings do not show whether a rule of the next set has limits.
    if entry.flow.state == named::OPEN && rule.ruleset == config.ruleset {
        established::note(&mut entry.tcp, config, skb);
    }
    follow::<OUT>(table, entry, skb);
    Some(if tcp::replace_address(skb, DESTINATION, to.address.0[3], real) { NEXT } else { DROP })
}

/// Translates a segment for the sandbox, or with `quoted` the one that an ICMP error quotes there.
#[inline(always)]
pub fn inbound(
    config: &Config,
    skb: *mut __sk_buff,
    (server, own): (&Endpoint, &Endpoint),
    quoted: Option<u32>,
) -> Option<i32> {
    let table = GATEWAY_FLOWS.of(config)?;
    let entry = find_inbound(table, (server, own))?;
    let (real, dialled) = (server.address.0[3], entry.flow.dialled.address.0[3]);
    let is_replaced = match quoted {
        // The two changes cancel out in the error's own checksum.
        Some(header) => tcp::replace_in_header(skb, header, DESTINATION, real, dialled),
        None => {
            follow::<IN>(table, entry, skb);
            tcp::replace_address(skb, SOURCE, real, dialled)
        }
    };
    // The CNI's programs know the real address, and might drop this one as a stray.
    Some(if is_replaced { ACCEPT } else { DROP })
}

/// Counts a segment's bytes. Returns true once both FINs are acknowledged.
#[inline(always)]
fn count<const WAY: usize>(entry: &mut GatewayFlow, segment: &Segment<true>) -> bool {
    let total = if WAY == OUT { &raw mut entry.flow.sent } else { &raw mut entry.flow.received };
    report::bump(total, segment.length.into());
    tcp::follow::<WAY>(&mut entry.tcp, segment)
}

/// Counts a segment, and follows its connection's state.
#[inline(always)]
fn follow<const WAY: usize>(table: &GatewayFlows, entry: &mut GatewayFlow, skb: *mut __sk_buff) {
    blank!(segment: Segment<true>);
    let is_open = entry.flow.state == named::OPEN;
    if !segment.read(skb) || !is_open && entry.flow.state != named::CONNECTING {
        return;
    }
    let is_closed = count::<WAY>(entry, segment);
    let state = match () {
        () if segment.has(RST) && is_open => named::BROKEN,
        () if segment.has(RST) && WAY == IN => named::REFUSED,
        () if segment.has(RST) => named::UNANSWERED,
        () if is_closed => named::CLOSED,
        () => {
            if WAY == IN && !is_open && segment.has(SYN) {
                entry.flow.state = named::OPEN;
                report::send(entry.flow.slot, &mut entry.flow, false);
            }
            return;
        }
    };
    end(table, entry, state);
}

/// Ends a connection at the agent's request, and turns the frame into the resets for its two ends.
#[inline(always)]
pub fn reset(table: &GatewayFlows, skb: *mut __sk_buff, link: u32, request: &ResetRequest) -> i32 {
    blank!(key: GatewayKey);
    key.ports = request.ports;
    let entry = table.find(key).filter(|entry| entry.flow.began == request.began);
    let Some(entry) = entry else { return DROP };
    let is_open = entry.flow.state == named::OPEN;
    end(table, entry, if is_open { named::BROKEN } else { named::UNANSWERED });
    let NamedFlow { source, dialled, real, .. } = &entry.flow;
    tcp::reset(skb, link, &entry.tcp, (dialled, source), (source, real, 0))
}

/// Whoever removes the entry reports the end. Only this processor could use its memory again.
#[inline(always)]
fn end(table: &GatewayFlows, entry: &mut GatewayFlow, state: u32) {
    blank!(key: GatewayKey);
    key.ports = [entry.flow.source.port, entry.flow.dialled.port];
    if table.remove(key) {
        finish(entry, state);
    }
}

#[inline(always)]
fn finish(GatewayFlow { flow, .. }: &mut GatewayFlow, state: u32) {
    if matches!(state, named::REFUSED | named::UNANSWERED) {
        lifecycle::fail_over(flow);
    }
    (flow.state, flow.ended) = (state, clock());
    report::add(flow.slot, Counter::BytesSent, flow.sent);
    report::add(flow.slot, Counter::BytesReceived, flow.received);
    report::send(flow.slot, flow, false);
}
