//! A sandbox's deadlines and budgets, as the relay, events and commands see them.

use std::sync::Arc;

use culvert_ebpf::{Attempt, Reason, Verdict};
use jiff::Timestamp;

use crate::decide::{BudgetSpec, Decision};
use crate::host::clock;
use crate::kernel::Account;
use crate::model::status::BudgetStatus;
use crate::policy::Rule;

/// One `maxSent` of one sandbox.
pub(crate) struct Budget {
    pub spec: BudgetSpec,
    /// Absent if there was no room for its count. It is then spent.
    pub account: Option<Account>,
}

impl Budget {
    fn charge(&self, attempt: Attempt, bytes: u64) -> bool {
        self.account.as_ref().is_some_and(|account| account.charge(attempt, bytes))
    }

    pub(crate) fn status(&self) -> BudgetStatus {
        let count = self.account.as_ref().map(Account::read);
        BudgetStatus {
            rule: self.spec.rule.clone(),
            policy: Arc::clone(&self.spec.policy),
            limit: self.spec.limit,
            used: count.map_or(0, |count| count.used),
            spent: count.is_none_or(|count| count.refuses(Attempt::Dial)),
        }
    }
}

/// It is empty for a sandbox that is only simulated, whose budgets are all unused.
#[derive(Default)]
pub(crate) struct Budgets(pub Vec<Arc<Budget>>);

impl Budgets {
    pub(crate) fn of_sandbox(&self) -> Option<&Arc<Budget>> {
        self.0.first().filter(|budget| budget.spec.rule.is_none())
    }

    pub(crate) fn of_rule(&self, rule: &Rule) -> Option<&Arc<Budget>> {
        self.0.iter().find(|budget| budget.spec.is_for(rule))
    }

    /// What ends a flow that leaves the sandbox, under a rule or under none.
    pub(crate) fn limits(&self, rule: Option<&Rule>) -> FlowLimits {
        FlowLimits {
            until: rule.and_then(|rule| rule.until),
            rule: rule.and_then(|rule| self.of_rule(rule)).cloned(),
            sandbox: self.of_sandbox().cloned(),
        }
    }

    /// Turns a decision into a denial if its rule has ended, or a budget is spent.
    pub(crate) fn judge(&self, decision: Decision, attempt: Attempt) -> Decision {
        let limits = self.limits(decision.rule.as_deref());
        let verdict = decision.verdict.within_budget(|| limits.admit(attempt, 0).err());
        let is_by_rule = verdict != Verdict::Deny(Reason::SandboxBudget);
        Decision { verdict, rule: decision.rule.filter(|_| is_by_rule) }
    }

    pub(crate) fn status(&self) -> Vec<BudgetStatus> {
        self.0.iter().map(|budget| budget.status()).collect()
    }
}

/// The relay's counterpart of `admit` in the kernel programs.
#[derive(Default)]
pub(crate) struct FlowLimits {
    until: Option<Timestamp>,
    rule: Option<Arc<Budget>>,
    sandbox: Option<Arc<Budget>>,
}

impl FlowLimits {
    /// For a flow to a proxy in the sandbox, whose own packets are counted when they leave.
    pub(crate) fn inside(self) -> Self {
        Self { sandbox: None, ..self }
    }

    /// Charges bytes to both budgets, or says why they may not leave.
    pub(crate) fn admit(&self, attempt: Attempt, bytes: u64) -> Result<(), Reason> {
        // The controller may not have removed the rule yet, as when the agent was paused.
        if self.until.is_some_and(|until| until <= clock::now()) {
            return Err(Reason::Expired);
        }
        if self.rule.as_ref().is_some_and(|budget| !budget.charge(attempt, bytes)) {
            return Err(Reason::RuleBudget);
        }
        if self.sandbox.as_ref().is_some_and(|budget| !budget.charge(attempt, bytes)) {
            self.rule.iter().flat_map(|budget| &budget.account).for_each(|own| own.refund(bytes));
            return Err(Reason::SandboxBudget);
        }
        Ok(())
    }
}
