//! The counters map, mapped into the agent so that both sides add to the same words.

use std::num::NonZeroUsize;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result};
use culvert_ebpf::{Counter, Counters, MAX_SANDBOXES, RateWindow, Sender};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

use super::sys::Map;

const WORDS: usize = size_of::<Counters>() / 8;
const BYTES: NonZeroUsize = NonZeroUsize::new(size_of::<Counters>() * MAX_SANDBOXES).unwrap();

pub(crate) struct CounterTable(NonNull<[[AtomicU64; WORDS]; MAX_SANDBOXES]>);

// SAFETY: the mapping holds only atomics, and belongs to no thread.
unsafe impl Send for CounterTable {}
// SAFETY: as for `Send`.
unsafe impl Sync for CounterTable {}

impl CounterTable {
    pub(super) fn new(map: &Map<u32, Counters>) -> Result<Arc<Self>> {
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: this makes a new mapping. The kernel refuses one that is larger than the map.
        let start = unsafe { mmap(None, BYTES, access, MapFlags::MAP_SHARED, map, 0) };
        Ok(Arc::new(Self(start.context("cannot map the counters")?.cast())))
    }

    pub(crate) fn slot(self: &Arc<Self>, index: u32) -> Option<Slot> {
        ((index as usize) < MAX_SANDBOXES).then(|| Slot { table: Arc::clone(self), index })
    }
}

impl Drop for CounterTable {
    fn drop(&mut self) {
        // SAFETY: every borrow of the mapping has ended with `self`.
        let _ = unsafe { munmap(self.0.cast(), BYTES.get()) };
    }
}

/// One sandbox's counters.
#[derive(Clone)]
pub(crate) struct Slot {
    table: Arc<CounterTable>,
    index: u32,
}

impl Slot {
    fn words(&self) -> &[AtomicU64; WORDS] {
        // SAFETY: the mapping is aligned, and lasts as long as `table`.
        let rows = unsafe { self.table.0.as_ref() };
        &rows[self.index as usize]
    }

    pub(crate) fn index(&self) -> u32 {
        self.index
    }

    pub(crate) fn get(&self, counter: Counter) -> u64 {
        self.words()[counter as usize].load(Relaxed)
    }

    pub(crate) fn read(&self) -> Counters {
        bytemuck::cast(self.words().each_ref().map(|word| word.load(Relaxed)))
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
