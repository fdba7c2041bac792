//! A new agent takes over from a running one, and no connection notices.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use culvert_tests::network::ORIGIN;
use culvert_tests::outside::{ECHO, GREETER, SINK, SOURCE};
use culvert_tests::{
    Agent, Container, Lab, Probe, Proxy, also_relay_only, apply, gvisor, wait_until,
};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::{assert_reset, assert_revoked, enforced, gets_out, rules, unprotected};

const SIZE: u64 = 48 << 20;
const READY: &str = "ready sandboxes=";

/// Starts another agent while `old` runs, and waits until it is the leader.
pub fn take_over(old: &Agent) -> Result<Agent> {
    let mut new = old.same_config().spawn()?;
    new.wait_for_log("taking over", 1)?;
    new.wait_for_log(READY, 1)?;
    Ok(new)
}

/// Asks for [`SIZE`] bytes and reads none, until every buffer on the way is full.
fn stalled_download(lab: &Lab, sandbox: &Container) -> Result<Probe> {
    let (mut probe, mut sent) = (sandbox.probe()?, 0);
    probe.dial("origin.test", SOURCE)?.send(format!("{SIZE}\n"))?;
    wait_until("the sender to stall", || {
        thread::sleep(Duration::from_millis(300));
        let before = std::mem::replace(&mut sent, lab.outside().sourced());
        Ok(sent > 0 && sent == before)
    })?;
    Ok(probe)
}

/// Sends the first message of a handover, as a new agent would.
fn say_hello(lab: &Lab, version: u32) -> Result<UnixStream> {
    let hello = json!({"hello": {"versions": [version], "rank": 99}}).to_string();
    let mut stream = UnixStream::connect(lab.state_dir().join("handover.sock"))?;
    stream.write_all(&u32::try_from(hello.len())?.to_be_bytes())?;
    stream.write_all(hello.as_bytes())?;
    Ok(stream)
}

#[apply(also_relay_only!)]
#[test]
fn a_stalled_transfer_and_an_idle_connection_survive_two_handovers() -> Result<()> {
    let (lab, sandbox, mut agent) = enforced(&[])?;
    let (mut idle, mut download) = (sandbox.probe()?, stalled_download(&lab, &sandbox)?);
    idle.dial("origin.test", ECHO)?.echo()?;
    for _ in 0..2 {
        let new = take_over(&agent)?;
        std::mem::replace(&mut agent, new).stop()?.success()?;
    }
    assert_eq!(download.call("download")?, SIZE.to_string());
    idle.echo()?;
    download.call("close")?;
    assert_eq!(sandbox.proxy_targets()?.len(), 2);
    agent.wait_for_event(&json!({
        "actor": {"process": {"name": "lab-probe"}},
        "dst_endpoint": {"domain": "origin.test", "port": SOURCE},
        "traffic": {"bytes_in": SIZE},
    }))?;
    let received = agent.metrics()?.sum("culvert_relay_bytes_total", &[("direction", "received")]);
    assert_eq!(received, (SIZE + 2 * "marco".len() as u64) as f64);
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn no_question_dial_or_byte_is_lost_while_agents_change() -> Result<()> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").proxy(Proxy::strict(&["anonymous"])).start()?;
    let mut agent = crate::support::enforce(&lab, &sandbox, &[])?;
    let (mut probe, tap) = (sandbox.probe()?, lab.outside().tap()?);
    let upgrades = thread::spawn(move || {
        for _ in 0..3 {
            agent = take_over(&agent)?;
        }
        anyhow::Ok(agent)
    });
    let mut round = 0;
    while round == 0 || !upgrades.is_finished() {
        round += 1;
        probe.dial(&format!("name-{round}.test"), SINK)?.call("upload 300000")?;
        probe.call("shutdown")?;
        assert_eq!(probe.text()?, "300000");
        assert!(!gets_out(&mut probe)?);
    }
    upgrades.join().expect("the upgrades panicked")?;
    let own = tap.take()?.into_iter().filter(|packet| sandbox.host().has(packet.from));
    // Under gVisor the proxy is outside, and is reached from the node's address.
    let expected = if gvisor::is_enabled() { [].into() } else { [SINK, 53].into() };
    assert_eq!(own.map(|packet| packet.port).collect::<BTreeSet<_>>(), expected);
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn a_half_closed_stream_and_an_unanswered_handshake_go_on_after_a_handover() -> Result<()> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").proxy(Proxy::strict(&["anonymous"])).start()?;
    let old = crate::support::enforce(&lab, &sandbox, &[])?;
    let (mut waiting, mut download) = (sandbox.probe()?, stalled_download(&lab, &sandbox)?);
    download.call("shutdown")?;
    let address = waiting.resolve("origin.test")?;
    nix::sys::signal::kill(sandbox.pid(), Signal::SIGSTOP)?;
    waiting.tcp((address, ECHO).into())?.send("early")?;
    old.wait_for_metric("culvert_relay_connections", &[], |open| open == 2.0)?;

    let new = take_over(&old)?;
    drop(old);
    nix::sys::signal::kill(sandbox.pid(), Signal::SIGCONT)?;
    assert_eq!(waiting.text()?, "early");
    assert_eq!(download.call("download")?, SIZE.to_string());
    new.wait_for_metric("culvert_relay_connections", &[], |open| open == 1.0)
}

