//! What the chart adds for particular platforms: a bpffs for kind and k3d, and a quota for GKE.

use anyhow::{Result, ensure};
use serde_json::json;

use crate::support::{AGENT_NAMESPACE, CHART, Node, Space, eventually};

/// How many BPF file systems the node has at the usual place.
fn bpffs_mounts(node: &Node) -> Result<usize> {
    Ok(node.words("cat /proc/1/mounts")?.matches(" /sys/fs/bpf bpf ").count())
}

#[test]
#[ignore = "it is in the tier cluster-slow"]
fn on_a_node_without_bpffs_the_chart_mounts_one_and_pins_outlive_the_pod() -> Result<()> {
    let mut space = Space::alone()?;
    space.configure(&["cleanup=true"])?;
    space.node.words("umount --lazy /sys/fs/bpf")?;
    assert_eq!(bpffs_mounts(space.node)?, 0);

    space.configure(&[])?;
    space.enforce()?;
    space.start(space.sandbox("box"))?.check_enforced()?;
    space.node.helm(&["uninstall", "--namespace", AGENT_NAMESPACE, "culvert"])?;
    eventually(|| {
        ensure!(space.node.agent_pods()?.is_empty());
        Ok(())
    })?;
    space.pod("box").check_blocked()?;

    // A second mount would hide the pins in the first.
    space.configure(&[])?;
    assert_eq!(bpffs_mounts(space.node)?, 1);
    space.pod("box").check_enforced()
}

#[test]
fn the_quota_covers_the_agents_priority_class_and_limits_nothing() -> Result<()> {
    let space = Space::new()?;
    let quota = space.node.get_json(&format!("-n {AGENT_NAMESPACE} resourcequota/culvert"))?;
    let class = &space.node.agent_pods()?[0]["spec"]["priorityClassName"];
    let scope = json!({"scopeName": "PriorityClass", "operator": "In", "values": [class]});
    assert_eq!(quota["spec"], json!({"scopeSelector": {"matchExpressions": [scope]}}));
    Ok(())
}

#[test]
fn the_quota_and_the_mount_are_left_out_where_they_are_not_needed() -> Result<()> {
    const OPENSHIFT: &str = "--api-versions=security.openshift.io/v1";
    let space = Space::new()?;
    for (args, text, present) in [
        (&["--set=priorityClassName=system-cluster-critical"][..], "ResourceQuota", true),
        (&["--set=priorityClassName=high"], "ResourceQuota", false),
        (&["--set=priorityClassQuota=false"], "ResourceQuota", false),
        (&["--namespace=kube-system"], "ResourceQuota", false),
        (&["--set=host.mountBpffs=false"], "SYS_CHROOT", false),
        (&[OPENSHIFT], "SYS_CHROOT", false),
        (&[OPENSHIFT, "--set=host.mountBpffs=true"], r#""DAC_READ_SEARCH","SYS_CHROOT"]"#, true),
    ] {
        let manifest = space.node.helm(&[&["template", CHART], args].concat())?;
        assert_eq!(manifest.contains(text), present, "{args:?}");
    }
    Ok(())
}
