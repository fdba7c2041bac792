//! Charges a sandbox for the kernel memory that its connections' unread bytes take.
//!
//! The kernel charges the relay's sockets to the agent's cgroup. Unchecked, a sandbox that opens
//! many streams and reads none could have the agent killed for lack of memory.

use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};

use super::pump::Pump;
use crate::model::gauge::Permit;
use crate::serve::Service;

/// About how much a new socket receives before anything reads from it.
const UNREAD: usize = 96 << 10;
/// A stream's queues are measured after it moves this many bytes: while idle, and while its timer
/// runs.
const STEPS: (u64, u64) = (8 << 10, 128 << 10);
/// Queues fill and drain without waking the pump, so a timer measures them too. Its interval
/// doubles from the first of these to the second.
const INTERVALS: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(2));

/// One connection's charge. An idle connection has no timer, and small messages cost no system
/// call.
pub(crate) struct Meter {
    own: Permit,
    all: Permit,
    moved: u64,
    next: Option<(Pin<Box<Sleep>>, Duration)>,
}

impl Meter {
    pub(crate) fn new(service: &Service) -> Self {
        let (own, all) =
            (service.sandbox.usage.buffered.empty_permit(), service.node.buffered.empty_permit());
        Self { own, all, moved: 0, next: None }
    }

    /// Charges for an accepted socket that is not being read yet. Returns false if that is over the
    /// limit.
    pub(crate) fn charge_unread(&mut self, service: &Service) -> bool {
        self.charge(UNREAD, service)
    }

    /// Must be called after each poll of the pump. It is ready when the queues have grown past the
    /// sandbox's limit.
    pub(crate) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        pump: &Pump,
        service: &Service,
    ) -> Poll<()> {
        loop {
            let (moved, buffered) = (pump.bytes().0 + pump.bytes().1, pump.buffered());
            let fresh = moved - self.moved;
            let interval = match &mut self.next {
                Some(_) if fresh >= STEPS.1 => None,
                Some((timer, interval)) => match timer.as_mut().poll(cx) {
                    Poll::Ready(()) if fresh == 0 => Some(INTERVALS.1.min(*interval * 2)),
                    Poll::Ready(()) => Some(INTERVALS.0),
                    Poll::Pending => return Poll::Pending,
                },
                None if fresh >= STEPS.0 || buffered > 0 => Some(INTERVALS.0),
                None => return Poll::Pending,
            };
            self.moved = moved;
            let bytes = buffered + pump.sockets().into_iter().map(queued).sum::<usize>();
            if !self.charge(bytes, service) {
                return Poll::Ready(());
            }
            if let Some(interval) = interval {
                let is_busy = bytes > 0 || fresh > 0;
                self.next = is_busy.then(|| (Box::pin(sleep(interval)), interval));
            }
        }
    }

    /// Sets the charge, and returns whether it fits. A sandbox may hold as much as is still free,
    /// so each one leaves room for the next.
    pub(crate) fn charge(&mut self, bytes: usize, service: &Service) -> bool {
        let growth = bytes.saturating_sub(self.own.resize(bytes));
        let (node, own) = (&service.node, service.sandbox.usage.buffered.get());
        let all = node.buffered.get() + growth;
        let fits = growth == 0 || own + all <= node.limits.max_buffered << 20;
        // A stream over the limit is about to be reset, and must not count against other sandboxes
        // meanwhile.
        if fits {
            self.all.resize(bytes);
        }
        fits
    }
}

/// The memory of a socket's two queues.
fn queued(socket: &TcpStream) -> usize {
    let mut words = [0_u32; libc::SK_MEMINFO_WMEM_QUEUED as usize + 1];
    let (into, mut length) = (words.as_mut_ptr().cast(), size_of_val(&words) as libc::socklen_t);
    // SAFETY: the kernel writes at most `length` bytes. If it fails, they stay zero.
    unsafe {
        libc::getsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_MEMINFO, into, &mut length)
    };
    let word = |index: libc::c_int| words[index as usize] as usize;
    word(libc::SK_MEMINFO_RMEM_ALLOC) + word(libc::SK_MEMINFO_WMEM_QUEUED)
}
