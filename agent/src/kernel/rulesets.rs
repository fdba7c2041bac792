//! Rule sets in the kernel's tries.
//!
//! A set is written whole under a new id before any sandbox points to it, and never changes. So a
//! full map, or a crash, leaves every sandbox with the rules it had.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use culvert_ebpf::{AddressKey, Exact, ExactKey, Match, Node, PortKey};

use super::sys::Map;
use crate::decide::{Rules, Tables, Uids};

/// How long an unused set stays: a program may be half-way through it, and events still name it.
const GRACE: Duration = Duration::from_secs(2);

/// A set that stays in the kernel while this is held.
pub(crate) struct Ruleset {
    pub id: u32,
    pub rules: Arc<Rules>,
    uids: Uids,
}

struct Loaded {
    set: Arc<Ruleset>,
    entries: (usize, usize),
    unused_since: Option<Instant>,
}

pub(crate) struct Rulesets {
    addresses: Map<AddressKey, Node>,
    ports: Map<PortKey, Match>,
    exact: Map<ExactKey, Exact>,
    loaded: Vec<Loaded>,
    failed: Vec<(Arc<Rules>, String, Instant)>,
    /// The keys that earlier agents wrote. They stay until no sandbox points to their set.
    inherited: (Vec<AddressKey>, Vec<PortKey>, Vec<ExactKey>),
    /// When each of those sets was last seen in use.
    inherited_seen: HashMap<u32, Instant>,
    last_id: u32,
}

impl Rulesets {
    pub(super) fn new(
        addresses: Map<AddressKey, Node>,
        ports: Map<PortKey, Match>,
        exact: Map<ExactKey, Exact>,
    ) -> Result<Self> {
        let inherited = (
            addresses.keys(addresses.capacity)?,
            ports.keys(ports.capacity)?,
            exact.keys(exact.capacity)?,
        );
        let ids = inherited.0.iter().map(|key| key.ruleset);
        let ids = ids.chain(inherited.1.iter().map(|key| key.ruleset));
        let last_id = ids.chain(inherited.2.iter().map(|key| key.ruleset)).max().unwrap_or(0);
        Ok(Self {
            addresses,
            ports,
            exact,
            loaded: Vec::new(),
            failed: Vec::new(),
            inherited,
            inherited_seen: HashMap::new(),
            last_id,
        })
    }

    /// Keeps an id from being given out again. A set with no entries leaves no other trace of its id.
    pub(crate) fn reserve(&mut self, id: u32) {
        self.last_id = self.last_id.max(id);
        self.inherited_seen.insert(id, Instant::now());
    }

    /// The set for these rules, which sandboxes with the same policies share.
    pub(crate) fn get(&mut self, rules: &Arc<Rules>, uids: Uids) -> Result<Arc<Ruleset>> {
        let uids = if rules.names_uids() { uids } else { Uids::Known };
        let same = |set: &Ruleset| Arc::ptr_eq(&set.rules, rules) && set.uids == uids;
        if let Some(found) = self.loaded.iter_mut().find(|loaded| same(&loaded.set)) {
            found.unused_since = None;
            return Ok(Arc::clone(&found.set));
        }
        // Many sandboxes share a set, and each would otherwise try the same failing write.
        self.failed.retain(|(_, _, when)| when.elapsed() < GRACE);
        if let Some((_, cause, _)) = self.failed.iter().find(|(set, ..)| Arc::ptr_eq(set, rules)) {
            return Err(anyhow!("{cause}"));
        }
        self.load(rules, uids).inspect_err(|error| {
            self.failed.push((Arc::clone(rules), format!("{error:#}"), Instant::now()));
        })
    }

