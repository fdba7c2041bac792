//! The sandbox's `resolv.conf`: its search path, and its servers where they can be trusted.

use std::fs::File;
use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::fcntl::OFlag;
use nix::sys::statvfs::{FsFlags, fstatvfs};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::search::{Meaning, SearchPath, Stems};
use crate::host::file_watches::{FileWatch, FileWatches};
use crate::host::folder::fd_path;
use crate::host::process::Process;
use crate::host::users;
use crate::model::{DnsPolicy, capability};
use crate::serve::sandbox::{Sandbox, View};

const FILE: &str = "/etc/resolv.conf";
const MAX_BYTES: u64 = 8192;
pub(super) const MAX_AGE: Duration = Duration::from_secs(5);
/// How long a question waits for the file, which may be on a file system that never answers.
pub(super) const TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Settings {
    pub search: Arc<SearchPath>,
    pub servers: Vec<SocketAddr>,
}

impl Settings {
    fn parse(bytes: &[u8]) -> Self {
        let (config, _) = resolv_conf::Config::parse_with_errors(bytes);
        let search = SearchPath::new(config.get_last_search_or_domain(), config.ndots as usize);
        Self::new(search, config.nameservers.iter().map(IpAddr::from))
    }

    fn new(search: SearchPath, servers: impl Iterator<Item = IpAddr>) -> Self {
        Self { search: search.into(), servers: servers.take(3).map(|ip| (ip, 53).into()).collect() }
    }

    pub(super) fn of_agent() -> Self {
        Self::parse(&std::fs::read(FILE).unwrap_or_default())
    }

    /// The sandbox's own settings, with no servers if it has none that can be trusted.
    pub(super) fn of_sandbox(view: &View) -> Option<Self> {
        if !view.is_pod || !view.firsts.is_empty() {
            return view.firsts.iter().find_map(|first| read(*first, view));
        }
        // A fenced pod has no process through which its file could be read. Under any other policy
        // than `None`, the servers of its `dnsConfig` come after the cluster's or the node's.
        let dns = &view.pod_dns;
        let is_outside = |ip: &IpAddr| !ip.is_loopback() && !ip.is_unspecified();
        let servers = dns.servers.iter().copied().filter(|_| dns.policy == DnsPolicy::None);
        let search = Self::of_agent().search.for_pod(&view.subject.namespace, dns);
        Some(Self::new(search, servers.map(|ip| ip.to_canonical()).filter(is_outside)))
    }

    fn of(view: &View) -> Self {
        let mut settings = Self::of_sandbox(view).unwrap_or_else(|| Self::parse(b""));
        if settings.servers.is_empty() {
            settings.servers =
                view.resolver.map_or_else(|| Self::of_agent().servers, |own| vec![own]);
        }
        settings
    }
}

/// Finds a regular file as the process would. The handle cannot be read: opening a device or a FIFO
/// could have an effect, so the kind is checked first.
pub(super) fn open_regular(process: Process, path: &str) -> Option<File> {
    let handle = process.open(Path::new(path), OFlag::O_PATH).ok()?;
    handle.metadata().ok()?.is_file().then_some(handle)
}

/// Reads the start of a file that [`open_regular`] found.
pub(super) fn read_up_to(handle: &File, limit: u64) -> Option<Vec<u8>> {
    // The agent may read what the workload may not, and some of the kernel's files, such as
    // `/proc/kmsg`, change when they are read. Those of `/proc` claim to be empty.
    let limit = limit.min(handle.metadata().ok()?.len());
    let mut bytes = Vec::new();
    File::open(fd_path(handle)).ok()?.take(limit).read_to_end(&mut bytes).ok()?;
    Some(bytes)
}

/// Reads the sandbox's file. A workload that could choose the servers could make the agent send
/// questions anywhere, so they are taken only from a file that the workload cannot write.
fn read(process: Process, view: &View) -> Option<Settings> {
    let handle = open_regular(process, FILE)?;
    let about = handle.metadata().ok()?;
    let mut settings = Settings::parse(&read_up_to(&handle, MAX_BYTES)?);

    // A pod's containers share the file, and need not all mount it alike.
    let read_only = fstatvfs(&handle).is_ok_and(|mount| mount.flags().contains(FsFlags::ST_RDONLY));
    let overriding = capability::mask(["CHOWN", "DAC_OVERRIDE", "FOWNER", "SETUID", "SYS_ADMIN"]);
    let cannot_write = |first: &Process| {
        first
            .status()
            .is_some_and(|own| own.uid != about.uid() && own.reachable() & overriding == 0)
    };
    let is_protected = || {
        let folder = process.open(Path::new("/etc"), OFlag::O_PATH).and_then(|etc| etc.metadata());
        let closed = folder.is_ok_and(|etc| etc.uid() == about.uid() && etc.mode() & 0o022 == 0);
        closed && about.mode() & 0o022 == 0 && view.firsts.iter().all(cannot_write)
    };
    // A process that can mount, or that has made a mount namespace of its own, can put any file there.
    let can_mount = users::owner_of(process, "mnt") != users::owner_of(process, "pid")
        || process
            .status()
            .is_none_or(|own| own.reachable() & capability::mask(["SYS_ADMIN"]) != 0);
    if can_mount || !(read_only && !view.is_pod || is_protected()) {
        settings.servers.clear();
    }
    Some(settings)
}

