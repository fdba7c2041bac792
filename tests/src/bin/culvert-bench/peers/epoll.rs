//! Level-triggered epoll, with which a server never makes a call that finds nothing.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

use nix::errno::Errno;

pub struct Epoll(OwnedFd);

impl Epoll {
    pub fn new() -> io::Result<Self> {
        // SAFETY: the call takes no address, and nothing else owns the descriptor that it returns.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(Errno::result(libc::epoll_create1(0))?) }))
    }

    /// Watches for input until `socket` is closed or forgotten.
    pub fn watch(&self, socket: &impl AsRawFd) -> io::Result<()> {
        self.control(libc::EPOLL_CTL_ADD, socket.as_raw_fd())
    }

    pub fn forget(&self, socket: &impl AsRawFd) -> io::Result<()> {
        self.control(libc::EPOLL_CTL_DEL, socket.as_raw_fd())
    }

    fn control(&self, operation: i32, fd: RawFd) -> io::Result<()> {
        let mut event = libc::epoll_event { events: libc::EPOLLIN as u32, u64: fd as u64 };
        // SAFETY: `event` outlives the call.
        Errno::result(unsafe { libc::epoll_ctl(self.0.as_raw_fd(), operation, fd, &mut event) })?;
        Ok(())
    }

    /// Waits for one socket that has input.
    pub fn next(&self) -> io::Result<RawFd> {
        let mut event = libc::epoll_event { events: 0, u64: 0 };
        loop {
            // SAFETY: the kernel writes one event at most.
            match Errno::result(unsafe { libc::epoll_wait(self.0.as_raw_fd(), &mut event, 1, -1) })
            {
                Err(Errno::EINTR) => {}
                result => return Ok(result.map(|_| event.u64 as RawFd)?),
            }
        }
    }
}
