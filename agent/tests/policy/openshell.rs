//! Which pods the ready policies select, with the metadata that each OpenShell version writes.

use std::fs;
use std::sync::Arc;

use culvert::model::Identity;
use culvert::policy::{self, Action, Effective, Mode, Policy};

use crate::examples::repository;
use crate::{dial, one, selecting_document};

/// The files that have a policy for OpenShell before 0.1, and another for later versions.
const FOR_BOTH: [&str; 5] =
    ["audit-first", "baseline", "openshell-namespace", "openshell-platform", "openshell-sidecar"];
const SUPERVISOR_POD: &str = "openshell-supervisor-pod";
/// The shared namespace, and that of the workspace `research` under the gateway `main`.
const NAMESPACES: [&str; 2] = ["openshell", "openshell-main-research"];
const ROLE: &str = "openshell.ai/boundary-role";

type Pairs<'a> = &'a [(&'a str, &'a str)];

fn pod(namespace: &str, labels: Pairs<'_>, annotations: Pairs<'_>) -> Identity {
    let map = |pairs: Pairs<'_>| pairs.iter().map(|&(k, v)| (k.into(), v.into())).collect();
    let (labels, annotations) = (map(labels), map(annotations));
    Identity { namespace: namespace.into(), labels, annotations, ..Identity::default() }
}

/// A sandbox before 0.1. OpenShell gives it no label by default.
fn old_sandbox(namespace: &str) -> Identity {
    pod(namespace, &[], &[("openshell.io/sandbox-id", "7f3c")])
}

/// One of a sandbox's two pods from 0.1 on. `role` is `workload` or `supervisor`.
fn new_pod(namespace: &str, role: &str) -> Identity {
    let labels = [(ROLE, role), ("openshell.ai/boundary-pair", "7f3c")];
    pod(namespace, &labels, &[("openshell.ai/sandbox-id", "7f3c")])
}

/// The policies of one file that select a pod.
fn selecting(file: &str, pod: &Identity) -> Vec<Arc<Policy>> {
    let text = fs::read(repository(&format!("policies/{file}.yaml"))).unwrap();
    let policies = policy::parse(file, &text).unwrap();
    policies.into_iter().filter(|policy| policy.selects(pod)).map(Arc::new).collect()
}

fn names(file: &str, pod: &Identity) -> Vec<String> {
    selecting(file, pod).iter().map(|policy| policy.id.to_string()).collect()
}

#[test]
fn sandboxes_of_both_versions_are_selected_in_shared_and_managed_namespaces() {
    for namespace in NAMESPACES {
        let workload = new_pod(namespace, "workload");
        for file in FOR_BOTH {
            assert_eq!(names(file, &old_sandbox(namespace)), [file]);
            assert_eq!(names(file, &workload), [format!("{file}-0.1")]);
        }
        assert_eq!(names(SUPERVISOR_POD, &workload), [SUPERVISOR_POD]);
    }
}

#[test]
fn gateways_supervisor_pods_and_other_namespaces_are_not_selected() {
    let gateway = |namespace| pod(namespace, &[("app.kubernetes.io/name", "openshell")], &[]);
    let own = NAMESPACES.map(|namespace| [gateway(namespace), new_pod(namespace, "supervisor")]);
    let elsewhere = ["other", "openshell-system", "my-openshell-main-research"]
        .map(|namespace| [old_sandbox(namespace), new_pod(namespace, "workload")]);
    for pod in own.iter().chain(&elsewhere).flatten() {
        for file in FOR_BOTH.into_iter().chain([SUPERVISOR_POD]) {
            assert!(names(file, pod).is_empty(), "{file} selects {pod:?}");
        }
    }
}

#[test]
fn no_label_or_annotation_takes_an_old_sandbox_out_of_its_policy() {
    for id in ["7f3c", "", "a/b\n*"] {
        let ids = [("openshell.io/sandbox-id", id), ("openshell.ai/sandbox-id", id)];
        let pod = pod("openshell", &[(ROLE, "supervisor")], &ids);
        FOR_BOTH.into_iter().for_each(|file| assert_eq!(names(file, &pod), [file], "{id:?}"));
    }
}

#[test]
fn after_an_upgrade_to_0_1_every_topology_exempts_nobody_and_redirects_nothing() {
    let workload = new_pod("openshell", "workload");
    for file in FOR_BOTH.into_iter().filter(|file| *file != "baseline").chain([SUPERVISOR_POD]) {
        let merged = Effective::merge(&selecting(file, &workload));
        assert_eq!((&merged.proxy.container, merged.proxy.redirect), (&None, false), "{file}");
        assert_eq!(merged.mode == Mode::Audit, file == "audit-first");
    }
}

#[test]
fn the_baseline_has_the_same_rules_for_both_versions() {
    let text = fs::read_to_string(repository("policies/baseline.yaml")).unwrap();
    let documents: Vec<serde_json::Value> = serde_saphyr::from_multiple(&text).unwrap();
    assert!(documents[0]["spec"]["deny"].is_array());
    assert_eq!(documents[0]["spec"]["deny"], documents[1]["spec"]["deny"]);
}

#[test]
fn a_tenant_cannot_open_metadata_or_exempt_a_container_under_the_ready_policies() {
    let spec = "allow: [{}]\nproxy: {container: mine}\nmode: audit";
    let tenant = Arc::new(one(selecting_document("openshell/t", "{}", spec)));
    let workload = new_pod("openshell", "workload");
    let [baseline, topology] = ["baseline", SUPERVISOR_POD].map(|file| selecting(file, &workload));
    let merged = Effective::merge(&[baseline, topology, vec![tenant]].concat());
    assert_eq!((merged.mode, &merged.proxy.container), (Mode::Enforce, &None));
    for host in
        ["169.254.169.254", "::ffff:169.254.169.254", "fd00:ec2::254", "metadata.google.internal"]
    {
        assert_eq!(merged.decide(&dial(host, 80)).unwrap().action, Action::Deny, "{host}");
    }
}
