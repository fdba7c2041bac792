//! Each mistake is refused, with its place and its cause.

use crate::reading::{FULL, full_json};
use crate::{assert_says, document, one, refusal, selecting_document};
use culvert::policy::{self, limits};
use serde_json::json;

#[test]
fn a_misspelt_key_is_named_with_its_line_and_the_right_one() {
    let expected = r#"p.yaml:32: spec.allow[0].port: unknown field "port"; did you mean "ports"?"#;
    assert_eq!(refusal(FULL.replace("ports: [5432", "port: [5432")), expected);
    assert_says(&refusal(FULL.replace("matchLabels", "matchlabels")), "mean \"matchLabels\"?");
    assert_says(&refusal(FULL.replace("  deny:", "deny:")), "p.yaml:");
    assert_says(&refusal(FULL.replace("mode:", "colour:")), "expected one of selector, mode");
}

#[test]
fn a_mistake_in_json_has_its_line_and_in_a_resource_its_field() {
    let mut resource = full_json();
    resource["spec"]["deny"][0]["ports"] = json!([70000]);
    let text = format!("{resource:#}");
    let line = 1 + text.lines().position(|line| line.contains("70000")).unwrap();
    assert_says(&refusal(text), &format!("p.yaml:{line}: spec.deny[0].ports[0]: \"70000\""));
    let error = policy::from_json(&resource).unwrap_err().to_string();
    assert!(error.starts_with("spec.deny[0].ports[0]: \"70000\" is not a port"), "{error}");
}

#[test]
fn an_empty_list_is_refused_and_never_matches_everything() {
    for key in ["cidrs", "hosts", "ports", "protocols", "uids"] {
        for nothing in ["[]", "", "null"] {
            let error = refusal(document("p", &format!("allow:\n- {key}: {nothing}\n\n  name: a")));
            assert_says(&error, &format!("p.yaml:7: spec.allow[0].{key}: is empty"));
        }
    }
    assert_says(&refusal(document("p", "allow:\n-\n")), "spec.allow[0]: expected a mapping");
}

#[test]
fn an_empty_key_that_kubectl_apply_dropped_is_still_refused() {
    let (mut written, mut stored) = (full_json(), full_json());
    written["spec"]["allow"] = json!([{"cidrs": null}]);
    stored["spec"]["allow"] = json!([{}]);
    stored["metadata"]["annotations"] =
        json!({"kubectl.kubernetes.io/last-applied-configuration": written.to_string()});
    assert_eq!(policy::from_json(&stored).unwrap_err().field, "spec.allow[0].cidrs");

    stored["spec"]["allow"] = json!([{"cidrs": ["10.0.0.1"]}]);
    assert_eq!(policy::from_json(&stored).unwrap().rules[1].cidrs.len(), 1);
}

#[test]
fn public_only_is_refused_where_it_would_protect_nothing() {
    for (rule, reason) in [
        ("allow: [{ports: [443], publicOnly: true}]", "applies only to hosts"),
        ("deny: [{hosts: [a.example.com], publicOnly: true}]", "has no meaning in a deny rule"),
    ] {
        assert_says(&refusal(document("p", rule)), reason);
    }
}

#[test]
fn a_bad_rule_is_refused_with_the_reason() {
    for (rule, reason) in [
        ("ports: [0]", "is not a port"),
        ("ports: [https]", "is not a port"),
        ("ports: [90-80]", "runs backwards"),
        ("ports: [0443]", "octal"),
        ("ports: 443", "expected a list"),
        ("cidrs: [10.0.0.0/33]", "0 to 32"),
        ("cidrs: [010.0.0.1]", "is not an address"),
        ("cidrs: [example.com]", "names go under hosts"),
        ("cidrs: [!10.0.0.0/8 10.0.0.1]", "does not negate"),
        ("hosts: [10.0.0.1]", "addresses go under cidrs"),
        ("hosts: ['https://example.com']", "leave out the scheme"),
        ("hosts: [api-*.example.com]", "whole labels"),
        ("hosts: [*.example.com]", "needs quotes"),
        ("hosts: [bücher.example]", "xn--"),
        ("protocols: [icmp]", "expected one of tcp, udp, tls"),
        ("uids: [-1]", "is not a user id"),
        ("uids: [4294967295]", "is not a user id"),
        ("ports: [1], ports: [2]", "spec.allow[0].ports: duplicate key, first given on line 6"),
    ] {
        let error = refusal(document("p", &format!("allow: [{{{rule}}}]")));
        assert_says(&error, "p.yaml:6: ");
        assert_says(&error, reason);
    }
}

