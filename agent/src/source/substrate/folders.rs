//! The folder that Substrate's node agent shares with its workers.
//!
//! ```text
//! ateoms/<worker pod UID>/   or   workers/<worker pod UID>/
//! actors/<namespace>:<template>:<id>/bundles/<container>/config.json   in June 2026
//! actors/<actor UID>/bundles/<container>/config.json                   later
//! ```

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

use anyhow::{Context, Result};
use nix::sys::inotify::AddWatchFlags as Mask;

use crate::host::bundle::Bundle;
use crate::host::watcher::Watcher;
use crate::model::text::printable;
use crate::model::{Container, capability};

/// How many of one actor's containers are read.
const MAX_CONTAINERS: usize = 64;

pub(super) struct Folders {
    roots: Vec<PathBuf>,
    pub watcher: Watcher,
}

/// What one actor's bundles say.
#[derive(Clone, Debug, Default)]
pub(super) struct Bundles {
    /// The name of the actor's folder.
    pub actor: String,
    pub containers: Vec<Container>,
    /// False if there is no bundle, or one that could not be read.
    pub is_complete: bool,
    /// The worker pod whose shared network namespace the newest bundle names.
    pub worker: Option<String>,
    /// When the newest `config.json` was written, whether or not it could be read.
    pub written: Option<SystemTime>,
}

impl Folders {
    pub(super) fn new(roots: Vec<PathBuf>) -> io::Result<Self> {
        Ok(Self { roots, watcher: Watcher::new()? })
    }

    fn roots(&self) -> impl Iterator<Item = &PathBuf> {
        self.roots.iter().filter(|root| root.is_dir())
    }

    /// A folder that cannot be watched is still read at the next poll.
    fn watch(&self, folder: &Path) {
        let events = Mask::IN_CREATE | Mask::IN_DELETE | Mask::IN_MOVED_TO | Mask::IN_CLOSE_WRITE;
        let _ = self.watcher.add(folder, events);
    }

    /// The UIDs of the worker pods that run on this node, once did, or are about to.
    pub(super) fn workers(&self) -> Result<BTreeSet<String>> {
        let mut uids = BTreeSet::new();
        for root in self.roots() {
            self.watch(root);
            self.watch(&root.join("actors"));
            for folder in ["ateoms", "workers"].map(|name| root.join(name)) {
                self.watch(&folder);
                for (uid, path) in entries(&folder)? {
                    // A worker creates its socket here each time that it starts.
                    self.watch(&path);
                    uids.insert(uid);
                }
            }
        }
        Ok(uids)
    }

    /// The actors that may use a worker's shared namespace, the most recently placed first.
    pub(super) fn placed(&self) -> Result<Vec<Bundles>> {
        let mut actors = Vec::new();
        // The releases that have `workers/` give every actor namespaces of its own.
        for root in self.roots().filter(|root| !root.join("workers").exists()) {
            let folders = entries(&root.join("actors"))?.into_iter();
            actors.extend(folders.map(|(actor, path)| self.read(actor, &path)));
        }
        actors.retain(|actor| actor.written.is_some());
        actors.sort_by_key(|actor| std::cmp::Reverse(actor.written));
        Ok(actors)
    }

    /// Whether a worker is known to be of a release that names every actor by its UID alone.
    pub(super) fn has_later_layout(&self, worker: &str) -> bool {
        self.roots().any(|root| root.join("workers").join(worker).exists())
    }

    /// The bundles of the actor with this UID.
    pub(super) fn bundles(&self, uid: &str) -> Bundles {
        let all = self.roots().map(|root| self.read(uid.into(), &root.join("actors").join(uid)));
        let newest = all.max_by_key(|bundles| bundles.written);
        newest.unwrap_or_else(|| Bundles { actor: uid.into(), ..Bundles::default() })
    }

