//! However an address is written, the real destination decides.

use std::net::{SocketAddr, TcpStream};

use anyhow::Result;
use culvert_tests::network::{NODE, ORIGIN};
use culvert_tests::outside::ECHO;
use culvert_tests::{Probe, Proxy};

use crate::support::{assert_denied, enforce, enforced, unprotected};

#[test]
fn a_literal_address_reaches_the_proxy_in_its_canonical_form() -> Result<()> {
    let (_lab, sandbox, _agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    for address in ORIGIN.every_way(ECHO) {
        probe.tcp(address)?.echo()?;
    }
    assert_eq!(sandbox.proxy_targets()?, ["203.0.113.10:7", "[2001:db8::a]:7", "203.0.113.10:7"]);
    Ok(())
}

#[test]
fn a_mapped_address_falls_under_ipv4_rules_and_no_ipv6_rule() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut probe = sandbox.probe()?;
    probe.tcp(ORIGIN.mapped(ECHO))?.echo()?.udp(ORIGIN.mapped(ECHO))?.echo()?;

    let spec =
        [r#"allow: [{cidrs: ["::/0"]}]"#, "deny: [{cidrs: [203.0.113.10], protocols: [tcp]}]"];
    let _agent = enforce(&lab, &sandbox, &spec)?;
    let tap = lab.outside().tap()?;
    assert_denied(probe.tcp(ORIGIN.mapped(ECHO)));
    assert_denied(probe.datagram(ORIGIN.mapped(ECHO)));
    tap.expect_silence()?;
    probe.udp(ORIGIN.v6(ECHO))?.echo()?;
    Ok(())
}

#[test]
fn loopback_the_unspecified_address_and_the_sandboxs_own_are_left_alone() -> Result<()> {
    let (lab, sandbox, _agent) = enforced(&["deny: [{ports: [9000]}]"])?;
    let (mut server, mut client) = (sandbox.probe()?, sandbox.probe()?);
    let tap = lab.outside().tap()?;
    server.listen("[::]:9000".parse()?)?.call("keep")?;
    server.call("socket udp 6")?;
    server.call("bind [::]:9000")?;

    let local = ["127.0.0.1", "127.255.255.254", "0.0.0.0", "[::1]", "[::]", "[::ffff:127.0.0.2]"];
    let local = local.map(|host| format!("{host}:9000").parse().unwrap());
    for address in local.into_iter().chain(sandbox.host().every_way(9000)) {
        client.tcp(address)?.udp(address)?.send("marco")?;
        assert_eq!(server.text()?, "marco", "{address}");
    }
    assert_eq!(sandbox.proxy_requests()?, []);
    tap.expect_silence()
}

#[test]
fn addresses_that_only_resemble_loopback_get_no_special_treatment() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let (tap, mut probe) = (lab.outside().tap()?, sandbox.probe()?);
    let near = ["126.255.255.255", "128.0.0.0", "0.0.0.1", "[::ffff:128.0.0.0]", "[::127.0.0.1]"];
    let far = ["[::2]", "[7f00::1]", "[2001:db8::ffff:127.0.0.1]", "[2001:db8::1]"];
    let parse = |host| format!("{host}:9000").parse().unwrap();
    let addresses: Vec<SocketAddr> = near.iter().chain(&far).map(parse).collect();
    for &address in &addresses {
        probe.udp(address)?.send("marco")?;
        tap.wait_for(|packet| packet.to == address.ip().to_canonical())?;
    }

    let _agent = enforce(&lab, &sandbox, &["deny: [{protocols: [tcp]}]"])?;
    for address in addresses {
        assert_denied(probe.datagram(address));
        assert_denied(probe.tcp(address));
    }
    tap.expect_silence()
}

#[test]
fn the_node_and_a_neighbours_proxy_port_are_not_local() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let (neighbour, mut server) = lab.container("neighbour").start_with_probe()?;
    server.listen(neighbour.host().v4(Proxy::PORT))?;
    let _listener = lab.node().enter(|| Ok(std::net::TcpListener::bind(NODE.v4(Proxy::PORT))?))?;
    let addresses = [neighbour.host().v4(Proxy::PORT), NODE.v4(Proxy::PORT)];
    let mut probe = sandbox.probe()?;
    probe.tcp(addresses[0])?.tcp(addresses[1])?;

    let _agent = enforce(&lab, &sandbox, &["deny: [{cidrs: [10.77.0.0/16]}]"])?;
    addresses.into_iter().for_each(|address| assert_denied(probe.tcp(address)));
    Ok(())
}

/// A kubelet's probes and port-forwards are such connections.
#[test]
fn connections_from_outside_are_answered_even_if_everything_is_denied() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let (mut early, mut late) = (sandbox.probe()?, sandbox.probe()?);
    early.listen("[::]:8000".parse()?)?;
    let _agent = enforce(&lab, &sandbox, &[r#"deny: [{cidrs: [0.0.0.0/0, "::/0"]}]"#])?;
    late.listen("[::]:8001".parse()?)?;

    for (server, port) in [(&mut early, 8000), (&mut late, 8001)] {
        for address in [sandbox.host().v4(port), sandbox.host().v6(port)] {
            answer(server, lab.node().enter(|| connect(address))?)?;
        }
    }
    Ok(())
}

fn connect(address: SocketAddr) -> Result<TcpStream> {
    let stream = TcpStream::connect_timeout(&address, culvert_tests::TIMEOUT)?;
    stream.set_read_timeout(Some(culvert_tests::TIMEOUT))?;
    Ok(stream)
}

/// Has a listening probe accept `client`, send a word and close.
fn answer(server: &mut Probe, client: TcpStream) -> Result<()> {
    server.call("accept")?;
    let peer: SocketAddr = server.call("peer")?.parse()?;
    assert!(NODE.has(peer.ip()) && peer.port() == client.local_addr()?.port(), "{peer}");
    server.send("polo")?.call("take")?;
    assert_eq!(std::io::read_to_string(client)?, "polo");
    Ok(())
}
