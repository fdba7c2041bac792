//! Namespaces that only a descriptor keeps alive. They are not mounted anywhere, and are destroyed
//! once their last descriptor and process are gone.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::sync::Arc;
use std::{panic, thread};

use anyhow::{Context, Result};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};

use crate::run;

#[derive(Clone, Debug)]
pub struct Namespace(Arc<File>);

impl Namespace {
    /// A new network namespace.
    pub fn network() -> Result<Self> {
        on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace")?;
            Self::open("/proc/thread-self/ns/net")
        })
    }

    /// A copy of this mount namespace that shares no mount events with it.
    pub fn mounts() -> Result<Self> {
        on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNS).context("cannot make a mount namespace")?;
            let flags = MsFlags::MS_REC | MsFlags::MS_PRIVATE;
            mount(None::<&str>, "/", None::<&str>, flags, None::<&str>)?;
            Self::open("/proc/thread-self/ns/mnt")
        })
    }

    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
        Ok(Self(Arc::new(file)))
    }

    /// A path by which other processes can open this namespace.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", process::id(), self.0.as_raw_fd()).into()
    }

    /// Does `work` inside. A socket that it returns stays inside, and belongs to no sandbox's cgroup.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            // A thread can change mount namespace only once it no longer shares its root folder.
            unshare(CloneFlags::CLONE_FS)?;
            setns(&*self.0, CloneFlags::empty())?;
            work()
        })
    }

    /// Makes a command start inside.
    pub fn adopt(&self, command: &mut Command) {
        let file = Arc::clone(&self.0);
        // SAFETY: the closure makes one setns(2), which is async-signal-safe.
        unsafe { command.pre_exec(move || Ok(setns(&*file, CloneFlags::empty())?)) };
    }

    /// Runs `ip` commands inside, one a line, and returns what they print.
    pub fn ip(&self, lines: &str) -> Result<String> {
        let mut batch = tempfile::NamedTempFile::new()?;
        writeln!(batch, "{lines}")?;
        let mut command = Command::new("ip");
        self.adopt(command.arg("-batch").arg(batch.path()));
        run(&mut command)?.success().with_context(|| lines.to_owned())
    }

    /// Sets this network namespace's own settings, named by their paths below `/proc/sys/net`.
    pub fn sysctl(&self, settings: &[(&str, &str)]) -> Result<()> {
        self.enter(|| {
            settings.iter().try_for_each(|(name, value)| {
                fs::write(Path::new("/proc/sys/net").join(name), value)
                    .with_context(|| format!("cannot set net/{name}"))
            })
        })
    }

    /// Whether a TCP socket in this network namespace listens on `port`.
    pub fn listens_on(&self, port: u16) -> Result<bool> {
        Ok(self.listening_ports()?.contains(&port))
    }

    /// The TCP ports that something in this network namespace listens on.
    pub fn listening_ports(&self) -> Result<Vec<u16>> {
        let read = |table| fs::read_to_string(format!("/proc/thread-self/net/{table}"));
        let sockets = self.enter(|| Ok(read("tcp")? + &read("tcp6")?))?;
        let port = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, local, _, "0A", ..] => u16::from_str_radix(local.split_once(':')?.1, 16).ok(),
            _ => None,
        };
        Ok(sockets.lines().filter_map(port).collect())
    }
}

fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|e| panic::resume_unwind(e))
}
