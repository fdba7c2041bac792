//! Fixtures and assertions that most tests share.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Result, ensure};
pub use culvert_tests::network::is_synthetic;
use culvert_tests::network::{ORIGIN, RESOLVER};
use culvert_tests::outside::ECHO;
use culvert_tests::outside::dns::{self, Reply, TYPE};
use culvert_tests::{Agent, Container, Lab, Probe, Proxy, errno, gvisor, policy, wait_until};
use nix::errno::Errno;

/// An `allow` rule for the origin's echo service, in both families and both protocols.
pub const ALLOW_ECHO: &str =
    r#"allow: [{name: echo, cidrs: [203.0.113.10, "2001:db8::a"], ports: [7]}]"#;

/// A policy for the containers named `box*`, which exempts nobody.
pub fn selecting_boxes(spec: &[&str]) -> String {
    policy::named("lab", "/box*", spec)
}

/// A policy for the containers named `box*`, which exempts their first process.
pub fn rules(spec: &[&str]) -> String {
    selecting_boxes(&[&[policy::PROXY], spec].concat())
}

/// A container behind the strict proxy, with no agent yet.
pub fn unprotected() -> Result<(Lab, Container)> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").proxy(Proxy::strict(&[])).start()?;
    Ok((lab, sandbox))
}

/// Starts an agent with [`rules`], and waits until it enforces them on a sandbox.
pub fn enforce(lab: &Lab, sandbox: &Container, spec: &[&str]) -> Result<Agent> {
    let agent = lab.agent(&rules(spec)).start()?;
    agent.wait_for_proxy(sandbox)?;
    Ok(agent)
}

/// A container behind the strict proxy, under [`rules`].
pub fn enforced(spec: &[&str]) -> Result<(Lab, Container, Agent)> {
    let (lab, sandbox) = unprotected()?;
    let agent = enforce(&lab, &sandbox, spec)?;
    Ok((lab, sandbox, agent))
}

/// Runs a shell script in the outside, and waits until it listens on `port`.
pub fn serve(lab: &Lab, port: u16, script: &str) -> Result<Container> {
    let server = lab.container(&format!("server-{port}")).outside();
    let server = server.first_process(&["sh", "-ec", script]).start()?;
    wait_until("the server to listen", || {
        ensure!(nix::sys::signal::kill(server.pid(), None).is_ok(), "the server ended");
        server.network().listens_on(port)
    })?;
    Ok(server)
}

/// The error of a call that the policy refuses. A fence sees packets, and not calls.
pub fn refusal() -> Errno {
    if gvisor::is_enabled() { Errno::ECONNREFUSED } else { Errno::EPERM }
}

/// Fails unless a probe's call ended with [`refusal`].
#[track_caller]
pub fn assert_denied<T>(result: Result<T>) {
    assert_eq!(errno(result), Some(refusal()));
}

/// Fails unless a probe's connection was reset, be it while connecting or afterwards.
#[track_caller]
pub fn assert_reset<T>(result: Result<T>) {
    let errno = errno(result);
    // Behind a fence, `connect` waits for the upstream, and so gets the reset itself.
    let is_reset = matches!(errno, Some(Errno::ECONNRESET | Errno::EPIPE))
        || gvisor::is_enabled() && errno == Some(Errno::ECONNREFUSED);
    assert!(is_reset, "not a reset: {errno:?}");
}

/// Fails unless a direct connection to an echo service has been ended. A fence can do that only when
/// the sandbox sends.
#[track_caller]
pub fn assert_revoked(flow: &mut Probe) {
    if gvisor::is_enabled() { assert_failed(flow.echo()) } else { assert_failed(flow.receive()) }
}

/// Fails unless a probe's call failed with an error other than a timeout.
#[track_caller]
pub fn assert_failed<T>(result: Result<T>) {
    let errno = errno(result);
    assert!(!matches!(errno, None | Some(Errno::EAGAIN | Errno::EINPROGRESS)), "{errno:?}");
}

