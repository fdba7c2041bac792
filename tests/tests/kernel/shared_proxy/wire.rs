//! The kernel's tunnels to a proxy outside the sandbox are ordinary connections on a real network.

use std::fs::File;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use anyhow::{Context, Result};
use culvert_tests::network::{GATEWAY, OTHER};
use culvert_tests::outside::{ECHO, GREETER, GREETING, SINK, SOURCE};
use culvert_tests::shared_proxy::SERVICE;
use culvert_tests::{Lab, Namespace, Probe, Proxy, errno, wait_until};
use nix::errno::Errno;

use super::{lab_with_service, last_request, policy, start_agent, write_secret};
use crate::fence::{load_chain, shell};
use crate::proxy_faults::reason;
use crate::support::assert_reset;
use crate::tunnels::{configure, statistic};

/// Replaces the rules that the node applies to what it forwards.
fn filter(lab: &Lab, rules: &str) -> Result<String> {
    load_chain(lab, lab.node(), "forward priority 1", rules)
}

fn transfer(probe: &mut Probe, size: u32) -> Result<()> {
    let downloaded =
        probe.dial("origin.test", SOURCE)?.send(format!("{size}\n"))?.call("download")?;
    probe.dial("origin.test", SINK)?.call(format!("upload {size}"))?;
    probe.call("shutdown")?;
    assert_eq!([downloaded, probe.text()?], [size.to_string(), size.to_string()]);
    assert_eq!(probe.dial("origin.test", GREETER)?.text()?, GREETING);
    assert_eq!(probe.dial("inference.local", 443)?.text()?, "hello from the proxy\n");
    Ok(())
}

#[test]
fn streams_are_whole_with_any_offload_and_with_loss() -> Result<()> {
    let (lab, proxy, sandbox) = lab_with_service()?;
    let agent = start_agent(&lab, &policy(SERVICE, "", &[]))?;
    agent.wait_for_state(&sandbox, "enforced")?;
    let (mut probe, outside) = (sandbox.probe()?, lab.outside().network());
    for (offload, confirm) in [("on", false), ("on", true), ("off", false), ("off", true)] {
        agent.apply(policy(SERVICE, &format!(", confirm: {confirm}"), &[]))?;
        for network in [sandbox.network(), outside] {
            shell(&lab, network, &format!("ethtool -K eth0 tx {offload}"))?;
        }
        filter(&lab, "counter")?;
        transfer(&mut probe, 3_000_000)?;
        // These are the request and the answer, and then one packet in 40.
        for lost in ["tcp dport 3128 ip length > 150", "tcp sport 3128 ip length > 80"] {
            filter(&lab, &format!("{lost} numgen inc mod 100000 0 counter drop"))?;
            assert_eq!(probe.dial("origin.test", GREETER)?.text()?, GREETING);
            assert!(shell(&lab, lab.node(), "nft list table ip t")?.contains("packets 1 "));
        }
        filter(&lab, "ip length > 1000 numgen inc mod 40 7 drop")?;
        transfer(&mut probe, 500_000)?;
    }
    assert_eq!(agent.kernel_tunnels()?, 40.0);
    assert_eq!(statistic(&sandbox, "InCsumErrors")?, 0);

    // The path is now narrower than the request.
    filter(&lab, "counter")?;
    lab.node().ip(&format!("route add {} via {} mtu lock 600", OTHER.v4, GATEWAY.v4))?;
    write_secret(&lab, Some(&format!("long:{}", "x".repeat(480))))?;
    wait_until("a long request", || {
        probe.dial("origin.test", ECHO)?.echo()?;
        Ok(last_request(&proxy)?.len() > 700)
    })?;

    filter(&lab, "tcp dport 3128 reject")?;
    assert_eq!(errno(probe.dial("rejected.test", ECHO)), Some(Errno::ECONNREFUSED));
    assert!(reason(&agent, "rejected.test")?.contains("cannot reach the proxy"));
    Ok(())
}

