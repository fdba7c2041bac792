//! The pin folder: `v<format>/maps/<name>`, `v<format>/links/<cgroup id>/<hook>`,
//! `v<format>/posts/<namespace>-<interface>-<program>` and `v<format>/holds/<cgroup id>`.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use culvert_ebpf::FORMAT;
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use super::sys::{Link, LinkInfo};
use crate::host::folder::numbered;
use crate::model::CgroupId;

#[derive(Clone, Debug)]
pub(crate) struct Pins(PathBuf);

impl Pins {
    /// Checks that `dir` is on bpffs, and holds no format that this release does not know.
    pub(crate) fn check(dir: &Path) -> Result<Self> {
        let existing = dir.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
        ensure!(
            statfs(existing).is_ok_and(|found| found.filesystem_type() == BPF_FS_MAGIC),
            "{} is not on a BPF file system: run `mount -t bpf bpf /sys/fs/bpf` on the node, or \
             name another place with --pin-dir",
            dir.display()
        );
        if let Some(newer) = numbered::<u32>(dir, "v").into_iter().find(|found| *found > FORMAT) {
            bail!(
                "{} holds format {newer}, and this release knows only up to {FORMAT}. Enforcement \
                 is left as it is: run the newer release again, or its `culvert cleanup`",
                dir.display()
            );
        }
        Ok(Self(dir.join(format!("v{FORMAT}"))))
    }

    pub(crate) fn create(&self) -> Result<()> {
        ["maps", "links", "posts", "holds"]
            .iter()
            .try_for_each(|part| fs::create_dir_all(self.0.join(part)))
            .with_context(|| format!("cannot create {}: run as root", self.0.display()))
    }

    pub(crate) fn map(&self, name: &str) -> PathBuf {
        self.0.join("maps").join(name)
    }

    pub(crate) fn links(&self, cgroup: CgroupId) -> PathBuf {
        self.0.join("links").join(cgroup.to_string())
    }

    /// The folder of the guard's tcx links.
    pub(crate) fn interfaces(&self) -> PathBuf {
        self.0.join("posts")
    }

    /// The folder of the links on Substrate's workers.
    pub(crate) fn holds(&self) -> PathBuf {
        self.0.join("holds")
    }

    /// The cgroups that have, or had, programs attached.
    pub(crate) fn cgroups(&self) -> Vec<CgroupId> {
        numbered(&self.0.join("links"), "").into_iter().map(CgroupId).collect()
    }

    /// Returns false only if every link is known to be detached, or its cgroup removed.
    pub(crate) fn has_live_link(&self, cgroup: CgroupId) -> bool {
        let is_dead = |link: LinkInfo| !link.is_for_cgroup || link.cgroup != cgroup.0;
        let is_live = |entry: io::Result<fs::DirEntry>| {
            !entry.is_ok_and(|entry| info(&entry.path()).is_some_and(is_dead))
        };
        fs::read_dir(self.links(cgroup)).map_or(true, |mut entries| entries.any(is_live))
    }

    /// Detaches every program from a cgroup.
    pub(crate) fn release(&self, cgroup: CgroupId) -> io::Result<()> {
        let folder = self.links(cgroup);
        if !folder.exists() {
            return Ok(());
        }
        for entry in fs::read_dir(&folder)? {
            detach(&entry?.path())?;
        }
        fs::remove_dir(folder)
    }

    /// Detaches and unpins everything, and returns how many cgroups that freed.
    pub(crate) fn remove(&self) -> io::Result<usize> {
        super::tunnels::remove_all(self)?;
        super::holds::remove_all(self)?;
        super::guard::remove_all(self)?;
        let cgroups = self.cgroups();
        cgroups.iter().try_for_each(|cgroup| self.release(*cgroup))?;
        if self.0.exists() {
            fs::remove_dir_all(&self.0)?;
        }
        // The folder above stays if it is the mount itself, or holds somebody else's pins.
        self.0.parent().map(fs::remove_dir);
        Ok(cgroups.len())
    }
}

/// `None` unless a link is pinned there.
pub(crate) fn info(pin: &Path) -> Option<LinkInfo> {
    Link::open(pin).ok()??.info().ok()
}

/// Detaches and unpins a link, if there is one.
pub(crate) fn detach(pin: &Path) -> io::Result<()> {
    let Some(link) = Link::open(pin)? else { return Ok(()) };
    link.detach()?;
    fs::remove_file(pin)
}
