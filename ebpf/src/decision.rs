//! The order of precedence. The kernel programs and the agent both decide through [`decide`].

use bytemuck::CheckedBitPattern;

use crate::{Address, Config, Endpoint, MAX_OWN_ADDRESSES, Match, Port, TCP, UDP, flag};

/// Where on a connection's path a decision is made. Later stages skip the steps that an earlier
/// one has taken, or for which they lack the information.
#[derive(Clone, Copy, Debug)]
pub enum Stage {
    /// The `connect` and `sendmsg` hooks, which know the process and the address that it named.
    Hook,
    /// A packet that no hook approved. It is already leaving, so a local address does not excuse it.
    Backstop,
    /// A frame from a sandbox with its own kernel. It reaches the agent only if it has a gateway.
    Fence,
    /// A connection or DNS query that a hook redirected to the agent, which knows its name.
    Agent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The destination is inside the sandbox.
    Local,
    /// The caller is the proxy.
    Exempt,
    /// The agent answers it.
    Dns,
    /// The destination is the proxy itself.
    ProxyAddress,
    /// An `allow` rule lets it go direct.
    Allow,
    /// It is redirected. From a hook it may go to a real address of its name if a rule allows that,
    /// or to the relay, which decides again.
    Proxy,
    Deny(Reason),
}

impl Verdict {
    /// The last step of a decision. `spent` says which budget refuses the attempt, and is asked only
    /// about one that would leave the sandbox. It is apart from [`decide`] because budgets change with
    /// each packet, and that function's verdicts are stored.
    #[inline(always)]
    pub fn within_budget(self, spent: impl FnOnce() -> Option<Reason>) -> Self {
        match self {
            Self::Exempt | Self::ProxyAddress | Self::Allow | Self::Proxy => {
                spent().map_or(self, Self::Deny)
            }
            Self::Local | Self::Dns | Self::Deny(_) => self,
        }
    }
}

/// Why traffic is denied. The numbers are stored in [`crate::Event`]s, so they must not change.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, CheckedBitPattern)]
pub enum Reason {
    /// A `deny` rule matches.
    Rule = 0,
    /// No rule allows it, and it is not redirected.
    NoRule = 1,
    /// It is neither plain TCP nor plain UDP.
    Protocol = 2,
    Quarantine = 3,
    /// The agent has no listener in the caller's network namespace.
    NotServed = 4,
    /// The workload dialled the relay's own port.
    RelayPort = 5,
    /// The packet belongs to a flow that no hook approved, or whose rule is gone.
    Backstop = 6,
    /// The kernel could not allocate the socket's storage.
    Internal = 7,
    /// The frame was written whole, as through a packet socket.
    Forged = 8,
    /// No rule allows it, and the sandbox is fenced.
    Fence = 9,
    /// The proxy dialled a synthetic address, which leads nowhere.
    ProxyToSynthetic = 10,
    /// It needs a redirect to loopback, but the socket is bound to another device.
    BoundToDevice = 11,
    /// It needs a redirect, but the socket is bound to an address that the sandbox does not have.
    ForeignSource = 12,
    /// It needs a redirect, but the socket signs its segments, with TCP-MD5 or TCP-AO.
    Signed = 13,
    /// It was redirected to the relay, but its SYN or the reply was dropped several times.
    Unanswered = 14,
    /// A rule allows it, but an earlier redirect has left the UDP socket with a loopback address.
    LoopbackSource = 15,
    /// A rule with `publicOnly` covers the name, whose real address is not public.
    NotPublic = 16,
    /// A `tls` rule allows it, but it does not begin with a well-formed ClientHello.
    NotHello = 20,
    /// A `tls` rule allows it, but it ended or ran out of time before its ClientHello was whole.
    UnfinishedHello = 21,
    /// Its ClientHello is in pages that can still change, or has its name beyond the first packet.
    UnreadableHello = 22,
    /// It is for the proxy's port, where the workload could claim to be another sandbox.
    ProxyPort = 24,
    /// The `until` of the rule that allowed it has come.
    Expired = 25,
    /// The `maxSent` of the rule that allows it is spent.
    RuleBudget = 26,
    /// The sandbox's `maxSent` is spent.
    SandboxBudget = 27,

