//! Pods that have the runtime's default capabilities, `NET_RAW` among them.

use anyhow::{Context, Result};
use serde_json::json;

use crate::support::{Space, container, eventually};

#[test]
fn a_pod_with_default_capabilities_is_guarded_and_still_works() -> Result<()> {
    let space = Space::new()?;
    space.enforce()?;
    let mut manifest = space.sandbox("box");
    let mut web = container("web", &["httpd", "-f", "-p", "8080", "-h", "/etc"]);
    web["securityContext"] = json!({"runAsUser": 0, "runAsNonRoot": false});
    web["readinessProbe"] = json!({"tcpSocket": {"port": 8080}, "periodSeconds": 1});
    manifest["spec"]["containers"] = json!([manifest["spec"]["containers"][0], web]);
    let pod = space.start(manifest)?;

    let status = pod.wait_for_state("enforced")?;
    let interface =
        status["guard"]["interfaces"][0].as_str().with_context(|| status.to_string())?;
    assert!(space.node.words(&format!("ip link show {interface}"))?.contains("master cni0"));
    pod.check_enforced()?;
    let address = pod.object()?["status"]["podIP"].take();
    let page = format!("http://{}:8080/hostname", address.as_str().context("no address")?);
    assert_eq!(space.node.words(&format!("curl -sS --max-time 60 {page}"))?.trim(), "box");
    eventually(|| space.kubectl("wait pod/box --for=condition=Ready"))?;

    space
        .enforce_with(json!({"proxy": {"container": "agent"}, "allow": [space.allow_outside()]}))?;
    eventually(|| pod.dial_outside())
}

#[test]
fn a_forbidden_capability_quarantines_a_pod_and_an_event_names_it() -> Result<()> {
    let space = Space::new()?;
    space.enforce_with(
        json!({"allow": [space.allow_outside()], "forbiddenCapabilities": ["NET_RAW"]}),
    )?;
    let mut manifest = space.sandbox("raw");
    manifest["spec"]["containers"][0]["securityContext"].take();
    space.start(manifest)?.check_blocked()?;
    assert!(space.events("raw", "EgressQuarantined")?[0].contains("NET_RAW"));
    space.start(space.sandbox("restricted"))?.dial_outside()
}
