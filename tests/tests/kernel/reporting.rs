//! Events, metrics and the health routes.

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::dns::TYPE;
use culvert_tests::outside::{ECHO, GREETER};
use culvert_tests::{also_relay_only, apply, wait_until};
use serde_json::json;

use crate::support::{ALLOW_ECHO, ask, assert_denied, enforced};

const DENY_MAIL: &str = "deny: [{name: mail, ports: [25]}]";

#[apply(also_relay_only!)]
#[test]
fn each_decision_yields_an_event_with_its_process_destination_and_rule() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[ALLOW_ECHO, DENY_MAIL])?;
    let mut probe = sandbox.probe()?;
    probe.tcp(ORIGIN.v6(ECHO))?.echo()?.dial("other.test", ECHO)?.echo()?;
    assert_denied(probe.tcp(ORIGIN.mapped(GREETER)));
    assert_denied(probe.datagram(OTHER.v4(ECHO)));

    for (protocol, verdict, action, destination, rule) in [
        ("tcp", "allow", 1, json!({"ip": ORIGIN.v6, "port": 7}), json!({"name": "echo"})),
        ("tcp", "proxy", 1, json!({"domain": "other.test", "port": 7}), json!({})),
        ("tcp", "deny", 2, json!({"ip": ORIGIN.v4, "port": 25}), json!({"name": "mail"})),
        ("udp", "deny", 2, json!({"ip": OTHER.v4, "port": 7}), json!({})),
    ] {
        agent.wait_for_event(&json!({
            "class_uid": 4001,
            "action_id": action,
            "actor": {"process": {"name": "lab-probe"}},
            "dst_endpoint": destination,
            "firewall_rule": rule,
            "unmapped": {"sandbox": "/box", "protocol": protocol, "verdict": verdict},
        }))?;
    }
    Ok(())
}

#[test]
fn connections_are_counted_exactly_by_protocol_and_verdict() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[ALLOW_ECHO, DENY_MAIL])?;
    let mut probe = sandbox.probe()?;
    probe.tcp(ORIGIN.v4(ECHO))?.echo()?.udp(ORIGIN.v4(ECHO))?.echo()?.echo()?;
    for _ in 0..3 {
        probe.tcp(OTHER.v4(ECHO))?.echo()?;
        assert_denied(probe.tcp(OTHER.v4(GREETER)));
        assert_denied(probe.datagram(OTHER.v4(ECHO)));
    }
    let tcp = [("tcp", "allow", 1.0), ("tcp", "proxy", 3.0), ("tcp", "deny", 3.0)];
    for (protocol, verdict, count) in
        [&tcp[..], &[("udp", "allow", 1.0), ("udp", "deny", 3.0)]].concat()
    {
        let labels = [("sandbox", "/box"), ("protocol", protocol), ("verdict", verdict)];
        agent.wait_for_metric("culvert_connections_total", &labels, |now| now == count)?;
    }
    Ok(())
}

#[test]
fn nothing_that_a_workload_chooses_becomes_a_label() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    let address = ask(&mut probe, "chosen.test", TYPE::A)?.addresses[0];
    probe.tcp((address, ECHO).into())?.echo()?;
    agent.wait_for_metric("culvert_dns_queries_total", &[("sandbox", "/box")], |n| n == 1.0)?;
    agent.wait_for_metric("culvert_connections_total", &[], |n| n == 1.0)?;
    let metrics = agent.metrics()?.to_string();
    for chosen in ["chosen", "lab-probe", &address.to_string()] {
        assert!(!metrics.contains(chosen), "{metrics}");
    }
    Ok(())
}

#[test]
fn an_agent_that_serves_its_sandboxes_is_healthy_and_ready() -> Result<()> {
    let (_lab, _sandbox, agent) = enforced(&[])?;
    assert_eq!(agent.get("/healthz")?.0, 200);
    wait_until("readiness", || Ok(agent.get("/readyz")?.0 == 200))?;
    assert_eq!(agent.get("/elsewhere")?.0, 404);
    agent.wait_for_metric("culvert_sandboxes", &[("state", "enforced")], |count| count == 1.0)?;
    assert_eq!(agent.metrics()?.sum("culvert_sandboxes", &[]), 1.0);
    Ok(())
}

#[test]
fn a_policy_that_selects_nothing_shows_in_status_and_in_a_metric() -> Result<()> {
    let lab = culvert_tests::Lab::new()?;
    let _sandbox = lab.container("box").start()?;
    let typo = culvert_tests::policy::named("typo", "/bxo*", &[]);
    let agent = lab.agent(&(crate::support::selecting_boxes(&[]) + "---\n" + &typo)).start()?;
    agent.wait_for_readiness(200, "")?;
    let counts = json!([{"name": "lab", "sandboxes": 1}, {"name": "typo", "sandboxes": 0}]);
    assert_eq!(agent.status()?["policies"], counts);
    let (metrics, shown) =
        (agent.metrics()?.to_string(), crate::support::command(&lab, "status")?.success()?);
    assert!(metrics.contains("culvert_policy_sandboxes{policy=\"typo\"} 0"), "{metrics}");
    assert!(metrics.contains("culvert_policy_sandboxes{policy=\"lab\"} 1"), "{metrics}");
    assert!(shown.contains("select nothing on this node: typo"), "{shown}");
    Ok(())
}
