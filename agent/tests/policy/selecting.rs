//! Which sandboxes a selector picks.

use crate::{one, selecting_document};
use culvert::model::Identity;
use culvert::policy::CgroupPattern;

fn pod() -> Identity {
    Identity {
        instance: "7c1d".into(),
        name: "web".into(),
        namespace: "team-a".into(),
        sandbox_id: "7f3c-01".into(),
        labels: [("tier".into(), "gold".into())].into(),
        annotations: [("id".into(), "a/b".into())].into(),
        cgroup: Some("/kubepods/pod1".into()),
    }
}

fn selects(name: &str, selector: &str, identity: &Identity) -> bool {
    one(selecting_document(name, selector, "")).selects(identity)
}

#[test]
fn a_grant_selects_only_the_instance_that_it_names() {
    assert!(selects("p", "{instances: [7c1d]}", &pod()));
    for instance in ["7c1e", "7c1", ""] {
        let later = Identity { instance: instance.into(), ..pod() };
        assert!(!selects("p", "{instances: [7c1d]}", &later), "{instance}");
    }
}

#[test]
fn every_given_field_must_match() {
    for (selector, expected) in [
        ("namespaces: [other, team-*]", true),
        ("namespaces: [team]", false),
        ("matchLabels: {tier: gold}", true),
        ("matchLabels: {tier: gold, zone: a}", false),
        ("matchExpressions: [{key: tier, operator: In, values: [tin, gold]}]", true),
        ("matchExpressions: [{key: tier, operator: NotIn, values: [gold]}]", false),
        ("matchExpressions: [{key: zone, operator: NotIn, values: [a]}]", true),
        ("matchExpressions: [{key: zone, operator: Exists}]", false),
        ("matchExpressions: [{key: zone, operator: DoesNotExist}]", true),
        ("annotations: {id: '*'}", true),
        ("annotations: {other: '*'}", false),
        ("sandboxIds: [7f3c*]", true),
        ("sandboxIds: [7f3c]", false),
        ("cgroups: [/kubepods/*]", true),
        ("cgroups: [/kubepods/*], namespaces: [other]", false),
    ] {
        assert_eq!(selects("p", &format!("{{{selector}}}"), &pod()), expected, "{selector}");
    }
}

#[test]
fn a_namespaced_policy_stays_in_its_namespace() {
    assert!(selects("team-a/p", "{}", &pod()));
    assert!(!selects("team-b/p", "{}", &pod()));
}

#[test]
fn only_cgroups_selects_a_bare_cgroup() {
    let bare = Identity { cgroup: Some("/jobs/1".into()), ..Identity::default() };
    assert!(selects("p", "{cgroups: [/jobs/*]}", &bare));
    assert!(!selects("p", "{cgroups: [/jobs/*]}", &Identity { cgroup: None, ..pod() }));
    assert!(!selects("p", "{cgroups: [/jobs/*], namespaces: ['*']}", &bare));
    assert!(!selects("p", "{sandboxIds: ['*']}", &bare));
    assert!(!selects("p", "{matchExpressions: [{key: a, operator: DoesNotExist}]}", &bare));
}

#[test]
fn cgroup_patterns_match_by_component_and_never_the_root() {
    for (pattern, path, matches, below) in [
        ("/jobs/run-*", "/", false, true),
        ("/jobs/run-*", "/jobs", false, true),
        ("/jobs/run-*", "/jobs/run-1", true, false),
        ("/jobs/run-*", "/jobs/run-1/child", false, false),
        ("/jobs/run-*", "/other", false, false),
        ("/jobs/**/box", "/jobs/box", true, true),
        ("/jobs/**/box", "/jobs/a/b/box", true, true),
        ("/jobs/**/box", "/box", false, false),
        ("/jobs/**", "/jobs", false, true),
        ("/jobs/**", "/jobs/a/b", true, true),
        ("/**", "/", false, true),
        ("/*", "", false, true),
    ] {
        let parsed = CgroupPattern::parse(pattern).unwrap();
        let found = (parsed.matches(path), parsed.may_match_below(path));
        assert_eq!(found, (matches, below), "{pattern} on {path}");
    }
}
