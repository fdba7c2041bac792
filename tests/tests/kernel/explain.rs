//! `culvert explain` agrees with the kernel, and the policies from `culvert suggest` work.

use std::fs;

use anyhow::{Context, Result, bail};
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::{ECHO, GREETER, GREETING};
use culvert_tests::{Container, IdRange, Lab, Probe, Proxy, errno, policy, run};
use nix::errno::Errno;
use serde_json::{Value, json};

use crate::support::{assert_reset, command, enforce, enforced, refusal, rules, selecting_boxes};

const RULES: [&str; 3] = [
    "dns: {resolve: ['**.other.test']}",
    r#"allow:
  - {name: echo, cidrs: [203.0.113.10, "2001:db8::a"], ports: [7]}
  - {name: named, hosts: [named.test, public.test, a.other.test], ports: [7]}
  - {name: mine, cidrs: [203.0.113.20], protocols: [udp], uids: [1000]}"#,
    r#"deny:
  - {name: mail, ports: [25]}
  - {name: banned, hosts: [banned.test]}
  - {name: by-port, hosts: [picky.test], ports: [7]}
  - {name: theirs, hosts: [named.test], uids: [1001]}"#,
];

const HOSTS: [&str; 12] = [
    "203.0.113.10",
    "203.0.113.20",
    "[2001:db8::a]",
    "[::ffff:203.0.113.10]",
    "198.19.255.1",
    "origin.test",
    "named.test",
    "banned.test",
    "picky.test",
    "a.other.test",
    "b.other.test",
    "localhost",
];

/// The verdict that a probe really gets, inferred only from its errors and the proxy's log.
fn attempt(sandbox: &Container, probe: &mut Probe, to: &str, udp: bool) -> Result<&'static str> {
    let (host, port) = to.rsplit_once(':').context("no port")?;
    let port = port.parse()?;
    let Ok(address) = host.trim_matches(['[', ']']).parse().or_else(|_| probe.resolve(host)) else {
        return Ok("deny");
    };
    let (asked, peer) = (sandbox.proxy_requests()?.len(), (address, port).into());
    let result = match udp {
        true => probe.datagram(peer).map(drop),
        false => probe.tcp(peer).and_then(|probe| probe.send("marco")?.receive()).map(drop),
    };
    Ok(match errno(result) {
        None | Some(Errno::ECONNREFUSED) if host == "localhost" => "local",
        None if sandbox.proxy_requests()?.len() > asked => "proxy",
        None => "allow",
        Some(Errno::ECONNRESET | Errno::EPIPE) => "deny",
        Some(errno) if errno == refusal() => "deny",
        Some(other) => bail!("{to} failed with {other}"),
    })
}

fn explain(lab: &Lab, line: &str) -> Result<Value> {
    Ok(serde_json::from_str(&command(lab, &format!("explain --json {line}"))?.success()?)?)
}

/// Compares every case, and returns the verdicts that came up.
fn compare(lab: &Lab, sandbox: &Container, uid: u32, hosts: &[&str]) -> Result<Vec<&'static str>> {
    let (mut probe, mut verdicts) = (sandbox.probe_as(uid)?, Vec::new());
    for host in hosts {
        for (port, flag) in [(ECHO, ""), (ECHO, "--udp"), (GREETER, "")] {
            let to = format!("{host}:{port}");
            let happened = attempt(sandbox, &mut probe, &to, !flag.is_empty())?;
            let said = explain(lab, &format!("/box {to} --uid {uid} {flag}"))?;
            assert_eq!(said["verdict"], happened, "{said}");
            verdicts.push(happened);
        }
    }
    verdicts.sort_unstable();
    verdicts.dedup();
    Ok(verdicts)
}

#[test]
fn explain_agrees_with_the_kernel_for_names_addresses_and_mapped_users() -> Result<()> {
    let lab = Lab::new()?;
    let map = [IdRange { inside: 0, host: 3_285_581_824, size: 65536 }];
    let sandbox = lab.container("box").proxy(Proxy::strict(&["anonymous"])).id_map(&map).start()?;
    let agent = enforce(&lab, &sandbox, &RULES)?;
    assert_eq!(compare(&lab, &sandbox, 1000, &HOSTS)?, ["allow", "deny", "local", "proxy"]);
    compare(&lab, &sandbox, 1001, &["203.0.113.20", "named.test"])?;

    agent.apply(selecting_boxes(&[&["proxy: {redirect: false}"], &RULES[..]].concat()))?;
    assert_eq!(compare(&lab, &sandbox, 1000, &HOSTS)?, ["allow", "deny", "local"]);
    Ok(())
}