    fn load(&mut self, rules: &Arc<Rules>, uids: Uids) -> Result<Arc<Ruleset>> {
        self.last_id += 1;
        let tables = Tables::new(self.last_id, &rules.effective.rules, uids)?;
        if let Err(error) = self.write(&tables) {
            self.erase(&tables)?;
            let full = error.raw_os_error() == Some(libc::ENOSPC);
            let cause = if full { "the rule map is full" } else { "cannot write the rule map" };
            return Err(anyhow!(error).context(cause));
        }
        let set = Arc::new(Ruleset { id: self.last_id, rules: Arc::clone(rules), uids });
        let entries = (tables.addresses.len(), tables.ports.len());
        self.loaded.push(Loaded { set: Arc::clone(&set), entries, unused_since: None });
        Ok(set)
    }

    fn write(&self, tables: &Tables) -> io::Result<()> {
        tables.ports.iter().try_for_each(|(key, value)| self.ports.insert(key, value))?;
        tables.addresses.iter().try_for_each(|(key, value)| self.addresses.insert(key, value))?;
        // The hash map only speeds up look-ups, so it may be full.
        let _ = tables.exact.iter().try_for_each(|(key, value)| self.exact.insert(key, value));
        Ok(())
    }

    fn erase(&self, tables: &Tables) -> io::Result<()> {
        tables.exact.iter().try_for_each(|(key, _)| self.exact.remove(key))?;
        tables.addresses.iter().try_for_each(|(key, _)| self.addresses.remove(key))?;
        tables.ports.iter().try_for_each(|(key, _)| self.ports.remove(key))
    }

    /// Erases the sets that have been unused for long enough. Returns true if others still wait.
    pub(crate) fn sweep(&mut self, now: Instant) -> Result<bool> {
        let mut waiting = false;
        for index in (0..self.loaded.len()).rev() {
            let loaded = &mut self.loaded[index];
            if Arc::strong_count(&loaded.set) > 1 {
                continue;
            }
            if now < *loaded.unused_since.get_or_insert(now) + GRACE {
                waiting = true;
                continue;
            }
            // Compiling again costs less than keeping every key in memory.
            let set = self.loaded.swap_remove(index).set;
            self.erase(&Tables::new(set.id, &set.rules.effective.rules, set.uids)?)?;
        }
        Ok(waiting)
    }

    pub(crate) fn has_inherited(&self) -> bool {
        !self.inherited.0.is_empty() || !self.inherited.1.is_empty() || !self.inherited.2.is_empty()
    }

    /// Erases what earlier agents wrote, except the sets that are `in_use`, or were within the grace
    /// period. Returns true if a later call may erase more.
    pub(crate) fn sweep_inherited(&mut self, in_use: HashSet<u32>) -> io::Result<bool> {
        let (now, seen) = (Instant::now(), &mut self.inherited_seen);
        seen.extend(in_use.iter().map(|id| (*id, now)));
        seen.retain(|_, at| now < *at + GRACE);
        let keep: HashSet<u32> = seen.keys().copied().collect();
        for key in self.inherited.0.extract_if(.., |key| !keep.contains(&key.ruleset)) {
            self.addresses.remove(&key)?;
        }
        for key in self.inherited.1.extract_if(.., |key| !keep.contains(&key.ruleset)) {
            self.ports.remove(&key)?;
        }
        for key in self.inherited.2.extract_if(.., |key| !keep.contains(&key.ruleset)) {
            self.exact.remove(&key)?;
        }
        self.inherited.2.shrink_to_fit();
        self.inherited.0.shrink_to_fit();
        self.inherited.1.shrink_to_fit();
        Ok(keep.len() > in_use.len())
    }

    /// How many entries the address trie and the port trie have room for.
    pub(crate) fn capacities(&self) -> (usize, usize) {
        (self.addresses.capacity, self.ports.capacity)
    }

    /// How many entries the address trie and the port trie hold.
    pub(crate) fn entries(&self) -> (usize, usize) {
        let inherited = (self.inherited.0.len(), self.inherited.1.len());
        let counts = self.loaded.iter().map(|loaded| loaded.entries);
        counts.fold(inherited, |sum, next| (sum.0 + next.0, sum.1 + next.1))
    }
}
