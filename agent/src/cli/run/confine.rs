//! Drops the privileges of the sandbox's first process, and so of everything that it starts.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use capctl::{CapSet, CapState};
use nix::errno::Errno;
use nix::sched::{CloneFlags, unshare};
use nix::sys::prctl;
use nix::unistd::{setgroups, setresgid, setresuid};

use super::{DetachedMount, User, mounts};
use crate::model::capability;

/// The capabilities that root keeps, so that a CI job can still install and own files. None of them
/// is a way out to the network.
const KEPT_BY_ROOT: [&str; 8] =
    ["CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL", "NET_BIND_SERVICE", "SETGID", "SETUID"];

/// The caller must be the first process of a new PID namespace.
pub(crate) fn confine(cgroup: &Path, pins: &DetachedMount, user: &User) -> Result<()> {
    fs::write(cgroup.join("cgroup.procs"), "0").context("cannot join the cgroup")?;
    unshare(CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWCGROUP)
        .context("cannot make namespaces")?;
    mounts::isolate(cgroup, pins)?;
    become_user(user).with_context(|| format!("cannot become user {}", user.uid))
}

fn become_user(user: &User) -> nix::Result<()> {
    let kept = if user.uid.is_root() { capability::mask(KEPT_BY_ROOT) } else { 0 };
    for number in (0..64_u64).filter(|number| kept >> number & 1 == 0) {
        // SAFETY: the call takes only integers.
        match Errno::result(unsafe { libc::prctl(libc::PR_CAPBSET_DROP, number, 0, 0, 0) }) {
            Ok(_) => {}
            // This kernel has no capability with this number or a higher one.
            Err(Errno::EINVAL) => break,
            Err(error) => return Err(error),
        }
    }
    setgroups(&user.groups)?;
    setresgid(user.gid, user.gid, user.gid)?;
    setresuid(user.uid, user.uid, user.uid)?;
    keep_only(kept).map_err(|error| Errno::from_raw(error.code()))?;
    prctl::set_no_new_privs()?;
    // The command runs as the same user, and must not be able to trace this process or take its
    // descriptors.
    prctl::set_dumpable(false)
}

fn keep_only(kept: u64) -> capctl::Result<()> {
    let permitted = CapState::get_current()?.permitted & CapSet::from_bitmask_truncate(kept);
    CapState { effective: permitted, permitted, inheritable: CapSet::empty() }.set_current()
}
