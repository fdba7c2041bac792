//! The [differential] test, under runc.

use anyhow::Result;
use culvert_tests::network::RESOLVER;
use culvert_tests::{Agent, Container, Lab, Proxy, also_relay_only, apply};

use crate::differential::{self, RESOLVED, RULES};
use crate::support::enforce;

const HEADING: &str = "Differences";

/// Two sandboxes that are alike, except that the policy selects only the second.
fn sandboxes() -> Result<(Lab, [Container; 2], Agent)> {
    let lab = differential::lab()?;
    let (v4, v6) = (RESOLVER.v4, RESOLVER.v6);
    let resolv_conf = format!("nameserver {v4}\nnameserver {v6}\nsearch team.svc.cluster.local\n");
    let start = |name| {
        let proxy = Proxy::strict(&["listen=[::]:3128"]);
        let sandbox = lab.container(name).proxy(proxy).resolv_conf(&resolv_conf).start()?;
        // Fast Open then needs no cookie, so no case depends on an earlier one.
        sandbox.network().sysctl(&[("ipv4/tcp_fastopen", "5")])?;
        anyhow::Ok(sandbox)
    };
    let (sandboxes, dns) =
        ([start("plain")?, start("box")?], format!("dns: {{resolve: {RESOLVED}}}"));
    let agent = enforce(&lab, &sandboxes[1], &[RULES[0], RULES[1], &dns])?;
    Ok((lab, sandboxes, agent))
}

#[apply(also_relay_only!)]
#[test]
fn sockets_differ_only_as_the_docs_say() -> Result<()> {
    let (lab, [plain, enforced], _agent) = sandboxes()?;
    let sides = [(plain.probe()?, plain.host()), (enforced.probe()?, enforced.host())];
    differential::check_sockets(&lab, HEADING, sides)
}

#[test]
fn resolvers_differ_only_as_the_docs_say_and_raise_no_udp_verdict() -> Result<()> {
    let (lab, sandboxes, agent) = sandboxes()?;
    differential::check_resolvers(&lab, HEADING, |side, line| sandboxes[side].run(line))?;
    assert_eq!(agent.metrics()?.sum("culvert_connections_total", &[]), 0.0);
    Ok(())
}
