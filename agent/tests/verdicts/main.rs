//! Seeded property tests of the decision, on the real kernel.

mod explain;
mod reference;

use rand::Rng;
use rand::rngs::StdRng;
use serde_json::{Value, json};

/// A rule's field, the percentage of rules that have it, and a generator for its items.
type Field = (&'static str, u32, fn(&mut StdRng) -> Value);

fn random_rule(rng: &mut StdRng, name: String, fields: &[Field]) -> Value {
    let mut rule = json!({"name": name});
    for (field, percent, item) in fields {
        if rng.random_ratio(*percent, 100) {
            rule[field] = (0..rng.random_range(1..4)).map(|_| item(rng)).collect();
        }
    }
    rule
}

/// A policy with this `spec`, for the cgroup `/box`.
fn policy_file(mut spec: Value) -> String {
    spec["selector"] = json!({"cgroups": ["/box"]});
    let (version, kind) = ("culvert.dev/v1alpha1", "ClusterEgressPolicy");
    json!({"apiVersion": version, "kind": kind, "metadata": {"name": "generated"}, "spec": spec})
        .to_string()
}
