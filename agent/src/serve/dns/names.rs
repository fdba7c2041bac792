//! The names behind one sandbox's addresses.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;

use super::journal::{Journal, Line};

/// An address is reassigned only after this long without a question or a dial. Until then a full
/// pool refuses new names, since a program may still hold the address. That is a day after the last
/// question that the kernel may have answered.
const IDLE: Duration = Duration::from_secs(24 * 60 * 60).saturating_add(super::cache::MAX_FRESH);
/// How often a full pool is searched for idle addresses.
const RECLAIM_EVERY: Duration = Duration::from_secs(60);
/// How many real addresses keep their name. Past this the oldest loses it, and the proxy is given
/// the bare address.
const MAX_REAL: usize = 4096;

#[derive(Debug, thiserror::Error)]
pub enum Unassigned {
    #[error("the sandbox is at its limit of names, or dns.syntheticRange is full")]
    Full,
    #[error("cannot write the state folder: {0}")]
    Unsaved(#[from] io::Error),
}

#[derive(Debug, Default)]
struct Recent {
    names: HashMap<IpAddr, Arc<str>>,
    order: VecDeque<IpAddr>,
}

impl Recent {
    /// True if this changed anything.
    fn insert(&mut self, address: IpAddr, name: &str) -> bool {
        if self.names.get(&address).is_some_and(|known| **known == *name) {
            return false;
        }
        if self.names.insert(address, name.into()).is_none() {
            self.order.push_back(address);
        }
        if self.order.len() > MAX_REAL {
            self.order.pop_front().map(|oldest| self.names.remove(&oldest));
        }
        true
    }
}

#[derive(Debug, Default)]
struct Pool {
    /// A name that goes direct has several addresses if it has several real ones.
    by_name: HashMap<Arc<str>, Vec<Ipv4Addr>>,
    /// Each address's name, and its time of last use.
    by_address: HashMap<Ipv4Addr, (Arc<str>, Instant)>,
    /// The address that was assigned last. The search resumes there, so a freed address is reused
    /// late.
    cursor: u32,
}

impl Pool {
    fn insert(&mut self, address: Ipv4Addr, name: &str, now: Instant) {
        let name: Arc<str> = name.into();
        if let Some((old, ..)) = self.by_address.insert(address, (Arc::clone(&name), now)) {
            self.by_name.entry(old).or_default().retain(|known| *known != address);
        }
        self.by_name.entry(name).or_default().push(address);
        self.cursor = address.to_bits();
    }

    fn free(&self, range: Ipv4Net, limit: usize) -> Option<Ipv4Addr> {
        let (first, last) = (range.network().to_bits() + 1, range.broadcast().to_bits() - 1);
        if self.by_address.len() >= limit {
            return None;
        }
        let next = self.cursor.saturating_add(1).clamp(first, last + 1);
        let mut candidates = (next..=last).chain(first..next).map(Ipv4Addr::from_bits);
        candidates.find(|address| !self.by_address.contains_key(address))
    }
}

#[derive(Debug)]
pub struct Names {
    pool: Pool,
    /// Addresses from the answers that the agent fetched.
    real: Recent,
    /// Addresses from answers seen in audit mode. A workload can forge those, so only reports use
    /// them.
    observed: Recent,
    journal: Journal,
    /// The range that was last found full, and when.
    full: Option<(Ipv4Net, Instant)>,
    /// How often names have lost their addresses.
    pub(super) reclaims: u64,
}

impl Names {
    pub fn open(path: PathBuf) -> Self {
        let (mut pool, mut real, now) = (Pool::default(), Recent::default(), Instant::now());
        let journal = Journal::open(path, |line| match line.address {
            IpAddr::V4(address) if line.synthetic => pool.insert(address, line.name, now),
            address => drop(real.insert(address, line.name)),
        });
        Self { pool, real, observed: Recent::default(), journal, full: None, reclaims: 0 }
    }

    /// How many synthetic addresses have a name.
    pub(crate) fn assigned(&self) -> usize {
        self.pool.by_address.len()
    }

    /// The name's synthetic addresses in `range`, oldest first.
    pub(crate) fn all_synthetic(
        &self,
        name: &str,
        range: Ipv4Net,
    ) -> impl Iterator<Item = Ipv4Addr> {
        let all = self.pool.by_name.get(name).into_iter().flatten().copied();
        all.filter(move |address| range.contains(address))
    }

    /// Returns the name's first synthetic address. A new one is written to the journal before it is
    /// returned.
    pub fn assign(
        &mut self,
        name: &str,
        range: Ipv4Net,
        limit: usize,
        now: Instant,
    ) -> Result<Ipv4Addr, Unassigned> {
        self.assign_nth(name, 0, range, limit, now)
    }

    /// As [`Self::assign`], for a further address. Those before it must have been assigned.
    pub(crate) fn assign_nth(
        &mut self,
        name: &str,
        nth: usize,
        range: Ipv4Net,
        limit: usize,
        now: Instant,
    ) -> Result<Ipv4Addr, Unassigned> {
        let known = self.all_synthetic(name, range).nth(nth);
        if let Some(address) = known {
            self.pool.by_address.entry(address).and_modify(|(_, used)| *used = now);
            return Ok(address);
        }
        if self.full.is_some_and(|(full, at)| full == range && now < at + RECLAIM_EVERY) {
            return Err(Unassigned::Full);
        }
        let mut free = self.pool.free(range, limit);
        if free.is_none() && self.reclaim(now)? {
            free = self.pool.free(range, limit);
        }
        let Some(address) = free else {
            self.full = Some((range, now));
            return Err(Unassigned::Full);
        };
        self.journal.append(&Line { synthetic: true, address: address.into(), name })?;
        self.pool.insert(address, name, now);
        Ok(address)
    }

