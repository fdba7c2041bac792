//! Applies deadlines and budgets to each packet that the backstop is about to let out.

use aya_ebpf::bindings::{__sk_buff, BPF_TCP_ESTABLISHED, BPF_TCP_LISTEN, bpf_sock};
use culvert_ebpf::{
    Attempt, Config, Counter, Event, Flow, Match, Reason, RuleKey, TCP, Verdict, flag, kind,
};

use crate::abi::{LOOPBACK, PASS, REFUSE, RST, SKB_IPV4, SOCK_RAW};
use crate::context::field;
use crate::mem::{blank, copy};
use crate::packet::{Packet, load};
use crate::process::obscure;
use crate::{maps, report, rules, socket};

/// Whether this packet leaves a sandbox that has any limit.
#[inline(always)]
pub fn apply(config: &Config, skb: *mut __sk_buff) -> bool {
    config.has(flag::LIMITS) && field!(skb, ifindex) != LOOPBACK
}

/// The verdict on a packet that a rule or the exemption lets out. It reads the packet anew, so that the
/// verifier follows it once, and not for each way in which a packet can pass.
#[inline(always)]
pub fn verdict(config: &Config, skb: *mut __sk_buff) -> i32 {
    if !apply(config, skb) {
        return PASS;
    }
    let socket = socket::of(skb);
    if socket.is_null() {
        return REFUSE;
    }
    if admits_more(config, skb, socket) {
        return PASS;
    }
    blank!(packet: Packet);
    if !packet.read(skb, 0) {
        return REFUSE;
    }
    obscure(packet);
    if admits(config, skb, socket, packet) { PASS } else { REFUSE }
}

/// Counts a segment of a stream whose rule is known, as nearly every packet is, without reading its
/// addresses again. Whatever this does not pass is left to [`admits`].
#[inline(always)]
fn admits_more(config: &Config, skb: *mut __sk_buff, socket: *mut bpf_sock) -> bool {
    // A rewritten packet could go elsewhere than to its socket's peer, under another rule.
    let is_plain = field!(skb, protocol) == SKB_IPV4 && !config.has(flag::REWRITES_PACKETS);
    if !is_plain || field!(socket, state) != BPF_TCP_ESTABLISHED {
        return false;
    }
    let Some(flow) = maps::flow(socket) else { return false };
    // An IPv4 header without options, and the TCP header up to its length.
    blank!(words: [u32; 9]);
    let is_read = load(skb, 0, words);
    let headers: &[u8; 36] = bytemuck::must_cast_ref(words);
    if !is_read || headers[0] != 0x45 || headers[9] != TCP {
        return false;
    }
    let mut key = RuleKey::NONE;
    if !known_rule(config, socket, flow, &mut key) {
        return false;
    }
    let bytes = field!(skb, len).saturating_sub(20 + u32::from(headers[32] >> 4) * 4);
    super::admit(config, key, Attempt::Continue, bytes.into()).is_ok()
}

/// Finds the rule of a TCP connection that was opened from inside, unless that takes a look-up.
#[inline(always)]
fn known_rule(config: &Config, socket: *mut bpf_sock, flow: &Flow, key: &mut RuleKey) -> bool {
    if flow.kind == kind::TUNNELLED || flow.kind == kind::NONE && is_proxys(config, flow) {
        return true;
    }
    if flow.generation != config.generation {
        return false;
    }
    if flow.kind == kind::DIRECT {
        *key = RuleKey { ruleset: config.ruleset, rule: flow.rule };
        return true;
    }
    if !matches!(flow.kind, kind::NAMED | kind::AWAITS_HELLO) {
        return false;
    }
    if config.has(flag::RULE_LIMITS) {
        let Some(named) = maps::NAMED_FLOWS.of(socket) else { return false };
        *key = RuleKey { ruleset: named.ruleset, rule: named.rule };
    }
    true
}

