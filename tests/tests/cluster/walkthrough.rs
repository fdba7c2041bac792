//! The steps of docs/walkthrough.md.

use anyhow::{Context, Result, ensure};
use serde_json::json;

use crate::delegation::grant;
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
fn a_team_opens_a_host_under_a_ceiling_and_an_operator_grants_another_for_a_while() -> Result<()> {
    let space = Space::new()?;
    let (sandbox, port) = (format!("{}/box", space.name), space.outside.address.port());
    let granted = Origin::serve(space.node, 0)?;
    let [usual, other] =
        [port, granted.address.port()].map(|port| format!("{}:{port}", Origin::NAME));
    // The page's own policies, with the test's names.
    let page = include_str!("../../../docs/walkthrough.md");
    let story = page.split("## Rules that end by themselves").nth(1).context("no story")?;
    for block in
        story.split("```yaml\n").skip(1).take(2).filter_map(|rest| rest.split("```").next())
    {
        let ports = if block.contains("ceiling:") { "1-65535".into() } else { port.to_string() };
        let policy = block
            .replace("agents", &space.name)
            .replace("team-limits", &space.name)
            .replace("**.example.com", "**.test")
            .replace("models.example.com", Origin::NAME)
            .replace("443", &ports)
            .replace("2027-", "2999-");
        space.node.apply(&policy)?;
    }
    let pod = space.start(space.sandbox("box"))?;
    eventually(|| pod.curl(&format!("http://{usual}/")))?;
    let explained =
        culvert(&space, &format!("explain {sandbox} paste.example.net:{port} --expect deny"))?;
    assert!(explained.contains("would match, but a ceiling cuts that off"), "{explained}");
    assert!(space.events("models", "BeyondCeiling")?[0].contains("with paste.example.net"));

    assert!(pod.curl(&format!("http://{other}/")).is_err());
    grant(&space, &format!("box {other} --for 15m --max-sent 1Ki"))?.success()?;
    pod.curl(&format!("http://{other}/"))?;
    assert!(pod.curl(&format!("http://{other}/{}", "x".repeat(2000))).is_err());
    let status = culvert(&space, &format!("status {sandbox}"))?;
    assert!(status.contains("of 1Ki sent") && status.contains("spent"), "{status}");
    let refusal = grant(&space, &format!("box {other} --for 15m"))?.failure()?;
    assert!(refusal.contains("useless") && refusal.contains("maxSent"), "{refusal}");
    pod.curl(&format!("http://{usual}/"))?;

    let brief = format!("{}:80", Origin::NAME);
    grant(&space, &format!("box {brief} --for 20s"))?.success()?;
    eventually(|| culvert(&space, &format!("explain {sandbox} {brief} --expect deny")))?;
    assert!(pod.curl(&format!("http://{brief}/")).is_err());
    assert_eq!(grant(&space, "--prune")?.success()?.lines().count(), 1);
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
