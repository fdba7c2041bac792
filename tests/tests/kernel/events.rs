//! `culvert events` and `culvert status`, and the events' OCSF form.

use std::process::Stdio;

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER, RESOLVER};
use culvert_tests::outside::{ECHO, GREETER};
use culvert_tests::{
    IdRange, Lab, Probe, Process, Proxy, also_relay_only, apply, gvisor, wait_for, wait_until,
};
use serde_json::{Value, json};

use crate::support::{ALLOW_ECHO, assert_denied, command, enforce, enforced, rules, unprotected};

const DENY: &str = "deny: [{name: mail, ports: [25]}, {name: banned, hosts: [banned.test]}]";

fn events(lab: &Lab, filters: &str) -> Result<Vec<Value>> {
    let printed = command(lab, &format!("events --json --last 1000 {filters}"))?.success()?;
    printed.lines().map(|line| Ok(serde_json::from_str(line)?)).collect()
}

/// Waits until a command prints `wanted`, and returns all that it printed.
fn printed(lab: &Lab, line: &str, wanted: &str) -> Result<String> {
    wait_for(wanted, || Ok(Some(command(lab, line)?.success()?).filter(|all| all.contains(wanted))))
}

#[apply(also_relay_only!)]
#[test]
fn a_proxied_connection_is_shown_with_both_uids_the_proxys_answer_and_its_bytes() -> Result<()> {
    let lab = Lab::new()?;
    let map = [IdRange { inside: 0, host: 100_000, size: 65536 }];
    let sandbox = lab.container("box").proxy(Proxy::strict(&[])).id_map(&map).start()?;
    let _agent = enforce(&lab, &sandbox, &[DENY])?;
    let mut probe = sandbox.probe()?;
    probe.dial("origin.test", ECHO)?.echo()?.call("close")?;
    assert_denied(probe.tcp(OTHER.v4(GREETER)));

    printed(&lab, "events --failed", "rule lab/mail")?;
    let text = printed(&lab, "events --host *.test --verdict proxy", "sent 5 B, received 5 B")?;
    for part in ["/box  tcp origin.test:7", "lab-probe[", "uid 1000 (host 101000)", "answered 200"]
    {
        assert!(text.lines().next().is_some_and(|line| line.contains(part)), "{text}");
    }
    for (filter, count) in
        [("--failed", 1), ("--port 7", 2), ("--host 203.0.113.0/24", 1), ("-n x", 0)]
    {
        assert_eq!(events(&lab, filter)?.len(), count, "{filter}");
    }
    let table = command(&lab, "status")?.success()?;
    let row: Vec<_> = table.lines().skip(1).flat_map(str::split_whitespace).collect();
    assert_eq!(
        row.join(" "),
        format!("/box enforced lab pid {} none 0=100000 1 0 1 -", sandbox.pid())
    );
    assert!(command(&lab, "status box")?.success()?.contains("65536 from 0 are from 100000"));
    Ok(())
}

#[test]
fn a_noisy_sandbox_and_a_blocked_output_cost_a_neighbour_none_of_its_events() -> Result<()> {
    let (lab, quiet) = unprotected()?;
    let noisy = lab.container("box-noisy").proxy(Proxy::strict(&[])).start()?;
    let (setup, (_unread, pipe)) = (lab.agent(&rules(&[])), std::io::pipe()?);
    let mut agent =
        setup.clone().watch(Process::spawn_to(&mut setup.command()?, Some(pipe.into()))?);
    agent.wait_until_up()?;
    agent.wait_for_proxy(&quiet).and(agent.wait_for_proxy(&noisy))?;
    let (mut probe, mut flood) = (quiet.probe()?, noisy.probe()?);
    assert_denied(probe.datagram(OTHER.v4(1)));
    let follower = Process::spawn(lab.culvert("events")?.args(["--follow", "--sandbox", "box"]))?;
    wait_until("the history", || Ok(follower.stdout()?.contains(":1 ")))?;

    (1000..1400).for_each(|port| assert_denied(flood.datagram(OTHER.v4(port))));
    assert_denied(probe.datagram(OTHER.v4(2)));
    wait_until("a live event", || Ok(follower.stdout()?.contains(":2 ")))?;
    assert_eq!(follower.stdout()?.lines().count(), 2);
    assert_eq!(events(&lab, "--sandbox box")?.len(), 2);
    assert_eq!(events(&lab, "--sandbox box-noisy")?.len(), 64);
    Ok(())
}

