//! What one sandbox may use of the agent, so that a hostile one cannot hurt its neighbours.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use clap::builder::RangedU64ValueParser;
use culvert_ebpf::MAX_RULE_ENTRIES;
use parking_lot::Mutex;

const NODE: &str = "Limits for the node";

#[derive(Clone, Copy, Debug, clap::Args)]
#[command(next_help_heading = "Limits for each sandbox")]
pub struct Limits {
    /// Open relayed connections
    #[arg(long, env = "CULVERT_MAX_CONNECTIONS", value_name = "N", default_value_t = 8192)]
    pub max_connections: usize,

    /// Connections that wait for the proxy's answer, and look-ups that wait for a resolver
    #[arg(long, env = "CULVERT_MAX_HANDSHAKES", value_name = "N", default_value_t = 1024)]
    pub max_handshakes: usize,

    /// Names with a synthetic address
    #[arg(long, env = "CULVERT_MAX_NAMES", value_name = "N", default_value_t = 32768)]
    pub max_names: usize,

    /// DNS questions a second
    #[arg(long, env = "CULVERT_MAX_DNS_RATE", value_name = "N", default_value_t = 10_000)]
    pub max_dns_rate: u64,

    /// Seconds that the proxy, or an allowed host, has to accept a connection
    #[arg(long, env = "CULVERT_HANDSHAKE_TIMEOUT", value_name = "SECONDS", default_value = "30")]
    #[arg(value_parser = seconds)]
    pub handshake_timeout: Duration,

    /// Mebibytes of unread data in relayed connections. A sandbox may hold as much as is still free
    #[arg(long, env = "CULVERT_MAX_BUFFERED", value_name = "MIB", default_value_t = 256)]
    #[arg(help_heading = NODE, value_parser = RangedU64ValueParser::<usize>::new().range(1..=1 << 20))]
    pub max_buffered: usize,

    /// Entries in each of the two rule maps. Maps that are pinned already keep their size
    #[arg(long, env = "CULVERT_MAX_RULE_ENTRIES", value_name = "N", help_heading = NODE)]
    #[arg(default_value_t = MAX_RULE_ENTRIES as u32, value_parser = clap::value_parser!(u32).range(1..))]
    pub max_rule_entries: u32,

    /// Carry every redirected connection through the agent, and have the kernel open no tunnel
    #[arg(long, env = "CULVERT_RELAY_ONLY", help_heading = NODE)]
    pub relay_only: bool,
}

/// Parses a positive number of seconds, for a flag.
pub fn seconds(text: &str) -> Result<Duration, String> {
    let number = text.strip_suffix('s').unwrap_or(text).parse::<f64>().ok();
    let sane = number.filter(|number| (0.001..=31_536_000.0).contains(number));
    sane.map(Duration::from_secs_f64)
        .ok_or_else(|| "expected seconds, from 0.001 up to a year".into())
}

/// Counts things that are in use.
#[derive(Clone, Debug, Default)]
pub struct Gauge(Arc<AtomicUsize>);

/// Some of them, until it is dropped.
#[derive(Debug)]
pub struct Permit(Gauge, usize);

impl Gauge {
    pub fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// `None` if `limit` are in use already.
    pub fn take(&self, limit: usize) -> Option<Permit> {
        let room = self.0.fetch_update(Relaxed, Relaxed, |used| (used < limit).then_some(used + 1));
        room.ok().map(|_| Permit(self.clone(), 1))
    }

    /// Blocks until none is in use, or for `timeout`.
    pub fn drain(&self, timeout: Duration) {
        let began = Instant::now();
        while self.get() > 0 && began.elapsed() < timeout {
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// One more, whatever the limit.
    pub fn force(&self) -> Permit {
        self.0.fetch_add(1, Relaxed);
        Permit(self.clone(), 1)
    }

    /// None yet: see [`Permit::resize`].
    pub fn share(&self) -> Permit {
        Permit(self.clone(), 0)
    }
}

impl Permit {
    /// Stands for `amount` from now on, and returns what it stood for.
    pub fn resize(&mut self, amount: usize) -> usize {
        self.0.0.fetch_add(amount.wrapping_sub(self.1), Relaxed);
        std::mem::replace(&mut self.1, amount)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.0.fetch_sub(self.1, Relaxed);
    }
}

/// Counts things in each second.
#[derive(Debug)]
pub struct Rate(Mutex<(Instant, u64)>);

impl Default for Rate {
    fn default() -> Self {
        Self(Mutex::new((Instant::now(), 0)))
    }
}

impl Rate {
    /// Counts one, and says whether it is among the first `limit` of its second.
    pub fn admit(&self, limit: u64, now: Instant) -> bool {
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
    fn a_rate_starts_afresh_each_second() {
        let (rate, now) = (Rate::default(), Instant::now());
        assert!(rate.admit(1, now) && !rate.admit(1, now));
        assert!(rate.admit(1, now + Duration::from_secs(2)));
    }
}
