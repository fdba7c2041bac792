//! The agent's side of [`culvert_ebpf::decide`]: look-ups in its own tables, which also hold names.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use bytemuck::Zeroable;
use culvert_ebpf::{Address, Config, Endpoint, Lookup, Match, Port, Reason, Stage, Verdict};
use culvert_ebpf::{TCP, UDP, decide, flag};

use super::{Placement, Rules};
use crate::model::Caller;
use crate::policy::{Action, Protocol, Query, Rule};

/// A verdict, and the rule that gave it, if one did.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Decision {
    pub verdict: Verdict,
    pub rule: Option<Arc<Rule>>,
}

impl Decision {
    pub fn denial(&self) -> Option<Reason> {
        if let Verdict::Deny(reason) = self.verdict { Some(reason) } else { None }
    }
}

impl From<Verdict> for Decision {
    fn from(verdict: Verdict) -> Self {
        Self { verdict, rule: None }
    }
}

/// The agent's answers to the look-ups of one decision.
struct Answers<'a> {
    config: &'a Config,
    rule: Option<&'a Arc<Rule>>,
    synthetic: bool,
    has_name: bool,
}

impl Lookup for Answers<'_> {
    fn config(&self) -> &Config {
        self.config
    }

    fn rule(&mut self, _: &Endpoint, _: u8) -> Match {
        self.rule.map_or(Match::NONE, |rule| Match::new(0, rule.action == Action::Allow))
    }

    fn is_synthetic(&self, _: &Endpoint) -> bool {
        self.synthetic
    }

    fn has_name(&self) -> bool {
        self.has_name
    }
}

impl Answers<'_> {
    fn decide(mut self, stage: Stage, to: &Endpoint, protocol: Protocol) -> Decision {
        let protocol = if protocol == Protocol::Tcp { TCP } else { UDP };
        let verdict = decide(stage, to, protocol, &mut self);
        let by_rule = matches!(verdict, Verdict::Allow | Verdict::Deny(Reason::Rule));
        Decision { verdict, rule: self.rule.filter(|_| by_rule).cloned() }
    }
}

impl Rules {
    /// Decides where the relay takes a connection. `query.address` is absent if it is synthetic.
    pub fn route(&self, quarantined: bool, query: &Query<'_>) -> Decision {
        let (config, rule) = (&self.agent_config(quarantined), self.index.decide(query));
        let (synthetic, has_name) = (query.address.is_none(), query.name.is_some());
        let answers = Answers { config, rule, synthetic, has_name };
        answers.decide(Stage::Agent, &Endpoint::NONE, query.protocol)
    }

    /// Returns the denial if DNS must refuse a name. A name that no rule allows still resolves,
    /// since rules depend on a port and a user that are not known until it is dialled.
    pub fn refuses_name(&self, quarantined: bool, name: &str) -> Option<Decision> {
        let (config, rule) = (&self.agent_config(quarantined), self.index.denies_name(name));
        let answers = Answers { config, rule, synthetic: true, has_name: true };
        let decision = answers.decide(Stage::Agent, &Endpoint::NONE, Protocol::Tcp);
        match decision.denial()? {
            Reason::NoRule => None,
            Reason::Rule => {
                Some(Decision { verdict: Verdict::Deny(Reason::DeniedName), ..decision })
            }
            _ => Some(decision),
        }
    }

    /// [`Stage::Agent`] reads only these two flags. The kernel's `REDIRECT` is wider than the
    /// policy's, since it also sends the relay what a rule by name might allow.
    fn agent_config(&self, quarantined: bool) -> Config {
        let redirect = if self.effective.proxy.redirect { flag::REDIRECT } else { 0 };
        let quarantine = if quarantined { flag::QUARANTINE } else { 0 };
        Config { flags: redirect | quarantine, ..Config::zeroed() }
    }
}

/// Predicts what happens to a dial by a process other than the proxy. It takes the dial through the
/// stages of a real one: DNS, the connect hook and the relay, or else the fence.
pub struct Simulator<'a> {
    rules: &'a Rules,
    config: Config,
    /// Whether the agent listens in the sandbox.
    served: bool,
}

impl<'a> Simulator<'a> {
    /// Uses the configuration that is in the kernel.
    pub fn live(rules: &'a Rules, config: Config) -> Self {
        Self { rules, config, served: config.listeners.tcp4 != Port::NONE }
    }

