//! Enforcement as sandboxes and agents start and stop.

use anyhow::Result;
use culvert_tests::network::ORIGIN;
use culvert_tests::outside::{ECHO, PAGE};
use culvert_tests::{Lab, Probe, Proxy, also_relay_only, apply, wait_until};
use nix::sys::signal::{Signal, kill};

use crate::support::{
    assert_denied, enforce, enforced, gets_out, rules, selecting_boxes, unprotected,
};

#[test]
fn a_sandbox_is_found_when_it_starts_and_leaves_nothing_when_it_ends() -> Result<()> {
    let lab = Lab::new()?;
    let agent = lab.agent(&rules(&[])).start()?;
    let pins = lab.pins()?;
    for _ in 0..2 {
        let sandbox = lab.container("box").proxy(Proxy::Tinyproxy).start()?;
        agent.wait_for_proxy(&sandbox)?;
        assert!(!gets_out(&mut sandbox.probe()?)?);
        assert_eq!(sandbox.curl("http://origin.test/")?.success()?, PAGE);
        let network = sandbox.network().clone();
        assert!(lab.pins()? != pins && agent.metrics()?.to_string().contains("/box"));

        drop(sandbox);
        wait_until("its status to go", || Ok(agent.sandbox("/box")?.is_none()))?;
        wait_until("its pins to go", || Ok(lab.pins()? == pins))?;
        wait_until("its listeners to go", || Ok(network.listening_ports()?.is_empty()))?;
        wait_until("its series to go", || Ok(!agent.metrics()?.to_string().contains("/box")))?;
    }
    Ok(())
}

#[test]
fn a_container_that_no_policy_selects_is_left_alone() -> Result<()> {
    let (lab, _sandbox, agent) = enforced(&[])?;
    let (other, mut probe) = lab.container("other").start_with_probe()?;
    assert!(gets_out(&mut probe)?);
    assert_eq!(probe.resolve("origin.test")?, ORIGIN.v4);
    assert_eq!(agent.sandbox(&other)?, None);
    Ok(())
}

#[test]
fn an_empty_cgroup_is_pending_and_confines_its_first_process_with_the_agent_down() -> Result<()> {
    let lab = Lab::new()?;
    let mut agent = lab.agent(&selecting_boxes(&[])).start()?;
    lab.cgroup_root().child("box")?;
    assert!(agent.wait_for_state("/box", "pending")?["reason"].is_string());
    agent.kill()?;
    let (_unselected, mut control) = lab.container("other").start_with_probe()?;
    assert!(gets_out(&mut control)?);

    let tap = lab.outside().tap()?;
    let (_sandbox, mut probe) = lab.container("box").start_with_probe()?;
    assert!(!gets_out(&mut probe)?);
    crate::support::assert_failed(probe.tcp(ORIGIN.v4(ECHO)));
    tap.expect_silence()
}

#[test]
fn a_sandbox_on_the_nodes_network_is_confined_but_degraded() -> Result<()> {
    let lab = Lab::new()?;
    let mut probe = Probe::bare(&lab, &lab.cgroup_root().child("box")?, lab.node())?;
    assert!(gets_out(&mut probe)?);
    let agent = lab.agent(&selecting_boxes(&[])).start()?;
    assert!(agent.wait_for_state("/box", "degraded")?["reason"].is_string());
    assert!(!gets_out(&mut probe)?);
    Ok(())
}

#[test]
fn a_sandbox_is_enforced_until_its_last_process_ends() -> Result<()> {
    let (lab, sandbox, agent) = enforced(&[crate::support::ALLOW_ECHO])?;
    let mut straggler = Probe::bare(&lab, sandbox.cgroup(), sandbox.network())?;
    kill(sandbox.pid(), Signal::SIGKILL)?;
    agent.wait_for_sandbox(&sandbox, |status| status["proxy"].is_null())?;
    assert!(gets_out(&mut straggler)?);
    assert_denied(straggler.datagram(ORIGIN.v4(culvert_tests::outside::QUIC)));
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn an_address_keeps_its_name_across_a_restart() -> Result<()> {
    let (_lab, sandbox, mut agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    let address = probe.resolve("before.test")?;

    agent.restart()?;
    agent.wait_for_proxy(&sandbox)?;
    assert_ne!(probe.resolve("after.test")?, address);
    probe.tcp((address, ECHO).into())?.echo()?;
    assert_eq!(sandbox.proxy_targets()?, ["before.test:7"]);
    Ok(())
}

#[test]
fn enforcement_outlives_the_agent_and_ends_with_cleanup() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut probe = sandbox.probe()?;
    enforce(&lab, &sandbox, &[])?.stop()?.success()?;
    assert!(!gets_out(&mut probe)?);
    assert!(!lab.pins()?.is_empty());

    lab.cleanup()?.success()?;
    assert_eq!(lab.pins()?, [""; 0]);
    wait_until("the programs to be detached", || gets_out(&mut probe).or(Ok(false)))?;
    wait_until("real answers", || Ok(probe.resolve("origin.test").is_ok_and(|a| a == ORIGIN.v4)))?;
    lab.cleanup()?.success().map(drop)
}
