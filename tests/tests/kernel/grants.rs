//! `culvert grant` on a plain host, where a grant is a file in the agent's policy folder.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::{ECHO, GREETER};
use culvert_tests::{Agent, Container, Lab, Probe, wait_until};

use crate::support::{assert_denied, command, gets_out, selecting_boxes};

const CLOSED: &str = "proxy: {redirect: false}";

fn folder(lab: &Lab) -> PathBuf {
    lab.dir().join("policies")
}

fn grants(lab: &Lab) -> Result<Vec<PathBuf>> {
    let files = fs::read_dir(folder(lab))?.flatten().map(|entry| entry.path());
    Ok(files.filter(|file| !file.ends_with("lab.yaml")).collect())
}

fn start(lab: &Lab, spec: &[&str]) -> Result<Agent> {
    fs::create_dir(folder(lab))?;
    fs::write(folder(lab).join("lab.yaml"), selecting_boxes(&[&[CLOSED], spec].concat()))?;
    lab.agent("").policy_path(folder(lab)).start()
}

fn closed(spec: &[&str], state: &str) -> Result<(Lab, Container, Agent)> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").start()?;
    let agent = start(&lab, spec)?;
    agent.wait_for_state(&sandbox, state)?;
    Ok((lab, sandbox, agent))
}

fn grant(lab: &Lab, line: &str) -> Result<String> {
    command(lab, &format!("grant {line}"))?.success()
}

/// Fails unless the command does, and leaves no grant. Returns its error.
fn refusal(lab: &Lab, line: &str) -> Result<String> {
    let error = grant(lab, line).expect_err(line);
    assert_eq!(grants(lab)?, [] as [PathBuf; 0]);
    Ok(format!("{error:#}"))
}

#[test]
fn the_command_that_explain_offers_opens_one_destination_for_one_sandbox_at_once() -> Result<()> {
    let (lab, sandbox, mut agent) = closed(&[], "enforced")?;
    let neighbour = lab.container("box2").start()?;
    agent.wait_for_state(&neighbour, "enforced")?;
    let (mut probe, mut other) = (sandbox.probe()?, neighbour.probe()?);
    let explained = command(&lab, "explain box other.test:7")?.success()?;
    assert!(explained.contains("`culvert grant /box other.test:7 --for 15m`"), "{explained}");

    let printed = grant(&lab, "/box other.test:7 --for 15m")?;
    probe.dial("other.test", ECHO)?.echo()?;
    assert!(probe.dial("other.test", GREETER).and_then(Probe::receive).is_err());
    assert_denied(probe.tcp(OTHER.v4(ECHO)));
    assert!(other.dial("other.test", ECHO).and_then(Probe::echo).is_err());
    assert_eq!(lab.outside().arrivals().len(), 1);

    agent.restart()?;
    agent.wait_for_state(&sandbox, "enforced")?;
    probe.dial("other.test", ECHO)?.echo()?;
    let file = grants(&lab)?.remove(0);
    assert!(printed.ends_with(&format!("rm {}\n", file.display())), "{printed}");
    fs::remove_file(file)?;
    wait_until("the revocation", || {
        Ok(probe.dial("other.test", ECHO).and_then(Probe::echo).is_err())
    })
}

#[test]
fn a_grant_ends_by_itself_and_is_then_listed_as_expired_and_pruned() -> Result<()> {
    let (lab, sandbox, _agent) = closed(&[], "enforced")?;
    let mut probe = sandbox.probe()?;
    grant(&lab, "box other.test:7 --for 1h --max-sent 10Mi")?;
    grant(&lab, &format!("box {} --udp --for 5s", ORIGIN.v4(ECHO)))?;
    assert!(gets_out(&mut probe)?);
    wait_until("the grant to end", || {
        Ok(command(&lab, "grant --list")?.success()?.contains("expired"))
    })?;
    wait_until("the kernel to refuse", || Ok(!gets_out(&mut probe).unwrap_or(true)))?;

    let listed = grant(&lab, "--list")?;
    let has_row =
        |words: &[&str]| listed.lines().any(|row| words.iter().all(|one| row.contains(one)));
    assert!(has_row(&["/box", "tcp other.test:7", "10Mi", "active"]), "{listed}");
    assert!(has_row(&["/box", "udp 203.0.113.10:7", "expired"]), "{listed}");
    assert!(grant(&lab, "--prune --dry-run")?.starts_with("would remove grant-box-"));
    assert_eq!(grants(&lab)?.len(), 2);
    assert_eq!(grant(&lab, "--prune")?.lines().count(), 1);
    assert_eq!(grants(&lab)?.len(), 1);
    probe.dial("other.test", ECHO)?.echo().map(drop)
}

