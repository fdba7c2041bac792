//! The one task that changes the kernel. It takes what the sources report, and makes each selected
//! sandbox match its policies. Every pass starts from what is there, so any crash is mended by the next.

mod actors;
mod assess;
mod guard;
mod held;
mod housekeeping;
mod overview;
pub mod profile;
mod proxy;
mod reconcile;
mod selection;
mod slots;
mod survey;
mod tracked;
mod tunnels;
mod workers;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::inotify::WatchDescriptor;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};

use actors::Actors;
use held::Depth;
pub use overview::{Entry, Overview};
use selection::Selection;
use slots::Slots;
use tracked::Tracked;
use workers::Workers;

use crate::host::store::Store;
use crate::host::watcher::Watcher;
use crate::kernel::{Datapath, Rulesets};
use crate::model::limits::seconds;
use crate::model::status::Transition;
use crate::model::{CgroupId, Workload};
use crate::policy::Mode;
use crate::serve::handover::HandoverState;
use crate::serve::node::Node;
use crate::source::cgroups::{self, Scanner};
use crate::source::substrate::Folder;
use crate::source::{Feed, Origin, Update};

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Timing {
    /// Seconds that an exempt process has to listen on the proxy's address, before its sandbox is degraded
    #[arg(long, env = "CULVERT_PROXY_TIMEOUT", value_name = "SECONDS", default_value = "60")]
    #[arg(value_parser = seconds)]
    pub proxy_timeout: Duration,

    /// Seconds between comparisons of what is attached with what should be
    #[arg(long, env = "CULVERT_AUDIT_INTERVAL", value_name = "SECONDS", default_value = "30")]
    #[arg(value_parser = seconds)]
    pub audit_interval: Duration,

    /// Seconds for which the controller may be stuck before /healthz fails
    #[arg(long, env = "CULVERT_STALL_TIMEOUT", value_name = "SECONDS", default_value = "60")]
    #[arg(value_parser = seconds)]
    pub stall_timeout: Duration,
}

impl Timing {
    /// At most one interval after `now`, on a beat that sandboxes share. Audits that follow one another
    /// find the processor awake and its caches warm.
    fn next_audit(&self, epoch: Instant, now: Instant) -> Instant {
        let (latest, beat) = (now + self.audit_interval, self.audit_interval / 4);
        let past = latest.duration_since(epoch).as_nanos() % beat.as_nanos();
        latest - Duration::from_nanos(past as u64)
    }
}

/// What a controller is made from.
pub struct Setup {
    pub node: Arc<Node>,
    pub datapath: Datapath,
    pub store: Store,
    pub cgroup_root: PathBuf,
    pub substrate_dir: PathBuf,
    pub timing: Timing,
    pub overview: Arc<Overview>,
    /// Present if Kubernetes is a source. Inherited sandboxes then wait for [`Update::Synced`].
    pub transitions: Option<UnboundedSender<Transition>>,
}

/// What a pass over one sandbox works with.
struct Context {
    node: Arc<Node>,
    datapath: Datapath,
    rulesets: Rulesets,
    slots: Slots,
    store: Store,
}

pub struct Controller {
    cx: Context,
    cgroup_root: PathBuf,
    timing: Timing,
    overview: Arc<Overview>,
    transitions: Option<UnboundedSender<Transition>>,
    /// Every source has reported, so a sandbox that nothing selects really is unselected.
    synced: bool,
    selection: Selection,
    scanner: Scanner,
    /// By workload key.
    tracked: BTreeMap<String, Tracked>,
    workers: Workers,
    actors: Actors,
    watcher: Watcher,
    watches: HashMap<WatchDescriptor, String>,
    /// Released sandboxes whose last events may still be on their way, and since when.
    released: Vec<(CgroupId, Instant)>,
    next_sweep: Option<Instant>,
    next_scan: Instant,
    epoch: Instant,
}

impl Controller {
    /// Finds what earlier agents left. The caller must hold the state folder's lock.
    pub fn new(setup: Setup) -> Result<Self> {
        let Setup { node, datapath, store, cgroup_root, timing, overview, transitions, .. } = setup;
        let (rulesets, slots) = (datapath.rulesets()?, Slots::new(Arc::clone(&node.maps.counters)));
        let mut controller = Self {
            cx: Context { node, datapath, rulesets, slots, store },
            scanner: Scanner::new(cgroup_root.clone())?,
            cgroup_root,
            timing,
            overview,
            transitions,
            synced: false,
            selection: Selection::default(),
            tracked: BTreeMap::new(),
            workers: Workers::new(Folder(setup.substrate_dir))?,
            actors: Actors::default(),
            watcher: Watcher::new()?,
            watches: HashMap::new(),
            released: Vec::new(),
            next_sweep: Some(Instant::now()),
            next_scan: Instant::now() + timing.audit_interval,
            epoch: Instant::now(),
        };
        controller.inherit()?;
        Ok(controller)
    }

    /// Stops serving, and returns the sockets. The kernel is left as it is.
    pub async fn stand_down(mut self) -> HandoverState {
        let held = self.tracked.values_mut().filter_map(|one| one.held.as_mut());
        let parking = held.filter_map(|held| {
            let (id, serving) = (held.cgroup.id(), held.serving.take()?);
            Some(async move { (id, serving.pause().await) })
        });
        let paused = futures::future::join_all(parking).await;
        let unclaimed = std::mem::take(&mut *self.cx.node.handover.lock());
        unclaimed.into_iter().chain(paused).collect()
    }