#[test]
fn a_bad_setting_is_refused_with_the_reason() {
    for (spec, reason) in [
        ("mode: enforced", "did you mean \"enforce\"?"),
        ("forbiddenCapabilities: [CAP_NET_ADMN]", "did you mean NET_ADMIN?"),
        ("proxy: {address: 'proxy.example.com'}", "is not an address and port"),
        ("proxy: {address: 'http://proxy.example.com:80'}", "is not an address and port"),
        ("proxy: {address: '*.example.com:80'}", "is not an address and port"),
        ("proxy: {address: '10.0.0.256:80'}", "is not an address and port"),
        ("proxy: {address: 'proxy.example.com:0'}", "cannot be dialled"),
        ("proxy: {credentials: ../shadow}", "name of a file in --credentials-dir"),
        ("proxy: {credentials: ..data}", "name of a file in --credentials-dir"),
        ("proxy: {address: '0.0.0.0:3128'}", "cannot be dialled"),
        ("proxy: {executable: }", "spec.proxy.executable: expected a single value"),
        ("proxy: {executable: bin/proxy}", "absolute"),
        ("proxy: {executable: /1/2/3/4/5/6/7/8/9/10/11/12/13}", "more than 12 components"),
        (&format!("proxy: {{executable: /{}}}", "x".repeat(64)), "longer than 63 bytes"),
        ("dns: {syntheticRange: 'fd00::/64'}", "IPv4"),
        ("dns: {syntheticRange: 198.18.0.0/31}", "too small"),
        ("dns: {syntheticRange: 64.0.0.0/2}", "loopback"),
        ("dns: {syntheticRange: 239.1.0.0/16}", "multicast"),
        ("dns: {upstreams: [dns.example]}", "is not an address"),
    ] {
        assert_says(&refusal(document("p", spec)), reason);
    }
}

#[test]
fn a_selector_that_would_mislead_is_refused() {
    for (name, selector, reason) in [
        ("p", "{}", "would select every pod"),
        ("p", "{matchLabels: {}}", "would select every pod"),
        ("p", "{namespaces: []}", "is empty"),
        ("p", "{matchLabels: {team: '*'}}", "use matchExpressions"),
        ("p", "{matchExpressions: [{key: a, operator: In}]}", "at least one"),
        ("p", "{annotations: {id: “*”}}", "typographic quotes"),
        ("p", "{sandboxIds: [7f\u{200b}3c]}", "invisible character"),
        ("p", "{cgroups: [/]}", "root cgroup"),
        ("p", "{cgroups: [/a/..]}", "must not contain"),
        ("p", "{cgroups: [a]}", "must start with /"),
        ("team/p", "{cgroups: [/a]}", "use a ClusterEgressPolicy"),
        ("team/p", "{namespaces: [other]}", "use a ClusterEgressPolicy"),
    ] {
        assert_says(&refusal(selecting_document(name, selector, "")), reason);
    }
}

#[test]
fn a_damaged_or_foreign_file_is_refused() {
    let good = document("p", "");
    assert_says(&refusal(format!("{good}\0\0  deny: [{{}}]")), "p.yaml:6: found a NUL");
    assert_says(&refusal(format!("{good}{good}")), "is a `---` missing");
    assert_says(&refusal(good.replace("  sel", "\tsel")), "indent with plain spaces");
    assert_says(&refusal(good.replacen(' ', "\u{a0}", 1)), "line 1 has a no-break space");
    assert_says(&refusal(format!("```yaml\n{good}```")), "Markdown fence");
    assert_says(&refusal(good.replace("v1alpha1", "v2")), "expected culvert.dev/v1alpha1");
    assert_says(&refusal(good.replace("Cluster", "")), "missing field \"namespace\"");
    assert_says(&refusal("kind: ConfigMap\ndata: {}"), "\"ConfigMap\" is not a policy");
    assert_says(&refusal(b"\xff\xfea\0b"), "UTF-16");
    assert_says(&refusal(b"kind: caf\xe9"), "save the file as UTF-8");
}

#[test]
fn control_characters_never_reach_a_message() {
    assert_says(&refusal(r#""\e[2J": 1"#), r"p.yaml:1: \u{1b}[2J: unknown field");
}

#[test]
fn the_rule_limit_counts_allow_and_deny_together() {
    let rules = |allow: usize| {
        let rule =
            |n: usize| format!("- {{cidrs: [10.0.{}.{}], ports: [443]}}\n", n / 256, n % 256);
        document("p", &format!("deny: [{{}}]\nallow:\n{}", String::from_iter((0..allow).map(rule))))
    };
    assert_eq!(one(rules(limits::RULES - 1)).rules.len(), limits::RULES);
    assert_says(&refusal(rules(limits::RULES)), "spec.allow: more than 50000 rules");
}

#[test]
fn input_past_a_limit_is_refused() {
    let level = |n| format!("a{n}: &a{n} [{}]\n", format!("*a{},", n - 1).repeat(9));
    let expanding = format!("a0: &a0 x\n{}", String::from_iter((1..20).map(level)));
    let link = |n| format!("a{n}: &a{n} {{<<: *a{}}}\n", n - 1);
    let chained = format!("a0: &a0 {{}}\n{}", String::from_iter((1..100).map(link)));
    for (text, reason) in [
        (" ".repeat(limits::FILE_BYTES + 1), "larger than 16 MiB"),
        ("- ".repeat(100_000), "nested more than 32"),
        (r#"{"a":"#.repeat(100_000), "nested more than 32"),
        (chained, "nested more than 32"),
        (expanding, "more than 1000000 values"),
        (format!("a: &a {}\nb: [{}]", "x".repeat(100_000), "*a,".repeat(200)), "more than 16 MiB"),
        ("a: &a [*a]".to_owned(), "its own container"),
        (format!("[{}]", "a,".repeat(200_000)), "punctuation marks"),
        (format!("[{}", "a #\n ".repeat(200_000)), "punctuation marks"),
        (document("p", &format!("allow:\n- uids: [{}]", "1,".repeat(1025))), "more than 1024"),
    ] {
        assert_says(&refusal(text), reason);
    }
    assert_says(&policy::load(&["/dev/zero".into()]).unwrap_err().message, "larger than 16 MiB");
}
