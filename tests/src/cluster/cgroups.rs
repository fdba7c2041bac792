//! The node's own cgroup in each hierarchy, which it sees as the root.

use std::ffi::CString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, io};

use anyhow::{Context, Result};
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;

/// The child that holds everything but pods, since a v2 parent cannot hold processes.
pub const SYSTEM: &str = "system";

/// A hierarchy that this process belongs to.
pub struct Hierarchy {
    /// The controllers as mount options, such as `cpu,cpuacct` or `name=systemd`. Empty for cgroup v2.
    pub controllers: String,
    pub mount: PathBuf,
    own: PathBuf,
}

pub fn hierarchies() -> Result<Vec<Hierarchy>> {
    let root = Path::new("/sys/fs/cgroup");
    let memberships = fs::read_to_string("/proc/self/cgroup")?;
    let only_v2 = memberships.lines().count() == 1;
    let hierarchy = |line: &str| {
        let (controllers, own) = line.split_once(':')?.1.split_once(":/")?;
        let (mount, own) = match controllers {
            // Only the root may have both processes and children with controllers.
            _ if only_v2 => (root.to_owned(), ""),
            "" => (root.join("unified"), own),
            _ => (root.join(controllers.trim_start_matches("name=")), own),
        };
        Some(Hierarchy { controllers: controllers.to_owned(), own: mount.join(own), mount })
    };
    memberships.lines().map(hierarchy).collect::<Option<_>>().context("malformed /proc/self/cgroup")
}

pub struct Cgroups(Vec<PathBuf>);

impl Cgroups {
    /// Names a child of the caller's cgroups, so that their limits apply, and records it in `dir`.
    pub fn choose(dir: &Path) -> Result<Self> {
        let name = format!("culvert-cluster-{}", std::process::id());
        let cgroups: Vec<_> = hierarchies()?.iter().map(|each| each.own.join(&name)).collect();
        fs::write(dir.join("cgroups"), serde_json::to_vec(&cgroups)?)?;
        Ok(Self(cgroups))
    }

    pub fn find(dir: &Path) -> Result<Self> {
        Ok(Self(serde_json::from_slice(&fs::read(dir.join("cgroups"))?)?))
    }

    pub fn create(&self) -> Result<()> {
        for cgroup in &self.0 {
            fs::create_dir(cgroup)
                .with_context(|| format!("cannot create {}", cgroup.display()))?;
            // A v1 cpuset starts with no processors, and takes no process until it has some.
            if cgroup.join("cpuset.cpu_exclusive").exists() {
                for file in ["cpuset.cpus", "cpuset.mems"] {
                    fs::write(cgroup.join(file), fs::read(cgroup.with_file_name(file))?)?;
                }
                fs::write(cgroup.join("cgroup.clone_children"), "1")?;
            }
            fs::create_dir(cgroup.join(SYSTEM))?;
        }
        Ok(())
    }

    /// Makes `command` start in `child` of each cgroup.
    pub fn enter(&self, command: &mut Command, child: &str) {
        let files = self.0.iter().map(|cgroup| cgroup.join(child).join("cgroup.procs"));
        let files: Vec<_> =
            files.flat_map(|f| CString::new(f.into_os_string().into_vec())).collect();
        let join = move || {
            for file in &files {
                nix::unistd::write(open(file.as_c_str(), OFlag::O_WRONLY, Mode::empty())?, b"0")?;
            }
            Ok(())
        };
        // SAFETY: between fork and exec, `join` only opens, writes and closes. It allocates nothing.
        unsafe { command.pre_exec(join) };
    }

    /// Moves a process to [`SYSTEM`].
    pub fn adopt(&self, pid: u32) -> io::Result<()> {
        let mut files = self.0.iter().map(|cgroup| cgroup.join(SYSTEM).join("cgroup.procs"));
        files.try_for_each(|file| fs::write(file, pid.to_string()))
    }

    /// Fails while any of them still holds a process.
    pub fn remove(&self) -> Result<()> {
        self.0.iter().filter(|cgroup| cgroup.exists()).try_for_each(|cgroup| remove_tree(cgroup))
    }
}

fn remove_tree(cgroup: &Path) -> Result<()> {
    for entry in fs::read_dir(cgroup)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            remove_tree(&entry.path())?;
        }
    }
    fs::remove_dir(cgroup).with_context(|| format!("cannot remove {}", cgroup.display()))
}
