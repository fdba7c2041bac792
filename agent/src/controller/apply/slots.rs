//! Allocates each sandbox a slot in the counters map.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use culvert_ebpf::MAX_SANDBOXES;

use crate::kernel::{CounterTable, Slot};
use crate::model::CgroupId;

pub(crate) struct Slots {
    table: Arc<CounterTable>,
    taken: HashMap<CgroupId, u32>,
    /// Slot 0 is never free, because a cgroup with no configuration counts there.
    free: BTreeSet<u32>,
}

impl Slots {
    pub(crate) fn new(table: Arc<CounterTable>) -> Self {
        Self { table, taken: HashMap::new(), free: (1..MAX_SANDBOXES as u32).collect() }
    }

    /// Keeps the slot, and so the counts, that an earlier agent gave to a cgroup.
    pub(crate) fn adopt(&mut self, cgroup: CgroupId, index: u32) {
        if self.free.remove(&index) {
            self.taken.insert(cgroup, index);
        }
    }

    pub(crate) fn claim(&mut self, cgroup: CgroupId) -> Option<Slot> {
        if let Some(index) = self.taken.get(&cgroup) {
            return self.table.slot(*index);
        }
        let slot = self.table.slot(self.free.pop_first()?)?;
        slot.clear();
        self.taken.insert(cgroup, slot.index());
        Some(slot)
    }

    pub(crate) fn release(&mut self, cgroup: CgroupId) {
        self.free.extend(self.taken.remove(&cgroup));
    }

    pub(crate) fn in_use(&self) -> usize {
        self.taken.len()
    }
}
