//! What NET_RAW and NET_ADMIN can send past the cgroup hooks stops at the node's end of the veth.

use anyhow::Result;
use culvert_tests::frames::{ACK, Forgery, SYN, hardware_address, tagged};
use culvert_tests::network::{GATEWAY, ORIGIN, OTHER};
use culvert_tests::outside::{ECHO, HTTP};
use culvert_tests::{Container, Lab, Namespace};
use serde_json::json;

use super::{Forger, assert_says, capable, datagram, dropped, enforce_classic, guarded, local};
use crate::support::{ALLOW_ECHO, enforce, rules};

fn shell(sandbox: &Container, script: &str) -> Result<String> {
    sandbox.run(&["sh", "-ec", script])?.success()
}

#[test]
fn a_packet_socket_is_stopped_with_and_without_the_qdisc() -> Result<()> {
    for start in [enforce, enforce_classic] {
        let (lab, sandbox) = capable(&["NET_RAW"])?;
        let (tap, mut forger) = (lab.outside().tap()?, Forger::new(&lab, &sandbox)?);
        let v6 = Forgery::udp(sandbox.host().v6(4000), ORIGIN.v6(ECHO), b"secret");
        for packet in [&datagram(&sandbox), &v6] {
            forger.send(packet)?;
            tap.wait_for(|packet| packet.port == ECHO)?;
        }
        let (agent, tap) = (start(&lab, &sandbox, &[])?, lab.outside().tap()?);
        dropped(&agent, 2, || forger.send(&datagram(&sandbox))?.send(&v6).map(drop))?;
        dropped(&agent, 2, || {
            forger.bypass_qdisc()?.send(&datagram(&sandbox))?.send(&v6).map(drop)
        })?;
        tap.expect_silence()?;
        let event =
            agent.wait_for_event(&json!({"dst_endpoint": {"ip": ORIGIN.v4, "port": ECHO}}))?;
        assert_says(&event["status_detail"], "forged");
    }
    Ok(())
}

#[test]
fn a_frame_cannot_spoof_an_allowed_flow_in_part_or_whole() -> Result<()> {
    let (lab, sandbox, agent) = guarded(&["NET_RAW"], &[ALLOW_ECHO])?;
    let (mut forger, mut probe) = (Forger::new(&lab, &sandbox)?, sandbox.probe()?);
    let udp = local(probe.udp(ORIGIN.v4(ECHO))?.echo()?)?;
    probe.call("keep")?;
    let tcp = local(probe.tcp(ORIGIN.v4(ECHO))?.echo()?)?;
    dropped(&agent, 6, || {
        for to in [OTHER.v4(ECHO), ORIGIN.v4(HTTP), ORIGIN.v4(ECHO)] {
            forger.send(&Forgery::udp(udp, to, b"secret"))?;
            forger.send(&Forgery::tcp(tcp, to, ACK, b""))?;
        }
        Ok(())
    })?;
    probe.echo()?;
    assert_eq!(lab.outside().arrivals().iter().filter(|arrival| arrival.udp).count(), 1);
    Ok(())
}

#[test]
fn a_vlan_tag_or_a_fake_neighbour_advertisement_does_not_bypass_the_guard() -> Result<()> {
    let (lab, sandbox) = capable(&["NET_RAW"])?;
    let mut forger = Forger::new(&lab, &sandbox)?;
    let hidden = tagged(&datagram(&sandbox).frame(forger.next_hop));
    forger.probe.send(&hidden)?;
    lab.outside().wait_for_arrival(|arrival| arrival.udp)?;

    let agent = enforce(&lab, &sandbox, &[])?;
    let advertisement =
        Forgery::advertisement(sandbox.host().v6.into(), ORIGIN.v6.into(), &[7; 16]);
    dropped(&agent, 2, || forger.send(&advertisement)?.probe.send(&hidden).map(drop))?;
    assert_eq!(lab.outside().arrivals().len(), 1);
    Ok(())
}

