//! `maxSent`, on a rule and on a whole sandbox.

use std::io::{Read, Write};
use std::net::TcpStream;

use anyhow::{Context, Result};
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::{ECHO, SINK, SOURCE};
use culvert_tests::{Agent, Lab, Probe, also_relay_only, apply, errno, on_every_path, wait_until};
use serde_json::json;

use crate::fence::hello;
use crate::support::{assert_denied, assert_failed, command, enforced, expect_no_leftovers, rules};

const BOX: &str = "/box";
const MI: u64 = 1 << 20;

fn allow(limit: &str) -> String {
    let to = format!("hosts: [origin.test], cidrs: [{}, '{}']", ORIGIN.v4, ORIGIN.v6);
    format!("allow: [{{name: api, {to}, maxSent: {limit}}}, {{cidrs: [{}]}}]", OTHER.v4)
}

fn used(agent: &Agent, rule: Option<&str>) -> Result<u64> {
    agent.budget(BOX, rule)?["used"].as_u64().context("no count")
}

/// Sends the sink this many bytes, and waits for it to have them all.
fn upload(probe: &mut Probe, bytes: u64) -> Result<()> {
    probe.call(format!("upload {bytes}"))?;
    probe.call("shutdown")?;
    anyhow::ensure!(probe.text()? == bytes.to_string(), nix::errno::Errno::ENODATA);
    Ok(())
}

/// Fails unless the budget has stopped the uploads, after most of it was used and no more.
fn expect_spent(lab: &Lab, agent: &Agent, rule: Option<&str>, limit: u64) -> Result<()> {
    let (budget, sunk) = (agent.budget(BOX, rule)?, lab.outside().sunk());
    assert_eq!((&budget["spent"], &budget["limit"]), (&json!(true), &json!(limit)));
    let used = used(agent, rule)?;
    assert!(sunk <= used && (limit / 2..=limit).contains(&used), "{sunk} arrived; {budget}");
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn uploads_on_many_connections_at_once_share_one_budget_and_are_reset() -> Result<()> {
    let (lab, sandbox, agent) = enforced(&[&allow("8Mi")])?;
    let mut probes = (0..6).map(|_| sandbox.probe()).collect::<Result<Vec<_>>>()?;
    for (index, probe) in probes.iter_mut().enumerate() {
        match index % 3 {
            0 => probe.tcp(ORIGIN.v4(SINK))?,
            1 => probe.tcp(ORIGIN.v6(SINK))?,
            _ => probe.dial("origin.test", SINK)?,
        };
    }
    probes.iter_mut().try_for_each(|probe| probe.begin("upload 100000000"))?;
    probes.iter_mut().for_each(|probe| assert_failed(probe.finish()));
    expect_spent(&lab, &agent, Some("api"), 8 * MI)?;

    let probe = &mut probes[0];
    assert_denied(probe.tcp(ORIGIN.v4(ECHO)));
    assert_failed(probe.dial("origin.test", ECHO).and_then(Probe::echo));
    assert_denied(probe.datagram(ORIGIN.v4(ECHO)));
    probe.tcp(OTHER.v4(ECHO))?.echo()?;
    assert_eq!(sandbox.proxy_requests()?, []);
    let (reason, rule) = ("the rule's maxSent is spent", json!({"name": "api"}));
    for (activity, to) in [
        ("Reset", json!({"domain": "origin.test"})),
        ("Reset", json!({"ip": ORIGIN.v6})),
        ("Refuse", json!({"port": ECHO})),
    ] {
        agent.wait_for_event(&json!({
            "activity_name": activity, "status_detail": reason, "firewall_rule": rule, "dst_endpoint": to
        }))?;
    }
    let labels = [("sandbox", BOX), ("policy", "lab"), ("rule", "api")];
    agent.wait_for_metric("culvert_budget_spent", &labels, |spent| spent == 1.0)?;
    let said = command(&lab, "explain box origin.test:7 --expect deny")?.success()?;
    assert!(said.contains("its maxSent is spent") && said.contains("raise"), "{said}");
    assert!(command(&lab, "status box")?.success()?.contains("of 8Mi sent under rule `api`"));
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn a_download_is_not_charged_for_its_acknowledgements() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[&allow("100"), "maxSent: 100"])?;
    let mut probe = sandbox.probe()?;
    probe.dial("origin.test", SOURCE)?.send("20000000\n")?;
    assert_eq!(probe.call("download")?, "20000000");
    // A slow machine may send the request twice.
    assert!([9, 18].contains(&used(&agent, Some("api"))?));
    assert_eq!(used(&agent, None)?, used(&agent, Some("api"))?);
    Ok(())
}

