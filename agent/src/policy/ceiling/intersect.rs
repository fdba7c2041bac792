//! What two `allow` rules both open. Where one rule cannot say that exactly, the result is narrower.

use std::borrow::Cow;
use std::sync::Arc;

use ipnet::IpNet;

use crate::policy::{HostPattern, PortRange, Protocol, Rule};

/// How much TCP a rule opens.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Tcp {
    None,
    Tls,
    All,
}

fn tcp(rule: &Rule) -> Tcp {
    match rule.has_protocol(Protocol::Tcp) {
        false => Tcp::None,
        true if rule.needs_hello() => Tcp::Tls,
        true => Tcp::All,
    }
}

/// Whether a ClientHello must name one of the rule's `hosts`, whatever was dialled.
fn checks_name(rule: &Rule) -> bool {
    rule.needs_hello() && !rule.hosts.is_empty()
}

/// The names that a rule opens. A name can resolve to any address, so no range but `0.0.0.0/0`
/// holds one.
pub(super) fn names(rule: &Rule) -> Cow<'_, [HostPattern]> {
    match tcp(rule) {
        Tcp::None => Cow::Borrowed(&[]),
        _ if rule.is_anywhere() || rule.has_address(None) && !checks_name(rule) => {
            Cow::Owned(vec![HostPattern("**".into())])
        }
        _ => Cow::Borrowed(&rule.hosts),
    }
}

/// The part of `rule` that `entry` opens too. It is equal to `rule` if that is all of it.
pub(super) fn rules(rule: &Rule, entry: &Rule, steps: &mut usize) -> Option<Rule> {
    let mut tcp = tcp(rule).min(tcp(entry));
    let udp = rule.has_protocol(Protocol::Udp) && entry.has_protocol(Protocol::Udp);
    let ports = narrowed(&rule.ports, &entry.ports, |a, b| {
        let (first, last) = (a.first.max(b.first), a.last.min(b.last));
        (first <= last).then_some(PortRange { first, last })
    })?;
    let uids = narrowed(&rule.uids, &entry.uids, |a, b| (a == b).then_some(*a))?;

    let (cidrs, mut hosts) = match (rule.is_anywhere(), entry.is_anywhere()) {
        (_, true) => (rule.cidrs.clone(), rule.hosts.clone()),
        (true, false) => (entry.cidrs.clone(), entry.hosts.clone()),
        (false, false) => {
            let cidrs = pairwise(&rule.cidrs, &entry.cidrs, |a, b| {
                b.contains(a).then_some(*a).or(a.contains(b).then_some(*b))
            });
            let by_name = !rule.hosts.is_empty() || !entry.hosts.is_empty();
            let hosts = match rule.has_address(None) && entry.has_address(None) {
                // Both open every name by their ranges.
                true if !checks_name(rule) && !checks_name(entry) => Vec::new(),
                _ if by_name => patterns(&names(rule), &names(entry), steps),
                _ => Vec::new(),
            };
            (cidrs, hosts)
        }
    };
    // Without `hosts`, a rule for `tls` would accept any name in a hello.
    if hosts.is_empty() && (checks_name(rule) || checks_name(entry)) {
        tcp = Tcp::None;
    }
    if tcp == Tcp::None {
        hosts.clear();
    }
    let is_anywhere = rule.is_anywhere() && entry.is_anywhere();
    if tcp == Tcp::None && !udp || cidrs.is_empty() && hosts.is_empty() && !is_anywhere {
        return None;
    }
    let protocols = match (tcp, udp) == (self::tcp(rule), rule.has_protocol(Protocol::Udp)) {
        true => rule.protocols.clone(),
        false => {
            let all = [(Protocol::Tcp, tcp == Tcp::All), (Protocol::Tls, tcp == Tcp::Tls)];
            let all = all.into_iter().chain([(Protocol::Udp, udp)]);
            all.filter_map(|(protocol, is_open)| is_open.then_some(protocol)).collect()
        }
    };
    Some(Rule {
        action: rule.action,
        policy: rule.policy.clone(),
        name: rule.name.clone(),
        cidrs,
        hosts,
        ports,
        protocols,
        uids,
        public_only: rule.public_only || entry.public_only,
        until: rule.until.into_iter().chain(entry.until).min(),
        max_sent: rule.max_sent,
    })
}

