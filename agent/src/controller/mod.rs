//! Makes each selected sandbox match its policies.
//!
//! A pass over a sandbox has three steps: [`observe`] reads what runs, [`plan`] decides what the
//! sandbox should have, and [`apply`] changes the kernel. Every pass starts from what is there, so
//! the next one repairs whatever a crash left half done. This file is the loop that starts passes.

mod actors;
mod admit;
mod adopt;
mod apply;
mod credentials;
mod observe;
mod overview;
mod plan;
mod reconcile;
mod report;
mod selection;
mod timing;
mod tracked;
mod watches;

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};

use actors::Actors;
use apply::{Attached, Context, Depth};
pub(crate) use overview::{Entry, Overview};
pub(crate) use plan::Profile;
use report::Reporter;
use selection::Selection;
pub(crate) use timing::Timing;
use tracked::Tracked;
use watches::Watches;

use crate::host::clock::Alarm;
use crate::host::credentials::Credentials;
use crate::host::memory;
use crate::host::store::Store;
use crate::kernel::Datapath;
use crate::model::status::Transition;
use crate::model::{CgroupId, Workload};
use crate::policy::Mode;
use crate::serve::handover::HandoverState;
use crate::serve::node::Node;
use crate::source::cgroups::Scanner;
use crate::source::substrate::Substrate;
use crate::source::{Feed, Origin, Update};

/// How often the monitor's counters are read. Events can be dropped, so the state does not rely on them.
const LEAK_POLL: Duration = Duration::from_millis(500);
/// How often the agent lists the processes of a sandbox in which a runtime could start unannounced.
const PROCESS_POLL: Duration = Duration::from_millis(25);

/// What a controller is made from.
pub(crate) struct Setup {
    pub node: Arc<Node>,
    pub datapath: Datapath,
    pub store: Store,
    pub cgroup_root: PathBuf,
    pub credentials_dir: PathBuf,
    pub substrate_dirs: Vec<PathBuf>,
    pub timing: Timing,
    pub overview: Arc<Overview>,
    /// Present if Kubernetes is a source.
    pub transitions: Option<UnboundedSender<Transition>>,
}

pub(crate) struct Controller {
    cx: Context,
    reporter: Reporter,
    cgroup_root: PathBuf,
    timing: Timing,
    /// When the controller started. Resyncs are aligned to it.
    epoch: Instant,
    /// Every source has reported, so a sandbox that nothing selects really is unselected.
    synced: bool,
    selection: Selection,
    alarm: Alarm,
    scanner: Scanner,
    watches: Watches,
    /// By workload key.
    tracked: BTreeMap<String, Tracked>,
    actors: Actors,
}

impl Controller {
    /// Finds what earlier agents left. The caller must hold the state folder's lock.
    pub(crate) fn new(setup: Setup) -> Result<Self> {
        let Setup { node, datapath, store, cgroup_root, timing, overview, transitions, .. } = setup;
        let substrate =
            Substrate::new(setup.substrate_dirs, cgroup_root.clone(), transitions.is_some())?;
        let scanner = Scanner::new(cgroup_root.clone(), store.containers())?;
        let mut controller = Self {
            cx: Context::new(node, datapath, store, Credentials::new(setup.credentials_dir))?,
            reporter: Reporter { overview, transitions },
            scanner,
            actors: Actors::new(substrate),
            cgroup_root,
            timing,
            epoch: Instant::now(),
            synced: false,
            selection: Selection::default(),
            alarm: Alarm::new()?,
            watches: Watches::new()?,
            tracked: BTreeMap::new(),
        };
        controller.adopt();
        Ok(controller)
    }

    /// Pauses every connection, and returns the sockets for a handover. The kernel is left as it is.
    pub(crate) async fn pause_for_handover(mut self) -> HandoverState {
        let attached = self.tracked.values_mut().filter_map(|one| one.attached.as_mut());
        let pausing = attached.chain(self.actors.attached()).filter_map(Attached::pause);
        let paused = futures::future::join_all(pausing).await;
        let unclaimed = std::mem::take(&mut *self.cx.node.handover.lock());
        unclaimed.into_iter().chain(paused).collect()
    }

