//! Starts the agent's parts, in order, and runs them until it is told to stop.
//!
//! One agent on a node is the leader at a time. It leads until it has handed over, and then stands
//! by in case its successor exits. `leadership` has these steps.
//!
//! Stopping changes nothing in the kernel: the pinned programs go on enforcing.

pub(crate) mod control;
pub(crate) mod engine;
pub mod handover;
mod histories;
mod http;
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

use engine::Resources;

use crate::controller::{Overview, Timing};
use crate::model::dirs::{CgroupRoot, CredentialsDir, PinDir, StateDir};
use crate::model::limits::{Limits, seconds};
use crate::model::status::Transition;
use crate::source::{self, Feed, Update, kubernetes};
use crate::telemetry::log::Logger;

/// How long an exiting agent waits for its last events to reach standard output.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// A policy file, or a folder of them. May be repeated [default: /etc/culvert/policies]
    #[arg(long = "policy", env = "CULVERT_POLICY", value_name = "FILE_OR_DIR")]
    pub policies: Vec<PathBuf>,

    #[command(flatten)]
    pub cgroups: CgroupRoot,

    #[command(flatten)]
    pub pins: PinDir,

    #[command(flatten)]
    pub state: StateDir,

    #[command(flatten)]
    pub credentials: CredentialsDir,

    /// Agent Substrate's folder, in which its actors are found; may be repeated
    #[arg(long = "substrate-dir", env = "CULVERT_SUBSTRATE_DIR", value_name = "DIR")]
    #[arg(default_values = ["/proc/1/root/var/lib/ateom-gvisor", "/proc/1/root/var/lib/ate"])]
    pub substrate_dirs: Vec<PathBuf>,

    /// Where to serve /metrics, /healthz and /readyz
    #[arg(long, env = "CULVERT_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:9464")]
    pub listen: SocketAddr,

    /// What to log to standard error, such as `debug` or `warn,culvert=info`
    #[arg(long, env = "CULVERT_LOG", value_name = "FILTER", default_value = "warn,culvert=info")]
    pub log: String,

    #[command(flatten)]
    pub timing: Timing,

    #[command(flatten)]
    pub limits: Limits,

    #[command(flatten)]
    pub upgrade: UpgradeOptions,

    #[command(flatten, next_help_heading = "Kubernetes")]
    pub kubernetes: kubernetes::Options,
}

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Upgrades")]
pub(crate) struct UpgradeOptions {
    /// A name that stays the same across restarts, such as a pod's UID. The agent then never takes
    /// over from one that first started after it did
    #[arg(long, env = "CULVERT_INSTANCE", value_name = "NAME")]
    pub instance: Option<String>,

    /// Seconds to keep serving after SIGTERM, until another agent has taken over
    #[arg(long, env = "CULVERT_AWAIT_SUCCESSOR", value_name = "SECONDS", value_parser = seconds)]
    pub await_successor: Option<Duration>,
}

/// The state that lasts as long as the process.
struct Agent {
    options: Options,
    logger: Arc<Logger>,
    resources: Resources,
    /// The runtime that answers probes, scrapes and commands, even while the controller is busy.
    admin: Handle,
    feed: Feed,
    transitions: UnboundedSender<Transition>,
    /// The Kubernetes source takes this when it starts.
    transitions_receiver: Option<UnboundedReceiver<Transition>>,
    http: Option<AbortOnDropHandle<()>>,
}

