//! The cgroup v2 tree.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::sys::statfs::CGROUP2_SUPER_MAGIC;

use super::folder::{is_on, read_pseudo_file, subfolders};
use crate::model::CgroupId;

/// These bound how much of a sandbox is read. It may have made any number of cgroups and processes.
const MAX_CGROUPS: usize = 256;
const MAX_PROCESSES: usize = 1024;

/// Finds the v2 tree at `given`, or under it on a hybrid host.
pub(crate) fn find_tree(given: &Path) -> Result<PathBuf> {
    let is_v2 = |path: &PathBuf| is_on(path, CGROUP2_SUPER_MAGIC);
    [given.to_owned(), given.join("unified")].into_iter().find(is_v2).with_context(|| {
        format!(
            "there is no cgroup v2 tree at {}: boot the node with \
             systemd.unified_cgroup_hierarchy=1, or name the v2 mount with --cgroup-root",
            given.display()
        )
    })
}

/// As [`find_tree`], for an agent, which must see more than its own cgroup.
pub(crate) fn find_root(given: &Path) -> Result<PathBuf> {
    let root = find_tree(given)?;
    // The node's real root has no `cgroup.type`.
    let top = Cgroup::at(root.clone())?;
    let only_us = root.join("cgroup.type").exists()
        && top.children().is_empty()
        && top.processes().pids.contains(&std::process::id());
    ensure!(
        !only_us,
        "{} shows only the agent's own cgroup, as in a private cgroup namespace: mount the node's \
         /sys/fs/cgroup into the container and name it with --cgroup-root, or use --cgroupns=host",
        root.display()
    );
    Ok(root)
}

/// Whether the cgroup with this id is known to have been removed, wherever in the tree it was.
pub(crate) fn is_removed(root: &Path, id: CgroupId) -> bool {
    const FILEID_KERNFS: i32 = 0xfe;
    #[repr(C)]
    struct Handle(u32, i32, u64);
    let Ok(mount) = File::open(root) else { return false };
    let (handle, flags) = (Handle(8, FILEID_KERNFS, id.0), libc::O_PATH | libc::O_CLOEXEC);
    // SAFETY: `handle` is a `file_handle` of the length that it states.
    let opened = Errno::result(unsafe {
        libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), &raw const handle, flags)
    });
    // SAFETY: the descriptor is new, so nothing else owns it.
    opened.map(|fd| unsafe { OwnedFd::from_raw_fd(fd as i32) }).err() == Some(Errno::ESTALE)
}

/// The folder of the cgroup that is called `name` below `root`.
pub(crate) fn path_of(root: &Path, name: &str) -> PathBuf {
    root.join(name.trim_start_matches('/'))
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Processes {
    pub pids: Vec<u32>,
    /// False if some were left out, because they are too many or could not be listed.
    pub is_complete: bool,
}

/// A cgroup, identified by its id, since a later cgroup may have the same path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Cgroup {
    path: PathBuf,
    id: CgroupId,
}

impl Cgroup {
    pub(crate) fn at(path: PathBuf) -> io::Result<Self> {
        Ok(Self { id: CgroupId(fs::metadata(&path)?.ino()), path })
    }

    pub(crate) fn id(&self) -> CgroupId {
        self.id
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// False only when the cgroup is known to be gone. Any other error must not release a sandbox.
    pub(crate) fn exists(&self) -> bool {
        match fs::metadata(&self.path) {
            Ok(found) => found.ino() == self.id.0,
            Err(error) => error.kind() != io::ErrorKind::NotFound,
        }
    }

    pub(crate) fn open(&self) -> io::Result<OwnedFd> {
        let folder = File::open(&self.path)?;
        if folder.metadata()?.ino() != self.id.0 {
            return Err(io::ErrorKind::NotFound.into());
        }
        Ok(folder.into())
    }

    /// Whether a process may live in or below this cgroup.
    pub(crate) fn is_populated(&self) -> bool {
        match read_pseudo_file(self.path.join("cgroup.events")) {
            Ok(events) => !events.contains("populated 0"),
            Err(_) => self.exists(),
        }
    }

    pub(crate) fn children(&self) -> Vec<Self> {
        subfolders(&self.path).filter_map(|entry| Self::at(entry.path()).ok()).collect()
    }

    /// This cgroup and those below it, shallowest first, and at most `limit` in all.
    pub(crate) fn subtree(&self, limit: usize) -> Vec<Self> {
        let mut found = vec![self.clone()];
        let mut next = 0;
        while next < found.len() && found.len() < limit {
            found.extend(found[next].children());
            next += 1;
        }
        found.truncate(limit);
        found
    }

    /// The processes in and below this cgroup. Each cgroup lists its own in the order they joined.
    pub(crate) fn processes(&self) -> Processes {
        let cgroups = self.subtree(MAX_CGROUPS);
        let mut found = Processes { pids: Vec::new(), is_complete: cgroups.len() < MAX_CGROUPS };
        for cgroup in cgroups {
            let listed = read_pseudo_file(cgroup.path.join("cgroup.procs"));
            // A threaded cgroup has no list of its own. Its processes are in its parent's.
            let is_threaded = |error: &io::Error| error.raw_os_error() == Some(libc::EOPNOTSUPP);
            found.is_complete &= listed.as_ref().map_or_else(is_threaded, |_| true);
            for pid in listed.unwrap_or_default().lines().filter_map(|line| line.parse().ok()) {
                // A process outside the agent's PID namespace is listed as 0.
                if pid == 0 || found.pids.len() == MAX_PROCESSES {
                    found.is_complete = false;
                } else {
                    found.pids.push(pid);
                }
            }
        }
        found
    }

    /// The cgroup in which a runtime starts the container with this id.
    pub(crate) fn container(&self, id: &str) -> Option<Self> {
        let outer = self.children().into_iter().find(|child| {
            let name = child.path.file_name().unwrap_or_default().to_string_lossy();
            !id.is_empty() && name.contains(id) && !name.contains("conmon")
        })?;
        // crun puts the processes in a child cgroup.
        Some(Self::at(outer.path.join("container")).unwrap_or(outer))
    }
}
