//! The budgets that a sandbox's rules ask for, each with an id that outlives edits of the policy.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::Arc;

use culvert_ebpf::{BudgetKey, Match};

use super::Rules;
use crate::policy::{Action, Effective, Rule};

/// How the name begins that a rule gets from its position.
const UNNAMED: &str = "allow[";

/// One `maxSent`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct BudgetSpec {
    pub id: u64,
    pub policy: Arc<str>,
    /// Absent for the whole sandbox's.
    pub rule: Option<String>,
    pub limit: u64,
}

impl BudgetSpec {
    pub(crate) fn is_for(&self, rule: &Rule) -> bool {
        rule.max_sent.is_some()
            && self.policy == rule.policy
            && self.rule.as_ref() == Some(&rule.name)
    }
}

impl Rules {
    /// Whether any rule has `until` or `maxSent`.
    pub(crate) fn has_limited_rule(&self) -> bool {
        self.effective.rules.iter().any(|rule| rule.until.is_some() || rule.max_sent.is_some())
    }

    /// How the kernel names a rule that is among these.
    pub(crate) fn position_of(&self, rule: &Arc<Rule>) -> Match {
        let position = self.effective.rules.iter().position(|own| Arc::ptr_eq(own, rule));
        position.map_or(Match::NONE, |at| Match::new(at as u32, rule.action == Action::Allow))
    }

    pub(crate) fn budget_of(&self, rule: &Rule) -> Option<&BudgetSpec> {
        rule.max_sent.and_then(|_| self.budgets.iter().find(|budget| budget.is_for(rule)))
    }
}

/// The sandbox's budget, and then those of its rules. Rules of one policy that have one name share the
/// lowest of their budgets, as the parts that a ceiling leaves of a rule do.
pub(super) fn budgets(effective: &Effective) -> Vec<BudgetSpec> {
    let mut by_name: BTreeMap<_, Vec<&Rule>> = BTreeMap::new();
    for rule in effective.rules.iter().filter(|rule| rule.max_sent.is_some()) {
        by_name.entry((&rule.policy, &rule.name)).or_default().push(rule);
    }
    // The id must stay the same when one of a rule's parts ends.
    for rule in effective.expired.iter().filter(|rule| rule.name.starts_with(UNNAMED)) {
        by_name.entry((&rule.policy, &rule.name)).and_modify(|parts| parts.push(rule));
    }
    let of_rules = by_name.into_iter().map(|((policy, name), parts)| BudgetSpec {
        id: id(policy, name, &parts),
        policy: Arc::clone(policy),
        rule: Some(name.clone()),
        limit: parts.iter().filter_map(|part| part.max_sent).min().unwrap_or(0),
    });
    let whole = effective.max_sent.iter().map(|budget| BudgetSpec {
        id: BudgetKey::SANDBOX,
        policy: Arc::clone(&budget.policy),
        rule: None,
        limit: budget.bytes,
    });
    let mut all: Vec<_> = whole.chain(of_rules).collect();
    // Ids can be equal, as those of two unnamed rules for the same traffic are.
    let mut lowest = BTreeMap::new();
    for BudgetSpec { id, limit, .. } in &all {
        lowest.entry(*id).and_modify(|low: &mut u64| *low = *limit.min(low)).or_insert(*limit);
    }
    all.iter_mut().for_each(|budget| budget.limit = lowest[&budget.id]);
    all
}

/// A rule without a name is called by its position, which changes when another is added above it. So
/// it is known by what it matches. Ids are stored in the kernel, so this must never change.
fn id(policy: &str, name: &str, parts: &[&Rule]) -> u64 {
    let mut text = format!("{policy} ");
    if name.starts_with(UNNAMED) {
        let mut words = Vec::new();
        for part in parts {
            words.extend(part.cidrs.iter().map(ToString::to_string));
            words.extend(part.hosts.iter().map(ToString::to_string));
            words.extend(part.ports.iter().map(ToString::to_string));
            words.extend(part.protocols.iter().map(ToString::to_string));
            words.extend(part.uids.iter().map(|uid| format!("uid={}", uid.0)));
        }
        words.sort();
        let _ = write!(text, "{{{}}}", words.join(" "));
    } else {
        text += name;
    }
    // FNV-1a. The standard library's hashers may differ between releases.
    let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    text.bytes().fold(0xcbf2_9ce4_8422_2325, step) | 1
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::policy::{self, API_VERSION, CLUSTER_KIND};

    fn ids(allow: Value) -> Vec<(u64, u64)> {
        let spec = json!({"selector": {"cgroups": ["/a"]}, "allow": allow});
        let resource = json!({
            "apiVersion": API_VERSION, "kind": CLUSTER_KIND, "metadata": {"name": "p"}, "spec": spec
        });
        let rules = Rules::new(&[policy::from_json(&resource).unwrap().into()]);
        rules.budgets.iter().map(|budget| (budget.id, budget.limit)).collect()
    }

    #[test]
    fn a_named_rule_keeps_its_id_whatever_it_matches() {
        let stored = [(0x5214_44c6_74e5_b33f, 1000)];
        assert_eq!(ids(json!([{"name": "api", "ports": [1], "maxSent": "1k"}])), stored);
        assert_eq!(ids(json!([{}, {"name": "api", "ports": [2], "maxSent": "1k"}])), stored);
    }

    #[test]
    fn an_unnamed_rule_keeps_its_id_when_it_is_moved_or_its_lists_are_sorted() {
        let rule = |ports| json!({"hosts": ["a.example.com"], "ports": ports, "maxSent": 5});
        let stored = [(0x139f_28b8_7eab_5ea1, 5)];
        assert_eq!(ids(json!([rule([80, 443])])), stored);
        assert_eq!(ids(json!([{"ports": [22]}, rule([443, 80])])), stored);
        assert_ne!(ids(json!([rule([80, 8443])])), stored);
    }

    #[test]
    fn rules_with_one_id_share_the_lowest_budget() {
        let both = ids(json!([{"ports": [1], "maxSent": 9}, {"ports": [1], "maxSent": 7}]));
        assert_eq!(both, [(both[0].0, 7); 2]);
    }
}
