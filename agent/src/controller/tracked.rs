//! A workload that the controller knows of, and when to look at it next.

use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::sys::inotify::WatchDescriptor;

use super::held::Held;
use crate::decide::Rules;
use crate::host::cgroup::Cgroup;
use crate::model::Workload;

/// The bounds of the pause between looks at a sandbox that is still changing.
const SOONEST: Duration = Duration::from_millis(1);
const LATEST: Duration = Duration::from_secs(5);
/// How long a sandbox with no namespaces of its own is watched for a change of mind.
const STARTUP: Duration = Duration::from_secs(10);
/// A sandbox can cause wakeups, so they are taken no faster than this.
const WAKE_INTERVAL: Duration = Duration::from_millis(50);

pub struct Tracked {
    pub workload: Workload,
    /// The state folder has this version of `workload`.
    pub saved: bool,
    /// No source lists it any more. It stays until its last process ends.
    pub gone: bool,
    /// `None` if no policy selects it.
    pub rules: Option<Arc<Rules>>,
    /// The cgroup on which an earlier agent left programs, until this one takes them over.
    pub inherited: Option<Cgroup>,
    pub held: Option<Held>,
    pub watches: Vec<WatchDescriptor>,
    /// When something last happened to it.
    pub stirred: Instant,
    pub looked: Instant,
    pub next_look: Option<Instant>,
    pub next_audit: Option<Instant>,
}

impl Tracked {
    pub fn new(workload: Workload) -> Self {
        let now = Instant::now();
        Self {
            workload,
            saved: false,
            gone: false,
            rules: None,
            inherited: None,
            held: None,
            watches: Vec::new(),
            stirred: now,
            looked: now,
            next_look: None,
            next_audit: None,
        }
    }

    /// The cgroup that has programs attached for it.
    pub fn attached_to(&self) -> Option<&Cgroup> {
        self.held.as_ref().map(|held| &held.cgroup).or(self.inherited.as_ref())
    }

    /// Nothing announces that a runtime has made a namespace, or that a proxy listens. So a sandbox
    /// is polled until it has settled: often at first, when its first dial is near, and then less.
    pub fn schedule(&mut self, now: Instant) {
        self.looked = now;
        let age = now.duration_since(self.stirred);
        let changing = self.held.as_ref().is_some_and(|held| {
            let facts = &held.facts;
            let starting = !facts.is_settled()
                || facts.containers.iter().any(|one| one.first.is_none() && one.id.is_some());
            (starting && (age < STARTUP || facts.populated && facts.is_starting()))
                || held.proxy.as_ref().is_some_and(|proxy| !proxy.is_up())
                || !held.failures.is_empty()
        });
        self.next_look = changing.then(|| now + (age / 8).clamp(SOONEST, LATEST));
    }

    pub fn wake(&mut self) {
        let soon = self.looked + WAKE_INTERVAL;
        self.next_look = Some(self.next_look.map_or(soon, |planned| planned.min(soon)));
    }

    pub fn is_overdue(&self) -> bool {
        self.stirred.elapsed() > STARTUP
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.next_look.into_iter().chain(self.next_audit).min()
    }
}
