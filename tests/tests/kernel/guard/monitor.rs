//! `enforced` is measured: one packet that nothing cleared takes it away, whatever the cause.

use std::net::{TcpStream, UdpSocket};

use anyhow::Result;
use culvert_tests::frames::hardware_address;
use culvert_tests::network::{ORIGIN, Port};
use culvert_tests::outside::ECHO;
use culvert_tests::{Agent, Container, Lab, Namespace, Probe, TIMEOUT, bpf, run};
use serde_json::{Value, json};

use super::{Forger, assert_says, datagram, dropped, enforce_classic};
use crate::support::{ALLOW_ECHO, command, enforce, enforced, gets_out, rules, unprotected};

const UNACCOUNTED: &str = "culvert_unaccounted_packets_total";

/// A root process in the sandbox's network namespace and outside its cgroup.
fn outsider(lab: &Lab, sandbox: &Container) -> Result<Probe> {
    Probe::bare(lab, &lab.cgroup_root().child("other")?, sandbox.network())
}

/// Waits until the state, an event and the metric all show a leak with this likely cause.
fn expect_leak(agent: &Agent, sandbox: &Container, cause: &str) -> Result<Value> {
    agent.allow_leaks();
    assert_says(&agent.wait_for_state(sandbox, "degraded")?["reason"], cause);
    agent.wait_for_metric(UNACCOUNTED, &[("sandbox", sandbox.name())], |count| count >= 1.0)?;
    let is_about_it = |event: &Value| event["status_detail"].to_string().contains(cause);
    culvert_tests::wait_for("the leak's event", || {
        Ok(agent.events()?.into_iter().find(is_about_it))
    })
}

#[test]
fn a_process_outside_the_cgroup_keeps_its_traffic_and_degrades_the_sandbox() -> Result<()> {
    for start in [enforce, enforce_classic] {
        let (lab, sandbox) = unprotected()?;
        let mut agent = start(&lab, &sandbox, &[])?;
        let status = agent.wait_for_proxy(&sandbox)?;
        let measured = json!({"measured": true, "interfaces": [sandbox.veth()], "reason": null});
        assert_eq!((&status["measurement"], &status["guard"]), (&measured, &Value::Null));

        outsider(&lab, &sandbox)?.udp(ORIGIN.v4(ECHO))?.echo()?;
        let event = expect_leak(&agent, &sandbox, "outside its cgroup")?;
        assert_eq!(event["dst_endpoint"], json!({"ip": ORIGIN.v4, "port": ECHO}));
        assert_eq!(agent.metrics()?.sum(UNACCOUNTED, &[]), 1.0);

        agent.restart()?;
        assert!(agent.wait_for_state(&sandbox, "degraded")?["guard"].is_null());
        outsider(&lab, &sandbox)?.tcp(ORIGIN.v6(ECHO))?.echo()?;
    }
    Ok(())
}

#[test]
fn a_packet_sockets_first_frame_is_dropped_and_raises_the_guard() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let next_hop = hardware_address(lab.outside().network(), "eth0")?;
    let mut forger = Forger::on(outsider(&lab, &sandbox)?, "eth0", next_hop)?;
    forger.send(&datagram(&sandbox))?;
    lab.outside().wait_for_arrival(|arrival| arrival.udp)?;

    let (mut agent, tap) = (enforce(&lab, &sandbox, &[])?, lab.outside().tap()?);
    dropped(&agent, 1, || forger.send(&datagram(&sandbox)).map(drop))?;
    expect_leak(&agent, &sandbox, "packet socket")?;
    for _ in 0..2 {
        let status = agent.wait_for_sandbox(&sandbox, |status| status["guard"].is_object())?;
        assert_says(&status["guard"]["reason"], "packet socket");
        dropped(&agent, 1, || forger.probe.udp(ORIGIN.v4(ECHO))?.send("secret").map(drop))?;
        agent.restart()?;
    }
    tap.expect_silence()?;
    sandbox.curl("http://origin.test/")?.success().map(drop)
}

