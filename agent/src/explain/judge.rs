//! The path of a connection, step for step: the DNS responder, the connect hook, the relay.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use culvert_ebpf::{Address, Config, Endpoint, Port, flag};

use super::Outcome;
use crate::decide::route::{self, Route, Target};
use crate::decide::{self, Placement};
use crate::model::{Caller, HostUid};
use crate::policy::{Action, Protocol, Query, Rule};
use crate::serve::sandbox::View;

/// One attempt by a process other than the proxy.
#[derive(Clone, Debug)]
pub struct Dial {
    pub name: Option<Arc<str>>,
    pub address: Option<IpAddr>,
    pub port: u16,
    pub protocol: Protocol,
    pub uid: HostUid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Inside,
    ProxyAddress,
    Dns,
    AllowRule,
    Redirected,
    DenyRule,
    /// A `deny` rule keeps the name from resolving.
    DeniedName,
    Quarantined,
    RelayPort,
    /// A synthetic address that stands for no name.
    Unnamed,
    /// UDP to a synthetic address.
    UdpToName,
    NotServed,
    NoRule,
}

#[derive(Clone, Debug)]
pub struct Ruling {
    pub cause: Cause,
    pub rule: Option<Arc<Rule>>,
}

impl Ruling {
    pub fn outcome(&self) -> Outcome {
        match self.cause {
            Cause::Inside | Cause::ProxyAddress => Outcome::Local,
            Cause::Dns => Outcome::Dns,
            Cause::AllowRule => Outcome::Allow,
            Cause::Redirected => Outcome::Proxy,
            _ => Outcome::Deny,
        }
    }

    fn by(cause: Cause, rule: &Arc<Rule>) -> Self {
        Self { cause, rule: Some(Arc::clone(rule)) }
    }
}

impl From<Cause> for Ruling {
    fn from(cause: Cause) -> Self {
        Self { cause, rule: None }
    }
}

/// A sandbox as its programs and its relay see it.
pub struct Scene<'a> {
    pub view: &'a View,
    config: Config,
    /// The agent listens in the sandbox.
    served: bool,
    /// Only the guard holds it: there is no relay, no DNS, and no telling users apart.
    pub fenced: bool,
}

impl<'a> Scene<'a> {
    /// With the configuration that is in the kernel.
    pub fn live(view: &'a View, config: Config) -> Self {
        Self {
            view,
            config,
            served: config.listeners.tcp4 != Port::NONE,
            fenced: config.has(flag::FENCED),
        }
    }

    /// With the configuration that these rules compile to, in a sandbox that is being served.
    pub fn assumed(view: &'a View) -> Self {
        let place = Placement { quarantined: view.quarantined, ..Placement::nowhere() };
        Self { view, config: decide::config(&view.rules, &place), served: true, fenced: false }
    }

    /// Whether a name is looked up for real, and not given a synthetic address.
    pub fn resolves(&self, name: &str) -> bool {
        self.view.rules.effective.dns.resolve.iter().any(|pattern| pattern.matches(name))
    }

    pub fn is_synthetic(&self, address: IpAddr) -> bool {
        !self.fenced && self.config.is_synthetic(&address.into())
    }

    /// Whether the policy has a proxy that can get out: an exempt process, or one elsewhere.
    pub fn has_proxy(&self) -> bool {
        let proxy = &self.view.rules.effective.proxy;
        let gets_out = proxy.container.is_some() || !proxy.address.ip().is_loopback();
        proxy.redirect && gets_out && !self.fenced
    }

    /// A program looks `dial.name` up, and dials the answer. `dial.address` is the name's real
    /// address, if that is known.
    pub fn by_name(&self, dial: &Dial) -> Ruling {
        let Some(name) = dial.name.as_deref() else { return self.by_address(dial) };
        if name == "localhost" || name.ends_with(".localhost") {
            return self
                .by_address(&Dial { address: Some(Ipv4Addr::LOCALHOST.into()), ..dial.clone() });
        }
        if self.view.quarantined {
            return Cause::Quarantined.into();
        }
        if self.fenced {
            return self.at_guard(dial);
        }
        if let Some(rule) = self.view.rules.index.denies_name(name) {
            return Ruling::by(Cause::DeniedName, rule);
        }
        if self.resolves(name) {
            return self.at_hook(dial, false);
        }
        let ruling = self.at_hook(&Dial { address: None, ..dial.clone() }, true);
        // The relay looks an allowed name up, and holds the answer against the `deny` rules.
        let resolved = (ruling.cause == Cause::AllowRule).then(|| self.at_relay(dial, false));
        resolved.filter(|resolved| resolved.cause == Cause::DenyRule).unwrap_or(ruling)
    }

