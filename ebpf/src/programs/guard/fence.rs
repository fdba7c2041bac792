//! Applies the rules to the frames of a sandbox that has its own network stack.

use culvert_ebpf::{ANY_UID, Config, Match, Stage, TCP, Verdict, decide, tracked};

use super::frame::{Frame, part};
use super::{ALWAYS, NEVER, report_flow, track};
use crate::rules::PacketLookup;

#[inline(always)]
pub fn passes(config: &Config, frame: &Frame) -> bool {
    let (to, protocol) = (&frame.packet.destination, frame.packet.protocol);
    if frame.part == part::LATER {
        return track(config, frame, tracked::FRAGMENT, NEVER);
    }
    let is_reply =
        protocol == TCP && !frame.is_syn() && track(config, frame, tracked::INBOUND_SYN, NEVER);
    if !is_reply {
        let mut lookup = PacketLookup { config, host_uid: ANY_UID, rule: Match::NONE };
        let verdict = decide(Stage::Fence, to, protocol, &mut lookup);
        let allowed = matches!(verdict, Verdict::Allow);
        if !allowed || protocol != TCP || frame.is_syn() {
            report_flow(config, frame, lookup.rule, verdict);
        }
        if !allowed {
            return false;
        }
    }
    if frame.part == part::FIRST {
        track(config, frame, tracked::FRAGMENT, ALWAYS);
    }
    true
}
