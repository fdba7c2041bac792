//! Upgrades under open connections.
//!
//! This Kubernetes has no `maxSurge` for DaemonSets. So one test runs both agents at once with the
//! chart's `awaitSuccessorSeconds`, and in the other [`surge`] acts as a newer controller.

mod surge;
mod traffic;

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::support::{AGENT_NAMESPACE, CHART, Space, eventually};
use surge::Controller;

/// How the agents carry a sandbox's connections.
struct Setting {
    /// The chart's values, as Helm's `--set` takes them.
    values: &'static [&'static str],
    /// How many of the two connections the kernel opens.
    by_kernel: f64,
}

const RELAY: Setting = Setting { values: &["extraArgs={--relay-only}"], by_kernel: 0.0 };
/// The first connection to an address goes through the relay.
const DEFAULT: Setting = Setting { values: &[], by_kernel: 1.0 };

impl Setting {
    fn flags(&self) -> String {
        self.values.iter().map(|value| format!(" --set={value}")).collect()
    }
}

#[test]
#[ignore = "it is in the tier cluster-slow"]
fn a_transfer_and_an_idle_connection_survive_helm_upgrade() -> Result<()> {
    survive_helm_upgrade(&RELAY)
}

#[test]
fn a_transfer_and_an_idle_connection_survive_a_surge_however_early_the_old_pod_goes() -> Result<()>
{
    survive_surges(&DEFAULT)
}

fn survive_helm_upgrade(setting: &Setting) -> Result<()> {
    let mut space = Space::alone()?;
    space.will_change_release()?;
    helm_upgrade(&space, setting)?;
    traffic::survives(&space, setting, || helm_upgrade(&space, setting))
}

fn survive_surges(setting: &Setting) -> Result<()> {
    let mut space = Space::alone()?;
    space.configure(setting.values)?;
    let controller = Controller::adopt_agent_pod(space.node, setting)?;
    traffic::survives(&space, setting, || {
        controller.try_stuck_pod()?;
        controller.replace_ready_pod()?;
        controller.replace_unready_pod()
    })
}

/// Upgrades the release, and waits until one new, ready agent is all that is left.
fn helm_upgrade(space: &Space, setting: &Setting) -> Result<()> {
    let uid = |pod: &Value| pod["metadata"]["uid"].clone();
    let before: Vec<_> = space.node.agent_pods()?.iter().map(uid).collect();
    space.node.words(&format!(
        "helm upgrade -n {AGENT_NAMESPACE} culvert {CHART} --set=awaitSuccessorSeconds=600 {}",
        setting.flags()
    ))?;
    eventually(|| {
        let pods = space.node.agent_pods()?;
        ensure!(matches!(&pods[..], [only] if !before.contains(&uid(only))), "{} pods", pods.len());
        space.node.ask_agent("/readyz").map(drop)
    })
}
