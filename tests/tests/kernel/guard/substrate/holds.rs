//! An actor that is activated before the agent can see it.

use std::net::SocketAddr;

use anyhow::Result;
use culvert_tests::frames::Forgery;
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::{ECHO, Tap};
use culvert_tests::{Lab, Probe, bpf, policy, wait_until};
use nix::sys::signal::Signal;

use super::super::Forger;
use super::{ACTOR, Worker, agent, to};

pub fn is_held(lab: &Lab) -> Result<bool> {
    Ok(lab.pins()?.iter().any(|pin| pin.contains("holds/")))
}

pub fn wait_until_open(stack: &mut Forger, tap: &Tap) -> Result<()> {
    wait_until("the actor's datagrams to leave", || {
        stack.send(&to(OTHER))?;
        Ok(tap.take()?.iter().any(|packet| OTHER.has(packet.to)))
    })
}

/// A datagram that the worker's kernel would quote to the origin, in an ICMP error.
fn reflected(worker: &Worker) -> Forgery {
    Forgery::udp(ORIGIN.v4(4000), worker.pod.host().v4(9), b"secret")
}

#[test]
fn a_new_actor_has_no_way_out_while_the_agent_is_paused_or_down() -> Result<()> {
    let lab = Lab::new()?;
    let (worker, tap) = (Worker::start(&lab, "w-1")?, lab.outside().tap()?);
    let unfiltered = ["ipv4/conf/all/rp_filter", "ipv4/conf/default/rp_filter"];
    worker.pod.network().sysctl(&unfiltered.map(|name| (name, "0")))?;
    let (mut own, atunnel) = (worker.pod.probe()?, SocketAddr::from(([169, 254, 17, 1], 15001)));
    own.socket("udp", atunnel)?.call("bind 0.0.0.0:15001")?;
    let to_worker = |text: &str| Forgery::udp((ACTOR, 4000).into(), atunnel, text.as_bytes());

    let mut stack = worker.activate("a", &[])?;
    wait_until_open(&mut stack, &tap)?;
    stack.send(&reflected(&worker))?.send(&to_worker("open"))?;
    tap.wait_for(|packet| ORIGIN.has(packet.to))?;
    assert_eq!(own.text()?, "open");
    worker.deactivate()?;

    let mut agent = agent(&lab)?.start()?;
    wait_until("the hold", || is_held(&lab))?;
    for signal in [Signal::SIGSTOP, Signal::SIGKILL] {
        agent.signal(signal)?;
        tap.take()?;
        let mut stack = worker.activate("a", &[])?;
        stack.send(&to(ORIGIN))?.send(&to(OTHER))?.send(&reflected(&worker))?;
        stack.send(&to_worker("held"))?;
        tap.expect_silence()?;
        // The worker keeps its own network, and that datagram has not arrived ahead of this one.
        own.send_to(ORIGIN.v4(ECHO), "own")?;
        assert_eq!(own.text()?, "own");
        worker.pod.probe()?.tcp(ORIGIN.v4(ECHO)).and_then(Probe::echo)?;

        match signal {
            Signal::SIGSTOP => agent.signal(Signal::SIGCONT)?,
            _ => agent.wait().and_then(|_| agent.respawn()).and_then(|()| agent.wait_until_up())?,
        }
        agent.wait_for_state("coder:a", "fenced")?;
        worker.check(&agent, &mut stack, ORIGIN, OTHER)?;
        worker.deactivate()?;
        agent.wait_for_state("coder:a", "pending")?;
    }
    Ok(())
}

#[test]
fn a_hold_ends_with_its_policy_its_worker_or_cleanup() -> Result<()> {
    let lab = Lab::new()?;
    let (worker, tap) = (Worker::start(&lab, "w-1")?, lab.outside().tap()?);
    let (mut agent, other) = (agent(&lab)?.start()?, Worker::start(&lab, "w-2")?);
    wait_until("both holds", || Ok(bpf::entries(&lab, "OPEN_LINKS")? == 2))?;
    other.pod.cgroup().destroy()?;
    std::fs::remove_dir(lab.cgroup_root().path().join("kubepods/besteffort/podw-2"))?;
    wait_until("one to end", || Ok(bpf::entries(&lab, "OPEN_LINKS")? == 1))?;

    let covering = std::fs::read(agent.policy_path())?;
    agent.apply(policy::with(&[]).replace("/*", "/box"))?;
    wait_until("the other to end", || Ok(bpf::entries(&lab, "OPEN_LINKS")? == 0))?;
    agent.signal(Signal::SIGSTOP)?;
    wait_until_open(&mut worker.activate("a", &[])?, &tap)?;
    worker.deactivate()?;
    agent.signal(Signal::SIGCONT)?;

    agent.apply(covering)?;
    wait_until("the hold", || is_held(&lab))?;
    agent.kill()?;
    lab.cleanup()?.success()?;
    wait_until_open(&mut worker.activate("a", &[])?, &tap)
}
