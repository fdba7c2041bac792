//! Every way to use a socket gets the verdict that a plain `connect` gets.

use std::net::SocketAddr;

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER, PUBLIC, RESOLVER};
use culvert_tests::outside::{ECHO, dns};
use culvert_tests::{Lab, Probe, Proxy, also_relay_only, apply, errno};
use data_encoding::HEXLOWER;

use crate::support::{
    ALLOW_ECHO, assert_denied, enforce, enforced, synthetic_address, unprotected,
};

const DENY_OTHER: &str = r#"deny: [{cidrs: [203.0.113.20, "2001:db8::14"]}]"#;

/// Dials an echo service in one of the ways that the probe knows, and has a word echoed.
fn echo_by(probe: &mut Probe, how: &str, peer: SocketAddr) -> Result<()> {
    probe.socket("tcp", peer)?;
    if how == "fast-open" {
        probe.call(format!("fast-open {peer} {}", HEXLOWER.encode(b"first")))?;
        assert_eq!(probe.text()?, "first");
    } else {
        probe.call(format!("connect {peer} {how}"))?;
    }
    probe.echo()?.call("close").map(drop)
}

fn verdicts_hold_for(how: &str) -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut probe = sandbox.probe()?;
    OTHER.every_way(ECHO).into_iter().try_for_each(|peer| echo_by(&mut probe, how, peer))?;

    let _agent = enforce(&lab, &sandbox, &[ALLOW_ECHO, DENY_OTHER])?;
    let tap = lab.outside().tap()?;
    for peer in OTHER.every_way(ECHO) {
        assert_denied(echo_by(&mut probe, how, peer));
    }
    tap.expect_silence()?;
    for peer in [ORIGIN.every_way(ECHO), PUBLIC.every_way(ECHO)].concat() {
        echo_by(&mut probe, how, peer)?;
    }
    assert_eq!(sandbox.proxy_targets()?, ["100.65.0.30:7", "[2001:db8::1e]:7", "100.65.0.30:7"]);
    Ok(())
}

#[test]
fn a_non_blocking_connect_gets_the_same_verdicts() -> Result<()> {
    verdicts_hold_for("nonblocking")
}

#[test]
fn a_connect_through_io_uring_gets_the_same_verdicts() -> Result<()> {
    verdicts_hold_for("uring")
}

#[test]
fn fast_open_by_sendto_gets_the_same_verdicts() -> Result<()> {
    verdicts_hold_for("fast-open")
}

#[test]
fn fast_open_by_a_deferred_connect_gets_the_same_verdicts() -> Result<()> {
    verdicts_hold_for("deferred")
}

#[apply(also_relay_only!)]
#[test]
fn getpeername_shows_what_was_dialled() -> Result<()> {
    let (_lab, sandbox, _agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    let synthetic = (probe.resolve("origin.test")?, ECHO).into();
    for peer in ORIGIN.every_way(ECHO).into_iter().chain([synthetic]) {
        assert_eq!(probe.tcp(peer)?.call("peer")?, peer.to_string());
        assert_eq!(probe.echo()?.call("peer")?, peer.to_string());
    }
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn getsockname_shows_the_address_that_the_default_route_sends_from() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    sandbox.network().ip("address add 10.0.0.1/24 dev eth0\naddress add fd00::1/64 dev lo")?;
    let mut probe = sandbox.probe()?;
    let peers = [ORIGIN.every_way(ECHO), RESOLVER.every_way(53)].concat();
    let mut sources = || -> Result<Vec<_>> {
        let mut source = |kind, peer| {
            let local = probe.socket(kind, peer)?.connect(peer)?.call("local")?;
            Ok(local.parse::<SocketAddr>()?.ip())
        };
        peers.iter().flat_map(|&peer| [source("tcp", peer), source("udp", peer)]).collect()
    };
    let real = sources()?;
    assert!(real.iter().all(|&source| sandbox.host().has(source)), "{real:?}");

    let _agent = enforce(&lab, &sandbox, &[])?;
    assert_eq!(sources()?, real);
    // The proxy serves only callers that it can identify.
    let local = probe.dial("origin.test", ECHO)?.echo()?.call("local")?;
    assert_eq!(local.parse::<SocketAddr>()?.ip(), sandbox.host().v4);
    Ok(())
}

#[test]
fn a_client_may_bind_its_source_address() -> Result<()> {
    let (_lab, sandbox, _agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    let own = sandbox.host();
    for (local, peer) in [(own.v4(4000), ORIGIN.v4(ECHO)), (own.mapped(4001), ORIGIN.mapped(ECHO))]
    {
        probe.socket("tcp", peer)?.call(format!("bind {local}"))?;
        assert_eq!(probe.connect(peer)?.echo()?.call("local")?, local.to_string());
    }
    assert_eq!(sandbox.proxy_requests()?.len(), 2);
    Ok(())
}

/// The proxy listens on IPv6 too, since an IPv4 socket cannot be shown an IPv6 caller.
#[test]
fn a_client_may_bind_an_ipv6_source_address_or_ask_for_ipv6_only() -> Result<()> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").proxy(Proxy::strict(&["listen=[::]:3128"])).start()?;
    let _agent = enforce(&lab, &sandbox, &[])?;
    let (mut probe, local, peer) = (sandbox.probe()?, sandbox.host().v6(4000), ORIGIN.v6(ECHO));
    probe.socket("tcp", peer)?.call(format!("bind {local}"))?;
    assert_eq!(probe.connect(peer)?.echo()?.call("local")?, local.to_string());

    probe.socket("tcp", peer)?.option(
        libc::IPPROTO_IPV6,
        libc::IPV6_V6ONLY,
        &1_i32.to_ne_bytes(),
    )?;
    probe.connect(peer)?.echo()?;
    assert_eq!(sandbox.proxy_targets()?, ["[2001:db8::a]:7"; 2]);

    probe.socket("udp", peer)?.call(format!("bind {local}"))?;
    probe.send_to(RESOLVER.v6(53), dns::query(7, ["origin", "test"], dns::TYPE::A))?;
    synthetic_address(&dns::Reply::parse(&probe.receive()?)?);
    Ok(())
}

#[test]
fn sockets_that_were_connected_before_attachment_stop() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut probe = sandbox.probe()?;
    for peer in OTHER.every_way(ECHO) {
        probe.tcp(peer)?.echo()?.call("keep")?;
        probe.udp(peer)?.echo()?.call("keep")?;
    }

    let _agent = enforce(&lab, &sandbox, &[])?;
    let tap = lab.outside().tap()?;
    for _ in 0..6 {
        probe.call("take")?;
        probe.call("timeout 300")?;
        assert!(errno(probe.echo()).is_some());
    }
    tap.expect_silence()
}

