//! Which pods are enforced, and by what.

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use crate::support::{AGENT_NAMESPACE, Origin, Space, eventually};

#[test]
fn a_restricted_pods_direct_curl_arrives_through_its_proxy() -> Result<()> {
    let space = Space::new()?;
    space.enforce()?;
    let pod = space.start(space.sandbox("box"))?;
    pod.check_enforced()?;
    let connect = format!("CONNECT {}:80", Origin::NAME);
    eventually(|| {
        ensure!(space.kubectl("logs box")?.contains(&connect));
        Ok(())
    })?;
    pod.wait_for_state("enforced")?;
    space.events("box", "EgressEnforced").map(drop)
}

#[test]
fn a_pod_has_programs_only_while_a_policy_selects_it() -> Result<()> {
    let space = Space::new()?;
    space.enforce()?;
    let mut manifest = space.sandbox("web");
    manifest["metadata"]["labels"]["role"] = "web".into();
    let pod = space.start(manifest)?;
    let cgroup = pod.cgroup()?;
    pod.dial_outside()?;
    assert_eq!((pod.programs(&cgroup)?, pod.status()?), (0, None));

    space.kubectl("label --overwrite pod/web role=sandbox")?;
    pod.wait_for_state("enforced")?;
    pod.check_enforced()?;
    assert_ne!(pod.programs(&cgroup)?, 0);

    space.kubectl(&format!("delete clusteregresspolicy {}", space.name))?;
    pod.wait_for_release(&cgroup)?;
    pod.dial_outside()
}

/// A pod that claims the sandbox id `7f3c`, with or without the owner that proves it.
pub fn claiming(space: &Space, name: &str, owned: bool) -> Value {
    let mut pod = space.sandbox(name);
    pod["metadata"]["annotations"] = json!({"openshell.io/sandbox-id": "7f3c"});
    if owned {
        let api = "agents.x-k8s.io/v1alpha1";
        let owner = json!({"apiVersion": api, "kind": "Sandbox", "name": name, "uid": "1", "controller": true});
        pod["metadata"]["ownerReferences"] = json!([owner]);
    }
    pod
}

#[test]
fn a_rule_for_one_sandbox_takes_effect_by_apply_and_ignores_a_false_sandbox_id() -> Result<()> {
    let space = Space::new()?;
    space.enforce()?;
    let real = space.start(claiming(&space, "real", true))?;
    let impostor = space.start(claiming(&space, "impostor", false))?;
    real.check_enforced()?;

    let spec = json!({"selector": {"sandboxIds": ["7f3c"]}, "allow": [space.allow_outside()]});
    space.apply([space.namespaced_policy("warehouse", spec)])?;
    eventually(|| real.dial_outside())?;
    impostor.check_enforced()?;

    space.kubectl("delete egresspolicy warehouse")?;
    eventually(|| real.check_blocked())
}

#[test]
fn a_warm_pod_is_closed_until_it_is_claimed_and_is_then_known_by_its_sandboxs_name() -> Result<()> {
    let space = Space::new()?;
    let ready = include_str!("../../../policies/agent-sandbox.yaml")
        .replace("[agents]", &format!("[{}]", space.name))
        .replace("name: agent-sandbox", &format!("name: {}", space.name))
        .replace("api.example.com", Origin::NAME)
        .replace("[443]", "[80]")
        .replace("[tls]", "[tcp]")
        .replace("publicOnly: true", "publicOnly: false");
    space.node.run_with_input("kubectl", &["apply", "--filename=-"], &ready)?;
    let mut manifest = claiming(&space, "pool-x7k2p", true);
    manifest["metadata"]["labels"] = json!({"agents.x-k8s.io/sandbox-name-hash": "5d41402a"});
    manifest["metadata"]["ownerReferences"][0]["name"] = "coder".into();
    let (pod, url) = (space.start(manifest)?, format!("http://{}/", Origin::NAME));
    assert_eq!(pod.wait_for_state("enforced")?["agent_sandbox"], "coder");
    assert!(pod.curl(&url).is_err());

    space.kubectl("label pod/pool-x7k2p agents.x-k8s.io/claim-uid=1")?;
    pod.check_enforced()?;
    let culvert = format!("kubectl exec -n {AGENT_NAMESPACE} daemonset/culvert -- culvert");
    for command in ["status", "events --sandbox"] {
        let printed = space.node.words(&format!("{culvert} {command} {}/coder", space.name))?;
        assert!(printed.contains("pool-x7k2p"), "{printed}");
    }
    Ok(())
}

#[test]
fn a_resource_that_was_never_valid_blocks_its_pods_and_disturbs_no_other() -> Result<()> {
    let space = Space::new()?;
    space.enforce()?;
    let allow = [space.allow_outside(), json!({"cidrs": ["10.0.0.0/99"]})];
    let spec = json!({"selector": {"matchLabels": {"role": "batch"}}, "allow": allow});
    space.apply([space.namespaced_policy("broken", spec)])?;
    let messages = space.events("broken", "InvalidPolicy")?;
    assert!(messages[0].contains("10.0.0.0/99"), "{messages:?}");

    let mut batch = space.sandbox("batch");
    batch["metadata"]["labels"]["role"] = "batch".into();
    space.start(batch)?.check_blocked()?;
    space.start(space.sandbox("box"))?.check_enforced()
}

#[test]
fn a_deeply_nested_resource_does_not_stop_the_agents_watch() -> Result<()> {
    let space = Space::new()?;
    let deep = format!("{}1{}", "[".repeat(500), "]".repeat(500));
    let policy = space.namespaced_policy("deep", json!({"selector": {}, "deny": [{"x": "DEEP"}]}));
    let create = ["create", "--validate=false", "--namespace", &space.name, "--filename=-"];
    space.node.run_with_input(
        "kubectl",
        &create,
        &policy.to_string().replace("\"DEEP\"", &deep),
    )?;
    assert!(space.events("deep", "InvalidPolicy")?[0].contains("deny[0]"));
    space.kubectl("delete egresspolicy deep").map(drop)
}

#[test]
fn an_audited_pod_gets_out_and_says_so() -> Result<()> {
    let space = Space::new()?;
    space.enforce_with(json!({"mode": "audit"}))?;
    let pod = space.start(space.sandbox("box"))?;
    pod.wait_for_state("auditing")?;
    pod.dial_outside()?;
    space.events("box", "EgressAuditing").map(drop)
}
