//! Starting the command, and passing signals on to it.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal::{self, *};
use nix::sys::signal::{SigSet, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{Pid, getpid, getsid};

use super::sandbox::reap;
use super::{CommandSandbox, User};

const FORWARDED: [Signal; 7] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM];

/// Signals that are blocked and read from a signalfd. Later threads and processes inherit the mask.
pub(crate) struct Signals(SignalFd);

impl Signals {
    pub(crate) fn for_command() -> nix::Result<Self> {
        Self::take(&FORWARDED)
    }

    fn take(signals: &[Signal]) -> nix::Result<Self> {
        let set: SigSet = signals.iter().copied().collect();
        set.thread_block()?;
        SignalFd::with_flags(&set, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK).map(Self)
    }

    /// Waits for a signal or for the channel. Returns true if the channel is readable or closed.
    fn wait_with(&self, channel: &UnixStream) -> io::Result<bool> {
        let mut fds =
            [channel.as_fd(), self.0.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        match poll(&mut fds, PollTimeout::NONE) {
            Err(Errno::EINTR) => Ok(false),
            polled => Ok(polled.map(|_| fds[0].any().unwrap_or(true))?),
        }
    }
}

pub(crate) struct Exit {
    /// A signal that arrived before the command started, and so prevented its start.
    pub early: Option<Signal>,
    /// This process was sent SIGINT.
    pub interrupted: bool,
}

/// Lets the command start, and forwards signals to it until it exits.
pub(crate) fn supervise(signals: &Signals, mut channel: &UnixStream) -> io::Result<Exit> {
    let next =
        || signals.0.read_signal().map(|info| info.map(|info| (info.ssi_signo, info.ssi_code)));
    let named = |number: u32| Signal::try_from(number as i32).ok();
    if let Some((number, _)) = next()? {
        channel.shutdown(std::net::Shutdown::Both)?;
        return Ok(Exit { early: named(number), interrupted: named(number) == Some(SIGINT) });
    }
    CommandSandbox::release(channel)?;
    let (leads_session, mut interrupted) = (getsid(None) == Ok(getpid()), false);
    loop {
        let ended = signals.wait_with(channel)?;
        while let Some((number, code)) = next()? {
            interrupted |= named(number) == Some(SIGINT);
            // The terminal signals the whole foreground group, so the command already has those.
            // Only its SIGHUP goes to the session leader alone.
            if code != libc::SI_KERNEL || named(number) == Some(SIGHUP) && leads_session {
                let _ = channel.write_all(&[number as u8]);
            }
        }
        if ended {
            return Ok(Exit { early: None, interrupted });
        }
    }
}

/// Runs as the sandbox's PID 1. The command is its child, since PID 1 ignores most signals. Returns
/// the command's exit code, or the error that kept it from starting. With `keeps_stdout`, the
/// command writes to standard error in its place.
pub(crate) fn init(
    mut channel: UnixStream,
    line: &[OsString],
    user: &User,
    keeps_stdout: bool,
) -> io::Result<u8> {
    let (program, arguments) = line.split_first().ok_or(io::ErrorKind::InvalidInput)?;
    let sigchld = Signals::take(&[SIGCHLD])?;
    let mut command = Command::new(program);
    command.args(arguments).envs(user.environment.iter().cloned());
    if keeps_stdout {
        command.stdout(io::stderr());
    }
    // SAFETY: the closure makes one sigprocmask(2), which is async-signal-safe.
    unsafe { command.pre_exec(|| Ok(SigSet::empty().thread_set_mask()?)) };
    let child = Pid::from_raw(command.spawn()?.id() as i32);
    loop {
        if sigchld.wait_with(&channel)? {
            let mut number = [0];
            if channel.read_exact(&mut number).is_err() {
                return Ok(128 + SIGKILL as u8);
            }
            let _ = kill(child, Signal::try_from(i32::from(number[0])).ok());
        }
        while sigchld.0.read_signal()?.is_some() {}
        // PID 1 also has to reap orphans.
        while let Some((pid, code)) = reap(-1, libc::WNOHANG) {
            if pid == child {
                return Ok(code);
            }
        }
    }
}
