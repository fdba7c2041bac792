//! A guarded sandbox works as any other, and its guard is attached only while a policy enforces.

use std::io::{Read, Write};
use std::net::TcpStream;

use anyhow::Result;
use culvert_tests::network::ORIGIN;
use culvert_tests::outside::{ECHO, PAGE};
use culvert_tests::{Container, Lab, TIMEOUT, policy, run, wait_until};
use serde_json::json;

use super::{Forger, capable, datagram, dropped, enforce_classic, guarded};
use crate::support::{ALLOW_ECHO, enforce, rules};

/// Whether a forged frame reaches the origin.
fn leaks(lab: &Lab, sandbox: &Container) -> Result<bool> {
    let (tap, mut probe) = (lab.outside().tap()?, sandbox.probe()?);
    Forger::new(lab, sandbox)?.send(&datagram(sandbox))?;
    // The frame was sent first, so it has arrived by the time that this is answered.
    probe.tcp(ORIGIN.v4(ECHO))?.echo()?;
    Ok(tap.take()?.iter().any(|packet| packet.protocol == 17))
}

fn tc(lab: &Lab, arguments: &str) -> Result<String> {
    run(lab.on_node("tc")?.args(arguments.split(' ')))?.success()
}

/// Whether the guard has a pinned tcx link, or a classic filter on the node's end of the veth.
fn is_attached(lab: &Lab, sandbox: &Container) -> Result<bool> {
    let filters = |direction| tc(lab, &format!("filter show dev {} {direction}", sandbox.veth()));
    let has_filter = !(filters("ingress")? + &filters("egress")?).is_empty();
    Ok(has_filter || lab.pins()?.iter().any(|pin| pin.contains("posts/")))
}

#[test]
fn the_proxy_and_allowed_flows_pass_in_both_families() -> Result<()> {
    for capabilities in [["NET_RAW"], ["NET_ADMIN"]] {
        let (_lab, sandbox, agent) = guarded(&capabilities, &[ALLOW_ECHO])?;
        assert_eq!(agent.wait_for_proxy(&sandbox)?["guard"]["interfaces"], json!([sandbox.veth()]));
        assert_eq!(sandbox.curl("http://origin.test/")?.success()?, PAGE);
        let mut probe = sandbox.probe()?;
        for address in ORIGIN.every_way(ECHO) {
            probe.tcp(address)?.echo()?.udp(address)?.echo()?;
            assert_eq!(probe.socket("udp", address)?.send_to(address, "marco")?.text()?, "marco");
        }
    }
    Ok(())
}

#[test]
fn a_datagram_passes_in_fragments() -> Result<()> {
    let (_lab, sandbox, _agent) = guarded(&["NET_ADMIN"], &[ALLOW_ECHO])?;
    let mut probe = sandbox.probe()?;
    for address in [ORIGIN.v4(ECHO), ORIGIN.v6(ECHO)] {
        // The IPv4 datagram's last fragment holds one byte.
        let data = [7; 1473];
        assert_eq!(probe.udp(address)?.send(data)?.receive()?, data);
    }
    Ok(())
}

#[test]
fn the_agents_own_look_ups_and_dials_pass() -> Result<()> {
    let (_lab, sandbox, _agent) = guarded(&["NET_ADMIN"], &["allow: [{hosts: [origin.test]}]"])?;
    assert_eq!(sandbox.curl("http://origin.test/")?.success()?, PAGE);
    assert!(sandbox.proxy_targets()?.is_empty());
    Ok(())
}

#[test]
fn inbound_connections_are_answered_or_refused_as_without_it() -> Result<()> {
    for start in [enforce, enforce_classic] {
        let (lab, sandbox) = capable(&["NET_ADMIN"])?;
        let (_agent, mut server) = (start(&lab, &sandbox, &[])?, sandbox.probe()?);
        for address in [sandbox.host().v4(8080), sandbox.host().v6(8080)] {
            let call = || {
                lab.outside().network().enter(|| Ok(TcpStream::connect_timeout(&address, TIMEOUT)))
            };
            assert_eq!(call()?.unwrap_err().kind(), std::io::ErrorKind::ConnectionRefused);
            server.listen(address)?;
            let (mut client, mut answer) = (call()??, String::new());
            client.set_read_timeout(Some(TIMEOUT))?;
            client.write_all(b"ping")?;
            server.call("accept")?;
            assert_eq!(server.text()?, "ping");
            server.send("pong")?.call("close")?;
            client.read_to_string(&mut answer)?;
            assert_eq!(answer, "pong");
        }
    }
    Ok(())
}

/// Without the filter towards the sandbox, a SYN arrives as it does by `bpf_redirect_peer`.
#[test]
fn a_syn_that_skips_the_nodes_end_is_answered_unless_the_sandbox_could_have_forged_it() -> Result<()>
{
    for (capability, answered) in [("NET_RAW", true), ("NET_ADMIN", false)] {
        let (lab, sandbox) = capable(&[capability])?;
        let (mut agent, mut server) = (enforce_classic(&lab, &sandbox, &[])?, sandbox.probe()?);
        agent.kill()?;
        tc(&lab, &format!("filter delete dev {} egress", sandbox.veth()))?;
        let (address, tap) = (sandbox.host().v4(8080), lab.outside().tap()?);
        server.listen(address)?;
        let timeout = if answered { TIMEOUT } else { std::time::Duration::from_secs(2) };
        let call =
            lab.outside().network().enter(|| Ok(TcpStream::connect_timeout(&address, timeout)))?;
        assert_eq!((call.is_ok(), !tap.take()?.is_empty()), (answered, answered));
    }
    Ok(())
}

