//! Applies the rules to the frames of a sandbox that has its own network stack.

use aya_ebpf::bindings::__sk_buff;
use culvert_ebpf::{
    ANY_UID, Address, Config, Match, Reason, Stage, TCP, TrackKey, Verdict, decide, flag, tracked,
};

use super::frame::{self, Frame, part};
use super::reject::reject;
use super::{ALWAYS, NEVER, gateway, inbound, is_link_control, limits, refuse, report_flow, track};
use crate::abi::{DROP, NEXT, RST, SYN};
use crate::maps::{ACCEPTED, INBOUND};
use crate::mem::blank;
use crate::process::opaque;
use crate::rules::PacketLookup;

#[inline(always)]
pub fn inspect(config: &Config, skb: *mut __sk_buff, frame: &Frame) -> i32 {
    // Only on the node's end of the link is the mark beyond the sandbox's reach.
    if frame::is_ingress(skb) && frame::take_mark(skb) {
        return NEXT;
    }
    if opaque(frame::has_checksum_before(skb, frame.first_place_for_checksum()).into()) != 0 {
        return refuse_forged(config, frame);
    }
    let passes = match () {
        () if frame.is_ip == 0 => frame::is_plain_arp(skb),
        () if frame.part == part::LATER => {
            track(config, frame, tracked::FRAGMENT, NEVER)
                && limits::admits_later(config, skb, frame)
        }
        () if is_link_control(config, skb, frame) => true,
        () if has_forged_source(config, &frame.packet.source.address) => {
            return refuse_forged(config, frame);
        }
        () => return judge(config, skb, frame),
    };
    if passes { NEXT } else { refuse(config) }
}

#[inline(always)]
fn refuse_forged(config: &Config, frame: &Frame) -> i32 {
    report_flow(config, frame, Match::NONE, Verdict::Deny(Reason::Forged));
    refuse(config)
}

/// Whether the sandbox is known to have other addresses of this family. With a forged source, a SYN to
/// an allowed neighbour, or to the sandbox itself, would open the way for "replies" to any host.
#[inline(always)]
fn has_forged_source(config: &Config, from: &Address) -> bool {
    let mut has_another = false;
    for own in &config.own {
        if own == from {
            return false;
        }
        has_another |=
            own.is_v4() == from.is_v4() && !own.is_link_local_v6() && !own.is_unspecified();
    }
    has_another && !from.is_link_local_v6() && !from.is_unspecified()
}

#[inline(always)]
fn judge(config: &Config, skb: *mut __sk_buff, frame: &Frame) -> i32 {
    let (to, protocol) = (&frame.packet.destination, frame.packet.protocol);
    let mut under = limits::UNCOUNTED;
    if protocol != TCP || frame.is_syn() || !is_reply(config, frame) {
        let mut lookup = PacketLookup { config, host_uid: ANY_UID, rule: Match::NONE };
        let mut verdict = decide(Stage::Fence, to, protocol, &mut lookup);
        under = lookup.rule;
        verdict = limits::apply(config, (skb, frame), verdict, lookup.rule);
        if matches!(verdict, Verdict::Dns | Verdict::Proxy) && !config.has(flag::AUDIT) {
            gateway::hand_over(skb, config, lookup.rule);
            verdict = Verdict::Deny(Reason::NotServed);
        }
        match verdict {
            Verdict::Deny(reason) => match deny(config, skb, frame, lookup.rule, reason) {
                NEXT => {}
                action => return action,
            },
            Verdict::Allow | Verdict::Proxy if protocol != TCP || frame.is_syn() => {
                report_flow(config, frame, lookup.rule, verdict);
            }
            _ => {}
        }
    }
    if frame.part == part::FIRST {
        track(config, frame, tracked::FRAGMENT, ALWAYS);
        limits::note_first(config, frame, under);
    }
    NEXT
}

/// Reports a frame, and refuses it unless the sandbox is only audited.
#[inline(always)]
pub fn deny(
    config: &Config,
    skb: *mut __sk_buff,
    frame: &Frame,
    rule: Match,
    reason: Reason,
) -> i32 {
    // A reset only answers a stray segment, such as the last of a translated connection.
    if frame.tcp_flags & RST == 0 {
        report_flow(config, frame, rule, Verdict::Deny(reason));
    }
    if refuse(config) == DROP { reject(skb, frame) } else { NEXT }
}

/// Whether a segment belongs to a connection that was opened from outside.
#[inline(always)]
fn is_reply(config: &Config, frame: &Frame) -> bool {
    blank!(key: TrackKey);
    inbound::fill_key(key, config, &frame.packet.source, &frame.packet.destination);
    let Some(accepted) = ACCEPTED.of(config) else { return INBOUND.get(key).is_some() };
    if accepted.get(key).is_some() {
        return true;
    }
    let Some(since) = INBOUND.get(key) else { return false };
    // A flood of SYNs gets no further than the handshake, and so evicts nothing here.
    if frame.tcp_flags & (SYN | RST) == 0 {
        accepted.set(key, *since);
    }
    true
}
