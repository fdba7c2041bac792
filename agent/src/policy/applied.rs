//! Restores the null keys that `kubectl apply` drops.
//!
//! kubectl drops such a key before the API server sees it, which turns `cidrs:` into a rule for
//! every address. The copy that kubectl keeps in an annotation still has the key.

use serde_json::Value;

const ANNOTATION: &str = "kubectl.kubernetes.io/last-applied-configuration";

/// The resource with its `spec` as it was written, if that differs only by nulls. Any other
/// difference means that the resource has been edited since, and the copy is stale.
pub(super) fn with_nulls(resource: &Value) -> Option<Value> {
    let copy = resource["metadata"]["annotations"][ANNOTATION].as_str()?;
    let copy: Value = serde_json::from_str(copy.contains(":null").then_some(copy)?).ok()?;
    (without_nulls(&copy["spec"]) == without_nulls(&resource["spec"])).then(|| {
        let mut resource = resource.clone();
        resource["spec"] = copy["spec"].clone();
        resource
    })
}

fn without_nulls(value: &Value) -> Value {
    match value {
        Value::Array(items) => items.iter().map(without_nulls).collect(),
        Value::Object(entries) => {
            let kept = entries.iter().filter(|(_, value)| !value.is_null());
            kept.map(|(key, value)| (key.clone(), without_nulls(value))).collect()
        }
        scalar => scalar.clone(),
    }
}
