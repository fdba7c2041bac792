//! The current binary reports every metric and JSON key that the released one does.
//!
//! Each agent in turn serves the same sandboxes and the same traffic, and is queried with its own
//! command line.

use anyhow::{Context, Result};
use culvert_tests::network::{ORIGIN, OTHER, RESOLVER};
use culvert_tests::outside::{ECHO, GREETER};
use culvert_tests::{Agent, Container, IdRange, Lab, Probe, Proxy, errno, policy, run};
use serde_json::{Value, json};

use crate::support::{ALLOW_ECHO, assert_denied, assert_failed, rules};
use crate::{Interface, ensure_kept, hand_over, released_binary};

/// One policy enforces on `/box*`, and another audits `/trial`.
fn policies(extra_rule: &str) -> String {
    let deny =
        format!("deny: [{{name: mail, ports: [25]}}, {{hosts: [banned.test]}}, {extra_rule}]");
    let enforcing = rules(&[ALLOW_ECHO, &deny, "dns: {resolve: [public.test, broken.test]}"]);
    enforcing + "---\n" + &policy::named("trial", "/trial", &["mode: audit"])
}

/// Causes every kind of event in an enforced sandbox, and waits until the last is written.
fn send_traffic(agent: &Agent, probe: &mut Probe) -> Result<()> {
    probe.tcp(ORIGIN.v4(ECHO))?.echo()?.dial("public.test", ECHO)?.echo()?;
    probe.dial("other.test", ECHO)?.echo()?.udp(RESOLVER.v4(53))?.send("not DNS")?;
    assert_denied(probe.tcp(OTHER.v4(GREETER)));
    assert_denied(probe.datagram(OTHER.v4(ECHO)));
    assert_denied(probe.socket("ping", ORIGIN.v4(0)));
    for name in ["banned.test", "broken.test"] {
        assert!(errno(probe.resolve(name)).is_some());
    }
    for name in ["forbidden.test", "busy.proxy.test", "nonsense.proxy.test"] {
        assert_failed(probe.dial(name, ECHO).and_then(Probe::echo));
        agent.wait_for_event(&json!({"dst_endpoint": {"domain": name}}))?;
    }
    probe.dial("revoked.test", ECHO)?.echo()?;
    agent.apply(policies("{hosts: [revoked.test]}"))?;
    assert_failed(probe.receive());
    // The rule stays until the event is written, since the agent names the reason from its rules.
    (1..=5).try_for_each(|id| agent.wait_for_event(&json!({"activity_id": id})).map(drop))?;
    agent.apply(policies(""))
}

/// The path of each key in `value`, both alone and with the type of its value unless that is null.
fn keys(path: &str, value: &Value) -> Interface {
    let (kind, mut found) = match value {
        Value::Null => return [path.to_owned()].into(),
        Value::Bool(_) => ("boolean", Interface::new()),
        Value::Number(_) => ("number", Interface::new()),
        Value::String(_) => ("string", Interface::new()),
        Value::Array(items) => {
            ("array", items.iter().flat_map(|item| keys(&format!("{path}[]"), item)).collect())
        }
        Value::Object(fields) => {
            let inner =
                fields.iter().flat_map(|(key, field)| keys(&format!("{path}.{key}"), field));
            ("object", inner.collect())
        }
    };
    found.extend([path.to_owned(), format!("{path}: {kind}")]);
    found
}

/// The keys of each event, under the name of its kind.
fn event_keys(source: &str, events: &[Value]) -> Interface {
    let of_one = |event: &Value| {
        let kind = ["activity_name", "action"].map(|key| event[key].as_str().unwrap_or_default());
        keys(&format!("{source} {}", kind.join(" ")), event)
    };
    events.iter().flat_map(of_one).collect()
}

/// Each metric's type, and each series with its labels and their values.
fn series(agent: &Agent) -> Result<Interface> {
    let metrics = agent.metrics()?;
    let types = metrics.0.lines().filter(|line| line.starts_with("# TYPE "));
    let all = types.chain(metrics.series().map(|(series, _)| series));
    // The values of these labels describe the build, so only their names must stay.
    let describe = |series: &str| match series.starts_with("culvert_build_info{") {
        true => series
            .split([',', '{'])
            .filter_map(|label| label.split_once('='))
            .map(|(name, _)| format!("culvert_build_info {name}"))
            .collect(),
        false => vec![series.to_owned()],
    };
    Ok(all.flat_map(describe).collect())
}

/// The JSON values that one of the agent's own commands prints.
fn query(agent: &Agent, line: &str) -> Result<Vec<Value>> {
    let (subcommand, arguments) = line.split_once(' ').context("no arguments")?;
    let printed = run(agent.cli(subcommand)?.args(arguments.split(' ')))?.success()?;
    Ok(serde_json::Deserializer::from_str(&printed).into_iter().collect::<Result<_, _>>()?)
}

fn observe(agent: &Agent, enforced: &Container, audited: &Container) -> Result<Interface> {
    agent.wait_for_proxy(enforced).and(agent.wait_for_state(audited, "auditing"))?;
    let (mut in_enforced, mut in_audited) = (enforced.probe()?, audited.probe()?);
    send_traffic(agent, &mut in_enforced)?;
    in_audited.dial("origin.test", ECHO)?.echo()?.udp(OTHER.v4(ECHO))?.echo()?;
    in_audited.udp(ORIGIN.v4(ECHO))?.echo()?;
    let named = json!({"domain": "origin.test", "port": ECHO});
    agent.wait_for_event(&json!({"activity_name": "Refuse", "dst_endpoint": named}))?;

    let mut parts = series(agent)?;
    parts.extend(keys("status", &agent.status()?));
    parts.extend(event_keys("stdout", &agent.events()?));
    parts.extend(event_keys("events", &query(agent, "events --json --last 1000")?));
    for question in [
        "box 203.0.113.10:7",
        "box 203.0.113.20:25",
        "box 203.0.113.20:7 --udp",
        "box forbidden.test:7",
        "box banned.test:7",
        "box 127.0.0.1:7",
        "trial 203.0.113.20:7 --udp",
    ] {
        let answer = &query(agent, &format!("explain --json {question}"))?[0];
        parts.extend(keys(&format!("explain {question} ({}) ", answer["verdict"]), answer));
    }
    Ok(parts)
}

#[test]
fn every_metric_and_every_key_of_status_explain_and_events_is_kept() -> Result<()> {
    let lab = Lab::new()?;
    // The user namespace and the capability fill in the optional parts of the status.
    let map = [IdRange { inside: 0, host: 100_000, size: 65_536 }];
    let enforced = lab.container("box").proxy(Proxy::strict(&[])).id_map(&map).start()?;
    let _guarded = lab.container("box-guarded").capabilities(&["NET_RAW"]).start()?;
    let audited = lab.container("trial").start()?;
    let old = lab.agent(&policies("")).binary(released_binary()?).start()?;
    old.wait_for_readiness(200, "")?;

    let released = observe(&old, &enforced, &audited)?;
    let current = observe(&hand_over(old)?, &enforced, &audited)?;
    let samples = [
        "# TYPE culvert_connections_total counter",
        r#"culvert_sandboxes{state="enforced"}"#,
        "culvert_build_info version",
        "status.sandboxes[].guard.hook: string",
        "stdout Close Allowed.traffic.bytes_in: number",
        "events Reset Denied.firewall_rule.name: string",
        r#"explain box 203.0.113.20:25 ("deny") .rule.name: string"#,
    ];
    ensure_kept(&released, &current, &samples)
}
