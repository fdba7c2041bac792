//! Keeps a sandbox's answers in the kernel, which then gives them without the agent.
//!
//! An [`entry`] is worked out from the rules, the sandbox's files and its table of names. When one of
//! those changes, all of the sandbox's entries are worked out again.

mod entry;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use culvert_ebpf::{DnsEntry, STEM_LIFETIME};
use hickory_proto::op::{Message, Query};
use nix::time::{ClockId, clock_gettime};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::answer::{Known, known};
use super::question::host_name;
use super::search::{Meaning, SearchPath};
use super::{local, resolver};
use crate::kernel::DnsMaps;
use crate::model::CgroupId;
use crate::model::share::{Quota, Share};
use crate::serve::sandbox::View;
use crate::serve::{Service, named};

/// The longest that the kernel gives an address before the agent sees a question for it again.
pub(super) const MAX_FRESH: Duration = Duration::from_secs(60 * 60);
/// An entry takes 512 bytes of the kernel's memory.
const QUOTA: Quota = Quota { guaranteed: 96, spare: 12_288 };
/// An entry that the kernel has needed within this many seconds is evicted last.
const IN_USE: u32 = 60;
/// A sandbox can change its files at will, so the rewrites that this causes are this far apart.
const PAUSE: Duration = Duration::from_millis(250);

pub(crate) struct Cache {
    /// This is locked across each change to an entry, so that an older one cannot replace a newer.
    state: Mutex<State>,
    /// Makes [`follow`] read the sandbox's files again.
    changed: Arc<Notify>,
}

struct State {
    share: Share<Arc<str>>,
    /// What the entries were worked out from. `None` if they may differ in that.
    settings: Option<Settings>,
    files: Option<Files>,
}

#[derive(PartialEq)]
struct Settings {
    keys: (u32, u32),
    addresses: Vec<IpAddr>,
    reclaims: u64,
}

#[derive(PartialEq)]
struct Files {
    search: Option<Arc<SearchPath>>,
    host_name: Option<Arc<str>>,
}

impl Cache {
    /// Takes over the `inherited` names, for which an earlier agent left entries.
    pub(crate) fn new(maps: &DnsMaps, sandbox: CgroupId, inherited: Vec<String>) -> Self {
        let mut share = Share::<Arc<str>>::new(QUOTA, &maps.lent);
        for evicted in inherited.into_iter().filter_map(|name| share.insert(name.into(), |_| false))
        {
            maps.remove(sandbox, &evicted);
        }
        let state = Mutex::new(State { share, settings: None, files: None });
        Self { state, changed: Arc::default() }
    }

    /// Removes the entries of a sandbox that has been released.
    pub(crate) fn clear(&self, maps: &DnsMaps, sandbox: CgroupId) {
        let empty = Share::new(QUOTA, &maps.lent);
        let old = std::mem::replace(&mut self.state.lock().share, empty);
        old.keys().for_each(|name| maps.remove(sandbox, name));
    }

    /// Has the sandbox's files read again, if any entry depends on them.
    pub(crate) fn wake(&self) {
        if self.state.lock().share.keys().len() > 0 {
            self.changed.notify_one();
        }
    }
}

/// The monotonic clock, which the kernel programs read too.
pub(crate) fn clock() -> Duration {
    clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Duration::from)
}

/// Lets the kernel answer a question that the agent has just answered, and the others for its name.
///
/// After `fresh_for`, the question goes to the agent again if one listens. If none does, the kernel
/// still answers it.
pub(super) fn store(service: &Service, query: &Query, fresh_for: Duration) {
    let Some(name) = host_name(&query.name) else { return };
    let is_own = service.sandbox.is_called(&service.sandbox.view(), &name);
    let fresh_for = fresh_for.min(if is_own { resolver::MAX_AGE } else { MAX_FRESH });
    edit(service, &name, |entry, _| entry::renew(entry, query.query_type, fresh_for));
}

/// Keeps a real resolver's answer for `resolved`, which the kernel gives only while no agent listens.
pub(super) fn store_real(service: &Service, query: &Query, resolved: &str, answer: &Message) {
    if host_name(&query.name).is_some_and(|name| name == resolved) {
        edit(service, resolved, |entry, view| {
            // The rules may have changed during the look-up.
            if matches!(known(service, view, resolved, query.query_type), Some(Known::Real)) {
                entry::set_real(entry, query.query_type, answer);
            }
        });
    }
}

/// Tells a name from an expansion, by the questions that the agent and the kernel have each seen.
pub(super) fn meaning<'a>(service: &Service, name: &'a str, now: Instant) -> Meaning<'a> {
    let (sandbox, maps) = (&service.sandbox, &service.node.maps.dns);
    let is_recent = |entry: DnsEntry| {
        entry.revealed != 0 && (clock().as_nanos() as u64) < entry.revealed + STEM_LIFETIME
    };
    let in_kernel = |stem: &str| maps.get(sandbox.id, stem).is_some_and(is_recent);
    let (meaning, revealed) = sandbox.resolver.meaning(name, now, in_kernel);
    if let Some(stem) = revealed {
        reveal(service, stem, now);
    }
    meaning
}

