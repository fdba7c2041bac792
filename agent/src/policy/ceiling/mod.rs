//! Cuts namespaced policies down to what the cluster's ceilings permit.
//!
//! This happens before the merge, so every later stage sees only ordinary rules and settings.

mod intersect;
mod settings;

use std::borrow::Cow;
use std::cmp::Reverse;
use std::sync::Arc;

use super::{Action, Effective, Policy, Rule};
use crate::model::status::Cut;

/// How many list items may be compared for one sandbox, and how many the results may hold. The
/// author of a namespaced policy is not trusted with the agent's time and memory, so what is left
/// when either is spent is cut off.
const COMPARISONS: usize = 30_000_000;
const ITEMS: usize = 500_000;
/// How many cuts are reported for one policy. The rest are only counted.
const REPORTED: usize = 20;

/// The most that a namespaced policy can open: what any one of `entries` would as an `allow` rule.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ceiling {
    /// The cluster policy that sets it.
    pub policy: Arc<str>,
    pub entries: Vec<Arc<Rule>>,
}

/// Applies a sandbox's ceilings to each of its policies.
pub(super) struct Limiter<'a> {
    ceilings: &'a [Ceiling],
    /// A ceiling or a cluster policy allows hosts, so whoever answers DNS decides what is reached.
    trusts_names: bool,
    comparisons: usize,
    items: usize,
    pub cuts: Vec<Cut>,
    pub cut_rules: Vec<Arc<Rule>>,
}

impl<'a> Limiter<'a> {
    pub(super) fn new(ceilings: &'a [Ceiling], policies: &[&Policy]) -> Self {
        let of_cluster = policies.iter().filter(|policy| !policy.is_namespaced());
        let entries = ceilings.iter().flat_map(|ceiling| &ceiling.entries);
        let mut rules = of_cluster.flat_map(|policy| &policy.rules).chain(entries);
        let trusts_names = rules.any(|rule| rule.action == Action::Allow && !rule.hosts.is_empty());
        Self {
            ceilings,
            trusts_names,
            comparisons: COMPARISONS,
            items: ITEMS,
            cuts: Vec::new(),
            cut_rules: Vec::new(),
        }
    }

    /// The policy as the ceilings leave it.
    pub(super) fn limit<'p>(&mut self, policy: &'p Policy) -> Cow<'p, Policy> {
        if self.ceilings.is_empty() || !policy.is_namespaced() {
            return Cow::Borrowed(policy);
        }
        let (mut limited, mut notes) = (policy.clone(), Vec::new());
        for ceiling in self.ceilings {
            self.limit_settings(&mut limited, ceiling, &mut notes);
        }
        let pieces = policy.rules.iter().flat_map(|rule| self.limit_rule(rule, &mut notes));
        limited.rules = pieces.collect();
        if let more @ 1.. = notes.len().saturating_sub(REPORTED) {
            notes.truncate(REPORTED);
            notes.push(format!("{more} more of its rules reach past a ceiling"));
        }
        self.cuts.extend(notes.into_iter().map(|note| Cut { policy: policy.id.clone(), note }));
        Cow::Owned(limited)
    }

    /// The parts of a rule that lie within every ceiling. Each keeps the rule's name and budget.
    fn limit_rule(&mut self, rule: &Arc<Rule>, notes: &mut Vec<String>) -> Vec<Arc<Rule>> {
        let (mut pieces, mut passed) = (vec![Arc::clone(rule)], Vec::new());
        for ceiling in self.ceilings.iter().filter(|_| rule.action == Action::Allow) {
            let within = pieces.iter().map(|piece| self.within(piece, ceiling));
            let within: Option<Vec<_>> = within.collect();
            let Some(within) = within.filter(|_| self.pay_to_compare(rule, ceiling)) else {
                notes.push(format!(
                    "rule `{}` opens nothing, because there is too much to compare with the \
                     ceiling of {}",
                    rule.name, ceiling.policy
                ));
                self.cut_rules.push(Arc::clone(rule));
                return Vec::new();
            };
            pieces = within.concat();
            let beyond = intersect::beyond(rule, &ceiling.entries);
            if !beyond.is_empty() {
                passed.push(format!("the ceiling of {} with {}", ceiling.policy, some_of(beyond)));
            }
        }
        // The first match decides, so the pieces that ask the least come first.
        pieces.sort_by_key(|piece| (piece.public_only, piece.until.map(Reverse)));
        if !passed.is_empty() {
            self.cut_rules.push(Arc::clone(rule));
            let kept = match pieces.is_empty() {
                true => "opens nothing".to_owned(),
                false => format!("keeps {}", some_of(pieces.iter().map(|piece| describe(piece)))),
            };
            let (name, passed) = (&rule.name, passed.join(" and "));
            notes.push(format!("rule `{name}` reaches past {passed}, and {kept}"));
        }
        pieces
    }

    /// `None` if the limits are spent.
    fn within(&mut self, rule: &Arc<Rule>, ceiling: &Ceiling) -> Option<Vec<Arc<Rule>>> {
        self.pay_to_compare(rule, ceiling).then_some(())?;
        let mut pieces = Vec::new();
        for entry in &ceiling.entries {
            let Some(piece) = intersect::rules(rule, entry, &mut self.comparisons) else {
                continue;
            };
            if piece == **rule {
                return Some(vec![Arc::clone(rule)]);
            }
            self.items = self.items.checked_sub(size(&piece) + 10)?;
            pieces.push(Arc::new(piece));
        }
        pieces.dedup();
        (self.comparisons > 0).then_some(pieces)
    }

    fn pay_to_compare(&mut self, rule: &Rule, ceiling: &Ceiling) -> bool {
        let destinations = 1 + rule.cidrs.len() + rule.hosts.len();
        let others = 1 + rule.ports.len() + rule.uids.len();
        let entries = ceiling.entries.iter().map(|entry| {
            entry.cidrs.len()
                + entry.hosts.len()
                + others * (1 + entry.ports.len() + entry.uids.len())
        });
        let left = self.comparisons.checked_sub(destinations.saturating_mul(entries.sum()));
        left.inspect(|left| self.comparisons = *left).is_some()
    }
}