/// Whether a probe can exchange a datagram with the origin; false if that is refused.
pub fn gets_out(probe: &mut Probe) -> Result<bool> {
    match errno(probe.udp(ORIGIN.v4(ECHO)).and_then(Probe::echo)) {
        None => Ok(true),
        Some(errno) if errno == refusal() => Ok(false),
        Some(other) => Err(other.into()),
    }
}

/// Asks a name server over UDP.
pub fn ask_at(probe: &mut Probe, server: SocketAddr, name: &str, kind: TYPE) -> Result<Reply> {
    Reply::parse(&probe.udp(server)?.send(dns::query(7, name.split('.'), kind))?.receive()?)
}

/// Asks the sandbox's own name server over UDP.
pub fn ask(probe: &mut Probe, name: &str, kind: TYPE) -> Result<Reply> {
    ask_at(probe, RESOLVER.v4(53), name, kind)
}

/// Asks a name server over TCP.
pub fn ask_over_tcp(probe: &mut Probe, server: SocketAddr, name: &str) -> Result<Reply> {
    probe.tcp(server)?.send(dns::framed(&dns::query(7, name.split('.'), TYPE::A)))?;
    let mut received = Vec::new();
    while received.len() < 2 || dns::framed(&received[2..]) != received {
        let more = probe.receive()?;
        ensure!(!more.is_empty(), "the stream ended after {received:?}");
        received.extend(more);
    }
    Reply::parse(&received[2..])
}

/// Fails unless a reply holds exactly one address, a synthetic one, which it returns.
#[track_caller]
pub fn synthetic_address(reply: &Reply) -> IpAddr {
    match reply.addresses[..] {
        [address] if is_synthetic(address) => address,
        _ => panic!("not a synthetic answer: {reply:?}"),
    }
}

/// Builds `programs/fetch.c` statically against musl, and returns the containers' path to it.
pub fn musl_client(lab: &Lab) -> Result<&'static str> {
    lab.share("fetch.c", include_str!("programs/fetch.c"))?;
    let mut compile = lab.on_node("sh")?;
    compile.args(["-ec", r#"umask 022; musl-gcc -static -o "$0/fetch" "$0/fetch.c""#]);
    culvert_tests::run(compile.arg(lab.shared()))?.success()?;
    Ok("/shared/fetch")
}

/// Runs a `culvert` command against the lab's agent. No argument holds a blank.
pub fn command(lab: &Lab, line: &str) -> Result<culvert_tests::Output> {
    let words: Vec<_> = line.split_whitespace().collect();
    culvert_tests::run(lab.culvert(words[0])?.args(&words[1..]))
}

/// An `allow` entry with `count` single addresses, none of which the lab has.
pub fn filler(count: u32) -> String {
    let address = |index| std::net::Ipv4Addr::from_bits(0x0a80_0000 + 2 * index).to_string();
    format!("{{cidrs: [{}]}}", (0..count).map(address).collect::<Vec<_>>().join(", "))
}

/// Waits until the agent has released every sandbox, in the kernel and in its state folder.
pub fn expect_no_leftovers(lab: &Lab, agent: &Agent) -> Result<()> {
    wait_until("the links to go", || Ok(lab.pins()?.iter().all(|pin| !pin.contains("/links/"))))?;
    let files = || std::fs::read_dir(lab.state_dir().join("sandboxes"));
    wait_until("the records to go", || Ok(files()?.count() == 0))?;
    agent.wait_for_metric("culvert_map_entries", &[], |entries| entries == 0.0)?;
    for map in [
        "ADDRESSES",
        "PORTS",
        "EXACT",
        "DIALS",
        "DNS_NAMES",
        "TUNNEL_HOSTS",
        "NAMES",
        "RULE_LIMITS",
        "BUDGET_SLOTS",
    ] {
        wait_until(map, || Ok(culvert_tests::bpf::entries(lab, map)? == 0))?;
    }
    ensure!(!agent.metrics()?.to_string().contains("sandbox=\""), "a sandbox still has series");
    Ok(())
}
