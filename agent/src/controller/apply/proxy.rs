//! Follows the exempt process, and checks that it behaves like a proxy.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::host::netns::Netns;
use crate::host::process::{Process, same_file};
use crate::host::sockets;
use crate::kernel::Maps;
use crate::model::status::ProxyStatus;
use crate::policy::ProxySettings;

/// The exempt process, followed from when it is first seen.
#[derive(Debug)]
pub(crate) struct Proxy {
    pub process: Process,
    settings: ProxySettings,
    since: Instant,
    /// `proxy.executable` with its links resolved, once the container's root is there.
    resolved: Option<PathBuf>,
    listening: bool,
    runs_executable: bool,
}

impl Proxy {
    pub(crate) fn new(process: Process, settings: &ProxySettings) -> Self {
        let (settings, since) = (settings.clone(), Instant::now());
        Self { process, settings, since, resolved: None, listening: false, runs_executable: false }
    }

    pub(crate) fn is(&self, process: Process, settings: &ProxySettings) -> bool {
        self.process == process && self.settings == *settings
    }

    pub(crate) fn executable(&self) -> Option<&Path> {
        self.resolved.as_deref().or(self.settings.executable.as_deref())
    }

    pub(crate) fn observe(&mut self, netns: Option<&Netns>) {
        let process = self.process;
        if let Some(path) = self.settings.executable.as_deref().filter(|_| self.resolved.is_none())
        {
            // Until the runtime has changed its root, the process still sees the node's files.
            let rooted = process.has_executed()
                || !same_file(&process.path("root"), Path::new("/proc/1/root"));
            self.resolved = rooted.then(|| process.resolve(path)).flatten();
        }
        self.runs_executable = self.executable().is_none_or(|path| process.runs(path));
        if !self.listening
            && let Some(netns) = netns
        {
            let port = self.settings.address.port();
            let inodes = sockets::listening_on(netns, port)
                .or_else(|_| sockets::listening_on_via_proc(process, port));
            let inodes = inodes.unwrap_or_default();
            self.listening =
                !inodes.is_empty() && process.sockets().any(|(_, own)| inodes.contains(&own));
        }
    }

    /// Exempts the sockets that it opened before the hooks knew it as the proxy.
    pub(crate) fn exempt_open_sockets(&self, maps: &Maps) {
        if !self.runs_executable {
            return;
        }
        for (fd, _) in self.process.sockets() {
            let socket = self.process.borrow_descriptor(fd);
            if let Err(error) = socket.and_then(|socket| maps.exempt(socket, self.process.pid)) {
                tracing::debug!(%error, fd, "a socket of the proxy is judged like any other");
            }
        }
    }

    pub(crate) fn is_up(&self) -> bool {
        self.listening && self.runs_executable
    }

    /// What is wrong with it. A process that does not listen yet has `timeout` to start.
    pub(crate) fn problem(&self, timeout: Duration) -> Option<String> {
        if self.is_up() || (!self.listening && self.since.elapsed() < timeout) {
            return None;
        }
        Some(match self.executable().filter(|_| !self.runs_executable) {
            Some(path) => {
                format!("nobody is exempt, since the first process does not run {}", path.display())
            }
            None => format!(
                "the exempt process has not listened on {} within {timeout:?}, so it may not be a proxy",
                self.settings.address
            ),
        })
    }

    /// `None` while it runs another file, and so is not exempt.
    pub(crate) fn status(&self) -> Option<ProxyStatus> {
        self.runs_executable.then(|| ProxyStatus {
            pid: self.process.pid,
            address: self.settings.address.as_written(),
            executable: self.executable().map(Path::to_owned),
            listening: self.listening,
        })
    }
}
