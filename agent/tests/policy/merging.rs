//! Precedence among the policies of one sandbox.

use std::sync::Arc;

use crate::{assert_says, dial, one, selecting_document};
use culvert::policy::{Action, Effective, Mode};

/// Merges policies given as names and specs, and checks that their order makes no difference.
fn merge(specs: &[(&str, &str)]) -> Effective {
    let read =
        |(name, spec): &(&str, &str)| one(selecting_document(name, "{sandboxIds: [a]}", spec));
    let mut policies: Vec<_> = specs.iter().map(read).map(Arc::new).collect();
    let merged = Effective::merge(&policies);
    for _ in 0..policies.len() {
        policies.rotate_left(1);
        let reversed = Vec::from_iter(policies.iter().rev().cloned());
        assert_eq!([&Effective::merge(&policies), &Effective::merge(&reversed)], [&merged; 2]);
    }
    merged
}

#[test]
fn a_selector_alone_enforces_and_exempts_nobody() {
    let Effective { mode, proxy, dns, conflicts, .. } = merge(&[("a", "")]);
    assert_eq!((mode, proxy.container, proxy.redirect), (Mode::Enforce, None, true));
    assert!(!proxy.confirm);
    assert_eq!(proxy.address.to_string(), "127.0.0.1:3128");
    assert_eq!(dns.synthetic_range.to_string(), "198.18.0.0/15");
    assert!(dns.resolve.is_empty() && conflicts.is_empty());
}

#[test]
fn deny_beats_allow_and_enforce_beats_audit_from_any_policy() {
    let merged = merge(&[("a", "mode: audit\nallow: [{}]"), ("team/b", "deny: [{ports: [25]}]")]);
    assert_eq!(merged.decide(&dial("10.0.0.1", 25)).unwrap().action, Action::Deny);
    assert_eq!(merged.decide(&dial("10.0.0.1", 26)).unwrap().action, Action::Allow);
    assert_eq!(merged.mode, Mode::Enforce);
    assert_eq!(merged.conflicts, ["mode: enforce from team/b wins over audit from a"]);
    assert_eq!(merge(&[("a", "mode: audit"), ("b", "mode: audit")]).mode, Mode::Audit);
}

#[test]
fn settings_merge_field_by_field_and_cluster_policies_win() {
    let merged = merge(&[
        ("a/a", "dns: {syntheticRange: 10.1.0.0/16, upstreams: [10.0.0.1]}"),
        ("y", "dns: {syntheticRange: 10.2.0.0/16}\nforbiddenCapabilities: [BPF]"),
        ("z", "dns: {syntheticRange: 10.3.0.0/16}\nforbiddenCapabilities: [KILL]"),
    ]);
    assert_eq!(merged.dns.synthetic_range.to_string(), "10.2.0.0/16");
    assert_eq!((merged.dns.upstreams.len(), merged.forbidden_capabilities.len()), (1, 2));
    assert_eq!(merged.conflicts.len(), 2);
    assert_says(&merged.conflicts[1], "10.2.0.0/16 from y wins over 10.1.0.0/16 from a/a");
}

#[test]
fn a_namespaced_policy_sets_the_proxy_only_where_no_cluster_policy_has_one() {
    let tenant = ("team/t", "proxy: {container: mine, executable: /sh, address: '10.0.0.1:80'}");
    let held = merge(&[("z", "proxy: {}"), tenant]);
    assert_eq!(held.proxy, Default::default());
    assert_says(&held.conflicts[1], "proxy.container: \"mine\" from team/t is ignored");

    let free = merge(&[("z", "deny: [{ports: [25]}]"), tenant]);
    assert_eq!((free.proxy.container.as_deref(), free.proxy.address.port()), (Some("mine"), 80));
    assert!(free.conflicts.is_empty());
}

#[test]
fn no_other_policy_can_take_a_cluster_policys_credentials_elsewhere() {
    let owner =
        ("m", "proxy: {address: 'Proxy.example.com.:3128', credentials: a, identify: true}");
    let tenant = "proxy: {address: '10.0.0.1:80', identify: false}\ndns: {upstreams: [10.0.0.1]}";
    let held = merge(&[owner, ("team/t", tenant)]).proxy;
    assert_eq!(held.address.to_string(), "proxy.example.com:3128");
    assert!(held.identify && held.credentials.is_some() && held.resolvers.is_empty());

    let outranked = merge(&[("a", "proxy: {address: '10.0.0.1:80'}"), owner]).proxy;
    assert_eq!((outranked.address.port(), outranked.credentials), (80, None));
    let namespaced = selecting_document("team/t", "{}", "proxy: {credentials: a}");
    assert_says(&crate::refusal(namespaced), "only a ClusterEgressPolicy");
}

#[test]
fn an_executable_applies_only_to_the_container_it_was_given_for() {
    let other = ("b", "proxy: {container: other, executable: /other}");
    let merged =
        merge(&[("a", "proxy: {container: agent}"), other, ("c", "proxy: {executable: /p}")]);
    assert_eq!(merged.proxy.container.as_deref(), Some("agent"));
    assert_eq!(merged.proxy.executable, Some("/p".into()));
}

#[test]
fn resolve_lists_are_joined_but_a_namespaced_policy_cannot_extend_a_cluster_one() {
    let names = |specs| Vec::from_iter(merge(specs).dns.resolve.iter().map(ToString::to_string));
    let (a, b) = (("a", "dns: {resolve: [a.test]}"), ("b", "dns: {resolve: [b.test]}"));
    let tenant = ("team/t", "dns: {resolve: [t.test]}");
    let cases = (
        [a, b, tenant],
        [("a", "dns: {resolve: []}"), tenant, tenant],
        [("a", ""), tenant, tenant],
    );
    assert_eq!(names(&cases.0), ["a.test", "b.test"]);
    assert_eq!(names(&cases.1), [""; 0]);
    assert_eq!(names(&cases.2), ["t.test"]);
}

#[test]
fn a_file_and_a_resource_of_one_name_both_apply() {
    let merged = merge(&[("a", "deny: [{ports: [1]}]"), ("a", "deny: [{ports: [2]}]")]);
    assert_eq!((merged.policies.len(), merged.rules.len()), (1, 2));
}
