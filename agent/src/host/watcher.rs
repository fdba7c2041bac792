//! inotify, for tokio.

use std::io;
use std::path::Path;

use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, InotifyEvent, WatchDescriptor};
use tokio::io::Interest;

use super::readable::{Owner, Readable, readable};

pub(crate) struct Watcher(Readable<Inotify>);

impl Watcher {
    pub(crate) fn new() -> io::Result<Self> {
        let inotify = Inotify::init(InitFlags::IN_CLOEXEC | InitFlags::IN_NONBLOCK)?;
        readable(inotify).map(Self)
    }

    pub(crate) fn add(&self, path: &Path, events: AddWatchFlags) -> io::Result<WatchDescriptor> {
        Ok(self.0.get_ref().0.add_watch(path, events)?)
    }

    pub(crate) fn remove(&self, watch: WatchDescriptor) {
        // It fails only if the watch is gone already.
        let _ = self.0.get_ref().0.rm_watch(watch);
    }

    /// The next events, or `None` if the kernel's queue overflowed. Safe to cancel.
    pub(crate) async fn next(&self) -> Option<Vec<InotifyEvent>> {
        let read = |handle: &Owner<Inotify>| Ok(handle.0.read_events()?);
        let events = self.0.async_io(Interest::READABLE, read).await.ok()?;
        let lost = events.iter().any(|event| event.mask.contains(AddWatchFlags::IN_Q_OVERFLOW));
        (!lost).then_some(events)
    }
}
