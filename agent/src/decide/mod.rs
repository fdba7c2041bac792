//! Turns merged policies into verdicts, and into the tables that the kernel holds. It does no I/O.

mod clauses;
mod config;
mod hello;
mod limits;
mod public;
mod tables;
#[cfg(test)]
mod tests;
mod verdicts;

use std::sync::{Arc, OnceLock};

use jiff::Timestamp;

pub(crate) use clauses::{Allowance, Ruling};
pub(crate) use config::{Exemption, Placement, config, uid_ranges};
pub(crate) use limits::BudgetSpec;
pub use tables::{Tables, Uids};
pub(crate) use verdicts::{Decision, Simulator, is_localhost, is_reserved};

use crate::policy::{Action, Effective, Index, Rule};

/// The merged rules of every sandbox that the same policies select.
pub(crate) struct Rules {
    pub effective: Effective,
    pub index: Index,
    /// The sandbox's own comes first.
    pub budgets: Vec<BudgetSpec>,
    pub next_expiry: Option<Timestamp>,
    names_uids: bool,
    allows_hosts: bool,
    allows_names: bool,
    pub names_hosts: bool,
    /// The `tls` rules that match addresses, which only the relay applies.
    tls_by_address: Vec<Arc<Rule>>,
    without_proxy: OnceLock<Arc<Self>>,
}

impl Rules {
    #[cfg(test)]
    pub(crate) fn new(policies: &[Arc<crate::policy::Policy>]) -> Self {
        Effective::merge(policies).into()
    }

    pub(crate) fn names_uids(&self) -> bool {
        self.names_uids
    }

    /// Whether an `allow` rule may cover a name.
    pub(crate) fn allows_names(&self) -> bool {
        self.allows_names
    }

    /// Whether a fenced sandbox has a use for the agent's DNS and relay.
    pub(crate) fn needs_gateway(&self) -> bool {
        let Effective { dns, proxy, .. } = &self.effective;
        let uses_names = self.allows_names || self.names_hosts || !dns.resolve.is_empty();
        let uses_proxy = proxy.redirect && !self.has_loopback_proxy();
        uses_names || uses_proxy || self.checks_hellos()
    }

    /// The rules for a sandbox with a gateway. Nothing outside can reach a proxy on its loopback, so
    /// nothing is redirected to one.
    pub(crate) fn for_gateway(self: &Arc<Self>) -> &Arc<Self> {
        if !self.has_loopback_proxy() {
            return self;
        }
        self.without_proxy.get_or_init(|| {
            let mut effective = self.effective.clone();
            effective.proxy.redirect = false;
            Arc::new(effective.into())
        })
    }

    fn has_loopback_proxy(&self) -> bool {
        self.effective.proxy.address.as_written().ip().is_loopback()
    }

    /// Whether a fence lets DNS questions go direct to any address.
    pub(crate) fn allows_a_resolver(&self) -> bool {
        self.effective.rules.iter().any(|rule| {
            let is_by_address = rule.is_anywhere() || !rule.cidrs.is_empty();
            let has_port =
                rule.ports.is_empty() || rule.ports.iter().any(|range| range.contains(53));
            rule.action == Action::Allow && is_by_address && has_port && rule.uids.is_empty()
        })
    }

    /// Whether a name gets its real addresses, instead of a synthetic one.
    pub(crate) fn resolves(&self, name: &str) -> bool {
        self.effective.dns.resolve.iter().any(|pattern| pattern.matches(name))
    }
}

impl From<Effective> for Rules {
    fn from(effective: Effective) -> Self {
        let allows = |test: fn(&Rule) -> bool| {
            effective.rules.iter().any(|rule| rule.action == Action::Allow && test(rule))
        };
        let allows_hosts = allows(|rule| !rule.hosts.is_empty());
        let allows_anywhere = allows(|rule| {
            rule.cidrs.is_empty() || rule.cidrs.iter().any(|cidr| cidr.prefix_len() == 0)
        });
        let tls = effective.rules.iter().filter(|rule| rule.needs_hello());
        let tls = tls.filter(|rule| rule.is_anywhere() || !rule.cidrs.is_empty());
        Self {
            tls_by_address: tls.cloned().collect(),
            index: Index::new(&effective),
            next_expiry: effective.next_expiry(),
            budgets: limits::budgets(&effective),
            names_uids: effective.rules.iter().any(|rule| !rule.uids.is_empty()),
            allows_hosts,
            names_hosts: effective.rules.iter().any(|rule| !rule.hosts.is_empty()),
            allows_names: allows_hosts || allows_anywhere,
            without_proxy: OnceLock::new(),
            effective,
        }
    }
}
