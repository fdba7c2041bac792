//! Counting decisions, and telling the agent about them.

use aya_ebpf::bindings::{BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP};
use aya_ebpf::helpers::generated::{bpf_ktime_get_ns, bpf_ringbuf_output};
use culvert_ebpf::{Config, Counter, Counters, EVENT_RATE, Event, TCP, UDP, flag, verdict};

use crate::maps::{COUNTERS, EVENTS, handle};

#[inline(always)]
fn bump(value: *mut u64) {
    // SAFETY: `value` is an aligned word in a map. The target has no `fetch_add`, and this older
    // instruction runs on every architecture.
    unsafe { core::arch::asm!("lock *(u64 *)({0} + 0) += {1}", in(reg) value, in(reg) 1_u64) };
}

#[inline(always)]
fn counters(config: &Config) -> Option<&'static mut Counters> {
    // SAFETY: an array's values are never freed, and any bits are valid in them.
    COUNTERS.get_ptr_mut(config.slot).map(|counters| unsafe { &mut *counters })
}

#[inline(always)]
pub fn count(config: &Config, counter: Counter) {
    if let Some(value) = counters(config).and_then(|all| all.values.get_mut(counter as usize)) {
        bump(value);
    }
}

/// Whether the sandbox may raise another event this second. CPUs that race here can each let one
/// more through, which costs less than a lock.
#[inline(always)]
pub fn within_rate(config: &Config) -> bool {
    let Some(counters) = counters(config) else { return false };
    // SAFETY: the helper has no preconditions.
    let second = unsafe { bpf_ktime_get_ns() } / 1_000_000_000;
    if counters.window != second {
        (counters.window, counters.events) = (second, 0);
    }
    if counters.events >= EVENT_RATE {
        bump(&raw mut counters.values[Counter::EventsOverRate as usize]);
        return false;
    }
    counters.events += 1;
    true
}

/// Counts a decision, then sends its event if the sandbox is within its rate.
#[inline(always)]
pub fn decision(config: &Config, event: &mut Event) {
    let audit = config.has(flag::AUDIT);
    (event.sandbox, event.ruleset, event.audit) = (config.sandbox, config.ruleset, audit.into());

    let allowed = event.verdict == verdict::ALLOW;
    let counter = match event.protocol {
        TCP if event.verdict == verdict::PROXY => Counter::TcpProxy,
        TCP if allowed => Counter::TcpAllow,
        TCP => Counter::TcpDeny,
        UDP if allowed => Counter::UdpAllow,
        UDP => Counter::UdpDeny,
        _ => Counter::OtherDeny,
    };
    let index = counter as usize + if audit { Counter::AuditTcpProxy as usize } else { 0 };
    if let Some(value) = counters(config).and_then(|all| all.values.get_mut(index)) {
        bump(value);
    }
    if !within_rate(config) {
        return;
    }
    // Waking the agent costs more than the rest of the hook, so traffic that goes through leaves
    // its event for the agent's next round. A refusal may need the agent to act.
    let wake = if event.verdict == verdict::DENY { BPF_RB_FORCE_WAKEUP } else { BPF_RB_NO_WAKEUP };
    let (data, size) = (core::ptr::from_mut(event).cast(), size_of::<Event>() as u64);
    // SAFETY: `data` points to `size` initialised bytes.
    if unsafe { bpf_ringbuf_output(handle(&EVENTS), data, size, wake.into()) } != 0 {
        count(config, Counter::EventsOverflowed);
    }
}
