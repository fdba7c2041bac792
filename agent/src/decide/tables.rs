//! Lowers rules into entries for the kernel's two tries. `ebpf/src/rules.rs` describes the look-up.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, ensure};
use culvert_ebpf::{
    ANY_UID, AddressKey, Exact, ExactKey, MAX_EXACT, MAX_NESTING, MAX_RULE_ENTRIES, Match, Node,
    Port, PortKey, TCP, UDP,
};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use crate::policy::{Action, PortRange, Protocol, Rule};

/// Half of a map, so that a set and its replacement always fit side by side.
const MAX_ENTRIES: usize = MAX_RULE_ENTRIES / 2;

/// How many port entries a prefix may have, and still be repeated in the hash map.
const MAX_REPEATED: usize = 32;

const EVERY_PORT: [PortRange; 1] = [PortRange { first: 0, last: u16::MAX }];

/// Whether callers' UIDs can be translated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Uids {
    Known,
    /// A `deny` rule with UIDs then applies to everybody, and an `allow` rule to nobody.
    Unknown,
}

#[derive(Default)]
pub struct Tables {
    pub addresses: Vec<(AddressKey, Node)>,
    pub ports: Vec<(PortKey, Match)>,
    pub exact: Vec<(ExactKey, Exact)>,
}

/// A prefix whose single ports the hash map can repeat. `ports` are its entries in [`Tables::ports`].
struct Hashable {
    prefix: IpNet,
    parent: u16,
    ports: Range<usize>,
}

impl Hashable {
    fn host_bits(&self) -> u8 {
        self.prefix.max_prefix_len() - self.prefix.prefix_len()
    }
}

impl Tables {
    pub fn new(ruleset: u32, rules: &[Arc<Rule>], uids: Uids) -> Result<Self> {
        let mut tables = Self::default();
        // Prefixes with the same rules share their port entries.
        let mut nodes: HashMap<Vec<u32>, (u32, bool, Range<usize>)> = HashMap::new();
        // The prefixes that contain the current one, widest first.
        let mut enclosing: Vec<(IpNet, Vec<u32>)> = Vec::new();
        let mut hashable = Vec::new();
        let mut prefixes = by_prefix(rules, uids).into_iter().peekable();
        while let Some((prefix, own)) = prefixes.next() {
            while enclosing.last().is_some_and(|(outer, _)| !outer.contains(&prefix)) {
                enclosing.pop();
            }
            let mut members = own.clone();
            let mut parent = enclosing.last().map(|(outer, _)| u32::from(outer.prefix_len()));
            // The kernel follows only so many parents. At that depth a node holds their rules itself.
            if enclosing.len().is_multiple_of(MAX_NESTING) {
                members.extend(enclosing.iter().flat_map(|(_, outer)| outer));
                parent = None;
            }
            let (id, has_uids, ports) = match nodes.get(&members) {
                Some(node) => node.clone(),
                None => {
                    let (id, first) = (nodes.len() as u32, tables.ports.len());
                    let has_uids = tables.add_node(ruleset, id, rules, &members, uids)?;
                    nodes
                        .entry(members)
                        .or_insert((id, has_uids, first..tables.ports.len()))
                        .clone()
                }
            };
            let parent = parent.map_or(0, |length| AddressKey::HEAD + length) as u16;
            tables
                .addresses
                .push((key(ruleset, prefix), Node { id, parent, has_uids: has_uids.into() }));
            ensure!(tables.addresses.len() <= MAX_ENTRIES, too_many());
            let is_innermost = prefixes.peek().is_none_or(|(next, _)| !prefix.contains(next));
            // A mapped address in an IPv6 rule must not come to match IPv4.
            let is_mapped = prefix.addr().to_canonical() != prefix.addr();
            let is_plain = !is_mapped && !has_uids && ports.len() <= MAX_REPEATED;
            let is_useful =
                || prefix.prefix_len() != 0 && tables.ports[ports.clone()].iter().any(is_single);
            if is_innermost && is_plain && is_useful() {
                hashable.push(Hashable { prefix, parent, ports });
            }
            enclosing.push((prefix, own));
        }
        for is_v4 in [true, false] {
            let family = hashable.iter().filter(|one| one.prefix.addr().is_ipv4() == is_v4);
            tables.hash(ruleset, is_v4, &family.collect::<Vec<_>>());
        }
        Ok(tables)
    }

