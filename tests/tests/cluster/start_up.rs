//! The moment between a pod's start and its enforcement.

use anyhow::Result;
use culvert_tests::cluster::Daemon;
use serde_json::{Value, json};

use crate::policies::claiming;
use crate::support::{Space, container};

const PODS: usize = 50;
const EXIT: &str = "/status/containerStatuses/0/state/terminated/exitCode";

/// Pods that dial in their first instruction.
fn dialers(space: &Space, count: usize, name: &str) -> Vec<Value> {
    let dialer =
        |index| space.job(&format!("{name}-{index}"), container(name, &space.outside.dial()));
    (0..count).map(dialer).collect()
}

/// The same pod, which no policy selects. It gets out, which shows that Culvert blocked the others.
fn unselected(space: &Space) -> Value {
    let mut pod = space.job("a-control", container("main", &space.outside.dial()));
    pod["metadata"]["labels"] = json!({});
    pod
}

fn gate(space: &Space, timeout: &str) -> Result<Value> {
    let mut gate = container("gate", &["culvert", "gate", timeout]);
    gate["image"] = space.node.agent_pods()?[0]["spec"]["containers"][0]["image"].take();
    Ok(gate)
}

fn check_only_the_control_got_out(space: &Space) -> Result<()> {
    let exits = space.wait_for_pods(PODS + 1, EXIT)?;
    assert_eq!(space.outside.arrivals(), 1);
    assert_eq!(exits[0], 0);
    // On an overloaded node NRI refuses a start that it cannot confirm in time. That is no leak, but
    // most pods must have run their dial.
    let count = |code: u8| exits.iter().filter(|exit| **exit == code).count();
    let (dialled, never_started) = (count(1), count(128));
    assert!(dialled + never_started == PODS && dialled > PODS / 2, "{exits:?}");
    Ok(())
}

#[test]
#[ignore = "it is in the tier cluster-slow"]
fn with_nri_none_of_fifty_pods_leaks() -> Result<()> {
    let space = Space::alone()?;
    space.enforce()?;
    space.apply(dialers(&space, PODS, "main").into_iter().chain([unselected(&space)]))?;
    check_only_the_control_got_out(&space)
}

#[test]
#[ignore = "it is in the tier cluster-slow"]
fn with_the_gate_alone_none_of_fifty_pods_leaks_while_the_agent_is_late() -> Result<()> {
    let mut space = Space::alone()?;
    let gate = gate(&space, "--timeout=0")?;
    space.configure(&["nodeSelector.absent=yes"])?;
    let mut pods = dialers(&space, PODS, "main");
    pods.iter_mut().for_each(|pod| pod["spec"]["initContainers"] = json!([gate]));
    space.apply(pods.into_iter().chain([space.policy(json!({})), unselected(&space)]))?;
    space.wait_for_pods(PODS, "/status/initContainerStatuses/0/state/running")?;
    assert_eq!(space.wait_for_pods(1, EXIT)?, [0]);
    assert!(space.kubectl("logs main-0 --container=gate")?.contains("no Culvert agent runs"));

    space.configure(&["runtime.nri.enabled=false"])?;
    check_only_the_control_got_out(&space)
}

#[test]
fn the_gate_fails_a_pod_that_no_policy_selects_and_says_why() -> Result<()> {
    let space = Space::new()?;
    space.apply([space.job("box", gate(&space, "--timeout=1")?)])?;
    assert_eq!(space.wait_for_pods(1, EXIT)?, [1]);
    let log = space.kubectl("logs box")?;
    assert!(log.contains("not enforced after 1 s: no policy selects it"), "{log}");
    Ok(())
}

#[test]
fn a_proxy_is_exempt_from_its_first_dial() -> Result<()> {
    let space = Space::new()?;
    space.enforce()?;
    let mut pods = dialers(&space, 4, "agent");
    pods[..2].iter_mut().for_each(|pod| pod["spec"]["shareProcessNamespace"] = true.into());
    space.apply(pods)?;
    assert_eq!(space.wait_for_pods(4, EXIT)?, [0; 4]);
    Ok(())
}

#[test]
#[ignore = "it is in the tier cluster-slow"]
fn without_nri_a_proxy_is_found_through_cri() -> Result<()> {
    let mut space = Space::alone()?;
    space.configure(&["runtime.nri.enabled=false"])?;
    space.enforce()?;
    for (name, shared) in [("apart", false), ("shared", true)] {
        let mut pod = space.sandbox(name);
        pod["spec"]["shareProcessNamespace"] = shared.into();
        space.start(pod)?.check_enforced()?;
    }
    Ok(())
}

#[test]
fn nri_refuses_a_pod_that_it_cannot_enforce_and_no_other() -> Result<()> {
    let mut space = Space::alone()?;
    space.enforce_with(
        json!({"selector": {"sandboxIds": ["7f3c"]}, "proxy": {"container": "agent"}}),
    )?;
    // An agent that may not read pods cannot tell whether a sandbox id is true.
    space.will_change_release()?;
    space.kubectl("delete clusterrolebinding culvert")?;
    space.node.crash_agent()?;
    space.apply([claiming(&space, "box", true), unselected(&space)])?;
    let messages = space.events("box", "FailedCreatePodSandBox")?;
    assert!(
        messages.iter().any(|message| message.contains("Culvert cannot enforce")),
        "{messages:?}"
    );
    assert_eq!(space.wait_for_pods(1, EXIT)?, [0]);

    space.configure(&[])?;
    space.node.wait_for_source("pods", true)?;
    space.node.wait_for_source("clusteregresspolicies", true)?;
    space.node.wait_for_source("egresspolicies", true)?;
    space.start(claiming(&space, "box", true))?.check_enforced()
}

#[test]
fn the_plugin_comes_back_after_the_runtime_restarts() -> Result<()> {
    let mut space = Space::alone()?;
    space.enforce()?;
    space.start(space.sandbox("before"))?;
    space.stop(Daemon::Containerd)?;
    space.node.wait_for_source("nri", false)?;
    space.restart_daemons()?;
    space.node.wait_for_nri()?;
    space.pod("before").check_enforced()?;
    space.start(space.sandbox("after"))?.check_enforced()
}
