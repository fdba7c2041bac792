//! One sandbox exhausts its limits, and its neighbour is unaffected.

use std::collections::VecDeque;
use std::fs;
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER, RESOLVER};
use culvert_tests::outside::dns::{self, TYPE};
use culvert_tests::outside::{ECHO, SOURCE};
use culvert_tests::{Agent, Container, Lab, Namespace, Probe, Proxy, errno, wait_until};
use nix::sys::signal::Signal;
use socket2::SockRef;

use crate::support::{ask, assert_denied, assert_reset, rules};

const REFUSALS: &str = "culvert_limit_refusals_total";

/// Two sandboxes under one agent: `/box-hostile` and `/box-quiet`.
fn neighbours(arguments: &str) -> Result<(Lab, [Container; 2], Agent)> {
    let lab = Lab::new()?;
    let start = |name| lab.container(name).proxy(Proxy::strict(&["anonymous"])).start();
    let pair = [start("box-hostile")?, start("box-quiet")?];
    let agent = lab.agent(&rules(&[])).args(&arguments.split(' ').collect::<Vec<_>>()).start()?;
    pair.iter().try_for_each(|sandbox| agent.wait_for_proxy(sandbox).map(drop))?;
    Ok((lab, pair, agent))
}

fn refusals(agent: &Agent, sandbox: &Container, limit: &str) -> Result<f64> {
    Ok(agent.metrics()?.sum(REFUSALS, &[("sandbox", sandbox.name()), ("limit", limit)]))
}

/// Runs `flood`, while the quiet sandbox looks up, dials and is answered over and over.
fn with_neighbour_checked(
    quiet: &Container,
    agent: &Agent,
    flood: impl FnOnce() -> Result<()> + Send,
) -> Result<()> {
    let mut probe = quiet.probe()?;
    thread::scope(|scope| {
        let (flood, mut round) = (scope.spawn(flood), 0);
        while round < 10 || !flood.is_finished() {
            round += 1;
            let began = Instant::now();
            probe.dial(&format!("name-{}.test", round % 50), ECHO)?.echo()?;
            // The pause grows on a slow machine, so that the flood gets most of the CPU.
            thread::sleep(
                (began.elapsed() * 4).clamp(Duration::from_millis(20), Duration::from_millis(250)),
            );
        }
        flood.join().expect("the flood panicked")
    })?;
    let metrics = agent.metrics()?;
    for counter in [REFUSALS, "culvert_dropped_events_total"] {
        assert_eq!(metrics.sum(counter, &[("sandbox", quiet.name())]), 0.0, "{counter}");
    }
    Ok(())
}

/// Opens a connection and keeps it, whatever becomes of it. False if it was refused.
fn open_and_keep(probe: &mut Probe) -> Result<bool> {
    let opened = errno(probe.tcp(ORIGIN.v4(ECHO)).and_then(Probe::echo)).is_none();
    probe.call(if opened { "keep" } else { "close" }).map(|_| opened)
}

#[test]
fn a_flood_of_connections_names_and_refusals_under_a_memory_cap_hurts_only_its_source() -> Result<()>
{
    let (_lab, [hostile, quiet], mut agent) = neighbours("--max-connections 100 --max-names 500")?;
    agent.restart_within(128 << 20)?;
    let mut probe = hostile.probe()?;
    with_neighbour_checked(&quiet, &agent, || {
        for round in 0..1500 {
            assert_eq!(open_and_keep(&mut probe)?, round < 100);
            let reply = ask(&mut probe, &format!("flood-{round}.test"), TYPE::A)?;
            assert_eq!(reply.addresses.len(), usize::from(round < 500));
            (0..3).for_each(|_| assert_denied(probe.datagram(OTHER.v4(ECHO))));
        }
        Ok(())
    })?;
    assert_eq!(refusals(&agent, &hostile, "connections")?, 1400.0);
    assert_eq!(refusals(&agent, &hostile, "names")?, 1000.0);
    Ok(())
}

