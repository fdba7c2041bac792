//! Where it can, the kernel opens the tunnel itself, as one TCP connection from workload to proxy.
//!
//! Other tests use these tunnels too. Those marked `also_relay_only` run again without them.

use std::fs;

use anyhow::{Context, Result};
use culvert_tests::network::ORIGIN;
use culvert_tests::outside::{ECHO, GREETER, SINK, SOURCE};
use culvert_tests::{Agent, Container, Lab, Probe, Proxy, bpf, errno, policy, wait_until};
use serde_json::json;

use crate::fence::shell;
use crate::support::{assert_denied, assert_reset, enforce, enforced, rules, unprotected};

/// A proxy that does not look for its caller, and so serves one that has half-closed.
fn lenient() -> Result<(Lab, Container, Agent)> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").proxy(Proxy::strict(&["anonymous"])).start()?;
    let agent = enforce(&lab, &sandbox, &[])?;
    Ok((lab, sandbox, agent))
}

/// Runs a shell script as root in a sandbox's network namespace.
pub fn configure(lab: &Lab, sandbox: &Container, script: &str) -> Result<String> {
    shell(lab, sandbox.network(), script)
}

fn is_attached(lab: &Lab, sandbox: &Container) -> Result<bool> {
    Ok(configure(lab, sandbox, "tc filter show dev lo egress")?.contains("culvert_tunnel"))
}

/// One of the TCP counters of a sandbox's network namespace.
pub fn statistic(sandbox: &Container, name: &str) -> Result<u64> {
    let read = |file| fs::read_to_string(format!("/proc/{}/net/{file}", sandbox.pid()));
    let text = read("snmp")? + &read("netstat")?;
    let lines: Vec<_> = text.lines().filter(|line| line.starts_with("Tcp")).collect();
    let mut pairs = lines.chunks(2).flat_map(|pair| pair[0].split(' ').zip(pair[1].split(' ')));
    Ok(pairs.find(|(its, _)| *its == name).context("no such counter")?.1.parse()?)
}

#[test]
fn a_tunnel_outlives_the_agent_and_begins_without_one() -> Result<()> {
    let (_lab, sandbox, mut agent) = enforced(&[])?;
    let (mut open, mut late) = (sandbox.probe()?, sandbox.probe()?);
    let address = open.resolve("origin.test")?;
    open.tcp((address, SOURCE).into())?;
    agent.wait_for_event(&json!({"activity_name": "Open", "unmapped": {"proxy_status": 200}}))?;
    agent.kill()?;

    assert_eq!(open.send("5000000\n")?.call("download")?, "5000000");
    late.tcp((address, ECHO).into())?.echo()?.call("close")?;
    open.call("close")?;
    agent.restart()?;
    agent.wait_for_event(&json!({"traffic": {"bytes_in": 5_000_000, "bytes_out": 8}}))?;
    agent.wait_for_metric("culvert_relay_connections", &[], |open| open == 0.0)?;
    assert_eq!(agent.kernel_tunnels()?, 2.0);
    Ok(())
}

#[test]
fn a_literal_address_goes_through_the_relay_once_and_looks_the_same_afterwards() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    for (address, count) in ORIGIN.every_way(ECHO).repeat(2).into_iter().zip([0, 0, 1, 2, 3, 4]) {
        assert_eq!(probe.tcp(address)?.echo()?.call("peer")?, address.to_string());
        assert_eq!(agent.kernel_tunnels()?, f64::from(count), "{address}");
    }
    let requests = sandbox.proxy_requests()?;
    assert_eq!(requests[..3], requests[3..]);
    Ok(())
}

#[test]
fn the_request_is_right_for_any_length_of_port_and_name() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[])?;
    let name = |length: usize| format!("{}.{}.test", "a".repeat(60), "b".repeat(length - 66));
    let ports = [1, 9, 10, 99, 100, 999, 1000, 9999, 10_000, 65_535];
    let dials = ports.map(|port| ("x.test".into(), port));
    let dials = [&dials[..], &[(name(120), 65_535), (name(121), 7)]].concat();
    let mut probe = sandbox.probe()?;
    for (count, (host, port)) in (1..).zip(&dials) {
        probe.dial(host, *port)?;
        wait_until("the request", || Ok(sandbox.proxy_requests()?.len() == count))?;
        let wanted = format!("CONNECT {host}:{port} HTTP/1.1\r\nHost: {host}:{port}\r\n\r\n");
        assert_eq!(sandbox.proxy_requests()?[count - 1].head, wanted);
    }
    assert_eq!(agent.kernel_tunnels()?, dials.len() as f64 - 1.0);
    Ok(())
}

