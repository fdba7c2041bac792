//! The real addresses of the names that rules allow: when they are looked up, and how long they last.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use culvert_ebpf::{MAX_REAL_ADDRESSES, Name};
use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::Shared;

use super::entry::offer_resolved;
use crate::host::netns::is_link_local;
use crate::serve::sandbox::{Sandbox, View};
use crate::serve::{Service, dns};

const MAX_TTL: Duration = Duration::from_secs(3600);
/// How long past their TTL addresses are used while the resolver fails, or no agent runs.
const MAX_STALE: Duration = Duration::from_secs(3600);
/// How long a failure, or an answer with no address, keeps a question from starting a look-up.
const RETRY: Duration = Duration::from_secs(5);
/// How long addresses must have been expired before a dial has them looked up. With a TTL of zero,
/// each dial would otherwise repeat the look-up that its own question caused.
const REFRESH_DELAY: Duration = Duration::from_secs(1);
/// How many synthetic addresses a name gets for its real IPv4 addresses, and for its IPv6 ones.
const MAX_STARTS: [usize; 2] = [4, 2];

pub(crate) type Pending = Shared<oneshot::Receiver<Result<Vec<IpAddr>, String>>>;

/// The result of a name's latest look-up. Times are as in [`Name`].
#[derive(Clone, Debug, Default)]
pub(crate) struct Resolved {
    /// IPv4 first.
    pub addresses: Vec<IpAddr>,
    pub expires: u64,
    pub usable_until: u64,
}

/// The kernel programs' clock, this much later.
fn now_plus(later: Duration) -> u64 {
    (dns::cache::clock() + later).as_nanos() as u64
}

impl From<&Name> for Resolved {
    fn from(name: &Name) -> Self {
        let addresses = name.addresses.iter().take(name.address_count.into());
        let addresses = addresses.map(|address| (*address).into()).collect();
        Self { addresses, expires: name.expires, usable_until: name.usable_until }
    }
}

impl Resolved {
    /// An address that the sandbox was given itself. How long it uses that is its own choice.
    pub(super) fn given(address: IpAddr) -> Self {
        Self { addresses: vec![address], expires: u64::MAX / 2, usable_until: u64::MAX }
    }

    /// Keeps the addresses that the sandbox can dial, as many as the kernel holds.
    fn new(view: &View, found: Vec<IpAddr>, ttl: Option<Duration>) -> Self {
        let mut kept = Vec::new();
        for address in found {
            // A link-local IPv6 address means nothing without an interface.
            let leads_nowhere = view.is_synthetic(address)
                || address.is_multicast()
                || address.is_ipv6() && is_link_local(&address);
            if !leads_nowhere && !kept.contains(&address) && kept.len() < 256 {
                kept.push(address);
            }
        }
        let (mut v4, mut v6): (Vec<_>, Vec<_>) = kept.into_iter().partition(IpAddr::is_ipv4);
        if view.ipv6_only && !v6.is_empty() {
            v4.clear();
        } else if !v4.is_empty() && !view.addresses.iter().any(IpAddr::is_ipv6) {
            v6.clear();
        }
        v4.truncate(MAX_REAL_ADDRESSES - v6.len().min(MAX_REAL_ADDRESSES / 3));
        let addresses = v4.into_iter().chain(v6).take(MAX_REAL_ADDRESSES).collect();
        let ttl = ttl.unwrap_or(RETRY).min(MAX_TTL);
        Self { addresses, expires: now_plus(ttl), usable_until: now_plus(ttl + MAX_STALE) }
    }

    /// What the kernel holds for a name.
    pub(crate) fn of(service: &Service, name: &str) -> Self {
        let (map, id) = (&service.node.maps.names.names, service.sandbox.id);
        let entries =
            stand_ins(&service.sandbox, name).into_iter().filter_map(|to| map.get(id, to));
        // An address that DNS gave the sandbox has an entry for itself alone.
        let mut own =
            entries.filter(|own| own.text() == Some(name) && own.usable_until != u64::MAX);
        own.find(|own| own.expires != 0).as_ref().map(Self::from).unwrap_or_default()
    }

    /// How long it is until the next look-up is due.
    pub(crate) fn time_left(&self) -> Duration {
        Duration::from_nanos(self.expires.saturating_sub(now_plus(Duration::ZERO)))
    }

    /// For each synthetic address that the name should have, the index of the real one that it tries
    /// first. A client that tries each address of an answer therefore tries each server.
    pub(crate) fn starts(&self) -> impl Iterator<Item = usize> + use<> {
        let (v4, all) = (self.addresses.partition_point(IpAddr::is_ipv4), self.addresses.len());
        (0..v4).take(MAX_STARTS[0]).chain((v4..all).take(MAX_STARTS[1]))
    }

    /// A bit for each address that passes a test.
    pub(super) fn mask(&self, test: impl Fn(IpAddr) -> bool) -> u16 {
        self.addresses.iter().enumerate().map(|(index, to)| u16::from(test(*to)) << index).sum()
    }
}