    /// Runs until a source fails. It may be cancelled at any wait, and leaves the kernel as it is.
    pub(crate) async fn run(
        &mut self,
        feed: &mut Feed,
        wakeups: &mut UnboundedReceiver<CgroupId>,
    ) -> anyhow::Error {
        let (mut next_poll, mut next_scan) = (self.epoch, self.epoch + self.timing.resync_interval);
        let until = |at: Instant| tokio::time::sleep_until(at.into());
        loop {
            let all = self.tracked.iter().filter_map(|(key, one)| Some((one.next_due()?, key)));
            let due = all.min_by_key(|(at, _)| *at).map(|(at, key)| (at, key.clone()));
            tokio::select! {
                update = feed.next() => match update {
                    Ok(update) => self.update(update),
                    Err(error) => return error,
                },
                wake = self.alarm.wait(self.selection.next_expiry()) => match wake {
                    Ok(wake) if self.selection.expire(wake) => self.reselect(),
                    Ok(_) => {}
                    Err(error) => return anyhow::Error::new(error).context("cannot read the clock"),
                },
                changed = self.scanner.changes() => match changed {
                    Some(paths) => paths.iter().for_each(|path| self.cgroup_changed(path)),
                    None => self.rescan(),
                },
                keys = self.watches.changed() => keys.iter().for_each(|key| self.changed(key)),
                () = self.actors.substrate.changed() => self.reconcile_actors(false),
                Some(id) = wakeups.recv() => self.wake(id),
                () = until(due.as_ref().map_or(next_scan, |(at, _)| *at)), if due.is_some() => {
                    let Some((_, key)) = due else { continue };
                    let resync = self.tracked[&key].next_resync.is_some_and(|at| at <= Instant::now());
                    self.reconcile(&key, if resync { Depth::Resync } else { Depth::Observe });
                }
                () = until(next_poll) => next_poll = Instant::now() + self.poll(),
                () = until(self.cx.next_sweep.unwrap_or(next_scan)), if self.cx.next_sweep.is_some() => self.sweep(),
                () = until(next_scan) => {
                    next_scan = Instant::now() + self.timing.resync_interval;
                    self.rescan();
                    self.reconcile_actors(true);
                    self.release_orphans();
                    self.sweep();
                }
            }
        }
    }

    fn update(&mut self, update: Update) {
        let (metrics, began) = (Arc::clone(&self.cx.node.metrics), Instant::now());
        match update {
            Update::Policies { origin, policies, errors } => {
                let label = if origin == Origin::Files { "files" } else { "kubernetes" };
                metrics.policy_errors.with_label_values(&[label]).set(errors as i64);
                if self.selection.replace(origin, policies) {
                    self.reselect();
                    metrics.reload_seconds.observe(began.elapsed().as_secs_f64());
                    metrics.policy_reloads.inc();
                }
            }
            Update::Workload { workload, done } => {
                let key = workload.key.clone();
                self.actors.substrate.update_pod(&workload);
                self.learn(*workload);
                if let Some(done) = done {
                    let _ = done.send(self.may_start(&key));
                }
            }
            Update::Container { container, done } => drop(done.send(self.admit(&container))),
            Update::Source { name, up } => {
                metrics.source_up.with_label_values(&[name]).set(up.into())
            }
            Update::Gone { key } => {
                self.actors.substrate.remove_pod(&key);
                self.tracked.entry(key.clone()).and_modify(|tracked| tracked.gone = true);
                self.reconcile(&key, Depth::Observe);
            }
            Update::Synced => {
                self.synced = true;
                self.reselect();
                // What is left belongs to sandboxes that have ended, or are no longer selected.
                *self.cx.node.handover.lock() = HandoverState::default();
                *self.reporter.overview.problem.write() = None;
                tracing::info!(sandboxes = self.reporter.overview.entries.read().len(), "ready");
            }
        }
    }

    /// Takes a new or changed workload, and makes a pass over it.
    fn learn(&mut self, workload: Workload) {
        let (key, rules) = (workload.key.clone(), self.selection.rules_for(&workload.identity));
        let tracked =
            self.tracked.entry(key.clone()).or_insert_with(|| Tracked::new(workload.clone()));
        tracked.saved &= tracked.workload == workload;
        (tracked.workload, tracked.rules, tracked.gone) = (workload, rules, false);
        self.changed(&key);
    }

