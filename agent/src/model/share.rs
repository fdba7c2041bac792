//! One sandbox's share of a kernel map that all sandboxes use, so that none can push out another's
//! entries. The map itself must be a plain hash map, which evicts nothing.

use std::collections::{HashSet, VecDeque};
use std::hash::Hash;

use super::gauge::{Gauge, Permit};

/// How many of the oldest keys may be passed over for being in use, in one insertion.
const MAX_SPARED: usize = 8;

/// How a map's entries are divided.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Quota {
    /// How many each sandbox may have, whatever the others hold.
    pub guaranteed: usize,
    /// How many more there are for all sandboxes together. One may hold as many as are still free.
    pub spare: usize,
}

/// The keys that one sandbox has in the map, oldest first.
#[derive(Debug)]
pub(crate) struct Share<K> {
    quota: Quota,
    /// The spare entries in use over all sandboxes, and this sandbox's part of them.
    lent: Gauge,
    borrowed: Permit,
    order: VecDeque<K>,
    keys: HashSet<K>,
}

impl<K: Clone + Eq + Hash> Share<K> {
    /// Every share of one map must be given the same `lent`.
    pub(crate) fn new(quota: Quota, lent: &Gauge) -> Self {
        let (order, keys) = Default::default();
        Self { quota, lent: lent.clone(), borrowed: lent.empty_permit(), order, keys }
    }

    pub(crate) fn keys(&self) -> impl ExactSizeIterator<Item = &K> {
        self.order.iter()
    }

    /// Adds a key, unless it is there. If the share is full, this returns an older key of its own, which
    /// the caller must remove from the map. That is the oldest for which `is_in_use` is false.
    #[must_use]
    pub(crate) fn insert(&mut self, key: K, mut is_in_use: impl FnMut(&K) -> bool) -> Option<K> {
        if !self.keys.insert(key.clone()) {
            return None;
        }
        let free = self.quota.spare.saturating_sub(self.lent.get());
        let mut evicted = None;
        if self.order.len() >= self.quota.guaranteed + free {
            for _ in 0..MAX_SPARED {
                if !self.order.front().is_some_and(&mut is_in_use) {
                    break;
                }
                self.order.rotate_left(1);
            }
            evicted = self.order.pop_front().inspect(|oldest| _ = self.keys.remove(oldest));
        }
        self.order.push_back(key);
        self.borrowed.resize(self.order.len().saturating_sub(self.quota.guaranteed));
        evicted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const QUOTA: Quota = Quota { guaranteed: 4, spare: 16 };

    fn flooded(lent: &Gauge) -> Share<u32> {
        let mut share = Share::new(QUOTA, lent);
        (0..100).for_each(|key| _ = share.insert(key, |_| false));
        share
    }

    #[test]
    fn floods_leave_each_later_sandbox_its_guaranteed_entries() {
        let lent = Gauge::default();
        let shares: Vec<_> = (0..6).map(|_| flooded(&lent)).collect();
        let sizes: Vec<_> = shares.iter().map(|share| share.keys().len()).collect();
        assert_eq!(sizes, [12, 8, 6, 5, 5, 4]);
        drop(shares);
        assert_eq!(lent.get(), 0);
    }

    #[test]
    fn a_full_share_gives_up_its_oldest_key_that_is_not_in_use() {
        let mut share = flooded(&Gauge::default());
        assert_eq!(share.insert(99, |_| false), None);
        assert_eq!(share.insert(100, |key| *key == 88), Some(89));
        assert!(share.insert(101, |_| true).is_some());
    }
}