/// The addresses that stand for a name in a sandbox: its synthetic ones, and those in `/etc/hosts`.
fn stand_ins(sandbox: &Sandbox, name: &str) -> Vec<IpAddr> {
    let (names, view) = (sandbox.names.lock(), sandbox.view());
    let (range, file) = (view.rules.effective.dns.synthetic_range, view.local.file());
    let listed = file.entries.iter().filter(|entry| *entry.1 == *name).map(|entry| entry.0);
    names
        .all_synthetic(name, range)
        .map(IpAddr::from)
        .chain(listed.take(MAX_REAL_ADDRESSES))
        .collect()
}

/// The real addresses of a name. They are looked up unless the kernel has them within their TTL.
pub(crate) async fn resolve(service: &Arc<Service>, name: &str) -> Result<Vec<IpAddr>, String> {
    let known = Resolved::of(service, name);
    let is_usable = !known.addresses.is_empty() && now_plus(Duration::ZERO) < known.usable_until;
    if is_usable && !known.time_left().is_zero() {
        return Ok(known.addresses);
    }
    refresh(service, name).await.unwrap_or_else(|_| Err("the look-up was cancelled".into()))
}

/// Looks a name up with nobody waiting, within the limits that hold for the sandbox's questions.
pub(super) fn in_background(service: &Arc<Service>, name: &str) {
    let (usage, limits) = (&service.sandbox.usage, &service.node.limits);
    if service.sandbox.counters.admit_question(limits.max_dns_rate, now_plus(Duration::ZERO))
        && let Some(permit) = usage.handshakes.take(limits.max_handshakes)
    {
        let pending = refresh(service, name);
        service.spawn(&service.worker, pending.map(|_| drop(permit)));
    }
}

/// Has a dialled name looked up again once it has expired, since a program may keep a synthetic
/// address for ever.
pub(crate) fn refresh_on_use(sandbox: &Sandbox, address: IpAddr) {
    let Some(service) = sandbox.table.lock().service() else { return };
    if let Some(entry) = service.node.maps.names.names.get(sandbox.id, address)
        && entry.expires != 0
        && entry.expires + (REFRESH_DELAY.as_nanos() as u64) < now_plus(Duration::ZERO)
        && let Some(name) = entry.text()
        && sandbox.view().rules.may_allow(name).is_some()
    {
        in_background(&service, name);
    }
}

/// Starts a look-up, or joins the one under way. It goes on when its callers stop waiting.
pub(crate) fn refresh(service: &Arc<Service>, name: &str) -> Pending {
    let mut table = service.sandbox.table.lock();
    if let Some(pending) = table.pending.get(name) {
        return pending.clone();
    }
    let ((sender, receiver), name) = (oneshot::channel(), Arc::<str>::from(name));
    let (pending, shared) = (receiver.shared(), Arc::clone(service));
    table.pending.insert(Arc::clone(&name), pending.clone());
    drop(table);
    service.spawn(&service.worker, async move {
        let result = look_up(&shared, &name).await;
        shared.sandbox.table.lock().pending.remove(&name);
        sender.send(result)
    });
    pending
}

async fn look_up(service: &Service, name: &str) -> Result<Vec<IpAddr>, String> {
    super::check_firewall(service);
    let (real, failure) = match dns::addresses_of(service, name).await {
        Ok((found, ttl)) => (Resolved::new(&service.sandbox.view(), found, ttl), None),
        Err(error) => {
            let mut stale = Resolved { expires: now_plus(RETRY), ..Resolved::of(service, name) };
            if stale.usable_until <= now_plus(Duration::ZERO) {
                stale.addresses.clear();
            }
            (stale, Some(error.to_string()))
        }
    };
    for address in stand_ins(&service.sandbox, name) {
        offer_resolved(service, address, name, &real);
    }
    failure.filter(|_| real.addresses.is_empty()).map_or(Ok(real.addresses), Err)
}

/// The real addresses that a dial to a name or an address would choose from. It looks nothing up.
pub(crate) fn last_addresses(
    sandbox: &Sandbox,
    name: Option<&str>,
    address: Option<IpAddr>,
) -> Vec<IpAddr> {
    let Some(service) = sandbox.table.lock().service() else { return Vec::new() };
    let view = sandbox.view();
    let listed = || view.local.file().address_of(name?);
    let synthetic = || stand_ins(sandbox, name.filter(|name| !view.rules.resolves(name))?).pop();
    let dialled = address.or_else(listed).or_else(synthetic);
    let entry = dialled.and_then(|to| service.node.maps.names.names.get(sandbox.id, to));
    let entry = entry.filter(|entry| entry.generation == view.generation);
    let real = entry.as_ref().map(Resolved::from).unwrap_or_default().addresses;
    dialled.filter(|dialled| real.contains(dialled)).map_or(real, |only| vec![only])
}
