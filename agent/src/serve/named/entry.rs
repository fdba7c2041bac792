//! Gives the kernel the name behind an address: for a CONNECT, and with what the rules say about it.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;

use bytemuck::Zeroable;
use culvert_ebpf::{Failover, Name, Verdict};

use super::resolve::{self, Resolved};
use crate::decide::{Ruling, Uids};
use crate::policy::{Protocol, Query};
use crate::serve::dns::hosts_file::HostsFile;
use crate::serve::sandbox::View;
use crate::serve::{Service, tunnels};

/// How many names are looked up ahead of their first dial, after one change.
const MAX_AHEAD: usize = 32;

/// Gives the kernel the name that an address has now, from DNS or else from `/etc/hosts`.
pub(crate) fn offer(service: &Service, address: IpAddr) {
    write(service, address, None);
}

/// As [`offer`], with new real addresses for the name.
pub(crate) fn offer_resolved(service: &Service, address: IpAddr, name: &str, real: &Resolved) {
    write(service, address, Some((name, real)));
}

/// Offers each address, and looks up the allowed names among them that have never been looked up.
pub(crate) fn offer_all(service: &Arc<Service>, addresses: impl IntoIterator<Item = IpAddr>) {
    let mut seen = HashSet::new();
    let addresses = addresses.into_iter().filter(|address| seen.insert(*address));
    let unresolved: Vec<_> = addresses.filter_map(|to| write(service, to, None)).collect();
    unresolved.iter().take(MAX_AHEAD).for_each(|name| resolve::in_background(service, name));
}

/// Writes the sandbox's entries again under its new settings, so that known names stay known.
pub(crate) fn rewrite(service: &Arc<Service>) {
    let addresses = service.sandbox.table.lock().addresses();
    if !addresses.is_empty() {
        super::check_firewall(service);
    }
    offer_all(service, addresses);
}

/// Returns the address's name if a rule allows it, and it has never been looked up.
fn write(service: &Service, address: IpAddr, new: Option<(&str, &Resolved)>) -> Option<Arc<str>> {
    let sandbox = &service.sandbox;
    // The lock is held to the end, so that an older name or view cannot overwrite a newer one.
    let (names, view) = (sandbox.names.lock(), sandbox.view());
    let (from_dns, file) = (names.peek(address), view.local.file());
    let is_synthetic = view.is_synthetic(address);
    if is_synthetic && from_dns.is_none() {
        return None;
    }
    let listed = file.names_of(address).filter(|_| !is_synthetic);
    let all: Vec<_> = from_dns.iter().chain(listed).map(|name| &**name).collect();
    let ruled = all.iter().find(|name| view.rules.index.may_name(name));
    // DNS gave a real address itself, so only the other two kinds need a look-up.
    let is_given = !is_synthetic && from_dns.is_some();
    let allowed = all.iter().find(|name| !is_given && view.rules.may_allow(name).is_some());
    let allowed = allowed.filter(|_| is_synthetic || ruled.is_some());
    let name = allowed.or(ruled).map(|name| from_dns.as_deref().unwrap_or(name));

    let mut unresolved = None;
    if let Some(name) = name.filter(|_| view.rules.judges_names() && !view.quarantined) {
        let old = service.node.maps.names.names.get(sandbox.id, address);
        let old = old.filter(|old| old.text() == Some(name));
        let real = match new.filter(|new| new.0 == name) {
            _ if is_given => Resolved::given(address),
            Some((_, new)) => new.clone(),
            None => old.as_ref().map(Resolved::from).unwrap_or_default(),
        };
        let real = if allowed.is_some() || is_given { real } else { Resolved::default() };
        unresolved = (allowed.is_some() && real.expires == 0).then(|| name.into());
        let range = view.rules.effective.dns.synthetic_range;
        let nth = names.all_synthetic(name, range).position(|own| address == own);
        let destination = Destination { address, from_dns: from_dns.as_deref(), names: &all };
        let mut entry = destination.entry(&view, &file, name, &real);
        entry.first = nth.and_then(|nth| real.starts().nth(nth)).unwrap_or_default() as u32;
        entry.failover = old.and_then(|old| failover(&old, &entry)).unwrap_or(entry.failover);
        let mut table = sandbox.table.lock();
        if table.firewall.is_by_owner {
            entry.clauses.iter_mut().for_each(|clause| clause.usable = 0);
        }
        table.set_name(service, address, Some(&entry));
    } else if view.rules.judges_names() {
        sandbox.table.lock().set_name(service, address, None);
    }
    let host = from_dns.as_ref().or_else(|| file.main_name(address));
    tunnels::offer(service, &view, address, host.map(|name| &**name), ruled.is_some());
    unresolved
}

