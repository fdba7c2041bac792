//! `culvert explain` agrees with what really happens to a dial, on generated policies.
//!
//! The real outcome is inferred only from what the workload and the proxies see.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Result, bail};
use culvert::policy::Protocol;
use culvert_tests::network::{GATEWAY, Host, ORIGIN, OTHER};
use culvert_tests::outside::dns::{self, Reply, TYPE};
use culvert_tests::outside::{ECHO, GREETER, QUIC};
use culvert_tests::{Agent, Container, Lab, Probe, Proxy, errno, run, wait_until};
use nix::errno::Errno;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

use crate::{policy_file, random_rule};

const SEEDS: u64 = 10;
const DIALS: usize = 24;
const UIDS: [u32; 2] = [1000, 1001];
/// `public.test` has one public address and one that is not. Generated ranges hold the addresses of
/// `origin.test`, and `private.test` has no public one.
const NAMES: [&str; 5] =
    ["a.public.test", "b.public.test", "c.b.public.test", "origin.test", "private.test"];
/// These are dialled only while `dns.resolve` lists them. They resolve to [`OTHER`].
const REAL_NAMES: [&str; 2] = ["a.other.test", "b.other.test"];
const HOSTS: [&str; 7] = [
    NAMES[0],
    "*.test",
    "**.test",
    "*.public.test",
    "**.b.public.test",
    REAL_NAMES[0],
    "**.other.test",
];
const CIDRS: [&str; 7] = [
    "203.0.113.10",
    "203.0.113.20",
    "203.0.113.0/27",
    "2001:db8::a",
    "2001:db8::14",
    "0.0.0.0/0",
    "::/0",
];
const PORTS: [&str; 5] = ["7", "25", "443", "1-100", "50-4000"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    Direct,
    Proxied,
    AnsweredByAgent,
    StayedLocal,
    ReachedLocalProxy,
    ReachedRemoteProxy,
    Unresolved,
    RefusedByHook,
    ResetByRelay,
}

impl Outcome {
    const KINDS: usize = 9;

    fn verdict(self) -> &'static str {
        match self {
            Self::Direct => "allow",
            Self::Proxied => "proxy",
            Self::AnsweredByAgent => "dns",
            Self::StayedLocal | Self::ReachedLocalProxy | Self::ReachedRemoteProxy => "local",
            Self::Unresolved | Self::RefusedByHook | Self::ResetByRelay => "deny",
        }
    }
}

/// A generated policy, and the settings that decide what can be dialled under it.
struct Case {
    spec: Value,
    proxy: SocketAddr,
    resolves: bool,
}

/// The settings cycle with the seed, so that few policies cover them all. The rules are random.
fn generate(rng: &mut StdRng, seed: u64) -> Case {
    let mut rules = |kind: &str, most| -> Vec<Value> {
        let rule = |rng: &mut StdRng, n| {
            random_rule(
                rng,
                format!("{kind}-{n}"),
                &[
                    ("cidrs", 50, |rng| json!(CIDRS.choose(rng))),
                    ("hosts", 70, |rng| json!(HOSTS.choose(rng))),
                    ("ports", 50, |rng| json!(PORTS.choose(rng))),
                    ("protocols", 30, |rng| json!(["tcp", "udp"].choose(rng))),
                    ("uids", 30, |rng| json!(UIDS.choose(rng))),
                ],
            )
        };
        (0..rng.random_range(1..=most)).map(|n| rule(rng, n)).collect()
    };
    let local = SocketAddr::from((Ipv4Addr::LOCALHOST, Proxy::PORT));
    let proxy = if seed % 4 < 2 { local } else { ORIGIN.v4(Proxy::PORT) };
    let mut spec = json!({
        "proxy": {"address": proxy, "container": "*", "redirect": seed % 3 != 1},
        "allow": rules("allow", 3),
        "deny": rules("deny", 2),
    });
    for rule in spec["allow"].as_array_mut().into_iter().flatten() {
        rule["publicOnly"] = json!(rule.get("hosts").is_some() && rng.random_ratio(1, 2));
    }
    let resolves = seed.is_multiple_of(2);
    if resolves {
        spec["dns"] = json!({"resolve": ["**.other.test"]});
    }
    if seed % 5 == 3 {
        spec["forbiddenCapabilities"] = json!(["KILL"]);
    }
    Case { spec, proxy, resolves }
}

/// Returns a protocol, a name or an address, and a port. Every outside destination answers.
/// `resolved` holds the addresses that names have had, under this policy or an earlier one.
fn destination(
    rng: &mut StdRng,
    case: &Case,
    own: Host,
    resolved: &[IpAddr],
) -> (Protocol, String, u16) {
    let (protocol, other) =
        *[(Protocol::Tcp, GREETER), (Protocol::Tcp, GREETER), (Protocol::Udp, QUIC)]
            .choose(rng)
            .unwrap();
    let port = *[ECHO, ECHO, ECHO, other, other, 53].choose(rng).unwrap();
    let local: [IpAddr; 4] =
        [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into(), own.v4.into(), own.v6.into()];
    let unnamed = IpAddr::from([198, 19, 255, 1]);
    let host = match rng.random_range(0..16) {
        0 => return (Protocol::Tcp, case.proxy.ip().to_string(), case.proxy.port()),
        1..3 => local.choose(rng).unwrap().to_string(),
        3 => unnamed.to_string(),
        4..6 => resolved.choose(rng).unwrap_or(&unnamed).to_string(),
        6..9 if case.resolves => REAL_NAMES.choose(rng).unwrap().to_string(),
        6..12 => NAMES.choose(rng).unwrap().to_string(),
        _ => {
            [ORIGIN, OTHER].choose(rng).unwrap().every_way(0).choose(rng).unwrap().ip().to_string()
        }
    };
    (protocol, host, port)
}