#[test]
fn a_later_sandbox_with_the_same_name_does_not_inherit_a_grant() -> Result<()> {
    let (lab, first, agent) = closed(&[], "enforced")?;
    grant(&lab, &format!("box {} --udp --for 1h", ORIGIN.v4(ECHO)))?;
    assert!(gets_out(&mut first.probe()?)?);
    drop(first);
    wait_until("the sandbox to go", || Ok(agent.sandbox("/box")?.is_none()))?;

    let second = lab.container("box").start()?;
    agent.wait_for_state(&second, "enforced")?;
    assert!(!gets_out(&mut second.probe()?)?);
    assert_eq!(grants(&lab)?.len(), 1);
    Ok(())
}

#[test]
fn a_grant_neither_ends_an_audit_nor_holds_a_sandbox_whose_policy_is_gone() -> Result<()> {
    let (lab, sandbox, agent) = closed(&["mode: audit"], "auditing")?;
    grant(&lab, "box other.test:7 --for 1h")?;
    let status = agent.wait_for_state(&sandbox, "auditing")?;
    assert_eq!(status["policies"].as_array().map(Vec::len), Some(2));
    assert_eq!(status["conflicts"], serde_json::json!([]));

    fs::remove_file(folder(&lab).join("lab.yaml"))?;
    wait_until("the release", || Ok(agent.sandbox(&sandbox)?.is_none()))?;
    assert!(gets_out(&mut sandbox.probe()?)?);
    Ok(())
}

#[test]
fn a_grant_says_when_another_rule_decides_and_when_that_rules_budget_is_spent() -> Result<()> {
    let rule = "allow: [{name: metered, hosts: [other.test], maxSent: 100}]";
    let (lab, sandbox, _agent) = closed(&[rule], "enforced")?;
    let warned = command(&lab, "grant box other.test:7 --for 1h")?.stderr;
    assert!(warned.contains("open already: allow rule `metered`"), "{warned}");
    fs::remove_file(grants(&lab)?.remove(0))?;

    let mut probe = sandbox.probe()?;
    assert!(probe.dial("other.test", ECHO)?.send([b'x'; 200]).and_then(Probe::receive).is_err());
    let error = refusal(&lab, "box other.test:7 --for 1h")?;
    assert!(error.contains("useless") && error.contains("its maxSent is spent"), "{error}");
    Ok(())
}

#[test]
fn a_dry_run_and_a_grant_that_cannot_work_leave_nothing_behind() -> Result<()> {
    let (lab, sandbox, _agent) = closed(&["deny: [{name: mail, ports: [25]}]"], "enforced")?;
    let printed = grant(&lab, "box other.test:7 --for 15m --max-sent 1.5Ki --dry-run")?;
    assert!(printed.contains("maxSent: \"1.5Ki\"") && grants(&lab)?.is_empty(), "{printed}");
    for (line, cause) in [
        ("box other.test:25 --for 15m", "useless: deny rule `mail` of policy lab"),
        ("box other.test:25 --for 15m --dry-run", "useless: deny rule `mail`"),
        ("box other.test:53 --for 15m", "the agent answers port 53"),
        ("box other.test:7 --for 15m --udp", "give its address"),
        ("box other.test:7 --for 15", "a number and a unit"),
        ("box other.test:7 --for 15m --max-sent 10MB", "write 10Mi or 10M"),
        ("nobody other.test:7 --for 15m", "no sandbox is called"),
    ] {
        let error = refusal(&lab, line)?;
        assert!(error.contains(cause), "{line}: {error}");
    }

    // While one file is invalid, the agent keeps its last good set.
    let valid = fs::read(folder(&lab).join("lab.yaml"))?;
    fs::write(folder(&lab).join("lab.yaml"), "spec: [")?;
    let error = refusal(&lab, "box other.test:7 --for 15m --timeout 1")?;
    assert!(error.contains("withdrawn: the agent has not applied it"), "{error}");

    fs::write(folder(&lab).join("lab.yaml"), valid)?;
    fs::write(folder(&lab).join("reviewed.yaml"), printed)?;
    let mut probe = sandbox.probe()?;
    wait_until("the printed grant", || {
        Ok(probe.dial("other.test", ECHO).and_then(Probe::echo).is_ok())
    })
}
