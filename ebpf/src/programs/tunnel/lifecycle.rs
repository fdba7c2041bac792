//! Tunnel setup and teardown, with their counters and events.

use aya_ebpf::bindings::{
    BPF_SOCK_OPS_STATE_CB_FLAG, BPF_TCP_CLOSE_WAIT, BPF_TCP_ESTABLISHED, bpf_sock, bpf_sock_ops,
};
use culvert_ebpf::{
    Config, Counter, Endpoint, Event, Host, HostKey, MAX_HOST, Tunnel, outcome, phase,
};

use crate::context::{Call, barrier, clock};
use crate::mem::copy;
use crate::{maps, report, socket};

/// Prepares a tunnel during `connect`. Returns false if the connection must go to the relay instead.
/// `is_judged` says that the rules by name have been applied.
#[inline(always)]
pub fn prepare<const V6: bool>(
    config: &Config,
    call: Call<V6>,
    event: &Event,
    is_judged: bool,
) -> bool {
    let Some(host) = find_host(config, &event.destination, is_judged) else { return false };
    let Some(tunnel) = maps::TUNNELS.of_or_new(call.socket()) else { return false };
    copy(&mut tunnel.caller, &event.caller);
    describe(tunnel, config, &event.destination, host)
}

/// The host to put in the request, unless the relay must take the connection.
#[inline(always)]
pub fn find_host(config: &Config, to: &Endpoint, is_judged: bool) -> Option<&'static Host> {
    let host = maps::HOSTS.get(&HostKey { sandbox: config.sandbox, address: to.address })?;
    let begun = report::read(config.slot, Counter::TunnelsBegun);
    let since = |counter| begun.saturating_sub(report::read(config.slot, counter));
    let needs_relay = host.key != config.tunnel_key
        || host.is_ruled > is_judged.into()
        || since(Counter::TunnelsEnded) + report::read(config.slot, Counter::Relayed)
            >= host.max_open.into()
        || since(Counter::TunnelsSettled) >= host.max_unanswered.into();
    (!needs_relay).then_some(host)
}

/// Records whose tunnel this is, and where it goes. Returns false if `host` has changed meanwhile.
#[inline(always)]
pub fn describe(tunnel: &mut Tunnel, config: &Config, to: &Endpoint, host: &Host) -> bool {
    (tunnel.sandbox, tunnel.slot, tunnel.timeout) = (config.sandbox, config.slot, host.timeout);
    copy(&mut tunnel.destination, to);
    let text = tunnel.authority.as_mut_ptr().cast::<u64>();
    for (index, word) in host.text.iter().enumerate() {
        // SAFETY: `authority` is aligned for these words, and longer.
        unsafe { text.add(index).write_volatile(*word) };
    }
    tunnel.length = host.length;
    append_port(tunnel, to.port.get().into());
    // The map reuses an entry's memory at once, so what was copied may be parts of two hosts.
    let key = HostKey { sandbox: config.sandbox, address: to.address };
    maps::HOSTS.get(&key).is_some_and(|again| core::ptr::eq(again, host))
}

#[inline(always)]
fn append_port(tunnel: &mut Tunnel, port: u32) {
    let start = barrier(tunnel.length.into()).min(MAX_HOST as u64) as usize;
    tunnel.authority[start] = b':';
    let mut end = start as u32 + 1;
    for unit in [10_000, 1000, 100, 10, 1] {
        tunnel.authority[end as usize % 128] = b'0' + (port / unit % 10) as u8;
        // A leading zero is overwritten. Without a branch, the verifier has one path to follow.
        end += if unit == 1 {
            1
        } else {
            (barrier(u64::from(unit - 1).wrapping_sub(port.into())) >> 63) as u32
        };
    }
    tunnel.length = end;
}

/// Runs just before the SYN of any socket on which a hook has decided.
#[inline(always)]
pub fn begin(ops: *mut bpf_sock_ops, socket: *mut bpf_sock, is_tunnel: bool) {
    let Some(tunnel) = maps::TUNNELS.of(socket) else { return };
    tunnel.phase = phase::IDLE;
    if !is_tunnel {
        return;
    }
    (tunnel.source, tunnel.proxy) = (socket::local(socket), socket::peer(socket));
    // Two plain zeroes side by side would become a call to `memset`.
    (tunnel.sent, tunnel.received, tunnel.taken, tunnel.tail) = (barrier(0), 0, 0, 0);
    socket::subscribe(ops, BPF_SOCK_OPS_STATE_CB_FLAG);
    start(tunnel);
}

/// Starts a tunnel's clock, and counts it as open.
#[inline(always)]
pub fn start(tunnel: &mut Tunnel) {
    tunnel.began = clock();
    tunnel.phase = phase::SYN_SENT;
    report::add(tunnel.slot, Counter::TunnelsBegun, 1);
}

/// Records, counts and reports the outcome of the CONNECT request.
#[inline(always)]
pub fn end_handshake(tunnel: &mut Tunnel, outcome: u32) {
    record_outcome(tunnel, outcome);
    report::send(tunnel.slot, tunnel, false);
}

#[inline(always)]
pub fn record_outcome(tunnel: &mut Tunnel, outcome: u32) {
    tunnel.changed = clock();
    let is_unanswered = outcome == outcome::UNANSWERED || outcome == outcome::ABANDONED;
    let is_late = is_unanswered && tunnel.changed - tunnel.began >= tunnel.timeout;
    tunnel.outcome = if is_late { outcome::TIMED_OUT } else { outcome };
    // The count comes first here and in `close`, since the agent adds any count that it finds missing.
    report::add(tunnel.slot, Counter::TunnelsSettled, 1);
    tunnel.phase = if outcome == outcome::OPENED { phase::OPEN } else { phase::FAILED };
    report::add(tunnel.slot, Counter::TcpProxy, 1);
    let failures = match tunnel.outcome {
        outcome::OPENED | outcome::ABANDONED => return,
        outcome::REFUSED => Counter::ProxyRefused,
        outcome::UNREACHABLE => Counter::ProxyUnreachable,
        outcome::TIMED_OUT => Counter::ProxyTimedOut,
        _ => Counter::ProxyMalformed,
    };
    report::add(tunnel.slot, failures, 1);
}

/// Runs when a socket closes or enters TIME-WAIT. `state` is the TCP state that it leaves.
#[inline(always)]
pub fn end(socket: *mut bpf_sock, state: u32) {
    if let Some(tunnel) = maps::TUNNELS.of(socket) {
        close(tunnel, state == BPF_TCP_ESTABLISHED || state == BPF_TCP_CLOSE_WAIT);
    }
}

/// Counts and reports a tunnel's end. `is_reset` says that the workload had not finished sending.
#[inline(always)]
pub fn close(tunnel: &mut Tunnel, is_reset: bool) {
    match tunnel.phase {
        phase::IDLE => return,
        phase::FAILED => {}
        phase::OPEN => {
            tunnel.outcome = if is_reset { outcome::BROKEN } else { outcome::CLOSED };
            tunnel.changed = clock();
            report::send(tunnel.slot, tunnel, false);
        }
        _ => end_handshake(tunnel, outcome::ABANDONED),
    }
    report::add(tunnel.slot, Counter::TunnelsEnded, 1);
    tunnel.phase = phase::IDLE;
}
