//! `until` and `maxSent` under a fence.

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::{ECHO, SINK, SOURCE};
use culvert_tests::{Deadline, Proxy, errno, wait_until};
use serde_json::json;

use super::{BOX, assert_refused, assert_reset, dial, rules, start};

fn allow(limit: &str) -> String {
    format!("allow: [{{name: api, hosts: [origin.test], cidrs: [{}], {limit}}}]", ORIGIN.v4)
}

#[test]
fn a_rule_ends_with_no_agent_and_its_flows_are_reset() -> Result<()> {
    let (lab, guest, mut agent) = start(&rules(&[&allow("ports: [7]")]))?;
    let (mut direct, mut named) = (guest.probe()?, guest.probe()?);
    direct.tcp(ORIGIN.v4(ECHO))?.echo()?;
    dial(&mut named, "origin.test", ECHO)?.echo()?;
    let until = Deadline::soon();
    agent.apply(rules(&[&allow(&format!("until: {until}"))]))?;
    agent.kill()?;
    direct.echo()?;
    named.echo()?;
    until.ensure_ahead()?;

    until.wait();
    let tap = lab.outside().tap()?;
    assert_reset(direct.send("more"));
    assert_reset(named.send("more"));
    assert_refused(direct.tcp(ORIGIN.v4(ECHO)));
    assert_refused(dial(&mut named, "origin.test", ECHO));
    tap.expect_silence()
}

#[test]
fn a_rules_budget_spares_downloads_ends_uploads_and_reopens_when_it_is_raised() -> Result<()> {
    let (lab, guest, agent) = start(&rules(&[&allow("maxSent: 1M")]))?;
    let (mut direct, mut named) = (guest.probe()?, guest.probe()?);
    dial(&mut named, "origin.test", SOURCE)?.send("3000000\n")?.call("download")?;
    assert!(agent.budget(BOX, Some("api"))?["used"].as_u64() < Some(100));

    direct.tcp(ORIGIN.v4(SINK))?;
    dial(&mut named, "origin.test", SINK)?.begin("upload 50000000")?;
    assert!(errno(direct.call("upload 50000000")).is_some() && errno(named.finish()).is_some());
    assert!((1..=1_000_000).contains(&lab.outside().sunk()));
    assert_refused(direct.tcp(ORIGIN.v4(ECHO)));
    assert_refused(dial(&mut named, "origin.test", ECHO));
    for to in
        [json!({"domain": "origin.test", "port": SINK}), json!({"domain": null, "port": SINK})]
    {
        let reason = "the rule's maxSent is spent";
        agent.wait_for_event(&json!({"status_detail": reason, "dst_endpoint": to}))?;
    }

    agent.apply(rules(&[&allow("maxSent: 2M")]))?;
    direct.tcp(ORIGIN.v4(ECHO))?.echo()?;
    dial(&mut named, "origin.test", ECHO)?.echo().map(drop)
}

#[test]
fn every_fragment_of_a_datagram_counts() -> Result<()> {
    let (lab, guest, agent) = start(&rules(&[&allow("maxSent: 10k")]))?;
    let mut probe = guest.probe()?;
    probe.udp(ORIGIN.v4(ECHO))?.send([7; 8000])?;
    lab.outside().wait_for_arrival(|one| one.udp)?;
    // The first fragment's UDP header counts too.
    assert_eq!(agent.budget(BOX, Some("api"))?["used"], 8008);
    probe.send([7; 8000])?;
    wait_until("the refusal", || Ok(agent.budget(BOX, Some("api"))?["spent"] == true))?;
    assert_eq!(lab.outside().arrivals().len(), 1);
    Ok(())
}

#[test]
fn a_sandboxs_budget_counts_what_its_gateway_sends_to_a_shared_proxy() -> Result<()> {
    let proxy = format!("proxy: {{address: '{}'}}", OTHER.v4(Proxy::PORT));
    let (lab, guest, agent) = start(&rules(&[&proxy, "maxSent: 4M"]))?;
    let _proxy = super::proxy::start_proxy(&lab, &[])?;
    let mut probe = guest.probe()?;
    assert!(errno(dial(&mut probe, "origin.test", SINK)?.call("upload 50000000")).is_some());
    assert!(lab.outside().sunk() <= 4_000_000);
    assert!(agent.budget(BOX, None)?["used"].as_u64() > Some(2_000_000));
    assert_refused(dial(&mut probe, "origin.test", ECHO));
    assert_refused(probe.tcp(OTHER.v4(Proxy::PORT)));
    agent.wait_for_event(&json!({"status_detail": "the sandbox's maxSent is spent"})).map(drop)
}

#[test]
fn audit_mode_counts_under_the_rule_for_the_name() -> Result<()> {
    let allow = "allow: [{name: api, hosts: [origin.test], maxSent: 2}]";
    let (_lab, guest, agent) = start(&rules(&["mode: audit", "maxSent: 3", allow]))?;
    dial(&mut guest.probe()?, "origin.test", ECHO)?.echo()?.echo()?;
    for reason in ["the rule's maxSent is spent", "the sandbox's maxSent is spent"] {
        agent.wait_for_event(&json!({"status_detail": reason, "unmapped": {"audit": true}}))?;
    }
    Ok(())
}
