//! Real gVisor as a pod, through containerd's shim.
//!
//! On a node with hybrid cgroups, runsc joins only the pod's v1 cgroups. The pod's v2 cgroup stays
//! empty, and the pod must be fenced all the same.

use anyhow::{Result, ensure};
use culvert_tests::cluster::{Origin, claims};
use culvert_tests::wait_until;
use serde_json::json;

use crate::support::{Container, Driver, Isolation, NAMESPACE, Node, on_both_nodes, soak};

on_both_nodes! {
    without_culvert_the_pod_runs_under_gvisor_and_reaches_the_denied_port,
    every_start_is_fenced_before_its_first_dial,
    the_first_dial_reaches_an_allowed_name_and_nothing_else_does,
}

/// Dials the denied port first, and then the allowed one again and again for about a minute.
fn workload(node: &Node) -> Container {
    let [denied, allowed] = [&node.denied, &node.allowed].map(|origin| origin.dial().join(" "));
    Container::new(
        "main",
        &format!("{denied} & for i in $(seq 600); do {allowed}; sleep 0.1; done"),
    )
}

fn without_culvert_the_pod_runs_under_gvisor_and_reaches_the_denied_port(
    node: &Node,
) -> Result<()> {
    let mut pod = node.pod(Isolation::Gvisor)?;
    let id = pod.start(workload(node))?;
    wait_until("the denied port to be reached", || Ok(node.denied.arrivals() > 0))?;
    assert!(pod.exec(&id, "dmesg")?.contains("Starting gVisor"));
    Ok(())
}

fn every_start_is_fenced_before_its_first_dial(node: &Node) -> Result<()> {
    let agent = node.agent(json!({"proxy": {"container": "main"}, "allow": [node.allow()]}))?;
    soak::repeat("CULVERT_POD_STARTS", 4, |mut start| {
        let (leaks, rounds) = (node.denied.arrivals(), node.allowed.arrivals());
        let pod = start.slowing(agent.pid, || {
            let mut pod = node.pod(Isolation::Gvisor)?;
            pod.start(workload(node))?;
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

fn the_first_dial_reaches_an_allowed_name_and_nothing_else_does(node: &Node) -> Result<()> {
    let [allowed, denied] = [&node.allowed, &node.denied].map(|origin| origin.address.port());
    let agent = node.agent(json!({"allow": [{"hosts": [Origin::NAME], "ports": [allowed]}]}))?;
    let by_name = |port| format!("curl -sS http://{}:{port}/", Origin::NAME);
    let mut pod = node.pod(Isolation::Gvisor)?;
    let id = pod.start(Container::new("main", &format!("{}; sleep 600", by_name(allowed))))?;
    wait_until("the allowed name to be reached", || Ok(node.allowed.arrivals() == 1))?;
    agent.wait_for_state(&pod, "fenced")?;
    assert!(pod.exec(&id, "cat /etc/resolv.conf")?.contains("ndots:5"));
    for refused in [by_name(denied), format!("curl -sS {}", node.allowed.url())] {
        assert!(pod.exec(&id, &refused)?.contains("curl: ("));
    }
    assert_eq!((node.allowed.arrivals(), node.denied.arrivals()), (1, 0));
    Ok(())
}

/// Agent Sandbox's default template gives its pods resolvers of their own, and closes the cluster's.
#[test]
fn a_pods_own_resolver_and_search_path_are_used_as_under_runc() -> Result<()> {
    let (node, server) = (Node::take(Driver::Cgroupfs)?, [203, 0, 113, 53].into());
    node.cluster().add_address(server)?;
    Origin::publish_as(node.cluster(), "wiki.corp.test", server)?;
    let port = node.allowed.address.port();
    let _agent = node.agent(json!({"allow": [{"hosts": ["wiki.corp.test"], "ports": [port]}]}))?;
    let config = json!({"nameservers": [server], "searches": ["corp.test"]});
    for isolation in [Isolation::Runc, Isolation::Gvisor] {
        let mut pod =
            node.pod_with(isolation, json!({"dnsPolicy": "None", "dnsConfig": config}))?;
        let id = pod.start(Container::new("main", "sleep 600"))?;
        for host in ["wiki.corp.test", "wiki"] {
            let answer = pod.exec(&id, &format!("curl -sS http://{host}:{port}/"))?;
            assert_eq!(answer, Origin::GREETING, "{host} under {isolation:?}");
        }
    }
    Ok(())
}

/// A program finds an alias in its own `/etc/hosts`, so all that leaves the pod is a dial to the address.
#[test]
fn a_pods_host_aliases_name_its_dials_and_open_no_address() -> Result<()> {
    let node = Node::take(Driver::Cgroupfs)?;
    let (port, stale) = (node.allowed.address.port(), "203.0.113.77");
    let allow = json!([{"hosts": [Origin::NAME, "unknown.test"], "ports": [port]}]);
    // With no proxy, the fence would refuse a real address before the relay could find its name.
    let _agent = node.agent(json!({"proxy": {"address": node.denied.address}, "allow": allow}))?;
    let aliases = json!([
        {"ip": stale, "hostnames": [Origin::NAME]},
        {"ip": Origin::ADDRESS, "hostnames": ["unknown.test"]},
    ]);
    let mut pod = node.pod_with(Isolation::Gvisor, json!({"hostAliases": aliases}))?;
    let id = pod.start(Container::new("main", "sleep 600"))?;
    assert_eq!(pod.exec(&id, &format!("curl -sS http://{stale}:{port}/"))?, Origin::GREETING);
    assert!(pod.exec(&id, &format!("curl -sS {}", node.allowed.url()))?.contains("curl: ("));
    assert_eq!((node.allowed.arrivals(), node.denied.arrivals()), (1, 0));
    Ok(())
}

#[test]
fn a_warm_pod_gains_and_loses_its_claims_rules_with_the_label() -> Result<()> {
    let node = Node::take(Driver::Cgroupfs)?;
    let policy = json!({
        "apiVersion": "culvert.dev/v1alpha1",
        "kind": "EgressPolicy",
        "metadata": {"name": "claimed", "namespace": NAMESPACE},
        "spec": claims::policy(&node.allowed),
    });
    let create = ["create", "--validate=false", "--filename=-"];
    node.cluster().run_with_input("kubectl", &create, &policy.to_string())?;
    let agent = node.agent(json!({"proxy": {"redirect": false}}))?;
    let mut pod = node.pod(Isolation::Gvisor)?;
    let warm = format!("kubectl -n {NAMESPACE} label pod/{} {}=1", pod.name, claims::WARM_LABEL);
    node.cluster().words(&warm)?;
    pod.start(Container::new("main", &claims::script(&node.allowed)))?;
    let status = || agent.wait_for_state(&pod, "fenced");
    claims::repeat(node.cluster(), (NAMESPACE, &pod.name), &node.allowed, status)
}

#[test]
fn under_systemd_gvisors_kernel_runs_in_the_pods_cgroup() -> Result<()> {
    let node = Node::take(Driver::Systemd)?;
    let _pod = node.pod(Isolation::Gvisor)?;
    let tree = node.cluster().words("systemd-cgls --no-pager --full /kubepods.slice")?;
    assert!(tree.contains("cri-containerd-") && tree.contains("runsc-sandbox"), "{tree}");
    Ok(())
}
