//! Follows the cgroup tree, to see each pod's and container's cgroup the moment it is made.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::path::PathBuf;

use anyhow::Context;
use nix::errno::Errno;
use nix::sys::inotify::{AddWatchFlags as Mask, InitFlags, Inotify, WatchDescriptor};
use tracing::warn;

use super::layout;
use crate::host::cgroup::path_of;
use crate::host::folder::subfolders;

/// No kubelet puts pods this deep, even on a node that runs in a container.
const MAX_DEPTH: usize = 12;

/// The UIDs of pods whose cgroups, or whose containers' cgroups, came or went.
pub(crate) type Changed = BTreeSet<String>;

/// Watches every folder down to the pods. What a pod makes below its containers is never read, so
/// one that runs a kubelet of its own cannot pose as another pod.
pub(crate) struct Tree {
    root: PathBuf,
    pub inotify: Inotify,
    /// Paths are from the root, with a leading slash. The root's is empty.
    folders: HashMap<String, Option<WatchDescriptor>>,
    watches: HashMap<WatchDescriptor, String>,
    pods: HashMap<String, BTreeSet<String>>,
}

impl Tree {
    pub(crate) fn open(root: PathBuf) -> anyhow::Result<Self> {
        fs::read_dir(&root).with_context(|| format!("cannot read {}", root.display()))?;
        let inotify = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC)
            .context("cannot watch the cgroup tree: raise fs.inotify.max_user_instances")?;
        let (folders, watches, pods) = Default::default();
        let mut tree = Self { root, inotify, folders, watches, pods };
        tree.rescan();
        Ok(tree)
    }

    /// A pod's cgroup. If several have its name, the real one is nearest the root, since the
    /// others are in delegated subtrees.
    pub(crate) fn pod(&self, uid: &str) -> Option<&String> {
        self.pods.get(uid)?.iter().min_by_key(|path| depth(path))
    }

    /// The ids of the containers that have a cgroup in a pod's.
    pub(crate) fn containers(&self, uid: &str) -> BTreeSet<String> {
        let names = self.pod(uid).map(|path| self.children(path)).unwrap_or_default();
        names.iter().filter_map(|name| layout::container_id(name)).map(String::from).collect()
    }

    /// Applies every queued event. The kernel queues an event before `mkdir` returns, so the
    /// result covers every cgroup that another program can have told us about.
    pub(crate) fn drain(&mut self) -> Changed {
        let mut changed = Changed::new();
        while let Ok(events) = self.inotify.read_events() {
            for event in events {
                if event.mask.contains(Mask::IN_Q_OVERFLOW) {
                    changed.extend(self.rescan());
                }
                let (Some(parent), Some(name)) = (self.watches.get(&event.wd), event.name) else {
                    continue;
                };
                let path = format!("{parent}/{}", name.to_string_lossy());
                if let Some(uid) = layout::pod_uid(parent) {
                    changed.insert(uid);
                } else if event.mask.contains(Mask::IN_DELETE) {
                    self.forget(&path, &mut changed);
                } else if event.mask.contains(Mask::IN_ISDIR) {
                    self.visit(path, &mut changed);
                }
            }
        }
        changed
    }

    /// Reads the whole tree, which repairs lost events and watches that could not be added.
    pub(crate) fn rescan(&mut self) -> Changed {
        let mut changed = Changed::new();
        let removed = |path: &&String| matches!(path_of(&self.root, path).try_exists(), Ok(false));
        for path in self.folders.keys().filter(removed).cloned().collect::<Vec<_>>() {
            self.forget(&path, &mut changed);
        }
        self.visit(String::new(), &mut changed);
        changed
    }

    fn visit(&mut self, path: String, changed: &mut Changed) {
        // Watching comes before listing, so a child made in between is seen twice rather than
        // never.
        let mask = Mask::IN_CREATE | Mask::IN_DELETE | Mask::IN_ONLYDIR;
        let watch = match self.inotify.add_watch(&path_of(&self.root, &path), mask) {
            Ok(watch) => Some(watch),
            Err(Errno::ENOENT) => return,
            Err(error) => {
                if !self.folders.contains_key(&path) {
                    warn!(path, %error, "cannot watch a cgroup: raise fs.inotify.max_user_watches");
                }
                None
            }
        };
        let uid = layout::pod_uid(&path);
        if self.folders.get(&path) != Some(&watch) {
            self.forget(&path, changed);
            self.folders.insert(path.clone(), watch);
            self.watches.extend(watch.map(|watch| (watch, path.clone())));
            if let Some(uid) = &uid {
                self.pods.entry(uid.clone()).or_default().insert(path.clone());
                changed.insert(uid.clone());
            }
        }
        if uid.is_none() && depth(&path) < MAX_DEPTH {
            for name in self.children(&path) {
                self.visit(format!("{path}/{name}"), changed);
            }
        }
    }

    fn forget(&mut self, path: &str, changed: &mut Changed) {
        if let Some(Some(watch)) = self.folders.remove(path) {
            self.watches.remove(&watch);
            // A watch can outlive its cgroup. Where the kernel has dropped it, this fails
            // harmlessly.
            self.inotify.rm_watch(watch).ok();
        }
        if let Some(uid) = layout::pod_uid(path)
            && let Some(paths) = self.pods.get_mut(&uid)
        {
            paths.remove(path);
            if paths.is_empty() {
                self.pods.remove(&uid);
            }
            changed.insert(uid);
        }
    }

    fn children(&self, path: &str) -> Vec<String> {
        let folders = subfolders(&path_of(&self.root, path));
        folders.filter_map(|entry| entry.file_name().into_string().ok()).collect()
    }
}