#[test]
fn a_rule_by_name_resets_an_open_tunnel_and_refuses_new_ones_on_its_ports() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[])?;
    let (mut probe, mut bystander) = (sandbox.probe()?, sandbox.probe()?);
    let address = probe.resolve("origin.test")?;
    probe.tcp((address, ECHO).into())?.echo()?;
    bystander.tcp((address, GREETER).into())?.text()?;

    agent.apply(rules(&["deny: [{name: no-echo, hosts: [origin.test], ports: [7]}]"]))?;
    assert_reset(probe.receive());
    agent
        .wait_for_event(&json!({"activity_name": "Reset", "firewall_rule": {"name": "no-echo"}}))?;
    bystander.echo()?.tcp((address, GREETER).into())?.text()?;
    assert_denied(probe.tcp((address, ECHO).into()));
    assert_denied(probe.dial("origin.test", ECHO));
    assert_eq!(agent.kernel_tunnels()?, 3.0);
    probe.dial("other.test", ECHO)?.echo()?;
    assert_eq!(agent.kernel_tunnels()?, 4.0);
    Ok(())
}

#[test]
fn sendfile_splice_and_fionread_see_only_the_servers_bytes() -> Result<()> {
    const CLIENT: &str = r#"
import fcntl, os, select, socket, struct, termios
stream = socket.create_connection(("origin.test", 7))
data, file, (out, into) = os.urandom(50000), os.memfd_create("data"), os.pipe()
os.write(file, data)
stream.send(b"12345")
select.select([stream], [], [])
print(*struct.unpack("i", fcntl.ioctl(stream, termios.FIONREAD, bytes(4))), stream.recv(9))
assert os.sendfile(stream.fileno(), file, 0, len(data)) == len(data)
back = b""
while len(back) < len(data):
    back += os.read(out, os.splice(stream.fileno(), into, 16384))
print(back == data)
"#;
    let (_lab, sandbox, agent) = enforced(&[])?;
    assert_eq!(sandbox.run(&["python3", "-c", CLIENT])?.success()?, "5 b'12345'\nTrue\n");
    assert_eq!(agent.kernel_tunnels()?, 1.0);
    Ok(())
}

#[test]
fn every_byte_arrives_over_a_loopback_that_loses_packets_and_tracks_connections() -> Result<()> {
    let (lab, sandbox, agent) = lenient()?;
    let mut probe = sandbox.probe()?;
    let address = probe.resolve("origin.test")?;
    // The period is prime, so each packet of a handshake is dropped in some round.
    let lose = |period| {
        let rule = format!("iif lo meta l4proto tcp numgen inc mod {period} 0 drop");
        let chain = format!("chain c {{ type filter hook input priority 0; ct mark 0; {rule}; }}");
        configure(&lab, &sandbox, &format!("nft 'flush ruleset; table ip t {{ {chain}; }}'"))
    };
    lose(7)?;
    for _ in 0..7 {
        probe.tcp((address, ECHO).into())?.echo()?;
    }
    lose(41)?;
    configure(&lab, &sandbox, "ip link set lo mtu 4000 gso_max_segs 1")?;
    assert_eq!(
        probe.tcp((address, SOURCE).into())?.send("3000000\n")?.call("download")?,
        "3000000"
    );
    assert!(statistic(&sandbox, "TCPSackRecovery")? > 0, "selective acknowledgements were ignored");
    probe.tcp((address, SINK).into())?.call("upload 3000000")?;
    probe.call("shutdown")?;
    assert_eq!(probe.text()?, "3000000");

    assert_eq!(agent.kernel_tunnels()?, 9.0);
    let received = agent.metrics()?.sum("culvert_relay_bytes_total", &[("direction", "received")]);
    assert_eq!(received, 7.0 * 5.0 + 3_000_000.0 + 7.0);
    Ok(())
}