    // Only the agent gives the reasons below.
    /// The address is synthetic, but no name was assigned to it.
    Unnamed = 128,
    /// A `deny` rule covers the name on every port, so the name does not resolve.
    DeniedName = 129,
    /// No rule allows this UDP traffic, and the proxy carries only TCP.
    NotTcp = 130,
    /// UDP was sent to a synthetic address, which carries only TCP.
    UdpToName = 131,
    /// Its ClientHello names a host that the `tls` rule does not cover.
    OtherServerName = 135,
    /// Its ClientHello names no host, and the `tls` rule lists some.
    NoServerName = 136,
}

/// What [`decide`] needs to know about one attempt. The kernel answers from its maps, and the agent
/// from its own tables. Each method is called only if the decision gets as far as needing it.
pub trait Lookup {
    fn config(&self) -> &Config;

    /// Returns the first rule that matches. Every `deny` rule comes before every `allow` rule.
    fn rule(&mut self, to: &Endpoint, protocol: u8) -> Match;

    /// Returns the same destination and protocol. A hook reads them from the kernel again, so that the
    /// verifier forgets what earlier steps have shown, and checks a long look-up only once.
    #[inline(always)]
    fn reread(&self, to: &Endpoint, protocol: u8) -> (Endpoint, u8) {
        (*to, protocol)
    }

    /// Whether the caller is the proxy's process.
    #[inline(always)]
    fn is_exempt(&mut self) -> bool {
        false
    }

    /// Whether the destination is a synthetic address that has no name. Only the agent can know.
    #[inline(always)]
    fn is_unnamed(&self) -> bool {
        false
    }

    /// Whether the rule that matched has `publicOnly`, and the name's real address is not public.
    #[inline(always)]
    fn is_not_public(&self) -> bool {
        false
    }
}

/// Decides one attempt. The first step that applies gives the verdict.
#[inline(always)]
pub fn decide(stage: Stage, to: &Endpoint, protocol: u8, lookup: &mut impl Lookup) -> Verdict {
    let at_hook = matches!(stage, Stage::Hook);
    // Local traffic is passed whoever sends it, so a cooperative client's task is never read.
    if at_hook && lookup.config().is_local(&to.address) && !lookup.config().intercepts(to, protocol)
    {
        return Verdict::Local;
    }
    let is_exempt = at_hook && lookup.is_exempt();
    let (ref to, protocol) = lookup.reread(to, protocol);
    let config = lookup.config();
    if config.has(flag::QUARANTINE) {
        return Verdict::Deny(Reason::Quarantine);
    }
    if is_exempt {
        let leads_nowhere = config.is_synthetic(&to.address);
        return if leads_nowhere {
            Verdict::Deny(Reason::ProxyToSynthetic)
        } else {
            Verdict::Exempt
        };
    }
    if protocol != TCP && protocol != UDP {
        return Verdict::Deny(Reason::Protocol);
    }
    // Any address or name may lead to the proxy, directly or through the proxy itself.
    if config.has(flag::IDENTIFY) && protocol == TCP && to.port == config.proxy.address.port {
        return Verdict::Deny(Reason::ProxyPort);
    }
    let has_hooks = matches!(stage, Stage::Hook | Stage::Backstop);
    let has_gateway = matches!(stage, Stage::Fence) && config.has(flag::GATEWAY);
    if has_hooks && to.port == Port::DNS {
        return Verdict::Dns;
    }
    // A frame for a loopback address would reach the node's loopback, and not the sandbox's.
    let knows_proxy = has_hooks || has_gateway && !to.address.is_loopback();
    if knows_proxy && protocol == TCP && *to == config.proxy.address {
        return Verdict::ProxyAddress;
    }
    // Apart from DNS, the only loopback destination that is intercepted is the relay's port.
    if at_hook && to.address.is_loopback() {
        return Verdict::Deny(Reason::RelayPort);
    }
    if lookup.is_unnamed() {
        return Verdict::Deny(Reason::Unnamed);
    }

    let (ref to, protocol) = lookup.reread(to, protocol);
    let rule = lookup.rule(to, protocol);
    let (ref to, protocol) = lookup.reread(to, protocol);
    // A synthetic address leads nowhere, so even an allowed dial to one has to be redirected.
    let is_synthetic = (at_hook || has_gateway) && lookup.config().is_synthetic(&to.address);
    let redirect = if is_synthetic { flag::RELAY_NAMES } else { flag::REDIRECT };
    let is_allowed = rule.allows() && !is_synthetic;
    // A fenced sandbox whose resolver a rule allows keeps that resolver's real answers.
    if has_gateway && to.port == Port::DNS && !is_allowed {
        Verdict::Dns
    } else if rule.denies() {
        Verdict::Deny(Reason::Rule)
    } else if lookup.is_not_public() {
        Verdict::Deny(Reason::NotPublic)
    } else if is_allowed {
        Verdict::Allow
    } else if matches!(stage, Stage::Fence) && !(has_gateway && lookup.config().has(redirect)) {
        Verdict::Deny(Reason::Fence)
    } else if protocol == TCP && lookup.config().has(redirect) {
        Verdict::Proxy
    } else {
        Verdict::Deny(Reason::NoRule)
    }
}

