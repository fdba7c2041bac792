//! Policies, from the bytes of a file to a verdict. None of this needs root.

mod ceilings;
mod check;
mod deciding;
mod errors;
mod examples;
mod explaining;
mod limits;
mod merging;
mod openshell;
mod properties;
mod reading;
mod reloading;
mod schema;
mod selecting;

use std::sync::Arc;

use culvert::model::{Caller, ContainerUid};
use culvert::policy::{self, Effective, Policy, Protocol, Query};

/// A cluster policy for cgroups, with `spec` as further lines of its spec. They start at line 6.
fn document(name: &str, spec: &str) -> String {
    selecting_document(name, "{cgroups: [/a/*]}", spec)
}

/// A name of the form `namespace/name` gives an `EgressPolicy`.
fn selecting_document(name: &str, selector: &str, spec: &str) -> String {
    let (kind, metadata) = match name.split_once('/') {
        Some((namespace, name)) => {
            ("EgressPolicy", format!("name: {name}, namespace: {namespace}"))
        }
        None => ("ClusterEgressPolicy", format!("name: {name}")),
    };
    let spec: String = spec.lines().map(|line| format!("  {line}\n")).collect();
    let head = format!("apiVersion: culvert.dev/v1alpha1\nkind: {kind}\nmetadata: {{{metadata}}}");
    format!("{head}\nspec:\n  selector: {selector}\n{spec}")
}

fn one(text: impl AsRef<[u8]>) -> Policy {
    let mut policies = policy::parse("p.yaml", text.as_ref()).unwrap_or_else(|e| panic!("{e}"));
    assert_eq!(policies.len(), 1);
    policies.remove(0)
}

fn refusal(text: impl AsRef<[u8]>) -> String {
    policy::parse("p.yaml", text.as_ref()).map(|_| "accepted").unwrap_err().to_string()
}

fn effective(spec: &str) -> Effective {
    Effective::merge(&[Arc::new(one(document("p", spec)))])
}

/// A TCP connection by user 1000 to an address, or to a name behind a synthetic one.
fn dial(host: &str, port: u16) -> Query<'_> {
    let address = host.parse().ok();
    let (name, uid) = (address.is_none().then_some(host), Caller::Uid(ContainerUid(1000)));
    Query { address, name, port, protocol: Protocol::Tcp, uid }
}

#[track_caller]
fn assert_says(text: &str, expected: &str) {
    assert!(text.contains(expected), "expected {expected:?} in:\n{text}");
}