#[test]
fn no_control_character_is_printed_and_no_closed_pipe_is_an_error() -> Result<()> {
    let (lab, sandbox, _agent) = enforced(&[])?;
    let script = r#"name=$(printf '/shared/\033[2J\302\233'); cp /usr/bin/curl "$name"
        "$name" --noproxy '*' http://forbidden.test/; curl --noproxy '*' http://busy.proxy.test/"#;
    sandbox.run(&["sh", "-c", script])?.failure()?;
    assert!(printed(&lab, "events", "503")?.contains(r"/shared/\x1b[2J\xc2\x9b"));

    let lines = ["events", "events --json", "status", "status box", "status --json", "suggest box"];
    for line in
        lines.into_iter().chain(["suggest box --openshell", "explain box forbidden.test:80"])
    {
        let output = command(&lab, line)?;
        let all = output.stdout + &output.stderr;
        assert!(!all.is_empty(), "{line} printed nothing");
        assert!(all.chars().all(|c| c == '\n' || !c.is_control()), "{line}: {all:?}");

        let (words, closed): (Vec<_>, Stdio) =
            (line.split(' ').collect(), std::io::pipe()?.1.into());
        Process::spawn_to(lab.culvert(words[0])?.args(&words[1..]), Some(closed))?
            .wait()?
            .success()?;
    }
    Ok(())
}

/// What OCSF 1.8.0 requires of Network Activity, with the values of each enumeration.
fn assert_ocsf(event: &Value) {
    let at = |path: &str| event.pointer(path).unwrap_or(&Value::Null);
    type Captions = &'static [(u64, &'static str)];
    let enumerations: [(&str, &str, Captions); 7] = [
        ("category_uid", "category_name", &[(4, "Network Activity")]),
        ("class_uid", "class_name", &[(4001, "Network Activity")]),
        (
            "activity_id",
            "activity_name",
            &[(1, "Open"), (2, "Close"), (3, "Reset"), (4, "Fail"), (5, "Refuse")],
        ),
        (
            "severity_id",
            "severity",
            &[(1, "Informational"), (2, "Low"), (3, "Medium"), (4, "High")],
        ),
        ("action_id", "action", &[(1, "Allowed"), (2, "Denied"), (3, "Observed")]),
        (
            "disposition_id",
            "disposition",
            &[(1, "Allowed"), (2, "Blocked"), (17, "Logged"), (27, "Error")],
        ),
        ("status_id", "status", &[(1, "Success"), (2, "Failure")]),
    ];
    for (id, caption, values) in enumerations {
        assert!(
            values.iter().any(|value| event[id] == value.0 && event[caption] == value.1),
            "{id}: {event}"
        );
    }
    assert_eq!(event["type_uid"].as_u64(), event["activity_id"].as_u64().map(|id| 400_100 + id));
    assert!(event["time"].as_u64() > Some(1_600_000_000_000) && at("/metadata/version") == "1.8.0");
    let one_of: [(&str, &[&str]); 9] = [
        ("/metadata", &["product"]),
        ("/metadata/product", &["name", "uid"]),
        ("/src_endpoint", &["ip", "name", "domain"]),
        ("/dst_endpoint", &["ip", "name", "domain"]),
        ("/connection_info", &["direction_id"]),
        ("/device", &["type_id"]),
        ("/actor", &["process", "user"]),
        ("/actor/process", &["pid", "uid"]),
        ("/firewall_rule", &["name", "uid"]),
    ];
    for (object, keys) in one_of.into_iter().filter(|(object, _)| !at(object).is_null()) {
        assert!(keys.iter().any(|key| at(object).get(key).is_some()), "{object}: {event}");
    }
    assert!(at("/src_endpoint").is_object() && !event.to_string().contains(":null"), "{event}");
}

#[apply(also_relay_only!)]
#[test]
fn every_kind_of_event_has_what_ocsf_requires() -> Result<()> {
    let (lab, sandbox, agent) = enforced(&[ALLOW_ECHO, DENY])?;
    let mut probe = sandbox.probe()?;
    probe.dial("other.test", ECHO)?.echo()?.call("close")?;
    probe.udp(RESOLVER.v4(53))?.send("not DNS")?.tcp(ORIGIN.v6(ECHO))?.echo()?;
    assert!(probe.resolve("banned.test").is_err());
    assert!(gvisor::is_enabled() || probe.socket("ping", ORIGIN.v4(0)).is_err());
    for name in ["forbidden.test", "closing.proxy.test"] {
        assert!(probe.dial(name, ECHO).and_then(Probe::echo).is_err());
    }
    probe.dial("cut.test", ECHO)?.echo()?;
    agent.apply(rules(&["deny: [{hosts: [cut.test]}]"]))?;
    for activity in 1..=5 {
        agent.wait_for_event(&json!({"activity_id": activity}))?;
    }
    agent.apply(rules(&["mode: audit"]))?;
    probe.datagram(OTHER.v4(ECHO))?;
    agent.wait_for_event(&json!({"action": "Observed"}))?;

    let written = agent.events()?;
    written.iter().for_each(assert_ocsf);
    assert_eq!(
        events(&lab, "")?.iter().filter(|event| written.contains(event)).count(),
        written.len()
    );
    Ok(())
}

culvert_tests::also_gvisor!(every_kind_of_event_has_what_ocsf_requires,);
