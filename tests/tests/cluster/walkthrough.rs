//! The steps of docs/walkthrough.md.

use anyhow::{Result, ensure};
use serde_json::json;

use crate::support::{AGENT_NAMESPACE, Origin, Space, eventually};

fn culvert(space: &Space, line: &str) -> Result<String> {
    let exec = format!("kubectl exec -n {AGENT_NAMESPACE} daemonset/culvert -- culvert {line}");
    space.node.words(&exec).inspect(|printed| println!("$ culvert {line}\n{printed}"))
}

#[test]
fn from_an_audit_through_a_suggestion_to_a_workload_that_still_works() -> Result<()> {
    let space = Space::new()?;
    let (needed, unneeded) = (space.outside.address.port(), Origin::serve(space.node, 0)?);
    let (named, sandbox) = (format!("{}:{needed}", Origin::NAME), format!("{}/box", space.name));
    space.enforce_with(json!({"mode": "audit", "proxy": {"redirect": false}}))?;
    let pod = space.start(space.sandbox("box"))?;
    pod.wait_for_state("auditing")?;
    pod.curl(&format!("http://{named}/"))?;
    eventually(|| {
        let events = culvert(&space, &format!("events --failed --sandbox {sandbox}"))?;
        ensure!(events.contains("would deny") && events.contains(&named), "{events}");
        Ok(())
    })?;
    culvert(&space, &format!("explain {sandbox} {named} --expect deny"))?;

    space.node.apply(&culvert(&space, &format!("suggest {sandbox}"))?)?;
    eventually(|| culvert(&space, &format!("explain {sandbox} {named} --expect allow")))?;
    assert_eq!(pod.status()?.unwrap_or_default()["state"], "auditing");
    space.enforce_with(json!({"mode": "enforce", "proxy": {"redirect": false}}))?;
    pod.wait_for_state("enforced")?;

    let other_port = format!("{}:{}", Origin::NAME, unneeded.address.port());
    for (to, verdict) in
        [(named, "allow"), (other_port, "deny"), (space.outside.address.to_string(), "deny")]
    {
        culvert(&space, &format!("explain {sandbox} {to} --expect {verdict}"))?;
        assert_eq!(pod.curl(&format!("http://{to}/")).is_ok(), verdict == "allow", "{to}");
    }
    assert!(
        culvert(&space, "status")?
            .lines()
            .any(|row| row.starts_with(&sandbox) && row.contains("enforced"))
    );
    assert_eq!((space.outside.arrivals(), unneeded.arrivals()), (2, 0));
    Ok(())
}

#[test]
fn doctor_in_the_agents_pod_finds_the_runtime_and_nri() -> Result<()> {
    let report = culvert(&Space::new()?, "doctor")?;
    for check in ["privileges", "programs", "runtime", "nri"] {
        let passed = |line: &str| line.split_whitespace().take(2).eq(["ok", check]);
        assert!(report.lines().any(passed), "{report}");
    }
    Ok(())
}
