//! The policy resources, each with the version that is in force.

use std::collections::BTreeMap;
use std::sync::Arc;

use kube::api::{ApiResource, DynamicObject, GroupVersionKind};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::declared::LAST_APPLIED;
use super::events::{Notice, Subject};
use crate::model::status::Cut;
use crate::policy::{self, Policy};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Kind {
    ClusterEgressPolicy,
    EgressPolicy,
}

impl Kind {
    pub(crate) fn resource(self) -> ApiResource {
        let (group, version) = policy::API_VERSION.split_once('/').unwrap_or_default();
        let kind = match self {
            Self::ClusterEgressPolicy => policy::CLUSTER_KIND,
            Self::EgressPolicy => policy::NAMESPACED_KIND,
        };
        ApiResource::from_gvk(&GroupVersionKind::gvk(group, version, kind))
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct Entry {
    kind: Kind,
    /// The last valid document, or a [`fallback`].
    document: Option<Value>,
    /// The document is a valid version of the resource, and not a fallback.
    authentic: bool,
    /// What is wrong with the newest version.
    error: Option<String>,
    /// The same with its field, once this process has seen that version.
    #[serde(skip)]
    fault: Option<policy::Error>,
    #[serde(skip)]
    policy: Option<Arc<Policy>>,
    /// What this agent last reported as cut off by a ceiling.
    #[serde(skip)]
    cut: Option<String>,
}

/// The resources are keyed by UID, so that a resource made again under its old name inherits
/// nothing.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Resources(BTreeMap<String, Entry>);

impl Resources {
    /// Validates what was read from the cache, which another version may have written.
    pub fn restored(mut self) -> Self {
        for entry in self.0.values_mut() {
            if let Some(document) = entry.document.take() {
                entry.authentic &= entry.adopt(document).is_ok();
            }
        }
        self
    }

    pub fn policies(&self) -> impl Iterator<Item = &Arc<Policy>> {
        self.0.values().filter_map(|entry| entry.policy.as_ref())
    }

    pub fn errors(&self) -> usize {
        self.0.values().filter(|entry| entry.error.is_some()).count()
    }

    /// What is wrong with a resource's newest version.
    pub(crate) fn fault(&self, uid: &str) -> Option<&policy::Error> {
        self.0.get(uid)?.fault.as_ref()
    }

    /// Applies a resource's newest version. Returns an Event if it has an error that is not
    /// reported yet.
    pub fn apply(&mut self, kind: Kind, object: DynamicObject) -> Option<Notice> {
        let DynamicObject { metadata, mut data, .. } = object;
        let (uid, name, resource) = (metadata.uid?, metadata.name?, kind.resource());
        // A field that slipped out of `spec` stays in the document, and makes it invalid.
        data.as_object_mut()?.remove("status");
        let mut document = data;
        document["apiVersion"] = resource.api_version.as_str().into();
        document["kind"] = resource.kind.as_str().into();
        document["metadata"] = json!({"name": name});
        // `kubectl apply` drops a key with no value, which can widen a rule. The copy of the
        // manifest in its annotation still has the key.
        let applied = metadata.annotations.as_ref().and_then(|all| all.get(LAST_APPLIED));
        if let Some(copy) = applied.filter(|copy| copy.contains(":null")) {
            document["metadata"]["annotations"] = json!({LAST_APPLIED: copy});
        }
        if let Some(namespace) = &metadata.namespace {
            document["metadata"]["namespace"] = namespace.as_str().into();
        }
        let new = Entry {
            kind,
            document: None,
            authentic: false,
            error: None,
            fault: None,
            policy: None,
            cut: None,
        };
        let entry = self.0.entry(uid.clone()).or_insert(new);
        let reported = entry.error.take();
        entry.fault = None;
        let Err(error) = entry.adopt(document) else {
            entry.authentic = true;
            return None;
        };
        let outcome = match (entry.authentic, &entry.policy) {
            (true, _) => "Its last valid version stays in force",
            (false, Some(_)) => "Until it is fixed it selects its pods, and allows them nothing",
            (false, None) => "It has no valid selector, so it protects no pod",
        };
        (reported.as_ref() != Some(&error)).then(|| Notice {
            subject: Subject {
                api_version: resource.api_version,
                kind: resource.kind,
                namespace: metadata.namespace,
                name,
                uid,
            },
            warning: true,
            reason: "InvalidPolicy".into(),
            note: format!("{outcome}: {error}"),
            occurrence: metadata.generation.unwrap_or_default(),
            shared: true,
        })
    }

    /// An Event on each resource that a ceiling has cut, unless that is reported already.
    pub(crate) fn cut_notices(&mut self, cuts: &[Cut]) -> Vec<Notice> {
        let notice = |cuts: &[Cut]| {
            let id = &cuts[0].policy;
            let is_it = |entry: &Entry| entry.policy.as_ref().is_some_and(|own| own.id == *id);
            let (uid, entry) = self.0.iter_mut().find(|(_, entry)| is_it(entry))?;
            let (namespace, name) = id.split_once('/')?;
            let note = Vec::from_iter(cuts.iter().map(|cut| cut.note.as_str())).join("; ");
            let ApiResource { api_version, kind, .. } = entry.kind.resource();
            let (namespace, name) = (Some(namespace.to_owned()), name.to_owned());
            (entry.cut.replace(note.clone()).as_ref() != Some(&note)).then(|| Notice {
                subject: Subject { api_version, kind, namespace, name, uid: uid.clone() },
                warning: true,
                reason: "BeyondCeiling".into(),
                note,
                occurrence: 0,
                shared: true,
            })
        };
        cuts.chunk_by(|a, b| a.policy == b.policy).filter_map(notice).collect()
    }

    /// Drops the resources of one kind whose UIDs are not to be kept.
    pub(crate) fn retain(&mut self, kind: Kind, keep: impl Fn(&String) -> bool) {
        self.0.retain(|uid, entry| entry.kind != kind || keep(uid));
    }
}

impl Entry {
    /// Puts a document in force. If it is invalid and no valid version is in force, its fallback is
    /// used.
    fn adopt(&mut self, document: Value) -> Result<(), String> {
        if self.authentic && self.document.as_ref() == Some(&document) {
            return Ok(());
        }
        match policy::from_json(&document) {
            Ok(policy) => {
                (self.document, self.policy) = (Some(document), Some(Arc::new(policy)));
                Ok(())
            }
            Err(error) => {
                if (!self.authentic || self.policy.is_none())
                    && let Some((document, policy)) = fallback(document)
                {
                    (self.document, self.policy) = (Some(document), Some(Arc::new(policy)));
                }
                let text = self.fault.insert(error).to_string();
                Err(self.error.insert(text).clone())
            }
        }
    }
}

/// The valid parts of an invalid document that restrict. Nothing that permits is kept, since the
/// broken part may be the `deny` rule that was meant to limit it.
fn fallback(mut document: Value) -> Option<(Value, Policy)> {
    let written = document["spec"].take();
    document
        .as_object_mut()?
        .retain(|field, _| ["apiVersion", "kind", "metadata"].contains(&&**field));
    document["metadata"].as_object_mut()?.remove("annotations");
    let mut accepts = |spec: &Value| {
        document["spec"] = spec.clone();
        policy::from_json(&document).is_ok()
    };
    let mut spec = json!({"selector": written.get("selector")?});
    accepts(&spec).then_some(())?;
    // Each part is validated with a short selector, so that a long one is not parsed every time.
    let mut valid =
        |field: &str, value| accepts(&json!({"selector": {"sandboxIds": ["*"]}, field: value}));
    for field in ["mode", "maxSent"] {
        if let Some(value) = written.get(field).filter(|value| valid(field, json!(value))) {
            spec[field] = value.clone();
        }
    }
    // A ceiling that loses an entry is lower. One that is left out would limit nothing.
    let ceiling =
        (written.get("ceiling").is_some() && valid("ceiling", json!([]))).then_some("ceiling");
    for field in ["deny", "forbiddenCapabilities"].into_iter().chain(ceiling) {
        let items = written.get(field).and_then(Value::as_array).into_iter().flatten();
        spec[field] = items.filter(|item| valid(field, json!([item]))).cloned().collect();
    }
    // Rules that are each valid can still be too many.
    if !accepts(&spec) {
        spec["deny"] = json!([]);
        ceiling.into_iter().for_each(|field| spec[field] = json!([]));
    }
    document["spec"] = spec;
    let policy = policy::from_json(&document).ok()?;
    Some((document, policy))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn apply(resources: &mut Resources, uid: &str, spec: Value) -> Option<String> {
        let object = json!({"metadata": {"name": uid, "uid": uid}, "spec": spec});
        let object = serde_json::from_value(object).unwrap();
        resources.apply(Kind::ClusterEgressPolicy, object).map(|notice| notice.note)
    }

    fn in_force(resources: &Resources, uid: &str) -> Value {
        assert!(resources.0[uid].policy.is_some());
        resources.0[uid].document.as_ref().unwrap()["spec"].clone()
    }

    fn allowing(cidr: &str) -> Value {
        json!({"selector": {"namespaces": ["a"]}, "allow": [{"cidrs": [cidr]}]})
    }

    #[test]
    fn an_invalid_edit_keeps_the_last_good_version_across_a_restart() {
        let mut resources = Resources::default();
        assert_eq!(apply(&mut resources, "p", allowing("10.0.0.0/8")), None);
        assert!(apply(&mut resources, "p", allowing("nonsense")).unwrap().contains("last valid"));

        let cached = serde_json::to_string(&resources).unwrap();
        let mut resources = serde_json::from_str::<Resources>(&cached).unwrap().restored();
        assert_eq!(apply(&mut resources, "p", allowing("nonsense")), None, "reported once");
        assert_eq!((in_force(&resources, "p"), resources.errors()), (allowing("10.0.0.0/8"), 1));

        apply(&mut resources, "p", allowing("10.0.0.0/8"));
        assert_eq!(resources.errors(), 0);
    }

    #[test]
    fn a_resource_that_was_never_valid_restricts_and_permits_nothing() {
        let mut spec = allowing("10.0.0.0/8");
        spec["proxy"] = json!({"container": "agent"});
        spec["deny"] = json!([{"ports": [25]}, {"cidrs": ["10.1.0.0/99"]}]);
        let mut resources = Resources::default();
        assert!(apply(&mut resources, "p", spec).unwrap().contains("allows them nothing"));
        let expected = json!({"selector": {"namespaces": ["a"]}, "deny": [{"ports": [25]}], "forbiddenCapabilities": []});
        assert_eq!(in_force(&resources, "p"), expected);
    }

    #[test]
    fn an_invalid_resource_keeps_its_budget_and_the_valid_part_of_its_ceiling() {
        for (written, kept) in [
            (json!([{"ports": [443]}, {"port": [80]}]), json!([{"ports": [443]}])),
            (json!(null), json!([])),
        ] {
            let mut spec = allowing("10.0.0.0/8");
            (spec["ceiling"], spec["maxSent"]) = (written, "1Mi".into());
            let mut resources = Resources::default();
            assert!(apply(&mut resources, "p", spec).is_some());
            let spec = in_force(&resources, "p");
            assert_eq!((&spec["ceiling"], &spec["maxSent"]), (&kept, &json!("1Mi")));
        }
    }

    #[test]
    fn a_deny_list_that_slipped_out_of_the_spec_is_a_fault() {
        let metadata = json!({"name": "p", "uid": "p"});
        let object = json!({"metadata": metadata, "spec": allowing("10.0.0.0/8"), "deny": []});
        let mut resources = Resources::default();
        resources.apply(Kind::ClusterEgressPolicy, serde_json::from_value(object).unwrap());
        assert_eq!((resources.errors(), in_force(&resources, "p").get("allow")), (1, None));
    }

    #[test]
    fn an_invalid_audit_policy_does_not_start_enforcing() {
        let mut spec = allowing("nonsense");
        spec["mode"] = "audit".into();
        let mut resources = Resources::default();
        apply(&mut resources, "p", spec);
        assert_eq!(in_force(&resources, "p")["mode"], "audit");
    }

    #[test]
    fn a_broken_selector_selects_nothing_and_disturbs_no_other_resource() {
        let mut resources = Resources::default();
        apply(&mut resources, "good", allowing("10.0.0.0/8"));
        for spec in [json!({"selector": {"namespace": "a"}}), json!(null), json!("text")] {
            assert!(
                apply(&mut resources, &spec.to_string().len().to_string(), spec)
                    .unwrap()
                    .contains("no pod")
            );
        }
        assert_eq!((resources.policies().count(), resources.errors()), (1, 3));
    }
}
