//! The threads that carry traffic, each with a runtime of its own.
//!
//! All of a sandbox's sockets and tasks are on one worker. So a packet wakes only one thread, no
//! work is stolen between threads, and a sandbox can keep at most one core busy.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::runtime::{Builder, Handle};

const MAX_WORKERS: usize = 4;

#[derive(Clone)]
pub(crate) struct Threads {
    traffic: Arc<[Handle]>,
    next: Arc<AtomicUsize>,
    /// Runs timer-driven work. A pending timer on a worker would add a cost to each of its waits.
    pub background: Handle,
}

impl Threads {
    pub(crate) fn start() -> io::Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let traffic = (0..cores.min(MAX_WORKERS)).map(|_| start("traffic"));
        let traffic = traffic.collect::<io::Result<_>>()?;
        Ok(Self { traffic, next: Arc::default(), background: start("background")? })
    }

    /// The worker for a new sandbox.
    pub(crate) fn assign(&self) -> Handle {
        self.traffic[self.next.fetch_add(1, Relaxed) % self.traffic.len()].clone()
    }
}

/// The thread lasts as long as the process.
fn start(name: &str) -> io::Result<Handle> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    let thread = std::thread::Builder::new().name(name.into());
    thread.spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}
