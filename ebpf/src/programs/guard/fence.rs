//! Applies the rules to the frames of a sandbox that has its own network stack.

use culvert_ebpf::{ANY_UID, Config, Match, TCP, UDP, flag, reason, tracked};

use super::frame::{Frame, part};
use super::{ALWAYS, NEVER, report_flow, track};
use crate::rules;

#[inline(always)]
pub fn passes(config: &Config, frame: &Frame) -> bool {
    let (to, protocol) = (&frame.packet.destination, frame.packet.protocol);
    if frame.part == part::LATER {
        return track(config, frame, tracked::FRAGMENT, NEVER);
    }
    let is_reply =
        protocol == TCP && !frame.is_call() && track(config, frame, tracked::CALL, NEVER);
    if !is_reply {
        let (rule, why) = if config.has(flag::QUARANTINE) {
            (Match::NONE, reason::QUARANTINE)
        } else if protocol != TCP && protocol != UDP {
            (Match::NONE, reason::PROTOCOL)
        } else {
            let rule = rules::lookup(config, to, protocol, ANY_UID);
            (rule, if rule == Match::NONE { reason::FENCE } else { reason::RULE })
        };
        if !rule.allows() || protocol != TCP || frame.is_call() {
            report_flow(config, frame, rule, why);
        }
        if !rule.allows() {
            return false;
        }
    }
    if frame.part == part::FIRST {
        track(config, frame, tracked::FRAGMENT, ALWAYS);
    }
    true
}
