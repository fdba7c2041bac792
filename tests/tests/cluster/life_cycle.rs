//! A pod from its first init container to its last process.

use anyhow::{Result, ensure};
use culvert_tests::cluster::{Daemon, WORKLOAD_IMAGE};
use serde_json::json;

use crate::support::{Space, container, eventually};

#[test]
fn an_init_container_gets_out_only_by_a_rule() -> Result<()> {
    let space = Space::new()?;
    space.enforce()?;
    let mut pod = space.job("refused", container("agent", &["true"]));
    pod["spec"]["initContainers"] = json!([container("init", &space.outside.dial())]);
    space.apply([pod.clone()])?;
    let exit = "/status/initContainerStatuses/0/state/terminated/exitCode";
    assert_eq!((space.wait_for_pods(1, exit)?, space.outside.arrivals()), (vec![json!(1)], 0));

    pod["metadata"]["name"] = "allowed".into();
    let spec = json!({"selector": {"sandboxIds": ["allowed"]}, "allow": [space.allow_outside()]});
    space.apply([space.namespaced_policy("setup", spec), pod])?;
    assert_eq!(space.wait_for_pods(2, exit)?, [0, 1]);
    Ok(())
}

#[test]
fn a_restarted_proxy_is_exempt_again() -> Result<()> {
    let space = Space::new()?;
    space.enforce()?;
    let pod = space.start(space.sandbox("box"))?;
    pod.check_enforced()?;
    let old = pod.agent_id()?;
    space.node.words(&format!("ctr tasks kill --signal=KILL {old}"))?;
    eventually(|| {
        ensure!(pod.agent_id()? != old);
        Ok(())
    })?;
    pod.check_enforced()?;
    pod.wait_for_state("enforced").map(drop)
}

#[test]
fn neither_kubectl_exec_nor_an_ephemeral_container_is_exempt() -> Result<()> {
    let space = Space::new()?;
    space.enforce()?;
    space.start(space.sandbox("box"))?.check_enforced()?;
    let dial = space.outside.dial().join(" ");
    let refusal = space.kubectl(&format!("exec box -- {dial}")).unwrap_err().to_string();
    assert!(refusal.contains("wget:"), "{refusal}");

    // `kubectl debug` sends a request that Kubernetes 1.20 does not understand.
    let added =
        [json!({"name": "debug", "image": WORKLOAD_IMAGE, "command": space.outside.dial()})];
    let request = json!({"apiVersion": "v1", "kind": "EphemeralContainers", "metadata": {"name": "box"}, "ephemeralContainers": added});
    let path = format!("--raw=/api/v1/namespaces/{}/pods/box/ephemeralcontainers", space.name);
    space.node.run_with_input(
        "kubectl",
        &["replace", &path, "--filename=-"],
        &request.to_string(),
    )?;
    let exits =
        space.wait_for_pods(1, "/status/ephemeralContainerStatuses/0/state/terminated/exitCode")?;
    assert_eq!((exits, space.outside.arrivals()), (vec![json!(1)], 0));
    Ok(())
}

#[test]
fn in_a_shared_pid_namespace_only_the_proxy_is_exempt() -> Result<()> {
    let space = Space::new()?;
    space.enforce()?;
    let mut manifest = space.sandbox("box");
    manifest["spec"]["shareProcessNamespace"] = true.into();
    let proxy = manifest["spec"]["containers"][0].take();
    manifest["spec"]["containers"] = json!([proxy, container("other", &space.outside.dial())]);
    manifest["spec"]["restartPolicy"] = "Never".into();
    space.apply([manifest])?;
    let exits = space.wait_for_pods(1, "/status/containerStatuses/1/state/terminated/exitCode")?;
    assert_eq!((exits, space.outside.arrivals()), (vec![json!(1)], 0));
    space.pod("box").check_enforced()
}

#[test]
fn the_kubelets_probes_are_answered() -> Result<()> {
    let space = Space::new()?;
    space.enforce()?;
    let mut web = container("web", &["httpd", "-f", "-p", "8080", "-h", "/etc"]);
    web["readinessProbe"] =
        json!({"httpGet": {"path": "/hostname", "port": 8080}, "periodSeconds": 1});
    let mut manifest = space.sandbox("box");
    manifest["spec"]["containers"] = json!([manifest["spec"]["containers"][0], web]);
    let pod = space.start(manifest)?;
    eventually(|| space.kubectl("wait pod/box --for=condition=Ready"))?;
    pod.check_enforced()
}

#[test]
fn a_terminating_pod_keeps_its_network_and_its_rules_and_then_leaves_nothing() -> Result<()> {
    let space = Space::new()?;
    space.enforce()?;
    let mut manifest = space.sandbox("box");
    manifest["spec"]["terminationGracePeriodSeconds"] = 600.into();
    manifest["spec"]["containers"][0]["lifecycle"] =
        json!({"preStop": {"exec": {"command": ["sleep", "600"]}}});
    let pod = space.start(manifest)?;
    let (cgroup, proxy) = (pod.cgroup()?, pod.agent_id()?);

    space.kubectl("delete pod/box --wait=false")?;
    eventually(|| space.kubectl("exec box -- pidof sleep"))?;
    pod.check_enforced()?;

    space.node.words(&format!("ctr tasks kill --signal=KILL {proxy}"))?;
    pod.wait_for_release(&cgroup)
}

#[test]
fn a_force_deleted_pod_is_enforced_until_its_last_process_ends() -> Result<()> {
    let mut space = Space::alone()?;
    space.enforce()?;
    let cgroup = space.start(space.sandbox("box"))?.cgroup()?;
    space.stop(Daemon::Kubelet)?;
    space.kubectl("delete pod/box --force --grace-period=0")?;
    // A later change shows that the agent has seen the deletion, and still follows the pod.
    space
        .enforce_with(json!({"proxy": {"container": "agent"}, "allow": [space.allow_outside()]}))?;
    eventually(|| space.pod("box").dial_outside())?;
    space.enforce()?;
    eventually(|| space.pod("box").check_enforced())?;

    space.restart_daemons()?;
    space.pod("box").wait_for_release(&cgroup)
}
