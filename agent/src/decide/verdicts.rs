//! The agent's side of [`culvert_ebpf::decide`]: look-ups in its own tables, which also hold names.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use bytemuck::Zeroable;
use culvert_ebpf::{Config, Endpoint, Lookup, Match, Port, Reason, Stage, Verdict};
use culvert_ebpf::{TCP, UDP, decide, flag};

use super::public::is_public;
use super::{Placement, Rules};
use crate::model::Caller;
use crate::policy::{Action, Protocol, Query, Rule};

/// A verdict, and the rule that gave it, if one did.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Decision {
    pub verdict: Verdict,
    pub rule: Option<Arc<Rule>>,
}

impl Decision {
    pub(crate) fn denial(&self) -> Option<Reason> {
        if let Verdict::Deny(reason) = self.verdict { Some(reason) } else { None }
    }
}

/// The agent's answers to the look-ups of one decision.
struct Answers<'a> {
    config: &'a Config,
    rule: Option<&'a Arc<Rule>>,
    unnamed: bool,
    /// The real address of the name that the rule matched, if that is known.
    real: Option<IpAddr>,
}

impl Lookup for Answers<'_> {
    fn config(&self) -> &Config {
        self.config
    }

    fn rule(&mut self, _: &Endpoint, _: u8) -> Match {
        self.rule.map_or(Match::NONE, |rule| Match::new(0, rule.action == Action::Allow))
    }

    fn is_unnamed(&self) -> bool {
        self.unnamed
    }

    fn is_not_public(&self) -> bool {
        self.rule.zip(self.real).is_some_and(|(rule, real)| rule.public_only && !is_public(real))
    }
}

impl Answers<'_> {
    fn decide(mut self, stage: Stage, to: &Endpoint, protocol: Protocol) -> Decision {
        let protocol = if protocol == Protocol::Tcp { TCP } else { UDP };
        let verdict = decide(stage, to, protocol, &mut self);
        let by_rule =
            matches!(verdict, Verdict::Allow | Verdict::Deny(Reason::Rule | Reason::NotPublic));
        Decision { verdict, rule: self.rule.filter(|_| by_rule).cloned() }
    }
}

impl Rules {
    /// Decides where the relay takes a connection. `query.address` is absent if it is synthetic.
    pub(crate) fn route(&self, quarantined: bool, query: &Query<'_>) -> Decision {
        let unnamed = query.address.is_none() && query.name.is_none();
        let rule = self.index.decide(query);
        let is_limited = rule.is_some_and(|rule| rule.public_only && rule.has_name(query));
        let real = query.address.filter(|_| is_limited);
        self.in_agent(quarantined, rule, (unnamed, real), (query.protocol, query.port))
    }

    /// Decides on `query.address` as a real address of a name that `rule` allows.
    pub(crate) fn reach(&self, rule: &Arc<Rule>, query: &Query<'_>) -> Decision {
        let denying = self.index.decide(query).filter(|first| first.action == Action::Deny);
        self.in_agent(
            false,
            denying.or(Some(rule)),
            (false, query.address),
            (query.protocol, query.port),
        )
    }

    /// Narrows the decision on a name by its real addresses. It stands if it leaves one to dial, or
    /// if none is known.
    pub(crate) fn reach_any(&self, by_name: Decision, query: &Query, real: &[IpAddr]) -> Decision {
        let Some(rule) = by_name.rule.as_ref().filter(|_| by_name.verdict == Verdict::Allow) else {
            return by_name;
        };
        let each = real.iter().map(|to| self.reach(rule, &Query { address: Some(*to), ..*query }));
        each.min_by_key(|decision| decision.denial().is_some()).unwrap_or(by_name)
    }

    /// Returns the reason and the rule if DNS must refuse a name. A name that no rule allows still
    /// resolves, since rules depend on a port and a user that are not known until it is dialled.
    pub(crate) fn refuses_name(
        &self,
        quarantined: bool,
        name: &str,
    ) -> Option<(Reason, Option<Arc<Rule>>)> {
        let decision = self.in_agent(
            quarantined,
            self.index.denies_name(name),
            (false, None),
            (Protocol::Tcp, 0),
        );
        match decision.denial()? {
            Reason::NoRule => None,
            Reason::Rule => Some((Reason::DeniedName, decision.rule)),
            other => Some((other, None)),
        }
    }

    /// [`Stage::Agent`] reads only three flags and the proxy's port. The kernel's `REDIRECT` would be
    /// too wide here, since it also sends the relay whatever a rule by name might allow.
    fn in_agent(
        &self,
        quarantined: bool,
        rule: Option<&Arc<Rule>>,
        (unnamed, real): (bool, Option<IpAddr>),
        (protocol, port): (Protocol, u16),
    ) -> Decision {
        let redirect = if self.effective.proxy.redirect { flag::REDIRECT } else { 0 };
        let quarantine = if quarantined { flag::QUARANTINE } else { 0 };
        let identify = if self.effective.proxy.identify { flag::IDENTIFY } else { 0 };
        let config = &mut Config { flags: redirect | quarantine | identify, ..Config::zeroed() };
        config.proxy.address.port = Port::new(self.effective.proxy.address.port());
        let to = Endpoint::new(Endpoint::NONE.address, Port::new(port));
        Answers { config, rule, unnamed, real }.decide(Stage::Agent, &to, protocol)
    }
}

/// Predicts what happens to a dial by a process other than the proxy. It takes the dial through the
/// stages of a real one: DNS, the connect hook and the relay, or else the fence and
/// the gateway.
pub(crate) struct Simulator<'a> {
    rules: &'a Rules,
    config: Config,
    /// Whether the agent listens in the sandbox.
    served: bool,
}