/// Keeps a port on the address that it has failed over to, wherever a new answer puts that.
fn failover(old: &Name, new: &Name) -> Option<Failover> {
    let chosen = old.addresses[..old.address_count.into()].get(usize::from(old.failover.index))?;
    let index = new.addresses.iter().position(|address| address == chosen)?;
    Some(Failover { index: index as u16, ..old.failover })
}

/// An address that the sandbox dials.
struct Destination<'a> {
    address: IpAddr,
    from_dns: Option<&'a str>,
    /// Its names, from DNS and from `/etc/hosts`.
    names: &'a [&'a str],
}

impl Destination<'_> {
    /// `real` holds the addresses of `name`. Each verdict is the one that the relay would give.
    fn entry(&self, view: &View, file: &HostsFile, name: &str, real: &Resolved) -> Name {
        let (rules, real_ones) = (&view.rules, &real.addresses);
        let address = Some(self.address).filter(|address| !view.is_synthetic(*address));
        // A listed address is dialled only if DNS gives it too, and then no other is.
        let only = address.filter(|address| real_ones.contains(address));
        let decide = |port, uid| {
            let dial = Query { address, name: self.from_dns, port, protocol: Protocol::Tcp, uid };
            let judged = file.name_for(rules, &dial).map(|name| &**name).or(self.from_dns);
            let dial = Query { name: judged, ..dial };
            let by_name = rules.route(false, &dial);
            // The kernel passes any ClientHello that has the dialled name.
            let is_tls = by_name.needs_hello();
            let is_direct = by_name.verdict == Verdict::Allow
                && judged == Some(name)
                && !(is_tls && rules.judge_name(&dial, judged).denial().is_some());
            let Some(rule) = by_name.rule.clone().filter(|_| is_direct) else {
                return Ruling { decision: by_name, usable: 0 };
            };
            let is_usable = |to: IpAddr| {
                let by_address = rules.reach(&rule, &Query { address: Some(to), ..dial });
                // The kernel checks no ClientHello that goes over loopback.
                let is_local =
                    to.is_loopback() || to.is_unspecified() || view.addresses.contains(&to);
                only.is_none_or(|only| only == to)
                    && by_address.denial().is_none()
                    && !(is_tls && is_local)
            };
            let reached = if only.is_some() { only.as_slice() } else { real_ones };
            Ruling {
                decision: rules.reach_any(by_name, &dial, reached),
                usable: real.mask(is_usable),
            }
        };
        let uids = if view.uid_map.is_some() { Uids::Known } else { Uids::Unknown };
        let addresses: Vec<_> = real_ones.iter().copied().chain(address).collect();
        let clauses = rules.clauses((self.names, &addresses), uids, decide);

        let mut entry = Name {
            generation: view.generation,
            replaces: view.replaces,
            ruleset: view.ruleset,
            length: name.len() as u32,
            expires: real.expires,
            usable_until: real.usable_until,
            clause_count: clauses.len() as u32,
            address_count: real_ones.len() as u16,
            ipv6: real.mask(|address| address.is_ipv6()),
            ..Name::zeroed()
        };
        entry.clauses[..clauses.len()].copy_from_slice(&clauses);
        entry.addresses.iter_mut().zip(real_ones).for_each(|(slot, to)| *slot = (*to).into());
        let text = bytemuck::bytes_of_mut(&mut entry.text).iter_mut();
        text.zip(name.bytes()).for_each(|(slot, byte)| *slot = byte);
        entry
    }
}
