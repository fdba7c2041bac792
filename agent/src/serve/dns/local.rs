//! The names that a sandbox knows without DNS: those in its `/etc/hosts`, and its own host name.
//!
//! The relay reads them before each dial to a real address. The kernel cannot, so [`follow`] reads
//! them whenever the file changes, and gives the kernel the name of each listed address.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::fcntl::OFlag;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::hosts_file::{HostsFile, MAX_BYTES, valid_name};
use super::resolver::{MAX_AGE, TIMEOUT, open_regular, read_up_to};
use crate::host::file_watches::FileWatch;
use crate::model::gauge::Rate;
use crate::serve::sandbox::View;
use crate::serve::{Service, named};

/// A sandbox that changes its file more often than this in a second is next read after [`PAUSE`].
const MAX_READS: u64 = 50;
const PAUSE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(crate) struct LocalNames {
    known: Mutex<Known>,
    /// This is locked for the whole of a read, so a file system that never answers holds one thread.
    reader: Arc<tokio::sync::Mutex<Reader>>,
    /// A read has timed out, so nothing waits for it any more.
    is_late: AtomicBool,
    changed: Arc<Notify>,
}

#[derive(Default)]
struct Known {
    file: Arc<HostsFile>,
    host_name: Option<Arc<str>>,
    /// When the read that found these began.
    read: Option<Instant>,
}

#[derive(Default)]
struct Reader {
    watch: Option<FileWatch>,
    /// The generation under which the kernel has the file's addresses.
    generation: u32,
}

impl LocalNames {
    pub(crate) fn file(&self) -> Arc<HostsFile> {
        Arc::clone(&self.known.lock().file)
    }

    /// The sandbox's host name, unless its `/etc/hosts` lists that.
    pub(crate) fn host_name(&self) -> Option<Arc<str>> {
        self.known.lock().host_name.clone()
    }

    /// Whether the file lists an address that the kernel must be given a name for.
    pub(crate) fn lists_outside(&self, view: &View) -> bool {
        self.file().entries.iter().any(|entry| is_outside(view, entry.0))
    }

    /// Makes [`follow`] read the names again.
    pub(crate) fn wake(&self) {
        self.changed.notify_one();
    }
}

pub(crate) async fn follow(service: Arc<Service>) {
    let (local, reads) = (Arc::clone(&service.sandbox.view().local), Rate::default());
    loop {
        read(&service, &local, Instant::now()).await;
        if !reads.admit(MAX_READS, Instant::now()) {
            tokio::time::sleep(PAUSE).await;
        }
        local.changed.notified().await;
    }
}

/// Reads the names as they are now. If that takes too long, the last known ones stay.
pub(crate) async fn refresh(service: &Arc<Service>) {
    let local = Arc::clone(&service.sandbox.view().local);
    if local.is_late.load(Relaxed) && local.reader.try_lock().is_err() {
        return;
    }
    let read = tokio::time::timeout(TIMEOUT, read(service, &local, Instant::now())).await;
    local.is_late.store(read.is_err(), Relaxed);
}

/// Nothing announces a new host name, so a DNS question has it read again once it is old.
pub(super) async fn refresh_if_old(service: &Arc<Service>) {
    let read = service.sandbox.view.borrow().local.known.lock().read;
    if read.is_none_or(|at| at.elapsed() >= MAX_AGE) {
        Box::pin(refresh(service)).await;
    }
}

/// Returns once a read that began after `asked` has ended.
async fn read(service: &Arc<Service>, local: &LocalNames, asked: Instant) {
    let mut reader = Arc::clone(&local.reader).lock_owned().await;
    if local.known.lock().read.is_some_and(|began| began > asked) {
        return;
    }
    let (began, view) = (Instant::now(), service.sandbox.view());
    // A read that never ends must not keep the sandbox's network namespace alive.
    let (watches, service) = (Arc::clone(&service.node.file_watches), Arc::downgrade(service));
    let reading = tokio::task::spawn_blocking(move || {
        let handle = view.firsts.iter().find_map(|first| open_regular(*first, "/etc/hosts"));
        let folder = || view.firsts.first()?.open(Path::new("/etc"), OFlag::O_PATH).ok();
        // The watch comes before the read, so that no change falls between the two.
        reader.watch = match &handle {
            Some(file) => watches.add(file, &view.local.changed),
            None => folder().and_then(|folder| watches.add(&folder, &view.local.changed)),
        };
        let bytes = handle.and_then(|handle| read_up_to(&handle, MAX_BYTES as u64 + 1));
        let file =
            Arc::new(HostsFile::parse(bytes.as_deref().unwrap_or(view.pod_dns.hosts.as_bytes())));
        let host_name = host_name(&view).filter(|name| file.address_of(name).is_none());
        let known = Known { file: Arc::clone(&file), host_name, read: Some(began) };
        let is_renamed = known.host_name != view.local.host_name();
        let old = std::mem::replace(&mut *view.local.known.lock(), known).file;

        let Some(service) = service.upgrade().filter(|own| !own.stop.is_cancelled()) else {
            return;
        };
        if is_renamed {
            service.sandbox.dns_cache.wake();
        }
        let view = service.sandbox.view();
        if std::mem::replace(&mut reader.generation, view.generation) != view.generation
            || old != file
        {
            let listed = old.entries.iter().chain(&file.entries).map(|entry| entry.0);
            let listed: BTreeSet<_> = listed.filter(|to| is_outside(&view, *to)).collect();
            named::offer_all(&service, listed);
        }
    });
    let _ = reading.await;
}

/// Every container must have the same host name, so that one which can set its own cannot draw the
/// others' connections to itself.
fn host_name(view: &View) -> Option<Arc<str>> {
    let mut names = view.firsts.iter().filter_map(|first| first.host_name().ok());
    let name = names.next()?;
    valid_name(name.as_bytes()).filter(|_| names.all(|other| other == name))
}

/// Whether a dial to a listed address could reach the proxy under the listed name. The last pattern
/// covers multicast, and the `fe00::` addresses that every container's file lists.
fn is_outside(view: &View, address: IpAddr) -> bool {
    let is_own = address.is_loopback() || view.addresses.contains(&address);
    let is_special = matches!(address, IpAddr::V6(v6) if v6.segments()[0] >= 0xfe00);
    !(is_own || is_special || address.is_unspecified() || view.is_synthetic(address))
}