#[test]
fn a_leak_shows_when_root_detaches_the_hooks() -> Result<()> {
    let (lab, sandbox, agent) = enforced(&[])?;
    let (links, mut probe) = (bpf::links(&lab, sandbox.cgroup())?, sandbox.probe()?);
    assert!(!gets_out(&mut probe)?);
    for hook in ["connect4", "backstop"] {
        bpf::tool(&lab, &format!("link detach pinned {}/{hook}", links.display()))?;
    }
    assert!(gets_out(&mut probe)?);
    expect_leak(&agent, &sandbox, "hooks were detached").map(drop)
}

#[test]
fn gro_on_the_nodes_end_keeps_the_traffic_and_is_named() -> Result<()> {
    let (lab, sandbox, agent) = enforced(&[ALLOW_ECHO])?;
    // A veth gives a packet to GRO, and so takes its socket away, only if its peer has no TSO.
    run(lab.command(sandbox.network(), "ethtool")?.args(["-K", "eth0", "tso", "off"]))?
        .success()?;
    run(lab.on_node("ethtool")?.args(["-K", sandbox.veth(), "gro", "on"]))?.success()?;
    sandbox.probe()?.tcp(ORIGIN.v4(ECHO))?.echo()?;
    expect_leak(&agent, &sandbox, "GRO").map(drop)
}

#[test]
fn sandboxes_that_share_a_network_namespace_share_its_measurement() -> Result<()> {
    let (lab, first, agent) = enforced(&[ALLOW_ECHO])?;
    let second = lab.container("box-2").in_network_of(&first).start()?;
    agent.wait_for_state(&second, "enforced")?;
    assert!(gets_out(&mut first.probe()?)? && gets_out(&mut second.probe()?)?);
    assert_eq!(agent.metrics()?.sum(UNACCOUNTED, &[]), 0.0);
    agent.allow_leaks();
    assert!(gets_out(&mut outsider(&lab, &first)?)?);
    [first, second].iter().try_for_each(|one| agent.wait_for_state(one, "degraded").map(drop))
}

#[test]
fn the_kernels_own_replies_leave_and_are_not_counted() -> Result<()> {
    let (lab, sandbox, agent) = enforced(&[])?;
    let (outside, own) = (lab.outside().network(), sandbox.host());
    for size in ["56", "4000"] {
        run(lab.command(outside, "ping")?.args(["-c1", "-s", size, &own.v4.to_string()]))?
            .success()?;
    }
    let closed_udp = outside.enter(|| {
        let socket = UdpSocket::bind("0.0.0.0:0")?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        socket.connect(own.v4(9))?;
        socket.send(b"anybody?")?;
        Ok(socket.recv(&mut [0]).unwrap_err().kind())
    })?;
    assert_eq!(closed_udp, std::io::ErrorKind::ConnectionRefused);
    let mut server = sandbox.probe()?;
    for address in [own.v4(8080), own.v6(8080)] {
        let call = || outside.enter(|| Ok(TcpStream::connect_timeout(&address, TIMEOUT)));
        assert_eq!(call()?.unwrap_err().kind(), std::io::ErrorKind::ConnectionRefused);
        server.listen(address)?;
        let mut client = call()??;
        server.call("accept")?;
        server.send("bye")?.call("close")?;
        assert_eq!(std::io::read_to_string(&mut client)?, "bye");
    }
    // Joining a group makes the kernel send IGMP and MLD reports.
    let tap = lab.outside().tap()?;
    sandbox.network().ip(
        "address add 239.1.2.3/32 dev eth0 autojoin\naddress add ff05::7/128 dev eth0 autojoin",
    )?;
    sandbox.curl("http://origin.test/")?.success()?;
    tap.wait_for(|packet| packet.port == 80)?;
    assert_eq!(agent.metrics()?.sum(UNACCOUNTED, &[]), 0.0);
    Ok(())
}

#[test]
fn status_says_where_it_cannot_measure() -> Result<()> {
    let (lab, network) = (Lab::new()?, Namespace::network()?);
    network.ip("link set lo up\ntuntap add tap0 mode tap")?;
    let port = Port { host: ORIGIN, veth: String::new() };
    let sandbox = lab.container("box").network(&network, port).start()?;
    let agent = lab.agent(&rules(&[])).start()?;
    let status = agent.wait_for_state(&sandbox, "enforced")?;
    assert_eq!(status["measurement"]["measured"], false);
    assert_says(&status["measurement"]["reason"], "tap0");
    assert!(command(&lab, "status")?.success()?.contains("not measured"));
    Ok(())
}