/// Sends one message and reads the reply. The message is a DNS query, or else a request that a
/// proxy refuses and that an origin echoes.
fn exchange(probe: &mut Probe, protocol: Protocol, to: SocketAddr) -> Result<Vec<u8>> {
    let query = dns::query(1, ["probe", "example", "com"], TYPE::A);
    let message = match (to.port(), protocol) {
        (53, Protocol::Tcp) => dns::framed(&query),
        (53, Protocol::Udp) => query,
        _ => b"CONNECT forbidden.test:1 HTTP/1.1\r\n\r\n".into(),
    };
    probe.socket(&protocol.to_string(), to)?.connect(to)?.send(message)?.receive()
}

fn dial(
    probe: &mut Probe,
    proxies: [&Container; 2],
    protocol: Protocol,
    to: SocketAddr,
) -> Result<Outcome> {
    let requests = || -> Result<_> {
        Ok([proxies[0].proxy_requests()?.len(), proxies[1].proxy_requests()?.len()])
    };
    let before = requests()?;
    let reply = match exchange(probe, protocol, to) {
        Ok(reply) => reply,
        failed => match errno(failed) {
            Some(Errno::EPERM) => return Ok(Outcome::RefusedByHook),
            Some(Errno::ECONNREFUSED) => return Ok(Outcome::StayedLocal),
            Some(Errno::ECONNRESET | Errno::EPIPE) if requests()? == before => {
                return Ok(Outcome::ResetByRelay);
            }
            other => bail!("dialling {protocol} {to} gave {other:?}"),
        },
    };
    if to.port() == 53 {
        // Only the agent has an address for this name.
        let message = &reply[if protocol == Protocol::Tcp { 2 } else { 0 }..];
        assert_eq!(Reply::parse(message)?.addresses.len(), 1, "{to}");
        return Ok(Outcome::AnsweredByAgent);
    }
    assert!(!reply.is_empty(), "{to} closed without a reply");
    let after = requests()?;
    Ok(match reply.starts_with(b"HTTP/1.1 403") {
        true if after[0] > before[0] => Outcome::ReachedLocalProxy,
        true => Outcome::ReachedRemoteProxy,
        false if after == before => Outcome::Direct,
        false => Outcome::Proxied,
    })
}

fn explain(agent: &Agent, protocol: Protocol, host: &str, port: u16, uid: u32) -> Result<Value> {
    let mut command = agent.cli("explain")?;
    command.args(["--json", "/box", &format!("[{host}]:{port}"), "--uid", &uid.to_string()]);
    command.args((protocol == Protocol::Udp).then_some("--udp"));
    Ok(serde_json::from_str(&run(&mut command)?.success()?)?)
}

#[test]
fn explain_predicts_the_real_outcome_of_each_dial() -> Result<()> {
    let lab = Lab::new()?;
    lab.outside().publish("private.test", dns::Published::Addresses(vec![GATEWAY.v4.into()], 60));
    let builder = lab.container("box").proxy(Proxy::strict(&["anonymous"]));
    let sandbox = builder.capabilities(&["KILL"]).start()?;
    let proxy = ["lab-proxy", "anonymous", &format!("listen={}", ORIGIN.v4(Proxy::PORT))];
    let remote = lab.container("remote").outside().first_process(&proxy).start()?;
    wait_until("the remote proxy to listen", || remote.network().listens_on(Proxy::PORT))?;
    let agent = lab.agent(&policy_file(json!({"proxy": {"container": "*"}}))).start()?;
    agent.wait_for_proxy(&sandbox)?;
    let mut probes = [sandbox.probe_as(UIDS[0])?, sandbox.probe_as(UIDS[1])?];
    let (mut outcomes, mut resolved) = (BTreeSet::new(), Vec::new());

    for seed in 0..SEEDS {
        let rng = &mut StdRng::seed_from_u64(seed);
        let case = generate(rng, seed);
        agent.apply(policy_file(case.spec.clone()))?;
        let quarantined = case.spec.get("forbiddenCapabilities").is_some();
        agent.wait_for_sandbox(&sandbox, |now| (now["state"] == "quarantined") == quarantined)?;
        for _ in 0..DIALS {
            let (protocol, host, port) = destination(rng, &case, sandbox.host(), &resolved);
            let who = rng.random_range(0..UIDS.len());
            let probe = &mut probes[who];
            let lookup = |_| probe.resolve(&host).inspect(|address| resolved.push(*address));
            let outcome = match host.parse().or_else(lookup) {
                Ok(address) => dial(probe, [&sandbox, &remote], protocol, (address, port).into())?,
                Err(error) if error.downcast_ref() == Some(&Errno::ENOENT) => Outcome::Unresolved,
                Err(error) => return Err(error),
            };
            let said = explain(&agent, protocol, &host, port, UIDS[who])?;
            assert_eq!(
                said["verdict"],
                outcome.verdict(),
                "seed {seed}: {said} under {}",
                case.spec
            );
            outcomes.insert(outcome);
        }
    }
    assert_eq!(outcomes.len(), Outcome::KINDS, "a kind of outcome never occurred: {outcomes:?}");
    Ok(())
}