#[test]
fn the_proxy_is_told_of_no_duplicate_that_it_did_not_send() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    for _ in 0..5 {
        probe.dial("origin.test", ECHO)?.echo()?;
        probe.dial("origin.test", GREETER)?.text()?;
    }
    assert_eq!(agent.kernel_tunnels()?, 10.0);
    assert_eq!(statistic(&sandbox, "TCPDSACKIgnoredDubious")?, 0);
    Ok(())
}

#[test]
fn whichever_end_closes_first_nothing_is_reset_or_left_open() -> Result<()> {
    let (_lab, sandbox, agent) = lenient()?;
    let mut probe = sandbox.probe()?;
    let address = probe.resolve("origin.test")?;
    let resets = statistic(&sandbox, "OutRsts")?;
    for _ in 0..5 {
        probe.tcp((address, ECHO).into())?.echo()?.call("close")?;
        probe.tcp((address, SOURCE).into())?.send("9\n")?.call("download")?;
        probe.call("close")?;
    }
    wait_until("every socket to close", || {
        let table = fs::read_to_string(format!("/proc/{}/net/tcp", sandbox.pid()))?;
        let mut states = table.lines().skip(1).filter_map(|line| line.split_whitespace().nth(3));
        Ok(states.all(|state| ["06", "0A"].contains(&state)))
    })?;
    assert_eq!(statistic(&sandbox, "OutRsts")?, resets);
    assert_eq!(agent.kernel_tunnels()?, 10.0);
    agent.wait_for_metric("culvert_relay_connections", &[], |open| open == 0.0)
}

#[test]
fn data_in_a_syn_follows_the_request_even_if_the_proxy_accepts_fast_open() -> Result<()> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").proxy(Proxy::strict(&["fast-open"])).start()?;
    // Clients and servers need no cookie.
    configure(&lab, &sandbox, "echo 0x207 >/proc/sys/net/ipv4/tcp_fastopen")?;
    let agent = enforce(&lab, &sandbox, &[])?;
    let mut probe = sandbox.probe()?;
    let to = (probe.resolve("origin.test")?, ECHO).into();
    assert_eq!(
        probe.socket("tcp", to)?.call(format!("fast-open {to} 6869")).and(probe.text())?,
        "hi"
    );
    probe.echo()?.echo()?;
    assert_eq!(agent.kernel_tunnels()?, 1.0);
    Ok(())
}

#[test]
fn a_sandbox_uses_the_relay_while_its_firewall_may_drop_invalid_packets() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let agent = lab.agent(&rules(&[])).args(&["--audit-interval", "0.2"]).start()?;
    agent.wait_for_proxy(&sandbox)?;
    let mut probe = sandbox.probe()?;
    let nft = |rule| {
        let chain = format!("chain c {{ type filter hook output priority 0; {rule}; }}");
        format!("nft 'flush ruleset; table ip t {{ {chain}; }}'")
    };
    for (script, by, tunnels) in [
        (nft("meta l4proto tcp ct state invalid drop"), "relay", 0.0),
        (nft("ct mark 1 drop"), "kernel", 1.0),
        (nft("ct state established,new accept; drop"), "relay", 1.0),
    ] {
        configure(&lab, &sandbox, &script)?;
        let status = agent.wait_for_sandbox(&sandbox, |status| status["tunnels"]["by"] == by)?;
        assert_eq!(status["tunnels"]["reason"].to_string().contains("firewall"), by == "relay");
        probe.dial("origin.test", ECHO)?.echo()?;
        assert_eq!(agent.kernel_tunnels()?, tunnels);
    }
    Ok(())
}

#[test]
fn a_long_greeting_that_comes_with_the_answer_arrives_whole() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[])?;
    assert_eq!(sandbox.probe()?.dial("eager.proxy.test", 443)?.call("download")?, "20000");
    assert_eq!(agent.kernel_tunnels()?, 1.0);
    Ok(())
}

#[test]
fn a_proxy_whose_answers_are_too_long_for_the_kernel_fails_only_one_connection() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    assert_reset(probe.dial("wordy.proxy.test", 443).and_then(Probe::receive));
    let status = agent.wait_for_sandbox(&sandbox, |status| status["tunnels"]["by"] == "relay")?;
    assert!(status["tunnels"]["reason"].to_string().contains("too long"));
    assert!(probe.dial("wordy.proxy.test", 443)?.text()?.starts_with('h'));
    Ok(())
}

