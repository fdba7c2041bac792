//! Running programs with a deadline, and finding the ones that cargo built.

use std::env;
use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::wait_for;

/// A binary of this workspace, in the target folder that the running executable came from.
pub fn built(name: &str) -> Result<PathBuf> {
    let this = env::current_exe()?;
    let found = this.ancestors().skip(1).take(2).map(|dir| dir.join(name)).find(|p| p.is_file());
    found.with_context(|| format!("{name} is not built: run `cargo build --workspace --bins`"))
}

/// The binary under test: `CULVERT_BIN`, or else the one that cargo built.
pub fn culvert_binary() -> Result<PathBuf> {
    match env::var_os("CULVERT_BIN") {
        Some(path) => fs::canonicalize(&path).with_context(|| format!("CULVERT_BIN={path:?}")),
        None => built("culvert"),
    }
}

/// The released agent, which `cargo xtask` builds for the tasks that need it.
pub fn released_binary() -> Result<PathBuf> {
    let path = env::var_os("CULVERT_RELEASED_BIN");
    Ok(path.context("CULVERT_RELEASED_BIN is not set: run this through `cargo xtask`")?.into())
}

/// Runs a command to its end.
pub fn run(command: &mut Command) -> Result<Output> {
    Process::spawn(command)?.wait()
}

/// How a program ended.
#[derive(Debug)]
pub struct Output {
    pub command: String,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// The standard output of a program that succeeded.
    pub fn success(self) -> Result<String> {
        let Self { command, status, stdout, stderr } = self;
        ensure!(status.success(), "{command} ended with {status}\n{stdout}{stderr}");
        Ok(stdout)
    }

    /// The standard error of a program that failed.
    pub fn failure(self) -> Result<String> {
        ensure!(!self.status.success(), "{} should have failed\n{}", self.command, self.stdout);
        Ok(self.stderr)
    }
}

/// A running program, killed on drop. Its output goes to files, so it never blocks on a reader.
pub struct Process {
    command: String,
    child: Child,
    stdout: File,
    stderr: File,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        Self::spawn_to(command, None)
    }

    /// Like [`Process::spawn`], with the standard output sent to `sink` if there is one.
    pub fn spawn_to(command: &mut Command, sink: Option<Stdio>) -> Result<Self> {
        let (stdout, stderr) = (tempfile::tempfile()?, tempfile::tempfile()?);
        command.stdout(sink.unwrap_or(stdout.try_clone()?.into())).stderr(stderr.try_clone()?);
        // The child gets its own process group, so that Ctrl-C reaches only the lab's owner, which
        // then kills the child.
        let child = command.stdin(Stdio::null()).process_group(0).spawn().with_context(|| {
            format!("cannot start {:?}; `cargo xtask test` installs it", command.get_program())
        })?;
        Ok(Self { command: format!("{command:?}"), child, stdout, stderr })
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().cast_signed())
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        self.ensure_running()?;
        Ok(kill(self.pid(), signal)?)
    }

    /// Fails with the program's standard error if it has exited.
    pub fn ensure_running(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            Some(status) => {
                anyhow::bail!("{} ended with {status}\n{}", self.command, self.stderr()?)
            }
            None => Ok(()),
        }
    }

    /// The standard output so far.
    pub fn stdout(&self) -> Result<String> {
        contents(&self.stdout)
    }

    /// The standard error so far.
    pub fn stderr(&self) -> Result<String> {
        contents(&self.stderr)
    }

    pub fn wait(&mut self) -> Result<Output> {
        let status = wait_for(&self.command, || status_soon(&mut self.child))
            .with_context(|| self.stderr().unwrap_or_default())?;
        let command = self.command.clone();
        Ok(Output { command, status, stdout: self.stdout()?, stderr: self.stderr()? })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// How a child ended, if it does within a second.
fn status_soon(child: &mut Child) -> Result<Option<ExitStatus>> {
    if let Some(status) = child.try_wait()? {
        return Ok(Some(status));
    }
    // SAFETY: pidfd_open(2) takes no pointer.
    let pidfd = Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, child.id(), 0) })?;
    // SAFETY: the descriptor is new, and nothing else owns it.
    let pidfd = unsafe { OwnedFd::from_raw_fd(pidfd.try_into()?) };
    match poll(&mut [PollFd::new(pidfd.as_fd(), PollFlags::POLLIN)], 1000_u16) {
        Ok(_) | Err(Errno::EINTR) => Ok(child.try_wait()?),
        Err(errno) => Err(errno.into()),
    }
}

/// Opens the file afresh, since the writer shares this descriptor's offset.
fn contents(file: &File) -> Result<String> {
    let bytes = fs::read(Path::new("/proc/self/fd").join(file.as_raw_fd().to_string()))?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// The JSON objects in a log that may still be growing, one a line.
pub(crate) fn json_lines(log: &str) -> Result<Vec<serde_json::Value>> {
    whole_lines(log).map(json_line).collect()
}

pub(crate) fn whole_lines(log: &str) -> impl Iterator<Item = &str> {
    log.split_inclusive('\n').filter(|line| line.ends_with('\n'))
}

pub(crate) fn json_line(line: &str) -> Result<serde_json::Value> {
    serde_json::from_str(line).with_context(|| format!("not JSON: {line:?}"))
}
