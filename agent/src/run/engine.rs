//! The agent's controller, relay and DNS, for one cell.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Parser;
use culvert_ebpf::Port;
use tokio::runtime::Builder;

use super::{Cell, Private};
use crate::controller::{Controller, Setup, Timing};
use crate::datapath::Datapath;
use crate::events::{self, Events};
use crate::lanes::Lanes;
use crate::limits::Limits;
use crate::metrics::Metrics;
use crate::node::Node;
use crate::policy::{CgroupPattern, Policy};
use crate::sandbox::Sandbox;
use crate::source::{Feed, Origin, Update};
use crate::status::{Entry, Overview};
use crate::store::Store;

const PATIENCE: Duration = Duration::from_secs(30);

/// The agent's defaults, and its `CULVERT_*` variables.
#[derive(Parser)]
struct Settings {
    #[command(flatten)]
    timing: Timing,
    #[command(flatten)]
    limits: Limits,
}

/// Applies every policy to the cell, whatever its selector, and calls `work` once they are in force.
/// Returns the sandbox too, with all of its events read.
pub fn enforce<T: Send + 'static>(
    cell: &Cell,
    datapath: Datapath,
    policies: Vec<Policy>,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<(T, Arc<Sandbox>)> {
    let Settings { timing, limits } = Settings::try_parse_from(["culvert"])?;
    let (root, name) =
        cell.cgroup.parent().zip(cell.cgroup.file_name()).context("a nameless cgroup")?;
    let pattern =
        CgroupPattern::parse(&format!("/{}", name.display())).map_err(|error| anyhow!(error))?;
    let policies =
        policies.into_iter().map(|policy| Arc::new(policy.for_command(&pattern))).collect();
    let mut feed = Feed::default();
    feed.sender().send(Update::Policies { origin: Origin::Files, policies, errors: 0 })?;
    feed.sender().send(Update::Synced)?;

    let (metrics, budget) = (Arc::new(Metrics::new()?), crate::daemon::connection_budget()?);
    let events =
        Events::start(std::io::sink(), metrics.events_blocked.clone(), Default::default())?;
    let (node, mut nudged) =
        Node::new(&datapath.maps, limits, events, metrics, Lanes::start()?, budget);
    let (state, overview) = (Private::new(c"tmpfs")?, Arc::<Overview>::default());
    let reader = events::kernel::read(Arc::clone(&node), datapath.events()?);
    let reader = node.lanes.background.spawn(reader);

    Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut controller = Controller::new(Setup {
            node: Arc::clone(&node),
            datapath,
            store: Store::open(&state.path())?,
            cgroup_root: root.to_owned(),
            // Nothing is ever there, since a command has no actors.
            substrate_dir: state.path().join("substrate"),
            timing,
            overview: Arc::clone(&overview),
            transitions: None,
        })?;
        let session = async {
            let sandbox = served(&node, &overview).await?;
            Ok((tokio::task::spawn_blocking(work).await??, sandbox))
        };
        let result = tokio::select! {
            error = controller.run(&mut feed, &mut nudged) => Err(error),
            result = session => result,
        };
        reader.abort();
        let _ = reader.await;
        result
    })
}

async fn served(node: &Node, overview: &Overview) -> Result<Arc<Sandbox>> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let entry = overview.entries.read().values().next().cloned();
        let reason = entry.as_ref().and_then(|entry| entry.status.reason.clone());
        let failed = || {
            format!("cannot enforce: {}", reason.as_deref().unwrap_or("its cgroup is not found"))
        };
        if let Some(Entry { sandbox, unserved, .. }) = entry {
            ensure!(!unserved, failed());
            let sandbox = sandbox.with_context(failed)?;
            if node
                .maps
                .config(sandbox.id)?
                .is_some_and(|config| config.listeners.tcp4 != Port::NONE)
            {
                return Ok(sandbox);
            }
        }
        ensure!(Instant::now() < deadline, failed());
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}