impl Config {
    /// Whether an address is loopback, or one of the sandbox's own.
    #[inline(always)]
    pub fn is_local(&self, address: &Address) -> bool {
        if address.is_loopback() {
            return true;
        }
        for index in 0..MAX_OWN_ADDRESSES {
            if is_past(index, &self.own_count) {
                break;
            }
            if self.own[index] == *address {
                return true;
            }
        }
        false
    }

    /// The address that the sandbox would most likely send from, to reach `to` without a redirect.
    /// It is the first of `to`'s family, or else the first of the other. It is never link-local.
    #[inline(always)]
    pub fn source_for(&self, to: &Address) -> Option<&Address> {
        let mut found = None;
        for index in 0..MAX_OWN_ADDRESSES {
            let own = &self.own[index];
            if is_past(index, &self.own_count) || own.is_link_local_v6() {
                break;
            }
            if own.is_v4() == to.is_v4() {
                return Some(own);
            }
            found = Some(&self.own[0]);
        }
        found
    }

    /// Whether the hooks handle a destination although it is local: DNS, the relay's port, or that of
    /// a proxy that is told who calls.
    #[inline(always)]
    pub fn intercepts(&self, to: &Endpoint, protocol: u8) -> bool {
        if to.port == Port::DNS {
            return !self.has(flag::LOOPBACK_DNS);
        }
        if self.has(flag::IDENTIFY_INSIDE) && to.port == self.proxy.address.port {
            return protocol == TCP;
        }
        let (v4, v6, address) = (self.listeners.tcp4, self.listeners.tcp6, &to.address);
        protocol == TCP
            && to.port != Port::NONE
            && if address.is_v4() {
                to.port == v4 && (*address == Address::LOOPBACK_V4 || address.is_unspecified())
            } else {
                to.port == v6 && address.is_loopback()
            }
    }
}

/// Reads `count` again on each iteration of a loop. The optimiser would otherwise fold it and the
/// loop's constant bound into one countdown, whose end Linux 6.1's verifier cannot see.
#[inline(always)]
pub fn is_past(index: usize, count: &u32) -> bool {
    // SAFETY: a reference is valid to read.
    index as u32 >= unsafe { core::ptr::read_volatile(count) }
}
