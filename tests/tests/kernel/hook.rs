//! `culvert hook`, called by real runc.

use std::{fs, thread};

use anyhow::{Context, Result};
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::{ECHO, PAGE};
use culvert_tests::{
    Container, ContainerBuilder, IdRange, Lab, Proxy, culvert_binary, policy, run, wait_until,
};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::{ALLOW_ECHO, assert_denied, command, expect_no_leftovers, gets_out};

const DIRECT: &str = "proxy: {redirect: false}";
const AGENTS: &str = "{annotations: {example.com/role: agent}}";

/// A policy that is named `name`, and has this selector.
fn selecting(name: &str, selector: &str, spec: &[&str]) -> String {
    policy::named(name, "/x", &[&[DIRECT], spec].concat()).replace(r#"{cgroups: ["/x"]}"#, selector)
}

/// A container with the hook, which creates the file `held` in the shared folder as it starts.
fn hooked(lab: &Lab, name: &str, annotations: Value, seconds: u32) -> Result<ContainerBuilder> {
    let script = format!(r#": > "$1/held"; exec "$0" hook --state-dir "$2" --timeout {seconds}"#);
    let args = json!(["sh", "-c", script, culvert_binary()?, lab.shared(), lab.state_dir()]);
    Ok(lab.container(name).edit_spec(move |spec| {
        spec["hooks"] = json!({"createRuntime": [{"path": "/bin/sh", "args": args}]});
        spec["annotations"] = annotations;
    }))
}

fn with_role(lab: &Lab, name: &str, role: &str) -> Result<ContainerBuilder> {
    hooked(lab, name, json!({"example.com/role": role}), 300)
}

/// The lab gives runc the name of the bundle's folder as the container's id.
fn id(container: &Container) -> String {
    container.bundle().file_name().unwrap_or_default().to_string_lossy().into_owned()
}

fn refusal(container: ContainerBuilder) -> Result<String> {
    Ok(format!("{:#}", container.start().err().context("the container started")?))
}

fn records(lab: &Lab) -> Result<usize> {
    Ok(fs::read_dir(lab.state_dir().join("containers"))?.count())
}

#[test]
fn a_containers_first_dial_is_enforced_even_if_the_agent_is_late() -> Result<()> {
    let lab = Lab::new()?;
    let allow = "allow: [{hosts: [origin.test], ports: [80]}]";
    let mut agent = lab.agent(&policy::with(&[DIRECT, allow])).start()?;
    agent.wait_for_readiness(200, "")?;
    let dials = ["curl", "-s", "http://203.0.113.20/", "http://origin.test/"];
    agent.signal(Signal::SIGSTOP)?;

    let unheld = lab.container("unheld").first_process(&dials[..3]).start()?;
    wait_until("the dial without the hook", || Ok(unheld.log()? == PAGE))?;

    let held = with_role(&lab, "held", "any")?.first_process(&dials);
    let starting = thread::spawn(|| held.start());
    wait_until("the hook", || Ok(lab.shared().join("held").exists()))?;
    assert!(!starting.is_finished());
    agent.signal(Signal::SIGCONT)?;
    let held = starting.join().ok().context("the start panicked")??;
    wait_until("the allowed dial", || Ok(held.log()?.contains(PAGE)))?;
    let arrivals = lab.outside().arrivals();
    assert!(
        matches!(&arrivals[..], [first, second] if OTHER.has(first.to.ip()) && ORIGIN.has(second.to.ip())),
        "{arrivals:?}"
    );
    Ok(())
}

#[test]
fn a_container_is_refused_when_the_agent_is_missing_or_frozen() -> Result<()> {
    let lab = Lab::new()?;
    let dial = |name| {
        let container = hooked(&lab, name, json!({}), 1)?;
        refusal(container.first_process(&["curl", "-s", "http://203.0.113.20/"]))
    };
    let missing = dial("first")?;
    assert!(missing.contains("not enforced after 1s: no agent answers"), "{missing}");

    let mut agent = lab.agent(&selecting("lab", AGENTS, &[])).start()?;
    agent.signal(Signal::SIGSTOP)?;
    let frozen = dial("second")?;
    agent.signal(Signal::SIGCONT)?;
    assert!(frozen.contains("the agent does not answer"), "{frozen}");
    assert_eq!(lab.outside().arrivals(), []);
    Ok(())
}

#[test]
fn a_container_waits_for_an_agent_that_is_starting() -> Result<()> {
    let lab = Lab::new()?;
    let container = with_role(&lab, "box", "agent")?;
    let starting = thread::spawn(|| container.start_with_probe());
    wait_until("the hook", || Ok(lab.shared().join("held").exists()))?;
    let _agent = lab.agent(&selecting("lab", AGENTS, &[])).start()?;
    let (_container, mut probe) = starting.join().ok().context("the start panicked")??;
    assert!(!gets_out(&mut probe)?);
    Ok(())
}

#[test]
fn names_and_annotations_select_outlive_the_agent_and_go_with_the_container() -> Result<()> {
    let lab = Lab::new()?;
    let by_role = selecting("by-role", AGENTS, &[]);
    let mut agent = lab.agent(&by_role).start()?;
    let (selected, mut inside) = with_role(&lab, "one", "agent")?.start_with_probe()?;
    let (free, mut outside) = with_role(&lab, "two", "\u{1b}[2J\n\"")?.start_with_probe()?;
    assert_eq!((gets_out(&mut inside)?, gets_out(&mut outside)?), (false, true));
    assert_eq!(agent.status()?["sandboxes"].as_array().map(Vec::len), Some(1));

    agent.restart()?;
    assert_eq!(agent.wait_for_state(id(&selected), "enforced")?["cgroup"], "/one");
    assert!(!gets_out(&mut inside)?);
    let suggest = format!("suggest {}", id(&selected));
    let wanted = |text: String| text.contains("sandboxIds") && text.contains(&id(&selected));
    wait_until("a suggestion by name", || Ok(wanted(command(&lab, &suggest)?.success()?)))?;

    let by_name = selecting("by-name", &format!("{{sandboxIds: [{}]}}", id(&free)), &[]);
    agent.apply(format!("{by_role}---\n{by_name}"))?;
    agent.wait_for_state(id(&free), "enforced")?;
    assert!(!gets_out(&mut outside)?);

    agent.apply(by_role)?;
    assert_eq!(records(&lab)?, 2);
    drop((selected, free, inside, outside));
    wait_until("the records to go", || Ok(records(&lab)? == 0))?;
    expect_no_leftovers(&lab, &agent)
}

#[test]
fn a_later_container_in_the_same_cgroup_inherits_nothing() -> Result<()> {
    let lab = Lab::new()?;
    let mut agent = lab.agent(&selecting("lab", AGENTS, &[])).start()?;
    let first = with_role(&lab, "box", "agent")?.start()?;
    agent.kill()?;
    drop(first);
    let (_second, mut probe) = lab.container("box").start_with_probe()?;
    agent.restart()?;
    agent.wait_for_readiness(200, "")?;
    assert_eq!((&agent.status()?["sandboxes"], records(&lab)?), (&json!([]), 0));
    assert!(gets_out(&mut probe)?);
    Ok(())
}

#[test]
fn a_container_inside_a_sandbox_is_refused_if_its_own_policy_would_not_apply() -> Result<()> {
    let lab = Lab::new()?;
    let outer = policy::named("outer", "/team", &[DIRECT, ALLOW_ECHO]);
    let _agent = lab.agent(&format!("{outer}---\n{}", selecting("inner", AGENTS, &[]))).start()?;
    let (_plain, mut probe) = with_role(&lab, "team/plain", "other")?.start_with_probe()?;
    assert_denied(probe.tcp(OTHER.v4(ECHO)));

    let refused = refusal(with_role(&lab, "team/agent", "agent")?)?;
    assert!(refused.contains("the sandbox /team, so the policy inner would not"), "{refused}");
    Ok(())
}

#[test]
fn a_container_with_a_forbidden_capability_is_quarantined_before_it_starts() -> Result<()> {
    let lab = Lab::new()?;
    let spec = [ALLOW_ECHO, "forbiddenCapabilities: [NET_RAW]"];
    let agent = lab.agent(&selecting("lab", AGENTS, &spec)).start()?;
    let created = with_role(&lab, "box", "agent")?.capabilities(&["NET_RAW"]).create()?;
    let status = agent.sandbox(id(&created))?.context("it is not listed")?;
    assert!(status["state"] == "quarantined" && status["guard"].is_object(), "{status}");
    Ok(())
}

/// The lab connects a container with a user namespace only after runc has created it, as Podman does.
#[test]
fn a_container_whose_veth_comes_later_starts_only_if_it_needs_no_guard() -> Result<()> {
    let lab = Lab::new()?;
    let _agent = lab.agent(&selecting("lab", AGENTS, &[])).start()?;
    let map = [IdRange { inside: 0, host: 100_000, size: 65_536 }];
    let (_plain, mut probe) = with_role(&lab, "plain", "agent")?.id_map(&map).start_with_probe()?;
    assert!(!gets_out(&mut probe)?);

    let raw = with_role(&lab, "raw", "agent")?.id_map(&map).capabilities(&["NET_RAW"]);
    let refused = refusal(raw)?;
    assert!(refused.contains("it needs the guard, and has no veth"), "{refused}");
    Ok(())
}

#[test]
fn a_held_containers_first_process_becomes_its_exempt_proxy() -> Result<()> {
    let lab = Lab::new()?;
    let _agent = lab.agent(&policy::with(&[policy::PROXY])).start()?;
    let container = with_role(&lab, "box", "any")?.proxy(Proxy::strict(&[])).start()?;
    assert_eq!(container.curl("http://origin.test/")?.success()?, PAGE);
    container.curl("http://forbidden.test/")?.failure().map(drop)
}

/// The hook is called from within the cgroup, as it is when Podman runs with `--cgroups=disabled`.
#[test]
fn a_selected_container_is_refused_if_it_shares_its_runtimes_cgroup() -> Result<()> {
    let lab = Lab::new()?;
    let agent = lab.agent(&selecting("lab", "{sandboxIds: [coder]}", &[])).start()?;
    let session = lab.cgroup_root().child("session")?;
    let call = |id: &str| {
        let script = r#"printf '{"id":"%s","status":"creating","pid":%s}' "$2" $$ |
            "$0" hook --state-dir "$1""#;
        let mut shell = lab.on_node("sh")?;
        session.adopt(&mut shell)?;
        run(shell.args(["-c", script]).arg(culvert_binary()?).arg(lab.state_dir()).arg(id))
    };
    call("web")?.success()?;
    assert!(call("coder")?.failure()?.contains("it has no cgroup of its own"));
    assert_eq!((&agent.status()?["sandboxes"], records(&lab)?), (&json!([]), 0));
    Ok(())
}

#[test]
fn annotations_are_taken_whole_or_the_container_is_refused() -> Result<()> {
    let lab = Lab::new()?;
    let _agent = lab.agent(&selecting("lab", AGENTS, &[])).start()?;
    let padded = |name, size| {
        hooked(&lab, name, json!({"a": "x".repeat(size), "example.com/role": "agent"}), 300)
    };
    let (_large, mut probe) = padded("large", 250 << 10)?.start_with_probe()?;
    assert!(!gets_out(&mut probe)?);
    assert!(refusal(padded("too-large", 256 << 10)?)?.contains("larger than 256 KiB"));
    Ok(())
}
