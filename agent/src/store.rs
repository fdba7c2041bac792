//! The state folder: what the next agent needs, and the kernel does not hold.
//!
//! ```text
//! format                  the version of this layout
//! lock                    held by the agent that is in charge
//! agent.sock              its control socket
//! kubernetes/             the last known policy resources and pods
//! sandboxes/<id>.json     the workload in the cgroup with that id
//! sandboxes/<id>.names    its names and their addresses
//! ```

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::host::cgroup::CgroupId;
use crate::host::folder;
use crate::source::Workload;

const FORMAT: u32 = 1;

#[derive(Clone, Debug)]
pub struct Store(PathBuf);

/// The right to change the pins and the state folder. It ends with the process that holds it.
pub struct Lock(#[expect(dead_code, reason = "closing the file is what unlocks it")] File);

impl Store {
    pub fn open(dir: &Path) -> Result<Self> {
        let create = DirBuilder::new().recursive(true).mode(0o700).create(dir.join("sandboxes"));
        create.with_context(|| format!("cannot create the state folder {}", dir.display()))?;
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
                // Synced, since an empty marker after a power cut would stop every later start.
                folder::replace(&marker, format!("{FORMAT}\n").as_bytes())?;
                File::open(&marker)?.sync_all()?;
            }
            Err(error) => return Err(error).context(format!("cannot read {}", marker.display())),
        }
        Ok(Self(dir.to_owned()))
    }

    pub fn dir(&self) -> &Path {
        &self.0
    }

    /// `None` while another process holds the lock.
    pub fn try_lock(&self) -> Result<Option<Lock>> {
        let path = self.0.join("lock");
        let file =
            File::create(&path).with_context(|| format!("cannot write {}", path.display()))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Lock(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }

    /// Removes what Culvert put in the folder, and nothing else: it may have been given any folder.
    pub fn erase(self) -> io::Result<()> {
        self.retain(|_| false);
        for name in
            ["kubernetes/policies.json", "kubernetes/pods.json", "agent.sock", "lock", "format"]
        {
            match fs::remove_file(self.0.join(name)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        for name in ["sandboxes", "kubernetes"] {
            let _ = fs::remove_dir(self.0.join(name));
        }
        Ok(())
    }

    fn file(&self, id: CgroupId, extension: &str) -> PathBuf {
        self.0.join(format!("sandboxes/{id}.{extension}"))
    }

    pub fn names(&self, id: CgroupId) -> PathBuf {
        self.file(id, "names")
    }

    pub fn save(&self, id: CgroupId, workload: &Workload) -> io::Result<()> {
        folder::replace(&self.file(id, "json"), &serde_json::to_vec(workload)?)
    }

    pub fn load(&self, id: CgroupId) -> Option<Workload> {
        serde_json::from_slice(&fs::read(self.file(id, "json")).ok()?).ok()
    }

    pub fn remove(&self, id: CgroupId) {
        for extension in ["json", "names", "new"] {
            let _ = fs::remove_file(self.file(id, extension));
        }
    }

    /// Removes the files of every sandbox but those that `keep` names.
    pub fn retain(&self, keep: impl Fn(CgroupId) -> bool) {
        for entry in fs::read_dir(self.0.join("sandboxes")).into_iter().flatten().flatten() {
            let path = entry.path();
            let id = path.file_stem().and_then(|stem| stem.to_str()?.parse().ok()).map(CgroupId);
            if id.is_some_and(|id| !keep(id)) {
                let _ = fs::remove_file(path);
            }
        }
    }
}
