//! The identifiers in OCSF events. Pipelines drop an event whose `metadata.uid` they have seen.

use std::collections::BTreeSet;

use anyhow::Result;
use culvert_tests::network::ORIGIN;
use culvert_tests::outside::ECHO;
use culvert_tests::{Agent, Container, wait_for};
use serde_json::Value;

use crate::support::{assert_denied, command, enforced};

/// Causes a refusal and two identical connections, and waits for their five events. Returns every
/// event so far, those of earlier agents included.
fn cause_events(sandbox: &Container, agent: &Agent) -> Result<Vec<Value>> {
    let (mut probe, total) = (sandbox.probe()?, agent.events()?.len() + 5);
    assert_denied(probe.udp(ORIGIN.v4(ECHO)).and_then(|probe| probe.send("leak")));
    for _ in 0..2 {
        probe.dial("origin.test", ECHO)?.echo()?.call("close")?;
    }
    wait_for("five events", || Ok(Some(agent.events()?).filter(|events| events.len() >= total)))
}

fn uids(events: &[Value]) -> BTreeSet<&str> {
    events.iter().filter_map(|event| event["metadata"]["uid"].as_str()).collect()
}

#[test]
fn every_event_has_its_own_uid_across_restarts_and_the_same_one_in_both_outputs() -> Result<()> {
    let (lab, sandbox, mut agent) = enforced(&[])?;
    let before = cause_events(&sandbox, &agent)?;
    let printed = command(&lab, "events --json --last 1000")?.success()?;
    let printed: Vec<_> = printed.lines().map(serde_json::from_str).collect::<Result<_, _>>()?;
    assert_eq!(uids(&before).len(), before.len());
    assert_eq!(uids(&printed), uids(&before));

    agent.restart()?;
    agent.wait_for_proxy(&sandbox)?;
    let after = cause_events(&sandbox, &agent)?;
    assert_eq!(uids(&after).len(), after.len());
    Ok(())
}

#[test]
fn the_sandbox_id_is_the_containers_uid() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[])?;
    for event in cause_events(&sandbox, &agent)? {
        assert_eq!(event["container"]["uid"], sandbox.name(), "{event}");
        assert_eq!(event["src_endpoint"]["container"], event["container"]);
        assert!(event["metadata"]["profiles"].to_string().contains(r#""container""#));
    }
    Ok(())
}
