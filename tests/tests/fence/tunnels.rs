//! The fence opens a sandbox's tunnels itself, and translates their segments.

use std::io::{Read, Write};

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::{ECHO, GREETER, GREETING, SINK, SOURCE};
use culvert_tests::{Agent, Container, Lab, Probe, Proxy, bpf, policy, wait_until};
use serde_json::json;

use super::names::FarServer;
use super::proxy::start_proxy;
use super::{BOX, assert_refused, assert_reset, dial, filter, resolve, rules, shell, start};
use crate::Guest;

pub fn with_proxy(spec: &[&str]) -> String {
    let proxy = format!("proxy: {{address: '{}', identify: true}}", OTHER.v4(Proxy::PORT));
    rules(&[&[&*proxy], spec].concat())
}

fn proxied() -> Result<(Lab, Guest, Agent, Container)> {
    let (lab, guest, agent) = start(&with_proxy(&[]))?;
    let proxy = start_proxy(&lab, &[])?;
    Ok((lab, guest, agent, proxy))
}

/// Waits until the proxy has `count` connections from the sandbox that have not closed.
fn wait_for_open(lab: &Lab, count: usize) -> Result<()> {
    let list = "ss -Htn state connected exclude time-wait sport 3128";
    wait_until("the proxy's connections", || {
        Ok(shell(lab, lab.outside().network(), list)?.lines().count() == count)
    })
}

fn transfer(probe: &mut Probe, size: u32) -> Result<()> {
    let downloaded =
        dial(probe, "origin.test", SOURCE)?.send(format!("{size}\n"))?.call("download")?;
    dial(probe, "origin.test", SINK)?.call(format!("upload {size}"))?;
    probe.call("shutdown")?;
    assert_eq!([downloaded, probe.text()?], [size.to_string(), size.to_string()]);
    assert_eq!(dial(probe, "inference.local", 443)?.text()?, "hello from the proxy\n");
    Ok(())
}

#[test]
fn a_tunnel_outlives_the_agent_begins_without_one_and_leaves_nothing() -> Result<()> {
    let (lab, guest, mut agent, proxy) = proxied()?;
    let (mut open, mut late) = (guest.probe()?, guest.probe()?);
    let address = resolve(&mut open, "origin.test")?;
    open.tcp((address, SOURCE).into())?;
    let event = agent.wait_for_event(&json!({"unmapped": {"proxy_status": 200}}))?;
    assert!(event["actor"].is_null() && event["dst_endpoint"]["domain"] == "origin.test");
    assert_eq!(agent.wait_for_state(BOX, "fenced")?["tunnels"]["by"], "kernel");
    agent.kill()?;

    late.tcp((address, ECHO).into())?.echo()?.call("close")?;
    agent.restart()?;
    agent.wait_for_state(BOX, "fenced")?;
    assert_eq!(open.send("2000000\n")?.call("download")?, "2000000");
    open.call("close")?;
    let event =
        agent.wait_for_event(&json!({"traffic": {"bytes_in": 2_000_000, "bytes_out": 8}}))?;
    assert!(event["status_detail"].is_null(), "{event}");
    wait_for_open(&lab, 0)?;
    wait_until("the entries to go", || Ok(bpf::inner_entries(&lab, "GATEWAY_TUNNELS")? == 0))?;
    agent.wait_for_metric("culvert_relay_connections", &[], |open| open == 0.0)?;
    assert_eq!(agent.kernel_tunnels()?, 2.0);

    // The new agent gives the kernel the known name again, although nothing asks for it.
    agent.kill()?;
    late.tcp((address, ECHO).into())?.echo()?;
    assert!(proxy.proxy_requests()?.iter().all(|one| one.head.contains("\r\nCulvert-Sandbox: ")));
    Ok(())
}