    /// Repeats one family's single ports in the hash map: those of single addresses, and those of the
    /// four most common other prefix lengths. Each length costs the kernel one more look-up.
    fn hash(&mut self, ruleset: u32, is_v4: bool, prefixes: &[&Hashable]) {
        let mut counts = [0; 128];
        prefixes.iter().for_each(|one| counts[usize::from(one.host_bits())] += 1);
        let mut common: Vec<u8> = (1..128).filter(|bits| counts[usize::from(*bits)] > 0).collect();
        common.sort_by_key(|bits| Reverse(counts[usize::from(*bits)]));
        common.resize(4, 0);
        let is_hashed = |bits| bits == 0 || common.contains(&bits);
        for one in prefixes.iter().filter(|one| is_hashed(one.host_bits())) {
            if self.exact.len() + one.ports.len() >= MAX_EXACT / 2 {
                break;
            }
            let single = self.ports[one.ports.clone()].iter().filter(|entry| is_single(entry));
            self.exact.extend(single.map(|&(PortKey { protocol, port, .. }, found)| {
                let address = one.prefix.addr().into();
                let key = ExactKey::new(ruleset, &address, one.host_bits(), protocol as u8, port);
                (key, Exact { found, parent: one.parent.into() })
            }));
        }
        let listed = common.iter().rev().fold(0, |list, bits| list << 8 | u32::from(*bits));
        if listed != 0 {
            let entry = Exact { found: Match::NONE, parent: listed };
            self.exact.push((ExactKey::lengths(ruleset, is_v4), entry));
        }
    }

    /// Adds the port entries of one node, and says whether any is for a particular UID.
    fn add_node(
        &mut self,
        ruleset: u32,
        node: u32,
        rules: &[Arc<Rule>],
        members: &[u32],
        uids: Uids,
    ) -> Result<bool> {
        let mut groups: BTreeMap<(u32, u8), Vec<(PortRange, Match)>> = BTreeMap::new();
        let mut work = 0;
        for &index in members {
            let rule = &rules[index as usize];
            let found = Match::new(index, rule.action == Action::Allow);
            let ports = if rule.ports.is_empty() { &EVERY_PORT[..] } else { &rule.ports };
            let named = rule.uids.iter().map(|uid| uid.0).filter(|_| uids == Uids::Known);
            let anyone = (rule.uids.is_empty() || uids == Uids::Unknown).then_some(ANY_UID);
            for uid in named.filter(|uid| *uid != ANY_UID).chain(anyone) {
                for (protocol, number) in [(Protocol::Tcp, TCP), (Protocol::Udp, UDP)] {
                    // A `tls` rule gets no entry, which would open all of TCP.
                    if rule.protocols.is_empty() || rule.protocols.contains(&protocol) {
                        work += ports.len();
                        ensure!(work <= MAX_ENTRIES, too_many());
                        let group = groups.entry((uid, number)).or_default();
                        group.extend(ports.iter().map(|range| (*range, found)));
                    }
                }
            }
        }
        for (&(uid, protocol), ranges) in &groups {
            for (first, end, found) in flatten(ranges) {
                self.ports.extend(prefixes(first, end).map(|(port, length)| {
                    let (bits, protocol) = (PortKey::HEAD + length, protocol.into());
                    (PortKey { bits, ruleset, node, uid, protocol, port: Port::new(port) }, found)
                }));
            }
            ensure!(self.ports.len() <= MAX_ENTRIES, too_many());
        }
        Ok(groups.keys().any(|(uid, _)| *uid != ANY_UID))
    }
}

/// Whether an entry is for one port.
fn is_single((key, _): &(PortKey, Match)) -> bool {
    key.bits == PortKey::HEAD + 16
}

