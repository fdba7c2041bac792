//! The proxy sees who is really calling, and the relay is of no use to anyone else.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Result, ensure};
use culvert_tests::network::ORIGIN;
use culvert_tests::outside::{ECHO, PAGE};
use culvert_tests::{Container, Lab, Probe, Proxy, also_relay_only, apply, errno};

use crate::support::{assert_failed, assert_reset, enforce, enforced, gets_out};

/// The ports on which the agent listens inside a sandbox.
fn agents_ports(sandbox: &Container) -> Result<Vec<u16>> {
    let mut ports = sandbox.network().listening_ports()?;
    ports.retain(|&port| port != Proxy::PORT);
    ports.sort_unstable();
    ports.dedup();
    ensure!(!ports.is_empty(), "the agent listens on nothing");
    Ok(ports)
}

/// The local port of every established socket in a sandbox's network namespace.
fn ports_in_use(sandbox: &Container) -> Result<Vec<u16>> {
    let table = std::fs::read_to_string(format!("/proc/{}/net/tcp", sandbox.pid()))?;
    let port = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, local, _, "01", ..] => u16::from_str_radix(local.split_once(':')?.1, 16).ok(),
        _ => None,
    };
    Ok(table.lines().filter_map(port).collect())
}

/// Dials from a chosen address, both directly and through the proxy. The kernel refuses some.
fn try_from(probe: &mut Probe, local: SocketAddr) {
    for peer in [ORIGIN.v4(ECHO), (Ipv4Addr::LOCALHOST, Proxy::PORT).into()] {
        let attempt = probe.socket("tcp", peer).and_then(|probe| {
            probe.call(format!("bind {local}"))?;
            probe.connect(peer)?.send("CONNECT 203.0.113.10:7 HTTP/1.1\r\n\r\n")?.text()
        });
        // The caller checks the outcome in the proxy's log.
        errno(attempt);
    }
}

#[apply(also_relay_only!)]
#[test]
fn the_proxy_allows_and_refuses_each_direct_caller_under_its_own_name() -> Result<()> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").proxy(Proxy::strict(&["allow=/usr/bin/curl"])).start()?;
    let mut probe = sandbox.probe()?;
    probe.tcp(ORIGIN.v4(ECHO))?.echo()?;

    let _agent = enforce(&lab, &sandbox, &[])?;
    let urls = ["http://origin.test/", "http://[2001:db8::a]/", "http://[::ffff:203.0.113.10]/"];
    for (url, address) in urls.into_iter().zip(ORIGIN.every_way(ECHO)) {
        assert_eq!(sandbox.curl(url)?.success()?, PAGE);
        assert_reset(probe.tcp(address).and_then(Probe::echo));
    }
    let requests = sandbox.proxy_requests()?;
    let callers: Vec<_> = requests.iter().map(|request| request.executable.as_deref()).collect();
    assert_eq!(callers, [Some("/usr/bin/curl"), Some("/lab/lab-probe")].repeat(3));
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn callers_that_dial_at_the_same_time_are_not_mixed_up() -> Result<()> {
    let (_lab, sandbox, _agent) = enforced(&[])?;
    let script = "for n in 1 2 3 4; do
        cp /usr/bin/curl /tmp/c$n && /tmp/c$n -sSZ --parallel-immediate \"http://c$n.test/[1-5]\" &
    done; wait";
    assert_eq!(sandbox.run(&["sh", "-c", script])?.success()?, PAGE.repeat(20));
    let requests = sandbox.proxy_requests()?;
    assert_eq!(requests.len(), 20);
    for request in requests {
        let program = request.target.trim_end_matches(".test:80");
        assert_eq!(request.executable, Some(format!("/tmp/{program}")), "{request:?}");
    }
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn taking_the_ports_of_a_trusted_connection_does_not_take_its_identity() -> Result<()> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").proxy(Proxy::strict(&["allow=/tmp/trusted"])).start()?;
    let _agent = enforce(&lab, &sandbox, &[])?;
    let mut trusted =
        sandbox.probe_through(&["sh", "-c", "cp /lab/$0 /tmp/trusted; exec /tmp/trusted $1"])?;
    trusted.dial("trusted.test", ECHO)?.echo()?;

    let (ports, mut impostor) = (ports_in_use(&sandbox)?, sandbox.probe()?);
    for phase in ["local", "disconnect"] {
        trusted.call(phase)?;
        for address in [Ipv4Addr::LOCALHOST, [127, 0, 0, 2].into(), sandbox.host().v4] {
            ports.iter().for_each(|&port| try_from(&mut impostor, (address, port).into()));
        }
    }
    let attempts = sandbox.proxy_requests()?.split_off(1);
    assert!(!attempts.is_empty() && attempts.iter().all(|request| request.refusal.is_some()));
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn dialling_the_relay_itself_gains_nothing() -> Result<()> {
    let (lab, sandbox, _agent) = enforced(&[])?;
    let (tap, mut probe) = (lab.outside().tap()?, sandbox.probe()?);
    for port in agents_ports(&sandbox)? {
        for host in ["127.0.0.1", "0.0.0.0", "[::1]", "[::ffff:127.0.0.1]"] {
            // Sent to the DNS port, these are a complete and malformed message.
            let dialled = probe.tcp(format!("{host}:{port}").parse()?);
            assert_failed(dialled.and_then(|probe| probe.send([0, 1, 0])?.echo()));
        }
    }
    assert_eq!(sandbox.proxy_requests()?, []);
    tap.expect_silence()
}

#[apply(also_relay_only!)]
#[test]
fn binding_the_relays_port_while_the_agent_is_down_gains_nothing_and_blocks_nothing() -> Result<()>
{
    let (lab, sandbox, mut agent) = enforced(&[])?;
    let (ports, mut squatter) = (agents_ports(&sandbox)?, sandbox.probe()?);
    agent.kill()?;
    for port in ports {
        squatter.listen(format!("[::]:{port}").parse()?)?.call("keep")?;
    }
    let (tap, mut probe) = (lab.outside().tap()?, sandbox.probe()?);
    errno(probe.tcp(ORIGIN.v4(ECHO)).and_then(|probe| probe.send("marco")));
    assert!(!gets_out(&mut squatter)?);
    tap.expect_silence()?;

    agent.restart()?;
    agent.wait_for_proxy(&sandbox)?;
    probe.dial("origin.test", ECHO)?.echo()?;
    assert_eq!(sandbox.proxy_targets()?, ["origin.test:7"]);
    Ok(())
}
