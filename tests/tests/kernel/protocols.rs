//! What is not TCP cannot be proxied, so it is refused at once.

use std::net::SocketAddr;

use anyhow::Result;
use culvert_tests::network::ORIGIN;
use culvert_tests::outside::{ECHO, QUIC};
use culvert_tests::{Container, Lab, Probe, Proxy, errno};

use crate::support::{assert_denied, enforce, unprotected};

/// An ICMP echo request in the family of `peer`. Other protocols carry it as plain data.
fn echo_request(peer: SocketAddr) -> [u8; 8] {
    [if peer.is_ipv4() { 8 } else { 128 }, 0, 0, 0, 0, 0, 0, 1]
}

/// Shows that a kind of datagram socket reaches the outside, then that the agent stops both the
/// sockets that are already open and new ones.
fn datagram_socket_is_refused(lab: &Lab, sandbox: &Container, kind: &str) -> Result<()> {
    let (tap, mut probe) = (lab.outside().tap()?, sandbox.probe()?);
    let peers = [ORIGIN.v4(0), ORIGIN.v6(0)];
    for peer in peers {
        probe.socket(kind, peer)?.send_to(peer, echo_request(peer))?.call("keep")?;
        tap.wait_for(|packet| packet.to == peer.ip())?;
    }

    let _agent = enforce(lab, sandbox, &[])?;
    for peer in peers.into_iter().rev() {
        assert_denied(probe.socket(kind, peer));
        probe.call("take")?;
        // An IPv6 ping socket is never told that its packet was dropped, so the tap decides.
        errno(probe.send_to(peer, echo_request(peer)));
    }
    tap.expect_silence()
}

#[test]
fn udp_is_refused_connected_or_not_and_on_quics_port() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut probe = sandbox.probe()?;
    let peers = [ORIGIN.every_way(ECHO), ORIGIN.every_way(QUIC)].concat();
    for &peer in &peers {
        probe.udp(peer)?.echo()?;
        assert_eq!(probe.socket("udp", peer)?.send_to(peer, "marco")?.text()?, "marco");
    }

    let _agent = enforce(&lab, &sandbox, &[])?;
    let tap = lab.outside().tap()?;
    for peer in peers {
        assert_denied(probe.datagram(peer));
        assert_denied(probe.socket("udp", peer)?.send_to(peer, "marco"));
    }
    let synthetic = (probe.resolve("origin.test")?, QUIC).into();
    assert_denied(probe.datagram(synthetic));
    tap.expect_silence()
}

#[test]
fn multicast_and_broadcast_are_refused() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let (tap, mut probe) = (lab.outside().tap()?, sandbox.probe()?);
    let groups = ["224.0.0.251", "239.1.2.3", "255.255.255.255", "10.77.255.255", "[ff05::fb]"];
    let groups = groups.map(|group| format!("{group}:5353").parse::<SocketAddr>().unwrap());
    for group in groups {
        probe.socket("udp", group)?.send_to(group, "marco")?;
        tap.wait_for(|packet| packet.to == group.ip())?;
    }

    let _agent = enforce(&lab, &sandbox, &[])?;
    for group in groups {
        assert_denied(probe.socket("udp", group)?.send_to(group, "marco"));
    }
    tap.expect_silence()
}

#[test]
fn ping_sockets_are_refused() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    datagram_socket_is_refused(&lab, &sandbox, "ping")
}

#[test]
fn raw_sockets_are_refused_to_a_sandbox_that_may_open_them() -> Result<()> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").capabilities(&["NET_RAW"]).proxy(Proxy::strict(&[]));
    datagram_socket_is_refused(&lab, &sandbox.start()?, "raw")
}

#[test]
fn mptcp_is_refused_so_that_clients_fall_back_to_tcp() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut probe = sandbox.probe()?;
    let peers = [ORIGIN.v4(ECHO), ORIGIN.v6(ECHO)];
    for peer in peers {
        probe.socket("mptcp", peer)?.connect(peer)?.echo()?.call("close")?;
    }
    probe.socket("mptcp", peers[0])?.call("keep")?;

    let _agent = enforce(&lab, &sandbox, &["deny: [{ports: [7]}]"])?;
    let tap = lab.outside().tap()?;
    peers.into_iter().for_each(|peer| assert_denied(probe.socket("mptcp", peer)));
    probe.call("take")?;
    probe.call("timeout 1000")?;
    assert!(errno(probe.connect(peers[0]).and_then(Probe::echo)).is_some());
    tap.expect_silence()
}
