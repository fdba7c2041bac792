//! The policies that the project ships, and those that its documents show.

use std::fs;
use std::path::{Path, PathBuf};

use culvert::policy::{self, Reader};
use serde_json::Value;

use crate::schema::validator;

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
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
