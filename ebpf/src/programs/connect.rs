//! The `connect` and `sendmsg` hooks, which decide on a destination and redirect it.

use aya_ebpf::helpers::generated::bpf_get_netns_cookie;
use aya_ebpf::macros::cgroup_sock_addr;
use aya_ebpf::programs::SockAddrContext;
use culvert_ebpf::{
    Address, Caller, Config, Counter, Endpoint, Event, Flow, Lookup, Match, Port, Reason, Stage,
    TCP, UDP, Verdict, decide, flag, gate, kind,
};

use crate::abi::{PASS, REFUSE};
use crate::context::{self, Call};
use crate::mem::{blank, copy};
use crate::{maps, process, report, rules, tunnel};

#[cgroup_sock_addr(connect4)]
pub fn connect4(context: SockAddrContext) -> i32 {
    dial::<false, true>(Call::new(&context))
}

#[cgroup_sock_addr(connect6)]
pub fn connect6(context: SockAddrContext) -> i32 {
    dial::<true, true>(Call::new(&context))
}

#[cgroup_sock_addr(sendmsg4)]
pub fn sendmsg4(context: SockAddrContext) -> i32 {
    dial::<false, false>(Call::new(&context))
}

#[cgroup_sock_addr(sendmsg6)]
pub fn sendmsg6(context: SockAddrContext) -> i32 {
    dial::<true, false>(Call::new(&context))
}

/// The look-ups for a system call. They also collect the caller and the rule for its event.
struct CallLookup<'a> {
    config: &'a mut Config,
    caller: &'a mut Caller,
    rule: Match,
}

impl Lookup for CallLookup<'_> {
    #[inline(always)]
    fn config(&self) -> &Config {
        self.config
    }

    #[inline(always)]
    fn is_exempt(&mut self) -> bool {
        process::identify(self.config, self.caller)
    }

    #[inline(always)]
    fn rule(&mut self, to: &Endpoint, protocol: u8) -> Match {
        self.rule = rules::lookup(self.config, to, protocol, self.caller.uid);
        self.rule
    }
}

#[inline(always)]
fn dial<const V6: bool, const CONNECT: bool>(call: Call<V6>) -> i32 {
    let to = call.endpoint();
    let protocol = if CONNECT { call.protocol().min(255) as u8 } else { UDP };
    blank!(caller: Caller);
    let mut lookup = CallLookup { config: maps::config(), caller, rule: Match::NONE };
    let verdict = decide(Stage::Hook, &to, protocol, &mut lookup);
    let CallLookup { config, caller, rule } = lookup;

    // A cooperative client ends here, before anything is allocated or read from the task.
    if matches!(verdict, Verdict::Local) {
        if CONNECT {
            if let Some(flow) = maps::flow(call.socket()) {
                (flow.kind, flow.exempt) = (kind::NONE, 0);
            }
            answer_gate(config, call, &to);
        }
        return PASS;
    }

    blank!(event: Event);
    copy(&mut event.caller, caller);
    (event.destination, event.protocol, event.rule) = (to, protocol, Match::NONE);
    let Some(flow) = maps::flow_or_new(call.socket()) else {
        report::count(config, Counter::InternalErrors);
        return refuse(config, event, Reason::Internal);
    };
    // An `allow` rule can match UDP to a synthetic address, but it is not why that is denied.
    if !matches!(verdict, Verdict::Deny(Reason::NoRule)) {
        event.rule = rule;
    }
    trace(call, event, verdict);
    let enforced = !config.has(flag::AUDIT);
    match verdict {
        Verdict::Exempt => {
            (flow.kind, flow.exempt) = (kind::NONE, event.caller.pid);
            if !CONNECT {
                copy(&mut flow.sent, &event.destination);
                flow.sent_generation = 0;
            }
            return PASS;
        }
        Verdict::Deny(reason) if enforced => return refuse(config, event, reason),
        Verdict::Dns | Verdict::Proxy if enforced => {
            return redirect::<V6, CONNECT>(config, call, flow, event);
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
        (flow.kind, flow.exempt, flow.generation) = (kind::DIRECT, 0, generation);
        copy(&mut flow.dialled, to);
        flow.before = context::peer(call.socket());
    } else {
        copy(&mut flow.sent, to);
        flow.sent_generation = generation;
    }
    if !matches!(verdict, Verdict::Dns | Verdict::ProxyAddress) && !repeated {
        report::decision(config, event, verdict);
    }
    PASS
}

/// Sends the call straight to the proxy if the kernel can open its tunnel, and otherwise to the
/// agent's listener. It is counted later, once its name and the proxy's answer are known.
#[inline(always)]
fn redirect<const V6: bool, const CONNECT: bool>(
    config: &Config,
    call: Call<V6>,
    flow: &mut Flow,
    event: &mut Event,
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
    flow.kind = kind::REDIRECTED;
    let for_proxy = tcp && !v6 && event.destination.port != Port::DNS && event.rule == Match::NONE;
    if for_proxy && tunnel::lifecycle::prepare(config, call, event) {
        (flow.kind, via) = (kind::TUNNELLED, config.proxy.address);
    }
    (flow.exempt, flow.via) = (0, via);
    copy(&mut flow.caller, &event.caller);
    copy(&mut flow.dialled, &event.destination);
    call.rewrite(&via);
    PASS
}

/// Whether an IPv6 socket cannot reach a mapped address: it is bound, or `IPV6_V6ONLY`.
#[inline(always)]
fn needs_ipv6<const V6: bool>(call: Call<V6>) -> bool {
    process::is_v6only(call.socket()) || !context::local(call.socket()).address.is_unspecified()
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