#[apply(also_relay_only!)]
#[test]
fn a_connection_that_was_handed_over_is_reset_when_its_rule_is_revoked() -> Result<()> {
    // Behind a fence, a rule with users allows nothing.
    let users = if gvisor::is_enabled() { "" } else { ", uids: [1000]" };
    let by_name = format!("allow: [{{hosts: [origin.test], ports: [7]{users}}}]");
    let (_lab, sandbox, old) = enforced(&[&by_name])?;
    let (mut direct, mut proxied) = (sandbox.probe()?, sandbox.probe()?);
    direct.dial("origin.test", ECHO)?.echo()?;
    proxied.dial("other.test", GREETER)?.text()?;

    let new = take_over(&old)?;
    direct.echo()?;
    new.apply(rules(&[]))?;
    assert_revoked(&mut direct);
    proxied.echo()?;
    new.apply(rules(&["deny: [{hosts: [other.test]}]"]))?;
    assert_reset(proxied.receive());
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn the_old_agent_leaves_the_port_to_the_new_one_and_resumes_when_that_ends() -> Result<()> {
    let (_lab, sandbox, mut old) = enforced(&[])?;
    let mut new = take_over(&old)?;
    old.wait_for_log("standing by", 1)?;
    for _ in 0..20 {
        assert_eq!(old.get("/readyz")?.0, 200);
        assert_eq!(old.metrics()?.sum("culvert_sandboxes", &[]), 1.0);
    }
    new.kill()?;
    old.wait_for_log(READY, 2)?;
    sandbox.probe()?.dial("origin.test", ECHO)?.echo()?;
    assert_eq!(old.get("/readyz")?.0, 200);
    Ok(())
}

#[test]
fn a_successor_that_dies_half_way_breaks_no_connection() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut agent = lab.agent(&rules(&[])).args(&["--relay-only"]).start()?;
    agent.wait_for_proxy(&sandbox)?;
    let mut download = stalled_download(&lab, &sandbox)?;
    say_hello(&lab, 1)?.read_exact(&mut [0; 200])?;
    agent.wait_for_log("the handover failed", 1)?;
    assert_eq!(download.call("download")?, SIZE.to_string());
    download.dial("other.test", ECHO)?.echo()?;
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn a_successor_that_speaks_another_version_or_cannot_load_is_given_nothing() -> Result<()> {
    let (lab, sandbox, agent) = enforced(&[])?;
    let (mut probe, mut answer) = (sandbox.probe()?, Vec::new());
    probe.dial("origin.test", ECHO)?.echo()?;
    say_hello(&lab, 999)?.read_to_end(&mut answer)?;
    assert!(String::from_utf8_lossy(&answer).contains("speaks only version 1"));

    let mut broken = lab.culvert("agent")?;
    broken.arg("--policy").arg(agent.policy_path()).arg("--cgroup-root").arg(lab.dir());
    assert!(culvert_tests::run(&mut broken)?.failure()?.contains("carries on"));
    probe.echo()?;
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn an_old_agent_that_is_restarted_does_not_become_the_leader() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let agent = |name| lab.agent(&rules(&[])).env("CULVERT_INSTANCE", name).spawn();
    let mut old = agent("old")?;
    old.wait_for_log(READY, 1)?;
    let mut new = agent("new")?;
    new.wait_for_log(READY, 1)?;
    let mut probe = sandbox.probe()?;
    probe.dial("origin.test", ECHO)?.echo()?;

    old.respawn()?;
    old.wait_for_log("the agent in charge is the newer one", 1)?;
    old.kill()?;
    probe.echo()?;
    assert!(!new.log()?.contains("handed over"));
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn an_agent_that_is_told_to_stop_can_wait_for_its_successor() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut old = lab.agent(&rules(&[])).args(&["--await-successor", "600"]).start()?;
    old.wait_for_proxy(&sandbox)?;
    let mut probe = sandbox.probe()?;
    probe.tcp(ORIGIN.v6(ECHO))?.echo()?;

    old.signal(Signal::SIGTERM)?;
    old.wait_for_log("until another agent takes over", 1)?;
    let _new = take_over(&old)?;
    old.wait()?.success()?;
    probe.echo()?;
    Ok(())
}

culvert_tests::also_gvisor!(
    no_question_dial_or_byte_is_lost_while_agents_change,
    a_connection_that_was_handed_over_is_reset_when_its_rule_is_revoked,
    a_successor_that_dies_half_way_breaks_no_connection,
);
