//! Detached file systems, and the mounts that the command sees.

use std::ffi::{CStr, OsString};
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sys::statfs::{CGROUP2_SUPER_MAGIC, PROC_SUPER_MAGIC};

use crate::host::folder::{fd_path, is_on};

/// The C library asks these daemons for names before it sends a question that the hooks could see.
const NAME_SERVICES: [&str; 2] = ["/run/systemd/resolve/io.systemd.Resolve", "/run/nscd/socket"];

/// A new file system that is mounted nowhere and that only root can enter. The kernel frees it when
/// its last holder exits.
pub(crate) struct DetachedMount(OwnedFd);

impl DetachedMount {
    pub(crate) fn new(kind: &CStr) -> Result<Self> {
        // SAFETY: each pointer is null or a C string, and `fsopen` and `fsmount` return new descriptors.
        let make = || unsafe {
            let own = |fd| Errno::result(fd).map(|fd| OwnedFd::from_raw_fd(fd as RawFd));
            let context =
                own(libc::syscall(libc::SYS_fsopen, kind.as_ptr(), libc::FSOPEN_CLOEXEC))?;
            let (fd, none) = (context.as_raw_fd(), std::ptr::null());
            for (command, key, value) in [
                (libc::FSCONFIG_SET_STRING, c"mode".as_ptr(), c"700".as_ptr()),
                (libc::FSCONFIG_CMD_CREATE, none, none),
            ] {
                Errno::result(libc::syscall(libc::SYS_fsconfig, fd, command, key, value, 0))?;
            }
            own(libc::syscall(libc::SYS_fsmount, fd, libc::FSMOUNT_CLOEXEC, 0))
        };
        make()
            .map(Self)
            .with_context(|| format!("cannot make a {} file system", kind.to_string_lossy()))
    }

    pub(crate) fn path(&self) -> PathBuf {
        fd_path(&self.0)
    }

    fn attach(&self, target: &Path) -> io::Result<()> {
        let flags = libc::MOVE_MOUNT_F_EMPTY_PATH | libc::MOVE_MOUNT_T_EMPTY_PATH;
        let (target, empty) = (File::open(target)?, c"".as_ptr());
        let (from, to) = (self.0.as_raw_fd(), target.as_raw_fd());
        // SAFETY: both paths are C strings.
        let moved = unsafe { libc::syscall(libc::SYS_move_mount, from, empty, to, empty, flags) };
        Ok(Errno::result(moved).map(drop)?)
    }
}

/// Rearranges a new mount namespace so that no path leads to another cgroup or to a process outside.
pub(crate) fn isolate(cgroup: &Path, pins: &DetachedMount) -> Result<()> {
    let change = |source: Option<&Path>, target: &Path, kind: Option<&str>, flags| {
        mount(source, target, kind, flags, None::<&str>)
            .with_context(|| format!("cannot mount over {}", target.display()))
    };
    change(None, "/".as_ref(), None, MsFlags::MS_REC | MsFlags::MS_SLAVE)?;
    let (table, own) = (fs::read("/proc/self/mountinfo")?, File::open(cgroup)?);
    let inert = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;

    // A read-only mount is not enough: `clone3` can start a process in any cgroup whose folder the
    // user owns and can open.
    let mut pins = Some(pins);
    let trees = mounted(&table, b"cgroup2").filter(|(_, point)| is_on(point, CGROUP2_SUPER_MAGIC));
    for (_, point) in trees {
        // The next mount hides the pins. They then last as long as any process in this namespace.
        pins.take().map(|pins| pins.attach(&point)).transpose().context("cannot mount the pins")?;
        change(Some(&fd_path(&own)), &point, None, MsFlags::MS_BIND)?;
        let read_only = MsFlags::MS_BIND | MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY;
        change(None, &point, None, read_only | inert)?;
    }
    let whole_procs = mounted(&table, b"proc").filter(|(is_whole, _)| *is_whole);
    for (_, point) in whole_procs.filter(|(_, point)| is_on(point, PROC_SUPER_MAGIC)) {
        change(Some("proc".as_ref()), &point, Some("proc"), inert)?;
    }
    for socket in NAME_SERVICES.map(Path::new).into_iter().filter(|socket| socket.exists()) {
        change(Some("/dev/null".as_ref()), socket, None, MsFlags::MS_BIND)?;
    }
    if is_on(".".as_ref(), CGROUP2_SUPER_MAGIC) || is_on(".".as_ref(), PROC_SUPER_MAGIC) {
        std::env::set_current_dir("/")?;
    }
    Ok(())
}

/// The mount points of one kind of file system, each with whether the file system's root is mounted
/// there.
fn mounted<'a>(table: &'a [u8], kind: &'a [u8]) -> impl Iterator<Item = (bool, PathBuf)> + 'a {
    table.split(|byte| *byte == b'\n').filter_map(move |line| {
        let mut fields = line.split(|byte| *byte == b' ');
        let (root, point) = (fields.nth(3)?, fields.next()?);
        let found = fields.skip_while(|field| *field != b"-").nth(1)?;
        (found == kind).then(|| (root == b"/", OsString::from_vec(unescape(point)).into()))
    })
}

/// `mountinfo` writes a space, a tab, a line break and a backslash as octal escapes.
fn unescape(field: &[u8]) -> Vec<u8> {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        bytes.push(digits.iter().fold(0, |byte: u8, digit| byte << 3 | digit & 7));
        bytes.extend(rest);
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_point_with_a_blank_is_found() {
        let table = b"9 1 0:5 /x /a\\040b rw shared:2 - cgroup2 none rw\n8 1 0:4 / /proc rw - proc cgroup2 rw\n";
        assert_eq!(mounted(table, b"cgroup2").collect::<Vec<_>>(), [(false, "/a b".into())]);
    }
}
