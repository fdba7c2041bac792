//! What a rule matches.

use crate::{dial, effective};
use culvert::model::Caller;
use culvert::policy::{HostPattern, Index, Protocol, Query};

fn hits(spec: &str, query: Query<'_>) -> bool {
    effective(spec).decide(&query).is_some()
}

#[test]
fn addresses_are_judged_in_their_own_family() {
    for (cidr, host, expected) in [
        ("10.0.5.0/24", "10.0.5.255", true),
        ("10.0.5.0/24", "10.0.6.0", false),
        ("10.0.5.0/24", "::ffff:10.0.5.1", true),
        ("::ffff:10.0.5.0/120", "10.0.5.1", true),
        ("::/0", "10.0.5.1", false),
        ("::/0", "::ffff:10.0.5.1", false),
        ("::/0", "2001:db8::1", true),
        ("0.0.0.0/0", "2001:db8::1", false),
        ("0.0.0.0/0", "name.only", true),
        ("0.0.0.0/1", "name.only", false),
        ("198.18.0.0/15", "name.only", false),
        ("::/0", "name.only", false),
    ] {
        let spec = format!("allow: [{{cidrs: ['{cidr}']}}]");
        assert_eq!(hits(&spec, dial(host, 80)), expected, "{cidr} on {host}");
    }
}

#[test]
fn wildcards_stand_for_whole_labels() {
    for (pattern, name, expected) in [
        ("example.com", "Example.COM.", true),
        ("example.com", "badexample.com", false),
        ("*.example.com", "a.example.com", true),
        ("*.example.com", "a.b.example.com", false),
        ("**.example.com", "a.b.example.com", true),
        ("**.example.com", "example.com", false),
        ("**.example.com", ".example.com", false),
        ("**.example.com", "a.example.com.evil.test", false),
        ("s3.*.example.com", "s3.eu.example.com", true),
        ("**.a.**.b", "a.a.a.b.b", true),
        ("**", "", false),
    ] {
        assert_eq!(
            HostPattern::parse(pattern).unwrap().matches(name),
            expected,
            "{pattern} {name}"
        );
    }
}

#[test]
fn a_rule_needs_its_port_and_protocol_and_either_destination() {
    let spec = "allow: [{cidrs: [10.0.0.1], hosts: [a.test], ports: [80-81], protocols: [tcp]}]";
    assert!(hits(spec, dial("10.0.0.1", 80)) && hits(spec, dial("a.test", 81)));
    assert!(!hits(spec, dial("10.0.0.1", 79)) && !hits(spec, dial("a.test", 82)));
    assert!(!hits(spec, dial("b.test", 80)));
    assert!(!hits(spec, Query { protocol: Protocol::Udp, ..dial("10.0.0.1", 80) }));
}

#[test]
fn a_name_denies_udp_but_never_allows_it() {
    let udp = Query { protocol: Protocol::Udp, ..dial("a.test", 443) };
    assert!(hits("deny: [{hosts: [a.test]}]", udp));
    assert!(!hits("allow: [{hosts: [a.test]}]", udp));
}

#[test]
fn an_unknown_caller_matches_uids_only_in_deny_rules() {
    let from = |uid| Query { uid, ..dial("10.0.0.1", 80) };
    let (allow, deny) = ("allow: [{uids: [1000]}]", "deny: [{uids: [1000]}]");
    assert!(
        hits(allow, dial("10.0.0.1", 80)) && !hits("allow: [{uids: [0]}]", dial("10.0.0.1", 80))
    );
    assert!(!hits(allow, from(Caller::Unmapped)) && !hits(deny, from(Caller::Unmapped)));
    assert!(!hits(allow, from(Caller::Unknown)) && hits(deny, from(Caller::Unknown)));
}

#[test]
fn a_name_is_denied_outright_only_when_no_tcp_connection_could_pass() {
    for (rest, expected) in [
        ("", true),
        ("protocols: [tcp]", true),
        ("ports: [1000-65535, 1-999]", true),
        ("ports: [443]", false),
        ("protocols: [udp]", false),
        ("uids: [0]", false),
    ] {
        let index = Index::new(&effective(&format!("deny: [{{hosts: ['*.test'], {rest}}}]")));
        assert_eq!(index.denies_name("A.test.").is_some(), expected, "{rest}");
        assert!(index.denies_name("a.example").is_none());
    }
}
