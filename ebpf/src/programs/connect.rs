//! `connect` and `sendto`: where a destination is judged, and redirected.

use aya_ebpf::helpers::generated::bpf_get_netns_cookie;
use aya_ebpf::macros::cgroup_sock_addr;
use aya_ebpf::programs::SockAddrContext;
use culvert_ebpf::{
    Address, Config, Counter, Endpoint, Event, Flow, Match, Port, TCP, UDP, flag, gate, kind,
    reason, verdict,
};

use crate::context::{self, Call};
use crate::mem::{blank, copy};
use crate::{PASS, REFUSE, maps, process, report, rules, tunnel};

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

#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    /// Not ours to judge: the proxy's address, or DNS while auditing.
    Untouched,
    Direct,
    Redirect,
    Deny,
}

#[inline(always)]
fn dial<const V6: bool, const CONNECT: bool>(call: Call<V6>) -> i32 {
    let config = maps::config();
    let to = call.endpoint();
    let protocol = if CONNECT { call.protocol().min(255) as u8 } else { UDP };

    // A cooperative client ends here, before anything is allocated or read from the task.
    let inside = rules::stays_inside(config, &to);
    if inside && !is_ours(config, &to, protocol) {
        if CONNECT {
            if let Some(flow) = maps::flow(call.socket()) {
                (flow.kind, flow.exempt) = (kind::NONE, 0);
            }
            answer_gate(config, call, &to);
        }
        return PASS;
    }

    blank!(event: Event);
    (event.destination, event.protocol, event.rule) = (to, protocol, Match::NONE);
    let is_proxy = process::identify(config, &mut event.caller) && !config.has(flag::QUARANTINE);
    let Some(flow) = maps::flow_or_new(call.socket()) else {
        report::count(config, Counter::InternalErrors);
        event.reason = reason::INTERNAL;
        return refuse(config, event);
    };
    if is_proxy {
        (flow.kind, flow.exempt) = (kind::NONE, event.caller.pid);
        if !CONNECT {
            copy(&mut flow.sent, &event.destination);
            flow.sent_generation = 0;
        }
        return PASS;
    }

    let outcome = judge(config, event);
    trace(call, event);
    if outcome == Outcome::Deny && !config.has(flag::AUDIT) {
        return refuse(config, event);
    }
    if outcome == Outcome::Redirect && !config.has(flag::AUDIT) {
        return redirect::<V6, CONNECT>(config, call, flow, event);
    }

    // While auditing, what would have been stopped is left with no generation. The backstop then
    // judges it afresh once the sandbox is enforced.
    let generation = if outcome == Outcome::Direct { config.generation } else { 0 };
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
    if outcome != Outcome::Untouched && !repeated {
        report::decision(config, event);
    }
    PASS
}

/// Whether a destination inside the sandbox is still for us to handle: DNS, or the relay's port.
#[inline(always)]
fn is_ours(config: &Config, to: &Endpoint, protocol: u8) -> bool {
    if to.port == Port::DNS {
        return !config.has(flag::LOOPBACK_DNS);
    }
    let (v4, v6) = (config.listeners.tcp4, config.listeners.tcp6);
    let address = &to.address;
    protocol == TCP
        && to.port != Port::NONE
        && if address.is_v4() {
            to.port == v4 && (*address == Address::LOOPBACK_V4 || address.is_unspecified())
        } else {
            to.port == v6 && address.is_loopback()
        }
}

/// The order of this function is the order of the table in `docs/architecture.md`.
#[inline(always)]
fn judge(config: &Config, event: &mut Event) -> Outcome {
    let (to, protocol) = (&event.destination, event.protocol);
    event.reason = if protocol != TCP && protocol != UDP {
        reason::PROTOCOL
    } else if config.has(flag::QUARANTINE) {
        reason::QUARANTINE
    } else if to.port == Port::DNS {
        return if config.has(flag::AUDIT) { Outcome::Untouched } else { Outcome::Redirect };
    } else if protocol == TCP && *to == config.proxy.address {
        return Outcome::Untouched;
    } else if to.address.is_loopback() {
        reason::RELAY_PORT
    } else {
        let rule = rules::lookup(config, to, protocol, event.caller.uid);
        let synthetic = config.is_synthetic(&to.address);
        event.rule = rule;
        if rule.denies() {
            reason::RULE
        } else if rule.allows() && !synthetic {
            event.verdict = verdict::ALLOW;
            return Outcome::Direct;
        } else if protocol == TCP
            && config.has(if synthetic { flag::RELAY_NAMES } else { flag::REDIRECT })
        {
            (event.verdict, event.reason) = (verdict::PROXY, reason::NO_RULE);
            return Outcome::Redirect;
        } else {
            event.rule = Match::NONE;
            reason::NO_RULE
        }
    };
    Outcome::Deny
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
        (event.verdict, event.reason) = (verdict::DENY, reason::NOT_SERVED);
        return refuse(config, event);
    }
    flow.kind = kind::REDIRECTED;
    let for_proxy = tcp && !v6 && event.verdict == verdict::PROXY && event.rule == Match::NONE;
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
fn refuse(config: &Config, event: &mut Event) -> i32 {
    report::decision(config, event);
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
fn trace<const V6: bool>(call: Call<V6>, event: &Event) {
    #[cfg(feature = "trace")]
    aya_log_ebpf::debug!(
        &SockAddrContext::new(call.raw().cast()),
        "pid {} port {}: verdict {}, reason {}, rule {:x}",
        event.caller.pid,
        event.destination.port.get(),
        event.verdict,
        event.reason,
        event.rule.0
    );
}