    fn reclaim(&mut self, now: Instant) -> io::Result<bool> {
        let Pool { by_name, by_address, .. } = &mut self.pool;
        let idle = by_address.extract_if(|_, (_, used)| now.duration_since(*used) >= IDLE);
        if idle.count() == 0 {
            return Ok(false);
        }
        by_name.retain(|_, addresses| {
            addresses.retain(|address| by_address.contains_key(address));
            !addresses.is_empty()
        });
        self.reclaims += 1;
        self.compact().map(|()| true)
    }

    fn compact(&mut self) -> io::Result<()> {
        let synthetic = self.pool.by_name.iter().flat_map(|(name, addresses)| {
            addresses.iter().map(move |own| Line { synthetic: true, address: (*own).into(), name })
        });
        let real = self.real.order.iter().filter_map(|address| {
            Some(Line { synthetic: false, address: *address, name: self.real.names.get(address)? })
        });
        self.journal.rewrite(synthetic.chain(real))
    }

    /// Records the name that a real address was returned for. If it has several, the latest wins.
    pub(crate) fn remember(&mut self, address: IpAddr, name: &str) -> io::Result<()> {
        if !self.real.insert(address, name) {
            return Ok(());
        }
        if self.journal.lines > 2 * (self.assigned() + MAX_REAL) {
            return self.compact();
        }
        self.journal.append(&Line { synthetic: false, address, name })
    }

    /// The name that the workload meant by this address.
    pub fn name_of(&mut self, address: IpAddr) -> Option<Arc<str>> {
        if let IpAddr::V4(v4) = address {
            self.pool.by_address.entry(v4).and_modify(|(_, used)| *used = Instant::now());
        }
        self.peek(address)
    }

    /// As [`Self::name_of`], without counting as a use.
    pub(crate) fn peek(&self, address: IpAddr) -> Option<Arc<str>> {
        let synthetic =
            if let IpAddr::V4(v4) = address { self.pool.by_address.get(&v4) } else { None };
        let known = synthetic.map(|(name, ..)| name).or_else(|| self.real.names.get(&address));
        known.cloned()
    }

    /// A real address that the sandbox was given for this name: the newest, and IPv4 if there is
    /// one. Addresses that were observed in audit mode count only while `auditing`.
    pub(crate) fn real_address(&self, name: &str, auditing: bool) -> Option<IpAddr> {
        let given =
            auditing.then_some(&self.observed).into_iter().chain([&self.real]).flat_map(|recent| {
                recent.order.iter().filter(|address| {
                    recent.names.get(address).is_some_and(|known| **known == *name)
                })
            });
        given.copied().max_by_key(IpAddr::is_ipv4)
    }

    pub(crate) fn observe(&mut self, address: IpAddr, name: &str) {
        self.observed.insert(address, name);
    }

    pub(crate) fn observed(&self, address: IpAddr) -> Option<Arc<str>> {
        self.observed.names.get(&address).cloned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assign(names: &mut Names, name: &str, now: Instant) -> Option<Ipv4Addr> {
        names.assign(name, "198.18.0.0/30".parse().unwrap(), 100, now).ok()
    }

    #[test]
    fn an_address_keeps_its_name_across_a_restart() {
        let (dir, now) = (tempfile::tempdir().unwrap(), Instant::now());
        let first = assign(&mut Names::open(dir.path().join("names")), "a.test", now).unwrap();
        let mut names = Names::open(dir.path().join("names"));
        assert_ne!(assign(&mut names, "b.test", now), Some(first));
        assert_eq!(names.name_of(first.into()).as_deref(), Some("a.test"));
    }

    #[test]
    fn a_full_pool_gives_away_only_an_address_that_was_idle_for_a_day() {
        let (dir, now) = (tempfile::tempdir().unwrap(), Instant::now());
        let mut names = Names::open(dir.path().join("names"));
        let (idle, busy) = (assign(&mut names, "idle", now), assign(&mut names, "busy", now));
        assert_eq!(assign(&mut names, "new", now + IDLE / 2), None);
        assert_eq!(assign(&mut names, "busy", now + IDLE / 2), busy);
        assert_eq!(assign(&mut names, "new", now + IDLE), idle);
        assert_eq!(assign(&mut names, "idle", now + IDLE), None);
    }

    #[test]
    fn a_line_cut_short_by_a_crash_names_nothing() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("names");
        std::fs::write(&path, "S 198.18.0.2 example.co").unwrap();
        let address = assign(&mut Names::open(path.clone()), "a.test", Instant::now()).unwrap();
        let mut names = Names::open(path);
        assert_eq!(names.name_of([198, 18, 0, 2].into()), None);
        assert_eq!(names.name_of(address.into()).as_deref(), Some("a.test"));
    }
}