#[test]
fn sockets_that_close_while_the_agent_lists_them_hide_no_tunnel() -> Result<()> {
    // A listing can skip only within one bucket, so this namespace has the smallest table of its own.
    let (lab, parent) = (Lab::new()?, Namespace::network()?);
    parent.sysctl(&[("ipv4/tcp_child_ehash_entries", "128")])?;
    let network = parent.enter(Namespace::network)?;
    let sandbox = lab.container("box").network(&network, lab.connect(&network)?);
    let sandbox = sandbox.proxy(Proxy::strict(&["anonymous"])).start()?;
    let agent = lab.agent(&rules(&[])).args(&["--max-connections", "100"]).start()?;
    agent.wait_for_proxy(&sandbox)?;
    let mut probe = sandbox.probe()?;
    for _ in 0..100 {
        assert!(open_and_keep(&mut probe)?);
    }

    // Each refusal has the agent list the tunnels, and a skipped one would make room for another.
    let mut dial = || -> Result<bool> {
        thread::sleep(Duration::from_millis(60));
        open_and_keep(&mut probe)
    };
    let admitted = thread::scope(|scope| {
        let dials = scope.spawn(|| (0..50).map(|_| dial().map(u32::from)).sum::<Result<u32>>());
        network.enter(|| {
            let (listener, mut pairs) = (TcpListener::bind("127.0.0.1:0")?, VecDeque::new());
            while !dials.is_finished() {
                let client = TcpStream::connect(listener.local_addr()?)?;
                SockRef::from(&client).set_linger(Some(Duration::ZERO))?;
                pairs.push_front((client, listener.accept()?));
                pairs.truncate(30);
            }
            Ok(())
        })?;
        dials.join().expect("the dials panicked")
    })?;
    assert_eq!(admitted, 0);
    Ok(())
}

#[test]
fn counters_stay_exact_when_events_are_dropped() -> Result<()> {
    const REFUSED: &str = "import socket, sys\nudp = socket.socket(type=socket.SOCK_DGRAM)\n\
                           for _ in range(int(sys.argv[1])):\n \
                           try: udp.sendto(b'', ('203.0.113.20', 7))\n \
                           except PermissionError: pass";
    let (_lab, [hostile, quiet], mut agent) = neighbours("--max-names 100")?;
    let flood = |count| hostile.run(&["python3", "-c", REFUSED, count])?.success().map(drop);
    with_neighbour_checked(&quiet, &agent, || flood("8000"))?;
    // A slow machine never exceeds the rate limit, so this flood overflows the ring buffer instead.
    agent.signal(Signal::SIGSTOP)?;
    flood("12000")?;
    agent.signal(Signal::SIGCONT)?;
    let (metrics, own) = (agent.metrics()?, [("sandbox", hostile.name())]);
    assert_eq!(metrics.sum("culvert_connections_total", &own), 20000.0);
    let dropped = metrics.sum("culvert_dropped_events_total", &own);
    assert!(dropped > 0.0);
    wait_until("every event that was not counted as dropped", || {
        let is_own = |event: &&serde_json::Value| event["unmapped"]["sandbox"] == hostile.name();
        // Draining a full ring buffer can also overflow the queue for standard output.
        let unwritten = agent.metrics()?.sum("culvert_output_dropped_events_total", &[]);
        let written = agent.events()?.iter().filter(is_own).count() as f64;
        println!("{written} written, {dropped} dropped, {unwritten} with no room in the output");
        Ok(written + dropped + unwritten == 20000.0)
    })
}

#[test]
fn handshakes_and_questions_past_their_limits_are_refused_at_once() -> Result<()> {
    let (_lab, [hostile, quiet], agent) =
        neighbours("--max-handshakes 20 --max-dns-rate 150 --handshake-timeout 600")?;
    let mut probe = hostile.probe()?;
    with_neighbour_checked(&quiet, &agent, || {
        let silent = (probe.resolve("silent.proxy.test")?, 443).into();
        (0..20).try_for_each(|_| probe.tcp(silent)?.call("keep").map(drop))?;
        wait_until("the proxy to have them", || Ok(hostile.proxy_targets()?.len() == 20))?;
        assert_reset(probe.tcp(silent).and_then(Probe::receive));

        let question = dns::query(7, ["a", "test"], TYPE::A);
        probe.udp(RESOLVER.v4(53))?;
        wait_until("a question to be refused", || {
            (0..200).try_for_each(|_| probe.send(&question).map(drop))?;
            Ok(refusals(&agent, &hostile, "dns_rate")? > 0.0)
        })
    })?;
    assert_eq!(refusals(&agent, &hostile, "handshakes")?, 1.0);
    Ok(())
}