/// Notes that a resolver may go on to the expansions of `stem`, as it does once that got NXDOMAIN.
pub(super) fn reveal(service: &Service, stem: &str, now: Instant) {
    service.sandbox.resolver.note_stem(stem, now);
    edit(service, stem, |entry, _| entry.revealed = clock().as_nanos() as u64);
}

fn edit(service: &Service, name: &str, change: impl FnOnce(&mut DnsEntry, &View)) {
    let (sandbox, maps) = (&service.sandbox, &service.node.maps.dns);
    let state = &mut *sandbox.dns_cache.state.lock();
    let view = sandbox.view();
    if view.dns_key == 0 || service.stop.is_cancelled() {
        return;
    }
    let files = Some(Files::of(service, &view));
    if state.files != files {
        state.files = files.filter(|_| state.share.keys().len() == 0);
        sandbox.dns_cache.changed.notify_one();
    }
    state.follow_settings(service, &view);

    let mut entry = entry::build(service, &view, name, maps.get(sandbox.id, name));
    change(&mut entry, &view);
    state.insert(service, name, &entry);
    state.insert_stem(service, &view, name, &entry);
}

/// Rewrites the entries if the rules have changed, so that known names stay known.
pub(crate) fn update(service: &Service) {
    let state = &mut *service.sandbox.dns_cache.state.lock();
    let view = service.sandbox.view();
    if view.dns_key != 0 {
        state.follow_settings(service, &view);
    }
}

/// Rewrites the entries whenever the search path or the host name has changed.
pub(crate) async fn follow(service: Arc<Service>) {
    let (sandbox, mut _watch) = (&service.sandbox, None);
    loop {
        sandbox.dns_cache.changed.notified().await;
        let (own, watches) = (Arc::clone(sandbox), Arc::clone(&service.node.file_watches));
        let read = move || resolver::watch_and_read(&own, &watches, &own.dns_cache.changed);
        _watch = tokio::task::spawn_blocking(read).await.ok();
        local::refresh_if_old(&service).await;
        {
            let state = &mut *sandbox.dns_cache.state.lock();
            let view = sandbox.view();
            let files = Some(Files::of(&service, &view));
            if view.dns_key != 0 && state.files != files {
                state.files = files;
                state.rewrite(&service, &view);
            }
        }
        tokio::time::sleep(PAUSE).await;
    }
}

impl Files {
    fn of(service: &Service, view: &View) -> Self {
        Self { search: service.sandbox.resolver.search_path(), host_name: view.local.host_name() }
    }
}

impl State {
    fn follow_settings(&mut self, service: &Service, view: &View) {
        let settings = Some(Settings {
            keys: (view.dns_key, view.tunnel_key),
            addresses: view.addresses.clone(),
            reclaims: service.sandbox.names.lock().reclaims,
        });
        if self.settings != settings {
            self.settings = settings;
            self.rewrite(service, view);
        }
    }

    fn rewrite(&mut self, service: &Service, view: &View) {
        let (sandbox, maps) = (service.sandbox.id, &service.node.maps.dns);
        for name in self.share.keys().cloned().collect::<Vec<_>>() {
            let Some(old) = maps.get(sandbox, &name) else { continue };
            let entry = entry::build(service, view, &name, Some(old));
            // A name that resolves must also connect, which takes its address's entry under these rules.
            entry::addresses(&entry).for_each(|address| named::offer(service, address));
            maps.set(sandbox, &name, &entry);
            self.insert_stem(service, view, &name, &entry);
        }
    }

    fn insert(&mut self, service: &Service, name: &str, entry: &DnsEntry) {
        let (sandbox, maps) = (service.sandbox.id, &service.node.maps.dns);
        let is_in_use = |old: &Arc<str>| {
            maps.get(sandbox, old).is_some_and(|old| clock().as_secs() < (old.used + IN_USE).into())
        };
        if let Some(evicted) = self.share.insert(name.into(), is_in_use) {
            maps.remove(sandbox, &evicted);
        }
        maps.set(sandbox, name, entry);
    }

    /// The kernel notes when a stem was revealed in that stem's own entry, so there must be one.
    fn insert_stem(&mut self, service: &Service, view: &View, name: &str, entry: &DnsEntry) {
        let length = usize::from(entry.search.stem_length).checked_sub(1);
        if let Some(stem) = length.and_then(|length| name.get(..length))
            && service.node.maps.dns.get(service.sandbox.id, stem).is_none()
        {
            self.insert(service, stem, &entry::build(service, view, stem, None));
        }
    }
}
