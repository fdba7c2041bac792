//! The objects and the answers of a simulated cluster.

use serde_json::{Value, json};

pub fn node_name(index: usize) -> String {
    format!("n{index:04}")
}

pub fn pod(namespace: &str, name: &str, node: &str, labels: Value) -> Value {
    json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"namespace": namespace, "name": name, "labels": labels, "resourceVersion": "1"},
        "spec": {"nodeName": node},
    })
}

/// A running agent's pod, with as much filler as makes it the 10 kB of a real one.
pub fn agent_pod(name: &str, node: &str) -> Value {
    let mut pod = pod("culvert-system", name, node, json!({"app.kubernetes.io/name": "culvert"}));
    let variable = |index| json!({"name": format!("FILLER_{index}"), "value": "x".repeat(64)});
    pod["spec"]["containers"] =
        json!([{"name": "agent", "env": Vec::from_iter((0..100).map(variable))}]);
    pod["status"] = json!({
        "phase": "Running",
        "conditions": [{"type": "Ready", "status": "True"}],
        "containerStatuses": [{"name": "agent", "state": {"running": {}}}],
    });
    pod
}

/// What `culvert status --json` prints for enforced sandboxes, each given as `NAMESPACE/NAME`.
pub fn statuses(sandboxes: impl IntoIterator<Item = impl AsRef<str>>) -> Value {
    let map = json!([[0, 0, u32::MAX]]);
    let counters = ["connections", "audit_connections", "dns", "packets", "relay", "tunnels"];
    let counters = counters.iter().flat_map(|family| {
        ["tcp_proxy", "tcp_allow", "tcp_deny", "udp_allow", "udp_deny"]
            .map(|kind| (format!("{family}_{kind}"), json!(12)))
    });
    let counters = Value::Object(counters.collect());
    let status = |full: &str| {
        let (namespace, name) = full.split_once('/').unwrap_or(("", full));
        json!({
            "name": name,
            "namespace": namespace,
            "sandbox_id": format!("id-{name}"),
            "state": "enforced",
            "cgroup": "/kubepods/besteffort/pod00000000-0000-4000-8000-000000000000",
            "policies": ["sandboxes"],
            "proxy": {"pid": 4711, "address": "127.0.0.1:3128", "executable": "/usr/bin/proxy", "listening": true},
            "uid_map": map,
            "containers": [{"name": "agent", "uid": 1000, "gid": 1000, "uid_map": map, "gid_map": map}],
            "measurement": {"measured": true, "interfaces": ["veth0123abcd"]},
            "tunnels": {"by": "kernel"},
            "dns": {"by": "kernel"},
            "counters": counters,
        })
    };
    let sandboxes: Vec<_> = sandboxes.into_iter().map(|full| status(full.as_ref())).collect();
    json!({"policies": [{"name": "sandboxes", "sandboxes": sandboxes.len()}], "sandboxes": sandboxes})
}
