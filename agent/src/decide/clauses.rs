//! Lowers what the rules say about one name into the kernel's clauses.
//!
//! No rule is interpreted here. The ports and users are cut into parts within which the same rules
//! match, and the agent's own decision is taken for one dial of each part.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use culvert_ebpf::{ANY_UID, Clause, MAX_CLAUSES, Match, Reason, clause};

use super::{Decision, Rules, Uids};
use crate::model::Caller;
use crate::policy::{Action, Mode, Protocol, Query, Rule};

/// How many parts are decided for one name. The relay decides on the rest.
const MAX_PARTS: usize = 1024;

/// How an `allow` rule may cover a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Allowance {
    /// The rule is for any destination.
    Anywhere,
    Hosts,
}

/// The decision on one dial, and a bit for each real address that it may go to.
pub(crate) struct Ruling {
    pub decision: Decision,
    pub usable: u16,
}

impl Rules {
    /// Whether the kernel is given what the rules say about names.
    pub(crate) fn judges_names(&self) -> bool {
        (self.names_hosts || self.allows_names) && self.effective.mode == Mode::Enforce
    }

    /// Whether a rule allows TCP to a name's synthetic address, for any port or user.
    pub(crate) fn may_allow(&self, name: &str) -> Option<Allowance> {
        let (protocol, uid) = (Protocol::Tcp, Caller::Unknown);
        let query = Query { address: None, name: Some(name), port: 0, protocol, uid };
        let covers = |rule: &Rule| match rule.has_name(&query) {
            true => Some(Allowance::Hosts),
            false => (rule.is_anywhere() || rule.has_address(None)).then_some(Allowance::Anywhere),
        };
        let candidates = self.allows_names.then(|| self.index.candidates(None, Some(name)));
        let rules = candidates?.map(|position| &*self.effective.rules[position]);
        let allowing = rules.filter(|rule| rule.action == Action::Allow);
        allowing.filter(|rule| rule.has_protocol(protocol)).filter_map(covers).max()
    }

    /// The clauses for a destination with these names and addresses, as `decide` judges each dial.
    pub(crate) fn clauses(
        &self,
        (names, addresses): (&[&str], &[IpAddr]),
        uids: Uids,
        decide: impl Fn(u16, Caller) -> Ruling,
    ) -> Vec<Clause> {
        let by_name = names.iter().flat_map(|name| self.index.candidates(None, Some(name)));
        let by_address = addresses.iter().flat_map(|to| self.index.candidates(Some(*to), None));
        let positions: BTreeSet<_> = by_name.chain(by_address).collect();
        let rules = || positions.iter().map(|position| &self.effective.rules[*position]);
        let edges = rules().flat_map(|rule| &rule.ports);
        let edges = edges.flat_map(|ports| [ports.first.into(), u32::from(ports.last) + 1]);
        let edges = Vec::from_iter(edges.chain([0, 1 << 16]).collect::<BTreeSet<u32>>());
        let named = rules().flat_map(|rule| &rule.uids).filter(|_| uids == Uids::Known);
        let named: BTreeSet<_> = named.copied().collect();
        let others = if uids == Uids::Known { Caller::Unmapped } else { Caller::Unknown };

        let lower = |port, uid, caller| {
            let Ruling { decision, usable } = decide(port, caller);
            let is_deciding = |position: &&usize| {
                let rule = &self.effective.rules[**position];
                decision.rule.as_ref().is_some_and(|deciding| Arc::ptr_eq(rule, deciding))
            };
            let rule = positions.iter().find(is_deciding).map_or(Match::NONE, |&position| {
                Match::new(position as u32, self.effective.rules[position].action == Action::Allow)
            });
            let is_private = decision.denial() == Some(Reason::NotPublic);
            let flags = if is_private { clause::NOT_PUBLIC } else { 0 };
            let flags = flags | if decision.needs_hello() { clause::TLS } else { 0 };
            Clause { first: 0, last: 0, uid, rule, usable, flags }
        };
        let budget = MAX_PARTS / (named.len() + 1);
        let mut parts: Vec<(u16, u16, Vec<Clause>)> = Vec::new();
        for edge in edges.windows(2).take(budget) {
            let (first, last) = (edge[0] as u16, (edge[1] - 1) as u16);
            let usual = lower(first, ANY_UID, others);
            let own = named.iter().map(|uid| lower(first, uid.0, Caller::Uid(*uid)));
            let own = own.filter(|own| Clause { uid: ANY_UID, ..*own } != usual);
            let part = own.chain((usual.rule != Match::NONE).then_some(usual)).collect();
            match parts.last_mut() {
                Some(previous) if previous.2 == part => previous.1 = last,
                _ => parts.push((first, last, part)),
            }
        }
        // What does not fit goes to the relay, so the dials that could go direct come first.
        parts.sort_by_key(|(.., part)| part.iter().all(|clause| clause.usable == 0));
        let clauses = parts.into_iter().flat_map(|(first, last, part)| {
            part.into_iter().map(move |clause| Clause { first, last, ..clause })
        });
        let (uid, rule) = (ANY_UID, Match::NONE);
        let rest = Clause { first: 0, last: u16::MAX, uid, rule, usable: 0, flags: 0 };
        clauses.chain((edges.len() - 1 <= budget).then_some(rest)).take(MAX_CLAUSES).collect()
    }
}
