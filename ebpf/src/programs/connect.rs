//! The `connect` and `sendmsg` hooks, which decide on a destination and redirect it.

use aya_ebpf::helpers::generated::{bpf_bind, bpf_get_netns_cookie};
use aya_ebpf::macros::cgroup_sock_addr;
use aya_ebpf::programs::SockAddrContext;
use culvert_ebpf::{
    Address, Caller, Clause, Config, Counter, Endpoint, Event, Flow, Lookup, MAX_OWN_ADDRESSES,
    Match, Name, Port, Reason, RuleKey, Stage, TCP, UDP, Verdict, clause, decide, flag, gate, kind,
};

use crate::abi::{AF_INET, LOOPBACK, PASS, REFUSE};
use crate::context::{Call, field};
use crate::mem::{blank, copy};
use crate::{limits, maps, named, process, report, rules, socket, tunnel};

// The macro wraps these functions, which are too large for the compiler to inline by itself.
#[cgroup_sock_addr(connect4)]
#[inline(always)]
pub fn connect4(context: SockAddrContext) -> i32 {
    dial::<false, true>(Call::new(&context))
}

#[cgroup_sock_addr(connect6)]
#[inline(always)]
pub fn connect6(context: SockAddrContext) -> i32 {
    dial::<true, true>(Call::new(&context))
}

#[cgroup_sock_addr(sendmsg4)]
#[inline(always)]
pub fn sendmsg4(context: SockAddrContext) -> i32 {
    dial::<false, false>(Call::new(&context))
}

#[cgroup_sock_addr(sendmsg6)]
#[inline(always)]
pub fn sendmsg6(context: SockAddrContext) -> i32 {
    dial::<true, false>(Call::new(&context))
}

/// The look-ups for a system call. They also collect the caller and the rule for its event.
struct CallLookup<'a, const V6: bool, const CONNECT: bool> {
    call: Call<V6>,
    config: &'a mut Config,
    caller: &'a mut Caller,
    rule: Match,
    /// The destination's name, if the rules by name have decided, and what they said.
    name: Option<&'static Name>,
    clause: &'a mut Clause,
}

/// The destination and the protocol of a call.
#[inline(always)]
fn attempt<const V6: bool, const CONNECT: bool>(call: Call<V6>) -> (Endpoint, u8) {
    (call.endpoint(), if CONNECT { call.protocol().min(255) as u8 } else { UDP })
}

impl<const V6: bool, const CONNECT: bool> Lookup for CallLookup<'_, V6, CONNECT> {
    #[inline(always)]
    fn config(&self) -> &Config {
        self.config
    }

    #[inline(always)]
    fn reread(&self, _: &Endpoint, _: u8) -> (Endpoint, u8) {
        attempt::<V6, CONNECT>(self.call)
    }

    #[inline(always)]
    fn is_exempt(&mut self) -> bool {
        process::identify(self.config, self.caller)
    }

    #[inline(always)]
    fn rule(&mut self, to: &Endpoint, protocol: u8) -> Match {
        let (config, uid) = (&*self.config, self.caller.uid);
        self.rule = rules::lookup(config, to, protocol, uid);
        let (ref to, protocol) = self.reread(to, protocol);
        // A rule for a real address decides whatever name the address has.
        if CONNECT
            && protocol == TCP
            && (self.rule == Match::NONE || self.rule.allows() && config.is_synthetic(&to.address))
            && let Some(name) = named::find(config, &to.address)
            && named::judge(config, name, to.port, uid, self.clause)
        {
            (self.name, self.rule) = (Some(name), self.clause.rule);
        }
        self.rule
    }

    #[inline(always)]
    fn is_not_public(&self) -> bool {
        CONNECT && self.clause.flags & clause::NOT_PUBLIC != 0
    }
}

