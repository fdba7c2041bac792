//! How soon a warm pod gets its claim's rules.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use culvert_tests::{Process, TIMEOUT};
use serde_json::{Value, json};

use crate::support::{Origin, Space, container, eventually};

const ROUNDS: usize = 9;
/// Where `kubectl proxy` listens on the node. Starting `kubectl` for each change would take longer
/// than what is measured.
const API_PORT: u16 = 18001;

/// Sets or removes the claim's label, and returns when the request was sent.
fn label(space: &Space, claim: Value) -> Result<Instant> {
    let connect =
        || Ok(space.node.in_network(|| TcpStream::connect(("127.0.0.1", API_PORT)))??);
    let (mut api, mut answer) = (eventually(connect)?, String::new());
    let body = json!({"metadata": {"labels": {"agents.x-k8s.io/claim-uid": claim}}}).to_string();
    let request = format!(
        "PATCH /api/v1/namespaces/{}/pods/warm HTTP/1.0\r\nHost: 127.0.0.1\r\n\
         Content-Type: application/merge-patch+json\r\nContent-Length: {}\r\n\r\n{body}",
        space.name,
        body.len()
    );
    let sent = Instant::now();
    api.write_all(request.as_bytes())?;
    api.read_to_string(&mut answer)?;
    ensure!(answer.starts_with("HTTP/1.0 200"), "{answer}");
    Ok(sent)
}

/// With `--nocapture`, this prints the time from each request to the pod's first connection by name.
/// It asserts no time.
#[test]
fn a_running_pod_gains_and_loses_its_claims_rules_with_the_label() -> Result<()> {
    let space = Space::new()?;
    let port = space.outside.address.port();
    let spec = json!({
        "selector": {"matchLabels": {"agents.x-k8s.io/claim-uid": "1"}},
        "allow": [{"hosts": [Origin::NAME], "ports": [port]}],
    });
    space.apply([space.namespaced_policy("claimed", spec)])?;
    space.enforce_with(json!({"proxy": {"redirect": false}}))?;
    let dials = format!("while :; do wget -qO- {}.:{port} 2>&1; usleep 2000; done", Origin::NAME);
    let mut dials = container("agent", &["sh", "-c", &format!("{dials} >/dev/null")]);
    // With no request, the pod would get almost no processor on a busy machine.
    dials["resources"] = json!({"requests": {"cpu": "1"}});
    let mut manifest = space.job("warm", dials);
    manifest["metadata"]["labels"]["agents.x-k8s.io/warm-pool-sandbox"] = "1".into();
    let pod = space.start(manifest)?;
    let mut proxy = space.node.command("timeout");
    let _proxy = Process::spawn(proxy.args(["600", "kubectl", "proxy", &format!("-p{API_PORT}")]))?;

    let (mut answered, mut times) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let closed = eventually(|| {
            let status = pod.status()?.context("the pod is no sandbox")?;
            ensure!(status["policies"] == json!([space.name]), "{status}");
            let before = space.outside.arrivals();
            sleep(Duration::from_millis(200));
            ensure!(space.outside.arrivals() == before, "an unclaimed pod gets out");
            Ok(before)
        })?;
        let sent = label(&space, "1".into())?;
        answered.push(sent.elapsed().as_millis());
        while space.outside.arrivals() == closed {
            ensure!(sent.elapsed() < TIMEOUT, "the claimed pod does not get out");
            sleep(Duration::from_millis(1));
        }
        times.push(sent.elapsed().as_millis());
        label(&space, Value::Null)?;
    }
    println!("From a claim's request to the API server's answer, in ms: {answered:?}");
    println!("From that request to the pod's first connection, in ms: {times:?}");
    Ok(())
}
