//! Audit mode reports what would happen, and changes nothing.

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::{ECHO, GREETER, GREETING};
use culvert_tests::{Agent, Container, Lab, also_relay_only, apply};
use serde_json::json;

use crate::support::{ALLOW_ECHO, assert_failed, gets_out, rules, unprotected};

fn audited(spec: &[&str]) -> Result<(Lab, Container, Agent)> {
    let (lab, sandbox) = unprotected()?;
    let agent = lab.agent(&rules(&[&["mode: audit"], spec].concat())).start()?;
    assert!(agent.wait_for_state(&sandbox, "auditing")?["reason"].is_string());
    Ok((lab, sandbox, agent))
}

#[test]
fn everything_goes_direct_and_is_counted_as_what_it_would_have_been() -> Result<()> {
    let (_lab, sandbox, agent) = audited(&[ALLOW_ECHO, "deny: [{name: mail, ports: [25]}]"])?;
    let mut probe = sandbox.probe()?;
    probe.tcp(ORIGIN.v4(ECHO))?.echo()?.tcp(OTHER.v4(ECHO))?.echo()?.udp(OTHER.v4(ECHO))?.echo()?;
    assert_eq!(probe.tcp(ORIGIN.v4(GREETER))?.text()?, GREETING);
    probe.socket("ping", ORIGIN.v4(0))?;
    assert_eq!(sandbox.proxy_requests()?, []);

    for (protocol, verdict) in
        [("tcp", "allow"), ("tcp", "proxy"), ("tcp", "deny"), ("udp", "deny")]
    {
        let labels = [("sandbox", "/box"), ("protocol", protocol), ("verdict", verdict)];
        agent.wait_for_metric("culvert_audit_connections_total", &labels, |count| count == 1.0)?;
    }
    assert_eq!(agent.metrics()?.sum("culvert_connections_total", &[]), 0.0);
    let unmapped = json!({"audit": true, "verdict": "deny"});
    agent.wait_for_event(&json!({"firewall_rule": {"name": "mail"}, "unmapped": unmapped}))?;
    Ok(())
}

#[test]
fn dns_is_left_alone_and_names_come_from_the_real_answers() -> Result<()> {
    let (lab, sandbox, agent) = audited(&[])?;
    let mut probe = sandbox.probe()?;
    assert_eq!(probe.resolve("other.test")?, OTHER.v4);
    assert!(lab.outside().questions().contains(&"other.test".into()));
    probe.tcp(OTHER.v4(ECHO))?.echo()?;
    let destination = json!({"domain": "other.test", "ip": OTHER.v4, "port": ECHO});
    agent.wait_for_event(&json!({"dst_endpoint": destination}))?;
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn enforcing_after_an_audit_ends_what_the_audit_let_through() -> Result<()> {
    let (_lab, sandbox, agent) = audited(&[])?;
    let mut probe = sandbox.probe()?;
    probe.tcp(ORIGIN.v4(ECHO))?.echo()?;

    agent.apply(rules(&[]))?;
    agent.wait_for_proxy(&sandbox)?;
    assert_failed(probe.echo());
    assert!(!gets_out(&mut probe)?);
    probe.dial("origin.test", ECHO)?.echo()?;
    assert_eq!(sandbox.proxy_targets()?, ["origin.test:7"]);
    Ok(())
}

culvert_tests::also_gvisor!(
    everything_goes_direct_and_is_counted_as_what_it_would_have_been,
    dns_is_left_alone_and_names_come_from_the_real_answers,
    enforcing_after_an_audit_ends_what_the_audit_let_through,
);
