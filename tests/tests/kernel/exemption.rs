//! One process is exempt, and nothing that resembles it.

use anyhow::Result;
use culvert_tests::network::ORIGIN;
use culvert_tests::outside::{ECHO, PAGE};
use culvert_tests::{Agent, Container, Lab, Probe, Proxy, USER, wait_until};
use nix::sys::signal::{Signal, kill};

use crate::support::{assert_denied, enforce, gets_out, rules, selecting_boxes};

const PROBE_AS_PROXY: &str = r#"proxy: {container: "*", executable: /lab/lab-probe}"#;

fn listen_as_proxy(probe: &mut Probe) -> Result<()> {
    probe.listen(([127, 0, 0, 1], Proxy::PORT).into())?.call("keep").map(drop)
}

/// A sandbox whose exempt proxy is a probe, so other probes share its file, name and user.
fn probe_as_proxy(lab: &Lab) -> Result<(Container, Probe, Agent)> {
    let (sandbox, mut proxy) = lab.container("box").start_with_probe()?;
    listen_as_proxy(&mut proxy)?;
    assert!(gets_out(&mut sandbox.probe()?)?);
    let agent = lab.agent(&selecting_boxes(&[PROBE_AS_PROXY])).start()?;
    agent.wait_for_proxy(&sandbox)?;
    assert!(gets_out(&mut proxy)?);
    Ok((sandbox, proxy, agent))
}

/// Has a probe run a command that starts another probe, with `{}` replaced by its socket's name.
fn start_from(lab: &Lab, probe: &mut Probe, command: &str) -> Result<Probe> {
    let socket = Probe::socket_name();
    probe.begin(command.replace("{}", &socket))?;
    Probe::attach(lab, &socket, None)
}

#[test]
fn every_thread_of_the_proxy_is_exempt_even_from_deny_rules_and_dns() -> Result<()> {
    let lab = Lab::new()?;
    let (_sandbox, mut proxy, agent) = probe_as_proxy(&lab)?;
    agent.apply(selecting_boxes(&[PROBE_AS_PROXY, "deny: [{ports: [7]}]"]))?;
    proxy.call("thread socket tcp 4")?;
    proxy.call(format!("thread connect {}", ORIGIN.v4(ECHO)))?;
    proxy.echo()?;
    assert_eq!(proxy.resolve("origin.test")?, ORIGIN.v4);
    Ok(())
}

#[test]
fn the_proxys_user_name_and_executable_exempt_nobody_else() -> Result<()> {
    let lab = Lab::new()?;
    let (sandbox, _proxy, _agent) = probe_as_proxy(&lab)?;
    assert!(!gets_out(&mut sandbox.probe()?)?);
    assert!(!gets_out(&mut sandbox.probe_as(0)?)?);
    Ok(())
}

#[test]
fn the_proxys_child_is_not_exempt_even_on_a_socket_that_the_proxy_made() -> Result<()> {
    let lab = Lab::new()?;
    let (_sandbox, mut proxy, _agent) = probe_as_proxy(&lab)?;
    proxy.call("socket udp 4")?;
    let mut child = start_from(&lab, &mut proxy, "fork /shared/{}")?;
    assert_denied(child.send_to(ORIGIN.v4(ECHO), "marco"));
    assert_denied(child.connect(ORIGIN.v4(ECHO))?.send("marco"));
    assert!(!gets_out(&mut child)?);
    Ok(())
}

#[test]
fn a_nested_pid_1_is_not_exempt_nor_after_the_agent_restarts() -> Result<()> {
    let lab = Lab::new()?;
    let (sandbox, mut proxy, mut agent) = probe_as_proxy(&lab)?;
    let mut nested = sandbox.probe_through(&["unshare", "--user", "--pid", "--fork"])?;
    assert_eq!(nested.call("pid")?, "1");
    assert!(!gets_out(&mut nested)?);

    agent.restart()?;
    agent.wait_for_proxy(&sandbox)?;
    assert!(!gets_out(&mut nested)? && gets_out(&mut proxy)?);
    Ok(())
}

#[test]
fn the_first_process_of_a_second_container_is_not_exempt() -> Result<()> {
    let lab = Lab::new()?;
    let (first, mut proxy) = lab.container("box/first").start_with_probe()?;
    listen_as_proxy(&mut proxy)?;
    let agent = lab.agent(&rules(&[])).start()?;
    agent.wait_for_sandbox("/box", |sandbox| sandbox["proxy"]["pid"] == first.pid().as_raw())?;

    let (_second, mut other) =
        lab.container("box/second").in_network_of(&first).start_with_probe()?;
    agent.apply(rules(&["deny: [{ports: [25]}]"]))?;
    assert!(!gets_out(&mut other)? && gets_out(&mut proxy)?);
    Ok(())
}

