//! The policy that a grant is.

use anyhow::Result;
use jiff::Timestamp;
use serde_json::{Value, json};

use crate::explain::suggest::yaml;
use crate::explain::{Host, Question};
use crate::model::Quantity;
use crate::model::status::Status;
use crate::policy::{self, API_VERSION, Action, CLUSTER_KIND, NAMESPACED_KIND, Policy};

/// Every grant has this label, so `kubectl get -l` finds them.
pub(super) const LABEL: &str = "culvert.dev/grant";
/// Holds the sandbox's name, for people. The selector does not use it.
pub(super) const SANDBOX: &str = "culvert.dev/sandbox";
/// The name of every grant, and of its file, begins with this.
pub(super) const PREFIX: &str = "grant-";

pub(super) struct Grant {
    pub name: String,
    pub document: Value,
    pub policy: Policy,
}

impl Grant {
    pub(super) fn new(
        sandbox: &Status,
        Question { destination, protocol, .. }: &Question,
        until: Timestamp,
        max_sent: Option<Quantity>,
        is_cluster_policy: bool,
    ) -> Result<Self> {
        let (subject, instance) = (&sandbox.subject, &sandbox.instance);
        let name = format!("{PREFIX}{}{:08x}", stem(&subject.name), rand::random::<u32>());
        let mut rule = json!({
            "name": "grant", "ports": [destination.port], "protocols": [protocol],
            "until": until.to_string(),
        });
        match &destination.host {
            Host::Name(name) => rule["hosts"] = json!([name]),
            Host::Address(address) => rule["cidrs"] = json!([address]),
        }
        if let Some(bytes) = max_sent {
            rule["maxSent"] = bytes.to_string().into();
        }
        let mut metadata = json!({
            "name": name, "labels": {LABEL: "true"}, "annotations": {SANDBOX: subject.to_string()},
        });
        let is_namespaced = !is_cluster_policy && !subject.namespace.is_empty();
        if is_namespaced {
            metadata["namespace"] = subject.namespace.as_str().into();
        }
        // Only a pod's instance is a bare UID. Kubernetes deletes the grant with its owner.
        if is_namespaced && !instance.contains(':') {
            metadata["ownerReferences"] =
                json!([{"apiVersion": "v1", "kind": "Pod", "name": subject.name, "uid": instance}]);
        }
        let document = json!({
            "apiVersion": API_VERSION,
            "kind": if is_namespaced { NAMESPACED_KIND } else { CLUSTER_KIND },
            "metadata": metadata,
            "spec": {"selector": {"instances": [instance]}, "allow": [rule]},
        });
        Ok(Self { name, policy: policy::from_json(&document)?, document })
    }

    pub(super) fn yaml(&self) -> String {
        let Self { document, policy, .. } = self;
        let (kind, metadata) =
            (document["kind"].as_str().unwrap_or_default(), &document["metadata"]);
        let mut text = format!("apiVersion: {API_VERSION}\nkind: {kind}\nmetadata:\n");
        for key in ["name", "namespace", "labels", "annotations", "ownerReferences"] {
            text.extend(metadata.get(key).map(|value| format!("  {key}: {}\n", yaml::flow(value))));
        }
        let instances = yaml::flow(&document["spec"]["selector"]["instances"]);
        let rules = Vec::from_iter(policy.rules.iter().map(|rule| (**rule).clone()));
        let rules = yaml::rules(Action::Allow, &rules);
        format!("{text}spec:\n  selector:\n    instances: {instances}\n{rules}")
    }
}

/// The end of a sandbox's name as a part of a resource's name, with a dash after each word.
fn stem(name: &str) -> String {
    let last = name.rsplit('/').next().unwrap_or(name).to_ascii_lowercase();
    let short: String = last.chars().take(32).collect();
    let words = short.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    words.map(|word| format!("{word}-")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Subject;
    use crate::policy::Protocol;

    #[test]
    fn the_printed_policy_is_the_one_that_is_sent_whatever_the_sandbox_is_called() {
        for (namespace, name, instance, to) in [
            ("team", "box", "12345678-1234", "a.example.com:443"),
            ("123", "no", "actor:a:b", "[2001:db8::1]:80"),
            ("", "/a/É: \"x\"\n*#\u{2028}", "cgroup:7:ab", "192.0.2.1:80"),
        ] {
            let subject =
                Subject { namespace: namespace.into(), name: name.into(), ..Subject::default() };
            let status = Status { subject, instance: instance.into(), ..Status::default() };
            let question =
                Question { destination: to.parse().unwrap(), protocol: Protocol::Tcp, uid: None };
            let until = "2027-01-31T18:00:00Z".parse().unwrap();
            let grant = Grant::new(&status, &question, until, Some(Quantity(1500)), false).unwrap();
            let text = grant.yaml();
            assert_eq!(serde_saphyr::from_str::<Value>(&text).unwrap(), grant.document, "{text}");
            assert!(grant.policy.is_grant() && grant.name.starts_with(PREFIX));
            assert_eq!(text.contains("ownerReferences"), namespace == "team");
        }
    }
}
