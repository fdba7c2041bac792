//! Gives each of a sandbox's budgets its count in the kernel.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Attached, Context};
use crate::decide::{BudgetSpec, Rules};
use crate::policy::Mode;
use crate::serve::limits::{Budget, Budgets};

impl Attached {
    /// This comes before the rules are switched, since a budget without a count is spent.
    pub(super) fn open_budgets(&mut self, cx: &mut Context, rules: &Rules) {
        let in_use = |id| rules.budgets.iter().any(|spec| spec.id == id);
        let mut failure = None;
        let open = |spec: &BudgetSpec| {
            let account = cx.accounts.get(self.sandbox.id, (spec.id, spec.limit), in_use);
            let account = account.map_err(|error| failure = Some(error)).ok();
            Arc::new(Budget { spec: spec.clone(), account })
        };
        self.budgets = Arc::new(Budgets(rules.budgets.iter().map(open).collect()));
        let describe = |error| format!("a budget cannot be counted, and so is spent: {error:#}");
        self.failures.extend(failure.map(describe));
        if rules.effective.mode == Mode::Audit && rules.has_limited_rule() {
            cx.node.maps.audited.is_wanted.store(true, Relaxed);
        }
    }
}
