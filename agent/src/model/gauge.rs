//! Counters of what is in use and of what happens each second, which enforce the limits.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Counts how much of a resource is in use.
#[derive(Clone, Debug, Default)]
pub(crate) struct Gauge(Arc<AtomicUsize>);

/// An amount that its gauge counts until the permit is dropped.
#[derive(Debug)]
pub(crate) struct Permit(Gauge, usize);

impl Gauge {
    pub(crate) fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// Takes one unit. Returns `None` if `limit` units are in use already.
    pub(crate) fn take(&self, limit: usize) -> Option<Permit> {
        let room = self.0.fetch_update(Relaxed, Relaxed, |used| (used < limit).then_some(used + 1));
        room.ok().map(|_| Permit(self.clone(), 1))
    }

    /// Blocks until nothing is in use, or `timeout` has passed.
    pub(crate) fn drain(&self, timeout: Duration) {
        let began = Instant::now();
        while self.get() > 0 && began.elapsed() < timeout {
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Takes one unit without checking any limit.
    pub(crate) fn force(&self) -> Permit {
        self.0.fetch_add(1, Relaxed);
        Permit(self.clone(), 1)
    }

    /// Returns a permit for nothing, which [`Permit::resize`] can enlarge.
    pub(crate) fn empty_permit(&self) -> Permit {
        Permit(self.clone(), 0)
    }
}

impl Permit {
    /// Changes the permit's amount, and returns the previous one.
    pub(crate) fn resize(&mut self, amount: usize) -> usize {
        self.0.0.fetch_add(amount.wrapping_sub(self.1), Relaxed);
        std::mem::replace(&mut self.1, amount)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.0.fetch_sub(self.1, Relaxed);
    }
}

/// Limits how often something happens in each second.
#[derive(Debug)]
pub(crate) struct Rate(Mutex<(Instant, u64)>);

impl Default for Rate {
    fn default() -> Self {
        Self(Mutex::new((Instant::now(), 0)))
    }
}

impl Rate {
    /// Counts one occurrence, and returns whether it is among the first `limit` of this second.
    pub(crate) fn admit(&self, limit: u64, now: Instant) -> bool {
        let (since, count) = &mut *self.0.lock();
        if now.duration_since(*since) >= Duration::from_secs(1) {
            (*since, *count) = (now, 0);
        }
        *count += 1;
        *count <= limit
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dropped_permit_makes_room() {
        let gauge = Gauge::default();
        let first = gauge.take(1).unwrap();
        assert!(gauge.take(1).is_none());
        drop(first);
        assert!(gauge.take(1).is_some());
    }

    #[test]
    fn a_rate_resets_each_second() {
        let (rate, now) = (Rate::default(), Instant::now());
        assert!(rate.admit(1, now) && !rate.admit(1, now));
        assert!(rate.admit(1, now + Duration::from_secs(2)));
    }
}
