//! A confirmed handshake survives delay, loss and any form of answer, and leaves nothing behind.

use std::fs;
use std::net::SocketAddr;

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::{ECHO, GREETER, GREETING, SINK, SOURCE};
use culvert_tests::{Container, Probe, also_shared_proxy, answers, apply, errno, wait_until};
use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use serde_json::json;

use super::{assert_refused, confirmed};
use crate::support::rules;
use crate::tunnels::{configure, statistic};

const ESTABLISHED: &str = "01";
const SYN_SENT: &str = "02";

/// How many of the sandbox's IPv4 sockets are in a TCP state.
fn sockets_in(sandbox: &Container, state: &str) -> Result<usize> {
    let table = fs::read_to_string(format!("/proc/{}/net/tcp", sandbox.pid()))?;
    Ok(table.lines().filter(|line| line.split_whitespace().nth(3) == Some(state)).count())
}

/// Stops the proxy, and begins a dial by the kernel and one by the relay. It returns once their SYNs
/// have been sent again, which takes seconds.
fn stalled_dials(sandbox: &Container) -> Result<[Probe; 2]> {
    let mut probes = [sandbox.probe()?, sandbox.probe()?];
    let named = SocketAddr::new(probes[0].resolve("origin.test")?, GREETER);
    kill(sandbox.pid(), Signal::SIGSTOP)?;
    for (probe, to) in probes.iter_mut().zip([named, OTHER.v4(GREETER)]) {
        probe.socket("tcp", to)?.begin(format!("connect {to}"))?;
    }
    wait_until("both to connect", || Ok(sockets_in(sandbox, SYN_SENT)? == 2))?;
    wait_until("retransmissions", || Ok(statistic(sandbox, "TCPSynRetrans")? >= 4))?;
    assert_eq!(sockets_in(sandbox, SYN_SENT)?, 2);
    Ok(probes)
}

/// Lets the proxy run again, and fails unless each dial then reaches the server.
fn finish(sandbox: &Container, probes: [Probe; 2]) -> Result<()> {
    kill(sandbox.pid(), Signal::SIGCONT)?;
    for mut probe in probes {
        probe.finish()?;
        assert_eq!(probe.text()?, GREETING);
        probe.echo()?;
    }
    Ok(())
}

#[test]
fn connect_waits_for_a_slow_proxy_which_is_asked_once() -> Result<()> {
    let (_lab, sandbox, _agent) = confirmed(&[], &["--handshake-timeout", "300"])?;
    finish(&sandbox, stalled_dials(&sandbox)?)?;
    assert_eq!(sandbox.proxy_requests()?.len(), 2);
    Ok(())
}

#[test]
fn a_waiting_connect_outlasts_the_setting_and_the_agent() -> Result<()> {
    let (_lab, sandbox, old) = confirmed(&[], &["--handshake-timeout", "300"])?;
    let probes = stalled_dials(&sandbox)?;
    let agent = crate::handover::take_over(&old)?;
    agent.apply(rules(&[]))?;
    finish(&sandbox, probes)
}

#[test]
fn without_the_agent_a_tunnel_still_opens_and_any_other_connect_is_refused() -> Result<()> {
    let (_lab, sandbox, mut agent) = confirmed(&[], &["--handshake-timeout", "300"])?;
    let [mut tunnelled, mut relayed] = stalled_dials(&sandbox)?;
    agent.kill()?;
    assert_refused(relayed.finish());
    assert_refused(relayed.tcp(ORIGIN.v4(ECHO)));
    kill(sandbox.pid(), Signal::SIGCONT)?;
    tunnelled.finish()?;
    assert_eq!(tunnelled.text()?, GREETING);
    Ok(())
}

#[test]
fn a_proxy_that_never_answers_is_a_refusal_at_the_timeout() -> Result<()> {
    let (_lab, sandbox, agent) = confirmed(&[], &["--handshake-timeout", "1"])?;
    assert_refused(sandbox.probe()?.dial("silent.proxy.test", 443));
    assert!(crate::proxy_faults::reason(&agent, "silent.proxy.test")?.contains("timed out"));
    Ok(())
}

