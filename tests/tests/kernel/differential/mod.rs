//! Runs the same clients with and without Culvert, against the same servers. Whatever they can tell
//! apart must be listed in `docs/compatibility.md`, and whatever is listed there must occur.

mod cases;
mod pair;
pub mod resolvers;
mod sockets;
mod table;

use anyhow::{Context, Result};
use culvert_tests::network::RESOLVER;
use culvert_tests::{Agent, Container, Lab, Proxy, also_relay_only, apply};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::support::enforce;
use pair::Pair;
use table::Part;

const DRAWN_CASES: usize = 150;
const RULES: [&str; 3] = [
    r#"allow: [{cidrs: [203.0.113.10, "2001:db8::a"]}, {hosts: [listed.other.test]}]"#,
    r#"deny: [{cidrs: [100.65.0.30, "2001:db8::1e"]}, {hosts: [banned.test]}]"#,
    "dns: {resolve: [real.test, '**.example.com']}",
];

/// Two sandboxes that are alike, except that the policy selects only the second.
fn sandboxes() -> Result<(Lab, [Container; 2], Agent)> {
    let lab = Lab::new()?;
    // A closed port must answer every datagram, however many there are.
    lab.outside().network().sysctl(&[("ipv4/icmp_ratemask", "0"), ("ipv6/icmp/ratelimit", "0")])?;
    let (v4, v6) = (RESOLVER.v4, RESOLVER.v6);
    let resolv_conf = format!("nameserver {v4}\nnameserver {v6}\nsearch team.svc.cluster.local\n");
    let start = |name| {
        let proxy = Proxy::strict(&["listen=[::]:3128"]);
        let sandbox = lab.container(name).proxy(proxy).resolv_conf(&resolv_conf).start()?;
        // Fast Open then needs no cookie, so no case depends on an earlier one.
        sandbox.network().sysctl(&[("ipv4/tcp_fastopen", "5")])?;
        anyhow::Ok(sandbox)
    };
    let sandboxes = [start("plain")?, start("box")?];
    let agent = enforce(&lab, &sandboxes[1], &RULES)?;
    Ok((lab, sandboxes, agent))
}

#[apply(also_relay_only!)]
#[test]
fn sockets_differ_only_as_the_docs_say() -> Result<()> {
    let seed = std::env::var("CULVERT_SEED").map_or(Ok(1), |seed| seed.parse())?;
    let (lab, sandboxes, _agent) = sandboxes()?;
    let (mut pair, mut random) = (Pair::new(&sandboxes)?, StdRng::seed_from_u64(seed));
    let drawn = (0..DRAWN_CASES).map(|_| cases::drawn(&mut random));
    for case in cases::fixed().into_iter().chain(drawn) {
        sockets::compare(&mut pair, &case).with_context(|| format!("{case:?}"))?;
    }
    sockets::compare_special_uses(&lab, &mut pair)?;
    table::check(Part::Sockets, &pair.differences).with_context(|| format!("CULVERT_SEED={seed}"))
}

#[test]
fn resolvers_differ_only_as_the_docs_say_and_raise_no_udp_verdict() -> Result<()> {
    let (lab, sandboxes, agent) = sandboxes()?;
    table::check(Part::Resolvers, &resolvers::compare(&lab, &sandboxes)?)?;
    assert_eq!(agent.metrics()?.sum("culvert_connections_total", &[]), 0.0);
    Ok(())
}
