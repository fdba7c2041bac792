//! `culvert mount-bpffs`, the chart's init container for nodes that have no bpffs.
//!
//! A mount inside the pod would end with the pod, and all enforcement with it. So this command
//! mounts in the namespace of the node's PID 1. The runtime binds the folder into the agent's
//! container afterwards, so no mount propagation is needed.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns};
use nix::sys::statfs::BPF_FS_MAGIC;

use crate::host::folder::is_on;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The folder on the node
    dir: PathBuf,

    /// Do nothing if this container already has a BPF file system at this path
    #[arg(long, value_name = "DIR")]
    unless_mounted: Option<PathBuf>,
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    if !args.unless_mounted.is_some_and(|dir| is_on(&dir, BPF_FS_MAGIC)) {
        enter_node().context(
            "cannot enter the node's mount namespace, which takes hostPID, SYS_ADMIN, SYS_CHROOT \
             and SYS_PTRACE",
        )?;
        let failure = || format!("cannot mount a BPF file system at {}", args.dir.display());
        mount_once(&args.dir).with_context(failure)?;
    }
    Ok(ExitCode::SUCCESS)
}

fn enter_node() -> Result<()> {
    Ok(setns(File::open("/proc/1/ns/mnt")?, CloneFlags::CLONE_NEWNS)?)
}

fn mount_once(dir: &Path) -> Result<()> {
    // Two pods can start at once, and a second mount would hide the pins in the first.
    let lock = File::open(dir)?;
    lock.lock()?;
    if is_on(dir, BPF_FS_MAGIC) {
        return Ok(());
    }
    ensure!(fs::read_dir(dir)?.next().is_none(), "the folder is not empty");
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
    Ok(mount(Some("bpf"), dir, Some("bpf"), flags, Some("mode=700"))?)
}
