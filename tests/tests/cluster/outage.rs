//! Enforcement while the API server is down.

use std::fs;

use anyhow::Result;
use culvert_tests::cluster::{Daemon, NODE};
use serde_json::json;

use crate::support::{Space, container, eventually};

#[test]
fn an_agent_that_restarts_without_the_api_server_uses_its_cached_pods_and_policies() -> Result<()> {
    let mut space = Space::alone()?;
    space.enforce()?;
    // The runtime never learns of a label that was added later.
    let mut manifest = space.sandbox("box");
    manifest["metadata"]["labels"] = json!({});
    space.start(manifest)?;
    space.kubectl("label pod/box role=sandbox")?;
    space.pod("box").wait_for_state("enforced")?;
    let broken = json!({"allow": [space.allow_outside(), {"cidrs": ["10.0.0.0/99"]}]});
    space.apply([space.policy(broken)])?;
    assert!(space.events(&space.name, "InvalidPolicy")?[0].contains("last valid version"));

    space.stop(Daemon::ApiServer)?;
    space.node.crash_agent()?;
    space.node.wait_for_source("pods", false)?;
    space.pod("box").check_enforced()?;
    check_a_new_static_pod_is_enforced(&space)?;

    space.restart_daemons()?;
    space.enforce_with(json!({"allow": [space.allow_outside()]}))?;
    eventually(|| space.pod("box").dial_outside())?;
    space.node.wait_for_source("pods", true)?;
    space.node.wait_for_source("egresspolicies", true)
}

/// Only a static pod can start while the API server is down.
fn check_a_new_static_pod_is_enforced(space: &Space) -> Result<()> {
    let mut manifest = space.job("static", container("agent", &["sleep", "600"]));
    manifest["spec"]["serviceAccountName"].take();
    let file = space.node.dir().join("manifests/static.json");
    fs::write(&file, manifest.to_string())?;
    let pod = space.pod(&format!("static-{NODE}"));
    let blocked = eventually(|| pod.agent_id()).and_then(|_| pod.check_blocked());
    fs::remove_file(file)?;
    blocked
}
