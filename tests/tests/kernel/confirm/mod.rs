//! With `proxy.confirm`, `connect` returns only once the proxy has agreed.

mod clients;
mod handshake;

use anyhow::Result;
use culvert_tests::network::ORIGIN;
use culvert_tests::outside::{ECHO, GREETER, GREETING};
use culvert_tests::{Agent, Container, Lab, Probe, Proxy, also_shared_proxy, apply, errno};
use nix::errno::Errno;
use serde_json::json;

use crate::support::{assert_denied, assert_reset, rules, selecting_boxes};

/// No outside host listens on this port.
const CLOSED: u16 = 81;

/// As [`rules`], with `proxy.confirm`.
fn confirming(spec: &[&str]) -> String {
    selecting_boxes(&[&[r#"proxy: {container: "*", confirm: true}"#], spec].concat())
}

/// A container under [`confirming`], behind a proxy that does not look for its caller.
fn confirmed(spec: &[&str], arguments: &[&str]) -> Result<(Lab, Container, Agent)> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").proxy(Proxy::strict(&["anonymous"])).start()?;
    let agent = lab.agent(&confirming(spec)).args(arguments).start()?;
    agent.wait_for_proxy(&sandbox)?;
    Ok((lab, sandbox, agent))
}

#[track_caller]
fn assert_refused<T>(result: Result<T>) {
    assert_eq!(errno(result), Some(Errno::ECONNREFUSED));
}

#[apply(also_shared_proxy!)]
#[test]
fn every_failure_of_the_proxy_is_a_refused_connect_with_an_event() -> Result<()> {
    let (_lab, sandbox, agent) = confirmed(&[], &[])?;
    let mut probe = sandbox.probe()?;
    for host in ["forbidden.test", "busy.proxy.test", "closing.proxy.test", "nonsense.proxy.test"] {
        assert_refused(probe.dial(host, 443));
        assert!(crate::proxy_faults::reason(&agent, host)?.contains("proxy"));
        probe.dial("origin.test", ECHO)?.echo()?;
    }
    assert_eq!(agent.kernel_tunnels()?, 8.0);

    agent.apply(rules(&[]))?;
    assert_reset(probe.dial("busy.proxy.test", 443).and_then(Probe::receive));
    Ok(())
}

#[apply(also_shared_proxy!)]
#[test]
fn the_first_dial_to_a_bare_address_is_confirmed() -> Result<()> {
    let (_lab, sandbox, agent) = confirmed(&[], &[])?;
    let mut probe = sandbox.probe()?;
    for address in ORIGIN.every_way(CLOSED) {
        assert_refused(probe.tcp(address));
    }
    probe.tcp(ORIGIN.v4(ECHO))?.echo()?;
    assert_eq!(probe.tcp(ORIGIN.v6(GREETER))?.text()?, GREETING);
    assert_eq!(agent.kernel_tunnels()?, 0.0);
    assert_refused(probe.tcp(ORIGIN.v4(CLOSED)));
    assert_eq!(agent.kernel_tunnels()?, 1.0);
    Ok(())
}

#[test]
fn a_name_that_the_kernel_does_not_have_is_confirmed() -> Result<()> {
    let (_lab, sandbox, agent) = confirmed(&[], &[])?;
    let mut probe = sandbox.probe()?;
    let too_long = format!("{0}.{0}.test", "a".repeat(60));
    assert_refused(probe.dial(&too_long, CLOSED));
    probe.dial(&too_long, ECHO)?.echo()?;
    assert_eq!(agent.kernel_tunnels()?, 0.0);
    Ok(())
}

#[test]
fn a_connection_under_a_rule_by_name_is_confirmed() -> Result<()> {
    let spec = ["allow: [{hosts: [other.test]}]", "deny: [{hosts: [other.test], ports: [25]}]"];
    let (_lab, sandbox, _agent) = confirmed(&spec, &[])?;
    let mut probe = sandbox.probe()?;
    assert_refused(probe.dial("other.test", CLOSED));
    assert_denied(probe.dial("other.test", GREETER));
    probe.dial("other.test", ECHO)?.echo()?;
    assert_eq!(sandbox.proxy_requests()?, []);
    Ok(())
}

#[test]
fn a_socket_is_confirmed_however_it_connects_and_can_then_connect_elsewhere() -> Result<()> {
    let (_lab, sandbox, _agent) = confirmed(&[], &[])?;
    let mut probe = sandbox.probe()?;
    let named = probe.resolve("origin.test")?;
    for address in [named, ORIGIN.v4.into()] {
        let (open, closed) = ((address, ECHO).into(), (address, CLOSED).into());
        probe.socket("tcp", open)?.call(format!("bind {}", sandbox.host().v4(0)))?;
        assert_refused(probe.connect(closed));
        probe.connect(open)?.echo()?.call("disconnect")?;
        assert_refused(probe.call(format!("connect {closed} nonblocking")));
        probe.socket("tcp", open)?.call(format!("fast-open {open} 6869"))?;
        assert_eq!(probe.text()?, "hi");
    }
    probe.call("disconnect")?;
    probe.connect(([127, 0, 0, 1], Proxy::PORT).into())?.send("GET / HTTP/1.1\r\n\r\n")?;
    assert!(probe.text()?.starts_with("HTTP/1.1 400"));
    Ok(())
}

#[test]
fn status_says_whether_a_sandbox_has_it_and_why_not() -> Result<()> {
    let (_lab, sandbox, old) = confirmed(&[], &[])?;
    let status = old.wait_for_proxy(&sandbox)?;
    assert_eq!((&status["tunnels"]["confirm"], &status["warnings"]), (&json!(true), &json!([])));

    let mut agent = old.same_config().args(&["--relay-only"]).spawn()?;
    agent.wait_for_log("ready sandboxes=", 1)?;
    let status = agent.wait_for_sandbox(&sandbox, |its| its["tunnels"]["confirm"] == false)?;
    let warnings = status["warnings"].to_string();
    assert!(warnings.contains("proxy.confirm") && warnings.contains("--relay-only"), "{warnings}");
    sandbox.probe()?.dial("origin.test", ECHO)?.echo().map(drop)
}

#[test]
fn a_proxy_that_looks_for_an_established_caller_refuses_it() -> Result<()> {
    let (_lab, sandbox, agent) = crate::support::enforced(&[])?;
    let mut probe = sandbox.probe()?;
    probe.dial("origin.test", ECHO)?.echo()?;
    agent.apply(confirming(&[]))?;
    assert_refused(probe.dial("origin.test", ECHO));
    assert!(crate::proxy_faults::reason(&agent, "origin.test")?.contains("unknown caller"));
    Ok(())
}
