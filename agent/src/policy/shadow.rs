//! Finds rules that never decide, because earlier ones match all that they do.

use std::sync::Arc;

use ipnet::IpNet;

use super::{HostPattern, Index, Protocol, Rule};

/// How many list items may be compared for one policy. The index keeps real policies far below
/// this, but thousands of rules can share one destination, and each must then be compared with the
/// rest.
const BUDGET: usize = 30_000_000;

pub(super) struct Shadows<'a> {
    rules: &'a [Arc<Rule>],
    index: Index,
    spent: usize,
}

impl<'a> Shadows<'a> {
    /// `rules` are in the order in which they are tried.
    pub(crate) fn new(rules: &'a [Arc<Rule>]) -> Self {
        Self { rules, index: Index::of(rules), spent: 0 }
    }

    /// Whether the budget is spent, so that no more shadowed rules are found.
    pub(crate) fn exhausted(&self) -> bool {
        self.spent > BUDGET
    }

    /// For each destination of the rule at `position`, an earlier rule that covers it, if one does.
    pub(crate) fn of(&mut self, position: usize) -> impl Iterator<Item = Option<Arc<Rule>>> {
        let rule = &self.rules[position];
        let ranges = rule.cidrs.iter().map(|range| (Some(*range), None));
        let hosts = rule.hosts.iter().map(|host| (None, Some(host)));
        let destinations = ranges.chain(hosts).chain(rule.is_anywhere().then_some((None, None)));
        destinations.map(move |(range, host)| self.cover(position, range, host))
    }

    fn cover(
        &mut self,
        position: usize,
        range: Option<IpNet>,
        host: Option<&HostPattern>,
    ) -> Option<Arc<Rule>> {
        let rule = &self.rules[position];
        let port = rule.ports.first().map_or(0, |ports| ports.first);
        let name = host.map(HostPattern::suffix);
        let covers = |earlier: &Rule| {
            self.spent += 1 + earlier.cidrs.len() + earlier.hosts.len();
            self.spent +=
                earlier.ports.len() * rule.ports.len() + earlier.uids.len() * rule.uids.len();
            self.spent > BUDGET
                || (is_wider(earlier, rule)
                    && (earlier.is_anywhere()
                        || range
                            .is_some_and(|range| earlier.cidrs.iter().any(|c| c.contains(&range)))
                        || host.is_some_and(|host| earlier.hosts.iter().any(|h| h.covers(host)))))
        };
        let found = self.index.first(range, name, port, position, covers);
        found.filter(|_| self.spent <= BUDGET).cloned()
    }
}

/// Whether `wide` has every user, port and protocol of `narrow`, for as long. A budget does not make
/// it cover less, because a rule that has spent it still decides.
fn is_wider(wide: &Rule, narrow: &Rule) -> bool {
    let users = !narrow.uids.is_empty() && narrow.uids.iter().all(|uid| wide.uids.contains(uid));
    (wide.uids.is_empty() || users)
        && wide.outlives(narrow)
        && (!wide.needs_hello() || (narrow.needs_hello() && has_server_names(wide, narrow)))
        && narrow.ports.iter().all(|ports| wide.has_ports(ports.first, ports.last))
        && (!narrow.ports.is_empty() || wide.has_ports(1, u16::MAX))
        && [Protocol::Tcp, Protocol::Udp]
            .into_iter()
            .all(|protocol| wide.has_protocol(protocol) || !narrow.has_protocol(protocol))
}

/// Whether `wide` accepts every name in a ClientHello that `narrow` does.
fn has_server_names(wide: &Rule, narrow: &Rule) -> bool {
    wide.hosts.is_empty() || wide.hosts == narrow.hosts || wide.cidrs.is_empty()
}
