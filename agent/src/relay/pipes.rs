//! Pipes for `splice`. A connection holds one only while bytes are in it.

use std::os::fd::OwnedFd;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use parking_lot::Mutex;

use crate::limits::{Gauge, Permit};

pub const CAPACITY: usize = 256 << 10;
/// How many pipes one sandbox's stalled connections can hold. Its others copy instead.
const PER_SANDBOX: usize = 64;
const MAX_SPARE: usize = 16;

static SPARE: Mutex<Vec<(OwnedFd, OwnedFd)>> = Mutex::new(Vec::new());

pub struct Pipe {
    pub output: OwnedFd,
    pub input: OwnedFd,
    _permit: Permit,
}

impl Pipe {
    pub fn take(held: &Gauge) -> Option<Self> {
        let permit = held.take(PER_SANDBOX)?;
        let spare = SPARE.lock().pop();
        let (output, input) = spare.or_else(|| {
            let ends = nix::unistd::pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK).ok()?;
            // The default size works too, with more calls.
            let _ = fcntl(&ends.0, FcntlArg::F_SETPIPE_SZ(CAPACITY as i32));
            Some(ends)
        })?;
        Some(Self { output, input, _permit: permit })
    }

    /// Offers the pipe to other sandboxes, so it must be empty. One that may not be is just dropped.
    pub fn give_back_empty(self) {
        let mut spare = SPARE.lock();
        if spare.len() < MAX_SPARE {
            spare.push((self.output, self.input));
        }
    }
}
