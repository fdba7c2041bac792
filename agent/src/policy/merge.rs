//! From the policies that select a sandbox to the one set of rules that it runs under.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::fmt::Debug;
use std::net::SocketAddr;
use std::sync::Arc;

use jiff::Timestamp;

use super::ceiling::Limiter;
use super::document::Proxy;
use super::{Action, DnsSettings, Effective, HostPattern, Mode, Policy, ProxySettings};
use super::{PortRange, Protocol, ProxyAddress, Rule, SandboxBudget};
use crate::model::status::Cut;

impl Effective {
    /// Merges policies, in any order. With none, the result is the defaults, enforced.
    pub fn merge(policies: &[Arc<Policy>]) -> Self {
        let mut ranked: Vec<&Policy> = policies.iter().map(Arc::as_ref).collect();
        ranked.sort();
        ranked.dedup();
        let ceilings: Vec<_> = ranked.iter().filter_map(|policy| policy.ceiling.clone()).collect();
        let mut limiter = Limiter::new(&ceilings, &ranked);
        let limited: Vec<_> = ranked.iter().map(|policy| limiter.limit(policy)).collect();
        let Limiter { cuts, cut_rules, .. } = limiter;
        let ranked: Vec<&Policy> = limited.iter().map(AsRef::as_ref).collect();
        let mut merge = Merge { ranked: &ranked, conflicts: Vec::new() };
        let names: BTreeSet<_> = ranked.iter().map(|policy| policy.id.clone()).collect();
        let mut rules: Vec<_> = ranked.iter().flat_map(|policy| &policy.rules).cloned().collect();
        let (mode, proxy) = (merge.mode(), merge.proxy());
        rules.extend(merge.proxy_rule(&proxy));
        rules.sort_by_key(|rule| rule.rank());
        let forbidden = ranked.iter().flat_map(|policy| &policy.forbidden_capabilities);
        Self {
            policies: names.into_iter().collect(),
            mode,
            proxy,
            dns: merge.dns(),
            rules,
            expired: Vec::new(),
            max_sent: merge.max_sent(),
            forbidden_capabilities: forbidden.cloned().collect(),
            conflicts: merge.conflicts.into_iter().chain(cuts.iter().map(Cut::to_string)).collect(),
            ceilings,
            cuts,
            cut_rules,
        }
    }

    /// Moves the rules whose time has come from `rules` to `expired`.
    pub fn at(mut self, now: Timestamp) -> Self {
        self.expired.extend(self.rules.extract_if(.., |rule| rule.is_expired(now)));
        self
    }

    /// When the first of `rules` ends.
    pub fn next_expiry(&self) -> Option<Timestamp> {
        self.rules.iter().filter_map(|rule| rule.until).min()
    }
}

impl Rule {
    pub fn is_expired(&self, now: Timestamp) -> bool {
        self.until.is_some_and(|until| until <= now)
    }

    /// Whether it is in force for as long as `other` is.
    pub(super) fn outlives(&self, other: &Self) -> bool {
        self.until.is_none_or(|own| other.until.is_some_and(|theirs| theirs <= own))
    }

    /// Rules are tried in this order, and otherwise as they are written.
    ///
    /// The `tls` rules come last, so that a rule for all of TCP wins wherever it is written. Rules
    /// that end follow those that outlive them, because the kernel keeps only the first match for a
    /// destination, and takes an expired match as none. A rule with a budget keeps its place, since
    /// that decides whose budget is charged.
    pub(super) fn rank(&self) -> impl Ord + use<> {
        let ends = self.until.filter(|_| self.max_sent.is_none());
        (self.action == Action::Allow, self.needs_hello(), ends.map(Reverse))
    }
}

struct Merge<'a> {
    /// In order of precedence.
    ranked: &'a [&'a Policy],
    conflicts: Vec<String>,
}

impl<'a> Merge<'a> {
    fn mode(&mut self) -> Mode {
        let first =
            |mode| self.ranked.iter().find(|policy| policy.mode == mode && !policy.is_grant());
        match (first(Mode::Enforce), first(Mode::Audit)) {
            (None, Some(_)) => return Mode::Audit,
            (Some(winner), Some(loser)) => self.conflicts.push(format!(
                "mode: enforce from {} wins over audit from {}",
                winner.id, loser.id
            )),
            _ => {}
        }
        Mode::Enforce
    }

    fn max_sent(&self) -> Option<SandboxBudget> {
        let budget = |policy: &&Policy| {
            Some(SandboxBudget { bytes: policy.max_sent?, policy: policy.id.clone() })
        };
        self.ranked.iter().filter_map(budget).min_by_key(|budget| budget.bytes)
    }