#[test]
fn one_sandbox_cannot_take_the_agents_last_descriptors() -> Result<()> {
    let (lab, [hostile, quiet], mut agent) = neighbours("--relay-only --max-connections 100000")?;
    agent.kill()?;
    let (command, mut capped) = (agent.same_config().command()?, lab.on_node("prlimit")?);
    capped.arg("--nofile=400").arg(command.get_program()).args(command.get_args());
    let agent = agent.same_config().watch(culvert_tests::Process::spawn(&mut capped)?);
    agent.wait_for_readiness(200, "")?;

    let mut probe = hostile.probe()?;
    with_neighbour_checked(&quiet, &agent, || {
        (0..400).try_for_each(|_| open_and_keep(&mut probe).map(drop))
    })?;
    assert!(refusals(&agent, &hostile, "connections")? >= 200.0);
    Ok(())
}

/// The bytes in the queues of the agent's TCP sockets in a sandbox, by the kernel's own table.
fn queued_in_agent(agent: &Agent, sandbox: &Container) -> Result<u64> {
    let links = fs::read_dir(format!("/proc/{}/fd", agent.pid()))?;
    let links: Vec<_> = links.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok()).collect();
    let queued = |line: &str| {
        let fields: Vec<_> = line.split_whitespace().collect();
        links.contains(&format!("socket:[{}]", fields.get(9)?).into()).then_some(())?;
        fields[4].split(':').map(|queue| u64::from_str_radix(queue, 16).ok()).sum::<Option<u64>>()
    };
    Ok(fs::read_to_string(format!("/proc/{}/net/tcp", sandbox.pid()))?
        .lines()
        .filter_map(queued)
        .sum())
}

#[test]
fn streams_that_are_never_read_cannot_fill_the_agents_memory() -> Result<()> {
    const BUFFERED: &str = "culvert_relay_buffered_bytes";
    let (_lab, [hostile, quiet], agent) = neighbours("--relay-only --max-buffered 8")?;
    let mut probe = hostile.probe()?;
    for opened in 0..60 {
        probe.tcp(ORIGIN.v4(SOURCE))?.call("keep")?;
        // Handshakes that wait count towards the limit too, and on a slow machine they pile up.
        wait_until("the proxy to be asked", || Ok(hostile.proxy_targets()?.len() > opened))?;
    }
    with_neighbour_checked(&quiet, &agent, || {
        // A child keeps every socket open, while this process starts each stream in turn.
        probe.call(format!("fork /shared/{}", Probe::socket_name()))?;
        for _ in 0..60 {
            probe.call("take")?;
            errno(probe.send("9000000\n"));
        }
        wait_until("most streams to be cut", || Ok(refusals(&agent, &hostile, "buffers")? > 30.0))
    })?;
    wait_until("the queues to be within the limit", || {
        let queued = queued_in_agent(&agent, &hostile)?;
        // Any of the large streams can exceed the limit alone, so all may have been reset. This
        // stream is too small for that.
        if queued == 0 {
            errno(probe.tcp(ORIGIN.v4(SOURCE)).and_then(|small| small.send("400000\n")));
            probe.call("keep")?;
        }
        Ok((1..=4 << 20).contains(&queued))
    })?;
    agent.wait_for_metric(BUFFERED, &[("sandbox", hostile.name())], |bytes| bytes > 0.0)?;
    hostile.cgroup().kill()?;
    agent.wait_for_metric(BUFFERED, &[], |bytes| bytes == 0.0)
}
