//! Rule sets in the kernel's tries.
//!
//! A set is written whole under a new id before any sandbox points to it, and never changes. So a
//! full map, or a crash, leaves every sandbox with the rules it had.

use std::collections::{HashMap, HashSet};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use bytemuck::Pod;
use culvert_ebpf::{
    AddressKey, BudgetKey, Exact, ExactKey, Match, Node, PortKey, RuleKey, RuleLimits,
};

use super::Pins;
use super::sys::Map;
use crate::decide::{Rules, Tables, Uids};
use crate::host::clock;
use crate::policy::{Action, Rule};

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

/// One of the maps that hold rule sets.
struct RuleMap<K, V> {
    map: Map<K, V>,
    /// The keys that earlier agents wrote, with their sets. They stay until no sandbox points to those.
    inherited: Vec<(u32, K)>,
}

impl<K: Pod, V: Pod> RuleMap<K, V> {
    fn open(pin: &Path, set_of: fn(&K) -> u32) -> Result<Self> {
        let map = Map::open(pin)?;
        let inherited =
            map.keys(map.capacity)?.into_iter().map(|key| (set_of(&key), key)).collect();
        Ok(Self { map, inherited })
    }

    fn last_inherited(&self) -> Option<u32> {
        self.inherited.iter().map(|(set, _)| *set).max()
    }

    fn write(&self, entries: &[(K, V)]) -> io::Result<()> {
        entries.iter().try_for_each(|(key, value)| self.map.insert(key, value))
    }

    fn erase(&self, entries: &[(K, V)]) -> io::Result<()> {
        entries.iter().try_for_each(|(key, _)| self.map.remove(key))
    }

    fn retain_inherited(&mut self, keep: &HashSet<u32>) -> io::Result<()> {
        for (_, key) in self.inherited.extract_if(.., |(set, _)| !keep.contains(set)) {
            self.map.remove(&key)?;
        }
        self.inherited.shrink_to_fit();
        Ok(())
    }
}

pub(crate) struct Rulesets {
    addresses: RuleMap<AddressKey, Node>,
    ports: RuleMap<PortKey, Match>,
    exact: RuleMap<ExactKey, Exact>,
    limits: RuleMap<RuleKey, RuleLimits>,
    loaded: Vec<Loaded>,
    failed: Vec<(Arc<Rules>, String, Instant)>,
    /// When each of the earlier agents' sets was last seen in use.
    inherited_seen: HashMap<u32, Instant>,
    last_id: u32,
}

impl Rulesets {
    pub(super) fn open(pins: &Pins) -> Result<Self> {
        let mut sets = Self {
            addresses: RuleMap::open(&pins.map("ADDRESSES"), |key: &AddressKey| key.ruleset)?,
            ports: RuleMap::open(&pins.map("PORTS"), |key: &PortKey| key.ruleset)?,
            exact: RuleMap::open(&pins.map("EXACT"), |key: &ExactKey| key.ruleset)?,
            limits: RuleMap::open(&pins.map("RULE_LIMITS"), |key: &RuleKey| key.ruleset)?,
            loaded: Vec::new(),
            failed: Vec::new(),
            inherited_seen: HashMap::new(),
            last_id: 0,
        };
        sets.last_id = sets.last_inherited().unwrap_or(0);
        Ok(sets)
    }

    fn last_inherited(&self) -> Option<u32> {
        let tries = self.addresses.last_inherited().max(self.ports.last_inherited());
        tries.max(self.exact.last_inherited()).max(self.limits.last_inherited())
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
        let limits = limits(self.last_id, rules);
        if let Err(error) = self.write(&tables, &limits) {
            self.erase(&tables, &limits)?;
            let full = matches!(error.raw_os_error(), Some(libc::ENOSPC | libc::E2BIG));
            let cause = if full { "the rule map is full" } else { "cannot write the rule map" };
            return Err(anyhow!(error).context(cause));
        }
        let set = Arc::new(Ruleset { id: self.last_id, rules: Arc::clone(rules), uids });
        let entries = (tables.addresses.len(), tables.ports.len());
        self.loaded.push(Loaded { set: Arc::clone(&set), entries, unused_since: None });
        Ok(set)
    }

    fn write(&self, tables: &Tables, limits: &[(RuleKey, RuleLimits)]) -> io::Result<()> {
        self.limits.write(limits)?;
        self.ports.write(&tables.ports)?;
        self.addresses.write(&tables.addresses)?;
        // The hash map only speeds up look-ups, so it may be full.
        let _ = self.exact.write(&tables.exact);
        Ok(())
    }

    fn erase(&self, tables: &Tables, limits: &[(RuleKey, RuleLimits)]) -> io::Result<()> {
        self.exact.erase(&tables.exact)?;
        self.addresses.erase(&tables.addresses)?;
        self.ports.erase(&tables.ports)?;
        self.limits.erase(limits)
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
            let tables = Tables::new(set.id, &set.rules.effective.rules, set.uids)?;
            self.erase(&tables, &limits(set.id, &set.rules))?;
        }
        Ok(waiting)
    }

    pub(crate) fn has_inherited(&self) -> bool {
        self.last_inherited().is_some()
    }

    /// Erases what earlier agents wrote, except the sets that are `in_use`, or were within the grace
    /// period. Returns true if a later call may erase more.
    pub(crate) fn sweep_inherited(&mut self, in_use: HashSet<u32>) -> io::Result<bool> {
        let (now, seen) = (Instant::now(), &mut self.inherited_seen);
        seen.extend(in_use.iter().map(|id| (*id, now)));
        seen.retain(|_, at| now < *at + GRACE);
        let keep: HashSet<u32> = seen.keys().copied().collect();
        self.addresses.retain_inherited(&keep)?;
        self.ports.retain_inherited(&keep)?;
        self.exact.retain_inherited(&keep)?;
        self.limits.retain_inherited(&keep)?;
        Ok(keep.len() > in_use.len())
    }

    /// How many entries the address trie and the port trie have room for.
    pub(crate) fn capacities(&self) -> (usize, usize) {
        (self.addresses.map.capacity, self.ports.map.capacity)
    }

    /// How many entries the address trie and the port trie hold.
    pub(crate) fn entries(&self) -> (usize, usize) {
        let inherited = (self.addresses.inherited.len(), self.ports.inherited.len());
        let counts = self.loaded.iter().map(|loaded| loaded.entries);
        counts.fold(inherited, |sum, next| (sum.0 + next.0, sum.1 + next.1))
    }
}

/// The entries for the rules that have `until` or `maxSent`. Their deadlines hold until a clock is set.
fn limits(ruleset: u32, rules: &Rules) -> Vec<(RuleKey, RuleLimits)> {
    let entry = |(index, rule): (u32, &Arc<Rule>)| {
        let [boot_deadline, tai_deadline] =
            rule.until.map_or([RuleLimits::NEVER; 2], clock::deadlines);
        let budget = rules.budget_of(rule).map_or(BudgetKey::SANDBOX, |budget| budget.id);
        let key = RuleKey { ruleset, rule: Match::new(index, rule.action == Action::Allow) };
        (key, RuleLimits { boot_deadline, tai_deadline, budget })
    };
    let all = (0..).zip(&rules.effective.rules);
    all.filter(|(_, rule)| rule.until.is_some() || rule.max_sent.is_some()).map(entry).collect()
}
