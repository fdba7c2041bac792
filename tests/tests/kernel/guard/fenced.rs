//! Sandboxes with a kernel of their own, which send nothing but whole frames.

use std::os::unix::fs::symlink;

use anyhow::Result;
use culvert_tests::frames::{ACK, Forgery, SYN};
use culvert_tests::network::{Host, ORIGIN, OTHER, RESOLVER};
use culvert_tests::outside::ECHO;
use culvert_tests::outside::dns::{self, TYPE};
use culvert_tests::{Agent, Container, Lab, Probe};
use serde_json::json;

use super::{Forger, assert_says, datagram, dropped};
use crate::support::{ALLOW_ECHO, command, rules};

/// A container whose first process has the name of gVisor's sentry.
fn sentry(lab: &Lab) -> Result<Container> {
    named_sentry(lab, "box")
}

fn named_sentry(lab: &Lab, name: &str) -> Result<Container> {
    // It has that name from its first `execve`, because the agent ignores a later change of name.
    let link = lab.shared().join("runsc-sandbox");
    if !link.is_symlink() {
        symlink("/usr/bin/sleep", link)?;
    }
    let sentry = ["/shared/runsc-sandbox", "infinity"];
    lab.container(name).capabilities(&["NET_RAW"]).first_process(&sentry).start()
}

/// The sandbox of the tests in [`crate::fence`]. Its probes are outside the cgroup, so they pass no
/// hook, and stand for a virtual machine's Linux.
pub struct Guest(Lab, pub Container);

impl Guest {
    pub const FORGES_FRAMES: bool = true;

    pub fn start(lab: &Lab) -> Result<Self> {
        Ok(Self(lab.clone(), sentry(lab)?))
    }

    pub fn probe(&self) -> Result<Probe> {
        Probe::bare(&self.0, &self.0.cgroup_root().child("guest")?, self.1.network())
    }

    pub fn host(&self) -> Host {
        self.1.host()
    }
}

fn fenced(spec: &[&str]) -> Result<(Lab, Container, Agent)> {
    let lab = Lab::new()?;
    let sandbox = sentry(&lab)?;
    let agent = lab.agent(&rules(spec)).start()?;
    assert!(agent.wait_for_state(&sandbox, "fenced")?["proxy"].is_null());
    Ok((lab, sandbox, agent))
}

#[test]
fn only_frames_that_a_rule_allows_pass_and_a_revoked_rule_stops_them() -> Result<()> {
    let (lab, sandbox, agent) = fenced(&[ALLOW_ECHO])?;
    let (tap, mut forger) = (lab.outside().tap()?, Forger::new(&lab, &sandbox)?);
    let from = sandbox.host().v4(4000);
    let stray =
        [Forgery::udp(from, OTHER.v4(ECHO), b"x"), Forgery::tcp(from, ORIGIN.v4(80), ACK, b"x")];
    dropped(&agent, 2, || forger.bypass_qdisc()?.send(&stray[0])?.send(&stray[1]).map(drop))?;
    tap.expect_silence()?;
    agent.wait_for_event(&json!({"dst_endpoint": {"ip": OTHER.v4}, "action_id": 2}))?;
    forger.send(&datagram(&sandbox))?;
    lab.outside().wait_for_arrival(|arrival| arrival.udp)?;
    agent.wait_for_event(
        &json!({"dst_endpoint": {"ip": ORIGIN.v4, "port": ECHO}, "action_id": 1}),
    )?;

    agent.apply(rules(&[]))?;
    dropped(&agent, 1, || forger.send(&datagram(&sandbox)).map(drop))?;
    assert_eq!(lab.outside().arrivals().len(), 1);
    Ok(())
}

#[test]
fn a_dropped_frame_is_explained_and_the_suggested_rule_lets_it_through() -> Result<()> {
    let (lab, sandbox, agent) = fenced(&[])?;
    let (mut forger, to) = (Forger::new(&lab, &sandbox)?, ORIGIN.v4(ECHO));
    dropped(&agent, 1, || forger.send(&datagram(&sandbox)).map(drop))?;
    agent.wait_for_event(&json!({"dst_endpoint": {"port": ECHO}}))?;
    command(&lab, &format!("explain box {to} --udp --expect deny"))?.success()?;

    agent.apply(rules(&[]) + "---\n" + &command(&lab, "suggest box")?.success()?)?;
    command(&lab, &format!("explain box {to} --udp --expect allow"))?.success()?;
    forger.send(&datagram(&sandbox))?;
    lab.outside().wait_for_arrival(|arrival| arrival.udp).map(drop)
}

