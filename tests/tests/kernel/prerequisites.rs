//! A node that lacks something: the agent stays up, is not ready, and says what to do.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use culvert_tests::{Agent, Lab, Process, culvert_binary};

use crate::support::rules;

/// Starts an agent by way of `launcher`, with these two folders.
fn start(lab: &Lab, mut launcher: Command, cgroups: &Path, pins: &Path) -> Result<Agent> {
    let policy = lab.dir().join("policy.yaml");
    fs::write(&policy, rules(&[]))?;
    launcher.arg(culvert_binary()?).arg("agent").arg("--policy").arg(policy);
    launcher.arg("--state-dir").arg(lab.state_dir());
    launcher.arg("--cgroup-root").arg(cgroups).arg("--pin-dir").arg(pins);
    Ok(lab.agent("").watch(Process::spawn(&mut launcher)?))
}

#[test]
fn without_cgroup_v2_it_names_the_boot_option() -> Result<()> {
    let lab = Lab::new()?;
    // The top of a v1 node has a folder for each controller. `guest.rs` mounts a real hierarchy.
    let cgroups = lab.dir().join("cgroup");
    fs::create_dir_all(cgroups.join("memory"))?;
    let agent = start(&lab, lab.on_node("env")?, &cgroups, &lab.pin_dir())?;
    let said = agent.wait_for_readiness(503, "no cgroup v2 tree")?;
    assert!(said.contains("systemd.unified_cgroup_hierarchy=1"), "{said}");
    assert_eq!(agent.get("/healthz")?.0, 200);
    assert!(agent.metrics()?.series().any(|series| series == ("culvert_ready", 0.0)));
    Ok(())
}

#[test]
fn in_a_private_cgroup_namespace_it_asks_for_the_nodes_tree() -> Result<()> {
    let lab = Lab::new()?;
    let (cgroups, mut launcher) = (lab.dir().join("cgroup"), lab.on_node("unshare")?);
    fs::create_dir(&cgroups)?;
    lab.cgroup_root().child("agent")?.adopt(&mut launcher)?;
    let script = r#"mount -t cgroup2 none "$0"; exec "$@""#;
    launcher.args(["--cgroup", "--mount", "sh", "-ec", script]).arg(&cgroups);
    let agent = start(&lab, launcher, &cgroups, &lab.pin_dir())?;
    let said = agent.wait_for_readiness(503, "private cgroup namespace")?;
    assert!(said.contains("--cgroup-root"), "{said}");
    Ok(())
}

#[test]
fn without_bpffs_it_names_the_mount_and_starts_once_that_is_made() -> Result<()> {
    let lab = Lab::new()?;
    let pins = lab.dir().join("later");
    fs::create_dir(&pins)?;
    let agent = start(&lab, lab.on_node("env")?, lab.cgroup_root().path(), &pins)?;
    agent.wait_for_readiness(503, "mount -t bpf")?;
    culvert_tests::run(lab.on_node("mount")?.args(["-t", "bpf", "bpf"]).arg(&pins))?.success()?;
    agent.wait_for_readiness(200, "").map(drop)
}
