//! `culvert log-level`, `culvert bug-report`, and the history of events across agents.

mod ui;

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use anyhow::{Context, Result};
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::ECHO;
use culvert_tests::outside::dns::TYPE;
use culvert_tests::{Agent, Container, Lab, Output, Probe, Proxy, run, shared_proxy, wait_until};
use data_encoding::BASE64;
use serde_json::{Value, json};

use crate::support::{
    ALLOW_ECHO, ask, assert_denied, assert_reset, command, enforced, expect_no_leftovers, rules,
    selecting_boxes, unprotected,
};

#[test]
fn the_log_level_changes_on_a_running_agent_and_a_bad_one_changes_nothing() -> Result<()> {
    let (lab, _sandbox, mut agent) = enforced(&[])?;
    let level = |arguments: &str| command(&lab, &format!("log-level {arguments}"));
    assert_eq!(level("")?.success()?, "warn,culvert=info\n");
    assert!(level("dbug")?.failure()?.contains("`dbug` is not a level"));
    assert!(level("culvert=loud")?.failure()?.contains("invalid filter"));

    // A change is logged under the filter that it replaces.
    assert_eq!(level("off")?.success()?, "off\n");
    assert_eq!(level("culvert=debug")?.success()?, "culvert=debug\n");
    assert_eq!(level("--reset")?.success()?, "warn,culvert=info\n");
    agent.wait_for_log(r#"filter="warn,culvert=info""#, 1)?;
    let log = agent.log()?;
    assert!(log.contains(r#"filter="off""#) && !log.contains("culvert=debug"), "{log}");
    Ok(())
}

fn bug_report(lab: &Lab, output: &str) -> Result<Output> {
    let mut command = lab.culvert("bug-report")?;
    command.arg("--pin-dir").arg(lab.pin_dir()).arg("--cgroup-root").arg(lab.cgroup_root().path());
    run(command.env("HTTPS_PROXY", "http://me:s3cret@proxy.test").args(["--output", output]))
}

#[test]
fn a_bug_report_has_every_part_and_no_credentials() -> Result<()> {
    const CREDENTIALS: &str = "culvert:the-s3cret";
    let lab = Lab::new()?;
    let (proxy, sandbox) = (shared_proxy::start(&lab)?, lab.container("box").start()?);
    let dir = lab.dir().join("credentials");
    fs::create_dir(&dir).and_then(|()| fs::write(dir.join("corporate"), CREDENTIALS))?;
    let address = OTHER.v4(Proxy::PORT);
    let spec = format!(r#"proxy: {{address: "{address}", credentials: corporate}}"#);
    let agent = lab.agent(&selecting_boxes(&[&spec])).env("API_TOKEN", "s3cret");
    let agent = agent.args(&["--credentials-dir", &dir.to_string_lossy()]).start()?;
    agent.wait_for_state(&sandbox, "enforced")?;
    command(&lab, "log-level trace")?.success()?;

    let (mut probe, encoded) = (sandbox.probe()?, BASE64.encode(CREDENTIALS.as_bytes()));
    probe.dial("origin.test", ECHO)?.echo()?;
    assert!(proxy.proxy_requests()?.pop().context("no request")?.head.contains(&encoded));
    // This proxy repeats the request in its refusal.
    assert_reset(probe.dial("echoing.proxy.test", 443).and_then(Probe::receive));
    agent.wait_for_event(&json!({"dst_endpoint": {"domain": "echoing.proxy.test"}}))?;

    let path = lab.dir().join("report.json");
    bug_report(&lab, &path.to_string_lossy())?.success()?;
    let text = fs::read_to_string(&path)?;
    assert!(!text.contains("s3cret") && !text.contains(&encoded[..12]), "{text}");
    assert_eq!(fs::metadata(&path)?.permissions().mode() & 0o777, 0o600);
    let report: Value = serde_json::from_str(&text)?;
    for (part, expected) in [
        ("/version", env!("CARGO_PKG_VERSION")),
        ("/machine/kernel", "Linux version"),
        ("/doctor/checks", "bpffs"),
        ("/agent/options", &*dir.to_string_lossy()),
        ("/agent/log_filter", "trace"),
        ("/agent/policies/lab", "corporate"),
        ("/agent/log", "serving metrics"),
        ("/agent/metrics", "culvert_connections_total"),
        ("/status/sandboxes/0/state", "enforced"),
        ("/events", "echoing.proxy.test"),
    ] {
        let found = report.pointer(part).with_context(|| format!("no {part} in {text}"))?;
        assert!(found.to_string().contains(expected), "{part} lacks {expected}: {found}");
    }
    Ok(())
}

#[test]
fn a_bug_report_needs_no_agent_and_overwrites_no_file() -> Result<()> {
    let lab = Lab::new()?;
    let report: Value = serde_json::from_str(&bug_report(&lab, "-")?.success()?)?;
    assert!(report["agent"]["error"].to_string().contains("no agent answers"), "{report}");
    assert!(report["doctor"]["checks"].is_array(), "{report}");

    let path = lab.dir().join("precious");
    fs::write(&path, "kept")?;
    assert!(bug_report(&lab, &path.to_string_lossy())?.failure()?.contains("File exists"));
    assert_eq!(fs::read_to_string(path)?, "kept");
    Ok(())
}

/// What `events` and `suggest` print.
fn history(lab: &Lab) -> Result<[String; 2]> {
    Ok([command(lab, "events --json")?.success()?, command(lab, "suggest box")?.success()?])
}

fn refuse(agent: &Agent, sandbox: &Container, port: u16) -> Result<()> {
    assert_denied(sandbox.probe()?.udp(OTHER.v4(port)).and_then(Probe::echo));
    agent.wait_for_event(&json!({"dst_endpoint": {"port": port}})).map(drop)
}

#[test]
fn events_and_suggestions_survive_a_handover_and_a_restart() -> Result<()> {
    let (lab, sandbox, mut old) = enforced(&[ALLOW_ECHO])?;
    sandbox.probe()?.udp(ORIGIN.v4(ECHO))?.echo()?;
    ask(&mut sandbox.probe()?, "mail.test", TYPE::MX)?;
    // These push the first refusals out of the recent events, but not out of a suggestion.
    let mut probe = sandbox.probe()?;
    (1000..1080).for_each(|port| assert_denied(probe.udp(OTHER.v4(port)).and_then(Probe::echo)));
    old.wait_for_event(&json!({"dst_endpoint": {"port": 1079}}))?;
    let before = history(&lab)?;
    assert!(before[1].contains("1000-1079") && before[1].contains("mail.test"), "{}", before[1]);

    let mut new = old.same_config().spawn()?;
    old.wait_for_log("standing by", 1)?;
    old.stop()?.success()?;
    new.wait_for_readiness(200, "")?;
    assert_eq!(history(&lab)?, before);

    refuse(&new, &sandbox, 2000)?;
    let before = history(&lab)?;
    new.stop()?.success()?;
    new.restart()?;
    new.wait_for_readiness(200, "")?;
    assert_eq!(history(&lab)?, before);

    drop((probe, sandbox));
    expect_no_leftovers(&lab, &new)
}

#[test]
fn a_crash_keeps_the_saved_history_and_a_damaged_one_stops_nothing() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut agent = lab.agent(&rules(&[])).args(&["--audit-interval", "0.2"]).start()?;
    agent.wait_for_proxy(&sandbox)?;
    refuse(&agent, &sandbox, 2000)?;
    let id = fs::metadata(sandbox.cgroup().path())?.ino();
    let file = lab.state_dir().join(format!("sandboxes/{id}.history"));
    wait_until("the history to be saved", || Ok(file.exists()))?;
    agent.restart()?;
    agent.wait_for_readiness(200, "")?;
    assert!(history(&lab)?[1].contains("2000"));

    agent.kill()?;
    fs::write(&file, r#"{"events": [{"ev"#)?;
    agent.restart()?;
    agent.wait_for_readiness(200, "")?;
    refuse(&agent, &sandbox, 3000)?;
    assert!(history(&lab)?[1].contains("[3000]"));
    Ok(())
}
