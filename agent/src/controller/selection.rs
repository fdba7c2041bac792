//! The current policies, and the merged rules for each set of them that selects something.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;

use crate::decide::Rules;
use crate::host::clock::{self, Wake};
use crate::model::Identity;
use crate::policy::{CgroupPattern, Effective, Mode, Policy};
use crate::source::Origin;

#[derive(Default)]
pub(crate) struct Selection {
    policies: BTreeMap<Origin, Vec<Arc<Policy>>>,
    merged: Vec<(Vec<Arc<Policy>>, Arc<Rules>)>,
}

impl Selection {
    /// Returns true if anything changed. An unchanged policy keeps its `Arc`, and so its rule sets.
    pub(crate) fn replace(&mut self, origin: Origin, mut policies: Vec<Arc<Policy>>) -> bool {
        let current = self.policies.entry(origin).or_default();
        for policy in &mut policies {
            if let Some(same) = current.iter().find(|old| old.id == policy.id && *old == policy) {
                *policy = Arc::clone(same);
            }
        }
        let changed = !same_set(current, &policies);
        *current = policies;
        changed
    }

    fn all(&self) -> impl Iterator<Item = &Arc<Policy>> {
        self.policies.values().flatten()
    }

    pub(crate) fn names(&self) -> Vec<Arc<str>> {
        self.all().map(|policy| Arc::clone(&policy.id)).collect()
    }

    pub(crate) fn patterns(&self) -> Vec<CgroupPattern> {
        self.all().flat_map(|policy| policy.cgroup_patterns()).cloned().collect()
    }

    /// Whether an enforcing policy could select an actor whose sandbox id begins with `prefix`.
    pub(crate) fn may_enforce_on_actor(&self, prefix: &str) -> bool {
        self.all().any(|policy| policy.mode == Mode::Enforce && policy.may_select_actor(prefix))
    }

    /// `None` if no policy selects it.
    pub(crate) fn rules_for(&mut self, identity: &Identity) -> Option<Arc<Rules>> {
        let selecting: Vec<_> =
            self.all().filter(|policy| policy.selects(identity)).cloned().collect();
        if selecting.iter().all(|policy| policy.is_grant()) {
            return None;
        }
        if let Some((_, rules)) = self.merged.iter().find(|(set, _)| same_set(set, &selecting)) {
            return Some(Arc::clone(rules));
        }
        let rules = Arc::new(Rules::from(Effective::merge(&selecting).at(clock::now())));
        self.merged.push((selecting, Arc::clone(&rules)));
        Some(rules)
    }

    /// When the first rule ends that is still in effect.
    pub(crate) fn next_expiry(&self) -> Timestamp {
        let times = self.merged.iter().filter_map(|(_, rules)| rules.next_expiry);
        times.min().unwrap_or(Timestamp::MAX)
    }

    /// Forgets the merged rules that the time has outdated, and returns true if there were any.
    pub(crate) fn expire(&mut self, wake: Wake) -> bool {
        let now = clock::now();
        let is_outdated = |rules: &Rules| match wake {
            Wake::Due => rules.next_expiry.is_some_and(|time| time <= now),
            Wake::ClockSet => rules.next_expiry.is_some() || !rules.effective.expired.is_empty(),
        };
        self.merged.extract_if(.., |(_, rules)| is_outdated(rules)).count() > 0
    }

    /// Forgets the merged rules that nothing uses.
    pub(crate) fn sweep(&mut self) {
        self.merged.retain(|(_, rules)| Arc::strong_count(rules) > 1);
    }
}

fn same_set(a: &[Arc<Policy>], b: &[Arc<Policy>]) -> bool {
    a.len() == b.len() && a.iter().zip(b).all(|(a, b)| Arc::ptr_eq(a, b))
}
