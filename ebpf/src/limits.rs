//! Rules that end by themselves: at a time, or once they have let a number of bytes out.

use bytemuck::{Pod, Zeroable};

use crate::{Endpoint, Match};

/// How many rules with `until` or `maxSent` all rule sets hold together.
pub const MAX_LIMITED_RULES: usize = 1 << 16;
/// How many [`Budget`]s one node holds.
pub const MAX_BUDGETS: usize = 1 << 15;
/// How many destinations the kernel counts for audited sandboxes, until the agent reads them.
pub const MAX_AUDITED: usize = 4096;

/// Identifies a rule. The set is not always the sandbox's current one: see [`crate::Name::replaces`].
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct RuleKey {
    pub ruleset: u32,
    pub rule: Match,
}

impl RuleKey {
    pub const NONE: Self = Self { ruleset: 0, rule: Match::NONE };
}

/// A rule's `until` and `maxSent`. A rule that has neither has no entry.
///
/// The rule ends when either clock reaches its deadline. So while no agent runs, setting the node's
/// clock back does not prolong it, and setting the clock forward ends it.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct RuleLimits {
    /// In nanoseconds on `CLOCK_BOOTTIME`, which nobody can set.
    pub boot_deadline: u64,
    /// In nanoseconds on `CLOCK_TAI`, which is set along with the time of day.
    pub tai_deadline: u64,
    /// The [`BudgetKey::id`] of its budget, or [`BudgetKey::SANDBOX`] if it has none of its own.
    pub budget: u64,
}

impl RuleLimits {
    /// The deadline of a rule without `until`.
    pub const NEVER: u64 = u64::MAX;
}

/// Finds the index of a [`Budget`]. The key outlives rule sets and agents, and so does the count.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct BudgetKey {
    pub sandbox: u64,
    pub id: u64,
}

impl BudgetKey {
    /// The id of the budget for a whole sandbox.
    pub const SANDBOX: u64 = 0;
}

/// The programs and the relay add to `used` before they send, and take it back if that is too much.
/// So however many processors send at once, what is let out never exceeds `limit`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct Budget {
    pub limit: u64,
    pub used: u64,
    /// One more than the limit under which something was last refused, so a higher one reopens it.
    pub reopens_at: u64,
}

/// What a budget is asked to let through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attempt {
    /// A new flow, which needs room for one byte at least.
    Dial,
    /// More of an open flow. One that has sent the budget's last byte may still read its answer.
    Continue,
}

impl Budget {
    #[inline(always)]
    pub const fn refuses(&self, attempt: Attempt) -> bool {
        let needed = matches!(attempt, Attempt::Dial) as u64;
        self.reopens_at > self.limit || self.used + needed > self.limit
    }
}

/// Whom an audited sandbox sent bytes to. The kernel has no names in audit mode, so the agent finds
/// the rule and adds the bytes to its budget.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct AuditKey {
    pub sandbox: u64,
    pub destination: Endpoint,
    /// As the host sees it.
    pub uid: u32,
    pub protocol: u64,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_budget_refuses_dials_and_one_that_has_refused_stays_spent_until_it_is_raised() {
        let answers = |limit, used, reopens_at| {
            let budget = Budget { limit, used, reopens_at };
            [Attempt::Dial, Attempt::Continue].map(|attempt| budget.refuses(attempt))
        };
        assert_eq!(answers(10, 9, 0), [false, false]);
        assert_eq!(answers(10, 10, 0), [true, false]);
        assert_eq!(answers(10, 4, 11), [true, true]);
        assert_eq!(answers(11, 4, 11), [false, false]);
        assert_eq!(answers(3, 4, 0), [true, true]);
    }
}