impl Effective {
    /// The first ceiling under which a namespaced policy's `rule` would open nothing.
    pub(crate) fn ceiling_against(&self, rule: &Rule) -> Option<&Ceiling> {
        let (mut limiter, mut pieces) = (Limiter::new(&[], &[]), vec![Arc::new(rule.clone())]);
        self.ceilings.iter().find(|ceiling| {
            let within = pieces.iter().filter_map(|piece| limiter.within(piece, ceiling));
            pieces = within.flatten().collect();
            pieces.is_empty()
        })
    }
}

impl Policy {
    pub(crate) fn has_ceiling(&self) -> bool {
        self.ceiling.is_some()
    }

    /// What this policy's ceiling cuts off `other` on any sandbox that both select.
    pub(crate) fn cuts(&self, other: &Self) -> Vec<Cut> {
        let is_shared = other
            .namespace
            .as_ref()
            .is_some_and(|namespace| self.selector.may_overlap(namespace, &other.selector));
        let ceilings = if is_shared { self.ceiling.as_slice() } else { &[] };
        let mut limiter = Limiter::new(ceilings, &[self]);
        limiter.limit(other);
        limiter.cuts
    }
}

fn size(rule: &Rule) -> usize {
    rule.cidrs.len() + rule.hosts.len() + rule.ports.len() + rule.uids.len()
}

/// Lists the first few items, and counts the rest.
fn some_of(items: impl IntoIterator<Item = impl ToString>) -> String {
    let mut items = items.into_iter();
    let first: Vec<_> = items.by_ref().take(3).map(|item| item.to_string()).collect();
    match items.count() {
        0 => first.join(", "),
        more => format!("{} and {more} more", first.join(", ")),
    }
}

/// What a rule matches, in a policy's own words.
fn describe(rule: &Rule) -> String {
    let lists = [
        ("hosts", some_of(&rule.hosts)),
        ("cidrs", some_of(&rule.cidrs)),
        ("ports", some_of(&rule.ports)),
        ("protocols", some_of(&rule.protocols)),
        ("uids", some_of(rule.uids.iter().map(|uid| uid.0))),
    ];
    let given = lists.iter().filter(|(_, items)| !items.is_empty());
    let mut fields: Vec<_> = given.map(|(key, items)| format!("{key}: [{items}]")).collect();
    fields.extend((rule.public_only && !rule.hosts.is_empty()).then(|| "publicOnly: true".into()));
    fields.extend(rule.until.map(|until| format!("until: {until}")));
    format!("{{{}}}", fields.join(", "))
}