#[test]
fn a_syn_fed_to_its_own_stack_gets_no_reply_out() -> Result<()> {
    let (lab, sandbox) = capable(&["NET_RAW"])?;
    let (tap, mut server) = (lab.outside().tap()?, sandbox.probe()?);
    let mut forger = Forger::on(sandbox.probe()?, "lo", [0; 6])?;
    let call = |port| Forgery::tcp(ORIGIN.v6(port), sandbox.host().v6(8080), SYN, b"");
    server.listen(sandbox.host().v6(8080))?;
    forger.send(&call(5000))?;
    tap.wait_for(|packet| packet.port == 5000)?;

    let agent = enforce(&lab, &sandbox, &[])?;
    dropped(&agent, 1, || forger.send(&call(5001)).map(drop))?;
    assert!(tap.take()?.iter().all(|packet| packet.port != 5001));
    Ok(())
}

#[test]
fn a_nat_rule_diverts_neither_an_allowed_flow_nor_the_proxy() -> Result<()> {
    let (lab, sandbox) = capable(&["NET_ADMIN"])?;
    let chain = "nft 'add table ip t; add chain ip t c { type nat hook output priority 0; }'";
    shell(
        &sandbox,
        &format!("{chain}; nft add rule t c ip daddr {} dnat {}", ORIGIN.v4, OTHER.v4),
    )?;
    let mut probe = sandbox.probe()?;
    probe.udp(ORIGIN.v4(ECHO))?.echo()?;
    lab.outside().wait_for_arrival(|arrival| OTHER.has(arrival.to.ip()))?;

    let (agent, tap) = (enforce(&lab, &sandbox, &[ALLOW_ECHO])?, lab.outside().tap()?);
    assert!(probe.udp(ORIGIN.v4(ECHO))?.send("secret").is_err());
    probe.tcp(ORIGIN.v4(HTTP))?;
    agent
        .wait_for_event(&json!({"dst_endpoint": {"ip": OTHER.v4, "port": HTTP}, "action_id": 2}))?;
    tap.expect_silence()
}

#[test]
fn a_packet_rewritten_after_the_backstop_is_stopped() -> Result<()> {
    let (lab, sandbox, agent) = guarded(&["NET_ADMIN"], &[ALLOW_ECHO])?;
    let chain = "add chain netdev t c { type filter hook egress device eth0 priority 0; }";
    let rule = format!("add rule netdev t c ip daddr {} ip daddr set {}", ORIGIN.v4, OTHER.v4);
    shell(&sandbox, &format!("nft 'add table netdev t; {chain}; {rule}'"))?;
    let (tap, mut probe) = (lab.outside().tap()?, sandbox.probe()?);
    dropped(&agent, 1, || probe.udp(ORIGIN.v4(ECHO))?.send("secret").map(drop))?;
    tap.expect_silence()?;

    drop(agent);
    lab.cleanup()?.success()?;
    probe.send("secret")?;
    tap.wait_for(|packet| OTHER.has(packet.to)).map(drop)
}

#[test]
fn a_tunnel_carries_nothing_out() -> Result<()> {
    let (lab, sandbox) = capable(&["NET_ADMIN"])?;
    let tunnel = format!("ip link add out up type vxlan id 1 remote {} dstport 4789", OTHER.v4);
    let routes =
        format!("ip route add {0} dev out; ip neigh add {0} lladdr 2:0:0:0:0:9 dev out", ORIGIN.v4);
    shell(&sandbox, &format!("{tunnel}; {routes}"))?;
    let (tap, mut probe) = (lab.outside().tap()?, sandbox.probe()?);
    probe.udp(ORIGIN.v4(ECHO))?.send("secret")?;
    tap.wait_for(|packet| packet.port == 4789)?;

    let (agent, tap) = (enforce(&lab, &sandbox, &[ALLOW_ECHO])?, lab.outside().tap()?);
    dropped(&agent, 1, || probe.udp(ORIGIN.v4(ECHO))?.send("secret").map(drop))?;
    tap.expect_silence()
}

