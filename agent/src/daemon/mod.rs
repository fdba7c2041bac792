//! Starts the agent's parts, in order, and runs them until it is told to stop.
//!
//! One agent on a node is in charge at a time. It gets there through [`leadership`], serves for a
//! [`term`], and stands by once it has handed over, in case its successor ends.
//!
//! Stopping changes nothing in the kernel: the pinned programs go on enforcing.

pub mod control;
pub mod handover;
mod http;
mod lead;
mod leadership;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use tokio::runtime::{Builder, Handle};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

pub use lead::connection_budget;
use leadership::Leadership;

use crate::controller::{Overview, Timing};
use crate::model::limits::{Gauge, Limits, seconds};
use crate::model::status::Transition;
use crate::serve::handover::HandoverState;
use crate::serve::relay;
use crate::serve::threads::Threads;
use crate::source::{self, Feed, Update, kubernetes};
use crate::telemetry::metrics::Metrics;

/// How long the last events may take to reach standard output.
const FLUSH: Duration = Duration::from_secs(2);

pub struct Options {
    pub policies: Vec<PathBuf>,
    pub cgroup_root: PathBuf,
    pub pin_dir: PathBuf,
    pub state_dir: PathBuf,
    pub substrate_dir: PathBuf,
    pub listen: SocketAddr,
    pub timing: Timing,
    pub limits: Limits,
    pub succession: Succession,
    pub kubernetes: kubernetes::Options,
}

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Upgrades")]
pub struct Succession {
    /// A name that stays the same across restarts, such as a pod's UID. The agent then never takes
    /// over from one that first started after it did
    #[arg(long, env = "CULVERT_INSTANCE", value_name = "NAME")]
    pub instance: Option<String>,

    /// Seconds to keep serving after SIGTERM, until another agent has taken over
    #[arg(long, env = "CULVERT_AWAIT_SUCCESSOR", value_name = "SECONDS", value_parser = seconds)]
    pub await_successor: Option<Duration>,
}

/// What lasts as long as the process.
struct Agent {
    options: Options,
    threads: Threads,
    /// Probes, scrapes and commands are answered here, whatever the controller is doing.
    side: Handle,
    overview: Arc<Overview>,
    metrics: Arc<Metrics>,
    /// Events that have yet to reach standard output.
    unwritten: Gauge,
    connection_budget: usize,
    feed: Feed,
    transitions: UnboundedSender<Transition>,
    /// Until the Kubernetes source takes it.
    transitioned: Option<UnboundedReceiver<Transition>>,
    http: Option<AbortOnDropHandle<()>>,
}

pub fn run(options: Options) -> Result<()> {
    // First, so that a bad policy ends the start before anything is touched.
    let feed = Feed::default();
    if !options.policies.is_empty() {
        source::files::start(options.policies.clone(), feed.sender())?;
    }
    let side =
        Builder::new_multi_thread().worker_threads(1).thread_name("side").enable_all().build()?;
    let main = Builder::new_current_thread().enable_all().build()?;

    let (metrics, (transitions, transitioned)) = (Metrics::new()?, mpsc::unbounded_channel());
    let grace = options.succession.await_successor.unwrap_or_default();
    let mut agent = Agent {
        options,
        threads: Threads::start()?,
        side: side.handle().clone(),
        overview: Arc::default(),
        unwritten: Gauge::default(),
        metrics: Arc::new(metrics),
        connection_budget: lead::connection_budget()?,
        feed,
        transitions,
        transitioned: Some(transitioned),
        http: None,
    };
    agent.threads.background.spawn(relay::expire_spare_pipes());
    *agent.overview.problem.write() = Some("the agent is starting".into());
    main.spawn(beat(Arc::clone(&agent.overview), agent.options.timing.stall_timeout));
    let result = main.block_on(async {
        let in_charge = watch::Sender::new(false);
        let stop = stop_signal(grace, in_charge.subscribe())?;
        tokio::select! {
            result = agent.serve(&in_charge) => result,
            () = stop => Ok(()),
        }
    });
    agent.unwritten.drain(FLUSH);
    [side, main].into_iter().for_each(tokio::runtime::Runtime::shutdown_background);
    result.inspect(|()| tracing::info!("stopped; enforcement stays until `culvert cleanup`"))
}

