//! What deadlines, ceilings and grants have to do with a decision.

use std::sync::Arc;

use culvert_ebpf::{Reason, Verdict};

use super::{Context, Destination};
use crate::decide::Decision;
use crate::model::Quantity;
use crate::policy::{Action, HostPattern, PortRange, Protocol, Query, Rule};

/// How many notes of one kind are shown.
const SHOWN: usize = 5;

/// A rule's `until` and `maxSent`, to put after a sentence about it.
pub(super) fn of_rule(rule: &Rule) -> String {
    let until = rule.until.map(|until| format!(" until {until}"));
    let budget = rule.max_sent.map(|bytes| format!(", with maxSent {}", Quantity(bytes)));
    until.into_iter().chain(budget).collect()
}

/// `dial.address` is absent unless the workload dials a real one.
pub(super) fn notes(cx: &Context, dial: &Query, decision: &Decision) -> Vec<String> {
    let effective = &cx.view.rules.effective;
    let denying = decision.rule.iter().filter(|rule| rule.action == Action::Deny);
    let ending = denying.filter_map(|rule| Some(format!("that rule ends at {}", rule.until?)));
    let mut notes: Vec<_> = ending.collect();

    let is_open = decision.verdict == Verdict::Allow;
    let matters = |rule: &&Arc<Rule>| {
        let differs = match rule.action {
            Action::Allow => !is_open,
            Action::Deny => decision.denial().is_none(),
        };
        differs && rule.matches(dial)
    };
    let expired =
        effective.expired.iter().filter(matters).filter_map(|rule| {
            Some(format!("{rule} would match, but it expired at {}", rule.until?))
        });
    notes.extend(expired.take(SHOWN));
    if effective.decide(dial).is_none() {
        let is_expired = |cut: &Rule| {
            let is_piece = |one: &&Arc<Rule>| (&one.policy, &one.name) == (&cut.policy, &cut.name);
            effective.expired.iter().filter(is_piece).any(|piece| piece.matches(dial))
        };
        let cut = effective.cut_rules.iter().filter(matters).take(SHOWN);
        let cut = cut.filter(|rule| !is_expired(rule));
        notes.extend(cut.map(|rule| format!("{rule} would match, but a ceiling cuts that off")));
    }
    notes.dedup();
    notes.extend(effective.cuts.iter().take(SHOWN).map(ToString::to_string));
    if effective.cuts.len() > SHOWN {
        notes.push("`culvert status` lists the rest of what ceilings cut off".into());
    }
    notes
}

/// Whether no rule decides the dial, so that a new `allow` rule would.
pub(super) fn lacks_rule(verdict: Verdict) -> bool {
    matches!(
        verdict,
        Verdict::Proxy | Verdict::Deny(Reason::NoRule | Reason::NotTcp | Reason::Fence)
    )
}

/// The policy whose ceiling keeps the sandbox's namespace from opening a destination.
pub(super) fn ceiling(cx: &Context, to: &Destination, protocol: Protocol) -> Option<Arc<str>> {
    let rule = Rule {
        hosts: to.host.name().and_then(|name| HostPattern::parse(name).ok()).into_iter().collect(),
        cidrs: to.host.address().map(Into::into).into_iter().collect(),
        ports: vec![PortRange::single(to.port)],
        protocols: vec![protocol],
        ..Rule::allowing("".into(), "")
    };
    let effective =
        Some(&cx.view.rules.effective).filter(|_| !cx.view.subject.namespace.is_empty());
    Some(effective?.ceiling_against(&rule)?.policy.clone())
}

/// The sentences that follow the remedy "add this rule": where it must go, and the grant for it.
pub(super) fn offer(cx: &Context, to: &Destination, protocol: Protocol) -> String {
    let (sandbox, place) = (shell_word(&cx.view.subject.to_string()), shell_word(&to.to_string()));
    let udp = if protocol == Protocol::Udp { " --udp" } else { "" };
    let command = format!("culvert grant {sandbox} {place}{udp} --for 15m");
    match ceiling(cx, to, protocol) {
        None => format!(". For a limited time, run `{command}`"),
        Some(policy) => format!(
            " to a ClusterEgressPolicy, since it lies beyond the ceiling of {policy}. For a limited \
             time, run `{command} --cluster-policy`"
        ),
    }
}

/// Quotes text for a shell, if it needs that. The workload may have chosen it.
pub(crate) fn shell_word(text: &str) -> String {
    match text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._/:@".contains(&byte)) {
        true => text.to_owned(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}
