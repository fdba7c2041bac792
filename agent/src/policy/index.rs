//! [`Effective::decide`] without the scan of every rule.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::matching::destination;
use super::{Action, Effective, Protocol, Query, Rule};

/// A rule with at most this many single ports is indexed under each of them. Any other rule is
/// indexed without a port.
const INDEXED_PORTS: usize = 4;

/// The destination that a rule is indexed under, together with a port.
#[derive(Clone, Copy, Hash)]
enum Key<'a> {
    Anywhere,
    Range(IpNet),
    /// A whole name, or the labels after a pattern's last wildcard.
    Suffix(&'a str),
}

/// Finds the few rules that could match, and leaves the verdict to [`Rule::matches`]. It therefore
/// stores only hashes, at twelve bytes an entry, and a collision costs one more comparison.
#[derive(Clone, Debug)]
pub struct Index {
    rules: Vec<Arc<Rule>>,
    /// A key's hash, a port and a rule's position, sorted.
    entries: Vec<(u32, Option<u16>, u32)>,
    /// The hash of every host pattern's suffix, whatever its ports.
    suffixes: BTreeSet<u32>,
    prefix_lengths: BTreeSet<u8>,
    hasher: RandomState,
}

impl Index {
    pub fn new(effective: &Effective) -> Self {
        Self::of(&effective.rules)
    }

    pub(super) fn of(rules: &[Arc<Rule>]) -> Self {
        let (hasher, mut entries) = (RandomState::new(), Vec::new());
        for (position, rule) in rules.iter().enumerate() {
            let few = (1..=INDEXED_PORTS).contains(&rule.ports.len());
            let ports = match few && rule.ports.iter().all(|ports| ports.first == ports.last) {
                true => rule.ports.iter().map(|ports| Some(ports.first)).collect(),
                false => vec![None],
            };
            let ranges = rule.cidrs.iter().map(|range| Key::Range(*range));
            let names = rule.hosts.iter().map(|host| Key::Suffix(host.suffix()));
            let keys = ranges.chain(names).chain(rule.is_anywhere().then_some(Key::Anywhere));
            let keys = keys.flat_map(|key| ports.iter().map(move |port| (key, *port)));
            entries.extend(
                keys.map(|(key, port)| (hasher.hash_one(key) as u32, port, position as u32)),
            );
        }
        entries.sort_unstable();
        entries.dedup();
        entries.shrink_to_fit();
        let prefix_lengths = rules.iter().flat_map(|r| &r.cidrs).map(IpNet::prefix_len).collect();
        let hosts = rules.iter().flat_map(|rule| &rule.hosts);
        let suffixes = hosts.map(|host| hasher.hash_one(host.suffix()) as u32).collect();
        Self { rules: rules.to_vec(), entries, suffixes, prefix_lengths, hasher }
    }

    /// The same answer as [`Effective::decide`].
    pub fn decide(&self, query: &Query<'_>) -> Option<&Arc<Rule>> {
        let range = Some(destination(query.address));
        self.first(range, query.name, query.port, usize::MAX, |rule| rule.matches(query))
    }

    /// The first `allow` rule that matches both a dial and the name in its ClientHello.
    pub(crate) fn allows_hello(&self, dial: &Query<'_>, name: Option<&str>) -> Option<&Arc<Rule>> {
        self.first(Some(destination(dial.address)), dial.name, dial.port, usize::MAX, |rule| {
            rule.action == Action::Allow && rule.matches(dial) && rule.has_server_name(name)
        })
    }

    /// A `deny` rule that refuses this name over TCP, whatever the port and the user.
    pub fn denies_name(&self, name: &str) -> Option<&Arc<Rule>> {
        if self.suffixes.is_empty() {
            return None;
        }
        self.first(None, Some(name), 0, usize::MAX, |rule| {
            rule.action == Action::Deny
                && rule.uids.is_empty()
                && rule.has_protocol(Protocol::Tcp)
                && rule.has_ports(1, u16::MAX)
                && rule.hosts.iter().any(|host| host.matches(name))
        })
    }

    /// Returns false only if no rule's `hosts` match this name, which is in lower case and has no
    /// trailing dot.
    pub(crate) fn may_name(&self, name: &str) -> bool {
        let is_indexed = |suffix| self.suffixes.contains(&(self.hasher.hash_one(suffix) as u32));
        !self.suffixes.is_empty() && suffixes(Some(name)).any(is_indexed)
    }

    /// The positions of the rules that could match a name or an address, on any port. The name is as
    /// for [`Self::may_name`].
    pub(crate) fn candidates<'a>(
        &'a self,
        address: Option<IpAddr>,
        name: Option<&'a str>,
    ) -> impl Iterator<Item = usize> {
        self.keys(Some(destination(address)), name).flat_map(|key| {
            let hash = self.hasher.hash_one(key) as u32;
            let bucket = &self.entries[self.entries.partition_point(|entry| entry.0 < hash)..];
            bucket.iter().take_while(move |entry| entry.0 == hash).map(|entry| entry.2 as usize)
        })
    }

    /// The keys of the rules that could match all of `range`, or `name`.
    fn keys<'a>(
        &'a self,
        range: Option<IpNet>,
        name: Option<&'a str>,
    ) -> impl Iterator<Item = Key<'a>> {
        let ranges = range.into_iter().flat_map(|range| {
            let lengths = self.prefix_lengths.range(..=range.prefix_len());
            lengths.filter_map(move |length| IpNet::new(range.addr(), *length).ok())
        });
        let ranges = ranges.map(|range| Key::Range(range.trunc()));
        ranges.chain(suffixes(name).map(Key::Suffix)).chain([Key::Anywhere])
    }

    /// Finds the first rule before position `before` that `accept` takes. The candidates are the
    /// rules that could match `port`, and either all of `range` or `name`.
    pub(super) fn first(
        &self,
        range: Option<IpNet>,
        name: Option<&str>,
        port: u16,
        mut before: usize,
        mut accept: impl FnMut(&Rule) -> bool,
    ) -> Option<&Arc<Rule>> {
        let name = name.map(|name| name.strip_suffix('.').unwrap_or(name).to_ascii_lowercase());
        let hashes = self.keys(range, name.as_deref()).map(|key| self.hasher.hash_one(key) as u32);

        let mut found = None;
        for key in hashes.flat_map(|hash| [(hash, None), (hash, Some(port))]) {
            let start = self.entries.partition_point(|entry| (entry.0, entry.1) < key);
            let bucket = self.entries[start..].iter().take_while(|entry| (entry.0, entry.1) == key);
            let mut ahead = bucket.map(|entry| entry.2 as usize).take_while(|at| *at < before);
            if let Some(position) = ahead.find(|at| accept(&self.rules[*at])) {
                (found, before) = (Some(&self.rules[position]), position);
            }
        }
        found
    }
}

/// Yields a name, each of its parent domains, and last the empty string.
fn suffixes(name: Option<&str>) -> impl Iterator<Item = &str> {
    std::iter::successors(name, |rest| {
        (!rest.is_empty()).then(|| rest.split_once('.').map_or("", |(_, rest)| rest))
    })
}
