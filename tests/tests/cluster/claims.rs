//! A warm pod under runc, and its claim.

use anyhow::{Context, Result};
use culvert_tests::cluster::claims;
use serde_json::json;

use crate::support::{Space, container};

#[test]
fn a_running_pod_gains_and_loses_its_claims_rules_with_the_label() -> Result<()> {
    let space = Space::new()?;
    space.apply([space.namespaced_policy("claimed", claims::policy(&space.outside))])?;
    space.enforce_with(json!({"proxy": {"redirect": false}}))?;
    let mut dials = container("agent", &["sh", "-c", &claims::script(&space.outside)]);
    // With no request, the pod would get almost no processor on a busy machine.
    dials["resources"] = json!({"requests": {"cpu": "1"}});
    let mut manifest = space.job("warm", dials);
    manifest["metadata"]["labels"][claims::WARM_LABEL] = "1".into();
    let pod = space.start(manifest)?;
    let status = || pod.status()?.context("the pod is no sandbox");
    claims::repeat(space.node, (&space.name, "warm"), &space.outside, status)
}
