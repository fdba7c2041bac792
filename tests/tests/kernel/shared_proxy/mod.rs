//! A proxy outside the sandbox: its name, its credentials, and the identity that it is told.

mod forging;
mod squid;
mod wire;

use std::fs;
use std::os::unix::fs::symlink;

use anyhow::{Context, Result};
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::ECHO;
use culvert_tests::outside::dns::Published;
use culvert_tests::shared_proxy::{self, SERVICE};
use culvert_tests::{
    Agent, Container, Lab, Probe, Proxy, also_relay_only, apply, gvisor, run, wait_until,
};
use data_encoding::BASE64;
use serde_json::{Value, json};

use crate::proxy_faults::reason;
use crate::support::{assert_denied, assert_failed, assert_reset, command, selecting_boxes};

const PASSWORD: &str = "culvert:first-s3cret";

/// Replaces the credentials as the kubelet does in a Secret volume: by swapping a link to a folder.
fn write_secret(lab: &Lab, contents: Option<&str>) -> Result<()> {
    let dir = lab.dir().join("credentials");
    fs::create_dir_all(&dir)?;
    let version = tempfile::Builder::new().prefix("..").tempdir_in(&dir)?.keep();
    contents.map(|contents| fs::write(version.join("squid"), contents)).transpose()?;
    symlink(version, dir.join("..data_tmp"))?;
    fs::rename(dir.join("..data_tmp"), dir.join("..data"))?;
    let _ = symlink("..data/squid", dir.join("squid"));
    Ok(())
}

fn start_agent(lab: &Lab, policy: &str) -> Result<Agent> {
    write_secret(lab, Some(&format!("{PASSWORD}\n")))?;
    let dir = lab.dir().join("credentials");
    lab.agent(policy).args(&["--credentials-dir", &dir.to_string_lossy()]).start()
}