#[inline(always)]
fn dial<const V6: bool, const CONNECT: bool>(call: Call<V6>) -> i32 {
    let (to, protocol) = attempt::<V6, CONNECT>(call);
    blank!(caller: Caller);
    blank!(clause: Clause);
    let (config, rule) = (maps::config(), Match::NONE);
    let mut lookup = CallLookup::<V6, CONNECT> { call, config, caller, rule, name: None, clause };
    let verdict = decide(Stage::Hook, &to, protocol, &mut lookup);
    let CallLookup { config, caller, rule, name, clause, .. } = lookup;

    // A cooperative client ends here, before anything is allocated or read from the task.
    if matches!(verdict, Verdict::Local) {
        if CONNECT {
            if let Some(flow) = maps::flow(call.socket()) {
                (flow.kind, flow.exempt) = (kind::NONE, 0);
            }
            answer_gate(config, call, &call.endpoint());
        }
        return PASS;
    }

    // The verifier then follows the rest once, and not for each way to the verdict.
    let mut outcome = (verdict, rule);
    process::obscure(&mut outcome);
    let (mut verdict, rule) = outcome;
    blank!(event: Event);
    copy(&mut event.caller, caller);
    (event.destination, event.protocol) = attempt::<V6, CONNECT>(call);
    event.rule = Match::NONE;
    process::obscure(event);
    let Some(flow) = maps::flow_or_new(call.socket()) else {
        report::count(config, Counter::InternalErrors);
        return refuse(config, event, Reason::Internal);
    };
    // A UDP `connect` sends nothing.
    if config.has(flag::LIMITS) && (!CONNECT || event.protocol == TCP) {
        let key = match name {
            Some(name) => named::key(name, clause),
            None if verdict == Verdict::Allow => RuleKey { ruleset: config.ruleset, rule },
            None => RuleKey::NONE,
        };
        verdict = verdict.within_budget(|| limits::spent(config, key));
        process::obscure(&mut verdict);
    }
    // An `allow` rule can match UDP to a synthetic address, but it is not why that is denied.
    if !matches!(verdict, Verdict::Deny(Reason::NoRule)) {
        event.rule = rule;
    }
    trace(call, event, verdict);
    let enforced = !config.has(flag::AUDIT);
    if let Some(name) = name
        && matches!(verdict, Verdict::Allow | Verdict::Proxy)
    {
        if rule.allows() && named::connect(config, call, (name, clause), flow, event) {
            return PASS;
        }
        // What a rule by name allows never goes to the dialled address unchecked.
        verdict = Verdict::Proxy;
    }
    match verdict {
        Verdict::Deny(Reason::NoRule)
            if CONNECT
                && !V6
                && protocol == UDP
                && named::needs_ipv6(config, &event.destination) =>
        {
            return REFUSE;
        }
        Verdict::Exempt => {
            (flow.kind, flow.exempt) = (kind::NONE, event.caller.pid);
            if !CONNECT {
                copy(&mut flow.sent, &event.destination);
                flow.sent_generation = 0;
            }
            return PASS;
        }
        Verdict::Allow if enforced && has_loopback_source(call, flow, event) => {
            event.rule = Match::NONE;
            return refuse(config, event, Reason::LoopbackSource);
        }
        Verdict::Allow | Verdict::Deny(Reason::Rule | Reason::NoRule | Reason::Quarantine)
            if is_left_to_backstop::<V6, CONNECT>(call, flow, event) =>
        {
            if !matches!(verdict, Verdict::Allow) {
                flow.was_denied = 1;
            } else if !CONNECT {
                copy(&mut flow.sent, &event.destination);
                flow.sent_generation = config.generation;
            }
            if CONNECT {
                copy(&mut flow.caller, &event.caller);
                record_connect(flow, kind::UNDECIDED, call, &event.destination);
            }
            return PASS;
        }
        Verdict::Deny(reason) if enforced => return refuse(config, event, reason),
        Verdict::Dns | Verdict::Proxy if enforced => {
            return redirect::<V6, CONNECT>(config, call, flow, event, name.is_some());
        }
        _ => {}
    }

    // In audit mode, a flow that would have been stopped gets no generation. The backstop then
    // decides on it again once the sandbox is enforced.
    let generation = if matches!(verdict, Verdict::Allow) { config.generation } else { 0 };
    let to = &event.destination;
    let repeated = !CONNECT && flow.sent == *to && flow.sent_generation == generation;
    copy(&mut flow.caller, &event.caller);
    if CONNECT {
        (flow.generation, flow.rule) = (generation, rule);
        record_connect(flow, kind::DIRECT, call, to);
    } else {
        copy(&mut flow.sent, to);
        flow.sent_generation = generation;
    }
    if !matches!(verdict, Verdict::Dns | Verdict::ProxyAddress) && !repeated {
        report::decision(config, event, verdict);
    }
    PASS
}