#[test]
fn rules_with_uids_only_deny() -> Result<()> {
    let (lab, sandbox, agent) = fenced(&["allow: [{uids: [0, 1000]}]"])?;
    let (tap, mut forger) = (lab.outside().tap()?, Forger::new(&lab, &sandbox)?);
    assert_says(&agent.wait_for_state(&sandbox, "fenced")?["warnings"], "only deny");
    dropped(&agent, 1, || forger.send(&datagram(&sandbox)).map(drop))?;
    agent.apply(rules(&[ALLOW_ECHO, "deny: [{uids: [5]}]"]))?;
    dropped(&agent, 1, || forger.send(&datagram(&sandbox)).map(drop))?;
    tap.expect_silence()?;

    agent.apply(rules(&[ALLOW_ECHO]))?;
    forger.send(&datagram(&sandbox))?;
    tap.wait_for(|packet| packet.port == ECHO).map(drop)
}

#[test]
fn an_inbound_connection_is_answered_and_permits_no_outbound_one() -> Result<()> {
    let (lab, sandbox, agent) = fenced(&[])?;
    let mut server = sandbox.probe()?;
    for own in [sandbox.host().v4(8080), sandbox.host().v6(8080)] {
        server.listen(own)?;
        let outside = lab.cgroup_root().child("caller")?;
        let mut caller = culvert_tests::Probe::bare(&lab, &outside, lab.outside().network())?;
        let peer = super::local(caller.tcp(own)?)?;
        server.call("accept")?;
        server.send("hello")?;
        assert_eq!(caller.text()?, "hello");
        let call = Forgery::tcp(own, peer, SYN, b"");
        dropped(&agent, 1, || Forger::new(&lab, &sandbox)?.send(&call).map(drop))?;
    }
    Ok(())
}

#[test]
fn a_flood_of_new_flows_evicts_no_connection_of_another_sandbox() -> Result<()> {
    let (lab, victim, agent) = fenced(&["allow: [{cidrs: [10.77.0.0/16], ports: [81]}]"])?;
    let (flooder, target) = (named_sentry(&lab, "box-flooder")?, named_sentry(&lab, "box-target")?);
    [&flooder, &target].iter().try_for_each(|one| agent.wait_for_state(one, "fenced").map(drop))?;
    let (mut server, own) = (victim.probe()?, victim.host().v4(8080));
    server.listen(own)?;
    let outside = lab.cgroup_root().child("caller")?;
    let mut caller = Probe::bare(&lab, &outside, lab.outside().network())?;
    caller.tcp(own)?;
    server.call("accept")?;
    server.send("before")?;
    assert_eq!(caller.text()?, "before");

    // Each SYN takes an entry in the table of inbound connections that all sandboxes share.
    let flood = format!(
        "import socket
for port in range(10000, 30000):
    with socket.socket() as one:
        one.setblocking(False); one.bind(('', port)); one.connect_ex(('{}', 81))",
        target.host().v4
    );
    let mut python = lab.command(flooder.network(), "/usr/bin/python3")?;
    culvert_tests::run(python.args(["-c", &flood]))?.success()?;
    assert!(culvert_tests::bpf::entries(&lab, "CALLERS")? > 15_000);
    server.send("after")?;
    assert_eq!(caller.text()?, "after");
    Ok(())
}

#[test]
fn fragments_pass_only_after_a_first_fragment_that_passed() -> Result<()> {
    let (lab, sandbox, agent) = fenced(&[ALLOW_ECHO])?;
    let mut forger = Forger::new(&lab, &sandbox)?;
    let mut orphan = datagram(&sandbox).frame(forger.next_hop);
    // The fragment offset. What follows the header still looks like the allowed ports.
    orphan[21] = 1;
    dropped(&agent, 1, || forger.probe.send(&orphan).map(drop))?;
    for address in [ORIGIN.v4(ECHO), ORIGIN.v6(ECHO)] {
        assert_eq!(forger.probe.udp(address)?.send([7; 4000])?.receive()?, [7; 4000]);
    }
    Ok(())
}

#[test]
fn in_audit_mode_frames_are_reported_and_not_dropped() -> Result<()> {
    let (lab, sandbox, agent) = fenced(&[])?;
    agent.apply(rules(&["mode: audit"]))?;
    Forger::new(&lab, &sandbox)?.send(&datagram(&sandbox))?;
    lab.outside().wait_for_arrival(|arrival| arrival.udp)?;
    let labels = [("protocol", "udp"), ("verdict", "deny")];
    agent.wait_for_metric("culvert_audit_connections_total", &labels, |count| count == 1.0)
}

#[test]
fn a_frame_from_another_address_is_dropped_even_if_a_rule_allows_its_destination() -> Result<()> {
    let (lab, sandbox, agent) = fenced(&[ALLOW_ECHO])?;
    let (tap, mut forger) = (lab.outside().tap()?, Forger::new(&lab, &sandbox)?);
    for (from, to) in [(OTHER.v4(80), ORIGIN.v4(ECHO)), (OTHER.v6(80), ORIGIN.v6(ECHO))] {
        dropped(&agent, 1, || forger.send(&Forgery::tcp(from, to, SYN, b"")).map(drop))?;
        agent.wait_for_event(&json!({"src_endpoint": {"ip": from.ip()}, "action_id": 2}))?;
    }
    tap.expect_silence()
}

