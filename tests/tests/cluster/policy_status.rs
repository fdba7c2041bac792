//! What `kubectl` shows of a policy. `remote` counts the writes of two agents.

use anyhow::{Result, ensure};
use serde_json::json;

use crate::support::{Space, eventually};

#[test]
fn each_edit_of_either_kind_is_accepted_or_has_its_field_at_fault() -> Result<()> {
    let space = Space::new()?;
    let edits = [("10.0.0.0/8", "True"), ("10.0.0.0/99", "False"), ("10.0.0.0/9", "True")];
    for (generation, (cidr, accepted)) in (1..).zip(edits) {
        let allow = json!([{"cidrs": ["192.0.2.1", cidr]}]);
        let own = space.namespaced_policy("own", json!({"selector": {}, "allow": allow}));
        space.apply([own, space.policy(json!({"allow": allow}))])?;
        for name in ["egresspolicy/own".into(), format!("clusteregresspolicy/{}", space.name)] {
            space.kubectl(&format!(
                "wait --timeout=120s --for=condition=Accepted={accepted} {name}"
            ))?;
            let status = &space.node.get_json(&format!("-n {} {name}", space.name))?["status"];
            assert_eq!(status["observedGeneration"], generation);
            assert_eq!(status["conditions"][0]["observedGeneration"], generation);
            let table = space.kubectl(&format!("get {name}"))?;
            assert!(table.contains("ACCEPTED") && table.contains(accepted), "{table}");
            assert_eq!(table.contains("spec.allow[0].cidrs[1]"), accepted == "False", "{table}");
        }
    }
    Ok(())
}

#[test]
fn a_manifest_cannot_claim_to_be_accepted() -> Result<()> {
    let space = Space::new()?;
    let mut policy = space.namespaced_policy("own", json!({"selector": {}, "mdoe": "audit"}));
    let condition = json!({"type": "Accepted", "status": "True", "observedGeneration": 1});
    policy["status"] = json!({"observedGeneration": 1, "conditions": [condition]});
    let create = ["create", "--validate=false", "-ojson", "-n", &space.name, "--filename=-"];
    let created = space.node.run_with_input("kubectl", &create, &policy.to_string())?;
    assert!(serde_json::from_str::<serde_json::Value>(&created)?["status"].is_null());
    eventually(|| {
        let table = space.kubectl("get egresspolicy/own --output=wide")?;
        ensure!(table.contains("False") && table.contains(r#"did you mean "mode"?"#), "{table}");
        Ok(())
    })
}
