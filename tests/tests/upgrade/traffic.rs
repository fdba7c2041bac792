//! Streams, names, counters and rules survive an upgrade from the released agent.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::Result;
use culvert_tests::frames::{Forgery, hardware_address};
use culvert_tests::network::{ORIGIN, OTHER, PUBLIC};
use culvert_tests::outside::{ECHO, GREETER, SOURCE};
use culvert_tests::{Agent, Container, Lab, Probe, Proxy, bpf, run, wait_until};

use crate::support::{ALLOW_ECHO, assert_denied, assert_failed, assert_reset, gets_out, rules};
use crate::{hand_over, kill_and_adopt, released_binary};

const ALLOW_HOST: &str = "allow: [{cidrs: [203.0.113.10], ports: [7]}, {hosts: [allowed.test]}]";
const DENY_MAIL: &str = "deny: [{name: mail, ports: [25]}]";
/// A download of this size stalls until it is read, so an upgrade happens in the middle of it.
const SIZE: u64 = 48 << 20;

/// A sandbox under the released agent.
struct Node {
    sandbox: Container,
    lab: Lab,
}

/// One open connection for each path that traffic can take.
struct Streams {
    /// An address rule allows it, so it involves no agent.
    direct: Probe,
    /// The kernel opened it through the proxy.
    tunnel: Probe,
    /// The agent's relay carries it to the proxy, as it does the first dial of an address.
    relayed: Probe,
    /// A host rule allows it, so the relay carries it to the host.
    relayed_to_host: Probe,
}

impl Node {
    fn start(capabilities: &[&str]) -> Result<(Self, Agent)> {
        let lab = Lab::new()?;
        let sandbox = lab.container("box").capabilities(capabilities).proxy(Proxy::strict(&[]));
        let sandbox = sandbox.start()?;
        let agent =
            lab.agent(&rules(&[ALLOW_HOST, DENY_MAIL])).binary(released_binary()?).start()?;
        agent.wait_for_proxy(&sandbox)?;
        Ok((Self { sandbox, lab }, agent))
    }

    fn open_streams(&self, agent: &Agent) -> Result<Streams> {
        let probe = || self.sandbox.probe();
        let (mut direct, mut tunnel) = (probe()?, probe()?);
        let (mut relayed, mut relayed_to_host) = (probe()?, probe()?);
        direct.tcp(ORIGIN.v4(ECHO))?.echo()?;
        tunnel.dial("tunnel.test", ECHO)?.echo()?;
        relayed.tcp(OTHER.v4(ECHO))?.echo()?;
        relayed_to_host.dial("allowed.test", ECHO)?.echo()?;
        assert_eq!(self.sandbox.proxy_targets()?, ["tunnel.test:7", "203.0.113.20:7"]);
        assert_eq!(agent.kernel_tunnels()?, 1.0);
        Ok(Streams { direct, tunnel, relayed, relayed_to_host })
    }
}

/// The value of each counter that belongs to a sandbox.
fn counters(agent: &Agent) -> Result<BTreeMap<String, f64>> {
    let metrics = agent.metrics()?;
    let own =
        metrics.series().filter(|(name, _)| name.contains("_total{") && name.contains("/box"));
    Ok(own.map(|(name, value)| (name.to_owned(), value)).collect())
}

#[test]
fn every_kind_of_stream_survives_a_handover_and_ends_when_its_rule_is_revoked() -> Result<()> {
    for capabilities in [&[][..], &["NET_RAW"]] {
        let (node, old) = Node::start(capabilities)?;
        let Streams { direct, tunnel, relayed, relayed_to_host } = node.open_streams(&old)?;
        let mut streams = [direct, tunnel, relayed, relayed_to_host];

        let new = hand_over(old)?;
        streams.iter_mut().try_for_each(|stream| stream.echo().map(drop))?;
        assert_eq!(node.sandbox.proxy_targets()?.len(), 2);
        new.wait_for_metric("culvert_relay_connections", &[], |open| open == 3.0)?;

        new.apply(rules(&["deny: [{ports: [7]}]"]))?;
        let [direct, others @ ..] = &mut streams;
        assert_failed(direct.echo());
        others.iter_mut().for_each(|stream| assert_reset(stream.receive()));
    }
    Ok(())
}