/// Reads the sandbox's file now, and notifies `changed` at its next change.
pub(super) fn watch_and_read(
    sandbox: &Sandbox,
    watches: &Arc<FileWatches>,
    changed: &Arc<Notify>,
) -> Option<FileWatch> {
    let view = sandbox.view();
    let file = view.firsts.iter().find_map(|first| open_regular(*first, FILE));
    let folder = || view.firsts.first()?.open(Path::new("/etc"), OFlag::O_PATH).ok();
    let watch = file.or_else(folder).and_then(|file| watches.add(&file, changed));
    sandbox.resolver.read(&view);
    watch
}

#[derive(Default)]
struct State {
    settings: Option<Settings>,
    /// When the file was read, and through which process.
    read: Option<(Instant, Option<Process>)>,
    stems: Stems,
}

/// Reads the file when a question comes, since it is not there yet when the sandbox appears.
#[derive(Default)]
pub(crate) struct Resolver {
    state: Mutex<State>,
    reading: AtomicBool,
}

impl Resolver {
    pub(super) async fn refresh(&self, sandbox: &Arc<Sandbox>) {
        let newest = sandbox.view.borrow().firsts.first().copied();
        let last = self.state.lock().read.filter(|(_, through)| *through == newest);
        if last.is_some_and(|(at, _)| at.elapsed() < MAX_AGE) || self.reading.swap(true, Relaxed) {
            return;
        }
        let sandbox = Arc::clone(sandbox);
        let reading = tokio::task::spawn_blocking(move || {
            sandbox.resolver.read(&sandbox.view());
            sandbox.resolver.reading.store(false, Relaxed);
        });
        if last.is_none() {
            let _ = tokio::time::timeout(TIMEOUT, reading).await;
        }
    }

    /// This blocks for as long as the sandbox's file system does.
    fn read(&self, view: &View) {
        let began = Instant::now();
        let settings = Settings::of(view);
        let mut state = self.state.lock();
        if state.read.is_none_or(|(other, _)| other <= began) {
            state.settings = Some(settings);
            state.read = Some((began, view.firsts.first().copied()));
        }
    }

    /// `None` until the file has been read.
    pub(super) fn search_path(&self) -> Option<Arc<SearchPath>> {
        self.state.lock().settings.as_ref().map(|own| Arc::clone(&own.search))
    }

    /// As [`SearchPath::read`]. `in_kernel` tells of the stems that only the kernel has seen.
    pub(super) fn meaning<'a>(
        &self,
        name: &'a str,
        now: Instant,
        in_kernel: impl Fn(&str) -> bool,
    ) -> (Meaning<'a>, Option<&'a str>) {
        let State { settings, stems, .. } = &*self.state.lock();
        let Some(Settings { search, .. }) = settings else { return (Meaning::Name(name), None) };
        search.read(name, |stem| stems.has(stem, now) || in_kernel(stem))
    }

    pub(super) fn note_stem(&self, name: &str, now: Instant) {
        self.state.lock().stems.add(name, now);
    }

    /// Whether `name` is `stem`, as it is or with one of the search domains.
    pub(crate) fn completes(&self, stem: &str, name: &str) -> bool {
        let is_searched = |domain: &str| {
            let state = self.state.lock();
            state.settings.iter().flat_map(|own| &own.search.domains).any(|known| known == domain)
        };
        let rest = name.strip_prefix(stem);
        rest.is_some_and(|rest| rest.is_empty() || rest.strip_prefix('.').is_some_and(is_searched))
    }

    pub(super) fn servers(&self) -> Vec<SocketAddr> {
        self.state.lock().settings.as_ref().map(|own| own.servers.clone()).unwrap_or_default()
    }
}
