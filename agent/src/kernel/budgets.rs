//! The counts of `maxSent`, which the programs and the relay share, and their allocation.

use std::collections::{HashMap, HashSet};
use std::io;
use std::mem::offset_of;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use anyhow::{Context, Result};
use culvert_ebpf::{Attempt, AuditKey, Budget, BudgetKey, MAX_AUDITED, MAX_BUDGETS};

use super::Pins;
use super::mapped::Mapped;
use super::sys::Map;
use crate::model::CgroupId;

/// How many counts one sandbox keeps.
const MAX_PER_SANDBOX: usize = 256;

/// One budget's count.
#[derive(Clone)]
pub(crate) struct Account {
    table: Arc<Mapped<Budget>>,
    index: u32,
}

impl Account {
    fn word(&self, offset: usize) -> &AtomicU64 {
        &self.table.row(self.index)[offset / 8]
    }

    pub(crate) fn read(&self) -> Budget {
        self.table.read(self.index)
    }

    /// Counts the bytes if the budget has room for them. Otherwise it is spent from now on.
    pub(crate) fn charge(&self, attempt: Attempt, bytes: u64) -> bool {
        let budget = self.read();
        if budget.refuses(attempt) {
            return false;
        }
        if bytes == 0 || self.add(bytes) <= budget.limit {
            return true;
        }
        self.word(offset_of!(Budget, reopens_at)).store(budget.limit + 1, Relaxed);
        self.refund(bytes);
        false
    }

    /// Counts the bytes whatever the limit, and returns the new count.
    pub(crate) fn add(&self, bytes: u64) -> u64 {
        self.word(offset_of!(Budget, used)).fetch_add(bytes, Relaxed).wrapping_add(bytes)
    }

    pub(crate) fn refund(&self, bytes: u64) {
        self.add(bytes.wrapping_neg());
    }
}

/// Gives out the places in the map of budgets. Only one agent at a time may.
pub(crate) struct Accounts {
    table: Arc<Mapped<Budget>>,
    slots: Map<BudgetKey, u32>,
    /// The id and the index of each count. One whose rule is gone stays, in case the rule returns.
    by_sandbox: HashMap<CgroupId, Vec<(u64, u32)>>,
    taken: HashSet<u32>,
}

impl Accounts {
    /// Keeps the counts that earlier agents left.
    pub(crate) fn open(pins: &Pins) -> Result<Self> {
        let table =
            Mapped::new(&Map::open(&pins.map("BUDGETS"))?).context("cannot map the budgets")?;
        let slots = Map::<BudgetKey, u32>::open(&pins.map("BUDGET_SLOTS"))?;
        let (mut by_sandbox, mut taken) = (HashMap::<_, Vec<_>>::new(), HashSet::new());
        for key in slots.keys(MAX_BUDGETS)? {
            if let Some(index) = slots.get(&key)?.filter(|index| table.has(*index)) {
                by_sandbox.entry(CgroupId(key.sandbox)).or_default().push((key.id, index));
                taken.insert(index);
            }
        }
        Ok(Self { table: Arc::new(table), slots, by_sandbox, taken })
    }

    /// Finds or starts a count, and sets its limit. To make room, it ends one that is not `in_use`.
    pub(crate) fn get(
        &mut self,
        sandbox: CgroupId,
        (id, limit): (u64, u64),
        in_use: impl Fn(u64) -> bool,
    ) -> Result<Account> {
        let own = self.by_sandbox.entry(sandbox).or_default();
        let account = |index| Account { table: Arc::clone(&self.table), index };
        if let Some((_, index)) = own.iter().find(|(known, _)| *known == id) {
            let found = account(*index);
            found.word(offset_of!(Budget, limit)).store(limit, Relaxed);
            return Ok(found);
        }
        if own.len() >= MAX_PER_SANDBOX {
            let unused = own.iter().position(|(id, _)| !in_use(*id));
            let at =
                unused.with_context(|| format!("it has more than {MAX_PER_SANDBOX} budgets"))?;
            self.slots.remove(&BudgetKey { sandbox: sandbox.0, id: own[at].0 })?;
            self.taken.remove(&own.remove(at).1);
        }
        let free = (0..MAX_BUDGETS as u32).find(|index| !self.taken.contains(index));
        let new = account(free.context("the node has no room for another budget")?);
        self.table.row(new.index).iter().for_each(|word| word.store(0, Relaxed));
        new.word(offset_of!(Budget, limit)).store(limit, Relaxed);
        self.slots.insert(&BudgetKey { sandbox: sandbox.0, id }, &new.index)?;
        self.taken.insert(new.index);
        own.push((id, new.index));
        Ok(new)
    }

    /// Ends the counts of the sandboxes that `gone` names.
    pub(crate) fn forget(&mut self, gone: impl Fn(CgroupId) -> bool) -> io::Result<()> {
        for (sandbox, own) in self.by_sandbox.extract_if(|id, _| gone(*id)) {
            for (id, index) in own {
                self.slots.remove(&BudgetKey { sandbox: sandbox.0, id })?;
                self.taken.remove(&index);
            }
        }
        Ok(())
    }

    pub(crate) fn in_use(&self) -> usize {
        self.taken.len()
    }
}

/// What audited sandboxes have sent to each destination.
pub(crate) struct Audited {
    bytes: Map<AuditKey, u64>,
    /// Set once an audited sandbox has had a rule with a budget. Until then the map is not read.
    pub is_wanted: AtomicBool,
}

impl Audited {
    pub(super) fn open(pins: &Pins) -> Result<Self> {
        Ok(Self { bytes: Map::open(&pins.map("AUDITED"))?, is_wanted: AtomicBool::new(false) })
    }

    pub(crate) fn keys(&self) -> Vec<AuditKey> {
        let keys = self.is_wanted.load(Relaxed).then(|| self.bytes.keys(MAX_AUDITED));
        keys.and_then(Result::ok).unwrap_or_default()
    }

    /// The bytes since the last call.
    pub(crate) fn take(&self, key: &AuditKey) -> u64 {
        self.bytes.take(key).ok().flatten().unwrap_or(0)
    }
}
