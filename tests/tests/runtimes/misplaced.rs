//! Containers that the runtime places outside their pod's cgroup, where its hooks do not apply.

use anyhow::Result;
use culvert_tests::cluster::Origin;
use culvert_tests::wait_until;
use serde_json::json;

use crate::support::{Agent, Container, Driver, Isolation, Node, Pod};

const CAUSE: &str = "outside the pod's cgroup";
const IDLE: &str = "exec sleep infinity";

/// The kubelet names a systemd slice. containerd, with the cgroupfs driver, takes the name for a
/// path, and puts every container in `kubepods-….slice:cri-containerd:ID` beside the slices.
fn with_mismatched_drivers(node: &Node) -> Result<Pod<'_>> {
    node.pod_of_kubelet(Driver::Systemd, Isolation::Runc)
}

fn stray(container: Container) -> Container {
    Container { cgroup_parent: Some("/elsewhere"), ..container }
}

/// Fails unless a start was refused with the cause.
#[track_caller]
fn assert_refused<T>(start: Result<T>) {
    let error = format!("{:#}", start.err().expect("the container was started"));
    assert!(error.contains(CAUSE), "{error}");
}

/// Fails unless a pod is reported everywhere, after which its container cannot reach the denied port.
fn check_reported_and_blocked(node: &Node, agent: &Agent, pod: &Pod, id: &str) -> Result<()> {
    let reason = &agent.wait_for_state(pod, "degraded")?["reason"];
    assert!(reason.to_string().contains(CAUSE), "{reason}");
    let output = pod.exec(id, &format!("curl -sS --max-time 2 {}", node.denied.url()))?;
    assert!(output.starts_with("curl: ("), "{output}");
    assert_eq!(node.denied.arrivals(), 0);

    let event = pod.wait_for_event("EgressDegraded")?;
    assert!(event.contains(CAUSE), "{event}");
    wait_until("the agent not to be ready", || Ok(agent.readiness() == "503"))
}

#[test]
fn without_culvert_misplaced_containers_reach_the_denied_port() -> Result<()> {
    let node = Node::take(Driver::Cgroupfs)?;
    let idle = || Container::new("main", IDLE);
    for (mut pod, container, place) in [
        (with_mismatched_drivers(&node)?, idle(), ".slice:cri-containerd:"),
        (node.pod(Isolation::Runc)?, stray(idle()), "/elsewhere/"),
    ] {
        let id = pod.start(container)?;
        let cgroups = node.cluster().words(&format!("find /sys/fs/cgroup -name *{id}"))?;
        assert!(cgroups.contains(place), "{cgroups}");
        assert_eq!(pod.exec(&id, &format!("curl -sS {}", node.denied.url()))?, Origin::GREETING);
    }
    Ok(())
}

#[test]
fn nri_refuses_a_pod_whose_cgroup_drivers_differ() -> Result<()> {
    let node = Node::take(Driver::Cgroupfs)?;
    let _agent = node.agent(json!({}))?;
    // The sandbox's own container is misplaced too, so the refusal may come at either step.
    let pod = with_mismatched_drivers(&node);
    assert_refused(pod.and_then(|mut pod| pod.run(Container::dialing("main", &node.denied))));
    assert_eq!(node.denied.arrivals(), 0);
    Ok(())
}

#[test]
fn nri_refuses_the_one_container_outside_its_pods_cgroup() -> Result<()> {
    let node = Node::take(Driver::Cgroupfs)?;
    let _agent = node.agent(json!({}))?;
    let mut pod = node.pod(Isolation::Runc)?;
    pod.start(Container::new("main", IDLE))?;
    assert_refused(pod.run(stray(Container::dialing("other", &node.denied))));
    assert_eq!(node.denied.arrivals(), 0);
    Ok(())
}

#[test]
fn without_nri_a_pod_whose_cgroup_drivers_differ_is_degraded_and_blocked() -> Result<()> {
    let node = Node::take(Driver::Cgroupfs)?;
    let agent = node.agent_without_nri(json!({}))?;
    let mut pod = with_mismatched_drivers(&node)?;
    let id = pod.start(Container::new("main", IDLE))?;
    check_reported_and_blocked(&node, &agent, &pod, &id)
}

#[test]
fn without_nri_a_pod_with_one_container_outside_is_degraded_and_blocked() -> Result<()> {
    let node = Node::take(Driver::Cgroupfs)?;
    let agent = node.agent_without_nri(json!({}))?;
    let mut pod = node.pod(Isolation::Runc)?;
    pod.start(Container::new("main", IDLE))?;
    agent.wait_for_state(&pod, "enforced")?;
    let id = pod.start(stray(Container::new("other", IDLE)))?;
    check_reported_and_blocked(&node, &agent, &pod, &id)
}

#[test]
fn the_gate_outside_its_pods_cgroup_says_where_to_find_the_cause() -> Result<()> {
    let node = Node::take(Driver::Cgroupfs)?;
    let _agent = node.agent_without_nri(json!({}))?;
    let mut pod = with_mismatched_drivers(&node)?;
    assert_eq!(pod.run(Container::new("main", "exec culvert gate --timeout=1"))?, 1);
    let log = pod.log("main")?;
    assert!(log.contains("cgroup") && log.contains("culvert status"), "{log}");
    Ok(())
}
