//! Sandboxes with a kernel of their own, which send nothing but whole frames.

use anyhow::Result;
use culvert_tests::frames::{ACK, Forgery, SYN};
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::ECHO;
use culvert_tests::{Agent, Container, Lab};
use serde_json::json;

use super::{Forger, assert_says, datagram, dropped};
use crate::support::{ALLOW_ECHO, command, rules};

/// A container whose first process has the name of gVisor's sentry.
fn fenced(spec: &[&str]) -> Result<(Lab, Container, Agent)> {
    let lab = Lab::new()?;
    let sentry = ["bash", "-c", "exec -a runsc-sandbox sleep infinity"];
    let sandbox = lab.container("box").capabilities(&["NET_RAW"]).first_process(&sentry).start()?;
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
fn rules_with_uids_only_deny_and_tls_opens_nothing() -> Result<()> {
    let (lab, sandbox, agent) = fenced(&["allow: [{uids: [0, 1000]}]"])?;
    let (tap, mut forger) = (lab.outside().tap()?, Forger::new(&lab, &sandbox)?);
    assert_says(&agent.wait_for_state(&sandbox, "fenced")?["warnings"], "only deny");
    dropped(&agent, 1, || forger.send(&datagram(&sandbox)).map(drop))?;
    agent.apply(rules(&[ALLOW_ECHO, "deny: [{uids: [5]}]"]))?;
    dropped(&agent, 1, || forger.send(&datagram(&sandbox)).map(drop))?;
    let (to, tls) =
        (ORIGIN.v4(ECHO), format!("allow: [{{cidrs: [{}], protocols: [tls]}}]", ORIGIN.v4));
    agent.apply(rules(&[&tls]))?;
    assert_says(
        &agent.wait_for_state(&sandbox, "fenced")?["warnings"],
        "tls in a rule opens nothing",
    );
    let explained = command(&lab, &format!("explain box {to} --expect deny"))?.success()?;
    assert!(explained.contains("tls opens nothing"), "{explained}");
    let syn = Forgery::tcp(sandbox.host().v4(4000), to, SYN, b"");
    dropped(&agent, 1, || forger.send(&syn).map(drop))?;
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
