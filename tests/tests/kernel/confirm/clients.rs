//! Real clients that choose a server by whether `connect` succeeds, through real proxies.

use std::fs;

use anyhow::Result;
use culvert_tests::outside::GREETING;
use culvert_tests::{Container, Lab, Proxy, wait_until};
use nix::sys::signal::{Signal, kill};

use super::confirming;
use crate::clients::POSTGRES_SERVER;
use crate::support::{enforce, serve};

/// Runs Python's Happy Eyeballs over the addresses of two names, and prints the winner's greeting.
const HAPPY_EYEBALLS: &str = r#"
import asyncio, socket
async def main():
    async def both(host, port, **_):
        names = ["forbidden.test", "origin.test"]
        return [socket.getaddrinfo(name, port, socket.AF_INET, socket.SOCK_STREAM)[0] for name in names]
    asyncio.get_running_loop().getaddrinfo = both
    reader, writer = await asyncio.open_connection("service.test", 25, happy_eyeballs_delay=0.25)
    writer.write(b"hello")
    print((await reader.readline()).decode(), end="")
asyncio.run(main())
"#;

/// Whether `nc -z` finds a port open.
fn is_open(sandbox: &Container, host: &str, port: &str) -> Result<bool> {
    Ok(sandbox.run(&["nc.openbsd", "-z", host, port])?.success().is_ok())
}

/// Runs a client that must fail, and returns its message. The proxy is stopped until the client has
/// written something, since a refusal that comes at once can look like a failed `connect`.
fn fails_after_connecting(sandbox: &Container, client: &[&str]) -> Result<String> {
    kill(sandbox.pid(), Signal::SIGSTOP)?;
    let mut client = sandbox.spawn(client)?;
    wait_until("the client to write", || {
        let table = fs::read_to_string(format!("/proc/{}/net/tcp", sandbox.pid()))?;
        let sockets = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
        let mut established = sockets.filter(|fields| fields[3] == "01");
        Ok(established.any(|fields| !fields[4].starts_with("00000000:")))
    })?;
    kill(sandbox.pid(), Signal::SIGCONT)?;
    client.wait()?.failure()
}

/// Each client first runs without `confirm`, and takes a refused connection for a good one.
fn clients_see_refusals(proxy: Proxy) -> Result<()> {
    let lab = Lab::new()?;
    let server = serve(&lab, 5432, POSTGRES_SERVER)?;
    wait_until("PostgreSQL to start", || Ok(server.log()?.contains("ready to accept")))?;
    let sandbox = lab.container("box").proxy(proxy).start()?;
    let psql = ["psql", "host=forbidden.test,db.test dbname=postgres", "-Atc", "select 6 * 7"];
    let eyeballs = ["python3", "-c", HAPPY_EYEBALLS];
    let refused = [("forbidden.test", "7"), ("origin.test", "81"), ("203.0.113.20", "81")];

    let agent = enforce(&lab, &sandbox, &[])?;
    assert!(fails_after_connecting(&sandbox, &psql)?.contains("forbidden.test"));
    assert!(fails_after_connecting(&sandbox, &eyeballs)?.contains("ConnectionResetError"));
    kill(sandbox.pid(), Signal::SIGSTOP)?;
    for (host, port) in refused {
        assert!(is_open(&sandbox, host, port)?, "{host}:{port}");
    }
    kill(sandbox.pid(), Signal::SIGCONT)?;

    agent.apply(confirming(&[]))?;
    assert_eq!(sandbox.run(&psql)?.success()?, "42\n");
    assert_eq!(sandbox.run(&eyeballs)?.success()?, GREETING);
    for (host, port) in refused {
        assert!(!is_open(&sandbox, host, port)?, "{host}:{port}");
    }
    assert!(is_open(&sandbox, "origin.test", "7")? && is_open(&sandbox, "203.0.113.20", "7")?);
    Ok(())
}

#[test]
fn psql_nc_and_happy_eyeballs_see_squids_refusals() -> Result<()> {
    clients_see_refusals(Proxy::Squid)
}

#[test]
fn psql_nc_and_happy_eyeballs_see_tinyproxys_refusals() -> Result<()> {
    clients_see_refusals(Proxy::Tinyproxy)
}
