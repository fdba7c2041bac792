//! The kernel's verdicts agree with `Effective::decide` on generated policies. That reference
//! scans the rules, and shares no code with the kernel's tables or its order of precedence.
//!
//! Probes dial from a network namespace that has only loopback, so no packet goes anywhere, and the
//! result of `connect` tells the verdict. The event then tells which rule gave it.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Result, bail};
use culvert::model::{Caller, ContainerUid};
use culvert::policy::{self, Action, Effective, Protocol, Query};
use culvert_tests::{Agent, Lab, Namespace, Probe, errno, wait_for};
use nix::errno::Errno;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

use crate::{Field, policy_file, random_rule};

const SEEDS: u64 = 30;
const DIALS: usize = 150;
/// Between policies, so that the dials stay below the rate at which events are dropped.
const PAUSE: std::time::Duration = std::time::Duration::from_millis(200);
const UIDS: [u32; 3] = [1000, 1001, 3_285_581_824];
const PORTS: [u16; 12] = [1, 25, 80, 255, 256, 443, 1023, 1024, 8000, 8100, 32768, 65535];

/// Addresses differ from two bases in few bits, so that prefixes nest deeply and edges are hit.
fn address(rng: &mut StdRng) -> IpAddr {
    let flips = rng.random_range(0..3);
    if rng.random() {
        let bits = (0..flips).fold(0x0a55_aa55, |bits, _| bits ^ 1 << rng.random_range(0..24));
        Ipv4Addr::from_bits(bits).into()
    } else {
        let base = 0x2001_0db8_5555_aaaa_5555_aaaa_5555_aaaa;
        let bits = (0..flips).fold(base, |bits, _| bits ^ 1 << rng.random_range(0..96));
        Ipv6Addr::from_bits(bits).into()
    }
}

fn cidr(rng: &mut StdRng) -> String {
    let address = address(rng);
    let longest = if address.is_ipv4() { 32 } else { 128 };
    let length = match rng.random_range(0..30) {
        0 => 0,
        // Single addresses are looked up another way.
        1..8 => longest,
        _ => rng.random_range(longest / 4..=longest),
    };
    ipnet::IpNet::new(address, length).unwrap().trunc().to_string()
}

fn port(rng: &mut StdRng) -> u16 {
    PORTS.choose(rng).unwrap().saturating_add_signed(rng.random_range(-1..=1)).max(1)
}

fn port_range(rng: &mut StdRng) -> String {
    let (a, b) = (port(rng), port(rng));
    if rng.random_ratio(1, 3) { format!("{}-{}", a.min(b), a.max(b)) } else { a.to_string() }
}

fn rule(rng: &mut StdRng, name: String) -> Value {
    let fields: [Field; 5] = [
        ("cidrs", 95, |rng| cidr(rng).into()),
        ("hosts", 10, |_| "*.example.com".into()),
        ("ports", 90, |rng| port_range(rng).into()),
        ("protocols", 40, |rng| json!(["tcp", "udp"].choose(rng))),
        ("uids", 30, |rng| json!(UIDS.choose(rng))),
    ];
    random_rule(rng, name, &fields)
}

fn generate(rng: &mut StdRng, seed: u64) -> Result<(String, Effective)> {
    let mut rules = |kind: &str, most| -> Vec<Value> {
        (0..rng.random_range(1..most)).map(|n| rule(rng, format!("{kind}-{seed}-{n}"))).collect()
    };
    let (allow, deny) = (rules("allow", 60), rules("deny", 20));
    let proxy = json!({"redirect": rng.random::<bool>()});
    let file = policy_file(json!({"proxy": proxy, "allow": allow, "deny": deny}));
    let policies: Vec<_> =
        policy::parse("generated", file.as_bytes())?.into_iter().map(Arc::new).collect();
    Ok((file, Effective::merge(&policies)))
}

/// The verdict that the rules give, and the name of the rule that gives it.
fn expected(rules: &Effective, query: &Query<'_>) -> (&'static str, Option<String>) {
    let rule = rules.decide(query);
    let verdict = match rule.map(|rule| rule.action) {
        Some(Action::Allow) => "allow",
        None if query.protocol == Protocol::Tcp && rules.proxy.redirect => "proxy",
        _ => "deny",
    };
    (verdict, rule.map(|rule| rule.name.clone()))
}

fn dial(probe: &mut Probe, protocol: Protocol, to: SocketAddr) -> Result<&str> {
    probe.socket(&protocol.to_string(), to)?;
    // A UDP `connect` gets its verdict at the first datagram, which needs a route. There is none here.
    let result = if protocol == Protocol::Tcp { probe.connect(to) } else { probe.send_to(to, "x") };
    Ok(match result.map(drop) {
        Ok(()) => "proxy",
        failed => match errno(failed) {
            Some(Errno::EPERM) => "deny",
            Some(Errno::ENETUNREACH | Errno::EADDRNOTAVAIL) => "allow",
            // There is no proxy, so the relay may have reset it already.
            Some(Errno::ECONNRESET) => "proxy",
            other => bail!("dialling {to} gave {other:?}"),
        },
    })
}

/// The rules in the kernel's events, once there are `count` of them.
fn reported(agent: &Agent, count: usize) -> Result<Vec<Option<String>>> {
    wait_for("an event for each dial", || {
        let events = agent.events()?.into_iter();
        let of_kernel = events.filter(|event| event["unmapped"]["verdict"] != "proxy");
        let name = |event: Value| event["firewall_rule"]["name"].as_str().map(str::to_owned);
        Ok(Some(of_kernel.map(name).collect::<Vec<_>>()).filter(|all| all.len() >= count))
    })
}

#[test]
fn the_kernel_gives_the_verdict_and_the_rule_that_the_reference_gives() -> Result<()> {
    let (lab, network) = (Lab::new()?, Namespace::network()?);
    network.ip("link set lo up")?;
    let cgroup = lab.cgroup_root().child("box")?;
    let mut probes = Vec::new();
    for uid in UIDS {
        let mut probe = Probe::bare(&lab, &cgroup, &network)?;
        probe.call(format!("user {uid}"))?;
        probes.push(probe);
    }
    let agent = lab.agent(&culvert_tests::policy::with(&[])).start()?;
    let (mut rules_named, mut verdicts) = (Vec::new(), BTreeSet::new());

    for seed in 0..SEEDS {
        let rng = &mut StdRng::seed_from_u64(seed);
        let (file, rules) = generate(rng, seed)?;
        agent.apply(file)?;
        std::thread::sleep(PAUSE);
        for _ in 0..DIALS {
            let (who, address, port) = (rng.random_range(0..UIDS.len()), address(rng), port(rng));
            let protocol = if rng.random() { Protocol::Tcp } else { Protocol::Udp };
            let uid = Caller::Uid(ContainerUid(UIDS[who]));
            let query = Query { address: Some(address), name: None, port, protocol, uid };
            let (verdict, rule) = expected(&rules, &query);
            let written = match address {
                IpAddr::V4(v4) if rng.random_ratio(1, 4) => v4.to_ipv6_mapped().into(),
                other => other,
            };
            let got = dial(&mut probes[who], protocol, (written, port).into())?;
            assert_eq!(got, verdict, "seed {seed}: {query:?}, as {written}");
            rules_named.extend((verdict != "proxy").then_some(rule.clone()));
            verdicts.insert((verdict, rule.is_some()));
        }

        assert_eq!(reported(&agent, rules_named.len())?, rules_named, "seed {seed}");
    }
    assert_eq!(verdicts.len(), 4, "the generator misses a kind of outcome: {verdicts:?}");
    Ok(())
}