#[test]
fn the_proxy_loses_its_connection_when_the_workload_gives_up() -> Result<()> {
    let (_lab, sandbox, agent) = confirmed(&[], &["--handshake-timeout", "300"])?;
    let mut probe = sandbox.probe()?;
    let to = (probe.resolve("silent.proxy.test")?, 443).into();
    probe.socket("tcp", to)?.call("timeout 100")?;
    assert_eq!(errno(probe.connect(to)), Some(Errno::EINPROGRESS));
    wait_until("the request", || Ok(sandbox.proxy_requests()?.len() == 1))?;
    assert_eq!(sockets_in(&sandbox, ESTABLISHED)?, 1);
    probe.call("close")?;
    let reason = "the workload gave up before the proxy had answered";
    agent.wait_for_event(&json!({"status_detail": reason}))?;
    wait_until("the proxy's socket to go", || Ok(sockets_in(&sandbox, ESTABLISHED)? == 0))
}

#[test]
fn a_greeting_that_comes_with_the_answer_needs_no_retransmission() -> Result<()> {
    let (lab, sandbox, _agent) = confirmed(&[], &[])?;
    let mut probe = sandbox.probe()?;
    let address = probe.resolve("inference.local")?;
    // A retransmission would now take longer than any wait in this test.
    configure(&lab, &sandbox, "ip route replace local 127.0.0.1 dev lo table local rto_min 100s")?;
    configure(&lab, &sandbox, "echo 0 >/proc/sys/net/ipv4/tcp_early_retrans")?;
    assert_eq!(probe.tcp((address, 443).into())?.text()?, "hello from the proxy\n");
    assert_eq!(statistic(&sandbox, "RetransSegs")?, 0);
    Ok(())
}

#[apply(also_shared_proxy!)]
#[test]
fn a_random_answer_is_a_refusal_or_gives_exactly_the_bytes_after_its_header() -> Result<()> {
    let (_lab, sandbox, _agent) = confirmed(&[], &[])?;
    let mut probe = sandbox.probe()?;
    assert!(probe.dial("trickle.proxy.test", 443)?.text()?.starts_with('h'));
    assert_eq!(probe.dial("eager.proxy.test", 443)?.call("download")?, "20000");
    for seed in 0..100 {
        println!("seed {seed}");
        let dialled = probe.dial(&format!("{seed}.random.proxy.test"), 443);
        match answers::draw(seed)?.stream {
            Some(length) => assert_eq!(dialled?.call("download")?, length.to_string()),
            None => assert_refused(dialled),
        }
    }
    Ok(())
}

#[apply(also_shared_proxy!)]
#[test]
fn both_ends_agree_on_whichever_options_the_sandbox_has() -> Result<()> {
    let (lab, sandbox, _agent) = confirmed(&[], &[])?;
    let mut probe = sandbox.probe()?;
    let settings =
        ["ecn=1", "syncookies=2", "timestamps=0", "syncookies=1", "sack=0", "window_scaling=0"];
    for setting in settings {
        let (name, value) = setting.split_once('=').unwrap_or_default();
        configure(&lab, &sandbox, &format!("echo {value} >/proc/sys/net/ipv4/tcp_{name}"))?;
        for host in ["origin.test".into(), format!("{0}.{0}.test", "a".repeat(60))] {
            assert_eq!(probe.dial(&host, SOURCE)?.send("500000\n")?.call("download")?, "500000");
            probe.dial(&host, SINK)?.call("upload 500000")?;
            probe.call("shutdown")?;
            assert_eq!(probe.text()?, "500000", "{setting}");
        }
    }
    Ok(())
}

#[test]
fn a_handshake_survives_the_loss_of_any_of_its_packets() -> Result<()> {
    let (lab, sandbox, _agent) = confirmed(&[], &[])?;
    let mut probe = sandbox.probe()?;
    let relayed = format!("{0}.{0}.test", "a".repeat(60));
    // These are the SYN, the ACK that is made of the SYN-ACK, and the SYN-ACK that is released.
    for flags in ["syn", "ack", "syn | ack"] {
        for host in ["origin.test", &relayed] {
            let address = probe.resolve(host)?;
            let rule = format!("iif lo tcp flags == {flags} numgen inc mod 1000 0 counter drop");
            let chain = format!("chain c {{ type filter hook input priority 0; {rule}; }}");
            configure(&lab, &sandbox, &format!("nft 'flush ruleset; table ip t {{ {chain}; }}'"))?;
            probe.tcp((address, ECHO).into())?.echo()?.call("disconnect")?;
            assert!(configure(&lab, &sandbox, "nft list ruleset")?.contains("packets 1 "));
        }
    }
    Ok(())
}