#[test]
fn downloads_in_progress_lose_no_byte_in_a_handover() -> Result<()> {
    let (node, old) = Node::start(&[])?;
    let (mut tunnel, mut relayed) = (node.sandbox.probe()?, node.sandbox.probe()?);
    tunnel.dial("tunnel.test", SOURCE)?.send(format!("{SIZE}\n"))?;
    relayed.tcp(OTHER.v4(SOURCE))?.send(format!("{SIZE}\n"))?;
    old.wait_for_metric("culvert_relay_buffered_bytes", &[], |bytes| bytes > 0.0)?;
    assert_eq!(old.kernel_tunnels()?, 1.0);

    let new = hand_over(old)?;
    for stream in [&mut tunnel, &mut relayed] {
        assert_eq!(stream.call("download")?, SIZE.to_string());
        stream.call("close")?;
    }
    let received = [("direction", "received")];
    new.wait_for_metric("culvert_relay_bytes_total", &received, |sum| sum == 2.0 * SIZE as f64)
}

#[test]
fn only_the_relays_streams_end_when_the_released_agent_is_killed() -> Result<()> {
    for capabilities in [&[][..], &["NET_RAW"]] {
        let (node, old) = Node::start(capabilities)?;
        let mut streams = node.open_streams(&old)?;

        let new = kill_and_adopt(old)?;
        streams.direct.echo()?;
        streams.tunnel.echo()?;
        assert_failed(streams.relayed.echo());
        assert_failed(streams.relayed_to_host.echo());
        streams.relayed.tcp(PUBLIC.v4(ECHO))?.echo()?;

        new.apply(rules(&["deny: [{ports: [7]}]"]))?;
        assert_failed(streams.direct.echo());
        assert_reset(streams.tunnel.receive());
    }
    Ok(())
}

#[test]
fn an_address_keeps_its_name_and_is_given_to_no_other() -> Result<()> {
    for upgrade in [hand_over, kill_and_adopt] {
        let (node, old) = Node::start(&[])?;
        let mut probe = node.sandbox.probe()?;
        let addresses: [IpAddr; 2] = [probe.resolve("a.test")?, probe.resolve("b.test")?];

        let _new = upgrade(old)?;
        assert!(!addresses.contains(&probe.resolve("later.test")?));
        for address in addresses {
            probe.tcp((address, ECHO).into())?.echo()?;
        }
        assert_eq!(node.sandbox.proxy_targets()?, ["a.test:7", "b.test:7"]);
        assert_eq!([probe.resolve("a.test")?, probe.resolve("b.test")?], addresses);
    }
    Ok(())
}

#[test]
fn counters_keep_their_values_and_go_on_counting() -> Result<()> {
    const DENIED: [(&str, &str); 1] = [("verdict", "deny")];
    for upgrade in [hand_over, kill_and_adopt] {
        let (node, old) = Node::start(&[])?;
        drop(node.open_streams(&old)?);
        let mut probe = node.sandbox.probe()?;
        (0..3).for_each(|_| assert_denied(probe.datagram(OTHER.v4(ECHO))));
        old.wait_for_metric("culvert_relay_connections", &[], |open| open == 0.0)?;
        let before = counters(&old)?;
        assert!(before.values().filter(|&&count| count > 0.0).count() >= 6, "{before:?}");

        let new = upgrade(old)?;
        let mut after = counters(&new)?;
        after.retain(|series, _| before.contains_key(series));
        assert_eq!(after, before);
        assert_denied(probe.datagram(OTHER.v4(ECHO)));
        assert_eq!(new.metrics()?.sum("culvert_connections_total", &DENIED), 4.0);
    }
    Ok(())
}

#[test]
fn rules_apply_throughout_an_upgrade_and_the_released_programs_are_replaced() -> Result<()> {
    for upgrade in [hand_over, kill_and_adopt] {
        let (Node { sandbox, lab }, old) = Node::start(&[])?;
        let (mut probe, released) = (sandbox.probe()?, bpf::attached(&lab, sandbox.cgroup())?);
        let upgrading = std::thread::spawn(move || upgrade(old));
        let mut is_finished = false;
        while !is_finished {
            is_finished = upgrading.is_finished();
            assert!(gets_out(&mut probe)?);
            assert_denied(probe.datagram(OTHER.v4(ECHO)));
            assert_denied(probe.tcp(ORIGIN.v4(GREETER)));
        }
        let new = upgrading.join().expect("the upgrade panicked")?;
        new.wait_for_proxy(&sandbox)?;
        let current = bpf::attached(&lab, sandbox.cgroup())?;
        assert!(!released.is_empty() && released.iter().all(|id| !current.contains(id)));

        new.apply(rules(&["allow: [{cidrs: [203.0.113.0/24]}]"]))?;
        probe.udp(OTHER.v4(ECHO))?.echo()?.tcp(ORIGIN.v4(GREETER))?.text()?;
    }
    Ok(())
}