    /// A removed container is released first, while it still has its name.
    fn cgroup_changed(&mut self, path: &str) {
        if self.tracked.get(path).and_then(Tracked::cgroup).is_some_and(|own| !own.exists()) {
            self.changed(path);
        }
        self.learn(self.scanner.workload(path));
    }

    fn changed(&mut self, key: &str) {
        self.tracked.entry(key.to_owned()).and_modify(|tracked| tracked.changed = Instant::now());
        self.reconcile(key, Depth::Observe);
    }

    /// A runtime refuses the pod on an error, so there is one only if the pod would run unenforced.
    fn may_start(&self, key: &str) -> Result<(), String> {
        let Some(tracked) = self.tracked.get(key) else { return Ok(()) };
        let enforcing =
            tracked.rules.as_ref().is_some_and(|rules| rules.effective.mode == Mode::Enforce);
        let is_closed =
            tracked.attached.as_ref().is_some_and(|one| one.is_closed(&tracked.workload));
        if !enforcing || is_closed || tracked.inherited.is_some() {
            return Ok(());
        }
        Err(self.reporter.reason(key).unwrap_or_else(|| "it is not enforced yet".into()))
    }

    /// Applies changed policies. Programs are attached before any are detached, so that a cgroup that
    /// passes from one sandbox to another is never without them.
    fn reselect(&mut self) {
        self.scanner.set_patterns(self.selection.patterns());
        for path in self.scanner.scan() {
            self.tracked
                .entry(path)
                .or_insert_with_key(|path| Tracked::new(self.scanner.workload(path)));
        }
        let mut order = Vec::new();
        for (key, tracked) in &mut self.tracked {
            let identity = &tracked.workload.identity;
            tracked.rules = self.selection.rules_for(identity);
            order.push((tracked.rules.is_none(), identity.cgroup.clone(), key.clone()));
        }
        order.sort();
        order.iter().for_each(|(.., key)| self.reconcile(key, Depth::Rules));
        self.reconcile_actors(false);
        *self.reporter.overview.policies.write() = self.selection.names();
        self.cx.next_sweep = Some(Instant::now());
    }

    fn rescan(&mut self) {
        for path in self.scanner.scan() {
            if !self.tracked.contains_key(&path) {
                self.learn(self.scanner.workload(&path));
            }
        }
    }

    fn reconcile_actors(&mut self, resync: bool) {
        if self.synced {
            self.actors.reconcile(&mut self.cx, &mut self.selection, &self.reporter, resync);
        }
    }

    fn wake(&mut self, id: CgroupId) {
        for tracked in self.tracked.values_mut() {
            if let Some(attached) = tracked.attached.as_ref().filter(|one| one.sandbox.id == id) {
                attached.sandbox.woken.store(false, Relaxed);
                tracked.wake();
            }
        }
        self.actors.wake(id);
    }

    /// Looks for the changes that nothing announces, and returns the time until the next look.
    fn poll(&mut self) -> Duration {
        self.poll_credentials();
        let (began, since) = (Instant::now(), apply::guard::leak_horizon());
        let mut soonest = LEAK_POLL;
        let netns = |one: &Attached| one.observed.network.as_ref().map(|network| network.cookie);
        let attached = self.tracked.values().filter_map(|tracked| tracked.attached.as_ref());
        let leaking: HashSet<_> =
            attached.filter(|one| one.has_new_leak(since)).map(netns).collect();
        for tracked in self.tracked.values_mut() {
            let Some(attached) = &tracked.attached else { continue };
            let pids = attached.observed.watched_pids.as_ref();
            if pids.is_some() {
                soonest = PROCESS_POLL;
            }
            let is_due = tracked.next_pass.is_some_and(|at| at <= tracked.next_wake);
            let has_other_pids = || {
                pids.zip(attached.target.cgroup())
                    .is_some_and(|(pids, cgroup)| *pids != cgroup.processes().pids)
            };
            if !is_due && (leaking.contains(&netns(attached)) || has_other_pids()) {
                tracked.wake();
            }
        }
        // With many sandboxes to watch, the interval grows to keep this near 1% of a processor.
        (began.elapsed() * 100).clamp(soonest, LEAK_POLL)
    }

    fn sweep(&mut self) {
        self.cx.sweep(Instant::now());
        self.selection.sweep();
        // A sweep follows each of the large jobs: the start, and a change of policies.
        memory::trim();
    }
}
