//! A UDP `connect` sends nothing, so it succeeds. Its first datagram gets the verdict.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use anyhow::{Context, Result};
use culvert_tests::network::{NODE, ORIGIN, OTHER};
use culvert_tests::outside::{ECHO, QUIC};
use culvert_tests::{Agent, Cgroup, Lab, Probe, bpf, errno};
use nix::errno::Errno;
use serde_json::json;

use crate::support::{
    ALLOW_ECHO, assert_denied, enforce, enforced, rules, selecting_boxes, unprotected,
};

const DENY_OTHER: &str = r#"deny: [{name: other, cidrs: [203.0.113.20, "2001:db8::14"]}]"#;
/// Connecting here fails after the hooks have run, if the socket may not broadcast.
const LOCAL_BROADCAST: &str = "connect 127.255.255.255:9";

fn forbid_broadcasts(probe: &mut Probe) -> Result<&mut Probe> {
    probe.option(libc::SOL_SOCKET, libc::SO_BROADCAST, &0_i32.to_ne_bytes())
}

/// The ports of the UDP events, after a last refusal has shown that no earlier one is on its way.
fn udp_events(agent: &Agent, probe: &mut Probe) -> Result<Vec<u64>> {
    errno(probe.datagram(OTHER.v4(1)));
    agent.wait_for_event(&json!({"dst_endpoint": {"port": 1}}))?;
    let events = agent.events()?.into_iter().filter(|one| one["unmapped"]["protocol"] == "udp");
    Ok(events.filter_map(|one| one["dst_endpoint"]["port"].as_u64()).collect())
}

#[test]
fn the_first_datagram_is_refused_and_reported_once_with_its_rule_and_process() -> Result<()> {
    let (lab, sandbox, agent) = enforced(&[DENY_OTHER])?;
    let (tap, mut probe) = (lab.outside().tap()?, sandbox.probe()?);
    for peer in OTHER.every_way(ECHO) {
        let local: SocketAddr = probe.udp(peer)?.call("local")?.parse()?;
        assert!(sandbox.host().has(local.ip()), "{local}");
        assert_eq!(probe.call("peer")?, peer.to_string());
        (0..3).for_each(|_| assert_denied(probe.send("secret")));
    }
    agent.wait_for_event(&json!({
        "action_id": 2,
        "actor": {"process": {"name": "lab-probe"}},
        "dst_endpoint": {"ip": OTHER.v6, "port": ECHO},
        "firewall_rule": {"name": "other"},
    }))?;
    assert_eq!(agent.metrics()?.sum("culvert_connections_total", &[("verdict", "deny")]), 3.0);
    assert_eq!(udp_events(&agent, &mut probe)?, [7, 7, 7, 1]);
    tap.expect_silence()
}

#[test]
fn sorting_a_names_addresses_raises_no_event_and_no_count() -> Result<()> {
    const SORT: &str = "import socket; assert len(socket.getaddrinfo('origin.test', 7)) == 6";
    let (_lab, sandbox, agent) = enforced(&[])?;
    let resolve = "dns: {resolve: [origin.test]}";
    for spec in [&[resolve][..], &[resolve, ALLOW_ECHO], &["mode: audit"]] {
        agent.apply(rules(spec))?;
        sandbox.run(&["python3", "-c", SORT])?.success()?;
    }
    for family in ["culvert_connections_total", "culvert_audit_connections_total"] {
        assert_eq!(agent.metrics()?.sum(family, &[]), 0.0);
    }
    assert_eq!(udp_events(&agent, &mut sandbox.probe()?)?, [1]);
    Ok(())
}

