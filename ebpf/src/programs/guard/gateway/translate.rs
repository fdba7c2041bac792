//! Rules by name under a fence. A connection's synthetic address is translated to a real one in each
//! of its packets, so the connection is the sandbox's own, and needs no agent.

use aya_ebpf::bindings::{__sk_buff, BPF_F_PSEUDO_HDR};
use aya_ebpf::helpers::generated::{bpf_ktime_get_ns, bpf_l3_csum_replace, bpf_l4_csum_replace};
use culvert_ebpf::{
    ANY_UID, Attempt, Clause, Config, Counter, Endpoint, GatewayFlow, GatewayKey, RuleKey, clause,
    named,
};

use super::super::frame::Frame;
use super::super::inbound::now;
use super::super::message::TCP_CHECKSUM;
use crate::abi::{ACCEPT, ACK, DROP, ETH_HLEN, FIN, NEXT, RST, SYN};
use crate::context::field;
use crate::maps::GatewayFlows;
use crate::mem::{blank, copy};
use crate::named::{self as names, lifecycle};
use crate::packet::{load, store};
use crate::{limits, report};

/// Where an IPv4 header has its checksum and its addresses.
const CHECKSUM: u32 = 10;
const SOURCE: u32 = 12;
const DESTINATION: u32 = 16;
const TRANSPORT: u32 = ETH_HLEN + 20;
/// The two directions, as indexes of [`GatewayFlow::fins`].
const OUT: usize = 0;
const IN: usize = 1;

/// Gives a SYN an entry if a rule allows its name. Without one, the connection goes to the relay.
#[inline(always)]
pub fn begin(
    config: &Config,
    table: &GatewayFlows,
    (skb, frame): (*mut __sk_buff, &Frame),
    agent_listens: bool,
) {
    let (from, to, mut syn) = (&frame.packet.source, &frame.packet.destination, 0_u32);
    blank!(key: GatewayKey);
    key.ports = [from.port, to.port];
    if !to.address.is_v4() || !load(skb, TRANSPORT + 4, &mut syn) {
        return;
    }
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
    let Some(began) = names::usable_now(name, || agent_listens).filter(|_| usable != 0) else {
        return;
    };
    let Some(entry) = table.create(key) else { return };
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
    (entry.generation, entry.syn) = (config.generation, syn);
    report::count(config, Counter::TcpAllow);
}

/// Whether an entry stays when a SYN has its ports. Otherwise its connection is over.
#[inline(always)]
fn keeps(old: &mut GatewayFlow, to: &Endpoint, syn: u32) -> bool {
    let is_same = old.flow.dialled == *to;
    match old.flow.state {
        named::OPEN if !is_same || old.syn == syn => return true,
        named::OPEN => finish(old, named::BROKEN),
        named::CONNECTING if is_same && old.syn == syn => {
            old.repeats += 1;
            // After two lost SYNs, the same attempt goes on with the name's next address.
            if old.repeats < 2 || old.flow.later == 0 {
                return true;
            }
            finish(old, named::UNANSWERED);
        }
        _ => {}
    }
    false
}

/// Translates a segment of the sandbox's. `None` unless its connection has an entry, and is allowed.
#[inline(always)]
pub fn outbound(
    config: &Config,
    table: &GatewayFlows,
    (skb, frame): (*mut __sk_buff, &Frame),
) -> Option<i32> {
    let (from, to) = (&frame.packet.source, &frame.packet.destination);
    blank!(key: GatewayKey);
    key.ports = [from.port, to.port];
    let entry = table.find(key)?;
    // The map reuses an entry's memory at once, so the address is read before the entry is checked.
    // SAFETY: a reference is valid to read.
    let real = unsafe { core::ptr::read_volatile(&entry.flow.real.address.0[3]) };
    core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
    let is_live = matches!(entry.flow.state, named::CONNECTING | named::OPEN);
    if !is_live || real == 0 || entry.flow.dialled != *to || entry.flow.source != *from {
        return None;
    }
    if entry.generation != config.generation {
        if !lifecycle::has_approval(config, &mut entry.flow) {
            return Some(DROP);
        }
        entry.generation = config.generation;
    }
    let rule = RuleKey { ruleset: entry.flow.ruleset, rule: entry.flow.rule };
    let (bytes, _) = limits::payload(skb, &frame.packet, true);
    if limits::admit(config, rule, Attempt::Continue, bytes).is_err() {
        finish(entry, named::BROKEN);
        table.remove(key);
        return None;
    }
    if !follow::<OUT>(entry, skb, frame) {
        table.remove(key);
    }
    Some(if replace(skb, DESTINATION, to.address.0[3], real) { NEXT } else { DROP })
}

