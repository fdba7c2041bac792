//! A proxy that refuses, is absent or misbehaves fails only one connection, and the event says why.

use anyhow::{Context, Result};
use culvert_tests::network::ORIGIN;
use culvert_tests::outside::ECHO;
use culvert_tests::{Agent, Lab, Probe, Proxy, also_relay_only, answers, apply, on_every_path};
use serde_json::json;

use crate::support::{ALLOW_ECHO, assert_failed, assert_reset, enforced, selecting_boxes};

/// Waits for the event of a failed connection to `host`, and returns its reason.
pub fn reason(agent: &Agent, host: &str) -> Result<String> {
    let event = agent.wait_for_event(&json!({"dst_endpoint": {"domain": host}, "status_id": 2}))?;
    let reason = event["status_detail"].as_str().filter(|reason| !reason.is_empty());
    Ok(reason.with_context(|| format!("no reason in {event}"))?.into())
}

#[apply(on_every_path!)]
#[test]
fn a_refusal_becomes_a_reset_and_an_event_with_the_proxys_status_and_reason() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    for (host, status, why) in
        [("forbidden.test", 403, "the host is not allowed"), ("busy.proxy.test", 503, "later")]
    {
        assert_reset(probe.dial(host, 443).and_then(Probe::receive));
        let reason = reason(&agent, host)?;
        assert!(reason.contains(&status.to_string()) && reason.contains(why), "{reason}");
        assert!(!reason.contains(char::is_control), "{reason:?}");
        agent.wait_for_event(&json!({"unmapped": {"proxy_status": status}}))?;
    }
    agent.wait_for_event(&json!({"action_id": 2, "unmapped": {"proxy_status": 403}}))?;
    Ok(())
}

#[apply(on_every_path!)]
#[test]
fn an_answer_that_is_missing_nonsense_or_endless_fails_only_one_connection() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[])?;
    let (mut bystander, mut probe) = (sandbox.probe()?, sandbox.probe()?);
    bystander.dial("origin.test", ECHO)?.echo()?;
    let mut reasons = Vec::new();
    for host in ["closing.proxy.test", "nonsense.proxy.test", "endless.proxy.test"] {
        assert_reset(probe.dial(host, 443).and_then(Probe::receive));
        let reason = reason(&agent, host)?;
        assert!(reason.len() < 1024 && !reason.contains(char::is_control), "{reason:?}");
        assert!(!reasons.contains(&reason), "{host} has the reason of another fault: {reason}");
        reasons.push(reason);
        bystander.echo()?;
        probe.dial("origin.test", ECHO)?.echo()?;
    }
    Ok(())
}

#[apply(on_every_path!)]
#[test]
fn a_random_answer_is_a_reset_or_gives_exactly_the_bytes_after_its_header() -> Result<()> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").proxy(Proxy::strict(&["anonymous"])).start()?;
    let agent = crate::support::enforce(&lab, &sandbox, &[])?;
    let (mut probe, mut opened) = (sandbox.probe()?, 0);
    for seed in 0..200 {
        println!("seed {seed}");
        let dialled = probe.dial(&format!("{seed}.random.proxy.test"), 443);
        let downloaded = dialled.and_then(|probe| probe.call("download"));
        match answers::draw(seed)?.stream {
            Some(length) => assert_eq!(downloaded.inspect(|_| opened += 1)?, length.to_string()),
            None => assert_reset(downloaded),
        }
    }
    assert!((50..150).contains(&opened), "{opened} answers were good");
    let failures = f64::from(200 - opened);
    agent.wait_for_metric("culvert_proxy_failures_total", &[], |count| count == failures)
}

/// This happens to an init container, which runs before the proxy.
#[apply(also_relay_only!)]
#[test]
fn before_the_proxy_exists_a_dial_fails_with_a_reason_unless_a_rule_allows_it() -> Result<()> {
    let lab = Lab::new()?;
    let (sandbox, mut probe) = lab.container("box").start_with_probe()?;
    probe.dial("other.test", ECHO)?.echo()?.call("close")?;

    let agent = lab.agent(&selecting_boxes(&[ALLOW_ECHO])).start()?;
    agent.wait_for_state(&sandbox, "enforced")?;
    let tap = lab.outside().tap()?;
    assert_failed(probe.dial("other.test", ECHO).and_then(Probe::echo));
    assert!(reason(&agent, "other.test")?.contains("proxy"));
    tap.expect_silence()?;
    probe.tcp(ORIGIN.v4(ECHO))?.echo()?;
    Ok(())
}

culvert_tests::also_gvisor!(
    a_refusal_becomes_a_reset_and_an_event_with_the_proxys_status_and_reason,
    an_answer_that_is_missing_nonsense_or_endless_fails_only_one_connection,
    a_random_answer_is_a_reset_or_gives_exactly_the_bytes_after_its_header,
);
