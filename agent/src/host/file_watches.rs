//! Watches files in sandboxes, with one inotify instance for the node, since a user may have few.
//!
//! A watch reports one change and ends. So a sandbox that keeps writing cannot fill the queue.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::sys::inotify::{AddWatchFlags as Flags, WatchDescriptor};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Notify;

use super::folder::fd_path;
use super::watcher::Watcher;

pub(crate) struct FileWatches {
    watcher: Watcher,
    /// Sandboxes that share a file also share its descriptor.
    waiting: Mutex<HashMap<WatchDescriptor, Waiters>>,
    next_id: AtomicU64,
}

/// Whom to notify, by the id of each [`FileWatch`]. The kernel reports a change before it ends the
/// watch, so a sandbox's next watch can get the descriptor of its last, and only the id tells them apart.
type Waiters = HashMap<u64, Arc<Notify>>;

/// Dropping this ends the watch.
pub(crate) struct FileWatch {
    watches: Arc<FileWatches>,
    descriptor: WatchDescriptor,
    id: u64,
}

impl FileWatches {
    pub(crate) fn start(runtime: &Handle) -> io::Result<Arc<Self>> {
        let _runtime = runtime.enter();
        let (waiting, next_id) = Default::default();
        let watches = Arc::new(Self { watcher: Watcher::new()?, waiting, next_id });
        runtime.spawn(Arc::clone(&watches).notify());
        Ok(watches)
    }

    async fn notify(self: Arc<Self>) {
        loop {
            let events = self.watcher.next().await;
            let mut waiting = self.waiting.lock();
            let ended: Vec<_> = match events {
                Some(events) => events.iter().filter_map(|one| waiting.remove(&one.wd)).collect(),
                // Events were lost, so any file may have changed.
                None => waiting.values().cloned().collect(),
            };
            ended.iter().flat_map(Waiters::values).for_each(|changed| changed.notify_one());
        }
    }

    /// Notifies `changed` when a file is written, replaced or removed, or a folder gains an entry.
    /// This blocks for as long as the file system does.
    pub(crate) fn add(self: &Arc<Self>, file: &File, changed: &Arc<Notify>) -> Option<FileWatch> {
        let events = match file.metadata().ok()?.is_dir() {
            true => Flags::IN_CREATE | Flags::IN_MOVED_TO,
            false => Flags::IN_MODIFY | Flags::IN_ATTRIB | Flags::IN_MOVE_SELF,
        };
        let add = || {
            let added = self.watcher.add(&fd_path(file), events | Flags::IN_ONESHOT);
            let descriptor =
                added.inspect_err(|error| tracing::debug!(%error, "cannot watch a file")).ok()?;
            let id = self.next_id.fetch_add(1, Relaxed);
            self.waiting.lock().entry(descriptor).or_default().insert(id, Arc::clone(changed));
            Some(FileWatch { watches: Arc::clone(self), descriptor, id })
        };
        // A watch can fire before it is in `waiting`. So it is added twice: a second descriptor
        // that differs from the first shows that the file changed in between.
        let (first, second) = (add()?, add()?);
        if first.descriptor != second.descriptor {
            changed.notify_one();
        }
        Some(second)
    }
}

impl Drop for FileWatch {
    fn drop(&mut self) {
        let mut waiting = self.watches.waiting.lock();
        let Some(all) = waiting.get_mut(&self.descriptor) else { return };
        all.remove(&self.id);
        if all.is_empty() {
            waiting.remove(&self.descriptor);
            self.watches.watcher.remove(self.descriptor);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::time::Duration;

    use super::*;

    #[tokio::test]
    async fn a_reported_watch_does_not_end_a_later_one_with_its_descriptor() {
        let (mut file, changed) = (tempfile::tempfile().unwrap(), Arc::default());
        let watches = FileWatches::start(&Handle::current()).unwrap();
        let reported = watches.add(&file, &changed).unwrap();
        // This is the state after a change was reported, and before the kernel ends the watch.
        watches.waiting.lock().clear();
        let later = watches.add(&file, &changed).unwrap();
        assert_eq!(later.descriptor, reported.descriptor);
        drop(reported);

        file.write_all(b"changed").unwrap();
        let notified = tokio::time::timeout(Duration::from_secs(60), changed.notified()).await;
        assert!(notified.is_ok(), "the change was missed");
    }
}
