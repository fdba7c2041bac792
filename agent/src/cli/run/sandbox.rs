//! A cgroup with a first process that waits in it, and a reaper that removes it.

use std::fs::{self, File};
use std::io::{self, PipeWriter, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::unistd::{ForkResult, Pid, fork, setsid};

use super::confine::confine;
use super::{DetachedMount, User};
use crate::host::cgroup::{self, Cgroup};
use crate::host::process::Process;

/// Dropping this kills whatever is in the cgroup, and waits until that is removed.
pub(crate) struct CommandSandbox {
    pub cgroup: PathBuf,
    pub pins: DetachedMount,
    /// The connection to the first process, which exits when this is closed.
    pub channel: UnixStream,
    first: Child,
    _reaper: Reaper,
}

impl CommandSandbox {
    /// `body` runs in the first process after [`CommandSandbox::release`], and returns its exit
    /// code. The caller must be single-threaded.
    pub(crate) fn create(
        cgroup_root: &Path,
        user: &User,
        body: impl FnOnce(UnixStream) -> u8,
    ) -> Result<Self> {
        // SAFETY: no handler is installed. An inherited `SIG_IGN` would leave no child to wait for.
        unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) }?;
        let pins = DetachedMount::new(c"bpf")?;
        let cgroup =
            parent(cgroup_root)?.join(format!("culvert-run-{:08x}", rand::random::<u32>()));
        let mut reaper = Reaper::start(&cgroup)?;
        fs::create_dir(&cgroup).with_context(|| format!("cannot create {}", cgroup.display()))?;

        let (ours, mut theirs) = UnixStream::pair()?;
        let (mut ours, home) = (Some(ours), File::open("/proc/self/ns/pid")?);
        unshare(CloneFlags::CLONE_NEWPID).context("cannot make a PID namespace")?;
        let first = Child::fork(|| {
            (ours, reaper.pipe) = (None, None);
            if let Err(error) = confine(&cgroup, &pins, user) {
                let _ = write!(theirs, "{error:#}");
                return 1;
            }
            let released = theirs.write_all(&[0]).and_then(|()| theirs.read_exact(&mut [0]));
            released.map_or(1, |()| body(theirs))
        });
        // No thread can start until new children are in this process's own namespace again.
        let returned = setns(home, CloneFlags::CLONE_NEWPID);
        let (first, channel) = (first?, ours.context("the channel has gone")?);
        let mut sandbox = Self { cgroup, pins, channel, first, _reaper: reaper };
        returned.context("cannot return to the PID namespace")?;

        let mut reply = vec![0];
        sandbox.channel.read_exact(&mut reply).context("the sandbox's first process has ended")?;
        if reply != [0] {
            sandbox.channel.read_to_end(&mut reply)?;
            bail!("{}", String::from_utf8_lossy(&reply));
        }
        Ok(sandbox)
    }

    pub(crate) fn release(mut channel: &UnixStream) -> io::Result<()> {
        channel.write_all(&[0])
    }

    /// Waits for the first process, whose exit kills all the others, and returns its exit code.
    pub(crate) fn wait(&self) -> Result<u8> {
        Ok(reap(self.first.0.as_raw(), 0).context("the sandbox's first process is lost")?.1)
    }
}

/// Reaps a child, and returns its exit code as a shell reports it. nix's `waitpid` would lose the
/// status of a child that a real-time signal killed.
pub(crate) fn reap(pid: libc::pid_t, options: libc::c_int) -> Option<(Pid, u8)> {
    let mut status = 0;
    // SAFETY: the kernel writes one integer to `status`.
    let ended = unsafe { libc::waitpid(pid, &mut status, options) };
    let code = match libc::WIFEXITED(status) {
        true => libc::WEXITSTATUS(status),
        false => 128 + libc::WTERMSIG(status),
    };
    (ended > 0).then(|| (Pid::from_raw(ended), code as u8))
}

/// Returns the caller's own cgroup, so that its limits still apply to the command. If the caller is
/// not below `cgroup_root`, it returns that root.
fn parent(cgroup_root: &Path) -> Result<PathBuf> {
    let root = cgroup::find_tree(cgroup_root)?;
    let own = Process::find(std::process::id()).context("cannot read /proc")?.cgroup();
    let own = own.filter(|own| !own.contains("/..")).map(|own| cgroup::path_of(&root, &own));
    let has_this_process = |own: &PathBuf| {
        let members = fs::read_to_string(own.join("cgroup.procs")).unwrap_or_default();
        members.lines().any(|pid| pid.parse() == Ok(std::process::id()))
    };
    Ok(own.filter(has_this_process).unwrap_or(root))
}

/// Dropping this waits for the process, unless it has been reaped already.
struct Child(Pid);

impl Child {
    fn fork(body: impl FnOnce() -> u8) -> Result<Self> {
        // SAFETY: the process has one thread, so the child finds no lock held.
        match unsafe { fork() }.context("cannot fork")? {
            ForkResult::Parent { child } => Ok(Self(child)),
            ForkResult::Child => {
                // A panic must not unwind into the parent's frames.
                let code = std::panic::catch_unwind(std::panic::AssertUnwindSafe(body));
                // SAFETY: the call takes only an integer, and runs none of the parent's exit handlers.
                unsafe { libc::_exit(code.unwrap_or(1).into()) }
            }
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        reap(self.0.as_raw(), 0);
    }
}

/// A process that removes the cgroup when `pipe` closes. The kernel closes it however this process
/// ends.
struct Reaper {
    pipe: Option<PipeWriter>,
    _process: Child,
}

impl Reaper {
    fn start(cgroup: &Path) -> Result<Self> {
        let (mut watched, pipe) = io::pipe()?;
        let mut pipe = Some(pipe);
        let process = Child::fork(|| {
            pipe = None;
            // A new session protects the reaper from the terminal, and from signals to the caller's
            // group.
            let _ = (setsid(), SigSet::all().thread_block(), watched.read(&mut [0]));
            remove(cgroup);
            0
        })?;
        Ok(Self { pipe, _process: process })
    }
}

fn remove(path: &Path) {
    while let Ok(cgroup) = Cgroup::at(path.to_owned()) {
        let _ = fs::write(path.join("cgroup.kill"), "1");
        for below in cgroup.subtree(usize::MAX).iter().skip(1).rev() {
            let _ = fs::remove_dir(below.path());
        }
        match fs::remove_dir(path) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                std::thread::sleep(Duration::from_millis(10));
            }
            _ => return,
        }
    }
}
