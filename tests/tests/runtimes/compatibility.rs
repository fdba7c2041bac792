//! The [differential] test, under real gVisor with a shared proxy.

use anyhow::Result;
use culvert_tests::network::{OTHER, RESOLVER};
use culvert_tests::{Agent, Lab, Proxy, Runsc, policy};

use crate::differential::{self, RESOLVED, RULES};

const HEADING: &str = "Differences under gVisor";

/// Two sandboxes that are alike, except that the policy selects only the second.
fn sandboxes() -> Result<(Lab, [Runsc; 2], Agent)> {
    let lab = differential::lab()?;
    let start = |name| {
        let mut sandbox = Runsc::prepare(&lab, name)?;
        sandbox.create("sleep infinity; exit")?;
        sandbox.start().map(|()| sandbox)
    };
    let sandboxes = [start("plain")?, start("box")?];
    let dns = format!("dns: {{upstreams: [{}], resolve: {RESOLVED}}}", RESOLVER.v4);
    let proxy = format!("proxy: {{address: '{}'}}", OTHER.v4(Proxy::PORT));
    let agent =
        lab.agent(&policy::named("lab", "/box", &[RULES[0], RULES[1], &dns, &proxy])).start()?;
    agent.wait_for_state("/box", "fenced")?;
    Ok((lab, sandboxes, agent))
}

#[test]
fn sockets_differ_only_as_the_docs_say() -> Result<()> {
    let (lab, [plain, fenced], _agent) = sandboxes()?;
    let proxy = Proxy::strict(&["anonymous", "listen=[::]:3128"]);
    let _proxy = lab.container("shared-proxy").outside().proxy(proxy).start()?;
    let sides = [(plain.probe()?, plain.port.host), (fenced.probe()?, fenced.port.host)];
    differential::check_sockets(&lab, HEADING, sides)
}

#[test]
fn resolvers_differ_only_as_the_docs_say() -> Result<()> {
    let (lab, sandboxes, _agent) = sandboxes()?;
    differential::check_resolvers(&lab, HEADING, |side, line| sandboxes[side].run(line))
}
