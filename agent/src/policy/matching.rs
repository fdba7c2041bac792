//! What rules mean. The index and the kernel programs are both tested against this.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net};

use super::{Action, Effective, Protocol, Rule};
use crate::model::Caller;

/// One attempt to reach a destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query<'a> {
    /// Absent when the workload dialled a synthetic address, so that only the name is known.
    pub address: Option<IpAddr>,
    pub name: Option<&'a str>,
    pub port: u16,
    pub protocol: Protocol,
    pub uid: Caller,
}

impl Effective {
    /// The first rule that matches. `deny` rules come first.
    pub fn decide(&self, query: &Query<'_>) -> Option<&Arc<Rule>> {
        self.rules.iter().find(|rule| rule.matches(query))
    }
}

impl Rule {
    pub(crate) fn matches(&self, query: &Query<'_>) -> bool {
        self.has_protocol(query.protocol)
            && (self.ports.is_empty() || self.ports.iter().any(|range| range.contains(query.port)))
            && self.has_caller(query.uid)
            && (self.is_anywhere() || self.has_address(query.address) || self.has_name(query))
    }

    /// Whether the rule names no destination, and so matches all of them.
    pub(crate) fn is_anywhere(&self) -> bool {
        self.cidrs.is_empty() && self.hosts.is_empty()
    }

    pub(crate) fn has_protocol(&self, protocol: Protocol) -> bool {
        self.protocols.is_empty()
            || self.protocols.contains(&protocol)
            || (protocol == Protocol::Tcp && self.protocols.contains(&Protocol::Tls))
    }

    /// Whether the rule allows TCP only if it begins with a ClientHello.
    pub(crate) fn needs_hello(&self) -> bool {
        self.protocols.contains(&Protocol::Tls) && !self.protocols.contains(&Protocol::Tcp)
    }

    /// Whether the rule covers the name in a ClientHello. One without `hosts` covers any, and none.
    pub(super) fn has_server_name(&self, name: Option<&str>) -> bool {
        self.hosts.is_empty()
            || name.is_some_and(|name| self.hosts.iter().any(|host| host.matches(name)))
    }

    /// Whether every port from `first` to `last` is among the rule's.
    pub(super) fn has_ports(&self, first: u16, last: u16) -> bool {
        let mut next = first;
        while let Some(range) = self.ports.iter().find(|range| range.contains(next)) {
            if range.last >= last {
                return true;
            }
            next = range.last + 1;
        }
        self.ports.is_empty()
    }

    fn has_caller(&self, caller: Caller) -> bool {
        self.uids.is_empty()
            || match caller {
                Caller::Uid(uid) => self.uids.contains(&uid),
                Caller::Unmapped => false,
                Caller::Unknown => self.action == Action::Deny,
            }
    }

    pub(crate) fn has_address(&self, address: Option<IpAddr>) -> bool {
        let destination = destination(address);
        self.cidrs.iter().any(|range| range.contains(&destination))
    }

    /// A name is allowed only over TCP.
    pub(crate) fn has_name(&self, query: &Query<'_>) -> bool {
        (self.action == Action::Deny || query.protocol == Protocol::Tcp)
            && query.name.is_some_and(|name| self.hosts.iter().any(|host| host.matches(name)))
    }
}

/// The range that a rule must contain: the one address, or all of IPv4 when it is not known.
pub(super) fn destination(address: Option<IpAddr>) -> IpNet {
    address.map_or(Ipv4Net::default().into(), |address| address.to_canonical().into())
}
