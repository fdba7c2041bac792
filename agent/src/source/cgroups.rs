//! Finds the cgroups that policies name with `cgroups` and those of announced containers, as they
//! come and go.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::path::PathBuf;

use nix::sys::inotify::{AddWatchFlags, WatchDescriptor};

use super::containers::{Announcement, Containers};
use crate::host::cgroup::{self, Cgroup};
use crate::host::watcher::Watcher;
use crate::model::{Identity, Workload};
use crate::policy::CgroupPattern;

pub(crate) struct Scanner {
    root: PathBuf,
    patterns: Vec<CgroupPattern>,
    containers: Containers,
    watcher: Watcher,
    /// The watched cgroups: those in or below which a match can appear, and containers' parents.
    watched: HashMap<WatchDescriptor, String>,
}

/// Describes a cgroup that a policy selects directly.
pub(crate) fn workload(path: &str) -> Workload {
    let identity = Identity {
        name: crate::model::text::printable(path.as_bytes(), 1024),
        sandbox_id: path.to_owned(),
        cgroup: Some(path.to_owned()),
        ..Identity::default()
    };
    Workload { key: path.to_owned(), identity, ..Workload::default() }
}

impl Scanner {
    /// `records` is the folder in which announced containers are kept.
    pub(crate) fn new(root: PathBuf, records: PathBuf) -> io::Result<Self> {
        let (containers, watcher) = (Containers::load(records, &root), Watcher::new()?);
        Ok(Self { root, patterns: Vec::new(), containers, watcher, watched: HashMap::new() })
    }

    /// Describes the cgroup at `path`, as its container if it has one.
    pub(crate) fn workload(&self, path: &str) -> Workload {
        self.containers.get(path).map_or_else(|| workload(path), |known| known.workload(path))
    }

    pub(crate) fn add_container(&mut self, path: &str, new: &Announcement) -> anyhow::Result<()> {
        self.watch_parent(path);
        self.containers.add(&self.root, path, new)
    }

    pub(crate) fn set_patterns(&mut self, patterns: Vec<CgroupPattern>) {
        self.patterns = patterns;
    }

    /// Returns every cgroup that matches now, or is a container's.
    pub(crate) fn scan(&mut self) -> BTreeSet<String> {
        let (before, mut found) = (std::mem::take(&mut self.watched), BTreeSet::new());
        self.descend("", &mut found);
        for path in self.containers.paths() {
            self.watch_parent(&path);
            self.containers.forget_if_removed(&path);
            found.insert(path);
        }
        for watch in before.into_keys().filter(|watch| !self.watched.contains_key(watch)) {
            self.watcher.remove(watch);
        }
        found
    }

    /// Waits for changes, and returns the matches that were created or removed. Returns `None` if
    /// inotify lost events.
    pub(crate) async fn changes(&mut self) -> Option<BTreeSet<String>> {
        let mut changed = BTreeSet::new();
        for event in self.watcher.next().await? {
            let (Some(parent), Some(name)) = (self.watched.get(&event.wd), event.name) else {
                continue;
            };
            let path = format!("{parent}/{}", name.to_string_lossy());
            if event.mask.contains(AddWatchFlags::IN_DELETE) {
                // A cgroup's own watch is not told of its removal.
                for (watch, _) in self.watched.extract_if(|_, watched| *watched == path) {
                    self.watcher.remove(watch);
                }
                if self.containers.get(&path).is_some() {
                    self.containers.forget_if_removed(&path);
                    changed.insert(path.clone());
                }
            }
            self.visit(&path, &mut changed);
        }
        Some(changed)
    }

    /// The patterns that no ancestor of `path` matches. A cgroup below a match belongs to that
    /// sandbox.
    fn unmatched_patterns(&self, path: &str) -> impl Iterator<Item = &CgroupPattern> {
        let above = move || path.match_indices('/').map(move |(at, _)| &path[..at]).skip(1);
        self.patterns.iter().filter(move |pattern| !above().any(|outer| pattern.matches(outer)))
    }

    fn visit(&mut self, path: &str, found: &mut BTreeSet<String>) {
        if self.unmatched_patterns(path).any(|pattern| pattern.matches(path)) {
            if path.contains(char::REPLACEMENT_CHARACTER) {
                tracing::warn!(
                    path,
                    "a selected cgroup cannot be enforced unless its name is UTF-8"
                );
            }
            found.insert(path.to_owned());
        }
        self.descend(path, found);
    }

    fn descend(&mut self, path: &str, found: &mut BTreeSet<String>) {
        let name = if path.is_empty() { "/" } else { path };
        let matches_below =
            |pattern: &CgroupPattern| !pattern.matches(name) && pattern.may_match_below(name);
        if !self.unmatched_patterns(path).any(matches_below) {
            return;
        }
        // The watch is added before the listing, so that no new cgroup is missed in between.
        self.watch(path);
        let folder = cgroup::path_of(&self.root, path);
        for child in Cgroup::at(folder).map(|cgroup| cgroup.children()).unwrap_or_default() {
            let name = child.path().file_name().unwrap_or_default().to_string_lossy();
            self.visit(&format!("{path}/{name}"), found);
        }
    }

    fn watch_parent(&mut self, path: &str) {
        self.watch(path.rsplit_once('/').unwrap_or_default().0);
    }

    fn watch(&mut self, path: &str) {
        let folder = cgroup::path_of(&self.root, path);
        match self.watcher.add(&folder, AddWatchFlags::IN_CREATE | AddWatchFlags::IN_DELETE) {
            Ok(watch) => drop(self.watched.insert(watch, path.to_owned())),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => tracing::warn!(%error, path, "new cgroups here are found late"),
        }
    }
}