#[test]
fn datagrams_count_to_the_byte_under_the_rule_of_each() -> Result<()> {
    let (lab, sandbox, agent) = enforced(&[&allow("3000")])?;
    let (mut probe, to) = (sandbox.probe()?, ORIGIN.v4(ECHO));
    probe.udp(to)?.send([7; 1000])?.receive()?;
    probe.send_to(OTHER.v4(ECHO), [7; 1000])?.send([7; 500])?.receive()?;
    probe.socket("udp", ORIGIN.v6(ECHO))?.send_to(ORIGIN.v6(ECHO), [7; 1499])?.receive()?;
    assert_eq!(agent.budget(BOX, Some("api"))?["spent"], false);
    probe.send_to(ORIGIN.v6(ECHO), [7])?.receive()?;
    assert_denied(probe.send_to(ORIGIN.v6(ECHO), [7]));
    assert_eq!(used(&agent, Some("api"))?, 3000);
    let arrivals = lab.outside().arrivals();
    assert_eq!(arrivals.iter().filter(|one| ORIGIN.has(one.to.ip())).count(), 4);
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn a_client_hello_counts_once_and_a_request_of_the_whole_budget_gets_its_answer() -> Result<()> {
    let good = hello("origin.test");
    let rule = format!("hosts: [origin.test], protocols: [tls], maxSent: {}", good.len());
    let (_lab, sandbox, agent) = enforced(&[&format!("allow: [{{name: api, {rule}}}]")])?;
    let mut probe = sandbox.probe()?;
    probe.dial("origin.test", ECHO)?.send(&good[..20])?.send(&good[20..])?;
    assert_eq!(probe.receive()?, good);
    assert_eq!(used(&agent, Some("api"))?, good.len() as u64);
    assert_failed(probe.echo());
    Ok(())
}

#[apply(on_every_path!)]
#[test]
fn a_sandboxs_budget_counts_what_goes_through_the_proxy_once() -> Result<()> {
    let (lab, sandbox, agent) = enforced(&["maxSent: 8Mi"])?;
    let mut probe = sandbox.probe()?;
    // The strict proxy looks for its caller, which must not have closed its side by then.
    probe.dial("origin.test", SINK)?;
    lab.outside().wait_for_arrival(|_| true)?;
    upload(&mut probe, 3 * MI)?;
    let counted = used(&agent, None)?;
    assert!((3 * MI..5 * MI).contains(&counted), "{counted}");

    assert_failed(upload(probe.dial("origin.test", SINK)?, 100 * MI));
    expect_spent(&lab, &agent, None, 8 * MI)?;
    assert_failed(probe.dial("origin.test", ECHO).and_then(Probe::echo));
    agent.wait_for_event(&json!({"status_detail": "the sandbox's maxSent is spent"}))?;

    agent.apply(rules(&["maxSent: 9Mi"]))?;
    probe.dial("origin.test", ECHO)?.echo().map(drop)
}

#[test]
fn a_spent_sandbox_asks_no_resolver_and_still_answers_connections_from_outside() -> Result<()> {
    let (lab, sandbox, agent) = enforced(&["maxSent: 0", "allow: [{hosts: ['**.test']}]"])?;
    let mut probe = sandbox.probe()?;
    assert_denied(probe.dial("secret.origin.test", ECHO));
    assert!(sandbox.curl("http://origin.test/")?.failure().is_ok());
    assert_eq!(lab.outside().questions(), [""; 0]);

    let own = sandbox.host().v4(8080);
    probe.listen(own)?;
    let mut caller = lab.outside().network().enter(|| Ok(TcpStream::connect(own)?))?;
    probe.call("accept")?;
    caller.write_all(b"ready?")?;
    probe.receive()?;
    probe.send("yes")?;
    caller.read_exact(&mut [0; 3])?;
    assert_eq!(used(&agent, None)?, 0);
    Ok(())
}

#[test]
fn the_count_outlives_agents_and_other_edits_and_a_higher_budget_reopens_it() -> Result<()> {
    let policy = |before: &str, limit: u64| {
        rules(&[&format!("allow: [{before}{{hosts: [origin.test], maxSent: {limit}}}]")])
    };
    let (lab, sandbox, mut old) = enforced(&[])?;
    old.apply(policy("", 4 * MI))?;
    let (mut open, mut probe) = (sandbox.probe()?, sandbox.probe()?);
    open.dial("origin.test", SINK)?;
    upload(probe.dial("origin.test", SINK)?, MI)?;
    old.kill()?;
    upload(probe.dial("origin.test", SINK)?, MI)?;
    old.restart()?;
    old.apply(
        rules(&[]).replace("name: lab", "name: other")
            + "---\n"
            + &policy("{ports: [1]}, ", 4 * MI),
    )?;
    let mut agent = old.same_config().spawn()?;
    agent.wait_for_log("ready sandboxes=", 1)?;
    drop(old);
    agent.wait_until_up()?;
    assert!(used(&agent, Some("allow[1]"))? >= 2 * MI);

    // This connection is from before all that, when its rule had another position.
    assert_failed(upload(&mut open, 100 * MI));
    expect_spent(&lab, &agent, Some("allow[1]"), 4 * MI)?;
    agent.apply(policy("", 4 * MI))?;
    assert_denied(probe.dial("origin.test", ECHO));
    agent.apply(policy("", 6 * MI))?;
    upload(probe.dial("origin.test", SINK)?, MI)?;
    agent.apply(policy("", MI))?;
    assert_denied(probe.dial("origin.test", ECHO));

    drop((open, probe, sandbox));
    agent.apply(culvert_tests::policy::named("lab", "/nobody", &[]))?;
    expect_no_leftovers(&lab, &agent)
}

#[test]
fn a_budget_that_is_added_later_counts_open_flows_and_each_sandbox_has_its_own() -> Result<()> {
    let (lab, sandbox, agent) = enforced(&["allow: [{ports: [7, 9]}]"])?;
    let (neighbour, mut other) = lab.container("box-2").start_with_probe()?;
    let (mut direct, mut named) = (sandbox.probe()?, sandbox.probe()?);
    direct.tcp(ORIGIN.v4(ECHO))?.echo()?;
    named.dial("origin.test", ECHO)?.echo()?;
    agent.apply(crate::support::selecting_boxes(&[&allow("10")]))?;
    agent.wait_for_state(&neighbour, "enforced")?;
    direct.echo()?;
    named.echo()?;
    assert!(errno(direct.echo()).is_some() && errno(named.echo()).is_some());
    other.tcp(ORIGIN.v4(ECHO))?.echo().map(drop)
}

#[test]
fn audit_mode_counts_and_reports_and_stops_nothing() -> Result<()> {
    let allow = "allow: [{name: api, hosts: [origin.test], maxSent: 1Mi}]";
    let (lab, sandbox, agent) = enforced(&[])?;
    agent.apply(rules(&["mode: audit", "maxSent: 3Mi", allow]))?;
    let mut probe = sandbox.probe()?;
    upload(probe.dial("origin.test", SINK)?, 2 * MI)?;
    wait_until("the count", || Ok(used(&agent, Some("api"))? >= 2 * MI))?;
    let by_rule = |activity| json!({"activity_name": activity, "firewall_rule": {"name": "api"}, "unmapped": {"audit": true}});
    agent.wait_for_event(&by_rule("Reset"))?;
    probe.dial("origin.test", ECHO)?.echo()?;
    agent.wait_for_event(&by_rule("Refuse"))?;

    upload(probe.tcp(OTHER.v4(SINK))?, 2 * MI)?;
    agent.wait_for_event(&json!({"status_detail": "the sandbox's maxSent is spent"}))?;
    assert!(used(&agent, None)? >= lab.outside().sunk() && used(&agent, Some("api"))? < 4 * MI);
    Ok(())
}
