//! Learns from inotify when policy files may have changed, and which are still being written.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::inotify::{AddWatchFlags as Mask, InitFlags, Inotify, InotifyEvent, WatchDescriptor};

use crate::policy;

/// This pause batches a burst of events, and limits the cost of a busy file in a watched folder.
const SETTLE: Duration = Duration::from_millis(5);
/// How many buffers of events are read at a time, so that a busy file cannot occupy the thread.
const BATCHES: usize = 256;
/// The link that the kubelet swaps to change all of a ConfigMap's files at once.
const CONFIG_MAP_LINK: &str = "..data";

const ENTRIES: Mask = Mask::IN_CREATE.union(Mask::IN_DELETE).union(Mask::IN_MOVE);
const CONTENT: Mask = Mask::IN_MODIFY.union(Mask::IN_CLOSE_WRITE).union(Mask::IN_ATTRIB);
/// One folder may be watched for several reasons, and an unlinked file's writer is of no interest.
const OPTIONS: Mask = Mask::from_bits_retain(libc::IN_MASK_ADD | libc::IN_EXCL_UNLINK);

pub(crate) struct Watch {
    /// This is `None` if the kernel has no inotify instance to spare. The files are then only
    /// polled.
    inotify: Option<Inotify>,
    targets: HashMap<WatchDescriptor, Target>,
    /// Files that were written to and not closed since: a watched file, or a folder's entry.
    writers: HashSet<(WatchDescriptor, Option<OsString>)>,
    warned: bool,
}

#[derive(Default)]
struct Target {
    path: PathBuf,
    /// Entries that lead to a policy path.
    names: HashSet<OsString>,
    /// Whether this is a policy folder, in which any policy file counts.
    folder: bool,
}

impl Target {
    fn covers(&self, name: &OsStr) -> bool {
        self.names.contains(name)
            || name == CONFIG_MAP_LINK
            || (self.folder && policy::is_policy_name(name))
    }
}

impl Watch {
    pub(crate) fn new() -> Self {
        let inotify = Inotify::init(InitFlags::IN_CLOEXEC | InitFlags::IN_NONBLOCK);
        let inotify = inotify.inspect_err(|error| warn_polling(*error)).ok();
        Self { inotify, targets: HashMap::new(), writers: HashSet::new(), warned: false }
    }

    /// Watches whatever `paths` lead to now. Each ancestor is watched because it may be replaced,
    /// and each file because it may be a link or a mount, whose changes its folder never sees.
    pub(crate) fn update(&mut self, paths: &[PathBuf]) {
        let before = std::mem::take(&mut self.targets);
        for path in paths.iter().filter_map(|path| std::path::absolute(path).ok()) {
            for (height, step) in path.ancestors().enumerate() {
                let (Some(parent), Some(name)) = (step.parent(), step.file_name()) else {
                    continue;
                };
                let holds_file = height == 0 && !path.is_dir();
                let mask = if holds_file { ENTRIES | CONTENT } else { ENTRIES };
                if let Some(target) = self.add(parent, mask) {
                    target.names.insert(name.to_owned());
                }
            }
            if let Some(target) = self.add(&path, ENTRIES | CONTENT) {
                target.folder = true;
            }
            for entry in std::fs::read_dir(&path).into_iter().flatten().flatten() {
                if policy::is_policy_name(&entry.file_name()) && entry.path().is_file() {
                    self.add(&entry.path(), CONTENT);
                }
            }
        }
        let Some(inotify) = &self.inotify else { return };
        for stale in before.keys().filter(|watch| !self.targets.contains_key(watch)) {
            // This fails only where the kernel has dropped the watch with its file.
            let _ = inotify.rm_watch(*stale);
        }
        self.writers.retain(|(watch, _)| self.targets.contains_key(watch));
    }

    fn add(&mut self, path: &Path, mask: Mask) -> Option<&mut Target> {
        let mask = mask | Mask::IN_DELETE_SELF | Mask::IN_MOVE_SELF | OPTIONS;
        match self.inotify.as_ref()?.add_watch(path, mask) {
            Ok(watch) => {
                let new = || Target { path: path.to_owned(), ..Target::default() };
                return Some(self.targets.entry(watch).or_insert_with(new));
            }
            Err(error @ (Errno::ENOSPC | Errno::ENOMEM)) if !self.warned => {
                self.warned = true;
                warn_polling(error);
            }
            // A path that is missing or unreadable is reported when it is read.
            Err(_) => {}
        }
        None
    }

    /// Returns once something has changed, or at the deadline.
    pub(crate) fn wait(&mut self, deadline: Instant) {
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            let Some(inotify) = &self.inotify else { return sleep(left) };
            let timeout = PollTimeout::try_from(left).unwrap_or(PollTimeout::MAX);
            // The result is ignored, even an interruption, because the event queue is read next.
            let _ = poll(&mut [PollFd::new(inotify.as_fd(), PollFlags::POLLIN)], timeout);
            sleep(SETTLE);
            if self.changed() {
                return;
            }
        }
    }

    /// Whether anything has changed since the last call.
    pub(crate) fn changed(&mut self) -> bool {
        let mut changed = false;
        for _ in 0..BATCHES {
            let Some(Ok(events)) = self.inotify.as_ref().map(Inotify::read_events) else { break };
            for event in events {
                changed |= self.note(event);
            }
        }
        changed
    }

    fn note(&mut self, InotifyEvent { wd, mask, name, .. }: InotifyEvent) -> bool {
        if mask.contains(Mask::IN_Q_OVERFLOW) {
            // A close may be among the lost events, and would be waited for without end.
            self.writers.clear();
            return true;
        }
        let Some(target) = self.targets.get(&wd) else { return false };
        if name.as_ref().is_some_and(|name| !target.covers(name)) {
            return false;
        }
        if mask.contains(Mask::IN_MODIFY) {
            self.writers.insert((wd, name));
        } else if mask.intersects(Mask::IN_CLOSE_WRITE | Mask::IN_DELETE | Mask::IN_MOVE) {
            self.writers.remove(&(wd, name));
        }
        true
    }

    /// A policy file that someone has begun to write and has not closed.
    pub(crate) fn unfinished(&self) -> Option<PathBuf> {
        let files = self.writers.iter().filter_map(|(watch, name)| {
            let path = &self.targets.get(watch)?.path;
            Some(name.as_ref().map_or_else(|| path.clone(), |name| path.join(name)))
        });
        files.min()
    }
}

fn warn_polling(error: Errno) {
    tracing::warn!(
        "cannot watch policy files ({error}), so they are only polled and should be replaced by \
         renaming; raise fs.inotify.max_user_instances and fs.inotify.max_user_watches"
    );
}