#[test]
fn no_way_of_sending_gets_a_datagram_to_a_denied_peer() -> Result<()> {
    let (origin, other) = (ORIGIN.v4(ECHO), OTHER.v4(ECHO));
    let reconnect = format!("connect {origin}; send 21 more; connect {other}; send 21");
    // Each begins on a socket that has sent an allowed datagram, and is connected to the denied peer.
    let ways = [
        "send 21".to_owned(),
        "send 21 sendmmsg".into(),
        "send 21 uring".into(),
        "send 21 control".into(),
        "send 21 more; send 21".into(),
        "send 21 more; disconnect; send 21".into(),
        reconnect.clone(),
        format!("{LOCAL_BROADCAST}; send 21"),
        "connect 10.77.255.255:7; send 21".into(),
    ];
    let (lab, sandbox) = unprotected()?;
    let (tap, mut probe) = (lab.outside().tap()?, sandbox.probe()?);
    let mut attempt = |way: &str| -> Result<_> {
        forbid_broadcasts(probe.socket("udp", origin)?)?.send_to(origin, "marco")?.receive()?;
        tap.take()?;
        probe.connect(other)?;
        Ok(way.split("; ").map(|call| errno(probe.call(call))).fold(None, |_, last| last))
    };
    let mut diverted = Vec::new();
    for way in &ways {
        assert_eq!(attempt(way)?, None, "{way}");
        // Linux 7.3 sends a corked datagram to the peer for which it was begun.
        let sent = tap.wait_for(|packet| OTHER.has(packet.to) || *way == reconnect);
        diverted.push(OTHER.has(sent.context(way.clone())?.to));
    }
    let _agent = enforce(&lab, &sandbox, &["allow: [{cidrs: [203.0.113.10, 10.77.255.255]}]"])?;
    for (way, is_diverted) in ways.iter().zip(diverted) {
        let error = attempt(way)?;
        assert!(error == Some(Errno::EPERM) || !is_diverted, "{way}: {error:?}");
        assert!(!tap.take()?.iter().any(|packet| OTHER.has(packet.to)), "{way}");
    }
    Ok(())
}

#[test]
fn on_the_nodes_network_a_datagram_does_not_reach_the_node_over_loopback() -> Result<()> {
    let lab = Lab::new()?;
    let cgroup = lab.cgroup_root().child("box")?;
    let mut probe = Probe::bare(&lab, &cgroup, lab.node())?;
    let server = lab.node().enter(|| Ok(UdpSocket::bind("[::]:9000")?))?;
    for peer in NODE.every_way(9000) {
        probe.datagram(peer)?;
        assert_eq!(server.recv(&mut [0; 9])?, 5);
    }

    let agent = lab.agent(&selecting_boxes(&[])).start()?;
    agent.wait_for_metric("culvert_sandboxes", &[], |count| count == 1.0)?;
    for peer in NODE.every_way(9000) {
        assert_denied(probe.datagram(peer));
    }
    forbid_broadcasts(probe.udp(NODE.v4(9000))?)?;
    assert_eq!(errno(probe.call(LOCAL_BROADCAST)), Some(Errno::EACCES));
    assert_denied(probe.send("secret"));
    probe.udp("127.0.0.1:9000".parse()?)?.send("!")?;
    assert_eq!(server.recv(&mut [0; 9])?, 1);
    Ok(())
}

#[test]
fn the_rules_at_the_time_of_the_datagram_decide() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[ALLOW_ECHO])?;
    let (mut revoked, mut granted) = (sandbox.probe()?, sandbox.probe()?);
    revoked.udp(ORIGIN.v4(ECHO))?;
    assert_denied(granted.datagram(OTHER.v4(QUIC)));

    agent.apply(rules(&["allow: [{cidrs: [203.0.113.20]}]"]))?;
    assert_denied(revoked.send("secret"));
    granted.echo()?.echo()?;
    assert_eq!(udp_events(&agent, &mut granted)?, [443, 7, 443, 1]);
    Ok(())
}

#[test]
fn a_denied_service_is_refused_although_its_backend_is_allowed() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let service = Ipv4Addr::new(203, 0, 113, 99);
    let top = Cgroup::at(lab.cgroup_root().path().parent().context("no parent")?);
    let _balancer = bpf::balance(&top, service, ORIGIN.v4)?;
    let mut probe = sandbox.probe()?;
    probe.udp((service, ECHO).into())?.echo()?;

    let (agent, tap) = (enforce(&lab, &sandbox, &[ALLOW_ECHO])?, lab.outside().tap()?);
    probe.udp((service, ECHO).into())?;
    (0..2).for_each(|_| assert_denied(probe.send("secret")));
    agent.wait_for_event(&json!({"action_id": 2, "dst_endpoint": {"ip": service}}))?;
    tap.expect_silence()
}