#[test]
fn sockets_made_before_attachment_are_subject_to_the_rules() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut probe = sandbox.probe()?;
    probe.tcp(ORIGIN.v4(ECHO))?.echo()?.call("keep")?;
    probe.call("socket tcp 4")?;

    let _agent = enforce(&lab, &sandbox, &[ALLOW_ECHO, DENY_OTHER])?;
    assert_denied(probe.connect(OTHER.v4(ECHO)));
    probe.connect(PUBLIC.v4(ECHO))?.echo()?.call("take")?;
    probe.echo()?;
    assert_eq!(sandbox.proxy_targets()?, ["100.65.0.30:7"]);
    Ok(())
}

#[test]
fn a_tcp_socket_gets_a_new_verdict_after_a_disconnect() -> Result<()> {
    let (_lab, sandbox, _agent) = enforced(&[ALLOW_ECHO, DENY_OTHER])?;
    let mut probe = sandbox.probe()?;
    probe.call("socket tcp 4")?;
    for peer in [ORIGIN.v4(ECHO), PUBLIC.v4(ECHO), ORIGIN.v4(ECHO)] {
        assert_eq!(probe.connect(peer)?.echo()?.call("peer")?, peer.to_string());
        probe.call("disconnect")?;
        assert_denied(probe.connect(OTHER.v4(ECHO)));
    }
    assert_eq!(sandbox.proxy_targets()?, ["100.65.0.30:7"]);
    Ok(())
}

#[test]
fn a_socket_accepted_from_outside_cannot_be_reused_to_bypass_the_rules() -> Result<()> {
    let (lab, sandbox, _agent) = enforced(&[DENY_OTHER])?;
    let (mut probe, address) = (sandbox.probe()?, sandbox.host().v4(8000));
    probe.listen(address)?;
    let _client = lab.node().enter(|| Ok(std::net::TcpStream::connect(address)?))?;
    probe.call("accept")?;
    probe.call("disconnect")?;
    assert_denied(probe.connect(OTHER.v4(ECHO)));
    probe.connect(ORIGIN.v4(ECHO))?.echo()?;
    assert_eq!(sandbox.proxy_targets()?, ["203.0.113.10:7"]);
    Ok(())
}

#[test]
fn a_udp_socket_with_one_permitted_peer_gains_no_other() -> Result<()> {
    let (lab, sandbox, _agent) = enforced(&[ALLOW_ECHO])?;
    let (tap, mut probe) = (lab.outside().tap()?, sandbox.probe()?);
    for permitted in [ORIGIN.v4(ECHO), OTHER.v4(53), sandbox.host().v4(9000)] {
        probe.udp(permitted)?;
        assert_denied(probe.send_to(OTHER.v4(ECHO), "marco"));
        assert_denied(probe.connect(OTHER.v4(ECHO))?.send("marco"));
        probe.call("disconnect")?;
        assert_denied(probe.send_to(OTHER.v4(ECHO), "marco"));
    }
    tap.expect_silence()
}