pub(crate) fn run(options: Options, logger: Arc<Logger>) -> Result<()> {
    // Policy files are read first, so that an invalid one stops the agent before it changes
    // anything.
    let feed = Feed::default();
    if !options.policies.is_empty() {
        source::files::start(options.policies.clone(), feed.sender())?;
    }
    let admin =
        Builder::new_multi_thread().worker_threads(1).thread_name("admin").enable_all().build()?;
    let main = Builder::new_current_thread().enable_all().build()?;

    let (transitions, transitions_receiver) = mpsc::unbounded_channel();
    let grace = options.upgrade.await_successor.unwrap_or_default();
    let mut agent = Agent {
        options,
        logger,
        resources: Resources::start()?,
        admin: admin.handle().clone(),
        feed,
        transitions,
        transitions_receiver: Some(transitions_receiver),
        http: None,
    };
    *agent.resources.overview.problem.write() = Some("the agent is starting".into());
    let folder = agent.options.policies.iter().find(|path| path.is_dir());
    *agent.resources.overview.policy_folder.write() =
        folder.map(std::path::absolute).transpose()?;
    main.spawn(heartbeat(
        Arc::clone(&agent.resources.overview),
        agent.options.timing.stall_timeout,
    ));
    let result = main.block_on(async {
        let is_leader = watch::Sender::new(false);
        let stop = stop_signal(grace, is_leader.subscribe())?;
        tokio::select! {
            result = agent.serve(&is_leader) => result,
            () = stop => Ok(()),
        }
    });
    agent.resources.unwritten.drain(FLUSH_TIMEOUT);
    [admin, main].into_iter().for_each(tokio::runtime::Runtime::shutdown_background);
    result.inspect(|()| tracing::info!("stopped; enforcement stays until `culvert cleanup`"))
}

/// Keeps `/healthz` passing. It runs on the controller's thread, so it stops when that is stuck.
async fn heartbeat(overview: Arc<Overview>, timeout: Duration) {
    loop {
        *overview.alive_until.write() = Some(Instant::now() + timeout);
        tokio::time::sleep(timeout / 4).await;
    }
}

/// Resolves when the agent must stop. After SIGTERM, a leader gets `grace` to hand over first.
fn stop_signal(
    grace: Duration,
    mut is_leader: watch::Receiver<bool>,
) -> Result<impl Future<Output = ()>> {
    let (mut term, mut int) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        let terminated = async {
            term.recv().await;
            if *is_leader.borrow() && !grace.is_zero() {
                tracing::info!("serving for up to {grace:?} more, until another agent takes over");
                let _ = tokio::time::timeout(grace, is_leader.wait_for(|still| !still)).await;
            }
        };
        tokio::select! {
            () = terminated => {}
            _ = int.recv() => {}
        }
    })
}

impl Agent {
    fn serve_http(&mut self) -> Result<()> {
        if self.http.is_none() {
            let listener = within(&self.admin, || http::listen(self.options.listen))?;
            tracing::info!(address = %listener.local_addr()?, "serving metrics");
            let Resources { overview, metrics, .. } = &self.resources;
            let serve = http::serve(listener, Arc::clone(overview), Arc::clone(metrics));
            self.http = Some(AbortOnDropHandle::new(self.admin.spawn(serve)));
        }
        Ok(())
    }

    /// Agents share the HTTP port, and only the leader may answer on it.
    async fn stop_http(&mut self) {
        if let Some(server) = self.http.take() {
            server.abort();
            let _ = server.await;
        }
    }

    /// Starts the source once. It keeps running after a handover, so that the container runtime
    /// always has an NRI plugin.
    fn start_kubernetes_source(&mut self, cgroup_root: &Path) -> Result<()> {
        let Some(transitions_receiver) = self.transitions_receiver.take() else { return Ok(()) };
        if self.options.kubernetes.node_name.is_none() {
            return Ok(self.feed.sender().send(Update::Synced)?);
        }
        let (options, state_dir) =
            (self.options.kubernetes.clone(), self.options.state.state_dir.clone());
        let (updates, failures) = (self.feed.sender(), self.feed.failures());
        let (root, runtime) =
            (cgroup_root.into(), Builder::new_current_thread().enable_all().build()?);
        std::thread::Builder::new().name("kubernetes".into()).spawn(move || {
            let run = kubernetes::run(options, root, state_dir, updates, transitions_receiver);
            let run = std::panic::AssertUnwindSafe(|| runtime.block_on(run));
            let crashed = |_| Err(anyhow!("the Kubernetes source crashed"));
            if let Err(error) = std::panic::catch_unwind(run).unwrap_or_else(crashed) {
                let _ = failures.send(error);
            }
        })?;
        Ok(())
    }
}

/// Calls `make` so that the socket it creates is registered with `runtime`.
fn within<T>(runtime: &Handle, make: impl FnOnce() -> T) -> T {
    let _entered = runtime.enter();
    make()
}
