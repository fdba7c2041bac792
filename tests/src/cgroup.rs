//! Cgroups of the v2 hierarchy.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use nix::sys::statfs::{CGROUP2_SUPER_MAGIC, statfs};

use crate::wait_until;

#[derive(Clone, Debug)]
pub struct Cgroup(PathBuf);

impl Cgroup {
    /// Where this machine mounts the hierarchy, whether it is a pure v2 host or a hybrid one.
    pub(crate) fn mount_point() -> Result<&'static Path> {
        let is_v2 = |path: &&Path| {
            statfs(*path).is_ok_and(|stat| stat.filesystem_type() == CGROUP2_SUPER_MAGIC)
        };
        let candidates = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"].map(Path::new);
        candidates.into_iter().find(is_v2).context("the lab needs cgroup v2 under /sys/fs/cgroup")
    }

    /// Names a cgroup, which need not exist.
    pub fn at(path: impl Into<PathBuf>) -> Self {
        Self(path.into())
    }

    /// Creates a descendant, and the cgroups on the way to it.
    pub fn child(&self, name: &str) -> Result<Self> {
        let path = self.0.join(name);
        fs::create_dir_all(&path).with_context(|| format!("cannot create {}", path.display()))?;
        Ok(Self(path))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Makes a command start inside this cgroup.
    pub fn adopt(&self, command: &mut Command) -> Result<()> {
        let procs = File::options().write(true).open(self.0.join("cgroup.procs"))?;
        // SAFETY: the closure makes one write(2), which is async-signal-safe.
        unsafe { command.pre_exec(move || (&procs).write_all(b"0")) };
        Ok(())
    }

    /// Kills every process in this cgroup and below, and waits until they have gone.
    pub fn kill(&self) -> Result<()> {
        wait_until("the cgroup to empty", || {
            fs::write(self.0.join("cgroup.kill"), "1")?;
            Ok(fs::read_to_string(self.0.join("cgroup.events"))?.contains("populated 0"))
        })
    }

    /// Kills every process in this cgroup and below, and removes the subtree.
    pub fn destroy(&self) -> Result<()> {
        if !self.0.exists() {
            return Ok(());
        }
        wait_until("the cgroup's removal", || {
            self.kill()?;
            match remove_tree(&self.0) {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => Ok(false),
                result => Ok(result.map(|()| true)?),
            }
        })
    }
}

fn remove_tree(path: &Path) -> io::Result<()> {
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            remove_tree(&entry.path())?;
        }
    }
    fs::remove_dir(path)
}
