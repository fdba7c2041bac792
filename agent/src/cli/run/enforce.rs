//! Runs the agent's engine for one sandbox.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Parser;
use culvert_ebpf::Port;
use tokio::runtime::Builder;

use super::{CommandSandbox, DetachedMount};
use crate::controller::{Entry, Overview, Timing};
use crate::daemon::engine::{Config, Engine, Resources};
use crate::host::store::Store;
use crate::kernel::Datapath;
use crate::model::dirs::CredentialsDir;
use crate::model::limits::Limits;
use crate::policy::{CgroupPattern, Policy};
use crate::serve::node::Node;
use crate::serve::sandbox::Sandbox;
use crate::source::{Feed, Origin, Update};

const TIMEOUT: Duration = Duration::from_secs(30);

/// The agent's default settings, as its `CULVERT_*` variables override them.
#[derive(Parser)]
struct Settings {
    #[command(flatten)]
    timing: Timing,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    credentials: CredentialsDir,
}

/// The command's sandbox, with the configuration that the kernel had for it.
pub(crate) struct Served {
    pub sandbox: Arc<Sandbox>,
    pub config: culvert_ebpf::Config,
}

/// Applies every policy to the sandbox, whatever its selector, and calls `work` once they are in
/// force. Also returns the sandbox, after all of its events have been read.
pub(crate) fn enforce<T: Send + 'static>(
    sandbox: &CommandSandbox,
    datapath: Datapath,
    policies: Vec<Policy>,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<(T, Served)> {
    let Settings { timing, limits, credentials } = Settings::try_parse_from(["culvert"])?;
    let (root, name) =
        sandbox.cgroup.parent().zip(sandbox.cgroup.file_name()).context("a nameless cgroup")?;
    let pattern =
        CgroupPattern::parse(&format!("/{}", name.display())).map_err(|error| anyhow!(error))?;
    let policies =
        policies.into_iter().map(|policy| Arc::new(policy.for_command(&pattern))).collect();
    let mut feed = Feed::default();
    feed.sender().send(Update::Policies { origin: Origin::Files, policies, errors: 0 })?;
    feed.sender().send(Update::Synced)?;

    let (resources, state) = (Resources::start()?, DetachedMount::new(c"tmpfs")?);
    let config = Config {
        datapath,
        store: Store::open(&state.path())?,
        cgroup_root: root.to_owned(),
        credentials_dir: credentials.credentials_dir,
        substrate_dirs: Vec::new(),
        timing,
        limits,
        transitions: None,
        inherited: None,
    };
    Builder::new_current_thread().enable_all().build()?.block_on(async {
        let engine = Engine::new(&resources, config, std::io::sink())?;
        let node = Arc::clone(&engine.node);
        let session = async {
            let served = wait_until_served(&node, &resources.overview).await?;
            Ok((tokio::task::spawn_blocking(work).await??, served))
        };
        engine.run_until(&mut feed, session).await?.0
    })
}

async fn wait_until_served(node: &Node, overview: &Overview) -> Result<Served> {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        let entry = overview.entries.read().values().next().cloned();
        let reason = entry.as_ref().and_then(|entry| entry.status.reason.clone());
        let failed = || {
            format!("cannot enforce: {}", reason.as_deref().unwrap_or("its cgroup is not found"))
        };
        if let Some(Entry { sandbox, unserved, .. }) = entry {
            ensure!(!unserved, failed());
            let sandbox = sandbox.with_context(failed)?;
            let config = node.maps.config(sandbox.id)?;
            if let Some(config) = config.filter(|config| config.listeners.tcp4 != Port::NONE) {
                return Ok(Served { sandbox, config });
            }
        }
        ensure!(Instant::now() < deadline, failed());
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}