#[test]
fn a_refused_caller_is_reset_even_if_the_agent_is_frozen() -> Result<()> {
    let (_lab, sandbox, mut agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    let address = probe.resolve("forbidden.test")?;
    agent.signal(nix::sys::signal::Signal::SIGSTOP)?;
    assert_reset(probe.tcp((address, 443).into()).and_then(Probe::receive));
    agent.signal(nix::sys::signal::Signal::SIGCONT)?;
    agent.wait_for_event(&json!({"unmapped": {"proxy_status": 403}})).map(drop)
}

#[test]
fn a_tunnel_stalls_while_its_program_is_detached_and_then_resumes() -> Result<()> {
    let (lab, sandbox, mut agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    probe.dial("origin.test", ECHO)?.echo()?;
    agent.kill()?;
    configure(&lab, &sandbox, "tc qdisc del dev lo clsact")?;
    probe.send("meanwhile")?.call("timeout 500")?;
    assert_eq!(errno(probe.receive()), Some(nix::errno::Errno::EAGAIN));

    let agent = agent.same_config().args(&["--audit-interval", "0.2"]).start()?;
    probe.call("timeout 120000")?;
    assert_eq!(probe.text()?, "meanwhile");
    configure(&lab, &sandbox, "tc qdisc del dev lo clsact")?;
    agent.wait_for_metric("culvert_repairs_total", &[], |repairs| repairs > 0.0)?;
    probe.echo().map(drop)
}

#[test]
fn a_tunnel_whose_end_was_missed_does_not_count_against_the_limit() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let agent = lab.agent(&rules(&[])).args(&["--max-connections", "1"]).start()?;
    agent.wait_for_proxy(&sandbox)?;
    let mut probe = sandbox.probe()?;
    probe.dial("origin.test", ECHO)?.echo()?;
    let link = bpf::links(&lab, sandbox.cgroup())?.join("handshake");
    bpf::tool(&lab, &format!("link detach pinned {}", link.display()))?;
    probe.call("disconnect")?;

    let agent = crate::handover::take_over(&agent)?;
    agent.wait_for_metric("culvert_relay_connections", &[], |open| open == 0.0)?;
    probe.dial("origin.test", ECHO)?.echo().map(drop)
}

#[test]
fn releasing_a_sandbox_resets_its_tunnels_and_detaches_from_its_loopback() -> Result<()> {
    let (lab, sandbox, mut agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    let nobody = policy::named("lab", "/nobody", &[]);
    for way in ["while an agent runs", "while none does", "by cleanup"] {
        agent.write_policy(rules(&[]))?;
        agent.wait_for_proxy(&sandbox)?;
        probe.dial("origin.test", ECHO)?.echo()?;
        assert!(is_attached(&lab, &sandbox)?);
        if way != "while an agent runs" {
            agent.kill()?;
        }
        agent.write_policy(&nobody)?;
        match way {
            "while none does" => agent.restart()?,
            "by cleanup" => drop(lab.cleanup()?.success()?),
            _ => {}
        }
        assert_reset(probe.receive());
        wait_until(way, || Ok(!is_attached(&lab, &sandbox)?))?;
    }
    Ok(())
}

#[test]
fn an_agent_with_only_the_relay_keeps_the_tunnels_that_it_finds() -> Result<()> {
    let (lab, sandbox, old) = enforced(&[])?;
    let (mut earlier, mut later) = (sandbox.probe()?, sandbox.probe()?);
    earlier.dial("origin.test", ECHO)?.echo()?;
    let mut agent = old.same_config().args(&["--relay-only", "--audit-interval", "0.2"]).spawn()?;
    agent.wait_for_log("ready sandboxes=", 1)?;
    drop(old);

    let tunnels = json!({"by": "relay", "reason": "the agent runs with --relay-only"});
    agent.wait_for_sandbox(&sandbox, |status| status["tunnels"] == tunnels)?;
    later.dial("origin.test", ECHO)?.echo()?;
    earlier.echo()?.call("close")?;
    wait_until("the program to go", || Ok(!is_attached(&lab, &sandbox)?))?;
    assert_eq!(agent.kernel_tunnels()?, 1.0);
    later.echo().map(drop)
}
