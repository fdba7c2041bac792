//! Rules by name. The connect hook judges a dial by its address's [`Name`], and replaces the address
//! with a real one, so the connection is the workload's own. [`lifecycle`] follows it from there.

pub mod lifecycle;

use culvert_ebpf::{
    ANY_UID, Address, Clause, Config, Counter, Endpoint, Event, Flow, HostKey, MAX_UNREFRESHED,
    Name, NamedFlow, Port, RuleKey, TCP, clause, flag, is_past, kind,
};

use crate::abi::CURRENT_NETNS;
use crate::context::{Call, barrier, clock};
use crate::mem::copy;
use crate::{limits, maps, process, report, rules, socket};

/// The entry for an address, if it was written under the current settings or for the next.
#[inline(always)]
pub fn find(config: &Config, address: &Address) -> Option<&'static Name> {
    if !config.has(flag::NAMES) {
        return None;
    }
    let key = HostKey { sandbox: config.sandbox, address: *address };
    maps::NAMES
        .get(&key)
        .filter(|name| name.generation == config.generation || name.replaces == config.generation)
}

/// Copies the clause that decides on a TCP dial into `found`. Returns false if there is none.
#[inline(always)]
pub fn judge(config: &Config, name: &Name, port: Port, host_uid: u32, found: &mut Clause) -> bool {
    let is_valid = search(config, name, port, host_uid, found)
        && (name.generation == config.generation || found.usable != 0)
        && limits::unless_expired(config, key(name, found)) == found.rule;
    if !is_valid {
        found.flags = 0;
    }
    is_valid
}

#[inline(always)]
pub fn key(name: &Name, clause: &Clause) -> RuleKey {
    RuleKey { ruleset: name.ruleset, rule: clause.rule }
}

#[inline(always)]
fn search(config: &Config, name: &Name, port: Port, host_uid: u32, found: &mut Clause) -> bool {
    let (port, uid) = (u64::from(port.get()), rules::container_uid(config, host_uid));
    for (index, clause) in name.clauses.iter().enumerate() {
        if is_past(index, &name.clause_count) {
            break;
        }
        // Each is zero for a match. With one branch for all the tests, the verifier has less to follow.
        let outside =
            port.wrapping_sub(clause.first.into()) | u64::from(clause.last).wrapping_sub(port);
        let other_user = u64::from(clause.uid ^ uid) * u64::from(clause.uid ^ ANY_UID);
        if barrier(outside >> 63 | other_user) == 0 {
            copy(found, clause);
            return true;
        }
    }
    false
}

/// Sends an allowed dial to one of the name's real addresses. Returns false if it must go to the
/// relay instead.
#[inline(always)]
pub fn connect<const V6: bool>(
    config: &Config,
    call: Call<V6>,
    (name, clause): (&Name, &Clause),
    flow: &mut Flow,
    event: &Event,
) -> bool {
    let Some(now) = usable_now(name, || relay_listens(config, call)) else { return false };
    let (usable, is_tls) = (clause.usable & reachable(call, name), clause.flags & clause::TLS != 0);
    if usable == 0 || is_tls && !config.has(flag::CHECKS_HELLOS) {
        return false;
    }
    let Some(named) = maps::NAMED_FLOWS.of_or_new(call.socket()) else { return false };
    named.began = now;
    copy(&mut named.caller, &event.caller);
    if !choose(config, (name, clause), usable, &event.destination, named) {
        return false;
    }
    let kind = if is_tls { kind::AWAITS_HELLO } else { kind::NAMED };
    (flow.kind, flow.exempt, flow.reported) = (kind, 0, 0);
    flow.generation = config.generation;
    copy(&mut flow.caller, &event.caller);
    copy(&mut flow.dialled, &event.destination);
    call.rewrite(&named.real);
    report::add(config.slot, Counter::TcpAllow, (!is_tls).into());
    true
}

/// The time, unless the name's addresses are too old to be dialled without a look-up.
#[inline(always)]
pub fn usable_now(name: &Name, agent_listens: impl FnOnce() -> bool) -> Option<u64> {
    let now = clock();
    let is_unrefreshed = now > name.expires.wrapping_add(MAX_UNREFRESHED);
    (now < name.usable_until && !(is_unrefreshed && agent_listens())).then_some(now)
}

/// Chooses one of the addresses that have a bit in `usable`, and describes the connection in `named`.
/// Returns false if it must not go direct after all.
#[inline(always)]
pub fn choose(
    config: &Config,
    (name, clause): (&Name, &Clause),
    usable: u16,
    dialled: &Endpoint,
    named: &mut NamedFlow,
) -> bool {
    let (usable, port) = (u64::from(usable), dialled.port);
    let start = if name.failover.port == port { name.failover.index.into() } else { name.first };
    let onward = usable & u64::MAX << (start % 32);
    let choices = barrier(if onward == 0 { usable } else { onward });
    // This counts the trailing zeroes without a branch, so the verifier has one path to follow.
    let index = barrier(barrier(!choices & choices.wrapping_sub(1)).count_ones().into());
    let Some(address) = name.addresses.get(index as usize) else { return false };
    copy(&mut named.real.address, address);
    named.real.port = port;
    (named.sandbox, named.slot) = (config.sandbox, config.slot);
    (named.ruleset, named.rule, named.flags) = (name.ruleset, clause.rule, clause.flags.into());
    (named.index, named.later) = (index as u32, u32::from(clause.usable) >> 1 >> (index % 32));
    copy(&mut named.dialled, dialled);
    named.length = name.length;
    for (to, from) in named.text.iter_mut().zip(&name.text) {
        // SAFETY: a reference is valid to write. A plain copy would become a call to `memcpy`.
        unsafe { core::ptr::write_volatile(to, *from) };
    }
    // The map reuses an entry's memory at once, so what was read may be parts of two names.
    let is_whole = find(config, &dialled.address).is_some_and(|again| core::ptr::eq(again, name));
    is_whole && !config.intercepts(&named.real, TCP)
}

/// A bit for each address of a family that this socket can connect to.
#[inline(always)]
fn reachable<const V6: bool>(call: Call<V6>, name: &Name) -> u16 {
    let ipv6 = name.ipv6;
    if !V6 {
        return !ipv6;
    }
    let source = socket::local(call.socket()).address;
    if source.is_v4() {
        !ipv6
    } else if !source.is_unspecified() || process::is_v6only(call.socket()) {
        // Such a socket fails on an A record's address, as it would without Culvert.
        ipv6 * (ipv6 >> (name.first % 16) & 1)
    } else {
        u16::MAX
    }
}

/// Whether `to` is a synthetic address whose name has only IPv6 addresses. Resolvers sort their
/// answers by trying a UDP `connect` to each, so refusing that over IPv4 puts the AAAA record first.
#[inline(always)]
pub fn needs_ipv6(config: &Config, to: &Endpoint) -> bool {
    // IPv4 addresses come first.
    config.is_synthetic(&to.address)
        && find(config, &to.address).is_some_and(|name| name.ipv6 & 1 != 0)
}

/// The relay's IPv4 listener is bound to a device, which hides it from this look-up. So on a kernel
/// without IPv6 the agent always counts as absent.
#[inline(always)]
fn relay_listens<const V6: bool>(config: &Config, call: Call<V6>) -> bool {
    let listener = Endpoint::new(Address::LOOPBACK_V6, config.listeners.tcp6);
    socket::exists(call.raw(), (&listener, &listener), TCP, CURRENT_NETNS)
}