/// Counts a packet, or reports why it may not leave and has its connection aborted.
#[inline(always)]
fn admits(config: &Config, skb: *mut __sk_buff, socket: *mut bpf_sock, packet: &Packet) -> bool {
    let Some(flow) = outbound(socket, packet) else { return true };
    let (bytes, flags) = super::payload(skb, packet, true);
    // The server is told when its connection is aborted.
    if flags & RST != 0 && bytes == 0 {
        return true;
    }
    let mut key = rule_of(config, (skb, socket), flow, packet);
    obscure(&mut key);
    let Err(reason) = super::admit(config, key, Attempt::Continue, bytes) else { return true };
    report::count(config, Counter::DroppedPackets);
    // A connection under a name is reported when it ends.
    if !matches!(flow.kind, kind::NAMED | kind::AWAITS_HELLO) {
        report_once(config, flow, packet, key.rule, reason);
    }
    if packet.protocol == TCP {
        report::abort(config, socket, socket::cookie(skb));
    }
    false
}

/// Counts an audited sandbox's packet.
#[inline(always)]
pub fn audit(config: &Config, skb: *mut __sk_buff, socket: *mut bpf_sock) {
    blank!(packet: Packet);
    if !packet.read(skb, 0) || maps::flow_or_new(socket).is_none() {
        return;
    }
    let Some(flow) = outbound(socket, packet) else { return };
    let caller = (uid_of(skb, flow), is_proxys(config, flow));
    if super::audit(config, packet, caller, super::payload(skb, packet, true).0) {
        report_once(config, flow, packet, Match::NONE, Reason::SandboxBudget);
    }
}

/// The socket's flow, unless the packet answers a connection from outside, or is the kernel's own.
#[inline(always)]
fn outbound(socket: *mut bpf_sock, packet: &Packet) -> Option<&'static mut Flow> {
    if field!(socket, state) == BPF_TCP_LISTEN
        || field!(socket, type_) == SOCK_RAW && packet.is_link_control()
    {
        return None;
    }
    maps::flow(socket).filter(|flow| {
        !matches!(flow.kind, kind::INBOUND | kind::UNPROVEN)
            || socket::peer(socket) != packet.destination
    })
}

#[inline(always)]
fn is_proxys(config: &Config, flow: &Flow) -> bool {
    flow.exempt != 0 && flow.exempt == config.proxy.pid
}

#[inline(always)]
fn uid_of(skb: *mut __sk_buff, flow: &Flow) -> u32 {
    if flow.caller.pid != 0 { flow.caller.uid } else { socket::owner(skb) }
}

/// The rule under which a packet leaves, even if its time has come.
#[inline(always)]
fn rule_of(
    config: &Config,
    (skb, socket): (*mut __sk_buff, *mut bpf_sock),
    flow: &Flow,
    packet: &Packet,
) -> RuleKey {
    if !config.has(flag::RULE_LIMITS) || flow.kind == kind::TUNNELLED || is_proxys(config, flow) {
        return RuleKey::NONE;
    }
    let (ruleset, to_peer) = (config.ruleset, socket::peer(socket) == packet.destination);
    let mut known = RuleKey::NONE;
    if packet.protocol == TCP && to_peer && known_rule(config, socket, flow, &mut known) {
        return known;
    }
    // One UDP socket can send under many rules at once, so each datagram is looked up.
    let uid = uid_of(skb, flow);
    let mut rule = rules::for_packet(config, &packet.destination, packet.protocol, uid);
    obscure(&mut rule);
    if !rule.allows() {
        // A load balancer has replaced the address that a hook approved.
        let approved = if to_peer { &flow.dialled } else { &flow.sent };
        rule = rules::for_packet(config, approved, packet.protocol, uid);
    }
    RuleKey { ruleset, rule: if rule.allows() { rule } else { Match::NONE } }
}

/// Reports a socket once for each set of rules.
#[inline(always)]
fn report_once(config: &Config, flow: &mut Flow, packet: &Packet, rule: Match, reason: Reason) {
    if core::mem::replace(&mut flow.reported, config.generation) == config.generation {
        return;
    }
    blank!(event: Event);
    copy(&mut event.caller, &flow.caller);
    copy(&mut event.source, &packet.source);
    let is_tunnel = flow.kind == kind::TUNNELLED;
    copy(&mut event.destination, if is_tunnel { &flow.dialled } else { &packet.destination });
    (event.protocol, event.rule, event.is_open) = (packet.protocol, rule, 1);
    report::decision(config, event, Verdict::Deny(reason));
}