#[test]
fn a_tunnel_closes_cleanly_outlives_its_agent_and_ends_with_its_policy() -> Result<()> {
    let (lab, proxy, sandbox) = lab_with_service()?;
    let mut agent = start_agent(&lab, &policy(SERVICE, "", &[]))?;
    agent.wait_for_state(&sandbox, "enforced")?;
    let mut probe = sandbox.probe()?;
    let address = probe.resolve("origin.test")?;
    agent.kill()?;
    for _ in 0..5 {
        probe.tcp((address, ECHO).into())?.echo()?.call("close")?;
        probe.tcp((address, SOURCE).into())?.send("9\n")?.call("download")?;
        probe.call("close")?;
    }
    assert!(last_request(&proxy)?.contains("Proxy-Authorization"));
    let unfinished = "ss -Htn state connected exclude time-wait '( sport 3128 or dport 8000 )'";
    for network in [sandbox.network(), proxy.network()] {
        let list = || shell(&lab, network, unfinished);
        wait_until("the sockets to close", || Ok(list()?.is_empty())).context(list()?)?;
    }
    assert_eq!(statistic(&sandbox, "OutRsts")?, 0);
    assert!(shell(&lab, lab.node(), "nft list table ip service")?.contains("packets 0 "));

    probe.tcp((address, ECHO).into())?.echo()?;
    agent.restart()?;
    agent.wait_for_state(&sandbox, "enforced")?;
    probe.echo()?;
    let filters = || configure(&lab, &sandbox, "tc filter show dev eth0 egress");
    assert!(filters()?.contains("culvert_tunnel"));
    agent.apply(culvert_tests::policy::named("lab", "/nobody", &[]))?;
    crate::support::assert_failed(probe.receive());
    wait_until("the program to go", || Ok(!filters()?.contains("culvert_tunnel")))
}

/// It asks for its sent packets back, and for ICMP errors, with the first bytes in its SYN or after it.
const READER: &str = r#"
import socket, time
to, seen = (socket.gethostbyname("origin.test"), 7), b""
for in_syn, ttl in [(False, 64), (True, 64), (False, 1), (True, 1)]:
    stream = socket.socket()
    stream.setsockopt(socket.SOL_SOCKET, 37, 1 << 1 | 1 << 4 | 1 << 8 | 1 << 9)
    stream.setsockopt(socket.SOL_IP, 11, 1)
    stream.setblocking(False)
    for step in [
        lambda: stream.sendto(b"marco", socket.MSG_FASTOPEN, to) if in_syn else stream.connect(to),
        lambda: stream.setsockopt(socket.SOL_IP, socket.IP_TTL, ttl),
    ] + [lambda: stream.send(b"marco"), lambda: time.sleep(0.1)] * 8:
        try: step()
        except OSError: pass
    try:
        while True: seen += stream.recvmsg(4096, 512, socket.MSG_ERRQUEUE)[0]
    except OSError: pass
print(b"marco" in seen, b"CONNECT" in seen or b"Basic" in seen)
"#;

