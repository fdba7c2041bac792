//! Starts the agent's parts, in order, and runs them until it is told to stop.
//!
//! Stopping changes nothing in the kernel: the pinned programs go on enforcing.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::runtime::{Builder, Handle};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc::{self, UnboundedReceiver};
use tokio::sync::oneshot;

use crate::controller::{Controller, Setup, Timing};
use crate::datapath::{Datapath, Pins};
use crate::events::{self, Events};
use crate::host::cgroup;
use crate::limits::Limits;
use crate::metrics::Metrics;
use crate::node::Node;
use crate::source::{self, Update, Updates, kubernetes};
use crate::status::Overview;
use crate::store::{Lock, Store};
use crate::{control, http};

/// How often the agent tries again while the node lacks something that it needs.
const RETRY: Duration = Duration::from_secs(2);
/// Descriptors kept from the relay, for listeners, pipes and files.
const RESERVED_DESCRIPTORS: u64 = 4096;
const MAX_TRAFFIC_THREADS: usize = 4;

pub struct Options {
    pub policies: Vec<PathBuf>,
    pub cgroup_root: PathBuf,
    pub pin_dir: PathBuf,
    pub state_dir: PathBuf,
    pub listen: SocketAddr,
    pub timing: Timing,
    pub limits: Limits,
    pub kubernetes: kubernetes::Options,
}

pub fn run(options: Options) -> Result<()> {
    // First, so that a bad policy ends the start before anything is touched.
    let (sender, updates) = mpsc::unbounded_channel();
    if !options.policies.is_empty() {
        source::files::start(options.policies.clone(), sender.clone())?;
    }
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut traffic = Builder::new_multi_thread();
    traffic.worker_threads(cores.min(MAX_TRAFFIC_THREADS)).thread_name("traffic");
    let traffic = traffic.enable_all().build()?;
    // Probes, scrapes and the runtime's calls are answered here, whatever the controller is doing.
    let side =
        Builder::new_multi_thread().worker_threads(1).thread_name("side").enable_all().build()?;

    let handles = (traffic.handle().clone(), side.handle().clone());
    let result = Builder::new_current_thread().enable_all().build()?.block_on(async {
        let (mut term, mut int) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        tokio::select! {
            result = serve(options, handles, sender, updates) => result,
            _ = term.recv() => Ok(()),
            _ = int.recv() => Ok(()),
        }
    });
    traffic.shutdown_background();
    side.shutdown_background();
    result.inspect(|()| tracing::info!("stopped; enforcement stays until `culvert cleanup`"))
}

async fn serve(
    options: Options,
    (traffic, side): (Handle, Handle),
    sender: Updates,
    mut updates: UnboundedReceiver<Update>,
) -> Result<()> {
    let (overview, metrics) = (Arc::<Overview>::default(), Arc::new(Metrics::new()?));
    *overview.problem.write() = Some("the agent is starting".into());
    let listener = within(&side, || http::listen(options.listen))?;
    tracing::info!(address = %listener.local_addr()?, "serving metrics");
    side.spawn(http::serve(listener, Arc::clone(&overview), Arc::clone(&metrics)));

    let (cgroup_root, store, datapath, _lock) = loop {
        match prepare(&options) {
            Ok(prepared) => break prepared,
            Err(error) => {
                let problem = Some(format!("{error:#}"));
                if std::mem::replace(&mut *overview.problem.write(), problem.clone()) != problem {
                    tracing::error!("not ready: {error:#}");
                }
                tokio::time::sleep(RETRY).await;
            }
        }
    };
    *overview.problem.write() = Some("the policies and the node's pods are not known yet".into());

    let (nudges, mut nudged) = mpsc::unbounded_channel();
    let node = Arc::new(Node {
        maps: Arc::clone(&datapath.maps),
        limits: options.limits,
        events: Events::start(std::io::stdout(), metrics.events_blocked.clone())?,
        metrics,
        traffic: traffic.clone(),
        connections: Default::default(),
        connection_budget: connection_budget()?,
        sandboxes: Default::default(),
        nudges,
    });
    let ring = datapath.events()?;
    side.spawn(control::serve(
        within(&side, || control::listen(store.dir()))?,
        Arc::clone(&overview),
        Arc::downgrade(&node),
    ));

    let (transitions, transitioned) = mpsc::unbounded_channel();
    let on_kubernetes = options.kubernetes.node_name.is_some();
    let mut controller = Controller::new(Setup {
        node: Arc::clone(&node),
        datapath,
        store,
        cgroup_root: cgroup_root.clone(),
        timing: options.timing,
        overview,
        transitions: on_kubernetes.then_some(transitions),
    })?;

    let (failed, failure) = oneshot::channel();
    if on_kubernetes {
        let (sender, runtime) =
            (sender.clone(), Builder::new_current_thread().enable_all().build()?);
        std::thread::Builder::new().name("kubernetes".into()).spawn(move || {
            let Options { kubernetes, state_dir, .. } = options;
            let run = kubernetes::run(kubernetes, cgroup_root, state_dir, sender, transitioned);
            let _ = failed.send(runtime.block_on(run));
        })?;
    } else {
        sender.send(Update::Synced)?;
    }
    // Events from while no agent ran are read once their sandboxes are known again.
    let reader = async {
        while node.sandboxes.read().is_empty() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        traffic.spawn(events::kernel::read(Arc::clone(&node), ring)).await
    };
    tokio::select! {
        () = controller.run(&mut updates, &mut nudged) => Ok(()),
        ended = reader => ended?.context("cannot read the kernel's events"),
        ended = failure, if on_kubernetes => ended.context("the Kubernetes source crashed")?,
    }
}

/// Makes a socket that belongs to another runtime.
fn within<T>(runtime: &Handle, make: impl FnOnce() -> T) -> T {
    let _entered = runtime.enter();
    make()
}

/// Checks the node and loads the programs. Nothing that an earlier agent left is changed.
fn prepare(options: &Options) -> Result<(PathBuf, Store, Datapath, Lock)> {
    let cgroup_root = cgroup::find_root(&options.cgroup_root)?;
    let pins = Pins::check(&options.pin_dir)?;
    let store = Store::open(&options.state_dir)?;
    let busy = || anyhow!("another agent is using {}", options.state_dir.display());
    let lock = store.try_lock()?.ok_or_else(busy)?;
    Ok((cgroup_root, store, Datapath::load(pins)?, lock))
}

/// Raises the descriptor limit as far as it goes, and says how many relayed connections fit in it.
fn connection_budget() -> Result<usize> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?;
    let usable = hard.min(1 << 20);
    Ok(((usable - RESERVED_DESCRIPTORS.min(usable / 4)) / 2) as usize)
}
