//! OpenShell's four topologies under their ready policies, with tinyproxy as the supervisor.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::support::{Origin, Space, container, eventually};

const SUPERVISOR: &str = "/opt/openshell/bin/openshell-sandbox";

/// A namespace under the first policy of a file in `policies/`, changed only in the namespace that
/// it selects.
fn under(name: &str) -> Result<Space> {
    let space = Space::new()?;
    let path = format!("{}/../policies/openshell-{name}.yaml", env!("CARGO_MANIFEST_DIR"));
    let convert = ["create", "--dry-run=client", "--output=json", "--filename=-"];
    let file = std::fs::read_to_string(path)?;
    let first = file.split("\n---\n").next().unwrap_or_default();
    let policy = space.node.run_with_input("kubectl", &convert, first)?;
    let mut spec = serde_json::from_str::<Value>(&policy)?["spec"].take();
    spec["selector"]["namespaces"] = json!([space.name]);
    space.enforce_with(spec)?;
    Ok(space)
}

/// A sandbox whose first container runs its proxy from `executable`.
fn sandbox(space: &Space, executable: &str) -> Result<Value> {
    let mut pod = space.sandbox("box");
    pod["metadata"]["annotations"] = json!({"openshell.io/sandbox-id": "7f3c"});
    let volume = json!({"name": "binary", "hostPath": {"path": "/usr/bin/tinyproxy"}});
    push(&mut pod["spec"]["volumes"], volume)?;
    let proxy = &mut pod["spec"]["containers"][0];
    proxy["command"][0] = executable.into();
    push(&mut proxy["volumeMounts"], json!({"name": "binary", "mountPath": executable}))?;
    Ok(pod)
}

fn push(list: &mut Value, item: Value) -> Result<()> {
    list.as_array_mut().map(|list| list.push(item)).context("not a list")
}

fn as_root(capabilities: &[&str]) -> Value {
    json!({"runAsUser": 0, "runAsNonRoot": false, "capabilities": {"add": capabilities}})
}

#[test]
fn platform_mode_goes_through_its_supervisor_with_no_guard() -> Result<()> {
    let space = under("platform")?;
    let pod = space.start(sandbox(&space, SUPERVISOR)?)?;
    pod.check_enforced()?;
    let status = pod.wait_for_state("enforced")?;
    assert_eq!((&status["guard"], &status["containers"][0]["uid"]), (&Value::Null, &json!(1000)));
    Ok(())
}

#[test]
fn a_sidecar_serves_its_pod_and_the_init_container_brings_the_guard() -> Result<()> {
    let space = under("sidecar")?;
    let mut manifest = sandbox(&space, "/openshell-sandbox")?;
    let mut init = container("network-init", &["ip", "link", "set", "lo", "up"]);
    init["securityContext"] = as_root(&["NET_ADMIN"]);
    let spec = &mut manifest["spec"];
    (spec["shareProcessNamespace"], spec["initContainers"]) = (true.into(), json!([init]));
    spec["containers"][0]["name"] = "openshell-supervisor-network".into();
    push(&mut spec["containers"], container("agent", &["sleep", "infinity"]))?;

    let pod = space.start(manifest)?;
    pod.check_enforced()?;
    let guard = pod.wait_for_state("enforced")?["guard"].to_string();
    assert!(guard.contains("network-init holds NET_ADMIN"), "{guard}");
    Ok(())
}

/// Puts a process in a nested network namespace, and becomes the supervisor.
const NEST: &str = r#"
unshare -n sleep infinity & echo $! > /dev/shm/nested
until [ "$(readlink /proc/$!/ns/net)" != "$(readlink /proc/1/ns/net)" ]; do sleep 0.1; done
ip link add inner type veth; ip link set inner netns $!
ip address add 10.200.0.1/24 dev veth0; ip link set veth0 up
nsenter -t $! -n sh -ec 'ip address add 10.200.0.2/24 dev inner; ip link set inner up
  ip route add default via 10.200.0.1'
sed s/127.0.0.1/10.200.0.1/ /settings/tinyproxy.conf > /dev/shm/settings
exec "$0" -d -c /dev/shm/settings"#;

#[test]
fn namespace_mode_reaches_its_proxy_and_nothing_else_and_is_called_degraded() -> Result<()> {
    let space = under("namespace")?;
    let mut manifest = sandbox(&space, SUPERVISOR)?;
    let agent = &mut manifest["spec"]["containers"][0];
    agent["command"] = json!(["sh", "-ec", NEST, SUPERVISOR]);
    agent["securityContext"] = as_root(&["SYS_ADMIN", "NET_ADMIN", "SYS_PTRACE", "SYSLOG"]);
    let pod = space.start(manifest)?;

    let nested = eventually(|| space.kubectl("exec box -- cat /dev/shm/nested"))?;
    let curl = format!("exec box -- nsenter -t {} -n curl -sS --max-time 60", nested.trim());
    let through_proxy = format!("{curl} -px 10.200.0.1:3128 http://{}/", Origin::NAME);
    assert_eq!(eventually(|| space.kubectl(&through_proxy))?, Origin::GREETING);
    let refusal = space.kubectl(&format!("{curl} {}", space.outside.url())).unwrap_err();
    assert!(format!("{refusal:#}").contains("curl: (7)"), "{refusal:#}");
    pod.check_blocked()?;
    let status = pod.wait_for_state("degraded")?;
    ensure!(status["guard"].is_object() && status["reason"].to_string().contains("SYS_PTRACE"));
    Ok(())
}

#[test]
fn a_supervisor_pod_dials_in_and_the_workload_dials_nowhere() -> Result<()> {
    let space = under("supervisor-pod")?;
    let start = |role: &str| {
        let mut agent = container("agent", &["httpd", "-f", "-p", "8080", "-h", "/etc"]);
        // The runtime's defaults, which include NET_RAW.
        agent["securityContext"] = json!({});
        let mut manifest = space.job(role, agent);
        manifest["metadata"]["labels"] = json!({"openshell.ai/boundary-role": role});
        space.start(manifest)
    };
    let (workload, supervisor) = (start("workload")?, start("supervisor")?);
    ensure!(workload.wait_for_state("enforced")?["guard"].is_object());
    let address = workload.object()?["status"]["podIP"].take();
    let fetch = format!(
        "exec supervisor -- wget -qO- http://{}:8080/passwd",
        address.as_str().context("no address")?
    );
    assert!(eventually(|| space.kubectl(&fetch))?.contains("sandbox"));
    workload.check_blocked()?;
    supervisor.dial_outside()
}
