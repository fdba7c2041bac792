//! A fenced sandbox's connections through a shared proxy.

use std::fs;

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::{ECHO, GREETER};
use culvert_tests::{Container, Lab, Proxy};
use serde_json::json;

use super::{BOX, assert_refused, assert_unreachable, command, dial, rules, start};
use crate::Guest;

pub fn start_proxy(lab: &Lab, options: &[&str]) -> Result<Container> {
    let options = [&["anonymous", "listen=[::]:3128"], options].concat();
    lab.container("shared-proxy").outside().proxy(Proxy::strict(&options)).start()
}

#[test]
fn other_tcp_goes_through_a_shared_proxy_under_the_sandboxs_identity() -> Result<()> {
    let (lab, guest, agent) =
        start(&rules(&["proxy: {address: 'other.test:3128', identify: true}"]))?;
    let proxy = start_proxy(&lab, &[])?;
    let mut probe = guest.probe()?;
    dial(&mut probe, "origin.test", ECHO)?.echo()?;
    probe.tcp(ORIGIN.v6(ECHO))?.echo()?;
    assert_refused(dial(&mut probe, "forbidden.test", ECHO));
    agent.wait_for_event(&json!({"unmapped": {"proxy_status": 403}}))?;
    assert_refused(probe.tcp(OTHER.v4(Proxy::PORT)));
    assert_unreachable(&mut probe, ORIGIN.v4(ECHO))?;

    assert_eq!(proxy.proxy_targets()?, ["origin.test:7", "[2001:db8::a]:7", "forbidden.test:7"]);
    assert!(proxy.proxy_requests()?.iter().all(|one| one.head.contains("\r\nCulvert-Sandbox: ")));
    command(&lab, "explain", "box origin.test:7 --expect proxy").map(drop)
}

#[test]
fn connect_waits_for_a_slow_proxy_and_a_server_that_speaks_first_is_heard() -> Result<()> {
    let (lab, guest, agent) =
        start(&rules(&["proxy: {address: 'other.test:3128', confirm: true}"]))?;
    // The sandbox repeats its SYN after one second.
    let (proxy, mut probe) = (start_proxy(&lab, &["delay=1500"])?, guest.probe()?);
    assert_refused(dial(&mut probe, "forbidden.test", ECHO));
    dial(&mut probe, "origin.test", GREETER)?;
    assert_eq!(lab.outside().wait_for_arrival(|_| true)?.to.port(), GREETER);
    assert!(!probe.text()?.is_empty());
    assert_eq!(proxy.proxy_requests()?.len(), 2);
    assert_eq!(agent.wait_for_state(BOX, "fenced")?["tunnels"]["confirm"], true);
    Ok(())
}

#[test]
fn credentials_are_sent_only_if_the_sandbox_cannot_pose_as_the_proxy() -> Result<()> {
    let lab = Lab::new()?;
    let (guest, proxy, folder) =
        (Guest::start(&lab)?, start_proxy(&lab, &[])?, lab.dir().join("secret"));
    fs::create_dir(&folder)?;
    fs::write(folder.join("squid"), "culvert:s3cret")?;
    let agent = lab.agent(&rules(&["proxy: {address: 'other.test:3128', credentials: squid}"]));
    let agent = agent.args(&["--credentials-dir", &folder.to_string_lossy()]).start()?;
    let status =
        agent.wait_for_state(BOX, if Guest::FORGES_FRAMES { "degraded" } else { "fenced" })?;
    assert_eq!(status["reason"].to_string().contains("pose as the proxy"), Guest::FORGES_FRAMES);

    dial(&mut guest.probe()?, "origin.test", ECHO)?.echo()?;
    let is_sent = proxy.proxy_requests()?[0].head.contains("\r\nProxy-Authorization: Basic ");
    assert_eq!(is_sent, !Guest::FORGES_FRAMES);
    Ok(())
}
