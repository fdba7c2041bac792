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

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng};
    use serde_json::{Value, json};

    use super::*;
    use crate::model::ContainerUid;
    use crate::policy::{self, API_VERSION, CLUSTER_KIND};

    const NAME: &str = "a.example.com";

    fn rules(allow: Vec<Value>, deny: Vec<Value>) -> Rules {
        let spec = json!({"selector": {"cgroups": ["/a"]}, "allow": allow, "deny": deny});
        let resource = json!({
            "apiVersion": API_VERSION, "kind": CLUSTER_KIND, "metadata": {"name": "p"}, "spec": spec
        });
        Rules::new(&[policy::from_json(&resource).unwrap().into()])
    }

    fn random_rule(rng: &mut StdRng) -> Value {
        let mut rule = match rng.random_range(0..4) {
            0 => json!({"cidrs": [(["192.0.2.0/24", "10.0.0.0/8", "0.0.0.0/0"].choose(rng))]}),
            1 => json!({}),
            _ => json!({"hosts": [([NAME, "*.example.com", "**", "b.example.com"].choose(rng))]}),
        };
        let range = |first: u16| format!("{first}-{}", first + first % 3);
        rule["ports"] =
            (0..rng.random_range(1..6)).map(|_| range(rng.random_range(1..60))).collect();
        if rng.random_ratio(1, 3) {
            rule["uids"] = json!([rng.random_range(0..3)]);
        }
        rule
    }

    #[test]
    fn the_first_clause_that_matches_has_the_rule_that_the_agent_finds() {
        let (real, mut overflows) = ([IpAddr::from([192, 0, 2, 1])], 0);
        for seed in 0..100 {
            let rng = &mut StdRng::seed_from_u64(seed);
            let mut list = || (0..1 + seed % 7).map(|_| random_rule(rng)).collect();
            let rules = rules(list(), list());
            let decide = |port, uid| {
                let dial =
                    Query { address: None, name: Some(NAME), port, protocol: Protocol::Tcp, uid };
                let decision = rules.reach_any(rules.route(false, &dial), &dial, &real);
                Ruling { decision, usable: 0 }
            };
            let clauses = rules.clauses((&[NAME], &real), Uids::Known, decide);
            overflows += u32::from(clauses.len() == MAX_CLAUSES);
            for (port, uid) in
                (0..64).chain([u16::MAX]).flat_map(|port| (0..4).map(move |uid| (port, uid)))
            {
                let has = |clause: &&Clause| {
                    (clause.first..=clause.last).contains(&port)
                        && [uid, ANY_UID].contains(&clause.uid)
                };
                let Some(found) = clauses.iter().find(has) else {
                    assert_eq!(clauses.len(), MAX_CLAUSES, "seed {seed}, port {port}");
                    continue;
                };
                let found = found.rule.index().map(|index| &rules.effective.rules[index]);
                let expected = decide(port, Caller::Uid(ContainerUid(uid))).decision.rule;
                assert_eq!(found, expected.as_ref(), "seed {seed}, port {port}, uid {uid}");
            }
        }
        assert!((1..50).contains(&overflows), "{overflows}");
    }
}
