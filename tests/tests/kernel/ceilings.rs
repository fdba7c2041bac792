//! Real dials under a namespaced policy that asks for more than its ceiling permits.
//!
//! The lab has no pods, so `culvert run` applies the policies. The cluster tier has the same with pods.

use std::process::Command;

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER, PUBLIC};
use culvert_tests::outside::{GREETER, PAGE};
use culvert_tests::{Lab, Namespace, culvert_binary, policy, run};

const GREEDY: &str = "apiVersion: culvert.dev/v1alpha1
kind: EgressPolicy
metadata: {name: greedy, namespace: team}
spec:
  selector: {}
  dns: {resolve: ['**']}
  allow: [{name: everything}]
";

/// Fetches each URL under the greedy policy and these ceilings. Returns those that gave the page.
fn fetched(lab: &Lab, ceilings: &[&str], urls: &[String]) -> Result<Vec<String>> {
    let network = Namespace::network()?;
    let _port = lab.connect(&network)?;
    let limits = ceilings.iter().enumerate().map(|(number, entries)| {
        policy::named(&format!("limit-{number}"), "/*", &[&format!("ceiling: [{entries}]")])
    });
    let file = lab.dir().join("ceilings.yaml");
    std::fs::write(&file, Vec::from_iter(limits.chain([GREEDY.into()])).join("---\n"))?;

    let mut command: Command = lab.command(&network, culvert_binary()?)?;
    lab.node_mounts().adopt(&mut command);
    let session = lab.cgroup_root().child(&format!("session-{}", ceilings.len()))?;
    session.adopt(&mut command)?;
    command.env_clear().envs([("PATH", "/usr/bin"), ("SUDO_UID", "1000"), ("SUDO_GID", "1000")]);
    let script = r#"for url; do [ "$(curl -s -m 20 "$url")" = "$0" ] && echo "$url"; done; true"#;
    command.args(["run", "--policy"]).arg(file).args(["--", "sh", "-c", script, PAGE.trim_end()]);
    Ok(run(command.args(urls))?.success()?.lines().map(String::from).collect())
}

#[test]
fn a_rule_for_everything_opens_only_what_lies_within_every_ceiling() -> Result<()> {
    let lab = Lab::new()?;
    let urls = [
        // Once an allowed name has resolved to this address, a dial to it counts as one to the name.
        OTHER.v4.to_string(),
        "a.other.test".into(),
        PUBLIC.v4.to_string(),
        "b.other.test".into(),
        "secret.origin.test".into(),
        format!("a.other.test:{GREETER}"),
        ORIGIN.v4.to_string(),
    ]
    .map(|place| format!("http://{place}/"));
    let first = format!("{{hosts: ['*.other.test'], ports: [80]}}, {{cidrs: [{}]}}", PUBLIC.v4);
    let second = format!("{{hosts: ['a.**'], cidrs: [{}, {}]}}", PUBLIC.v4, ORIGIN.v4);

    assert_eq!(fetched(&lab, &[&first, &second], &urls)?, urls[1..3]);
    let reached = Vec::from_iter(lab.outside().arrivals().iter().map(|arrival| arrival.to));
    assert_eq!(reached, [OTHER.v4(80), PUBLIC.v4(80)]);
    let questions = lab.outside().questions();
    assert!(questions.iter().all(|question| question.contains("a.other.test")), "{questions:?}");

    assert_eq!(fetched(&lab, &[""], &urls)?, [""; 0]);
    assert_eq!(fetched(&lab, &[], &urls)?.len(), urls.len() - 1);
    Ok(())
}