/// Whether the backstop decides and reports this call, at the socket's first datagram. That is so for
/// a UDP `connect`, which sends nothing, and for a `sendmsg` that names the same peer. The kernel makes
/// one of those out of each `send` to a mapped address.
#[inline(always)]
fn is_left_to_backstop<const V6: bool, const CONNECT: bool>(
    call: Call<V6>,
    flow: &Flow,
    event: &Event,
) -> bool {
    let to = &event.destination;
    if CONNECT {
        event.protocol == UDP && to.port != Port::DNS
    } else {
        flow.kind == kind::UNDECIDED && flow.dialled == *to && socket::peer(call.socket()) == *to
    }
}

#[inline(always)]
fn record_connect<const V6: bool>(flow: &mut Flow, kind: u32, call: Call<V6>, to: &Endpoint) {
    (flow.kind, flow.exempt, flow.reported) = (kind, 0, 0);
    copy(&mut flow.dialled, to);
    flow.before = socket::peer(call.socket());
}

/// Sends the call straight to the proxy if the kernel can open its tunnel, and otherwise to the
/// agent's listener. It is counted later, once its name and the proxy's answer are known.
#[inline(always)]
fn redirect<const V6: bool, const CONNECT: bool>(
    config: &Config,
    call: Call<V6>,
    flow: &mut Flow,
    event: &mut Event,
    is_judged: bool,
) -> i32 {
    let ports = &config.listeners;
    let tcp = CONNECT && event.protocol == TCP;
    // TCP stays on IPv4 where it can, because only such a caller can be shown to an IPv4 proxy.
    let v6 = V6 && !event.destination.address.is_v4() && (!tcp || needs_ipv6(call));
    let mut via = match (v6, tcp) {
        (false, true) => Endpoint::new(Address::LOOPBACK_V4, ports.tcp4),
        (false, false) => Endpoint::new(Address::LOOPBACK_V4, ports.udp4),
        (true, true) => Endpoint::new(Address::LOOPBACK_V6, ports.tcp6),
        (true, false) => Endpoint::new(Address::LOOPBACK_V6, ports.udp6),
    };
    // SAFETY: the helper takes this program's context.
    if via.port == Port::NONE || unsafe { bpf_get_netns_cookie(call.raw()) } != config.netns {
        return refuse(config, event, Reason::NotServed);
    }
    if let Some(reason) = obstacle(config, call, tcp) {
        return refuse(config, event, reason);
    }
    if CONNECT && !V6 && !tcp {
        bind_source(config, call, &event.destination.address);
    }
    flow.kind = kind::REDIRECTED;
    let for_proxy = tcp && !v6 && event.destination.port != Port::DNS && event.rule == Match::NONE;
    if for_proxy && tunnel::lifecycle::prepare(config, call, event, is_judged) {
        (flow.kind, via) = (kind::TUNNELLED, config.proxy.address);
    }
    (flow.exempt, flow.via) = (0, via);
    if CONNECT {
        flow.reported = 0;
    }
    copy(&mut flow.caller, &event.caller);
    copy(&mut flow.dialled, &event.destination);
    call.rewrite(&via);
    PASS
}