/// The names that both lists match.
pub(super) fn patterns(
    a: &[HostPattern],
    b: &[HostPattern],
    steps: &mut usize,
) -> Vec<HostPattern> {
    let mut both = Vec::new();
    for a in a {
        match b.iter().any(|b| b.covers(a)) {
            true => both.push(a.clone()),
            false => both.extend(b.iter().flat_map(|b| a.intersect(b, steps))),
        }
    }
    both.dedup();
    both
}

fn pairwise<T: PartialEq>(a: &[T], b: &[T], both: impl Fn(&T, &T) -> Option<T>) -> Vec<T> {
    let mut all: Vec<T> = a.iter().flat_map(|a| b.iter().filter_map(|b| both(a, b))).collect();
    all.dedup();
    all
}

/// For lists in which empty means any. `None` if they have nothing in common.
fn narrowed<T: Clone + PartialEq>(
    a: &[T],
    b: &[T],
    both: impl Fn(&T, &T) -> Option<T>,
) -> Option<Vec<T>> {
    if a.is_empty() || b.is_empty() {
        return Some([a, b].concat());
    }
    Some(pairwise(a, b, both)).filter(|all| !all.is_empty())
}

/// One destination of a rule.
#[derive(Clone, Copy)]
enum To<'a> {
    Range(IpNet),
    Name(&'a HostPattern),
}

/// The destinations of `rule` that `entries` do not open in full.
pub(super) fn beyond(rule: &Rule, entries: &[Arc<Rule>]) -> Vec<String> {
    let is_wide = |entry: &&Arc<Rule>| {
        let has_users = !rule.uids.is_empty() && rule.uids.iter().all(|id| entry.uids.contains(id));
        (entry.uids.is_empty() || has_users) && entry.outlives(rule)
    };
    let entries: Vec<_> = entries.iter().filter(is_wide).map(|one| (one, names(one))).collect();
    let is_open = |to: To<'_>, protocol: Protocol| {
        let opening = entries.iter().filter(|(entry, names)| {
            let has_protocol = match protocol {
                Protocol::Udp => entry.has_protocol(protocol),
                _ => tcp(entry) >= tcp(rule),
            };
            has_protocol
                && match to {
                    To::Name(name) => {
                        names.iter().any(|own| own.covers(name))
                            && (rule.public_only || !entry.public_only)
                    }
                    To::Range(range) => {
                        (entry.is_anywhere() || entry.cidrs.iter().any(|own| own.contains(&range)))
                            && (protocol == Protocol::Udp
                                || !checks_name(entry)
                                || checks_name(rule))
                    }
                }
        });
        has_ports(opening.map(|(entry, _)| &***entry), &rule.ports)
    };
    let is_within = |to: To<'_>| {
        let udp = rule.has_protocol(Protocol::Udp) && matches!(to, To::Range(_));
        (tcp(rule) == Tcp::None || is_open(to, Protocol::Tcp))
            && (!udp || is_open(to, Protocol::Udp))
    };
    // All of IPv4 stands for every name too.
    let has_names = checks_name(rule) || is_within(To::Name(&HostPattern("**".into())));
    let is_within = |to: To<'_>| {
        is_within(to)
            && (has_names || !matches!(to, To::Range(IpNet::V4(all)) if all.prefix_len() == 0))
    };
    if rule.is_anywhere() {
        let families = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        let is_all = families.into_iter().all(|range| is_within(To::Range(range)));
        return Vec::from_iter((!is_all).then(|| "any destination".into()));
    }
    let names = rule.hosts.iter().filter(|name| !is_within(To::Name(name)));
    let ranges = rule.cidrs.iter().filter(|range| !is_within(To::Range(**range)));
    names.map(ToString::to_string).chain(ranges.map(ToString::to_string)).collect()
}

/// Whether the entries between them have all of `wanted`, which is every port if it is empty.
fn has_ports<'a>(entries: impl Iterator<Item = &'a Rule>, wanted: &[PortRange]) -> bool {
    const ALL: &[PortRange] = &[PortRange { first: 1, last: u16::MAX }];
    let or_all = |ports: &'a [PortRange]| if ports.is_empty() { ALL } else { ports };
    let mut open: Vec<_> = entries.flat_map(|entry| or_all(&entry.ports)).collect();
    open.sort();
    (if wanted.is_empty() { ALL } else { wanted }).iter().all(|ports| {
        let reach = |next: u32, range: &&PortRange| match u32::from(range.first) <= next {
            true => next.max(u32::from(range.last) + 1),
            false => next,
        };
        open.iter().fold(ports.first.max(1).into(), reach) > u32::from(ports.last)
    })
}
