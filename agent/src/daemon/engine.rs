//! The enforcement engine: the controller, the state that it shares with the relay and DNS, and the
//! reader of the kernel's events. Both the agent and `culvert run` start theirs here.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use aya::maps::{MapData, RingBuf};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio_util::task::AbortOnDropHandle;

use crate::controller::{Controller, Overview, Setup, Timing};
use crate::host::file_watches::FileWatches;
use crate::host::store::Store;
use crate::kernel::Datapath;
use crate::model::CgroupId;
use crate::model::gauge::Gauge;
use crate::model::limits::Limits;
use crate::model::status::Transition;
use crate::serve::handover::HandoverState;
use crate::serve::node::Node;
use crate::serve::threads::Threads;
use crate::serve::{relay, ringbuf};
use crate::source::Feed;
use crate::telemetry::events::Events;
use crate::telemetry::metrics::Metrics;

/// Descriptors that the relay's connections may not use. Listeners, pipes and files need them.
const RESERVED_DESCRIPTORS: u64 = 4096;

/// What a process makes once. An agent starts a new engine on these each time it becomes the leader.
pub(crate) struct Resources {
    pub overview: Arc<Overview>,
    pub metrics: Arc<Metrics>,
    /// Events that have not reached the output yet.
    pub unwritten: Gauge,
    threads: Threads,
    file_watches: Arc<FileWatches>,
    connection_budget: usize,
}

impl Resources {
    /// Starts the worker threads, and raises the descriptor limit to its maximum.
    pub(crate) fn start() -> Result<Self> {
        let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?;
        let usable = hard.min(1 << 20);
        let threads = Threads::start()?;
        threads.background.spawn(relay::expire_spare_pipes());
        Ok(Self {
            overview: Arc::default(),
            metrics: Arc::new(Metrics::new()?),
            unwritten: Gauge::default(),
            file_watches: FileWatches::start(&threads.background)?,
            threads,
            // A relayed connection has two sockets.
            connection_budget: ((usable - RESERVED_DESCRIPTORS.min(usable / 4)) / 2) as usize,
        })
    }
}

pub(crate) struct Config {
    pub datapath: Datapath,
    pub store: Store,
    pub cgroup_root: PathBuf,
    pub credentials_dir: PathBuf,
    pub substrate_dirs: Vec<PathBuf>,
    pub timing: Timing,
    pub limits: Limits,
    pub transitions: Option<UnboundedSender<Transition>>,
    /// What an earlier agent handed over. `None` if the pins are private, so that none can have run.
    pub inherited: Option<HandoverState>,
}

pub(crate) struct Engine {
    pub node: Arc<Node>,
    controller: Controller,
    wakeups: UnboundedReceiver<CgroupId>,
    ring: RingBuf<MapData>,
    /// The ring buffer may hold events from while no agent ran.
    has_backlog: bool,
}

impl Engine {
    /// Events are written to `output`.
    pub(crate) fn new(
        resources: &Resources,
        config: Config,
        output: impl Write + Send + 'static,
    ) -> Result<Self> {
        let Resources { overview, metrics, unwritten, threads, file_watches, connection_budget } =
            resources;
        let (ring, has_backlog) = (config.datapath.events()?, config.inherited.is_some());
        let (wake, wakeups) = mpsc::unbounded_channel();
        let node = Arc::new(Node {
            maps: Arc::clone(&config.datapath.maps),
            limits: config.limits,
            events: Events::start(output, metrics.events_blocked.clone(), unwritten.clone())?,
            metrics: Arc::clone(metrics),
            threads: threads.clone(),
            file_watches: Arc::clone(file_watches),
            connections: Gauge::default(),
            connection_budget: *connection_budget,
            buffered: Gauge::default(),
            name_shares: Default::default(),
            sandboxes: Default::default(),
            handover: config.inherited.unwrap_or_default().into(),
            wakeups: wake,
        });
        let controller = Controller::new(Setup {
            node: Arc::clone(&node),
            datapath: config.datapath,
            store: config.store,
            cgroup_root: config.cgroup_root,
            credentials_dir: config.credentials_dir,
            substrate_dirs: config.substrate_dirs,
            timing: config.timing,
            overview: Arc::clone(overview),
            transitions: config.transitions,
        })?;
        Ok(Self { node, controller, wakeups, ring, has_backlog })
    }

    /// Enforces what `feed` reports until `work` ends, and reads the events that are left. The
    /// controller that it returns keeps serving DNS and the relay until it is dropped.
    pub(crate) async fn run_until<T>(
        self,
        feed: &mut Feed,
        work: impl Future<Output = T>,
    ) -> Result<(T, Controller)> {
        let Self { node, mut controller, mut wakeups, ring, has_backlog } = self;
        let mut reader = None;
        let reading = async {
            // An event is discarded unless its sandbox is known, so a backlog waits for that.
            while has_backlog && node.sandboxes.read().is_empty() {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            let task = node.threads.background.spawn(ringbuf::read(Arc::clone(&node), ring));
            reader.insert(AbortOnDropHandle::new(task)).await
        };
        let output = tokio::select! {
            error = controller.run(feed, &mut wakeups) => return Err(error),
            ended = reading => match ended?.context("cannot read the kernel's events")? {},
            output = work => output,
        };
        // The ring buffer takes one reader at a time, so this one must end before a successor's starts.
        if let Some(reader) = reader {
            reader.abort();
            let _ = reader.await;
        }
        Ok((output, controller))
    }
}
