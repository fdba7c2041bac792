//! `culvert explain` with no agent, and what every command has in common.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::examples::repository;
use crate::{assert_says, document, selecting_document};

const MANIFEST: &str = "
{apiVersion: v1, kind: Service, metadata: {name: web}, spec: {}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: web, namespace: team}
spec:
  template:
    metadata: {labels: {role: sandbox}}
    spec: {securityContext: {runAsUser: 1000}, containers: [{name: agent}]}
---
apiVersion: agents.x-k8s.io/v1alpha1
kind: Sandbox
metadata: {name: owned}
spec:
  podTemplate:
    metadata: {annotations: {openshell.io/sandbox-id: 7f3c}}
    spec: {containers: [{name: agent, securityContext: {capabilities: {add: [SYS_ADMIN]}}}]}
---
apiVersion: v1
kind: Pod
metadata: {name: impostor, annotations: {openshell.io/sandbox-id: 7f3c}}
spec: {containers: [{name: agent}]}
---
{kind: Pod, metadata: {name: fenced}, spec: {runtimeClassName: gvisor}}
";

fn culvert(line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_culvert"));
    command.args(line.split_whitespace());
    command
}

/// Explains from one policy file and `pods.yaml`. Gives the exit code and all that was printed.
pub fn explain(policies: &str, line: &str) -> (Option<i32>, String) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("policy.yaml"), policies).unwrap();
    fs::write(folder.path().join("pods.yaml"), format!("\u{feff}{MANIFEST}")).unwrap();
    let mut command = culvert(&format!("explain --policy policy.yaml {line}"));
    let output = command.current_dir(&folder).output().unwrap();
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn verdict(policies: &str, line: &str) -> Value {
    let (_, text) = explain(policies, &format!("--json {line}"));
    let answer: Value = serde_json::from_str(&text).expect(&text);
    json!([answer["verdict"], answer["rule"]["name"]])
}

#[test]
fn a_template_is_selected_by_its_labels_and_judged_as_its_user() {
    let spec = "allow: [{name: db, hosts: [db.test], uids: [1000]}]";
    let policy = selecting_document("team/p", "{matchLabels: {role: sandbox}}", spec);
    for (line, expected) in [
        ("web db.test:5432", json!(["allow", "db"])),
        ("team/web db.test:5432 --uid 0", json!(["proxy", null])),
        ("web db.test:5432 --udp", json!(["deny", null])),
        ("web 127.0.0.1:5432", json!(["local", null])),
        ("impostor db.test:5432 -n team", json!(["unselected", null])),
    ] {
        assert_eq!(verdict(&policy, &format!("--pod pods.yaml {line}")), expected, "{line}");
    }
}

#[test]
fn a_sandbox_id_needs_its_owner_and_a_forbidden_capability_quarantines() {
    let policy =
        selecting_document("p", "{sandboxIds: [7f3c]}", "forbiddenCapabilities: [SYS_ADMIN]");
    let (code, text) = explain(&policy, "--pod pods.yaml owned a.test:443 --expect deny");
    assert_eq!(code, Some(0), "{text}");
    assert_says(&text, "container agent holds SYS_ADMIN");
    assert_eq!(verdict(&policy, "--pod pods.yaml impostor a.test:443")[0], "unselected");
}

#[test]
fn a_fenced_pod_gets_out_by_its_rules_and_not_by_a_proxy_on_loopback() {
    let spec = "allow: [{name: db, hosts: [db.test], cidrs: [10.0.0.1]}]";
    let policy = selecting_document("p", "{namespaces: [default]}", spec);
    let allowed = ["10.0.0.1:53", "db.test:80"].map(|to| (to, "allow"));
    let denied = ["other.test:80", "10.0.0.2:80"].map(|to| (to, "deny"));
    for (to, expected) in [allowed, denied].concat() {
        assert_eq!(verdict(&policy, &format!("--pod pods.yaml fenced {to}"))[0], expected, "{to}");
    }
}

#[test]
fn the_baseline_denies_metadata_by_name_and_by_address() {
    let baseline = fs::read_to_string(repository("policies/baseline.yaml")).unwrap();
    for host in ["169.254.169.254", "[fd00:ec2::254]", "metadata.google.internal"] {
        let line = format!("--pod pods.yaml -n openshell impostor {host}:80");
        let found = verdict(&baseline, &line);
        assert!(found[0] == "deny" && found[1].is_string(), "{host}: {found}");
    }
}

#[test]
fn an_unexpected_verdict_has_an_exit_code_of_its_own() {
    let policy = document("p", "deny: [{name: mail, ports: [25]}]");
    for (line, code, says) in [
        ("/a/b a.test:25 --expect deny", 0, "deny rule `mail` of policy p"),
        ("/a/b a.test:25 --expect allow,proxy", 3, "the verdict is deny, and not allow or proxy"),
        ("/a/b a.test", 2, "the port is missing"),
        ("web a.test:25", 1, "give --pod FILE"),
        ("--pod pods.yaml a.test:25", 1, "holds team/web, default/owned, default/impostor"),
        ("--pod policy.yaml a.test:25", 1, "holds no pod"),
    ] {
        let (found, text) = explain(&policy, line);
        assert_eq!(found, Some(code), "{line}: {text}");
        assert_says(&text, says);
    }
}

#[test]
fn a_closed_pipe_changes_no_exit_code() {
    for (line, code) in [
        ("--help", 0),
        ("schema", 0),
        ("completions bash", 0),
        ("check policies", 0),
        ("check no-such-file", 1),
        ("explain --policy policies /a a.test:25 --expect deny", 3),
    ] {
        let closed = || std::io::pipe().unwrap().1;
        let status =
            culvert(line).current_dir(repository("")).stdout(closed()).stderr(closed()).status();
        assert_eq!(status.unwrap().code(), Some(code), "{line}");
    }
}

#[test]
fn colour_is_for_terminals_and_no_color_turns_it_off() {
    let is_coloured = |variables: &[(&str, &str)]| {
        let mut command = culvert("explain --policy policies /a a.test:25");
        command.current_dir(repository("")).env_clear().envs(variables.iter().copied());
        command.output().unwrap().stdout.contains(&0x1b)
    };
    let forced = ("CLICOLOR_FORCE", "1");
    assert!(
        !is_coloured(&[]) && is_coloured(&[forced]) && !is_coloured(&[forced, ("NO_COLOR", "1")])
    );
}

#[test]
fn every_command_and_flag_is_in_the_reference_and_the_completions() {
    let reference = fs::read_to_string(repository("docs/commands.md")).unwrap();
    let script = String::from_utf8(culvert("completions bash").output().unwrap().stdout).unwrap();
    let cli = <culvert::cli::Cli as clap::CommandFactory>::command();
    for command in cli.get_subcommands().filter(|command| !command.is_hide_set()) {
        let heading = format!("## `{}`", command.get_name());
        let section =
            reference.split(&heading).nth(1).expect(&heading).split("\n## ").next().unwrap();
        let shared = reference.split("\n## `").next().unwrap();
        for flag in command
            .get_arguments()
            .filter(|one| !one.is_hide_set())
            .filter_map(|one| one.get_long())
        {
            let flag = format!("--{flag}");
            assert!(section.contains(&flag) || shared.contains(&flag), "{heading} lacks {flag}");
            assert!(script.contains(&flag), "{flag}");
        }
    }
}
