//! Counting decisions, and reporting them to the agent.

use aya_ebpf::bindings::{BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP, bpf_sock};
use aya_ebpf::helpers::generated::bpf_ringbuf_output;
use bytemuck::Pod;
use culvert_ebpf::{
    Abort, Config, Counter, Counters, EVENT_RATE, Event, TCP, Tunnel, UDP, Verdict, flag,
};

use crate::context::{clock, field};
use crate::maps::{COUNTERS, EVENTS, handle};
use crate::mem::blank;
use crate::socket;

#[inline(always)]
pub fn bump(value: *mut u64, amount: u64) {
    // SAFETY: `value` is an aligned word in a map. The target has no `fetch_add`, and this older
    // instruction runs on every architecture.
    unsafe { core::arch::asm!("lock *(u64 *)({0} + 0) += {1}", in(reg) value, in(reg) amount) };
}

#[inline(always)]
pub fn counters(slot: u32) -> Option<&'static mut Counters> {
    // SAFETY: an array's values are never freed, and any bits are valid in them.
    COUNTERS.get_ptr_mut(slot).map(|counters| unsafe { &mut *counters })
}

#[inline(always)]
pub fn count(config: &Config, counter: Counter) {
    add(config.slot, counter, 1);
}

#[inline(always)]
pub fn add(slot: u32, counter: Counter, amount: u64) {
    if amount != 0
        && let Some(value) = counters(slot).and_then(|all| all.values.get_mut(counter as usize))
    {
        bump(value, amount);
    }
}

/// The place of the [`Counter`] with this number.
#[inline(always)]
pub fn word(slot: u32, index: usize) -> Option<&'static mut u64> {
    counters(slot)?.values.get_mut(index)
}

#[inline(always)]
pub fn read(slot: u32, counter: Counter) -> u64 {
    counters(slot).map_or(0, |all| all.values[counter as usize])
}

/// Whether the sandbox may raise another event this second. CPUs that race here can each let one
/// more through, which costs less than a lock.
#[inline(always)]
pub fn within_rate(slot: u32, weight: u64) -> bool {
    let Some(counters) = counters(slot) else { return false };
    let second = clock() / 1_000_000_000;
    if counters.window != second {
        (counters.window, counters.events) = (second, 0);
    }
    if counters.events >= EVENT_RATE {
        bump(&raw mut counters.values[Counter::EventsOverRate as usize], 1);
        return false;
    }
    counters.events += weight;
    true
}

/// Counts a decision, then sends its event if the sandbox is within its rate.
#[inline(always)]
pub fn decision(config: &Config, event: &mut Event, verdict: Verdict) {
    event.set_verdict(verdict);
    let audit = config.has(flag::AUDIT);
    (event.sandbox, event.ruleset, event.audit) = (config.sandbox, config.ruleset, audit.into());

    let allowed = matches!(verdict, Verdict::Allow);
    let counter = match event.protocol {
        TCP if matches!(verdict, Verdict::Proxy) => Counter::TcpProxy,
        TCP if allowed => Counter::TcpAllow,
        TCP => Counter::TcpDeny,
        UDP if allowed => Counter::UdpAllow,
        UDP => Counter::UdpDeny,
        _ => Counter::OtherDeny,
    };
    let index = counter as usize + if audit { Counter::AuditTcpProxy as usize } else { 0 };
    if let Some(value) = counters(config.slot).and_then(|all| all.values.get_mut(index)) {
        bump(value, 1);
    }
    send(config.slot, event, matches!(verdict, Verdict::Deny(_)));
}

/// Asks the agent to abort a TCP socket.
#[inline(always)]
pub fn abort(config: &Config, socket: *mut bpf_sock, cookie: u64) {
    blank!(record: Abort);
    (record.sandbox, record.socket) = (config.sandbox, cookie);
    (record.local, record.peer) = (socket::local(socket), socket::peer(socket));
    record.interface = field!(socket, bound_dev_if);
    send(config.slot, record, true);
}

/// Returns false if the record is dropped. Waking the agent costs more than the rest of a hook, so a
/// record is `urgent` only if the agent may have to act on it. Others wait for its next poll.
#[inline(always)]
pub fn send<T: Pod>(slot: u32, record: &mut T, urgent: bool) -> bool {
    // Sandboxes share the buffer, so a long record uses up more of the rate.
    if !within_rate(slot, size_of::<T>().div_ceil(size_of::<Tunnel>()) as u64) {
        return false;
    }
    let wake = if urgent { BPF_RB_FORCE_WAKEUP } else { BPF_RB_NO_WAKEUP };
    let (data, size) = (core::ptr::from_mut(record).cast(), size_of::<T>() as u64);
    // SAFETY: `data` points to `size` initialised bytes.
    let is_sent = unsafe { bpf_ringbuf_output(handle(&EVENTS), data, size, wake.into()) } == 0;
    if !is_sent {
        add(slot, Counter::EventsOverflowed, 1);
    }
    is_sent
}