/// Runs on the controller's thread, and so stops when that is stuck.
async fn beat(overview: Arc<Overview>, timeout: Duration) {
    loop {
        *overview.alive_until.write() = Some(Instant::now() + timeout);
        tokio::time::sleep(timeout / 4).await;
    }
}

/// Ready when the agent is to stop. SIGTERM leaves one that is in charge `grace` to hand over.
fn stop_signal(
    grace: Duration,
    mut in_charge: watch::Receiver<bool>,
) -> Result<impl Future<Output = ()>> {
    let (mut term, mut int) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        let terminated = async {
            term.recv().await;
            if *in_charge.borrow() && !grace.is_zero() {
                tracing::info!("serving for up to {grace:?} more, until another agent takes over");
                let _ = tokio::time::timeout(grace, in_charge.wait_for(|still| !still)).await;
            }
        };
        tokio::select! {
            () = terminated => {}
            _ = int.recv() => {}
        }
    })
}

impl Agent {
    /// Returns only with an error. An agent that exited after a handover would be started again.
    async fn serve(&mut self, in_charge: &watch::Sender<bool>) -> Result<()> {
        let mut leadership = self.become_leader().await?;
        loop {
            in_charge.send_replace(true);
            let (successor, lock, state) = self.lead(leadership).await?;
            let give = move || (successor.give(&state, &lock), lock, state);
            let (given, lock, state) = tokio::task::spawn_blocking(give).await?;
            leadership = match given {
                Ok(()) => {
                    self.leave_port().await;
                    tracing::info!(connections = connections(&state), "handed over; standing by");
                    drop((lock, state));
                    self.feed.refuse_waiting();
                    self.overview.entries.write().clear();
                    *self.overview.problem.write() = Some("the agent is resuming".into());
                    in_charge.send_replace(false);
                    self.await_leadership().await?
                }
                Err(error) => {
                    tracing::warn!(%error, "the handover failed; carrying on");
                    self.overview.entries.write().clear();
                    Leadership { prepared: self.prepare()?, lock, state }
                }
            };
        }
    }

    fn serve_http(&mut self) -> Result<()> {
        if self.http.is_none() {
            let listener = within(&self.side, || http::listen(self.options.listen))?;
            tracing::info!(address = %listener.local_addr()?, "serving metrics");
            let serve =
                http::serve(listener, Arc::clone(&self.overview), Arc::clone(&self.metrics));
            self.http = Some(AbortOnDropHandle::new(self.side.spawn(serve)));
        }
        Ok(())
    }

    /// The port is shared, and its answers must be those of the agent in charge.
    async fn leave_port(&mut self) {
        if let Some(server) = self.http.take() {
            server.abort();
            let _ = server.await;
        }
    }

    /// Starts the source once. It outlasts a handover, so that the runtime is never without a plugin.
    fn follow_kubernetes(&mut self, cgroup_root: &Path) -> Result<()> {
        let Some(transitioned) = self.transitioned.take() else { return Ok(()) };
        if self.options.kubernetes.node_name.is_none() {
            return Ok(self.feed.sender().send(Update::Synced)?);
        }
        let (options, state_dir) =
            (self.options.kubernetes.clone(), self.options.state_dir.clone());
        let (updates, failures) = (self.feed.sender(), self.feed.failures());
        let (root, runtime) =
            (cgroup_root.into(), Builder::new_current_thread().enable_all().build()?);
        std::thread::Builder::new().name("kubernetes".into()).spawn(move || {
            let run = kubernetes::run(options, root, state_dir, updates, transitioned);
            let run = std::panic::AssertUnwindSafe(|| runtime.block_on(run));
            let crashed = |_| Err(anyhow!("the Kubernetes source crashed"));
            if let Err(error) = std::panic::catch_unwind(run).unwrap_or_else(crashed) {
                let _ = failures.send(error);
            }
        })?;
        Ok(())
    }
}

/// Makes a socket that belongs to another runtime.
fn within<T>(runtime: &Handle, make: impl FnOnce() -> T) -> T {
    let _entered = runtime.enter();
    make()
}

fn connections(state: &HandoverState) -> usize {
    state.values().map(|owned| owned.connections.len()).sum()
}
