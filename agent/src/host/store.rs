//! The state folder, which holds what the next agent needs and the kernel does not keep.
//!
//! ```text
//! format                  the version of this layout
//! lock                    held by the leader
//! agent.sock              its control socket
//! handover.sock           where the next agent asks it to hand over
//! agents/<rank>           the `--instance` of each recent agent, in order of their first starts
//! containers/<id>.json    what `culvert hook` said of the container in the cgroup with that id
//! kubernetes/             the last known policy resources and pods
//! sandboxes/<id>.json     the workload in the cgroup with that id
//! sandboxes/<id>.names    its names and their addresses
//! sandboxes/<id>.history  its recent events, and what `suggest` works from
//! ```

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::host::folder;
use crate::model::{CgroupId, Workload};

const FORMAT: u32 = 1;
/// How many agents' ranks are kept.
const RANKS: u64 = 16;

#[derive(Clone, Debug)]
pub struct Store(PathBuf);

/// The leader's lock, which allows changing the pins and the state folder. It belongs to the open
/// file, so it passes to a process that is sent the descriptor, and ends with its last holder.
pub(crate) struct Lock(pub(crate) File);

impl Lock {
    /// Returns `None` while another process holds the lock. Its path is the same in every format.
    pub(crate) fn take(dir: &Path) -> Result<Option<Self>> {
        create(dir)?;
        let path = dir.join("lock");
        let file = File::options().create(true).append(true).open(&path);
        let file = file.with_context(|| format!("cannot write {}", path.display()))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Self(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }
}

/// An agent's position in the order of first starts on this node. A newer agent has a higher rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Rank(u64);

fn create(dir: &Path) -> Result<()> {
    let create = DirBuilder::new().recursive(true).mode(0o700).create(dir);
    create.with_context(|| format!("cannot create the state folder {}", dir.display()))
}

impl Store {
    pub fn open(dir: &Path) -> Result<Self> {
        create(dir)?;
        let marker = dir.join("format");
        match fs::read_to_string(&marker) {
            Ok(found) => ensure!(
                found.trim().parse::<u32>().is_ok_and(|found| found <= FORMAT),
                "{} holds format {:?}, and this release knows only up to {FORMAT}. Enforcement is \
                 left as it is: run the newer release again, or its `culvert cleanup`",
                dir.display(),
                found.trim(),
            ),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                // An empty marker after a power cut would stop every later start, so it is synced.
                folder::replace_durably(&marker, format!("{FORMAT}\n").as_bytes())?;
            }
            Err(error) => return Err(error).context(format!("cannot read {}", marker.display())),
        }
        ["sandboxes", "containers", "agents"]
            .iter()
            .try_for_each(|name| create(&dir.join(name)))?;
        Ok(Self(dir.to_owned()))
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.0
    }

    /// The rank that `instance` had before, or else one above all others.
    pub fn rank(&self, instance: Option<&str>) -> Rank {
        let (ranks, file) = (self.ranks(), |rank: &u64| self.0.join(format!("agents/{rank}")));
        let next = ranks.iter().max().map_or(1, |last| last.saturating_add(1));
        let Some(name) = instance else { return Rank(next) };
        let is_own = |rank: &&u64| fs::read(file(rank)).is_ok_and(|own| own == name.as_bytes());
        if let Some(own) = ranks.iter().find(is_own) {
            return Rank(*own);
        }
        // A full disk must not keep an agent from starting.
        if let Err(error) = fs::write(file(&next), name) {
            tracing::warn!(%error, "cannot write the state folder");
        }
        for old in ranks.iter().filter(|rank| next - **rank >= RANKS) {
            let _ = fs::remove_file(file(old));
        }
        Rank(next)
    }

    fn ranks(&self) -> Vec<u64> {
        folder::numbered(&self.0.join("agents"), "")
    }

    /// Removes only Culvert's own files, since `--state-dir` may name a folder that holds others.
    pub fn erase(self) -> io::Result<()> {
        self.retain(|_| false);
        remove_numbered(&self.containers(), |_| false);
        let ranks = self.ranks().into_iter().map(|rank| format!("agents/{rank}"));
        let cache = ["kubernetes/policies.json", "kubernetes/pods.json"];
        let own = ["agent.sock", "handover.sock", "lock", "format"];
        for name in ranks.chain(cache.into_iter().chain(own).map(String::from)) {
            match fs::remove_file(self.0.join(name)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        for name in ["sandboxes", "containers", "kubernetes", "agents"] {
            let _ = fs::remove_dir(self.0.join(name));
        }
        Ok(())
    }

    fn file(&self, id: CgroupId, extension: &str) -> PathBuf {
        self.0.join(format!("sandboxes/{id}.{extension}"))
    }

    /// The folder with the records of announced containers.
    pub(crate) fn containers(&self) -> PathBuf {
        self.0.join("containers")
    }

    pub fn names(&self, id: CgroupId) -> PathBuf {
        self.file(id, "names")
    }

    pub(crate) fn save(&self, id: CgroupId, workload: &Workload) -> io::Result<()> {
        folder::replace(&self.file(id, "json"), &serde_json::to_vec(workload)?)
    }

    pub fn load(&self, id: CgroupId) -> Option<Workload> {
        serde_json::from_slice(&fs::read(self.file(id, "json")).ok()?).ok()
    }

    pub(crate) fn remove(&self, id: CgroupId) {
        for extension in ["json", "names", "new"] {
            let _ = fs::remove_file(self.file(id, extension));
        }
    }

    /// Removes the files of every sandbox but those that `keep` names.
    pub(crate) fn retain(&self, keep: impl Fn(CgroupId) -> bool) {
        remove_numbered(&self.0.join("sandboxes"), keep);
    }
}

/// Removes the files in `dir` that are named for a cgroup, but for those that `keep` names.
fn remove_numbered(dir: &Path, keep: impl Fn(CgroupId) -> bool) {
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        let path = entry.path();
        let id = path.file_stem().and_then(|stem| stem.to_str()?.parse().ok()).map(CgroupId);
        if id.is_some_and(|id| !keep(id)) {
            let _ = fs::remove_file(path);
        }
    }
}
