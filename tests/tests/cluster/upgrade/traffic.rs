//! The connections that every kind of upgrade must keep.

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use culvert_tests::Metrics;

use super::Setting;
use crate::support::{Space, eventually};

const SERVER: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 11);

/// Runs `upgrade` under a checksummed transfer and an idle connection. Both must arrive whole, and a
/// pod that starts afterwards must be enforced.
pub fn survives(
    space: &Space,
    setting: &Setting,
    upgrade: impl FnOnce() -> Result<()> + Send,
) -> Result<()> {
    space.enforce()?;
    space.start(space.sandbox("box"))?.check_enforced()?;
    space.node.add_address(SERVER)?;
    let listener = space.node.in_network(|| TcpListener::bind((SERVER, 80)))??;
    listener.set_nonblocking(true)?;
    let wanted = [2.0, counts(space)?[1] + setting.by_kernel];
    let (mut idle, mut busy) = (fetch(space, &listener, "idle")?, fetch(space, &listener, "busy")?);
    assert_eq!(counts(space)?, wanted);

    let mut sent = sha1_smol::Sha1::new();
    thread::scope(|scope| {
        let upgrading = scope.spawn(upgrade);
        for piece in (0..).take_while(|_| !upgrading.is_finished()) {
            let bytes = format!("{piece:16}").repeat(1024);
            busy.write_all(bytes.as_bytes()).context("the transfer was cut")?;
            sent.update(bytes.as_bytes());
            thread::sleep(Duration::from_millis(10));
        }
        upgrading.join().expect("the upgrade panicked")
    })?;
    assert_eq!(counts(space)?, wanted);
    idle.write_all(b"at last")?;
    drop((idle, busy));
    expect_digest(space, "busy", &sent)?;
    expect_digest(space, "idle", &sha1_smol::Sha1::from("at last"))?;
    space.start(space.sandbox("later"))?.check_enforced()
}

/// The connections that are open, and the tunnels that the kernel has ever opened.
fn counts(space: &Space) -> Result<[f64; 2]> {
    let (metrics, own) =
        (Metrics(space.node.ask_agent("/metrics")?), [("namespace", &*space.name)]);
    Ok(["culvert_relay_connections", "culvert_kernel_tunnels_total"]
        .map(|name| metrics.sum(name, &own)))
}

/// Makes the pod fetch from `listener` in the background, and returns the connection after sending
/// the response's headers.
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
