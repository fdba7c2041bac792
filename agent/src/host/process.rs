//! What `/proc` says about a process.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::fcntl::{OFlag, OpenHow, ResolveFlag, openat2};
use nix::sched::{CloneFlags, setns};

use super::folder::{fd_path, numbered, read_pseudo_file};
pub use crate::model::Process;

/// The parts of `/proc/PID/status` that matter here.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// Chosen by the process.
    pub name: String,
    /// The real ids, as the host sees them.
    pub uid: u32,
    pub gid: u32,
    /// Its PID in each namespace, from the agent's down to its own.
    pub pids: Vec<u32>,
    pub permitted: u64,
    pub bounding: u64,
    pub no_new_privileges: bool,
}

impl Status {
    fn parse(text: &str) -> Self {
        let mut status = Self::default();
        for (key, value) in text.lines().filter_map(|line| line.split_once(":\t")) {
            let mut numbers = value.split_whitespace().filter_map(|word| word.parse().ok());
            // A mask that cannot be read counts as every capability.
            let mask = || u64::from_str_radix(value, 16).unwrap_or(u64::MAX);
            match key {
                "Name" => status.name = value.to_owned(),
                "Uid" => status.uid = numbers.next().unwrap_or_default(),
                "Gid" => status.gid = numbers.next().unwrap_or_default(),
                "NSpid" => status.pids = numbers.collect(),
                "CapPrm" => status.permitted = mask(),
                "CapBnd" => status.bounding = mask(),
                "NoNewPrivs" => status.no_new_privileges = value == "1",
                _ => {}
            }
        }
        status
    }

    /// Whether the process is PID 1 of a namespace directly below the agent's.
    pub(crate) fn is_init(&self) -> bool {
        matches!(self.pids[..], [_, 1])
    }

    /// The capabilities that it holds, or could gain by running a privileged file.
    pub(crate) fn reachable(&self) -> u64 {
        if self.no_new_privileges { self.permitted } else { self.permitted | self.bounding }
    }
}

/// The parts of `/proc/PID/stat` that matter here.
pub(crate) struct Stat {
    pub process: Process,
    parent: u32,
    /// It has called `execve`. Until then a container's first process is still the runtime's.
    pub has_executed: bool,
}

impl Stat {
    pub(crate) fn read(pid: u32) -> Option<Self> {
        let stat = read_pseudo_file(format!("/proc/{pid}/stat")).ok()?;
        // These are the fields from the third on. The second, the name, may hold anything.
        let fields: Vec<_> = stat.rsplit(')').next()?.split_ascii_whitespace().take(20).collect();
        let [_, parent, _, _, _, _, flags, .., started] = <[&str; 20]>::try_from(fields).ok()?;
        Some(Self {
            process: Process { pid, started: started.parse().ok()? },
            parent: parent.parse().ok()?,
            has_executed: flags.parse::<u64>().ok()? & libc::PF_FORKNOEXEC as u64 == 0,
        })
    }
}

impl Process {
    pub fn find(pid: u32) -> Option<Self> {
        Some(Stat::read(pid)?.process)
    }

    pub(crate) fn is_alive(self) -> bool {
        Self::find(self.pid) == Some(self)
    }

    pub fn parent(self) -> Option<Self> {
        Self::find(Stat::read(self.pid)?.parent)
    }

    pub fn has_executed(self) -> bool {
        Stat::read(self.pid).is_some_and(|stat| stat.has_executed)
    }

    /// Its path in the cgroup v2 hierarchy, from the root of the caller's cgroup namespace.
    pub(crate) fn cgroup(self) -> Option<String> {
        let listed = read_pseudo_file(self.path("cgroup")).ok()?;
        listed.lines().find_map(|line| line.strip_prefix("0::")).map(str::to_owned)
    }

    pub(crate) fn path(self, entry: &str) -> PathBuf {
        format!("/proc/{}/{entry}", self.pid).into()
    }

    pub fn status(self) -> Option<Status> {
        Some(Status::parse(&read_pseudo_file(self.path("status")).ok()?))
    }

    /// The inode number of its namespace of this kind, such as `net`. `None` once it is exiting.
    pub(crate) fn namespace(self, kind: &str) -> Option<u64> {
        Some(fs::metadata(self.path("ns").join(kind)).ok()?.ino())
    }

    /// Whether it is in the agent's own namespace of this kind.
    pub(crate) fn shares(self, kind: &str) -> bool {
        same_file(&self.path("ns").join(kind), &Path::new("/proc/self/ns").join(kind))
    }

    /// The host name in its UTS namespace.
    pub(crate) fn host_name(self) -> io::Result<OsString> {
        let home = File::open("/proc/thread-self/ns/uts")?;
        setns(File::open(self.path("ns/uts"))?, CloneFlags::CLONE_NEWUTS)?;
        let name = nix::unistd::gethostname();
        setns(home, CloneFlags::CLONE_NEWUTS)?;
        Ok(name?)
    }

