//! Watches attached cgroups for processes and containers that come and go.

use std::collections::{BTreeSet, HashMap};
use std::io;

use nix::sys::inotify::{AddWatchFlags, WatchDescriptor};

use crate::host::cgroup::Cgroup;
use crate::host::watcher::Watcher;

pub(crate) struct Watches {
    watcher: Watcher,
    /// The key of the workload that each watch is for.
    keys: HashMap<WatchDescriptor, String>,
}

impl Watches {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self { watcher: Watcher::new()?, keys: HashMap::new() })
    }

    pub(crate) fn add(&mut self, key: &str, cgroup: &Cgroup, is_pod: bool) {
        self.remove(key);
        let population = (cgroup.path().join("cgroup.events"), AddWatchFlags::IN_MODIFY);
        let containers =
            (cgroup.path().to_owned(), AddWatchFlags::IN_CREATE | AddWatchFlags::IN_DELETE);
        for (path, events) in [population].into_iter().chain(is_pod.then_some(containers)) {
            match self.watcher.add(&path, events) {
                Ok(watch) => drop(self.keys.insert(watch, key.to_owned())),
                Err(error) if !cgroup.exists() => {
                    tracing::debug!(%error, key, "the cgroup has gone")
                }
                Err(error) => {
                    tracing::warn!(%error, key, "its processes are noticed late: raise fs.inotify.max_user_watches")
                }
            }
        }
    }

    pub(crate) fn remove(&mut self, key: &str) {
        for (watch, _) in self.keys.extract_if(|_, watched| watched == key) {
            self.watcher.remove(watch);
        }
    }

    /// Waits for changes, and returns the keys of their workloads. It is safe to cancel.
    pub(crate) async fn changed(&self) -> BTreeSet<String> {
        match self.watcher.next().await {
            Some(events) => {
                events.iter().filter_map(|one| self.keys.get(&one.wd).cloned()).collect()
            }
            // Events were lost, so any of them may have changed.
            None => self.keys.values().cloned().collect(),
        }
    }
}
