//! Applies deadlines and budgets to the frames of a fenced sandbox.

use aya_ebpf::bindings::__sk_buff;
use culvert_ebpf::{
    ANY_UID, Attempt, Config, Match, Reason, RuleKey, TrackKey, Verdict, flag, tracked,
};

use super::frame::{Frame, part};
use super::{inbound, report_flow};
use crate::limits::{admit, audit, payload};
use crate::maps::CONNTRACK;
use crate::mem::blank;
use crate::process::obscure;

/// Stands in the place of a rule for the fragments of a reply.
pub const UNCOUNTED: Match = Match(Match::NONE.0 - 1);

/// Counts a frame that is about to leave, and returns the verdict that then holds. What goes to the
/// gateway is counted where it leaves from there.
#[inline(always)]
pub fn apply(
    config: &Config,
    (skb, frame): (*mut __sk_buff, &Frame),
    verdict: Verdict,
    rule: Match,
) -> Verdict {
    if !config.has(flag::LIMITS) {
        return verdict;
    }
    let mut outcome = (verdict, rule);
    obscure(&mut outcome);
    let (verdict, rule) = outcome;
    let (bytes, _) = payload(skb, &frame.packet, frame.part == part::WHOLE);
    if config.has(flag::AUDIT) {
        if audit(config, &frame.packet, (ANY_UID, false), bytes) {
            report_flow(config, frame, Match::NONE, Verdict::Deny(Reason::SandboxBudget));
        }
        return verdict;
    }
    if verdict == Verdict::Proxy {
        return verdict;
    }
    let attempt = if frame.is_syn() { Attempt::Dial } else { Attempt::Continue };
    let key = RuleKey { ruleset: config.ruleset, rule };
    verdict.within_budget(|| admit(config, key, attempt, bytes).err())
}

/// Remembers the rule of a first fragment for the later ones, which have no ports.
#[inline(always)]
pub fn note_first(config: &Config, frame: &Frame, rule: Match) {
    if config.has(flag::LIMITS) {
        blank!(key: TrackKey);
        fill_key(key, config, frame);
        CONNTRACK.set(key, rule.0.into());
    }
}

/// Counts a later fragment under the rule of the first.
#[inline(always)]
pub fn admits_later(config: &Config, skb: *mut __sk_buff, frame: &Frame) -> bool {
    if !config.has(flag::LIMITS) {
        return true;
    }
    blank!(key: TrackKey);
    fill_key(key, config, frame);
    let (bytes, _) = payload(skb, &frame.packet, false);
    let Some(rule) = CONNTRACK.get(key) else { return false };
    let key = RuleKey { ruleset: config.ruleset, rule: Match(*rule as u32) };
    match () {
        () if key.rule == UNCOUNTED => true,
        () if config.has(flag::AUDIT) => !audit(config, &frame.packet, (ANY_UID, true), bytes),
        () => admit(config, key, Attempt::Continue, bytes).is_ok(),
    }
}

#[inline(always)]
fn fill_key(key: &mut TrackKey, config: &Config, frame: &Frame) {
    inbound::fill_key(key, config, &frame.packet.source, &frame.packet.destination);
    [key.own.port, key.peer.port] = frame.datagram;
    (key.what, key.ruleset) = (tracked::FRAGMENT_RULE, config.ruleset);
}