    /// Uses the configuration that the rules compile to, and assumes that the agent is listening.
    pub fn assumed(rules: &'a Rules, quarantined: bool, fenced: bool) -> Self {
        let mut config = super::config(rules, &Placement { quarantined, ..Placement::nowhere() });
        config.flags |= if fenced { flag::FENCED } else { 0 };
        Self { rules, config, served: true }
    }

    /// A fenced sandbox has only the guard: no relay, no DNS from the agent, and no known users.
    pub fn is_fenced(&self) -> bool {
        self.config.has(flag::FENCED)
    }

    pub fn is_synthetic(&self, address: IpAddr) -> bool {
        !self.is_fenced() && self.config.is_synthetic(&address.into())
    }

    /// Whether the policy has a proxy that can get out: an exempt process, or one elsewhere.
    pub fn has_proxy(&self) -> bool {
        let proxy = &self.rules.effective.proxy;
        let gets_out = proxy.container.is_some() || !proxy.address.ip().is_loopback();
        proxy.redirect && gets_out && !self.is_fenced()
    }

    /// A program looks up `query.name` and dials the answer. `query.address` is the name's real
    /// address, if that is known.
    pub fn by_name(&self, query: &Query<'_>) -> Decision {
        let Some(name) = query.name else { return self.by_address(query) };
        if is_localhost(name) {
            return self.by_address(&Query { address: Some(Ipv4Addr::LOCALHOST.into()), ..*query });
        }
        if self.is_fenced() {
            return self.by_address(query);
        }
        let quarantined = self.config.has(flag::QUARANTINE);
        if let Some(refusal) = self.rules.refuses_name(quarantined, name) {
            return refusal;
        }
        if self.rules.resolves(name) {
            return self.dial(query, false);
        }
        let decision = self.dial(&Query { address: None, ..*query }, true);
        // The relay resolves an allowed name, and checks the real address against the `deny` rules.
        let real =
            (decision.verdict == Verdict::Allow).then(|| self.rules.route(quarantined, query));
        real.filter(|real| real.denial() == Some(Reason::Rule)).unwrap_or(decision)
    }

    /// A program dials `query.address`, for which the sandbox's table of names has `query.name`.
    pub fn by_address(&self, query: &Query<'_>) -> Decision {
        let address = query.address.map(Address::from);
        let synthetic = address.is_some_and(|address| self.config.is_synthetic(&address));
        if !self.is_fenced() {
            self.dial(query, synthetic)
        } else if address.is_some_and(|address| address.is_loopback()) {
            // The sandbox's own kernel delivers it, so the fence never sees it.
            Verdict::Local.into()
        } else {
            self.in_kernel(Stage::Fence, &Query { uid: Caller::Unknown, ..*query }, synthetic)
        }
    }

    /// Decides at the connect hook, and again in the relay if the hook redirects.
    fn dial(&self, query: &Query<'_>, synthetic: bool) -> Decision {
        let decision = self.in_kernel(Stage::Hook, query, synthetic);
        let reason = match decision.verdict {
            Verdict::Dns | Verdict::Proxy if !self.served => Reason::NotServed,
            Verdict::Proxy => {
                let query = Query { address: query.address.filter(|_| !synthetic), ..*query };
                return self.rules.route(self.config.has(flag::QUARANTINE), &query);
            }
            // The kernel has one reason for these cases, but their remedies differ.
            Verdict::Deny(Reason::NoRule) if synthetic && query.protocol == Protocol::Udp => {
                Reason::UdpToName
            }
            Verdict::Deny(Reason::NoRule) if self.rules.effective.proxy.redirect => Reason::NotTcp,
            _ => return decision,
        };
        Verdict::Deny(reason).into()
    }

    /// Decides as a kernel program does. Its maps hold no names.
    fn in_kernel(&self, stage: Stage, query: &Query<'_>, synthetic: bool) -> Decision {
        let address = query.address.filter(|_| !synthetic);
        let rule = self.rules.index.decide(&Query { address, name: None, ..*query });
        // The synthetic range's first address stands in for an unknown one. It is never local.
        let unknown = self.rules.effective.dns.synthetic_range.network().into();
        let to = SocketAddr::new(query.address.unwrap_or(unknown), query.port);
        let answers = Answers { config: &self.config, rule, synthetic, has_name: false };
        answers.decide(stage, &to.into(), query.protocol)
    }
}

/// Whether a name always resolves to loopback.
pub fn is_localhost(name: &str) -> bool {
    name == "localhost" || name.ends_with(".localhost")
}
