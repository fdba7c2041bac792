//! Rules with `until`.

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::{ECHO, GREETER, GREETING};
use culvert_tests::{Deadline, Probe, also_relay_only, apply, errno};
use nix::errno::Errno;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::{assert_denied, assert_failed, command, enforced, gets_out, rules};

const NO_PROXY: &str = "proxy: {redirect: false}";

fn timed(until: impl std::fmt::Display, more: &str) -> String {
    let to = format!("hosts: [origin.test], cidrs: [{}], ports: [7]", ORIGIN.v4);
    let allow = format!("allow: [{{name: task, {to}, until: {until}}}, {more}]");
    crate::support::selecting_boxes(&[NO_PROXY, &allow])
}

/// Fails unless what the probe sends next is held back.
#[track_caller]
fn assert_cut(probe: &mut Probe) -> Result<()> {
    probe.call("timeout 300")?;
    assert!(errno(probe.echo()).is_some());
    Ok(())
}

#[test]
fn the_kernel_ends_a_rule_and_its_open_flows_while_no_agent_runs() -> Result<()> {
    let (lab, sandbox, mut agent) = enforced(&[])?;
    let [mut direct, mut named, mut datagrams, mut probe] =
        [sandbox.probe()?, sandbox.probe()?, sandbox.probe()?, sandbox.probe()?];
    let until = Deadline::soon();
    agent.apply(timed(until, ""))?;
    direct.tcp(ORIGIN.v4(ECHO))?.echo()?;
    named.dial("origin.test", ECHO)?.echo()?;
    datagrams.udp(ORIGIN.v4(ECHO))?.echo()?;
    agent.kill()?;
    probe.dial("origin.test", ECHO)?.echo()?.call("keep")?;
    until.ensure_ahead()?;

    until.wait();
    let tap = lab.outside().tap()?;
    assert_cut(&mut direct)?;
    assert_cut(&mut named)?;
    assert_denied(datagrams.send("more"));
    assert_denied(probe.tcp(ORIGIN.v4(ECHO)));
    assert_failed(probe.dial("origin.test", ECHO));
    assert_denied(probe.socket("udp", ORIGIN.v4(ECHO))?.send_to(ORIGIN.v4(ECHO), "more"));
    tap.expect_silence()?;

    agent.restart()?;
    agent.wait_for_event(&json!({"status_detail": "the rule that allowed it has expired"}))?;
    assert!(!gets_out(&mut probe)?);
    Ok(())
}

#[test]
fn a_rule_that_lasts_longer_keeps_its_traffic_wherever_it_is_written() -> Result<()> {
    let (_lab, sandbox, mut agent) = enforced(&[])?;
    let (mut direct, mut named) = (sandbox.probe()?, sandbox.probe()?);
    let (until, later) = (Deadline::soon(), Deadline::after(3600));
    let more = format!("{{cidrs: [203.0.113.0/24], until: {later}}}, {{hosts: ['*.test']}}");
    agent.apply(timed(until, &more))?;
    direct.tcp(ORIGIN.v4(ECHO))?.echo()?;
    named.dial("origin.test", ECHO)?.echo()?;
    agent.kill()?;
    until.ensure_ahead()?;

    until.wait();
    direct.echo()?.tcp(ORIGIN.v4(ECHO))?.echo()?;
    named.echo()?.dial("origin.test", ECHO)?.echo().map(drop)
}

#[apply(also_relay_only!)]
#[test]
fn a_running_agent_resets_the_flows_and_says_why() -> Result<()> {
    let (lab, sandbox, agent) = enforced(&[])?;
    let (mut named, mut probe, until) = (sandbox.probe()?, sandbox.probe()?, Deadline::soon());
    let allow = format!("allow: [{{name: task, hosts: [origin.test], until: {until}}}]");
    agent.apply(rules(&[&allow]))?;
    named.dial("origin.test", ECHO)?.echo()?;
    let expiring = &agent.wait_for_state(&sandbox, "enforced")?["expiring"];
    assert_eq!(*expiring, json!([{"rule": "task", "policy": "lab", "until": until.to_string()}]));
    until.ensure_ahead()?;

    assert_failed(named.receive());
    assert!(until.ensure_ahead().is_err(), "it ended early");
    agent.wait_for_event(&json!({
        "activity_name": "Reset",
        "status_detail": "the rule that allowed it has expired",
        "firewall_rule": {"name": "task"},
    }))?;
    agent.wait_for_sandbox(&sandbox, |status| status["expiring"].is_null())?;
    probe.dial("origin.test", ECHO)?.echo()?;
    assert_eq!(sandbox.proxy_targets()?, ["origin.test:7"]);
    command(&lab, "explain box origin.test:7 --expect proxy")?.success().map(drop)
}