fn policy(address: impl std::fmt::Display, more: &str, spec: &[&str]) -> String {
    let proxy =
        format!(r#"proxy: {{address: "{address}", credentials: squid, identify: true{more}}}"#);
    selecting_boxes(&[&[&*proxy], spec].concat())
}

/// A lab with the strict proxy behind [`SERVICE`], and one sandbox.
fn lab_with_service() -> Result<(Lab, Container, Container)> {
    let lab = Lab::new()?;
    let (proxy, sandbox) = (shared_proxy::start(&lab)?, lab.container("box").start()?);
    shared_proxy::route(sandbox.network())?;
    Ok((lab, proxy, sandbox))
}

fn last_request(proxy: &Container) -> Result<String> {
    Ok(proxy.proxy_requests()?.pop().context("the proxy has had no request")?.head)
}

fn wait_for_reason(agent: &Agent, sandbox: &Container, text: &str) -> Result<Value> {
    agent.wait_for_sandbox(sandbox, |status| {
        status["state"] == "degraded" && status["reason"].to_string().contains(text)
    })
}

#[apply(also_relay_only!)]
#[test]
fn credentials_follow_their_file_fail_closed_and_are_shown_nowhere() -> Result<()> {
    let (lab, proxy, sandbox) = lab_with_service()?;
    let agent = start_agent(&lab, &policy(SERVICE, "", &[]))?;
    agent.wait_for_state(&sandbox, "enforced")?;
    let (mut probe, mut open) = (sandbox.probe()?, sandbox.probe()?);
    open.dial("origin.test", ECHO)?.echo()?;
    let encoded = BASE64.encode(PASSWORD.as_bytes());
    let headers = format!(
        "Proxy-Authorization: Basic {encoded}\r\nCulvert-Sandbox: namespace=; name=/box; id=/box"
    );
    let start = "CONNECT origin.test:7 HTTP/1.1\r\nHost: origin.test:7";
    assert_eq!(last_request(&proxy)?, format!("{start}\r\n{headers}\r\n\r\n"));

    assert_reset(probe.dial("echoing.proxy.test", 443).and_then(Probe::receive));
    assert!(reason(&agent, "echoing.proxy.test")?.contains("proxy.credentials"));
    let saved = run(lab.on_node("grep")?.args(["-rh", ""]).arg(lab.state_dir()))?.stdout;
    let shown = [saved, agent.log()?, format!("{:?}{}", agent.events()?, agent.status()?)].concat();
    assert!(!shown.contains("s3cret") && !shown.contains(&encoded[..12]), "{shown}");

    // The second of these is too long for the kernel, and the third brings its tunnels back.
    for rotated in ["a:longer-second-password", &format!("b:{}", "x".repeat(900)), "c:d"] {
        write_secret(&lab, Some(rotated))?;
        wait_until("the new credentials", || {
            probe.dial("origin.test", ECHO)?.echo()?;
            Ok(last_request(&proxy)?.contains(&BASE64.encode(rotated.as_bytes())))
        })?;
    }
    for (contents, cause) in [(Some("s3cret"), "it has no colon"), (None, "No such file")] {
        write_secret(&lab, contents)?;
        assert!(!wait_for_reason(&agent, &sandbox, cause)?.to_string().contains("s3cret"));
        let asked = proxy.proxy_requests()?.len();
        assert_reset(probe.dial("origin.test", ECHO).and_then(Probe::echo));
        assert_eq!(proxy.proxy_requests()?.len(), asked);
    }
    write_secret(&lab, Some(PASSWORD))?;
    agent.wait_for_state(&sandbox, "enforced")?;
    probe.dial("origin.test", ECHO)?.echo()?;
    open.echo().map(drop)
}

#[test]
fn credentials_are_not_sent_where_a_workload_could_read_them() -> Result<()> {
    let (lab, proxy, plain) = lab_with_service()?;
    let raw = lab.container("box-raw").capabilities(&["NET_RAW"]).start()?;
    let admin = lab.container("box-admin").capabilities(&["NET_ADMIN"]).start()?;
    let agent = start_agent(&lab, &policy(OTHER.v4(Proxy::PORT), "", &[]))?;
    let is_sent = |sandbox: &Container| -> Result<bool> {
        sandbox.probe()?.dial("origin.test", ECHO)?.echo()?;
        let request = last_request(&proxy)?;
        assert!(request.contains(&format!("name={};", sandbox.name())), "{request}");
        Ok(request.contains("Proxy-Authorization"))
    };
    agent.wait_for_state(&plain, "enforced")?;
    assert!(is_sent(&plain)?);
    wait_for_reason(&agent, &raw, "could be read: it holds NET_RAW")?;
    assert!(!is_sent(&raw)?);
    wait_for_reason(&agent, &admin, "could forge proxy.identify")?;
    assert_reset(admin.probe()?.dial("origin.test", ECHO).and_then(Probe::echo));

    let neighbour = lab.container("box-neighbour").in_network_of(&plain).start()?;
    wait_for_reason(&agent, &plain, "another container shares its network namespace")?;
    assert!(!is_sent(&plain)?);
    drop(neighbour);

    let inside = lab.container("box-inside").proxy(Proxy::strict(&[])).start()?;
    agent.apply(policy("localhost:3128", r#", container: "*""#, &[]))?;
    wait_for_reason(&agent, &inside, "the proxy is inside the sandbox")?;
    inside.probe()?.dial("origin.test", ECHO)?.echo()?;
    let request = last_request(&inside)?;
    assert!(request.contains("name=/box-inside;") && !request.contains("Authorization"));
    assert_denied(inside.probe()?.tcp(([127, 0, 0, 1], Proxy::PORT).into()));
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn a_workload_cannot_send_the_proxy_a_request_of_its_own() -> Result<()> {
    const FORGED: &str = "CONNECT forged.test:7 HTTP/1.1\r\nCulvert-Sandbox: name=x\r\n\r\n";
    let (lab, proxy, sandbox) = lab_with_service()?;
    let (mut probe, mut early) = (sandbox.probe()?, sandbox.probe()?);
    assert!(probe.tcp(OTHER.v4(Proxy::PORT))?.send(FORGED)?.text()?.contains(" 200 "));
    early.tcp(OTHER.v4(Proxy::PORT))?;

    let allow = "allow: [{cidrs: [203.0.113.20, '::/0']}, {hosts: [other.test]}]";
    let open = policy("other.test:3128", "", &[allow]).replace("identify: true", "identify: false");
    let agent = start_agent(&lab, &open)?;
    agent.wait_for_state(&sandbox, "enforced")?;
    let (mut named, mut looped) = (sandbox.probe()?, sandbox.probe()?);
    named.dial("other.test", Proxy::PORT)?;
    looped.dial("alias.other.test", Proxy::PORT)?;
    agent.wait_for_event(&json!({"unmapped": {"proxy_status": 200}}))?;

    agent.apply(policy("other.test:3128", "", &[allow]))?;
    assert_failed(looped.receive());
    for earlier in [&mut early, &mut named] {
        assert_failed(earlier.send(FORGED).and_then(Probe::receive));
    }
    for to in [OTHER.every_way(Proxy::PORT), ORIGIN.every_way(Proxy::PORT)].concat() {
        assert_denied(probe.tcp(to));
    }
    assert_denied(probe.dial("other.test", Proxy::PORT));
    assert_denied(probe.dial("alias.other.test", Proxy::PORT));
    assert!(command(&lab, "explain /box other.test:3128")?.stdout.contains("proxy.identify"));

    // This proxy keeps the connection after a refusal, and would read these bytes as a request.
    let to = (probe.resolve("persistent.proxy.test")?, 443).into();
    assert_failed(probe.tcp(to).and_then(|probe| probe.send(FORGED)?.receive()));
    let in_syn = format!("fast-open {to} {}", data_encoding::HEXLOWER.encode(FORGED.as_bytes()));
    assert_failed(probe.socket("tcp", to)?.call(in_syn).and_then(|_| probe.receive()));
    probe.dial("origin.test", ECHO)?.echo()?;
    // gVisor has no Fast Open.
    let persistent = ["persistent.proxy.test:443"].repeat(if gvisor::is_enabled() { 1 } else { 2 });
    let targets =
        [&["forged.test:7", "alias.other.test:3128"], &persistent[..], &["origin.test:7"]];
    assert_eq!(proxy.proxy_targets()?, targets.concat());
    Ok(())
}

#[test]
fn the_proxys_name_is_followed_and_no_workload_can_steer_it() -> Result<()> {
    let lab = Lab::new()?;
    let _proxy = shared_proxy::start(&lab)?;
    let steering = "nameserver 203.0.113.10\nsearch other.test\n";
    let sandbox = lab.container("box").resolv_conf(steering).writable_resolv_conf().start()?;
    let by_name = |name: &str| selecting_boxes(&[&format!("proxy: {{address: '{name}:3128'}}")]);
    let mut agent = lab.agent(&by_name("moving")).start()?;
    // A gateway can look nothing up before the sandbox's first frame.
    let mut probe = sandbox.probe()?;
    agent.wait_for_sandbox(&sandbox, |status| status["state"] != "pending")?;
    assert_reset(probe.tcp(ORIGIN.v4(ECHO)).and_then(Probe::echo));
    wait_for_reason(&agent, &sandbox, "the proxy moving:3128 has no address")?;

    let uses = |agent: &Agent, to: std::net::SocketAddr| {
        agent.wait_for_sandbox(&sandbox, |its| its["shared_proxy"]["in_use"] == json!(to))
    };
    agent.apply(by_name("moving.test"))?;
    for host in [ORIGIN, OTHER] {
        lab.outside().publish("moving.test", Published::Addresses(vec![host.v4.into()], 0));
        uses(&agent, host.v4(Proxy::PORT))?;
        probe.tcp(ORIGIN.v4(ECHO))?.echo()?;
    }
    let cooperative = probe.dial("moving.test.", Proxy::PORT)?;
    assert!(cooperative.send("CONNECT origin.test:7 HTTP/1.1\r\n\r\n")?.text()?.contains(" 200 "));

    lab.outside().publish("moving.test", Published::Failure);
    agent.restart()?;
    agent.wait_for_state(&sandbox, "enforced")?;
    probe.tcp(ORIGIN.v4(ECHO))?.echo()?;
    agent.wait_for_sandbox(&sandbox, |its| its["warnings"].to_string().contains("last known"))?;
    uses(&agent, OTHER.v4(Proxy::PORT))?;
    agent.wait_for_state(&sandbox, "enforced").map(drop)
}

culvert_tests::also_gvisor!(
    credentials_follow_their_file_fail_closed_and_are_shown_nowhere,
    a_workload_cannot_send_the_proxy_a_request_of_its_own,
    the_proxys_name_is_followed_and_no_workload_can_steer_it,
);