    /// The value from the first policy that sets the field. Each different later value is a
    /// conflict.
    fn first<T: PartialEq + Debug>(
        &mut self,
        field: &str,
        get: impl Fn(&'a Policy) -> Option<T>,
    ) -> Option<T> {
        let mut given = self.ranked.iter().filter_map(|policy| Some((&policy.id, get(policy)?)));
        let (winner, value) = given.next()?;
        for (loser, other) in given.filter(|(_, other)| *other != value) {
            let sentence =
                format!("{field}: {value:?} from {winner} wins over {other:?} from {loser}");
            self.conflicts.push(sentence);
        }
        Some(value)
    }

    /// As [`Self::first`], for the fields that decide which process gets out unchecked. Once a
    /// cluster policy has a `proxy` block, namespaced policies cannot set these, even if it leaves
    /// them out.
    fn cluster_owned<T: PartialEq + Debug>(
        &mut self,
        field: &str,
        default: Option<T>,
        get: impl Fn(&'a Proxy) -> Option<T>,
    ) -> Option<T> {
        let get = |policy: &'a Policy| policy.proxy.as_ref().and_then(&get);
        let cluster = || self.ranked.iter().take_while(|policy| policy.namespace.is_none());
        let owner = cluster().find(|policy| policy.proxy.is_some());
        let Some(owner) = owner.filter(|_| cluster().all(|policy| get(policy).is_none())) else {
            return self.first(field, get).or(default);
        };
        for policy in self.ranked {
            if let Some(value) = get(policy).filter(|value| Some(value) != default.as_ref()) {
                self.conflicts.push(format!(
                    "{field}: {value:?} from {} is ignored, because cluster policy {} sets the proxy",
                    policy.id, owner.id
                ));
            }
        }
        default
    }

    fn proxy(&mut self) -> ProxySettings {
        let default = ProxySettings::default();
        let address = self
            .cluster_owned("proxy.address", Some(&default.address), |proxy| proxy.address.as_ref());
        // Credentials that a policy gives for another proxy are not sent to this one.
        let credentials = self.first("proxy.credentials", |policy| {
            let proxy = policy.proxy.as_ref()?;
            let same = proxy.address.is_none() || proxy.address.as_ref() == address;
            proxy.credentials.as_ref().filter(|_| same)
        });
        let identify = self.cluster_owned("proxy.identify", Some(false), |proxy| proxy.identify);
        let container =
            self.cluster_owned("proxy.container", None, |proxy| proxy.container.as_ref());
        // An executable that a policy gives for another container does not apply to this one.
        let executable = self.first("proxy.executable", |policy| {
            let proxy = policy.proxy.as_ref()?;
            let same = proxy.container.is_none() || proxy.container.as_ref() == container;
            proxy.executable.as_ref().filter(|_| same)
        });
        let redirect = self.first("proxy.redirect", |policy| policy.proxy.as_ref()?.redirect);
        let confirm = self.first("proxy.confirm", |policy| policy.proxy.as_ref()?.confirm);
        ProxySettings {
            address: address.unwrap_or(&default.address).clone(),
            resolvers: self.proxy_resolvers(),
            credentials: credentials.cloned(),
            identify: identify.unwrap_or(default.identify),
            container: container.cloned(),
            executable: executable.cloned(),
            redirect: redirect.unwrap_or(default.redirect),
            confirm: confirm.unwrap_or(default.confirm),
        }
    }

    /// Whoever picks the resolver picks the proxy's address, so the same policies may set both.
    fn proxy_resolvers(&self) -> Vec<SocketAddr> {
        let is_owned = self.ranked.iter().any(|one| one.namespace.is_none() && one.has_proxy());
        let mut eligible = self.ranked.iter().filter(|one| one.namespace.is_none() || !is_owned);
        eligible.find_map(|policy| policy.dns.upstreams.clone()).unwrap_or_default()
    }

    /// A cooperative client may dial the proxy by its name, as it may by its address.
    fn proxy_rule(&self, proxy: &ProxySettings) -> Option<Arc<Rule>> {
        let ProxyAddress::Name(name, port) = &proxy.address else { return None };
        let names_it = |own: &Proxy| own.address.as_ref() == Some(&proxy.address);
        let policy = self.ranked.iter().find(|one| one.proxy.as_ref().is_some_and(names_it))?;
        (!proxy.identify).then(|| {
            Arc::new(Rule {
                hosts: vec![HostPattern(name.clone())],
                ports: vec![PortRange::single(*port)],
                protocols: vec![Protocol::Tcp],
                ..Rule::allowing(policy.id.clone(), "proxy.address")
            })
        })
    }

    fn dns(&mut self) -> DnsSettings {
        let resolve = self.resolve();
        let range = self.first("dns.syntheticRange", |policy| policy.dns.synthetic_range);
        let upstreams = self.first("dns.upstreams", |policy| policy.dns.upstreams.as_ref());
        DnsSettings {
            resolve,
            synthetic_range: range.unwrap_or(DnsSettings::default().synthetic_range),
            upstreams: upstreams.cloned().unwrap_or_default(),
        }
    }

    /// The lists of policies of the same kind are joined. A real look-up can carry data out, so a
    /// namespaced policy cannot add to a cluster policy's list.
    fn resolve(&mut self) -> Vec<HostPattern> {
        let mut names = BTreeSet::new();
        let mut owner = None;
        for policy in self.ranked {
            let Some(list) = &policy.dns.resolve else { continue };
            let owner: &Policy = owner.get_or_insert(*policy);
            if owner.namespace.is_some() == policy.namespace.is_some() {
                names.extend(list);
            } else if !list.iter().all(|name| names.contains(name)) {
                let (winner, loser) = (&owner.id, &policy.id);
                let sentence =
                    format!("dns.resolve: the list from {winner} wins over that from {loser}");
                self.conflicts.push(sentence);
            }
        }
        names.into_iter().cloned().collect()
    }
}
