//! The settings, other than rules, through which a namespaced policy could open something.
//!
//! The rest of a policy opens nothing. `redirect` leads only to the proxy, `executable` only narrows
//! an exemption, a synthetic address leads only where its name may go, and `audit` loses to `enforce`.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use super::{Ceiling, Limiter, intersect, some_of};
use crate::policy::{HostPattern, Policy, PortRange, Protocol, ProxyAddress, Rule};

impl Limiter<'_> {
    pub(super) fn limit_settings(
        &mut self,
        policy: &mut Policy,
        ceiling: &Ceiling,
        notes: &mut Vec<String>,
    ) {
        let past = format!("reaches past the ceiling of {}", ceiling.policy);
        let any = Rule::allowing(policy.id.clone(), "");
        let is_unlimited = ceiling.opens(&any);

        if let Some(names) = policy.dns.resolve.as_mut().filter(|_| !is_unlimited) {
            let lasting = ceiling.entries.iter().filter(|entry| entry.until.is_none());
            let open: Vec<_> =
                lasting.flat_map(|entry| intersect::names(entry).into_owned()).collect();
            let is_paid =
                self.pay_to_compare(&Rule { hosts: names.clone(), ..any.clone() }, ceiling);
            let open = if is_paid { &open[..] } else { &[] };
            let beyond =
                some_of(names.iter().filter(|name| !open.iter().any(|own| own.covers(name))));
            *names = intersect::patterns(names, open, &mut self.comparisons);
            if !beyond.is_empty() {
                let kept = if names.is_empty() { "no name".into() } else { some_of(&*names) };
                notes.push(format!("dns.resolve {past} with {beyond}, and keeps {kept}"));
            }
        }

        if let Some(upstreams) = policy.dns.upstreams.as_mut().filter(|_| !is_unlimited) {
            let is_beyond =
                |to: &mut SocketAddr| !ceiling.has_resolver(*to, &any, self.trusts_names);
            let beyond: Vec<_> = upstreams.extract_if(.., is_beyond).collect();
            if !beyond.is_empty() {
                notes.push(format!(
                    "dns.upstreams {past} with {}, which is not asked; a resolver needs an entry \
                     for its address and port, over both UDP and TCP",
                    some_of(beyond)
                ));
                policy.dns.upstreams.take_if(|left| left.is_empty());
            }
        }

        let Some(proxy) = &mut policy.proxy else { return };
        if let Some(address) = proxy.address.take_if(|address| !ceiling.has_proxy(address, &any)) {
            notes.push(format!("proxy.address {past} with {address}, and is ignored"));
        }
        if let Some(container) = proxy.container.take_if(|_| !is_unlimited) {
            proxy.executable = None;
            notes.push(format!(
                "proxy.container {past}, because an exempt process reaches everything; {container} \
                 is not exempted"
            ));
        }
    }
}

impl Ceiling {
    /// Whether all of `rule` lies within it.
    fn opens(&self, rule: &Rule) -> bool {
        intersect::beyond(rule, &self.entries).is_empty()
    }

    /// A proxy on loopback is inside the sandbox.
    fn has_proxy(&self, address: &ProxyAddress, any: &Rule) -> bool {
        let ports = vec![PortRange::single(address.port())];
        let tcp = Rule { ports, protocols: vec![Protocol::Tcp], ..any.clone() };
        match address {
            ProxyAddress::Socket(to) if to.ip().is_loopback() => true,
            ProxyAddress::Socket(to) => self.opens(&Rule { cidrs: vec![to.ip().into()], ..tcp }),
            ProxyAddress::Name(name, _) => {
                self.opens(&Rule { hosts: vec![HostPattern(name.clone())], ..tcp })
            }
        }
    }

    /// A resolver can point an allowed name at any address. So where names are allowed, it is not
    /// enough that it can be reached: the entry must name its address, or port 53.
    fn has_resolver(&self, to: SocketAddr, any: &Rule, trusts_names: bool) -> bool {
        let (address, port): (IpAddr, _) = (to.ip(), PortRange::single(to.port()));
        let is_meant = |entry: &&Arc<Rule>| {
            !trusts_names
                || entry.cidrs.contains(&address.into())
                || to.port() == 53 && entry.ports.contains(&port)
        };
        let entries: Vec<_> = self.entries.iter().filter(is_meant).cloned().collect();
        let dial = Rule { cidrs: vec![address.into()], ports: vec![port], ..any.clone() };
        intersect::beyond(&dial, &entries).is_empty()
    }
}