fn too_many() -> String {
    format!("the rules need more than {MAX_ENTRIES} map entries: use wider ranges, or fewer UIDs")
}

/// The rules at each prefix. The order puts a prefix after every one that contains it.
fn by_prefix(rules: &[Arc<Rule>], uids: Uids) -> BTreeMap<IpNet, Vec<u32>> {
    let anywhere = [Ipv4Net::default().into(), Ipv6Net::default().into()];
    let mut found: BTreeMap<IpNet, Vec<u32>> = BTreeMap::new();
    for (index, rule) in rules.iter().enumerate() {
        if uids == Uids::Unknown && rule.action == Action::Allow && !rule.uids.is_empty() {
            continue;
        }
        let open = rule.cidrs.is_empty() && rule.hosts.is_empty();
        for prefix in if open { &anywhere[..] } else { &rule.cidrs } {
            found.entry(prefix.trunc()).or_default().push(index as u32);
        }
    }
    found
}

fn key(ruleset: u32, prefix: IpNet) -> AddressKey {
    AddressKey::new(ruleset, &prefix.addr().into(), prefix.prefix_len().into())
}

/// Cuts overlapping ranges into disjoint `(first, end, best match)`, where `end` is exclusive.
fn flatten(ranges: &[(PortRange, Match)]) -> Vec<(u32, u32, Match)> {
    let mut edges = Vec::with_capacity(ranges.len() * 2);
    for (serial, (range, found)) in ranges.iter().enumerate() {
        edges.push((u32::from(range.first), *found, serial));
        edges.push((u32::from(range.last) + 1, *found, serial));
    }
    edges.sort_unstable();
    let mut open: BTreeSet<(Match, usize)> = BTreeSet::new();
    let mut pieces: Vec<(u32, u32, Match)> = Vec::new();
    let mut from = 0;
    for (port, found, serial) in edges {
        if let Some(&(best, _)) = open.first().filter(|_| port > from) {
            match pieces.last_mut() {
                Some(last) if last.1 == from && last.2 == best => last.1 = port,
                _ => pieces.push((from, port, best)),
            }
        }
        from = port;
        if !open.remove(&(found, serial)) {
            open.insert((found, serial));
        }
    }
    pieces
}

/// The fewest `(port, prefix length)` that cover `first..end`.
fn prefixes(mut first: u32, end: u32) -> impl Iterator<Item = (u16, u32)> {
    std::iter::from_fn(move || {
        let width = first.trailing_zeros().min(end.checked_sub(first)?.checked_ilog2()?);
        let prefix = (first as u16, 16 - width);
        first += 1 << width;
        Some(prefix)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hashed_key_is_that_of_the_prefix_around_an_address() {
        for address in ["255.255.255.255", "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff"] {
            let address: std::net::IpAddr = address.parse().unwrap();
            let longest = IpNet::from(address).prefix_len();
            for host_bits in 0..longest {
                let first = IpNet::new(address, longest - host_bits).unwrap().network();
                let key = ExactKey::new(1, &address.into(), host_bits, TCP, Port::NONE);
                let expected = culvert_ebpf::Address::from(first);
                assert_eq!(&bytemuck::bytes_of(&key)[4..20], bytemuck::bytes_of(&expected));
            }
        }
    }

    #[test]
    fn every_port_is_one_prefix() {
        assert_eq!(prefixes(0, 65536).collect::<Vec<_>>(), [(0, 0)]);
    }

    #[test]
    fn a_range_is_covered_exactly() {
        let found: Vec<_> = prefixes(8000, 8101).collect();
        assert_eq!(found, [(8000, 10), (8064, 11), (8096, 14), (8100, 16)]);
    }

    #[test]
    fn a_deny_cuts_a_hole_in_an_allow() {
        let (allow, deny) = (Match::new(1, true), Match::new(0, false));
        let range = |first, last| PortRange { first, last };
        let pieces = flatten(&[(range(1, 100), allow), (range(25, 25), deny)]);
        assert_eq!(pieces, [(1, 25, allow), (25, 26, deny), (26, 101, allow)]);
    }
}
