//! What Culvert cannot carry fails without waiting for a time-out, and an event says why.

use std::net::SocketAddr;

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER, RESOLVER};
use culvert_tests::outside::ECHO;
use culvert_tests::{Agent, Lab, Probe, Proxy, also_relay_only, apply, errno, wait_until};
use nix::errno::Errno;

use crate::support::{ALLOW_ECHO, assert_denied, enforce, enforced, rules, unprotected};

const ON: [u8; 4] = 1_i32.to_ne_bytes();

/// Waits for `count` events whose reason has these words.
fn expect_reasons(agent: &Agent, words: &str, count: usize) -> Result<()> {
    wait_until(words, || {
        let events = agent.events()?;
        let reasons = events.iter().filter_map(|event| event["status_detail"].as_str());
        Ok(reasons.filter(|reason| reason.contains(words)).count() == count)
    })
}

fn on_eth0<'a>(probe: &'a mut Probe, kind: &str, peer: SocketAddr) -> Result<&'a mut Probe> {
    probe
        .socket(kind, peer)?
        .option(libc::SOL_SOCKET, libc::SO_BINDTODEVICE, b"eth0")?
        .connect(peer)
}

#[test]
fn a_socket_that_is_bound_to_a_device_is_refused_unless_a_rule_lets_it_go_direct() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut probe = sandbox.probe()?;
    on_eth0(&mut probe, "tcp", OTHER.v4(ECHO))?.echo()?;

    let agent = enforce(&lab, &sandbox, &[ALLOW_ECHO])?;
    for (peer, resolver) in OTHER.every_way(ECHO).into_iter().zip(RESOLVER.every_way(53)) {
        assert_denied(on_eth0(&mut probe, "tcp", peer));
        assert_denied(on_eth0(&mut probe, "udp", resolver));
    }
    expect_reasons(&agent, "bound to a device", 6)?;

    on_eth0(&mut probe, "tcp", ORIGIN.v4(ECHO))?.echo()?;
    agent.apply(rules(&[]))?;
    assert_eq!(errno(probe.echo()), Some(Errno::ECONNABORTED));
    Ok(())
}

#[test]
fn a_socket_that_is_bound_to_a_foreign_address_is_refused() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    for (local, peer) in OTHER.every_way(0).into_iter().zip(ORIGIN.every_way(ECHO)) {
        probe.socket("tcp", peer)?.option(libc::IPPROTO_IP, libc::IP_FREEBIND, &ON)?;
        probe.call(format!("bind {local}"))?;
        assert_denied(probe.connect(peer));
    }
    expect_reasons(&agent, "an address that the sandbox does not have", 3)
}

#[test]
fn a_socket_with_a_tcp_md5_key_is_refused() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    // This is a `struct tcp_md5sig`: the peer's address, and a key of one byte.
    let mut key = [0; 216];
    key[..2].copy_from_slice(&(libc::AF_INET as u16).to_ne_bytes());
    key[4..8].copy_from_slice(&ORIGIN.v4.octets());
    key[130..132].copy_from_slice(&1_u16.to_ne_bytes());
    probe.socket("tcp", ORIGIN.v4(ECHO))?.option(libc::IPPROTO_TCP, libc::TCP_MD5SIG, &key)?;
    assert_denied(probe.connect(ORIGIN.v4(ECHO)));
    expect_reasons(&agent, "TCP-MD5", 1)
}

#[apply(also_relay_only!)]
#[test]
fn a_connection_with_a_source_route_is_aborted() -> Result<()> {
    let lab = Lab::new()?;
    let sandbox =
        lab.container("box").capabilities(&["NET_RAW"]).proxy(Proxy::strict(&[])).start()?;
    let agent = enforce(&lab, &sandbox, &[ALLOW_ECHO])?;
    let (tap, mut probe) = (lab.outside().tap()?, sandbox.probe()?);
    let v4 = [&[131, 7, 4][..], &OTHER.v4.octets(), &[0]].concat();
    let v6 = [&[0, 4, 4, 1, 1, 0, 0, 0], &[0; 16][..], &OTHER.v6.octets()].concat();
    let named = (probe.resolve("origin.test")?, ECHO).into();
    for (level, name, route, peer) in [
        (libc::IPPROTO_IP, libc::IP_OPTIONS, &v4, named),
        (libc::IPPROTO_IP, libc::IP_OPTIONS, &v4, ORIGIN.v4(ECHO)),
        (libc::IPPROTO_IPV6, libc::IPV6_RTHDR, &v6, ORIGIN.v6(ECHO)),
    ] {
        probe.socket("tcp", peer)?.option(level, name, route)?;
        assert_eq!(errno(probe.connect(peer)), Some(Errno::ECONNABORTED), "{peer}");
    }
    expect_reasons(&agent, "its packets are dropped", 3)?;
    tap.expect_silence()
}

/// The socket accepts only packets with the highest TTL, which the relay's do not have.
#[test]
fn a_connection_whose_handshake_with_the_relay_is_dropped_is_aborted() -> Result<()> {
    culvert_tests::relay_only::run(|| {
        let (_lab, sandbox, agent) = enforced(&[])?;
        let (mut probe, peer) = (sandbox.probe()?, ORIGIN.v4(ECHO));
        probe.socket("tcp", peer)?.option(libc::IPPROTO_IP, libc::IP_MINTTL, &[255])?;
        assert_eq!(errno(probe.connect(peer)), Some(Errno::ECONNABORTED));
        expect_reasons(&agent, "handshake with the relay was dropped", 1)
    })
}

#[test]
fn a_udp_socket_that_dns_left_with_a_loopback_address_is_refused_until_it_disconnects() -> Result<()>
{
    let (_lab, sandbox, agent) = enforced(&[ALLOW_ECHO])?;
    let mut probe = sandbox.probe()?;
    assert_denied(probe.udp(RESOLVER.v6(53))?.connect(ORIGIN.v6(ECHO)));
    expect_reasons(&agent, "since it connected to a name server", 1)?;
    probe.call("disconnect")?;
    probe.connect(ORIGIN.v6(ECHO))?.echo().map(drop)
}

#[test]
fn the_proxy_cannot_dial_a_synthetic_address() -> Result<()> {
    let lab = Lab::new()?;
    let (sandbox, mut proxy) = lab.container("box").start_with_probe()?;
    let agent = enforce(&lab, &sandbox, &[])?;
    let synthetic = (sandbox.probe()?.resolve("origin.test")?, ECHO).into();
    let tap = lab.outside().tap()?;
    assert_denied(proxy.tcp(synthetic));
    assert_denied(proxy.datagram(synthetic));
    expect_reasons(&agent, "the proxy dialled an address in dns.syntheticRange", 2)?;
    tap.expect_silence()?;
    proxy.tcp(ORIGIN.v4(ECHO))?.echo().map(drop)
}
