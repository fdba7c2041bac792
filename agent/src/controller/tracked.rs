//! A workload that the controller knows of, and when its next pass is due.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::apply::Attached;
use super::plan::state::Assessment;
use crate::decide::Rules;
use crate::host::cgroup::Cgroup;
use crate::host::process::Process;
use crate::model::Workload;
use crate::model::status::State;

/// The bounds of the interval between passes over a sandbox that is still changing.
const SOONEST: Duration = Duration::from_millis(1);
const LATEST: Duration = Duration::from_secs(5);
/// How long a sandbox may take to start. One that runs and is still pending after this is degraded.
const STARTUP: Duration = Duration::from_secs(10);
/// A sandbox can cause wake-ups, so they are at least this far apart.
const WAKE_INTERVAL: Duration = Duration::from_millis(50);
/// They are also this many times as far apart as its last pass took, which bounds its share of the
/// controller's time.
const WAKE_COST_FACTOR: u32 = 20;
/// No wake-up waits longer than this, so that a leak changes the state within a second.
const MAX_WAKE_DELAY: Duration = Duration::from_millis(400);

pub(crate) struct Tracked {
    pub workload: Workload,
    /// The state folder has this version of `workload`.
    pub saved: bool,
    /// No source lists it any more. It stays until its last process ends.
    pub gone: bool,
    /// `None` if no policy selects it.
    pub rules: Option<Arc<Rules>>,
    /// The cgroup on which an earlier agent left programs, until this agent takes them over.
    pub inherited: Option<Cgroup>,
    pub attached: Option<Attached>,
    /// When a source or a watch last reported a change.
    pub changed: Instant,
    pub next_pass: Option<Instant>,
    pub next_resync: Option<Instant>,
    /// The earliest time for a pass that the sandbox itself has caused.
    pub next_wake: Instant,
    /// Since when it has been running and pending.
    pending_since: Option<Instant>,
}

impl Tracked {
    pub(crate) fn new(workload: Workload) -> Self {
        let now = Instant::now();
        Self {
            workload,
            saved: false,
            gone: false,
            rules: None,
            inherited: None,
            attached: None,
            changed: now,
            next_pass: None,
            next_resync: None,
            next_wake: now,
            pending_since: None,
        }
    }

    /// The cgroup that has programs attached for it.
    pub(crate) fn cgroup(&self) -> Option<&Cgroup> {
        self.attached
            .as_ref()
            .and_then(|attached| attached.target.cgroup())
            .or(self.inherited.as_ref())
    }

    /// Whether a process of the workload may still run, in `cgroup` or outside it.
    pub(crate) fn has_process(&self, cgroup: Option<&Cgroup>) -> bool {
        let mut containers = self.attached.iter().flat_map(|one| &one.observed.containers);
        cgroup.is_some_and(Cgroup::is_populated)
            || containers.any(|one| one.outside.is_some_and(Process::is_alive))
    }

    /// Nothing announces that a runtime has made a namespace, or that a proxy listens. So a sandbox
    /// is polled while it changes: often at first, when its first connection is near, and then less.
    pub(crate) fn schedule(&mut self, attached: &Attached, began: Instant) {
        let now = Instant::now();
        self.next_wake =
            now + ((now - began) * WAKE_COST_FACTOR).clamp(WAKE_INTERVAL, MAX_WAKE_DELAY);
        let age = now - self.changed;
        if attached.is_changing(age < STARTUP) {
            self.pass_by(now + (age / 8).clamp(SOONEST, LATEST));
        }
    }

    pub(crate) fn wake(&mut self) {
        self.pass_by(self.next_wake);
    }

    pub(crate) fn pass_by(&mut self, time: Instant) {
        self.next_pass = Some(self.next_pass.map_or(time, |planned| planned.min(time)));
    }

    /// Turns `pending` into `degraded` once a running sandbox has had time enough to start.
    pub(crate) fn limit_pending(&mut self, assessment: Assessment, now: Instant) -> Assessment {
        let runs = self.workload.running
            || self.attached.as_ref().is_some_and(|one| one.observed.populated);
        if assessment.state != State::Pending || !runs {
            self.pending_since = None;
            return assessment;
        }
        let deadline = *self.pending_since.get_or_insert(now) + STARTUP;
        self.pass_by(if now < deadline { deadline } else { now + LATEST });
        if now < deadline { assessment } else { assessment.overdue() }
    }

    pub(crate) fn next_due(&self) -> Option<Instant> {
        self.next_pass.into_iter().chain(self.next_resync).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(running: bool, waited: Duration) -> Assessment {
        let mut pod = Tracked::new(Workload { running, ..Workload::default() });
        let (pending, now) = (Assessment::new(State::Pending, "it has no cgroup"), Instant::now());
        pod.limit_pending(pending.clone(), now);
        assert_eq!(pod.next_due().is_some(), running);
        pod.limit_pending(pending, now + waited)
    }

    #[test]
    fn a_pod_that_runs_and_stays_pending_becomes_degraded_and_unserved() {
        assert_eq!(after(true, STARTUP / 2).state, State::Pending);
        let overdue = after(true, STARTUP);
        assert_eq!((overdue.state, overdue.unserved), (State::Degraded, true));
        assert!(overdue.reason.unwrap().ends_with("it has no cgroup"));
    }

    #[test]
    fn a_pod_that_has_not_started_may_stay_pending() {
        assert_eq!(after(false, STARTUP * 100).state, State::Pending);
    }
}
