//! Real gVisor as a pod, through containerd's shim.

use anyhow::{Result, ensure};
use culvert_tests::wait_until;
use serde_json::json;

use crate::support::{Container, Driver, Isolation, Node, soak};

/// Dials the denied port first, and then the allowed one again and again for about a minute.
fn workload(node: &Node) -> Container {
    let [denied, allowed] = [&node.denied, &node.allowed].map(|origin| origin.dial().join(" "));
    Container::new(
        "main",
        &format!("{denied} & for i in $(seq 600); do {allowed}; sleep 0.1; done"),
    )
}

#[test]
fn without_culvert_the_pod_runs_under_gvisor_and_reaches_the_denied_port() -> Result<()> {
    let node = Node::take(Driver::Cgroupfs)?;
    let mut pod = node.pod(Isolation::Gvisor)?;
    let id = pod.start(workload(&node))?;
    wait_until("the denied port to be reached", || Ok(node.denied.arrivals() > 0))?;
    assert!(pod.exec(&id, "dmesg")?.contains("Starting gVisor"));
    Ok(())
}

#[test]
fn every_start_is_fenced_before_its_first_dial() -> Result<()> {
    let node = Node::take(Driver::Cgroupfs)?;
    let agent = node.agent(json!({"proxy": {"container": "main"}, "allow": [node.allow()]}))?;
    soak::repeat(4, |mut start| {
        let (leaks, rounds) = (node.denied.arrivals(), node.allowed.arrivals());
        let pod = start.slowing(agent.pid, || {
            let mut pod = node.pod(Isolation::Gvisor)?;
            pod.start(workload(&node))?;
            Ok(pod)
        })?;
        wait_until("the allowed port to be reached", || Ok(node.allowed.arrivals() >= rounds + 2))?;
        agent.wait_for_state(&pod, "fenced")?;
        let states = agent.states(&pod)?;
        ensure!(node.denied.arrivals() == leaks, "the denied port was reached after {states:?}");
        let has = |state: &str| states.contains(&state.into());
        ensure!(has("fenced") && !has("enforced"), "the states were {states:?}");
        Ok(())
    })
}