#[test]
fn the_relay_moves_nothing_after_the_time_even_if_the_agent_was_paused() -> Result<()> {
    let (lab, sandbox, mut agent) = enforced(&[])?;
    let (mut probe, until) = (sandbox.probe()?, Deadline::soon());
    // Only the relay applies a `tls` rule to an address.
    let to = format!("cidrs: [{}], protocols: [tls]", ORIGIN.v4);
    agent.apply(rules(&[&format!("allow: [{{{to}, until: {until}}}]")]))?;
    let hello = crate::fence::hello("origin.test");
    assert_eq!(probe.tcp(ORIGIN.v4(ECHO))?.send(&hello)?.receive()?, hello);
    agent.signal(Signal::SIGSTOP)?;
    until.ensure_ahead()?;

    until.wait();
    probe.send("secret")?;
    agent.signal(Signal::SIGCONT)?;
    assert_eq!(errno(probe.receive()), Some(Errno::ECONNRESET));
    assert_eq!(lab.outside().arrivals().len(), 1);
    Ok(())
}

#[test]
fn a_past_time_opens_nothing_and_a_later_one_keeps_open_flows() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[])?;
    let (mut open, mut probe) = (sandbox.probe()?, sandbox.probe()?);
    for past in ["2020-01-01T00:00:00Z", "1969-07-20T20:17:00Z"] {
        agent.apply(timed(past, ""))?;
        assert_denied(probe.tcp(ORIGIN.v4(ECHO)));
    }
    let until = Deadline::soon();
    agent.apply(timed(until, ""))?;
    open.tcp(ORIGIN.v4(ECHO))?.echo()?;
    probe.dial("origin.test", ECHO)?.echo()?;
    agent.apply(timed("9999-01-01T00:00:00Z", ""))?;
    until.ensure_ahead()?;

    until.wait();
    open.echo()?;
    probe.echo().map(drop)
}

#[test]
fn a_deny_rule_ends_too_and_leaves_the_others() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[])?;
    let (mut probe, until) = (sandbox.probe()?, Deadline::soon());
    let deny = format!("deny: [{{ports: [25], until: {until}}}, {{cidrs: [{}]}}]", OTHER.v4);
    agent.apply(rules(&[&deny, "allow: [{ports: [25]}]"]))?;
    assert_denied(probe.tcp(ORIGIN.v4(GREETER)));
    until.ensure_ahead()?;

    agent.wait_for_sandbox(&sandbox, |status| status["expiring"].is_null())?;
    assert_eq!(probe.tcp(ORIGIN.v4(GREETER))?.text()?, GREETING);
    assert_denied(probe.tcp(OTHER.v4(GREETER)));
    Ok(())
}

#[test]
fn audit_mode_reports_what_an_ended_rule_no_longer_allows() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[])?;
    let (mut probe, until) = (sandbox.probe()?, Deadline::soon());
    agent.apply(timed(until, "") + "  mode: audit\n")?;
    probe.tcp(ORIGIN.v4(ECHO))?.echo()?;
    until.ensure_ahead()?;
    agent.wait_for_event(&json!({"unmapped": {"audit": true, "verdict": "allow"}}))?;

    until.wait();
    probe.echo()?.tcp(ORIGIN.v4(ECHO))?.echo()?;
    agent.wait_for_event(&json!({"unmapped": {"audit": true, "verdict": "deny"}})).map(drop)
}
