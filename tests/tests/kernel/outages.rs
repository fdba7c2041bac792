//! The agent is dead, stuck, or has nobody reading its output.

use std::os::fd::AsFd;
use std::process::Stdio;

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::{ECHO, PAGE};
use culvert_tests::{Lab, Process, bpf, policy, wait_until};
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::stat::Mode;
use serde_json::json;

use crate::support::{
    ALLOW_ECHO, assert_denied, assert_failed, assert_reset, enforced, rules, unprotected,
};

const UDP_DENIED: [(&str, &str); 2] = [("protocol", "udp"), ("verdict", "deny")];

#[test]
fn with_the_agent_dead_only_what_needs_it_fails_and_without_a_timeout() -> Result<()> {
    let (lab, sandbox, mut agent) = enforced(&[ALLOW_ECHO])?;
    let (mut relayed, mut direct) = (sandbox.probe()?, sandbox.probe()?);
    relayed.tcp(OTHER.v4(ECHO))?.echo()?;
    direct.tcp(ORIGIN.v4(ECHO))?.echo()?;
    direct.resolve("other.test")?;
    agent.kill()?;

    direct.echo()?.tcp(ORIGIN.v6(ECHO))?.echo()?;
    let cooperative = ["curl", "-sSpx", "127.0.0.1:3128", "http://origin.test/"];
    assert_eq!(sandbox.run(&cooperative)?.success()?, PAGE);
    assert_reset(relayed.receive());
    relayed.tcp(OTHER.v4(ECHO))?.echo()?.dial("other.test", ECHO)?.echo()?;
    let arrivals = lab.outside().arrivals();
    assert_failed(relayed.tcp(OTHER.v6(ECHO)));
    assert_failed(crate::support::ask(
        &mut relayed,
        "a.test",
        culvert_tests::outside::dns::TYPE::A,
    ));
    assert_denied(relayed.datagram(OTHER.v4(ECHO)));
    assert_eq!(lab.outside().arrivals(), arrivals);
    Ok(())
}

#[test]
fn the_next_agent_has_the_counts_and_the_events_from_while_none_ran() -> Result<()> {
    let (_lab, sandbox, mut agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    assert_denied(probe.datagram(OTHER.v4(1)));
    agent.kill()?;
    assert_denied(probe.datagram(OTHER.v4(2)));

    agent.restart()?;
    agent.wait_for_event(&json!({"dst_endpoint": {"port": 2}, "unmapped": {"sandbox": "/box"}}))?;
    agent.wait_for_metric("culvert_connections_total", &UDP_DENIED, |count| count == 2.0)?;
    probe.dial("origin.test", ECHO)?.echo()?;
    Ok(())
}

#[test]
fn an_agent_that_is_terminated_writes_its_last_events_first() -> Result<()> {
    let (_lab, sandbox, mut agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    for _ in 0..30 {
        probe.tcp(ORIGIN.v4(ECHO))?.echo()?.call("keep")?;
    }
    agent.stop()?.success()?;
    assert_eq!(agent.events()?.iter().filter(|event| event["activity_id"] == 1).count(), 30);
    Ok(())
}

#[test]
fn output_that_nobody_reads_stalls_neither_traffic_nor_policies_nor_the_stop() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let (_unread, mut full) = std::io::pipe()?;
    let size = fcntl(full.as_fd(), FcntlArg::F_GETPIPE_SZ)?;
    std::io::Write::write_all(&mut full, &vec![b'\n'; size.try_into()?])?;
    let (setup, mut both) = (lab.agent(&rules(&[])), lab.on_node("sh")?);
    let command = setup.command()?;
    both.args(["-c", r#"exec "$@" 2>&1"#, "sh"])
        .arg(command.get_program())
        .args(command.get_args());
    let mut agent = setup.watch(Process::spawn_to(&mut both, Some(Stdio::from(full)))?);
    agent.wait_until_up()?;
    agent.wait_for_proxy(&sandbox)?;

    let mut probe = sandbox.probe()?;
    wait_until("the queue of events to overflow", || {
        (0..500).for_each(|_| assert_denied(probe.datagram(OTHER.v4(ECHO))));
        Ok(agent.metrics()?.sum("culvert_output_dropped_events_total", &[]) > 0.0)
    })?;
    probe.dial("origin.test", ECHO)?.echo()?;
    agent.apply(rules(&["deny: [{ports: [7]}]"]))?;
    assert_reset(probe.receive());
    agent.stop()?.success().map(drop)
}

#[test]
fn a_stuck_controller_fails_the_health_check_while_traffic_goes_on() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let agent = lab.agent(&rules(&[])).args(&["--stall-timeout", "2"]).start()?;
    agent.wait_for_proxy(&sandbox)?;
    // A write to a FIFO blocks, like a write to a disk that has stopped responding.
    let id = bpf::cgroup_id(&lab.cgroup_root().child("late")?)?;
    let fifo = lab.state_dir().join(format!("sandboxes/{id}.new"));
    nix::unistd::mkfifo(&fifo, Mode::S_IRWXU)?;
    agent.write_policy(rules(&[]) + "---\n" + &policy::named("late", "/late", &[]))?;

    wait_until("the health check to fail", || Ok(agent.get("/healthz")?.0 == 503))?;
    agent.wait_for_readiness(503, "stuck")?;
    sandbox.probe()?.dial("origin.test", ECHO)?.echo()?;
    std::fs::read(fifo)?;
    agent.wait_for_readiness(200, "").map(drop)
}

#[test]
fn a_newer_format_is_refused_and_its_enforcement_left_in_place() -> Result<()> {
    let (lab, sandbox, mut agent) = enforced(&[])?;
    let (mut probe, pins) = (sandbox.probe()?, lab.pins()?);
    let on_node = |lab: &Lab, script: &str| {
        let mut shell = lab.on_node("sh")?;
        culvert_tests::run(shell.args(["-ec", script, "sh"]).arg(lab.dir()))?.success()
    };
    for (damage, repair) in [
        ("cd $1/bpf/culvert; mv v1 v2", "cd $1/bpf/culvert; mv v2 v1"),
        ("echo 2 >$1/state/format", "echo 1 >$1/state/format"),
    ] {
        agent.kill()?;
        on_node(&lab, damage)?;
        agent.respawn()?;
        agent.wait_for_readiness(503, "run the newer release again")?;
        assert!(lab.cleanup()?.failure()?.contains("knows only up to 1"));
        assert_denied(probe.datagram(ORIGIN.v4(ECHO)));
        on_node(&lab, repair)?;
        agent.wait_for_readiness(200, "")?;
        assert_eq!(lab.pins()?, pins);
    }
    Ok(())
}

culvert_tests::also_gvisor!(
    the_next_agent_has_the_counts_and_the_events_from_while_none_ran,
    an_agent_that_is_terminated_writes_its_last_events_first,
);
