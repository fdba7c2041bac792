//! The policies that the project ships, and those that its documents show.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::schema::validator;
use crate::{dial, one, selecting_document};
use culvert::model::Identity;
use culvert::policy::{self, Action, Effective, Policy, Reader};
use serde_json::Value;

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

fn ready(name: &str) -> Arc<Policy> {
    Arc::new(one(fs::read(repository("policies").join(name)).unwrap()))
}

fn assert_valid(place: &Path, text: &str) -> Vec<policy::Error> {
    let checked = Reader::default().check(&place.to_string_lossy(), text.as_bytes(), true);
    let warnings = checked.unwrap_or_else(|error| panic!("{error} in:\n{text}")).warnings;
    let documents: Vec<Value> = serde_saphyr::from_multiple(text).unwrap();
    assert!(documents.iter().all(validator()), "the schema refuses {}:\n{text}", place.display());
    warnings
}

#[test]
fn ready_policies_are_valid_and_draw_no_warning() {
    let files = policy::list_files(&[repository("policies")]).unwrap();
    assert!(files.len() >= 6);
    for file in files {
        assert_eq!(assert_valid(&file, &fs::read_to_string(&file).unwrap()), []);
    }
}

/// The README, and every page in or below `docs/`.
fn pages() -> Vec<(PathBuf, String)> {
    let (mut pending, mut pages) = (vec![repository("docs"), repository("README.md")], Vec::new());
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension() == Some("md".as_ref()) {
            pages.push((path.clone(), fs::read_to_string(path).unwrap()));
        }
    }
    pages
}

#[test]
fn every_policy_in_the_docs_is_valid() {
    let mut found = 0;
    for (page, text) in pages() {
        let blocks = text.split("```yaml\n").skip(1).filter_map(|rest| rest.split("```").next());
        let policies: Vec<_> =
            blocks.filter(|block| block.contains("apiVersion: culvert.dev")).collect();
        let versions = |text: &str| {
            text.lines().filter(|line| line.trim().starts_with("apiVersion: culvert.dev")).count()
        };
        assert_eq!(
            versions(&policies.concat()),
            versions(&text),
            "{} has a policy outside a yaml block",
            page.display()
        );
        policies.iter().for_each(|block| drop(assert_valid(&page, block)));
        found += policies.len();
    }
    assert!(found >= 6);
}

#[test]
fn no_label_or_annotation_takes_a_sandbox_out_of_a_ready_policy() {
    for name in ["openshell-platform", "openshell-sidecar", "openshell-namespace", "baseline"] {
        let policy = ready(&format!("{name}.yaml"));
        let mut pod = Identity { namespace: "openshell".into(), ..Identity::default() };
        assert!(!policy.selects(&pod), "{name} selects the gateway");
        for id in ["7f3c", "", "a/b\n*"] {
            pod.annotations.insert("openshell.io/sandbox-id".into(), id.into());
            pod.labels.insert("openshell.ai/boundary-role".into(), "supervisor".into());
            assert!(policy.selects(&pod), "{name} with id {id:?}");
        }
        assert!(!policy.selects(&Identity { namespace: "other".into(), ..pod }));
    }
}

#[test]
fn a_tenant_cannot_open_metadata_or_exempt_a_container_under_the_ready_policies() {
    let spec = "allow: [{}]\nproxy: {container: mine}\nmode: audit";
    let tenant = Arc::new(one(selecting_document("openshell/t", "{}", spec)));
    let merged =
        Effective::merge(&[ready("baseline.yaml"), ready("openshell-supervisor-pod.yaml"), tenant]);
    assert_eq!((merged.mode, &merged.proxy.container), (policy::Mode::Enforce, &None));
    for host in
        ["169.254.169.254", "::ffff:169.254.169.254", "fd00:ec2::254", "metadata.google.internal"]
    {
        assert_eq!(merged.decide(&dial(host, 80)).unwrap().action, Action::Deny, "{host}");
    }
}