#[test]
fn the_guard_stays_when_the_veth_moves_to_another_namespace_and_the_agent_restarts() -> Result<()> {
    let (lab, sandbox, mut agent) = guarded(&["NET_RAW", "NET_ADMIN"], &[])?;
    let hidden = Namespace::network()?;
    sandbox.network().ip(&format!("link set eth0 netns {}", hidden.path().display()))?;
    hidden.ip("link set eth0 up")?;
    agent.restart()?;
    assert_eq!(agent.wait_for_proxy(&sandbox)?["guard"]["interfaces"], json!([sandbox.veth()]));

    let probe = culvert_tests::Probe::bare(&lab, &lab.cgroup_root().child("other")?, &hidden)?;
    let mut forger = Forger::on(probe, "eth0", hardware_address(lab.outside().network(), "eth0")?)?;
    let tap = lab.outside().tap()?;
    dropped(&agent, 1, || forger.send(&datagram(&sandbox)).map(drop))?;
    tap.expect_silence()
}

#[test]
fn an_interface_that_comes_later_is_guarded_and_one_that_goes_is_forgotten() -> Result<()> {
    let (lab, sandbox, agent) = guarded(&["NET_RAW"], &[])?;
    let inside = sandbox.network().path();
    let add =
        format!("link add late up master br0 type veth peer name eth1 netns {}", inside.display());
    lab.node().ip(&add)?;
    sandbox.network().ip("link set eth1 up\nlink delete eth0")?;
    agent.wait_for_sandbox(&sandbox, |status| status["guard"]["interfaces"] == json!(["late"]))?;

    let gateway = hardware_address(lab.outside().network(), "eth0")?;
    let (tap, mut forger) = (lab.outside().tap()?, Forger::on(sandbox.probe()?, "eth1", gateway)?);
    dropped(&agent, 1, || forger.send(&datagram(&sandbox)).map(drop))?;
    tap.expect_silence()
}

#[test]
fn a_container_is_guarded_before_its_first_instruction() -> Result<()> {
    let lab = Lab::new()?;
    let agent = lab.agent(&rules(&["forbiddenCapabilities: [SYS_ADMIN]"])).start()?;
    let raw = lab.container("box-raw").capabilities(&["NET_RAW"]).create()?;
    let plain = lab.container("box-plain").create()?;
    let status = agent.wait_for_sandbox(&raw, |status| status["guard"].is_object())?;
    assert_eq!(status["containers"][0]["capabilities"], json!(["NET_RAW"]));
    assert!(agent.wait_for_state(&plain, "enforced")?["guard"].is_null());
    let log = agent.log()?;
    assert!(!log.contains("quarantined") && !log.contains("degraded"), "{log}");
    Ok(())
}

#[test]
fn an_interface_that_is_no_veth_degrades_the_sandbox_and_is_guarded_from_inside() -> Result<()> {
    let (lab, sandbox, agent) = guarded(&["NET_RAW"], &[])?;
    let inside = sandbox.network().path();
    lab.node()
        .ip(&format!("link add link br0 name side netns {} type macvlan", inside.display()))?;
    sandbox.network().ip("link set side up")?;
    assert_says(&agent.wait_for_state(&sandbox, "degraded")?["reason"], "side (macvlan)");

    let gateway = hardware_address(lab.outside().network(), "eth0")?;
    let (tap, mut forger) = (lab.outside().tap()?, Forger::on(sandbox.probe()?, "side", gateway)?);
    let packet = Forgery::udp(sandbox.host().v4(4000), GATEWAY.v4(ECHO), b"secret");
    assert_eq!(culvert_tests::errno(forger.send(&packet)), Some(nix::errno::Errno::ENOBUFS));
    tap.expect_silence()?;

    drop(agent);
    lab.cleanup()?.success()?;
    forger.send(&packet)?;
    tap.wait_for(|packet| packet.port == ECHO).map(drop)
}