#[test]
fn a_guard_that_was_detached_is_attached_again() -> Result<()> {
    let (lab, sandbox) = capable(&["NET_RAW"])?;
    assert!(leaks(&lab, &sandbox)?);
    let agent = lab.agent(&rules(&[ALLOW_ECHO])).args(&["--audit-interval", "1"]).start()?;
    let remove = match agent.wait_for_proxy(&sandbox)?["guard"]["hook"].as_str() {
        Some("tcx") => format!("rm {}/*/posts/*", lab.pin_dir().display()),
        _ => format!("tc qdisc delete dev {} clsact", sandbox.veth()),
    };
    run(lab.on_node("sh")?.args(["-ec", &remove]))?.success()?;
    agent.wait_for_metric("culvert_repairs_total", &[], |now| now >= 1.0)?;
    assert!(!leaks(&lab, &sandbox)?);
    Ok(())
}

#[test]
fn a_connection_closes_fully_after_its_socket_is_gone() -> Result<()> {
    let (lab, sandbox, _agent) = guarded(&["NET_RAW"], &["allow: [{ports: [9000]}]"])?;
    let outside = lab.outside().network();
    let listener = outside.enter(|| Ok(std::net::TcpListener::bind(ORIGIN.v4(9000))?))?;
    sandbox.probe()?.tcp(ORIGIN.v4(9000))?.call("close")?;
    listener.accept()?.0.read_to_end(&mut Vec::new())?;
    wait_until("the last ACK", || {
        let listed = run(lab.command(outside, "ss")?.args(["-Htn", "state", "last-ack"]))?;
        Ok(listed.success()?.is_empty())
    })
}

#[test]
fn the_guard_outlives_the_agent_and_ends_with_cleanup() -> Result<()> {
    for start in [enforce, enforce_classic] {
        let (lab, sandbox) = capable(&["NET_RAW"])?;
        let mut agent = start(&lab, &sandbox, &[ALLOW_ECHO])?;
        agent.restart()?;
        agent.wait_for_proxy(&sandbox)?;
        agent.kill()?;
        assert!(is_attached(&lab, &sandbox)? && !leaks(&lab, &sandbox)?);
        lab.cleanup()?.success()?;
        assert!(!is_attached(&lab, &sandbox)? && leaks(&lab, &sandbox)?);
    }
    Ok(())
}

#[test]
fn the_guard_is_detached_when_the_policy_only_audits_or_no_longer_selects() -> Result<()> {
    for start in [enforce, enforce_classic] {
        let (lab, sandbox) = capable(&["NET_RAW"])?;
        let agent = start(&lab, &sandbox, &[ALLOW_ECHO])?;
        for relaxed in [rules(&["mode: audit"]), policy::named("lab", "/none", &[])] {
            agent.apply(relaxed)?;
            assert!(!is_attached(&lab, &sandbox)? && leaks(&lab, &sandbox)?);
            agent.apply(rules(&[ALLOW_ECHO]))?;
            assert!(is_attached(&lab, &sandbox)? && !leaks(&lab, &sandbox)?);
        }
    }
    Ok(())
}

#[test]
fn a_filter_that_is_no_longer_first_is_moved_to_the_front() -> Result<()> {
    let (lab, sandbox) = capable(&["NET_RAW"])?;
    assert!(leaks(&lab, &sandbox)?);
    let agent = lab.agent(&rules(&[ALLOW_ECHO])).env("CULVERT_CLASSIC_TC", "1");
    let agent = agent.args(&["--audit-interval", "1"]).start()?;
    agent.wait_for_proxy(&sandbox)?;
    let place = format!("dev {} ingress", sandbox.veth());
    // A classic BPF program that matches every frame, and so ends the tc chain.
    let overtake =
        format!("tc filter add {place} prio 1 handle 1 bpf bytecode '1,6 0 0 4294967295'");
    run(lab.on_node("sh")?.args(["-ec", &overtake]))?.success()?;
    agent.wait_for_metric("culvert_repairs_total", &[], |now| now >= 1.0)?;
    assert!(!leaks(&lab, &sandbox)?);
    // The program that drops packets while the guard is re-attached must be gone again.
    let filters = tc(&lab, &format!("filter show {place}"))?;
    assert_eq!(filters.matches(" direct-action ").count(), 1, "{filters}");
    Ok(())
}

#[test]
fn sandboxes_that_share_a_network_share_its_guard() -> Result<()> {
    let (lab, sandbox, agent) = guarded(&["NET_RAW"], &[ALLOW_ECHO])?;
    let second =
        lab.container("box-2").in_network_of(&sandbox).capabilities(&["NET_RAW"]).start()?;
    agent.wait_for_sandbox(&second, |status| status["guard"].is_object())?;
    second.probe()?.tcp(ORIGIN.v4(ECHO))?.echo()?;
    drop(second);
    wait_until("its release", || Ok(agent.sandbox("/box-2")?.is_none()))?;
    dropped(&agent, 1, || Forger::new(&lab, &sandbox)?.send(&datagram(&sandbox)).map(drop))
}
