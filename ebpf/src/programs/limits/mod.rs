//! Deadlines and budgets: whether a rule has ended, and counting what is sent under it.

pub mod sockets;

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::generated::{bpf_ktime_get_boot_ns, bpf_ktime_get_tai_ns};
use culvert_ebpf::{
    Attempt, AuditKey, Budget, BudgetKey, Config, Match, Reason, RuleKey, RuleLimits, TCP, UDP,
    flag,
};

use crate::abi::UDP_HEADER;
use crate::context::field;
use crate::maps::{AUDITED, BUDGET_SLOTS, BUDGETS, RULE_LIMITS};
use crate::mem::{blank, copy};
use crate::packet::{Packet, load};
use crate::process::layout;
use crate::report::bump;

/// Counts a rule whose time has come as no match. Of two rules that match, the tables hold the one
/// that lasts longer, so no live rule is hidden behind it.
#[inline(always)]
pub fn unless_expired(config: &Config, key: RuleKey) -> Match {
    if of(config, key).is_some_and(has_expired) { Match::NONE } else { key.rule }
}

#[inline(always)]
fn of(config: &Config, key: RuleKey) -> Option<&'static RuleLimits> {
    // A name's entry may be from the next rule set, which the flag does not describe yet.
    let may_have = config.has(flag::RULE_LIMITS) || key.ruleset != config.ruleset;
    if may_have && key.rule != Match::NONE { RULE_LIMITS.get(&key) } else { None }
}

#[inline(always)]
fn has_expired(limits: &RuleLimits) -> bool {
    let has_tai = layout!(has_tai_clock) != 0;
    // SAFETY: the helpers have no preconditions. The verifier skips the second where it is missing.
    unsafe {
        limits.boot_deadline != RuleLimits::NEVER
            && (bpf_ktime_get_boot_ns() >= limits.boot_deadline
                || has_tai && bpf_ktime_get_tai_ns() >= limits.tai_deadline)
    }
}

#[inline(always)]
fn budget(config: &Config, id: u64) -> Option<*mut Budget> {
    BUDGETS.get_ptr_mut(*BUDGET_SLOTS.get(&BudgetKey { sandbox: config.sandbox, id })?)
}

/// Why a dial under this rule cannot begin, if a budget is the cause.
#[inline(always)]
pub fn spent(config: &Config, key: RuleKey) -> Option<Reason> {
    admit(config, key, Attempt::Dial, 0).err()
}

/// Charges bytes to the rule's budget and to the sandbox's, or says why they may not leave.
#[inline(always)]
pub fn admit(config: &Config, key: RuleKey, attempt: Attempt, bytes: u64) -> Result<(), Reason> {
    let mut own: *mut Budget = core::ptr::null_mut();
    if let Some(limits) = of(config, key) {
        if has_expired(limits) {
            return Err(Reason::Expired);
        }
        if limits.budget != BudgetKey::SANDBOX {
            own = budget(config, limits.budget).ok_or(Reason::RuleBudget)?;
            if !charge(own, attempt, bytes) {
                return Err(Reason::RuleBudget);
            }
        }
    }
    if config.has(flag::SANDBOX_BUDGET)
        && !budget(config, BudgetKey::SANDBOX).is_some_and(|all| charge(all, attempt, bytes))
    {
        if !own.is_null() {
            add(own, bytes.wrapping_neg());
        }
        return Err(Reason::SandboxBudget);
    }
    Ok(())
}

#[inline(always)]
fn charge(budget: *mut Budget, attempt: Attempt, bytes: u64) -> bool {
    let (limit, reopens_at) = (field!(budget, limit), field!(budget, reopens_at));
    if (Budget { limit, used: field!(budget, used), reopens_at }).refuses(attempt) {
        return false;
    }
    if bytes == 0 {
        return true;
    }
    add(budget, bytes);
    if field!(budget, used) <= limit {
        return true;
    }
    // SAFETY: an array's values are never freed.
    unsafe { (&raw mut (*budget).reopens_at).write_volatile(limit + 1) };
    add(budget, bytes.wrapping_neg());
    false
}

#[inline(always)]
fn add(budget: *mut Budget, bytes: u64) {
    // SAFETY: an array's values are never freed.
    bump(unsafe { &raw mut (*budget).used }, bytes);
}

/// Counts an audited sandbox's packet, and returns true if it is beyond the sandbox's budget. No rule
/// applies to one that `is_exempt`.
#[inline(always)]
pub fn audit(config: &Config, packet: &Packet, (uid, is_exempt): (u32, bool), bytes: u64) -> bool {
    if !is_exempt && bytes != 0 && config.has(flag::RULE_LIMITS) {
        blank!(key: AuditKey);
        copy(&mut key.destination, &packet.destination);
        (key.sandbox, key.uid, key.protocol) = (config.sandbox, uid, packet.protocol.into());
        match AUDITED.get_mut(key) {
            Some(count) => bump(count, bytes),
            None => AUDITED.set(key, bytes),
        }
    }
    let has_budget = bytes != 0 && config.has(flag::SANDBOX_BUDGET);
    has_budget
        && budget(config, BudgetKey::SANDBOX).is_some_and(|all| {
            add(all, bytes);
            field!(all, used) > field!(all, limit)
        })
}

/// The bytes that count: those behind the TCP or UDP header, or else behind the IP header. With them
/// come a TCP segment's flags.
#[inline(always)]
pub fn payload(skb: *mut __sk_buff, packet: &Packet, has_header: bool) -> (u64, u8) {
    let (transport, mut tcp) = (u32::from(packet.transport), [0_u8; 2]);
    let header = match packet.protocol {
        TCP if has_header && load(skb, transport + 12, &mut tcp) => u32::from(tcp[0] >> 4) * 4,
        UDP if has_header => UDP_HEADER,
        _ => 0,
    };
    (field!(skb, len).saturating_sub(transport + header).into(), tcp[1])
}