/// The agent is down, so only the kernel can tell the two processes apart.
#[test]
fn a_process_that_reuses_the_proxys_pid_is_not_exempt() -> Result<()> {
    let lab = Lab::new()?;
    let (sandbox, mut proxy) = lab.container("box").start_with_probe()?;
    listen_as_proxy(&mut proxy)?;
    let mut agent = enforce(&lab, &sandbox, &[])?;
    let mut survivor = Probe::bare(&lab, sandbox.cgroup(), sandbox.network())?;
    agent.kill()?;
    assert!(gets_out(&mut proxy)?);

    kill(sandbox.pid(), Signal::SIGKILL)?;
    let socket = Probe::socket_name();
    let fork = format!("fork {} {}", lab.shared().join(&socket).display(), sandbox.pid());
    wait_until("the PID to be free", || Ok(culvert_tests::errno(survivor.call(&fork)).is_none()))?;
    let mut reuser = Probe::attach(&lab, &socket, None)?;
    reuser.call(format!("user {USER}"))?;
    assert_eq!(reuser.call("pid")?, sandbox.pid().to_string());
    assert!(!gets_out(&mut reuser)?);
    Ok(())
}

#[test]
fn binding_the_proxys_port_exempts_nobody() -> Result<()> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").start()?;
    let mut squatter = sandbox.probe()?;
    listen_as_proxy(&mut squatter)?;
    assert!(gets_out(&mut squatter)?);

    let _agent = enforce(&lab, &sandbox, &[])?;
    assert!(!gets_out(&mut squatter)?);
    Ok(())
}

#[test]
fn without_proxy_container_the_first_process_is_not_exempt() -> Result<()> {
    let lab = Lab::new()?;
    let (sandbox, mut workload) = lab.container("box").start_with_probe()?;
    listen_as_proxy(&mut workload)?;
    assert!(gets_out(&mut workload)?);

    let agent = lab.agent(&selecting_boxes(&[])).start()?;
    assert!(agent.wait_for_state(&sandbox, "enforced")?["proxy"].is_null());
    assert!(!gets_out(&mut workload)?);
    Ok(())
}

#[test]
fn the_first_process_is_exempt_only_while_it_runs_the_named_file() -> Result<()> {
    let lab = Lab::new()?;
    let (sandbox, mut proxy, _agent) = probe_as_proxy(&lab)?;
    let copy = "mkdir /tmp/lab && cp /lab/lab-probe /tmp/lab";
    sandbox.run(&["sh", "-c", copy])?.success()?;

    let mut copy = start_from(&lab, &mut proxy, "exec /tmp/lab/lab-probe /shared/{}")?;
    assert!(!gets_out(&mut copy)?);
    let mut original = start_from(&lab, &mut copy, "exec /lab/lab-probe /shared/{}")?;
    assert!(gets_out(&mut original)?);
    Ok(())
}

#[test]
fn the_proxy_is_exempt_from_its_first_dial_before_it_listens() -> Result<()> {
    let lab = Lab::new()?;
    let spec = [r#"proxy: {container: "*", executable: /lab/lab-proxy}"#, "deny: [{ports: [7]}]"];
    let agent = lab.agent(&selecting_boxes(&spec)).start()?;
    let proxy = Proxy::strict(&["dial-first=gateway.test:7"]);
    let sandbox = lab.container("box").proxy(proxy).create()?;
    agent.wait_for_state(&sandbox, "enforced")?;

    sandbox.start()?;
    lab.outside().wait_for_arrival(|arrival| arrival.to.port() == ECHO)?;
    assert_eq!(sandbox.curl("http://origin.test/")?.success()?, PAGE);
    Ok(())
}

#[test]
fn an_exempt_process_that_never_listens_makes_the_sandbox_degraded() -> Result<()> {
    let lab = Lab::new()?;
    let (sandbox, mut first) = lab.container("box").start_with_probe()?;
    let agent = lab.agent(&rules(&[])).args(&["--proxy-timeout", "1"]).start()?;
    let status = agent.wait_for_state(&sandbox, "degraded")?;
    assert!(status["reason"].as_str().is_some_and(|why| why.contains("listen")), "{status}");

    listen_as_proxy(&mut first)?;
    agent.wait_for_proxy(&sandbox).map(drop)
}