/// Whether a frame that a packet socket forges reaches the outside.
fn leaks(lab: &Lab, sandbox: &Container) -> Result<bool> {
    let (tap, mut probe) = (lab.outside().tap()?, sandbox.probe()?);
    let forged = Forgery::udp(sandbox.host().v4(4000), OTHER.v4(ECHO), b"secret");
    probe.call("packet-socket eth0")?;
    probe.send(forged.frame(hardware_address(lab.outside().network(), "eth0")?))?;
    // The frame was sent first, so it has arrived by the time that this is answered.
    probe.tcp(ORIGIN.v4(ECHO))?.echo()?;
    Ok(tap.take()?.iter().any(|packet| OTHER.has(packet.to)))
}

/// How many classic tc filters the node's end of the veth and the sandbox's loopback have.
fn filters(lab: &Lab, sandbox: &Container) -> Result<usize> {
    let script = r#"for way in ingress egress; do tc filter show dev "$0" $way; done"#;
    let count = |network, device| -> Result<usize> {
        let listed = run(lab.command(network, "sh")?.args(["-ec", script, device]))?.success()?;
        Ok(listed.matches(" handle ").count())
    };
    Ok(count(lab.node(), sandbox.veth())? + count(sandbox.network(), "lo")?)
}

/// `classic` makes both agents use classic tc filters, as they do on a kernel without tcx.
fn guard_is_adopted(upgrade: fn(Agent) -> Result<Agent>, classic: bool) -> Result<()> {
    let lab = Lab::new()?;
    let sandbox =
        lab.container("box").capabilities(&["NET_RAW"]).proxy(Proxy::strict(&[])).start()?;
    assert!(leaks(&lab, &sandbox)?);
    let old = lab.agent(&rules(&[ALLOW_ECHO])).binary(released_binary()?);
    let old = if classic { old.env("CULVERT_CLASSIC_TC", "1") } else { old }.start()?;
    let guard = old.wait_for_proxy(&sandbox)?["guard"].clone();
    let attached = filters(&lab, &sandbox)?;
    assert!(attached > 0 && !leaks(&lab, &sandbox)?);

    let new = upgrade(old)?;
    let status = new.wait_for_proxy(&sandbox)?;
    assert!(
        ["hook", "interfaces"].iter().all(|key| status["guard"][key] == guard[key]),
        "{status}"
    );
    assert!(!leaks(&lab, &sandbox)?);
    // The released agent has no DNS program.
    wait_until("each filter to be there once", || Ok(filters(&lab, &sandbox)? == attached + 1))?;
    let by_guard = [("by", "guard")];
    new.wait_for_metric("culvert_dropped_packets_total", &by_guard, |count| count >= 2.0)
}

#[test]
fn the_guard_stays_attached_through_a_handover() -> Result<()> {
    [false, true].into_iter().try_for_each(|classic| guard_is_adopted(hand_over, classic))
}

#[test]
fn the_guard_is_adopted_from_a_released_agent_that_was_killed() -> Result<()> {
    [false, true].into_iter().try_for_each(|classic| guard_is_adopted(kill_and_adopt, classic))
}

#[test]
fn the_current_cleanup_removes_all_that_the_released_agent_left() -> Result<()> {
    let (Node { sandbox, lab }, mut old) = Node::start(&["NET_RAW"])?;
    old.kill()?;
    assert!(!lab.pins()?.is_empty() && filters(&lab, &sandbox)? > 0 && !leaks(&lab, &sandbox)?);

    lab.cleanup()?.success()?;
    assert!(lab.pins()?.is_empty() && filters(&lab, &sandbox)? == 0);
    wait_until("the detachment", || Ok(bpf::attached(&lab, sandbox.cgroup())?.is_empty()))?;
    assert!(leaks(&lab, &sandbox)?);
    Ok(())
}
