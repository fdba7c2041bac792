//! A namespace's admins write their own rules under a ceiling, and grants are resources.

use anyhow::{Context, Result, ensure};
use culvert_tests::{Output, culvert_binary, run};
use serde_json::json;

use crate::support::{Origin, Space, eventually, items};

/// Runs `culvert grant --cluster` in the test's namespace, as on a workstation.
pub fn grant(space: &Space, line: &str) -> Result<Output> {
    let mut command = space.node.command(culvert_binary()?);
    command.args(["grant", "--cluster", "--node-timeout=60", "--timeout=120", "-n", &space.name]);
    run(command.args(line.split(' ')))
}

fn grants(space: &Space) -> Result<usize> {
    let found =
        space.node.get_json(&format!("-n {} egresspolicies -l culvert.dev/grant", space.name));
    Ok(items(&found?["items"]).len())
}

#[test]
fn the_charts_role_lets_an_admin_write_rules_that_stop_at_the_ceiling() -> Result<()> {
    let mut space = Space::alone()?;
    let beyond = Origin::serve(space.node, 0)?;
    space.kubectl("create rolebinding lead --clusterrole=admin --user=lead")?;
    let spec = json!({
        "selector": {},
        "allow": [{"name": "all", "until": "2999-01-31 18:00:00 +0000 UTC", "maxSent": "1.5Gi"}],
        "proxy": {"container": "agent"},
        "maxSent": 10_000_000_000_u64,
    });
    let policy = space.namespaced_policy("mine", spec);
    let write = |space: &Space, policy: &serde_json::Value| {
        let args = ["create", "--as=lead", "--namespace", &space.name, "--filename=-"];
        space.node.run_with_input("kubectl", &args, &policy.to_string())
    };
    let is_forbidden =
        |written: Result<String>| written.is_err_and(|e| e.to_string().contains("forbidden"));
    assert!(is_forbidden(write(&space, &policy)));

    space.enforce_with(json!({"ceiling": [space.allow_outside()]}))?;
    space.configure(&["delegation.enabled=true"])?;
    eventually(|| write(&space, &policy))?;
    assert!(is_forbidden(write(&space, &space.policy(json!({})))));
    let own_ceiling = space.namespaced_policy("own", json!({"selector": {}, "ceiling": [{}]}));
    assert!(write(&space, &own_ceiling).is_err());

    let pod = space.start(space.sandbox("box"))?;
    eventually(|| pod.dial_outside())?;
    assert!(pod.curl(&beyond.url()).is_err() && beyond.arrivals() == 0);
    let status = pod.status()?.context("no status")?;
    assert!(
        status["proxy"].is_null() && status["cuts"][0]["policy"] == format!("{}/mine", space.name)
    );
    let note = space.events("mine", "BeyondCeiling")?.join("; ");
    assert!(note.contains("proxy.container") && note.contains("rule `all`"), "{note}");
    Ok(())
}

#[test]
fn a_grant_is_a_resource_that_a_later_pod_of_the_same_name_does_not_inherit() -> Result<()> {
    let space = Space::new()?;
    space.enforce_with(json!({"proxy": {"redirect": false}, "ceiling": []}))?;
    let pod = space.start(space.sandbox("box"))?;
    pod.wait_for_state("enforced")?;
    let line = format!("box {} --for 1h", space.outside.address);
    let refusal = grant(&space, &line)?.failure()?;
    assert!(refusal.contains("beyond the ceiling") && grants(&space)? == 0, "{refusal}");
    pod.check_blocked()?;

    let printed = grant(&space, &format!("{line} --cluster-policy"))?.success()?;
    pod.dial_outside()?;
    space.kubectl("delete pod box")?;
    let later = space.start(space.sandbox("box"))?;
    later.wait_for_state("enforced")?;
    later.check_blocked()?;

    let listed = grant(&space, "--list")?.success()?;
    ensure!(
        listed.contains(&format!("{}/box", space.name)) && listed.contains("active"),
        "{listed}"
    );
    space.node.words(printed.split("To revoke it: ").nth(1).context("no command")?)?;
    assert_eq!(grant(&space, "--list")?.success()?, "");
    Ok(())
}