    /// Opens a file as the process would find it. Symbolic links cannot lead out of its root.
    pub(crate) fn open(self, path: &Path, flags: OFlag) -> io::Result<File> {
        let root = File::open(self.path("root"))?;
        let resolve = ResolveFlag::RESOLVE_IN_ROOT | ResolveFlag::RESOLVE_NO_MAGICLINKS;
        let how = OpenHow::new().flags(flags | OFlag::O_CLOEXEC).resolve(resolve);
        Ok(openat2(root, path, how)?.into())
    }

    /// `path` with its symbolic links resolved, as the process sees it.
    pub(crate) fn resolve(self, path: &Path) -> Option<PathBuf> {
        let file = self.open(path, OFlag::O_PATH).ok()?;
        let full = fs::read_link(fd_path(&file)).ok()?;
        let root = fs::read_link(self.path("root")).ok()?;
        Some(Path::new("/").join(full.strip_prefix(root).ok()?))
    }

    /// Whether it runs the file that it sees at `path`.
    pub(crate) fn runs(self, path: &Path) -> bool {
        let (exe, root) = (fs::read_link(self.path("exe")), fs::read_link(self.path("root")));
        let (Ok(exe), Ok(root)) = (exe, root) else { return false };
        let expected = root.join(path.strip_prefix("/").unwrap_or(path));
        let exe = exe.to_string_lossy();
        Path::new(exe.trim_end_matches(" (deleted)")) == expected
    }

    /// Its socket descriptors, each with its inode number.
    pub(crate) fn sockets(self) -> impl Iterator<Item = (RawFd, u64)> {
        numbered(&self.path("fd"), "").into_iter().filter_map(move |fd: RawFd| {
            let target = fs::read_link(self.path(&format!("fd/{fd}"))).ok()?;
            let inode = target.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?;
            Some((fd, inode.parse().ok()?))
        })
    }

    /// A copy of one of its descriptors.
    pub(crate) fn borrow_descriptor(self, fd: RawFd) -> io::Result<OwnedFd> {
        let own = |result: libc::c_long| match result {
            ..0 => Err(io::Error::last_os_error()),
            // SAFETY: both calls below return a new descriptor.
            fd => Ok(unsafe { OwnedFd::from_raw_fd(fd as RawFd) }),
        };
        // SAFETY: the call takes only integers.
        let handle = own(unsafe { libc::syscall(libc::SYS_pidfd_open, self.pid, 0) })?;
        // Checked with the handle open, so that the PID cannot have been reused in between.
        if !self.is_alive() {
            return Err(io::ErrorKind::NotFound.into());
        }
        // SAFETY: the call takes only integers.
        own(unsafe { libc::syscall(libc::SYS_pidfd_getfd, handle.as_raw_fd(), fd, 0) })
    }
}

pub(crate) fn same_file(a: &Path, b: &Path) -> bool {
    let id = |path| fs::metadata(path).map(|found| (found.dev(), found.ino())).ok();
    id(a).is_some_and(|found| Some(found) == id(b))
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::unix::ffi::OsStrExt;
    use std::process::{Command, Stdio};

    use super::*;

    #[test]
    fn no_new_privileges_puts_the_bounding_set_out_of_reach() {
        let text = "NSpid:\t4711\t1\nCapPrm:\t0000000000000000\nCapBnd:\t0000000000002000\n";
        assert!(Status::parse(text).is_init());
        assert_eq!(Status::parse(text).reachable(), 0x2000);
        assert_eq!(Status::parse(&format!("{text}NoNewPrivs:\t1\n")).reachable(), 0);
    }

    #[test]
    fn a_nested_pid_1_is_not_an_init() {
        assert!(!Status::parse("NSpid:\t4711\t7\t1\n").is_init());
    }

    #[test]
    fn a_process_has_its_own_parent_and_start_time_whatever_it_is_called() {
        let dir = tempfile::tempdir().unwrap();
        let program = dir.path().join(std::ffi::OsStr::from_bytes(b"a) 1 2 \xff(b"));
        std::os::unix::fs::symlink("/bin/sh", &program).unwrap();
        let mut command = Command::new(program);
        command.args(["-c", "echo; read line"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0]).unwrap();

        let (this, stat) = (Process::find(std::process::id()), Stat::read(child.id()).unwrap());
        assert_eq!(stat.process.status().unwrap().name, "a) 1 2 \u{fffd}(b");
        assert_eq!((stat.process.parent(), stat.has_executed), (this, true));
        assert!(stat.process.started >= this.unwrap().started && this.unwrap().started > 0);
        child.wait().unwrap();
    }

    #[test]
    fn a_reused_pid_is_another_process() {
        let this = Process::find(std::process::id()).unwrap();
        assert!(this.is_alive());
        assert!(!Process { started: this.started + 1, ..this }.is_alive());
    }
}
