//! The JSON Schema for editors and the CustomResourceDefinitions, both made from `Spec`.

mod spec;

use schemars::Schema;
use schemars::generate::SchemaSettings;
use schemars::transform::{RecursiveTransform, Transform};
use serde_json::{Value, json};

use self::spec::Spec;
use super::{API_VERSION, CLUSTER_KIND, NAMESPACED_KIND};

const CLUSTER_ONLY: [&str; 2] = ["namespaces", "cgroups"];
const ACCEPTED: &str = r#".status.conditions[?(@.type=="Accepted")]"#;

/// The schema of one policy document of either kind.
pub fn json_schema() -> Value {
    let name = json!({"type": "string", "pattern": "^[A-Za-z0-9._-]{1,253}$"});
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "Culvert egress policy",
        "type": "object",
        "required": ["apiVersion", "kind", "metadata", "spec"],
        "additionalProperties": false,
        "properties": {
            "apiVersion": {"enum": [API_VERSION]},
            "kind": {"enum": [CLUSTER_KIND, NAMESPACED_KIND]},
            "metadata": {
                "type": "object",
                "required": ["name"],
                "properties": {"name": name, "namespace": name},
            },
            "spec": spec(),
            "status": {},
        },
        "if": {"properties": {"kind": {"const": NAMESPACED_KIND}}},
        "then": {"properties": {
            "metadata": {"required": ["namespace"]},
            "spec": {
                "properties": {"selector": selector_limits(true), "proxy": {"not": credentials()}},
                "not": ceiling(),
            },
        }},
        "else": {"properties": {"spec": {"properties": {"selector": selector_limits(false)}}}},
    })
}

/// The definitions of `ClusterEgressPolicy` and `EgressPolicy`.
pub fn crds() -> Vec<Value> {
    vec![crd(CLUSTER_KIND, false), crd(NAMESPACED_KIND, true)]
}

/// [`crds`] as YAML documents, for kubectl and for a Helm chart's `crds` folder.
pub fn crds_yaml() -> anyhow::Result<String> {
    crds().iter().map(|crd| Ok(format!("---\n{}", serde_saphyr::to_string(crd)?))).collect()
}

fn spec() -> Schema {
    let settings = SchemaSettings::draft07().with(|settings| {
        settings.inline_subschemas = true;
        settings.meta_schema = None;
    });
    let tidy = RecursiveTransform(|schema: &mut Schema| {
        schema.remove("title");
        schema.remove("default");
        if let Some(Value::String(text)) = schema.get_mut("description") {
            *text = text.replace('\n', " ");
        }
    });
    settings.with_transform(tidy).into_generator().into_root_schema_for::<Spec>()
}

/// Matches a `proxy` block that only a cluster policy may have.
fn credentials() -> Value {
    json!({"required": ["credentials"]})
}

/// Matches a `spec` that only a cluster policy may have.
fn ceiling() -> Value {
    json!({"required": ["ceiling"]})
}

fn selector_limits(namespaced: bool) -> Value {
    match namespaced {
        true => json!({"not": {"anyOf": CLUSTER_ONLY.map(|key| json!({"required": [key]}))}}),
        false => json!({"minProperties": 1}),
    }
}

/// The API server prunes unknown fields and nulls by default. A rule with `port` for `ports`, or
/// with nothing after `cidrs:`, would then reach the agent as a valid and wider rule. Without
/// pruning it reaches the agent as written, and is refused.
fn disable_pruning(schema: &mut Schema) {
    if schema.get("additionalProperties") == Some(&Value::Bool(false)) {
        schema.remove("additionalProperties");
        schema.insert("x-kubernetes-preserve-unknown-fields".into(), true.into());
    }
    if schema.get("anyOf").is_some() {
        schema.insert("x-kubernetes-int-or-string".into(), true.into());
    }
    if let Some(Value::Object(values)) = schema.get_mut("additionalProperties") {
        values.insert("nullable".into(), true.into());
    }
    let required = schema.get("required").and_then(Value::as_array).cloned().unwrap_or_default();
    if let Some(Value::Object(properties)) = schema.get_mut("properties") {
        let optional = properties.iter_mut().filter(|(key, _)| !required.iter().any(|r| r == *key));
        optional.for_each(|(_, property)| property["nullable"] = true.into());
    }
}

/// What agents write about a resource.
fn status() -> Value {
    let (text, generation) =
        (json!({"type": "string"}), json!({"type": "integer", "format": "int64"}));
    json!({
        "description": "Whether the agents accept the policy.",
        "type": "object",
        "properties": {
            "observedGeneration": generation,
            "field": {"description": "The field at fault, such as spec.allow[2].ports[0].", "type": "string"},
            "conditions": {
                "type": "array",
                "x-kubernetes-list-type": "map",
                "x-kubernetes-list-map-keys": ["type"],
                "items": {
                    "type": "object",
                    "required": ["type", "status"],
                    "properties": {
                        "type": text,
                        "status": text,
                        "reason": text,
                        "message": text,
                        "observedGeneration": generation,
                        "lastTransitionTime": {"type": "string", "format": "date-time"},
                    },
                },
            },
        },
    })
}

fn crd(kind: &str, namespaced: bool) -> Value {
    let mut spec = spec();
    RecursiveTransform(disable_pruning).transform(&mut spec);
    let mut spec = spec.to_value();
    let limits = selector_limits(namespaced);
    for (keyword, limit) in limits.as_object().into_iter().flatten() {
        spec["properties"]["selector"][keyword] = limit.clone();
    }
    if namespaced {
        spec["properties"]["proxy"]["not"] = credentials();
        spec["not"] = ceiling();
    }

    let (group, version) = API_VERSION.split_once('/').unwrap_or_default();
    let singular = kind.to_lowercase();
    let plural = singular.replace("policy", "policies");
    let reach = if namespaced { "its own namespace" } else { "any namespace" };
    let column = |name: &str, kind: &str, path: &str, priority: u8| json!({"name": name, "type": kind, "jsonPath": path, "priority": priority});
    json!({
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": format!("{plural}.{group}")},
        "spec": {
            "group": group,
            "scope": if namespaced { "Namespaced" } else { "Cluster" },
            "names": {
                "kind": kind,
                "listKind": format!("{kind}List"),
                "singular": singular,
                "plural": plural,
                "categories": ["culvert"],
            },
            "versions": [{
                "name": version,
                "served": true,
                "storage": true,
                "subresources": {"status": {}},
                "additionalPrinterColumns": [
                    column("Accepted", "string", &format!("{ACCEPTED}.status"), 0),
                    column("Fault", "string", ".status.field", 0),
                    column("Mode", "string", ".spec.mode", 0),
                    column("Exempt", "string", ".spec.proxy.container", 0),
                    column("Proxy", "string", ".spec.proxy.address", 1),
                    column("Redirect", "boolean", ".spec.proxy.redirect", 1),
                    column("Selector", "string", ".spec.selector", 1),
                    column("Until", "string", ".spec.allow[0].until", 1),
                    column("Message", "string", &format!("{ACCEPTED}.message"), 1),
                    column("Age", "date", ".metadata.creationTimestamp", 0),
                ],
                "schema": {"openAPIV3Schema": {
                    "description": format!("Limits the egress of sandboxes in {reach}."),
                    "type": "object",
                    "required": ["spec"],
                    "x-kubernetes-preserve-unknown-fields": true,
                    "properties": {
                        "apiVersion": {"type": "string"},
                        "kind": {"type": "string"},
                        "metadata": {"type": "object"},
                        "spec": spec,
                        "status": status(),
                    },
                }},
            }],
        },
    })
}