    /// Runs until a source fails. It may be cancelled at any wait, and leaves the kernel as it is.
    pub async fn run(
        &mut self,
        feed: &mut Feed,
        wakeups: &mut UnboundedReceiver<CgroupId>,
    ) -> anyhow::Error {
        loop {
            let due =
                self.tracked.iter().filter_map(|(key, one)| Some((one.next_due()?, key))).min();
            let due = due.map(|(at, key)| (at, key.clone()));
            let chores = self.next_sweep.map_or(self.next_scan, |sweep| sweep.min(self.next_scan));
            let until = |at: Instant| tokio::time::sleep_until(at.into());
            tokio::select! {
                update = feed.next() => match update {
                    Ok(update) => self.update(update),
                    Err(error) => return error,
                },
                changed = self.scanner.changes() => match changed {
                    Some(paths) => paths.iter().for_each(|path| self.cgroup_changed(path)),
                    None => self.rescan(),
                },
                events = self.watcher.next() => {
                    let keys: BTreeSet<String> = match events {
                        Some(events) => events.iter().filter_map(|event| self.watches.get(&event.wd).cloned()).collect(),
                        None => self.tracked.keys().cloned().collect(),
                    };
                    keys.iter().for_each(|key| self.stir(key));
                }
                () = self.workers.changed() => self.fence_actors(false),
                Some(id) = wakeups.recv() => self.woken(id),
                () = until(due.as_ref().map_or(chores, |(at, _)| *at)), if due.is_some() => {
                    let Some((_, key)) = due else { continue };
                    let audit = self.tracked[&key].next_audit.is_some_and(|at| at <= Instant::now());
                    self.reconcile(&key, if audit { Depth::Audit } else { Depth::Survey });
                }
                () = until(chores) => self.do_chores(),
            }
        }
    }

    fn update(&mut self, update: Update) {
        match update {
            Update::Policies { origin, policies, errors } => {
                let (metrics, began) = (Arc::clone(&self.cx.node.metrics), Instant::now());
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
                self.learn(*workload);
                self.stir(&key);
                if let Some(done) = done {
                    let _ = done.send(self.may_start(&key));
                }
            }
            Update::Source { name, up } => {
                self.cx.node.metrics.source_up.with_label_values(&[name]).set(up.into());
            }
            Update::Gone { key } => {
                if let Some(tracked) = self.tracked.get_mut(&key) {
                    tracked.gone = true;
                    self.reconcile(&key, Depth::Survey);
                }
            }
            Update::Synced => {
                self.synced = true;
                self.reselect();
                // What is left belongs to sandboxes that have ended, or are no longer selected.
                *self.cx.node.handover.lock() = HandoverState::default();
                *self.overview.problem.write() = None;
                tracing::info!(sandboxes = self.overview.entries.read().len(), "ready");
            }
        }
    }

    fn learn(&mut self, workload: Workload) {
        let rules = self.selection.rules_for(&workload.identity);
        let tracked = self
            .tracked
            .entry(workload.key.clone())
            .or_insert_with(|| Tracked::new(workload.clone()));
        tracked.saved &= tracked.workload == workload;
        (tracked.workload, tracked.rules, tracked.gone) = (workload, rules, false);
    }

    /// A runtime refuses the pod on an error, so there is one only if it would run unenforced.
    fn may_start(&self, key: &str) -> Result<(), String> {
        let Some(tracked) = self.tracked.get(key) else { return Ok(()) };
        let enforcing =
            tracked.rules.as_ref().is_some_and(|rules| rules.effective.mode == Mode::Enforce);
        let held = tracked.held.as_ref().is_some_and(|held| held.is_closed(&tracked.workload));
        if !enforcing || held || tracked.inherited.is_some() {
            return Ok(());
        }
        let reason =
            self.overview.entries.read().get(key).and_then(|entry| entry.status.reason.clone());
        Err(reason.unwrap_or_else(|| "it is not enforced yet".into()))
    }

    /// Applies changed policies. Programs go on before any come off, so that a cgroup that passes
    /// from one sandbox to another is never without them.
    fn reselect(&mut self) {
        self.scanner.set_patterns(self.selection.patterns());
        for path in self.scanner.scan() {
            self.tracked
                .entry(path)
                .or_insert_with_key(|path| Tracked::new(cgroups::workload(path)));
        }
        let mut order = Vec::new();
        for (key, tracked) in &mut self.tracked {
            tracked.rules = self.selection.rules_for(&tracked.workload.identity);
            order.push((
                tracked.rules.is_none(),
                tracked.workload.identity.cgroup.clone(),
                key.clone(),
            ));
        }
        order.sort();
        order.iter().for_each(|(.., key)| self.reconcile(key, Depth::Rules));
        self.fence_actors(false);
        self.next_sweep = Some(Instant::now());
    }

    fn rescan(&mut self) {
        for path in self.scanner.scan() {
            if !self.tracked.contains_key(&path) {
                self.cgroup_changed(&path);
            }
        }
    }

    fn cgroup_changed(&mut self, path: &str) {
        self.learn(cgroups::workload(path));
        self.stir(path);
    }

    fn stir(&mut self, key: &str) {
        if let Some(tracked) = self.tracked.get_mut(key) {
            tracked.stirred = Instant::now();
            self.reconcile(key, Depth::Survey);
        }
    }

    fn woken(&mut self, id: CgroupId) {
        for tracked in self.tracked.values_mut() {
            if let Some(held) = tracked.held.as_ref().filter(|held| held.cgroup.id() == id) {
                held.sandbox.woken.store(false, Relaxed);
                tracked.wake();
            }
        }
    }
}
