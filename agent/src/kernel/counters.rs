//! The counters map, in which both the programs and the agent count.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result};
use culvert_ebpf::{Counter, Counters, RateWindow, Sender};

use super::mapped::Mapped;
use super::sys::Map;

pub(crate) struct CounterTable(Mapped<Counters>);

impl CounterTable {
    pub(super) fn new(map: &Map<u32, Counters>) -> Result<Arc<Self>> {
        Ok(Arc::new(Self(Mapped::new(map).context("cannot map the counters")?)))
    }

    pub(crate) fn slot(self: &Arc<Self>, index: u32) -> Option<Slot> {
        self.0.has(index).then(|| Slot { table: Arc::clone(self), index })
    }
}

/// One sandbox's counters.
#[derive(Clone)]
pub(crate) struct Slot {
    table: Arc<CounterTable>,
    index: u32,
}

impl Slot {
    fn words(&self) -> &[AtomicU64] {
        self.table.0.row(self.index)
    }

    pub(crate) fn index(&self) -> u32 {
        self.index
    }

    pub(crate) fn get(&self, counter: Counter) -> u64 {
        self.words()[counter as usize].load(Relaxed)
    }

    pub(crate) fn read(&self) -> Counters {
        self.table.0.read(self.index)
    }

    pub(crate) fn add(&self, counter: Counter, amount: u64) {
        self.words()[counter as usize].fetch_add(amount, Relaxed);
    }

    pub(crate) fn bump(&self, counter: Counter) {
        self.add(counter, 1);
    }

    pub(crate) fn set(&self, counter: Counter, value: u64) {
        self.words()[counter as usize].store(value, Relaxed);
    }

    pub(crate) fn raise(&self, counter: Counter, to: u64) {
        self.words()[counter as usize].fetch_max(to, Relaxed);
    }

    /// Counts a DNS question, unless this second has had `limit` already, the kernel's included. `now`
    /// is in nanoseconds on the monotonic clock.
    pub(crate) fn admit_question(&self, limit: u64, now: u64) -> bool {
        let count = |word| {
            let window = RateWindow(word).at(now);
            window.has_room(limit).then_some(window.0 + 1)
        };
        self.words()[Counter::DnsWindow as usize].fetch_update(Relaxed, Relaxed, count).is_ok()
    }

    /// How many tunnels the kernel has begun, and not ended.
    pub(crate) fn open_tunnels(&self) -> usize {
        self.tunnels_before(Counter::TunnelsEnded)
    }

    /// How many of those wait for the proxy's answer.
    pub(crate) fn unanswered_tunnels(&self) -> usize {
        self.tunnels_before(Counter::TunnelsSettled)
    }

    fn tunnels_before(&self, stage: Counter) -> usize {
        self.get(Counter::TunnelsBegun).saturating_sub(self.get(stage)) as usize
    }

    /// Who sent the latest packet that nothing had cleared, if it was seen after `since`, which is in
    /// nanoseconds on the monotonic clock.
    pub(crate) fn leak_since(&self, since: u64) -> Option<Sender> {
        let is_recent =
            self.get(Counter::UnaccountedPackets) > 0 && self.get(Counter::UnaccountedAt) > since;
        is_recent.then(|| Sender::from_stored(self.get(Counter::UnaccountedSender)))
    }

    pub(crate) fn clear(&self) {
        self.words().iter().for_each(|word| word.store(0, Relaxed));
    }
}
