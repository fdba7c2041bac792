//! `helm upgrade` under open connections.
//!
//! This Kubernetes has no `maxSurge` for DaemonSets, so the two agents are brought side by side by
//! the chart's `awaitSuccessorSeconds`. The handover between them is the same.

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::support::{AGENT_NAMESPACE, CHART, Space, eventually};

const SERVER: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 11);

/// Upgrades the release, and waits until one new, ready agent is all that is left.
fn upgrade(space: &Space) -> Result<()> {
    let uid = |pod: &Value| pod["metadata"]["uid"].clone();
    let before: Vec<_> = space.node.agent_pods()?.iter().map(uid).collect();
    space.node.words(&format!(
        "helm upgrade -n {AGENT_NAMESPACE} culvert {CHART} --set=awaitSuccessorSeconds=600"
    ))?;
    eventually(|| {
        let pods = space.node.agent_pods()?;
        ensure!(matches!(&pods[..], [only] if !before.contains(&uid(only))), "{} pods", pods.len());
        space.node.ask_agent("/readyz").map(drop)
    })
}

/// Has the pod fetch from `listener` in the background, and returns the request, answered with a head.
fn fetch(space: &Space, listener: &TcpListener, name: &str) -> Result<TcpStream> {
    let script = format!(
        "(curl -sS --noproxy '*' http://{SERVER}/ 2>&1 | sha1sum) >/dev/shm/{name} 2>&1 </dev/null &"
    );
    space.node.run("kubectl", &["exec", "-n", &space.name, "box", "--", "sh", "-c", &script])?;
    let (mut stream, _) = eventually(|| Ok(listener.accept()?))?;
    BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
    stream.write_all(b"HTTP/1.0 200 OK\r\n\r\n")?;
    Ok(stream)
}

fn expect_digest(space: &Space, name: &str, sent: &sha1_smol::Sha1) -> Result<()> {
    let received = eventually(|| {
        let printed = space.kubectl(&format!("exec box -- cat /dev/shm/{name}"))?;
        printed.split_whitespace().next().map(String::from).context("the fetch has not ended")
    })?;
    ensure!(received == sent.digest().to_string(), "{name} arrived changed");
    Ok(())
}

#[test]
fn a_transfer_and_an_idle_connection_survive_helm_upgrade() -> Result<()> {
    let mut space = Space::alone()?;
    space.will_change_release()?;
    upgrade(&space)?;
    space.enforce()?;
    space.start(space.sandbox("box"))?.check_enforced()?;
    space.node.add_address(SERVER)?;
    let listener = space.node.in_network(|| TcpListener::bind((SERVER, 80)))??;
    listener.set_nonblocking(true)?;
    let (mut idle, mut busy) =
        (fetch(&space, &listener, "idle")?, fetch(&space, &listener, "busy")?);
    let relayed =
        format!(r#"culvert_relay_connections{{namespace="{}",sandbox="box"}} 2"#, space.name);
    assert!(space.node.ask_agent("/metrics")?.contains(&relayed));

    let mut sent = sha1_smol::Sha1::new();
    thread::scope(|scope| {
        let upgrading = scope.spawn(|| upgrade(&space));
        for piece in (0..).take_while(|_| !upgrading.is_finished()) {
            let bytes = format!("{piece:16}").repeat(1024);
            busy.write_all(bytes.as_bytes())?;
            sent.update(bytes.as_bytes());
            thread::sleep(Duration::from_millis(10));
        }
        upgrading.join().expect("the upgrade panicked")
    })?;
    assert!(space.node.ask_agent("/metrics")?.contains(&relayed));
    idle.write_all(b"at last")?;
    drop((idle, busy));
    expect_digest(&space, "busy", &sent)?;
    expect_digest(&space, "idle", &sha1_smol::Sha1::from("at last"))?;
    space.start(space.sandbox("later"))?.check_enforced()
}
