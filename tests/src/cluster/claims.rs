//! How soon a pod from one of Agent Sandbox's warm pools gets its claim's rules.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::{Cluster, Origin, retry};
use crate::{Process, TIMEOUT};

pub const WARM_LABEL: &str = "agents.x-k8s.io/warm-pool-sandbox";
const CLAIM_LABEL: &str = "agents.x-k8s.io/claim-uid";
const ROUNDS: usize = 9;
/// Where `kubectl proxy` listens on the node. Starting `kubectl` for each change would take longer
/// than what is measured.
const API_PORT: u16 = 18001;

/// The spec of a policy that lets a claimed pod reach the origin by its name.
pub fn policy(origin: &Origin) -> Value {
    json!({
        "selector": {"matchLabels": {CLAIM_LABEL: "1"}},
        "allow": [{"hosts": [Origin::NAME], "ports": [origin.address.port()]}],
    })
}

/// The pod's script, which dials that name until the pod is removed.
pub fn script(origin: &Origin) -> String {
    let (name, port) = (Origin::NAME, origin.address.port());
    format!("while :; do wget -qO- {name}.:{port} 2>&1; usleep 2000; done >/dev/null")
}

/// Claims a pod and gives it up, again and again, and checks that it gets out only while it is claimed.
/// An unclaimed pod must have only the policy that is named after its namespace.
/// This prints the time from each request to the pod's first connection, and asserts no time.
pub fn repeat(
    node: &Cluster,
    (namespace, name): (&str, &str),
    origin: &Origin,
    status: impl Fn() -> Result<Value>,
) -> Result<()> {
    let path = format!("/api/v1/namespaces/{namespace}/pods/{name}");
    let mut proxy = node.command("timeout");
    let _proxy = Process::spawn(proxy.args(["600", "kubectl", "proxy", &format!("-p{API_PORT}")]))?;

    let (mut answered, mut times) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let closed = retry(|| {
            let status = status()?;
            ensure!(status["policies"] == json!([namespace]), "{status}");
            let before = origin.arrivals();
            sleep(Duration::from_millis(200));
            ensure!(origin.arrivals() == before, "an unclaimed pod gets out");
            Ok(before)
        })?;
        let sent = label(node, &path, "1".into())?;
        answered.push(sent.elapsed().as_millis());
        while origin.arrivals() == closed {
            ensure!(sent.elapsed() < TIMEOUT, "the claimed pod does not get out");
            sleep(Duration::from_millis(1));
        }
        times.push(sent.elapsed().as_millis());
        label(node, &path, Value::Null)?;
    }
    println!("From a claim's request to the API server's answer, in ms: {answered:?}");
    println!("From that request to the pod's first connection, in ms: {times:?}");
    Ok(())
}

/// Sets or removes the claim's label, and returns when the request was sent.
fn label(node: &Cluster, path: &str, claim: Value) -> Result<Instant> {
    let connect = || Ok(node.in_network(|| TcpStream::connect(("127.0.0.1", API_PORT)))??);
    let (mut api, mut answer) = (retry(connect)?, String::new());
    let body = json!({"metadata": {"labels": {CLAIM_LABEL: claim}}}).to_string();
    let request = format!(
        "PATCH {path} HTTP/1.0\r\nHost: 127.0.0.1\r\n\
         Content-Type: application/merge-patch+json\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    let sent = Instant::now();
    api.write_all(request.as_bytes())?;
    api.read_to_string(&mut answer)?;
    ensure!(answer.starts_with("HTTP/1.0 200"), "{answer}");
    Ok(sent)
}