#[test]
fn streams_are_whole_with_any_offload_and_with_loss() -> Result<()> {
    let (lab, guest, agent, _proxy) = proxied()?;
    let mut probe = guest.probe()?;
    for offload in ["on", "off"] {
        // Without offload, each side completes its checksums, and the other checks them.
        shell(&lab, lab.node(), &format!("ethtool -K veth1 tx {offload}"))?;
        shell(&lab, lab.outside().network(), &format!("ethtool -K eth0 tx {offload}"))?;
        filter(&lab, "input", "counter")?;
        transfer(&mut probe, 1_000_000)?;
        for (hook, lost) in [
            ("input", "tcp dport 3128 tcp flags syn"),
            ("input", "tcp dport 3128 ip length > 120"),
            ("output", "tcp sport 3128 ip length > 60"),
        ] {
            filter(&lab, hook, &format!("{lost} numgen inc mod 100000 0 counter drop"))?;
            assert_eq!(dial(&mut probe, "origin.test", GREETER)?.text()?, GREETING);
            assert!(
                shell(&lab, lab.outside().network(), "nft list table ip t")?.contains("packets 1 ")
            );
        }
        filter(&lab, "input", "iif eth0 ip length > 1000 numgen inc mod 20 7 drop")?;
        transfer(&mut probe, 200_000)?;
    }
    assert_eq!(agent.kernel_tunnels()?, 18.0);
    Ok(())
}

/// Without timestamps, gVisor doubles its timeout for every two segments of a burst that it has lost.
#[test]
fn a_tunnel_keeps_the_sandboxs_options_even_with_syn_cookies() -> Result<()> {
    let (lab, guest, _agent, _proxy) = proxied()?;
    let (outside, mut probe) = (lab.outside().network(), guest.probe()?);
    outside.sysctl(&[("ipv4/tcp_syncookies", "2")])?;
    dial(&mut probe, "origin.test", ECHO)?.echo()?;
    let details = shell(&lab, outside, "ss -Htnio state established sport 3128")?;
    assert!(
        [" ts ", " sack ", " wscale:"]
            .iter()
            .all(|option| details.replace('\t', " ").contains(option)),
        "{details}"
    );
    transfer(&mut probe, 500_000)
}

#[test]
fn a_port_that_the_proxy_holds_in_time_wait_serves_another_tunnel() -> Result<()> {
    let (lab, guest, agent, _proxy) = proxied()?;
    let mut probe = guest.probe()?;
    let to = (resolve(&mut probe, "origin.test")?, SOURCE).into();
    filter(&lab, "input", "tcp dport 3128 tcp flags syn counter")?;
    for _ in 0..5 {
        probe.socket("tcp", to)?.option(
            libc::SOL_SOCKET,
            libc::SO_REUSEADDR,
            &1_i32.to_ne_bytes(),
        )?;
        probe.call("bind 0.0.0.0:40000")?;
        assert_eq!(probe.connect(to)?.send("9\n")?.call("download")?, "9");
        probe.call("close")?;
        wait_for_open(&lab, 0)?;
    }
    assert!(shell(&lab, lab.outside().network(), "nft list table ip t")?.contains("packets 5 "));
    assert_eq!(agent.kernel_tunnels()?, 5.0);
    Ok(())
}

#[test]
fn a_new_rule_or_a_release_resets_both_ends_of_an_idle_tunnel() -> Result<()> {
    let (lab, guest, agent, _proxy) = proxied()?;
    let (mut denied, mut bystander) = (guest.probe()?, guest.probe()?);
    dial(&mut denied, "origin.test", ECHO)?.echo()?;
    dial(&mut bystander, "other.test", ECHO)?.echo()?;

    agent.apply(with_proxy(&["deny: [{name: no-echo, hosts: [origin.test], ports: [7]}]"]))?;
    assert_reset(Ok(&mut denied));
    agent
        .wait_for_event(&json!({"activity_name": "Reset", "firewall_rule": {"name": "no-echo"}}))?;
    wait_for_open(&lab, 1)?;
    assert_refused(dial(&mut denied, "origin.test", ECHO));
    bystander.echo()?;
    assert_eq!(agent.kernel_tunnels()?, 2.0);

    agent.apply(policy::named("lab", "/nobody", &[]))?;
    assert_reset(Ok(&mut bystander));
    wait_for_open(&lab, 0)
}

