//! Limits a program's memory with a cgroup or an rlimit, without changing the machine's settings.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, setrlimit};

use crate::Cgroup;

/// Makes a command start with at most `bytes`, in a memory cgroup that is removed with the lab
/// whose cgroup is `lab`. A machine that delegates no memory controller gets `RLIMIT_DATA`, which
/// leaves out what the kernel allocates for the program.
pub(crate) fn cap(lab: &Cgroup, command: &mut Command, bytes: u64) -> Result<()> {
    let controllers = fs::read_to_string(lab.path().join("cgroup.controllers"))?;
    let (cgroup, limit, swap) = if controllers.split_whitespace().any(|name| name == "memory") {
        fs::write(lab.path().join("cgroup.subtree_control"), "+memory")?;
        (lab.child("capped")?, "memory.max", "memory.swap.max")
    } else if let Some(cgroup) = v1_cgroup(lab)? {
        fs::create_dir_all(cgroup.path())?;
        (cgroup, "memory.limit_in_bytes", "memory.swappiness")
    } else {
        // SAFETY: the closure makes one setrlimit(2), which takes no lock and allocates nothing.
        unsafe { command.pre_exec(move || Ok(setrlimit(Resource::RLIMIT_DATA, bytes, bytes)?)) };
        return Ok(());
    };
    fs::write(cgroup.path().join(limit), bytes.to_string())?;
    // The file is missing where the kernel does not account for swap.
    if cgroup.path().join(swap).exists() {
        fs::write(cgroup.path().join(swap), "0")?;
    }
    cgroup.adopt(command)
}

/// Names a lab's cgroup in the v1 memory hierarchy, if there is one. It lies below this process's
/// own, so the limits of that one still apply.
pub fn v1_cgroup(lab: &Cgroup) -> Result<Option<Cgroup>> {
    let name = lab.path().file_name().context("the cgroup has no name")?;
    let memberships = fs::read_to_string("/proc/self/cgroup")?;
    let own = memberships.lines().find_map(|line| line.split_once(":memory:/"));
    let own = own.map(|(_, path)| Path::new("/sys/fs/cgroup/memory").join(path));
    Ok(own.filter(|own| own.exists()).map(|own| Cgroup::at(own.join(name))))
}