/// Why this socket's packets, or the replies to them, would never arrive over loopback.
#[inline(always)]
fn obstacle<const V6: bool>(config: &Config, call: Call<V6>, tcp: bool) -> Option<Reason> {
    let socket = call.socket();
    let source = socket::local(socket).address;
    // On the node's network the list of addresses is empty, and a full list may lack some. The
    // backstop drops an IPv6 packet from an unlisted address in any case.
    let is_known = !source.is_v4() || (1..MAX_OWN_ADDRESSES as u32).contains(&config.own_count);
    if field!(socket, bound_dev_if) > LOOPBACK {
        Some(Reason::BoundToDevice)
    } else if is_known && !config.is_local(&source) {
        Some(Reason::ForeignSource)
    } else if tcp && process::signs_segments(socket) {
        Some(Reason::Signed)
    } else {
        None
    }
}

/// Gives an unbound UDP socket the source address that it would get without the redirect. A socket
/// keeps its first source, and could reach no later peer from a loopback address. An IPv6 socket is
/// left alone, because a bound one could never use the other family again.
#[inline(always)]
fn bind_source<const V6: bool>(config: &Config, call: Call<V6>, to: &Address) {
    let socket = call.socket();
    if to.is_loopback() || field!(socket, family) != AF_INET || field!(socket, src_ip4) != 0 {
        return;
    }
    let Some(own) = config.source_for(to).filter(|own| own.is_v4()) else { return };
    // This is a `sockaddr_in` with no port.
    blank!(address: [u32; 4]);
    (address[0], address[1]) = (bytemuck::cast([AF_INET as u16, 0]), own.0[3]);
    // SAFETY: `address` holds 16 bytes. The call fails, harmlessly, if the socket has a port.
    unsafe { bpf_bind(call.raw().cast(), address.as_mut_ptr().cast(), 16) };
}

/// Whether a redirect has left a UDP socket with a loopback address, to which no peer could reply.
#[inline(always)]
fn has_loopback_source<const V6: bool>(call: Call<V6>, flow: &Flow, event: &Event) -> bool {
    if event.protocol != UDP || flow.via.port == Port::NONE {
        return false;
    }
    let source = socket::local(call.socket()).address;
    source.is_loopback() && !source.is_unspecified()
}

/// Whether an IPv6 socket cannot reach a mapped address: it is bound, or `IPV6_V6ONLY`.
#[inline(always)]
fn needs_ipv6<const V6: bool>(call: Call<V6>) -> bool {
    process::is_v6only(call.socket()) || !socket::local(call.socket()).address.is_unspecified()
}

#[inline(always)]
fn refuse(config: &Config, event: &mut Event, reason: Reason) -> i32 {
    report::decision(config, event, Verdict::Deny(reason));
    if config.has(flag::AUDIT) { PASS } else { REFUSE }
}

#[inline(always)]
fn answer_gate<const V6: bool>(config: &Config, call: Call<V6>, to: &Endpoint) {
    let address = Address::v4(gate::ADDRESS.to_bits().to_be());
    if V6 || *to != Endpoint::new(address, Port::new(gate::ASK)) {
        return;
    }
    let answer = if config.has(flag::AUDIT) {
        gate::AUDITING
    } else if config.listeners.tcp4 == Port::NONE || config.has(flag::AWAIT_GUARD) {
        gate::PENDING
    } else {
        gate::ENFORCING
    };
    call.rewrite(&Endpoint::new(address, Port::new(answer)));
}

#[inline(always)]
#[cfg_attr(not(feature = "trace"), expect(unused_variables))]
fn trace<const V6: bool>(call: Call<V6>, event: &Event, verdict: Verdict) {
    #[cfg(feature = "trace")]
    aya_log_ebpf::debug!(
        &SockAddrContext::new(call.raw().cast()),
        "pid {} port {}: rule {:x}, denial reason {}",
        event.caller.pid,
        event.destination.port.get(),
        event.rule.0,
        if let Verdict::Deny(reason) = verdict { reason as i32 } else { -1 }
    );
}
