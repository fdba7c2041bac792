//! The chart and the plain manifests: what they add, and how they are removed.

use std::fs;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use crate::support::{AGENT_NAMESPACE, CHART, Space, eventually, items};

/// The scrape job that the Prometheus Operator would make of the chart's PodMonitor.
fn scrape_job(space: &Space) -> Result<Value> {
    let template = "--show-only=templates/podmonitor.yaml";
    let yaml = space.node.helm(&["template", CHART, "--set=podMonitor.enabled=true", template])?;
    let to_json =
        ["patch", "--local", "--filename=-", "--type=merge", "--patch={}", "--output=json"];
    let monitor: Value =
        serde_json::from_str(&space.node.run_with_input("kubectl", &to_json, &yaml)?)?;
    let endpoint = &monitor["spec"]["podMetricsEndpoints"][0];
    let rules = endpoint["relabelings"].to_string().replace("Label", "_label");
    // Debian builds Prometheus without Kubernetes discovery, so the target is listed as it would be.
    let pod = space.node.agent_pods()?.remove(0);
    let (address, node) = (&pod["status"]["podIP"], &pod["spec"]["nodeName"]);
    let labels =
        json!({"__meta_kubernetes_pod_ip": address, "__meta_kubernetes_pod_node_name": node});
    Ok(json!({
        "job_name": "culvert",
        "scrape_interval": "2s",
        "honor_labels": endpoint["honorLabels"],
        "static_configs": [{"targets": [address], "labels": labels}],
        "relabel_configs": serde_json::from_str::<Value>(&rules)?,
    }))
}

#[test]
fn prometheus_scrapes_the_agent_as_the_pod_monitor_says() -> Result<()> {
    let space = Space::new()?;
    space.enforce()?;
    space.start(space.sandbox("box"))?.check_enforced()?;
    let settings = space.node.dir().join("prometheus.json");
    fs::write(&settings, json!({"scrape_configs": [scrape_job(&space)?]}).to_string())?;
    let daemon = "start-stop-daemon --pidfile=/run/prometheus.pid";
    space.node.words(&format!(
        "{daemon} --start --background --make-pidfile --startas=/usr/bin/prometheus --
         --config.file={} --storage.tsdb.path=/run/prometheus --web.listen-address=127.0.0.1:9090",
        settings.display()
    ))?;
    let labels =
        format!(r#"namespace="{}",sandbox="box",verdict="proxy",node="node1""#, space.name);
    let scraped = eventually(|| {
        let query = format!("--data-urlencode query=culvert_connections_total{{{labels}}}>0");
        let answer =
            space.node.words(&format!("curl -sS http://127.0.0.1:9090/api/v1/query {query}"))?;
        ensure!(
            !items(&serde_json::from_str::<Value>(&answer)?["data"]["result"]).is_empty(),
            "{answer}"
        );
        Ok(())
    });
    space.node.words(&format!("{daemon} --stop --oknodo"))?;
    scraped
}

fn check_the_node_is_clean(space: &Space, cgroup: &str) -> Result<()> {
    let pod = space.pod("box");
    assert_eq!(pod.programs(cgroup)?, 0);
    assert_eq!(space.node.words("find /sys/fs/bpf -path */culvert/*")?, "");
    pod.dial_outside()
}

#[test]
#[ignore = "it is in the tier cluster-slow"]
fn the_charts_cleanup_leaves_nothing_on_the_node() -> Result<()> {
    let mut space = Space::alone()?;
    space.enforce()?;
    let cgroup = space.start(space.sandbox("box"))?.cgroup()?;
    space.pod("box").check_blocked()?;
    space.configure(&["cleanup=true"])?;
    check_the_node_is_clean(&space, &cgroup)
}

/// Applies a plain manifest, without the fields that Kubernetes 1.20 lacks: surge and AppArmor.
fn apply_plain(space: &Space, file: &str) -> Result<()> {
    let manifest = fs::read_to_string(format!("{CHART}/../{file}"))?;
    let manifest = manifest.replace("maxSurge: 1, maxUnavailable: 0", "maxUnavailable: 1");
    // Without a surge, the new agent cannot start while the old one waits for it.
    let manifest = manifest.replace(r#"SUCCESSOR, value: "60""#, r#"SUCCESSOR, value: "1""#);
    space.node.run_with_input(
        "kubectl",
        &["apply", "--validate=false", "--filename=-"],
        &manifest,
    )?;
    space.node.wait_for_rollout()
}

#[test]
#[ignore = "it is in the tier cluster-slow"]
fn enforcement_outlives_the_release_and_the_plain_manifests_take_over_and_clean_up() -> Result<()> {
    let mut space = Space::alone()?;
    space.enforce()?;
    let cgroup = space.start(space.sandbox("box"))?.cgroup()?;
    space.will_change_release()?;
    space.node.helm(&["uninstall", "--namespace", AGENT_NAMESPACE, "culvert"])?;
    eventually(|| {
        ensure!(space.node.agent_pods()?.is_empty());
        Ok(())
    })?;
    space.pod("box").check_blocked()?;

    let outcome = apply_plain(&space, "culvert.yaml")
        .and_then(|()| space.pod("box").check_enforced())
        .and_then(|()| apply_plain(&space, "cleanup.yaml"))
        .and_then(|()| check_the_node_is_clean(&space, &cgroup));
    let kinds = "daemonset,serviceaccount,resourcequota,clusterrole,clusterrolebinding";
    space.node.words(&format!(
        "kubectl delete --ignore-not-found -n {AGENT_NAMESPACE} {kinds} culvert"
    ))?;
    outcome
}

#[test]
#[ignore = "it is in the tier cluster-slow"]
fn policies_from_the_charts_values_work_beside_resources() -> Result<()> {
    let mut space = Space::alone()?;
    let values = space.node.dir().join("values.json");
    let from_file = space.policy(json!({"proxy": {"container": "agent"}}));
    fs::write(&values, json!({"policies": [from_file]}).to_string())?;
    space.will_change_release()?;
    space.node.words(&format!(
        "helm upgrade -n {AGENT_NAMESPACE} culvert {CHART} --values={}",
        values.display()
    ))?;
    space.node.wait_for_rollout()?;
    let pod = space.start(space.sandbox("box"))?;
    pod.check_enforced()?;

    let spec = json!({"selector": {}, "allow": [space.allow_outside()]});
    space.apply([space.namespaced_policy("warehouse", spec)])?;
    eventually(|| pod.dial_outside())
}
