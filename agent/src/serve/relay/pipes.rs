//! Pipes for `splice`. A connection holds one only while bytes are in it.

use std::os::fd::OwnedFd;
use std::sync::LazyLock;
use std::time::Duration;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use parking_lot::Mutex;

use crate::model::gauge::{Gauge, Permit};

/// A larger pipe would save system calls, but a stalled stream would hold more memory.
pub(crate) const CAPACITY: usize = 256 << 10;
/// How many pipes one sandbox's stalled connections can hold. Its other connections copy instead.
const PER_SANDBOX: usize = 64;
/// How many all sandboxes can hold together, since the descriptors come from a fixed reserve.
const PER_NODE: usize = 512;
const MAX_SPARE: usize = 16;
const SPARE_LIFE: Duration = Duration::from_secs(1);

static IN_USE: LazyLock<Gauge> = LazyLock::new(Gauge::default);
static SPARE: Mutex<Vec<(OwnedFd, OwnedFd)>> = Mutex::new(Vec::new());

pub(crate) struct Pipe {
    pub output: OwnedFd,
    pub input: OwnedFd,
    _permits: [Permit; 2],
}

impl Pipe {
    pub(crate) fn take(in_sandbox: &Gauge) -> Option<Self> {
        let permits = [in_sandbox.take(PER_SANDBOX)?, IN_USE.take(PER_NODE)?];
        let spare = SPARE.lock().pop();
        let (output, input) = spare.or_else(|| {
            let ends = nix::unistd::pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK).ok()?;
            // The default size works too, with more calls.
            let _ = fcntl(&ends.0, FcntlArg::F_SETPIPE_SZ(CAPACITY as i32));
            Some(ends)
        })?;
        Some(Self { output, input, _permits: permits })
    }

    /// Returns the pipe to the pool. Other sandboxes use it next, so it must be empty. Drop a pipe
    /// that may still hold bytes.
    pub(crate) fn give_back_empty(self) {
        let mut spare = SPARE.lock();
        if spare.len() < MAX_SPARE {
            spare.push((self.output, self.input));
        }
    }
}

/// Closes the spare pipes every so often, so that an agent with no bulk traffic holds none.
pub(crate) async fn expire_spare_pipes() {
    loop {
        tokio::time::sleep(SPARE_LIFE).await;
        let spare = std::mem::take(&mut *SPARE.lock());
        drop(spare);
    }
}