fn depth(path: &str) -> usize {
    path.matches('/').count()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tree() -> (tempfile::TempDir, Tree) {
        let root = tempfile::tempdir().unwrap();
        let tree = Tree::open(root.path().into()).unwrap();
        (root, tree)
    }

    #[test]
    fn a_pod_is_seen_even_when_its_parents_are_new() {
        let (root, mut tree) = tree();
        fs::create_dir_all(root.path().join("kubelet/kubepods/burstable/pod1")).unwrap();
        assert_eq!(tree.drain(), ["1".to_string()].into());
        assert_eq!(tree.pod("1").unwrap(), "/kubelet/kubepods/burstable/pod1");

        let id = "ab".repeat(32);
        fs::create_dir(root.path().join(format!("kubelet/kubepods/burstable/pod1/crio-{id}")))
            .unwrap();
        assert_eq!(tree.drain(), ["1".to_string()].into());
        assert_eq!(tree.containers("1"), [id].into());
    }

    #[test]
    fn a_removed_pod_leaves_no_watch() {
        let (root, mut tree) = tree();
        fs::create_dir_all(root.path().join("kubepods/pod1")).unwrap();
        tree.drain();
        fs::remove_dir_all(root.path().join("kubepods")).unwrap();
        assert_eq!(tree.drain(), ["1".to_string()].into());
        assert_eq!((tree.pods.len(), tree.folders.len(), tree.watches.len()), (0, 1, 1));
    }

    #[test]
    fn a_pod_whose_cgroup_cannot_be_read_is_not_taken_for_removed() {
        let (root, mut tree) = tree();
        let pods = root.path().join("kubepods");
        fs::create_dir_all(pods.join("pod1")).unwrap();
        tree.drain();
        // A link to itself fails with ELOOP, for root too.
        fs::rename(&pods, root.path().join("aside")).unwrap();
        std::os::unix::fs::symlink(&pods, &pods).unwrap();
        tree.rescan();
        assert_eq!(tree.pod("1").unwrap(), "/kubepods/pod1");
    }

    #[test]
    fn a_copy_of_the_layout_elsewhere_does_not_replace_a_pod() {
        let (root, mut tree) = tree();
        for path in ["kubepods/pod1/inner/kubepods/pod2", "a.slice/kubepods/pod1"] {
            fs::create_dir_all(root.path().join(path)).unwrap();
        }
        tree.drain();
        assert_eq!(tree.pod("1").unwrap(), "/kubepods/pod1");
        assert_eq!(tree.pod("2"), None);
        assert_eq!(tree.rescan(), Changed::new());
    }
}