impl<'a> Simulator<'a> {
    /// Uses the configuration that is in the kernel.
    pub(crate) fn live(rules: &'a Rules, config: Config) -> Self {
        Self {
            rules,
            config,
            served: config.listeners.tcp4 != Port::NONE || config.has(flag::GATEWAY),
        }
    }

    /// Uses the configuration that the rules compile to, and assumes that the agent is listening.
    pub(crate) fn assumed(rules: &'a Rules, quarantined: bool, fenced: bool) -> Self {
        let mut config = super::config(rules, &Placement { quarantined, ..Placement::nowhere() });
        config.flags |= if fenced { flag::FENCED } else { 0 };
        Self { rules, config, served: true }
    }

    /// Says whether a fenced sandbox has a gateway.
    pub(crate) fn with_gateway(mut self, has_gateway: bool) -> Self {
        self.config.flags |= if has_gateway { flag::GATEWAY } else { 0 };
        self
    }

    /// A fenced sandbox has no hooks, and no known users.
    pub(crate) fn is_fenced(&self) -> bool {
        self.config.has(flag::FENCED)
    }

    /// Whether the sandbox has the agent's DNS and relay. A fenced one needs a gateway for that.
    pub(crate) fn has_names(&self) -> bool {
        !self.is_fenced() || self.config.has(flag::GATEWAY)
    }

    pub(crate) fn is_synthetic(&self, address: IpAddr) -> bool {
        self.has_names() && self.config.is_synthetic(&address.into())
    }

    /// Whether the policy has a proxy that can get out: an exempt process, or one elsewhere.
    pub(crate) fn has_proxy(&self) -> bool {
        let proxy = &self.rules.effective.proxy;
        let gets_out = proxy.container.is_some() || !proxy.address.as_written().ip().is_loopback();
        proxy.redirect && gets_out && self.has_names()
    }

    /// A program looks up `query.name` and dials the answer. `query.address` is the name's real
    /// address, if that is known.
    pub(crate) fn by_name(&self, query: &Query<'_>) -> Decision {
        if query.name.is_some_and(is_localhost) {
            return self.by_address(&Query { address: Some(Ipv4Addr::LOCALHOST.into()), ..*query });
        }
        let Some(name) = query.name.filter(|_| self.has_names()) else {
            return self.by_address(query);
        };
        let quarantined = self.config.has(flag::QUARANTINE);
        if let Some((reason, rule)) = self.rules.refuses_name(quarantined, name) {
            return Decision { verdict: Verdict::Deny(reason), rule };
        }
        if self.rules.resolves(name) {
            return self.by_address(query);
        }
        if is_reserved(name) {
            return Decision { verdict: Verdict::Deny(Reason::DeniedName), rule: None };
        }
        let synthetic = self.rules.effective.dns.synthetic_range.network().into();
        let decision = self.by_address(&Query { address: Some(synthetic), ..*query });
        self.rules.reach_any(decision, query, query.address.as_slice())
    }

    /// A program dials `query.address`, for which the sandbox's table of names has `query.name`.
    pub(crate) fn by_address(&self, query: &Query<'_>) -> Decision {
        // The broadcast address stands in for an unknown real one: it is neither local nor synthetic.
        let address = query.address.unwrap_or(Ipv4Addr::BROADCAST.into()).into();
        let to = Endpoint::new(address, Port::new(query.port));
        let synthetic = self.config.is_synthetic(&address);
        let query = Query { address: query.address.filter(|_| !synthetic), ..*query };
        let (stage, uid) = if self.is_fenced() {
            (Stage::Fence, Caller::Unknown)
        } else {
            (Stage::Hook, query.uid)
        };
        // The tries hold no names, and no `tls` rules. The hook's verdicts on names are the relay's.
        let query = Query { uid, ..query };
        let rule = self.rules.index.decide(&Query { name: None, ..query });
        let rule = rule.filter(|rule| query.protocol == Protocol::Udp || !rule.needs_hello());
        let decision = Answers { config: &self.config, rule, unnamed: false, real: None }.decide(
            stage,
            &to,
            query.protocol,
        );
        let verdict = match decision.verdict {
            // A fenced sandbox's own kernel delivers this, so the fence never sees it.
            _ if self.is_fenced() && address.is_loopback() => Verdict::Local,
            Verdict::Dns | Verdict::Proxy if !self.served => Verdict::Deny(Reason::NotServed),
            Verdict::Proxy => return self.rules.route(self.config.has(flag::QUARANTINE), &query),
            // The kernel has one reason for these cases, but their remedies differ.
            Verdict::Deny(Reason::NoRule) if synthetic && query.protocol == Protocol::Udp => {
                Verdict::Deny(Reason::UdpToName)
            }
            Verdict::Deny(Reason::NoRule) if self.rules.effective.proxy.redirect => {
                Verdict::Deny(Reason::NotTcp)
            }
            _ => return decision,
        };
        Decision { verdict, rule: None }
    }
}

/// Whether a name can never exist in DNS, by RFC 6761, 7686 or 9476. Other special domains, such as
/// `test`, `local`, `internal` and `home.arpa`, may exist on a private network.
pub(crate) fn is_reserved(name: &str) -> bool {
    matches!(name.rsplit_once('.'), Some((_, "invalid" | "onion" | "alt"))) || name == "invalid"
}

/// Whether a name always resolves to loopback.
pub(crate) fn is_localhost(name: &str) -> bool {
    name == "localhost" || name.ends_with(".localhost")
}