    /// A program dials `dial.address`, for which the sandbox's table has `dial.name`.
    pub fn by_address(&self, dial: &Dial) -> Ruling {
        match self.fenced {
            true => self.at_guard(dial),
            false => self.at_hook(dial, dial.address.is_some_and(|to| self.is_synthetic(to))),
        }
    }

    /// The twin of `dial` and `judge` in the kernel programs.
    fn at_hook(&self, dial: &Dial, synthetic: bool) -> Ruling {
        let (config, tcp) = (&self.config, dial.protocol == Protocol::Tcp);
        let to = dial.address.map(|address| Endpoint::from(SocketAddr::new(address, dial.port)));
        if to.is_some_and(|to| self.stays_inside(&to) && !self.is_ours(&to, tcp)) {
            return Cause::Inside.into();
        }
        if config.has(flag::QUARANTINE) {
            return Cause::Quarantined.into();
        }
        if dial.port == Port::DNS.get() {
            return if self.served { Cause::Dns } else { Cause::NotServed }.into();
        }
        if tcp && to == Some(config.proxy.address) {
            return Cause::ProxyAddress.into();
        }
        if to.is_some_and(|to| to.address.is_loopback()) {
            return Cause::RelayPort.into();
        }
        let address = dial.address.filter(|_| !synthetic);
        let redirects = config.has(if synthetic { flag::RELAY_NAMES } else { flag::REDIRECT });
        match self.lookup(dial, address, self.view.caller(dial.uid)) {
            Some(ruling) if ruling.cause == Cause::DenyRule || !synthetic => ruling,
            _ if tcp && redirects && !self.served => Cause::NotServed.into(),
            _ if tcp && redirects => self.at_relay(dial, synthetic),
            _ if !tcp && synthetic => Cause::UdpToName.into(),
            _ => Cause::NoRule.into(),
        }
    }

    fn at_relay(&self, dial: &Dial, synthetic: bool) -> Ruling {
        let address =
            SocketAddr::new(dial.address.unwrap_or(Ipv4Addr::UNSPECIFIED.into()), dial.port);
        let synthetic = synthetic || dial.address.is_none();
        let target = Target { address, name: dial.name.clone(), synthetic };
        match route::choose(self.view, &target, dial.uid) {
            Route::Proxy => Cause::Redirected.into(),
            Route::Direct(rule) => Ruling::by(Cause::AllowRule, &rule),
            Route::Deny(Some(rule), _) => Ruling::by(Cause::DenyRule, &rule),
            Route::Deny(None, route::QUARANTINED) => Cause::Quarantined.into(),
            Route::Deny(None, route::UNNAMED) => Cause::Unnamed.into(),
            Route::Deny(None, _) => Cause::NoRule.into(),
        }
    }

    fn at_guard(&self, dial: &Dial) -> Ruling {
        if dial.address.is_some_and(|to| Address::from(to).is_loopback()) {
            return Cause::Inside.into();
        }
        if self.view.quarantined {
            return Cause::Quarantined.into();
        }
        let address = dial.address.filter(|to| !self.config.is_synthetic(&(*to).into()));
        self.lookup(dial, address, Caller::Unknown).unwrap_or(Cause::NoRule.into())
    }

    /// The kernel's tables hold no names.
    fn lookup(&self, dial: &Dial, address: Option<IpAddr>, uid: Caller) -> Option<Ruling> {
        let query = Query { address, name: None, port: dial.port, protocol: dial.protocol, uid };
        let rule = self.view.rules.index.decide(&query)?;
        let cause = if rule.action == Action::Deny { Cause::DenyRule } else { Cause::AllowRule };
        Some(Ruling::by(cause, rule))
    }

    fn stays_inside(&self, to: &Endpoint) -> bool {
        let mut own = self.config.own.iter().take(self.config.own_count as usize);
        to.address.is_loopback() || own.any(|own| *own == to.address)
    }

    fn is_ours(&self, to: &Endpoint, tcp: bool) -> bool {
        let (ports, address) = (&self.config.listeners, &to.address);
        match address.is_v4() {
            _ if to.port == Port::DNS => !self.config.has(flag::LOOPBACK_DNS),
            _ if !tcp || to.port == Port::NONE => false,
            true => {
                to.port == ports.tcp4
                    && (*address == Address::LOOPBACK_V4 || address.is_unspecified())
            }
            false => to.port == ports.tcp6 && address.is_loopback(),
        }
    }
}
