//! Which sandboxes a command is about.

use anyhow::{Result, ensure};

use crate::model::Subject;
use crate::model::status::Status;

#[derive(Clone, Debug, Default)]
pub(super) struct Scope {
    /// `None` is every namespace.
    pub namespace: Option<String>,
    /// A label selector for pods, which the API server evaluates.
    pub labels: Option<String>,
}

impl Scope {
    /// Checks a namespace's name, which becomes part of a URL's path.
    pub(super) fn namespace_name(text: &str) -> Result<String> {
        ensure!(is_namespace(text), "`{text}` is not the name of a namespace");
        Ok(text.to_owned())
    }

    pub(super) fn has_namespace_of(&self, subject: &Subject) -> bool {
        self.namespace.as_ref().is_none_or(|own| *own == subject.namespace)
    }

    /// The scope in which to look for `sandbox`. `NAMESPACE/NAME` brings its own namespace, and a
    /// cgroup's path has none.
    pub(super) fn around(&self, sandbox: &str) -> Self {
        let namespace = match sandbox.split_once('/') {
            Some((namespace, _)) => is_namespace(namespace).then(|| namespace.to_owned()),
            None => self.namespace.clone(),
        };
        Self { namespace, labels: self.labels.clone() }
    }

    /// Such as ` in the namespace agents`, to end a sentence with.
    pub(super) fn words(&self) -> String {
        let namespace = self.namespace.as_ref().map(|name| format!(" in the namespace {name}"));
        let labels = self.labels.as_ref().map(|labels| format!(" with the labels {labels}"));
        namespace.unwrap_or_default() + &labels.unwrap_or_default()
    }
}

/// The name that `sandbox` would have as a pod, if a pod can have it.
pub(super) fn pod_name(sandbox: &str) -> Option<&str> {
    let name = match sandbox.split_once('/') {
        Some((namespace, name)) => is_namespace(namespace).then_some(name)?,
        None => sandbox,
    };
    name.split('.').all(is_label).then_some(name)
}

/// How well `text` names a sandbox. A lower number is better, as in the agent's own search.
pub(super) fn rank(status: &Status, text: &str) -> Option<u8> {
    [status.subject.is_named(text), status.is_owned_by(text)]
        .into_iter()
        .zip(0..)
        .find_map(|(matches, rank)| matches.then_some(rank))
}

fn is_namespace(text: &str) -> bool {
    text.len() <= 63 && is_label(text)
}

fn is_label(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_name_overrides_the_namespace_and_a_path_has_none() {
        let scope = Scope { namespace: Some("default".into()), labels: None };
        for (sandbox, namespace, pod) in [
            ("web.0", Some("default"), Some("web.0")),
            ("agents/web", Some("agents"), Some("web")),
            ("agents/worker:web", Some("agents"), None),
            ("a,spec.nodeName=b", Some("default"), None),
            ("/machine.slice/box", None, None),
            ("machine.slice/box", None, None),
        ] {
            assert_eq!(scope.around(sandbox).namespace.as_deref(), namespace, "{sandbox}");
            assert_eq!(pod_name(sandbox), pod, "{sandbox}");
        }
    }
}
