//! Pods under containerd 2 with NRI, with and without user namespaces, on both kinds of node.

use anyhow::Result;
use serde_json::json;

use crate::support::{Container, Driver, Isolation, Node, on_both_nodes};

const ISOLATIONS: [Isolation; 2] = [Isolation::Runc, Isolation::UserNamespace];

on_both_nodes! {
    without_culvert_a_pod_reaches_the_denied_port,
    a_pod_is_enforced_before_its_first_dial,
    only_the_proxy_is_exempt_from_its_first_dial,
    rules_name_uids_as_the_container_sees_them,
    without_nri_the_gate_opens_once_the_pod_is_enforced,
}

fn without_culvert_a_pod_reaches_the_denied_port(node: &Node) -> Result<()> {
    for isolation in ISOLATIONS {
        assert_eq!(node.pod(isolation)?.run(Container::dialing("main", &node.denied))?, 0);
    }
    assert_eq!(node.denied.arrivals(), ISOLATIONS.len());
    Ok(())
}

fn a_pod_is_enforced_before_its_first_dial(node: &Node) -> Result<()> {
    let agent = node.agent(json!({"allow": [node.allow()]}))?;
    for isolation in ISOLATIONS {
        let mut pod = node.pod(isolation)?;
        assert_eq!(pod.run(Container::dialing("main", &node.denied))?, 1);
        assert_eq!(pod.run(Container::dialing("other", &node.allowed))?, 0);
        agent.wait_for_state(&pod, "enforced")?;
    }
    assert_eq!(node.denied.arrivals(), 0);
    Ok(())
}

fn only_the_proxy_is_exempt_from_its_first_dial(node: &Node) -> Result<()> {
    let _agent = node.agent(json!({"proxy": {"container": "proxy"}}))?;
    for isolation in ISOLATIONS {
        let mut pod = node.pod(isolation)?;
        assert_eq!(pod.run(Container::dialing("proxy", &node.denied))?, 0);
        assert_eq!(pod.run(Container::dialing("main", &node.denied))?, 1);
    }
    assert_eq!(node.denied.arrivals(), ISOLATIONS.len());
    Ok(())
}

fn rules_name_uids_as_the_container_sees_them(node: &Node) -> Result<()> {
    let mut rule = node.allow();
    rule["uids"] = json!([1234]);
    let _agent = node.agent(json!({"allow": [rule]}))?;
    let mut pod = node.pod(Isolation::UserNamespace)?;
    let dial_as = |name, uid| Container { uid, ..Container::dialing(name, &node.allowed) };
    assert_eq!(pod.run(dial_as("main", 1234))?, 0);
    assert_eq!(pod.run(dial_as("other", 1235))?, 1);
    assert_eq!(node.allowed.arrivals(), 1);

    let idle = pod.start(Container::new("proxy", "exec sleep infinity"))?;
    let map = pod.exec(&idle, "cat /proc/self/uid_map")?;
    assert!(map.trim_end().ends_with(" 65536"), "the pod has no user namespace: {map}");
    Ok(())
}

fn without_nri_the_gate_opens_once_the_pod_is_enforced(node: &Node) -> Result<()> {
    let _agent = node.agent_without_nri(json!({}))?;
    let mut pod = node.pod(Isolation::Runc)?;
    assert_eq!(pod.run(Container::new("other", "exec culvert gate"))?, 0);
    assert_eq!(pod.run(Container::dialing("main", &node.denied))?, 1);
    assert_eq!(node.denied.arrivals(), 0);
    Ok(())
}

#[test]
fn the_systemd_node_has_cgroup_v2_alone_and_runs_containers_as_scopes() -> Result<()> {
    let node = Node::take(Driver::Systemd)?;
    let mut pod = node.pod(Isolation::Runc)?;
    let id = pod.start(Container::new("main", "exec sleep infinity"))?;
    let scope = format!("systemctl show --value --property=ControlGroup cri-containerd-{id}.scope");
    let cgroup = node.cluster().words(&scope)?;
    assert!(cgroup.starts_with("/kubepods.slice/kubepods-besteffort.slice/"), "{cgroup}");
    let mounts = node.cluster().words("findmnt --noheadings --output=FSTYPE -t cgroup,cgroup2")?;
    assert_eq!(mounts, "cgroup2\n");
    Ok(())
}