#[test]
fn the_request_never_comes_back_to_the_workload() -> Result<()> {
    let (lab, _proxy, sandbox) = lab_with_service()?;
    let agent = start_agent(&lab, &policy(SERVICE, "", &[]))?;
    agent.wait_for_state(&sandbox, "enforced")?;
    assert_eq!(sandbox.run(&["python3", "-c", READER])?.success()?, "True False\n");
    // Without the sandbox's resets, the proxy keeps repeating a refusal that quotes the request.
    let long = "tcp sport { 3128, 8000 } ip length > 200 counter";
    filter(&lab, &format!("tcp dport 3128 tcp flags & rst == rst drop; {long}"))?;
    let chain = format!("chain c {{ type filter hook input priority 0; {long}; }}");
    configure(&lab, &sandbox, &format!("nft 'table ip t {{ {chain}; }}'"))?;
    assert_reset(sandbox.probe()?.dial("echoing.proxy.test", 443).and_then(Probe::receive));
    let count = |network: &Namespace, count: u32| -> Result<bool> {
        Ok(shell(&lab, network, "nft list table ip t")?.contains(&format!("packets {count} ")))
    };
    wait_until("repeats", || Ok(!count(lab.node(), 0)? && !count(lab.node(), 1)?))?;
    assert!(count(sandbox.network(), 0)?, "a socket's filter could have read the refusal");
    // The node now answers each request with an ICMP error that quotes it.
    filter(&lab, "tcp dport 3128 ip length > 150 counter reject")?;
    assert!(sandbox.run(&["python3", "-c", READER])?.success()?.ends_with(" False\n"));
    assert!(!shell(&lab, lab.node(), "nft list table ip t")?.contains("packets 0 "));
    assert_eq!(agent.sandbox(&sandbox)?.unwrap_or_default()["tunnels"]["by"], "kernel");
    Ok(())
}

/// Attaches a `connect4` program to the cgroup around the sandboxes, which replaces one address.
fn balance(lab: &Lab, from: [u8; 4], to: [u8; 4]) -> Result<()> {
    let bpf = |command: i32, attributes: &[u64]| {
        // SAFETY: the attributes, and all that they point to, outlive the call.
        Errno::result(unsafe {
            libc::syscall(libc::SYS_bpf, command, attributes.as_ptr(), size_of_val(attributes))
        })
    };
    let step = |code: u64, registers: u64, offset: u64, operand: [u8; 4]| {
        code | registers << 8 | offset << 16 | u64::from(u32::from_ne_bytes(operand)) << 32
    };
    // if (context->user_ip4 == from) context->user_ip4 = to; return 1;
    let code = [
        step(0x61, 0x12, 4, [0; 4]),
        step(0x56, 0x02, 2, from),
        step(0xb4, 0x02, 0, to),
        step(0x63, 0x21, 4, [0; 4]),
        step(0xb7, 0, 0, [1, 0, 0, 0]),
        step(0x95, 0, 0, [0; 4]),
    ];
    const SOCK_ADDR: u64 = 18;
    const CONNECT4: u64 = 10;
    const ALLOW_MULTI: u64 = 2;
    let (start, licence) = (code.as_ptr() as u64, c"GPL".as_ptr() as u64);
    let loaded = bpf(5, &[SOCK_ADDR | 6 << 32, start, licence, 0, 0, 0, 0, 0, CONNECT4 << 32])?;
    // SAFETY: the descriptor is new.
    let program = unsafe { OwnedFd::from_raw_fd(loaded as i32) };
    let cgroup = File::open(lab.cgroup_root().path())?;
    let descriptors = cgroup.as_raw_fd() as u64 | (program.as_raw_fd() as u64) << 32;
    Ok(bpf(8, &[descriptors, CONNECT4 | ALLOW_MULTI << 32]).map(drop)?)
}

#[test]
fn a_socket_load_balancer_may_replace_the_proxys_address() -> Result<()> {
    let (lab, proxy, sandbox) = lab_with_service()?;
    let service = [10, 96, 0, 77];
    balance(&lab, service, OTHER.v4.octets())?;
    let address = SocketAddr::new(IpAddr::from(service), Proxy::PORT);
    let agent = start_agent(&lab, &policy(address, ", confirm: true", &[]))?;
    agent.wait_for_state(&sandbox, "enforced")?;
    let mut probe = sandbox.probe()?;
    let to = SocketAddr::new(probe.resolve("origin.test")?, ECHO);
    assert_eq!(probe.tcp(to)?.echo()?.call("peer")?, to.to_string());
    assert!(last_request(&proxy)?.contains("Proxy-Authorization"));
    assert_eq!(agent.kernel_tunnels()?, 1.0);
    Ok(())
}