    fn read(&self, actor: String, folder: &Path) -> Bundles {
        let listed = entries(&folder.join("bundles")).unwrap_or_default();
        let is_complete = (1..=MAX_CONTAINERS).contains(&listed.len());
        let (mut found, mut newest) = (Bundles { actor, is_complete, ..Bundles::default() }, None);
        for (name, path) in listed.into_iter().take(MAX_CONTAINERS) {
            // Substrate writes `config.json` in place, so an unfinished one is watched.
            let bundle = Bundle::read(&path).or_else(|| {
                self.watch(&path);
                Bundle::read(&path)
            });
            let written = fs::metadata(path.join("config.json")).and_then(|file| file.modified());
            let written = written.ok();
            found.written = found.written.max(written);
            let Some(bundle) = bundle else {
                found.is_complete = false;
                continue;
            };
            let netns = bundle.netns().and_then(|netns| netns.file_name()?.to_str());
            let worker = netns.and_then(|netns| netns.strip_prefix(super::SHARED_NETNS));
            newest = newest.max(written.zip(worker.map(|uid| printable(uid.as_bytes(), 255))));
            let (capabilities, user) = (capability::names(bundle.capabilities()), bundle.user());
            let (uid, gid) = (Some(user.uid), Some(user.gid));
            let container = Container { name, capabilities, uid, gid, ..Container::default() };
            found.containers.push(container);
        }
        Bundles { worker: newest.map(|(_, worker)| worker), ..found }
    }
}

/// A folder's entries, sorted by name. A folder that does not exist has none.
pub(super) fn entries(folder: &Path) -> Result<Vec<(String, PathBuf)>> {
    let name =
        |entry: fs::DirEntry| (printable(entry.file_name().as_encoded_bytes(), 255), entry.path());
    let listed = fs::read_dir(folder).and_then(|all| all.map(|entry| entry.map(name)).collect());
    let mut listed: Vec<_> = match listed {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        other => other.with_context(|| format!("cannot read {}", folder.display()))?,
    };
    listed.sort();
    Ok(listed)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn folders(bundles: &[(&str, &str)]) -> (tempfile::TempDir, Folders) {
        let root = tempfile::tempdir().unwrap();
        for (path, config) in bundles {
            let bundle = root.path().join("actors").join(path);
            fs::create_dir_all(&bundle).unwrap();
            fs::write(bundle.join("config.json"), config).unwrap();
        }
        let folders = Folders::new(vec![root.path().join("absent"), root.path().into()]).unwrap();
        (root, folders)
    }

    fn config(process: serde_json::Value) -> String {
        let network = json!({"type": "network", "path": "/run/netns/ateom:w-1"});
        json!({"process": process, "linux": {"namespaces": [{"type": "pid"}, network]}}).to_string()
    }

    #[tokio::test]
    async fn bundles_name_an_actors_worker_and_describe_its_containers() {
        let app =
            json!({"user": {"uid": 7}, "capabilities": {"bounding": ["kill", "", "CAP_KILL"]}});
        let (_root, folders) =
            folders(&[("a/bundles/app", &config(app)), ("a/bundles/pause", &config(json!({})))]);
        let [actor] = &folders.placed().unwrap()[..] else { panic!("not one actor") };
        assert_eq!((actor.worker.as_deref(), actor.is_complete), (Some("w-1"), true));
        assert_eq!(actor.containers[0].capabilities, ["KILL"]);
        assert_eq!([0, 1].map(|index| actor.containers[index].uid), [Some(7), Some(0)]);
    }

    #[tokio::test]
    async fn a_torn_or_missing_bundle_is_incomplete_rather_than_harmless() {
        let whole = config(json!({}));
        let (_root, folders) =
            folders(&[("a/bundles/app", &whole[..20]), ("a/bundles/pause", &whole)]);
        assert!(!folders.bundles("a").is_complete);
        assert!(!folders.bundles("absent").is_complete);
    }

    #[tokio::test]
    async fn a_folder_that_cannot_be_listed_is_an_error_rather_than_empty() {
        let (root, folders) = folders(&[]);
        for name in ["actors", "ateoms"] {
            fs::write(root.path().join(name), "").unwrap();
        }
        assert!(folders.placed().unwrap_err().to_string().ends_with("/actors"));
        assert!(folders.workers().unwrap_err().to_string().ends_with("/ateoms"));
    }
}
