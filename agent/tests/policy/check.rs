//! `culvert check`, and its warnings.

use std::fs;
use std::process::Command;

use crate::{assert_says, document, selecting_document};
use culvert::policy::Reader;

pub fn warnings(text: &str) -> String {
    let checked = Reader::default().check("p.yaml", text.as_bytes(), true).unwrap();
    checked.warnings.iter().map(|warning| format!("{warning}\n")).collect()
}

/// Runs the command on files of these contents, and gives its exit code and all that it printed.
pub fn check(flags: &[&str], contents: &[&str]) -> (Option<i32>, String) {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_culvert"));
    command.current_dir(&folder).arg("check").args(flags);
    for (number, text) in contents.iter().enumerate() {
        fs::write(folder.path().join(format!("{number}.yaml")), text).unwrap();
        command.arg(format!("{number}.yaml"));
    }
    let output = command.output().unwrap();
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn check_reports_on_every_file_and_fails_if_one_is_bad() {
    let (code, text) =
        check(&["missing.yaml"], &[&document("a", "alow: []"), "", &document("b", "")]);
    assert_eq!(code, Some(1));
    assert_says(&text, "error: missing.yaml: cannot read: No such file");
    assert_says(&text, "error: 0.yaml:6: spec.alow: unknown field");
    assert_says(&text, "error: 1.yaml: the file holds no policy");
    assert_says(&text, "ok: 2.yaml: b (enforce, 0 rules)");
}

#[test]
fn a_warning_fails_only_a_strict_check() {
    let open = document("a", "allow: [{}]");
    let (code, text) = check(&[], &[&open]);
    assert_eq!((code, check(&["--strict"], &[&open]).0), (Some(0), Some(1)));
    assert_says(&text, "warning: 0.yaml:6: spec.allow[0]: rule \"allow[0]\" opens everything");
}

#[test]
fn likely_mistakes_draw_a_warning() {
    for (spec, warning) in [
        ("allow: [{cidrs: [0.0.0.0/0]}]", "opens everything"),
        ("allow: [{hosts: ['**'], ports: [443]}]", "opens its ports to any destination"),
        ("allow: [{hosts: [a.test], protocols: [udp]}]", "over TCP only"),
        ("allow: [{hosts: [a.test], protocols: [tls, tcp]}]", "no ClientHello is checked"),
        ("allow: [{cidrs: [10.0.0.1], protocols: [tls]}]", "a ClientHello for any name"),
        ("allow: [{hosts: [a.test], protocols: [tls]}, {hosts: ['*.test']}]", "never decides"),
        ("allow: [{cidrs: [10.96.0.10], ports: [53]}]", "use dns.resolve"),
        ("allow: [{cidrs: [10.0.5.1/8]}]", "cidrs[0]: 10.0.5.1/8 means all of 10.0.0.0/8"),
        ("deny: [{name: a, ports: [1]}, {name: a, ports: [2]}]", "another rule has this name"),
        ("proxy: {container: agent}", "set proxy.executable too"),
        ("proxy: {executable: /proxy}", "exempts nobody"),
        ("dns: {resolve: ['**']}", "data can leave"),
    ] {
        assert_says(&warnings(&document("p", spec)), warning);
    }
    let wider = "allow: [{hosts: ['*.test'], protocols: [tls]}, {hosts: [a.test], ports: [22]}]";
    assert_eq!(warnings(&document("p", wider)), "");
    assert_says(&warnings(&document("My_Policy", "")), "Kubernetes refuses");
    assert_says(&warnings(&document("p, namespace: team", "")), "does not confine");
    let mounted = selecting_document("p", "{cgroups: [/sys/fs/cgroup/a]}", "");
    assert_says(&warnings(&mounted), "leave out /sys/fs/cgroup");
}

#[test]
fn a_rule_is_shadowed_only_when_all_of_it_is() {
    for (deny, allow, shadowed) in [
        ("{cidrs: [10.0.0.0/8]}", "cidrs: [10.1.0.0/16], ports: [80]", true),
        ("{cidrs: [10.1.0.0/16]}", "cidrs: [10.0.0.0/8]", false),
        ("{cidrs: [10.0.0.1]}, {hosts: [a.test]}", "cidrs: [10.0.0.1], hosts: [a.test]", true),
        ("{cidrs: [10.0.0.1]}", "cidrs: [10.0.0.1], hosts: [a.test]", false),
        ("{hosts: ['**.test']}", "hosts: ['*.a.test']", true),
        ("{hosts: ['*.test']}", "hosts: ['**.test']", false),
        ("{ports: [80-85, 86-90]}", "hosts: [a.test], ports: [84-88]", true),
        ("{ports: [80]}", "hosts: [a.test], ports: [80, 81]", false),
        ("{uids: [0]}", "hosts: [a.test]", false),
        ("{protocols: [tcp]}", "cidrs: [10.0.0.1]", false),
    ] {
        let found = warnings(&document("p", &format!("deny: [{deny}]\nallow: [{{{allow}}}]")));
        assert_eq!(found.contains("is shadowed by deny rule"), shadowed, "{deny} over {allow}");
    }
}

#[test]
fn the_search_for_shadowed_rules_warns_when_it_runs_out_of_budget() {
    let uids = |rule: usize| Vec::from_iter(rule * 1000..rule * 1000 + 1000);
    let rules = String::from_iter((0..12).map(|rule| format!("- uids: {:?}\n", uids(rule))));
    assert_says(&warnings(&document("p", &format!("deny:\n{rules}"))), "too many rules overlap");
}

#[test]
fn one_shadowed_rule_is_found_among_ten_thousand() {
    let rule = |port| format!("- {{cidrs: [10.0.0.0/8], ports: [{port}]}}\n");
    let rules = String::from_iter((1000..11_000).chain([7000]).map(rule));
    let found = warnings(&document("p", &format!("allow:\n{rules}")));
    assert_eq!(found.lines().count(), 1);
    assert_says(&found, "rule \"allow[10000]\" is shadowed by allow rule \"allow[6000]\"");
}