#[test]
fn one_rule_resets_many_connections_of_either_kind() -> Result<()> {
    let (lab, guest, agent) = start(&with_proxy(&["allow: [{hosts: [other.test]}]"]))?;
    let (_proxy, mut probe) = (start_proxy(&lab, &[])?, guest.probe()?);
    for name in ["origin.test", "other.test"].repeat(40) {
        dial(&mut probe, name, ECHO)?.echo()?.call("keep")?;
    }
    agent.apply(with_proxy(&["deny: [{hosts: ['*.test'], ports: [7]}]"]))?;
    for _ in 0..80 {
        probe.call("take")?;
        assert_reset(Ok(&mut probe));
    }
    assert!(!agent.log()?.contains("WARN"), "{}", agent.log()?);
    wait_for_open(&lab, 0)
}

#[test]
fn a_change_to_audit_mode_resets_every_connection_that_would_hang() -> Result<()> {
    let allow = "allow: [{hosts: [other.test]}]";
    let (lab, guest, agent) = start(&with_proxy(&[allow]))?;
    let _proxy = start_proxy(&lab, &[])?;
    let (mut tunnel, mut named, mut relayed) = (guest.probe()?, guest.probe()?, guest.probe()?);
    dial(&mut tunnel, "origin.test", ECHO)?.echo()?;
    dial(&mut named, "other.test", ECHO)?.echo()?;
    relayed.tcp(ORIGIN.v6(ECHO))?.echo()?;
    agent.apply(with_proxy(&["mode: audit", allow]))?;
    [tunnel, named, relayed].iter_mut().for_each(|probe| assert_reset(Ok(probe)));
    Ok(())
}

#[test]
fn a_proxy_that_is_absent_unreachable_or_silent_refuses_the_connect() -> Result<()> {
    let lab = Lab::new()?;
    let guest = Guest::start(&lab)?;
    let agent = lab.agent(&with_proxy(&[])).args(&["--handshake-timeout", "2"]).start()?;
    agent.wait_for_state(BOX, "fenced")?;
    let mut probe = guest.probe()?;
    let mut expect = |host: &str, why: &str| -> Result<()> {
        assert_refused(dial(&mut probe, host, 443));
        let event = agent.wait_for_event(&json!({"dst_endpoint": {"domain": host}}))?;
        assert!(event["status_detail"].to_string().contains(why), "{event}");
        Ok(())
    };
    expect("absent.test", "cannot reach the proxy")?;
    let _proxy = start_proxy(&lab, &[])?;
    filter(&lab, "input", "tcp dport 3128 reject")?;
    expect("rejected.test", "cannot reach the proxy")?;
    filter(&lab, "input", "counter")?;
    expect("silent.proxy.test", "did not answer in 2s")?;
    assert_eq!(agent.kernel_tunnels()?, 3.0);
    wait_for_open(&lab, 0)
}

#[test]
fn an_upload_passes_a_narrower_path_because_its_icmp_errors_are_translated() -> Result<()> {
    let (lab, guest, agent) = start(&rules(&["proxy: {address: '192.0.2.2:9000'}"]))?;
    let server = FarServer::start(&lab)?;
    let mut probe = guest.probe()?;
    let to = (resolve(&mut probe, "origin.test")?, ECHO).into();
    probe.socket("tcp", to)?.begin(format!("connect {to}"))?;
    let mut accepted = server.accept()?;
    accepted.read_exact(
        &mut [0; "CONNECT origin.test:7 HTTP/1.1\r\nHost: origin.test:7\r\n\r\n".len()],
    )?;
    accepted.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
    probe.finish()?;
    probe.send([7; 1400])?;
    let mut received = [0; 1400];
    accepted.read_exact(&mut received)?;
    assert!(received == [7; 1400] && agent.kernel_tunnels()? == 1.0);
    Ok(())
}