#[test]
fn a_frame_cannot_have_a_device_write_its_checksum_over_its_port() -> Result<()> {
    const PACKET_VNET_HDR: i32 = 15;
    let (lab, sandbox, agent) = fenced(&[ALLOW_ECHO])?;
    // The node now completes checksums on the way out, as a real network card would.
    crate::fence::shell(&lab, lab.node(), "ethtool -K veth1 tx off")?;
    let (tap, mut forger) = (lab.outside().tap()?, Forger::new(&lab, &sandbox)?);
    forger.probe.option(libc::SOL_PACKET, PACKET_VNET_HDR, &1_i32.to_ne_bytes())?;
    let mut send = |packet: &Forgery, start: u16, offset: u16| {
        let virtio = [1, 0, 0, start, offset].map(u16::to_le_bytes).concat();
        forger.probe.send([virtio, packet.frame(forger.next_hop)].concat()).map(drop)
    };
    let own = sandbox.host();
    for (from, to, start) in
        [(own.v4(4000), ORIGIN.v4(ECHO), 34), (own.v6(4000), ORIGIN.v6(ECHO), 54)]
    {
        let (udp, tcp) =
            (Forgery::udp(from, to, b"secret"), Forgery::tcp(from, to, ACK, b"secret"));
        // These are the ports, and the flags that make a segment a SYN.
        for (packet, offset) in [(&udp, 0), (&udp, 2), (&tcp, 2), (&tcp, 12)] {
            dropped(&agent, 1, || send(packet, start, offset))?;
        }
        tap.expect_silence()?;
        for (packet, offset) in [(&udp, 6), (&tcp, 16)] {
            send(packet, start, offset)?;
            assert_eq!(tap.wait_for(|packet| packet.to == to.ip())?.port, ECHO);
        }
    }
    Ok(())
}

#[test]
fn seeded_hostile_frames_reach_only_what_a_rule_allows() -> Result<()> {
    let upstream = format!("dns: {{upstreams: [{}]}}", RESOLVER.v4);
    let (lab, sandbox, _agent) =
        fenced(&["allow: [{hosts: [other.test], ports: [7]}]", &upstream])?;
    let guest = Guest(lab.clone(), sandbox);
    // This gives the name the first synthetic address.
    crate::fence::dial(&mut guest.probe()?, "other.test", ECHO)?.echo()?;
    let sandbox = &guest.1;
    let (tap, mut forger) = (lab.outside().tap()?, Forger::new(&lab, sandbox)?);
    let (own, question) = (sandbox.host(), dns::query(7, ["secret", "test"], TYPE::A));
    let synthetic = Host { v4: [198, 18, 0, 1].into(), ..ORIGIN };
    let (hosts, mut random) = ([own, ORIGIN, RESOLVER, synthetic], fastrand::Rng::with_seed(15));
    for _ in 0..3000 {
        let family = if random.bool() { Host::v4 } else { Host::v6 };
        let from = family(
            if random.u8(..4) == 0 { hosts[random.usize(..4)] } else { own },
            random.u16(..),
        );
        let to =
            family(hosts[random.usize(..4)], [ECHO, 53, 15053, random.u16(..)][random.usize(..4)]);
        let packet = match random.bool() {
            true => Forgery::tcp(from, to, [SYN, ACK, random.u8(..)][random.usize(..3)], &question),
            false => Forgery::udp(from, to, &question),
        };
        // The changes make fragments, options, other protocols and wrong lengths.
        let mut frame = packet.frame(forger.next_hop);
        for _ in 0..random.u8(..3) {
            let at = random.usize(12..frame.len().min(74));
            frame[at] = random.u8(..);
        }
        frame.truncate(if random.u8(..8) == 0 {
            random.usize(14..frame.len())
        } else {
            usize::MAX
        });
        forger.probe.send(&frame)?;
    }
    // The agent looks the allowed name up again once its TTL has ended.
    let left = tap.take()?.into_iter().filter(|one| (one.to, one.port) != (RESOLVER.v4.into(), 53));
    let left = Vec::from_iter(left.map(|one| (one.from, one.to, one.protocol, one.port)));
    assert_eq!(left, [(own.v4.into(), OTHER.v4.into(), 6, ECHO)]);
    assert!(lab.outside().questions().iter().all(|name| name == "other.test"));
    crate::fence::dial(&mut guest.probe()?, "other.test", ECHO)?.echo().map(drop)
}
