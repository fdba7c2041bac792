//! Applies the rules to the frames of a sandbox that has its own network stack.

use aya_ebpf::bindings::__sk_buff;
use culvert_ebpf::{
    ANY_UID, Address, Config, Match, Reason, Stage, TCP, Verdict, decide, flag, tracked,
};

use super::frame::{self, Frame, part};
use super::reject::reject;
use super::{ALWAYS, NEVER, gateway, is_link_control, refuse, report_flow, track};
use crate::abi::{DROP, NEXT};
use crate::rules::PacketLookup;

#[inline(always)]
pub fn inspect(config: &Config, skb: *mut __sk_buff, frame: &Frame) -> i32 {
    // Only on the node's end of the link is the mark beyond the sandbox's reach.
    if frame::is_ingress(skb) && frame::take_mark(skb) {
        return NEXT;
    }
    let passes = match () {
        () if frame.is_ip == 0 => frame::is_plain_arp(skb),
        () if frame.part == part::LATER => track(config, frame, tracked::FRAGMENT, NEVER),
        () if is_link_control(config, skb, frame) => true,
        () if has_forged_source(config, &frame.packet.source.address) => {
            report_flow(config, frame, Match::NONE, Verdict::Deny(Reason::Forged));
            false
        }
        () => return judge(config, skb, frame),
    };
    if passes { NEXT } else { refuse(config) }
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
    let is_reply =
        protocol == TCP && !frame.is_syn() && track(config, frame, tracked::INBOUND_SYN, NEVER);
    if !is_reply {
        let mut lookup = PacketLookup { config, host_uid: ANY_UID, rule: Match::NONE };
        let mut verdict = decide(Stage::Fence, to, protocol, &mut lookup);
        if matches!(verdict, Verdict::Dns | Verdict::Proxy) && !config.has(flag::AUDIT) {
            match gateway::redirect(config, skb, frame) {
                Ok(action) => return action,
                Err(reason) => verdict = Verdict::Deny(reason),
            }
        }
        let is_denied = matches!(verdict, Verdict::Deny(_));
        if is_denied || matches!(verdict, Verdict::Allow) && (protocol != TCP || frame.is_syn()) {
            report_flow(config, frame, lookup.rule, verdict);
        }
        if is_denied && refuse(config) == DROP {
            return reject(skb, frame);
        }
    }
    if frame.part == part::FIRST {
        track(config, frame, tracked::FRAGMENT, ALWAYS);
    }
    NEXT
}