/// Translates a segment for the sandbox, or with `quoted` the one that an ICMP error quotes there.
#[inline(always)]
pub fn inbound(
    table: &GatewayFlows,
    (skb, frame): (*mut __sk_buff, &Frame),
    (server, own): (&Endpoint, &Endpoint),
    quoted: Option<u32>,
) -> Option<i32> {
    blank!(key: GatewayKey);
    key.ports = [own.port, server.port];
    let entry = table.find(key)?;
    if entry.flow.real != *server || entry.flow.source != *own {
        return None;
    }
    let (real, dialled) = (server.address.0[3], entry.flow.dialled.address.0[3]);
    let is_replaced = match quoted {
        // The two changes cancel out in the error's own checksum.
        Some(header) => replace_in_header(skb, header, DESTINATION, real, dialled),
        None => {
            if !follow::<IN>(entry, skb, frame) {
                table.remove(key);
            }
            replace(skb, SOURCE, real, dialled)
        }
    };
    // The CNI's programs know the real address, and might drop this one as a stray.
    Some(if is_replaced { ACCEPT } else { DROP })
}

/// Counts a segment's bytes, and follows the connection's state. Returns false once it has ended.
#[inline(always)]
fn follow<const WAY: usize>(entry: &mut GatewayFlow, skb: *mut __sk_buff, frame: &Frame) -> bool {
    blank!(words: [u32; 4]);
    let (flags, is_open) = (frame.tcp_flags, entry.flow.state == named::OPEN);
    if !load(skb, TRANSPORT, words) || !is_open && entry.flow.state != named::CONNECTING {
        return true;
    }
    let header = u32::from(words[3].to_ne_bytes()[0] >> 4) * 4;
    let length = field!(skb, len).saturating_sub(TRANSPORT + header);
    let total = if WAY == OUT { &raw mut entry.flow.sent } else { &raw mut entry.flow.received };
    report::bump(total, length.into());
    entry.seen = now();
    if flags & FIN != 0 {
        let fin = &mut entry.fins[WAY];
        (fin.end, fin.is_sent) = (u32::from_be(words[1]).wrapping_add(length + 1), 1);
    }
    let other = &mut entry.fins[1 - WAY];
    if flags & ACK != 0 && u32::from_be(words[2]) == other.end {
        other.is_acknowledged = other.is_sent;
    }
    let end = match () {
        () if flags & RST != 0 && is_open => named::BROKEN,
        () if flags & RST != 0 && WAY == IN => named::REFUSED,
        () if flags & RST != 0 => named::UNANSWERED,
        () if entry.fins[OUT].is_acknowledged & entry.fins[IN].is_acknowledged != 0 => {
            named::CLOSED
        }
        () => {
            if WAY == IN && !is_open && flags & SYN != 0 {
                entry.flow.state = named::OPEN;
                report::send(entry.flow.slot, &mut entry.flow, false);
            }
            return true;
        }
    };
    finish(entry, end);
    false
}

#[inline(always)]
fn finish(GatewayFlow { flow, .. }: &mut GatewayFlow, state: u32) {
    if matches!(state, named::REFUSED | named::UNANSWERED) {
        lifecycle::fail_over(flow);
    }
    // SAFETY: the helper has no preconditions.
    (flow.state, flow.ended) = (state, unsafe { bpf_ktime_get_ns() });
    report::add(flow.slot, Counter::BytesSent, flow.sent);
    report::add(flow.slot, Counter::BytesReceived, flow.received);
    report::send(flow.slot, flow, false);
}

/// Replaces one of a segment's addresses.
#[inline(always)]
fn replace(skb: *mut __sk_buff, at: u32, old: u32, new: u32) -> bool {
    let (checksum, flags) = (TRANSPORT + TCP_CHECKSUM, u64::from(BPF_F_PSEUDO_HDR | 4));
    replace_in_header(skb, ETH_HLEN, at, old, new)
        // SAFETY: the helper checks its bounds.
        && unsafe { bpf_l4_csum_replace(skb, checksum, old.into(), new.into(), flags) } == 0
}

#[inline(always)]
fn replace_in_header(skb: *mut __sk_buff, header: u32, at: u32, old: u32, new: u32) -> bool {
    store(skb, header + at, &new, 4)
        // SAFETY: the helper checks its bounds.
        && unsafe { bpf_l3_csum_replace(skb, header + CHECKSUM, old.into(), new.into(), 4) } == 0
}
