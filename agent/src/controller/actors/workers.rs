//! Substrate's worker pods, in whose network namespaces actors come and go.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::sys::inotify::AddWatchFlags;
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

use crate::host::cgroup::Cgroup;
use crate::host::netns::{Changes, Netns};
use crate::host::process::Process;
use crate::host::watcher::Watcher;
use crate::source::kubernetes::pod_uid;
use crate::source::substrate::{Actor, Folder};

/// How often the folder is read though nothing was announced. It may not exist yet.
const POLL: Duration = Duration::from_secs(5);
/// How much of the cgroup tree is searched for a worker.
const MAX_SEARCHED: usize = 100_000;

pub struct Workers {
    folder: Folder,
    watcher: Watcher,
    interfaces_changed: Arc<Notify>,
    next_poll: Instant,
    /// By pod UID. `None`: the node has no such pod.
    cgroups: BTreeMap<String, Option<Cgroup>>,
    pub running: BTreeMap<String, Worker>,
}

pub struct Worker {
    pub netns: Netns,
    pub cookie: u64,
    _listening: AbortOnDropHandle<()>,
}

impl Workers {
    pub fn new(folder: Folder) -> io::Result<Self> {
        Ok(Self {
            folder,
            watcher: Watcher::new()?,
            interfaces_changed: Arc::default(),
            next_poll: Instant::now(),
            cgroups: BTreeMap::new(),
            running: BTreeMap::new(),
        })
    }

    /// Waits until an actor may have come or gone. Safe to cancel.
    pub async fn changed(&mut self) {
        tokio::select! {
            _ = self.watcher.next() => {}
            () = self.interfaces_changed.notified() => {}
            () = tokio::time::sleep_until(self.next_poll.into()) => self.next_poll = Instant::now() + POLL,
        }
    }

    pub fn actors(&self) -> Vec<Actor> {
        self.folder.actors()
    }

    /// Follows the workers that have started, and lets go of those that have ended.
    pub fn refresh(&mut self, cgroup_root: &Path, actors: &[Actor]) {
        for folder in self.folder.watched() {
            // One that is missing shows in the folder above, or at the next poll.
            let _ = self.watcher.add(&folder, AddWatchFlags::IN_CREATE | AddWatchFlags::IN_DELETE);
        }
        let named = actors.iter().map(|actor| actor.worker.clone());
        let named: BTreeSet<String> = self.folder.workers().chain(named).collect();
        self.cgroups.retain(|uid, _| named.contains(uid) || self.running.contains_key(uid));
        if named.iter().any(|uid| !self.cgroups.contains_key(uid)) {
            let mut pods = pods(cgroup_root);
            self.cgroups.extend(named.into_iter().map(|uid| (uid.clone(), pods.remove(&uid))));
        }
        for (uid, cgroup) in &self.cgroups {
            match cgroup.as_ref().filter(|cgroup| cgroup.is_populated()) {
                None => drop(self.running.remove(uid)),
                Some(_) if self.running.contains_key(uid) => {}
                Some(cgroup) => match Worker::open(cgroup, &self.interfaces_changed) {
                    Ok(worker) => drop(self.running.insert(uid.clone(), worker)),
                    Err(error) => tracing::warn!(%error, worker = uid, "cannot enter its network"),
                },
            }
        }
    }
}

impl Worker {
    fn open(cgroup: &Cgroup, changed: &Arc<Notify>) -> io::Result<Self> {
        // Not a later one: an actor's runtime is in this cgroup too, but in another namespace.
        let processes = cgroup.processes().pids.into_iter().filter_map(Process::find);
        let oldest = processes.filter(|one| !Netns::is_home(&one.path("ns/net"))).min();
        let netns = Netns::open(&oldest.ok_or(io::ErrorKind::NotFound)?.path("ns/net"))?;
        let (changes, changed) = (Changes::of(&netns)?, Arc::clone(changed));
        let listening = tokio::spawn(async move {
            loop {
                changes.next().await;
                changed.notify_one();
            }
        });
        Ok(Self { cookie: netns.cookie()?, netns, _listening: AbortOnDropHandle::new(listening) })
    }
}

/// Every pod's cgroup, by UID. A pod that may write its own tree can give a cgroup any name, so
/// nothing below a pod counts.
fn pods(root: &Path) -> BTreeMap<String, Cgroup> {
    let tree = Cgroup::at(root.to_owned()).map(|root| root.subtree(MAX_SEARCHED));
    let uid = |path: &Path| pod_uid(path.to_str()?);
    let named = |cgroup: Cgroup| {
        let is_nested = cgroup
            .path()
            .ancestors()
            .skip(1)
            .take_while(|above| *above != root)
            .any(|above| uid(above).is_some());
        Some((uid(cgroup.path()).filter(|_| !is_nested)?, cgroup))
    };
    tree.unwrap_or_default().into_iter().filter_map(named).collect()
}