#[test]
fn explain_agrees_with_a_quarantine_and_status_shows_its_cause() -> Result<()> {
    let lab = Lab::new()?;
    let builder = lab.container("box").proxy(Proxy::strict(&[]));
    let sandbox = builder.capabilities(&["NET_RAW", "KILL"]).start()?;
    let agent =
        lab.agent(&rules(&[&RULES[..], &["forbiddenCapabilities: [NET_RAW]"]].concat())).start()?;
    agent.wait_for_state(&sandbox, "quarantined")?;
    assert_eq!(
        compare(&lab, &sandbox, 1000, &["203.0.113.10", "named.test", "localhost"])?,
        ["deny", "local"]
    );
    assert!(command(&lab, "explain box named.test:7")?.success()?.contains("holds NET_RAW"));
    assert!(command(&lab, "status")?.success()?.contains(" NET_RAW +1 "));
    assert!(command(&lab, "status box")?.success()?.contains("user 1000:1000, KILL NET_RAW"));
    Ok(())
}

#[test]
fn explain_knows_the_sandboxs_names_and_last_try_and_sends_nothing() -> Result<()> {
    let (lab, sandbox, agent) = enforced(&RULES)?;
    let mut probe = sandbox.probe()?;
    let synthetic = probe.resolve("named.test")?;
    assert!(probe.dial("forbidden.test", ECHO).and_then(Probe::echo).is_err());
    agent.wait_for_event(&json!({"unmapped": {"proxy_status": 403}}))?;
    let tap = lab.outside().tap()?;

    let said = explain(&lab, &format!("box {synthetic}:7"))?;
    assert_eq!((&said["name"], &said["uid"]), (&json!("named.test"), &json!(1000)));
    assert_eq!(said["rule"], json!({"policy": "lab", "name": "named"}));
    let text = command(&lab, "explain box forbidden.test:7 --expect proxy")?.success()?;
    assert!(text.contains("the proxy answered 403"), "{text}");
    assert!(
        text.contains(r#"{hosts: ["forbidden.test"], ports: [7], protocols: [tcp]}"#),
        "{text}"
    );
    for (to, verdict) in [("c.other.test:7", "proxy"), ("203.0.113.53:53", "dns")] {
        assert_eq!(explain(&lab, &format!("box {to}"))?["verdict"], verdict);
    }
    assert_eq!(explain(&lab, &format!("box {}:25", sandbox.host().v4))?["verdict"], "local");
    assert!(command(&lab, "explain boxx a.test:7")?.failure()?.contains("did you mean /box?"));
    assert_eq!(sandbox.proxy_targets()?, ["forbidden.test:7"]);
    tap.expect_silence()
}

#[test]
fn an_audit_suggests_the_policy_under_which_the_workload_still_works() -> Result<()> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").start()?;
    let base = policy::with(&["mode: audit", "proxy: {redirect: false}"]);
    let agent = lab.agent(&base).start()?;
    agent.wait_for_state(&sandbox, "auditing")?;
    let mut probe = sandbox.probe()?;
    let mut work = || {
        probe.dial("origin.test", ECHO)?.echo()?;
        assert_eq!(probe.tcp(OTHER.v6(GREETER))?.text()?, GREETING);
        let address = probe.resolve("public.test")?;
        probe.udp((address, ECHO).into())?.echo().map(drop)
    };
    work()?;
    agent.wait_for_event(
        &json!({"unmapped": {"protocol": "udp"}, "dst_endpoint": {"port": ECHO}}),
    )?;

    let (file, suggested) =
        (lab.dir().join("suggested.yaml"), command(&lab, "suggest box --enforce")?);
    fs::write(&file, &suggested.stdout)?;
    run(lab.on_node(culvert_tests::culvert_binary()?)?.args(["check", "--strict"]).arg(file))?
        .success()?;
    agent.apply(format!("{base}---\n{}", suggested.stdout))?;
    agent.wait_for_state(&sandbox, "enforced")?;
    work()?;
    // An allowed name resolved to this address in the audit, which does not allow the address.
    assert_reset(probe.tcp(ORIGIN.v4(ECHO)).and_then(Probe::echo));
    assert_eq!(explain(&lab, &format!("box {}", ORIGIN.v4(ECHO)))?["verdict"], "deny");
    Ok(())
}

#[test]
fn what_the_proxy_refused_is_suggested_for_openshell_with_its_executable() -> Result<()> {
    let (lab, sandbox, agent) = enforced(&[])?;
    sandbox.curl("http://origin.test/")?.success()?;
    assert_eq!(command(&lab, "suggest box")?.success()?, "");
    sandbox.curl("http://forbidden.test/")?.failure()?;
    agent.wait_for_event(&json!({"status_code": "403"}))?;

    let entries = command(&lab, "suggest box --openshell")?.success()?;
    let expected = "endpoints:\n      - {host: forbidden.test, port: 80}\n    binaries:\n      - {path: /usr/bin/curl}\n";
    assert!(entries.starts_with("network_policies:") && entries.ends_with(expected), "{entries}");
    let bypass = command(&lab, "suggest box")?.success()?;
    agent.apply(format!("{}---\n{bypass}", rules(&[])))?;
    sandbox.curl("http://forbidden.test/")?.success().map(drop)
}

culvert_tests::also_gvisor!(
    explain_agrees_with_the_kernel_for_names_addresses_and_mapped_users,
    an_audit_suggests_the_policy_under_which_the_workload_still_works,
);
