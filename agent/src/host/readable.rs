//! Waiting on descriptors that tokio has no type for.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Something that owns one descriptor for its whole life.
pub(crate) struct Owner<T>(pub T);

impl<T: AsFd> AsRawFd for Owner<T> {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }
}

pub(crate) type Readable<T> = AsyncFd<Owner<T>>;

/// Registers `source` with the current runtime. It must not be replaced through `get_mut`.
pub(crate) fn readable<T: AsFd + 'static>(source: T) -> io::Result<Readable<T>> {
    // SAFETY: `source` owns the descriptor, and moves in here until it is deregistered.
    Ok(unsafe { AsyncFd::register_with_interest(Owner(source), Interest::READABLE) }?)
}
