//! Names that are looked up for real: `dns.resolve`, and the `hosts` of rules.

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER, RESOLVER};
use culvert_tests::outside::dns::{RCODE, TYPE};
use culvert_tests::outside::{ECHO, GREETER, PAGE};
use culvert_tests::{Lab, Probe, Proxy, errno};

use crate::support::{
    ask, ask_at, ask_over_tcp, assert_failed, enforce, enforced, rules, synthetic_address,
    unprotected,
};

const RESOLVE: &str = r#"dns: {resolve: ["**.other.test", broken.test, missing.test]}"#;

/// Refuses private addresses to prevent request forgery, as the fetch tools of AI agents do.
const FETCH_TOOL: &str = "import ipaddress, socket, sys, urllib.request
if ipaddress.ip_address(socket.gethostbyname('public.test')).is_private:
    sys.exit('a private address')
print(urllib.request.urlopen('http://public.test/').read().decode(), end='')";

#[test]
fn a_resolved_name_gets_its_real_records_and_still_reaches_the_proxy_by_name() -> Result<()> {
    let (lab, sandbox, _agent) = enforced(&[RESOLVE])?;
    let mut probe = sandbox.probe()?;
    assert_eq!(ask(&mut probe, "a.other.test", TYPE::A)?.addresses, [OTHER.v4]);
    assert_eq!(ask(&mut probe, "a.other.test", TYPE::AAAA)?.addresses, [OTHER.v6]);
    assert_eq!(ask(&mut probe, "a.other.test", TYPE::TXT)?.records, 1);
    assert_eq!(ask_over_tcp(&mut probe, RESOLVER.v4(53), "a.other.test")?.addresses, [OTHER.v4]);
    synthetic_address(&ask(&mut probe, "other.test", TYPE::A)?);
    let mut forwarded = lab.outside().questions();
    forwarded.dedup();
    assert_eq!(forwarded, ["a.other.test"]);

    for address in OTHER.every_way(ECHO) {
        probe.tcp(address)?.echo()?;
    }
    assert_eq!(sandbox.proxy_targets()?, ["a.other.test:7"; 3]);
    Ok(())
}

#[test]
fn a_failing_upstream_yields_servfail_and_only_a_missing_name_nxdomain() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[RESOLVE])?;
    let mut probe = sandbox.probe()?;
    assert_eq!(ask(&mut probe, "missing.test", TYPE::A)?.code, RCODE::NameError);
    assert_eq!(ask(&mut probe, "broken.test", TYPE::A)?.code, RCODE::ServerFailure);

    agent.apply(rules(&[r#"dns: {resolve: [origin.test], upstreams: ["203.0.113.53:54"]}"#]))?;
    assert_eq!(ask(&mut probe, "origin.test", TYPE::A)?.code, RCODE::ServerFailure);
    Ok(())
}

#[test]
fn a_sandbox_cannot_choose_where_real_look_ups_go() -> Result<()> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").writable_resolv_conf().proxy(Proxy::strict(&[])).start()?;
    let script = format!("echo nameserver {} > /etc/resolv.conf", OTHER.v4);
    sandbox.run(&["sh", "-c", &script])?.success()?;
    let (tap, mut probe) = (lab.outside().tap()?, sandbox.probe()?);
    // No name server runs at the chosen address, so only the tap shows that the query went there.
    errno(probe.resolve("origin.test"));
    tap.wait_for(|packet| OTHER.has(packet.to) && packet.port == 53)?;

    let _agent = enforce(&lab, &sandbox, &["dns: {resolve: [origin.test]}"])?;
    let tap = lab.outside().tap()?;
    assert_eq!(ask_at(&mut probe, OTHER.v4(53), "origin.test", TYPE::A)?.addresses, [ORIGIN.v4]);
    let reached: Vec<_> = tap.take()?.iter().map(|packet| (packet.to, packet.port)).collect();
    assert_eq!(reached, [(RESOLVER.v4.into(), 53)]);
    Ok(())
}

#[test]
fn a_sandbox_cannot_choose_the_server_by_mounting_a_read_only_file() -> Result<()> {
    let lab = Lab::new()?;
    let chosen = lab.share("chosen.conf", format!("nameserver {}\n", OTHER.v4))?;
    let script = format!(
        "mount --bind -o ro {chosen} /etc/resolv.conf && touch /shared/mounted && \
         exec setpriv --bounding-set=-all --inh-caps=-all sleep infinity"
    );
    let sandbox =
        lab.container("box").first_process(&["unshare", "-Urm", "sh", "-c", &script]).start()?;
    culvert_tests::wait_until("the mount", || Ok(lab.shared().join("mounted").exists()))?;
    let agent =
        lab.agent(&crate::support::selecting_boxes(&["dns: {resolve: [origin.test]}"])).start()?;
    agent.wait_for_readiness(200, "")?;

    let (tap, mut probe) = (
        lab.outside().tap()?,
        culvert_tests::Probe::bare(&lab, sandbox.cgroup(), sandbox.network())?,
    );
    assert_eq!(ask(&mut probe, "origin.test", TYPE::A)?.addresses, [ORIGIN.v4]);
    let reached: Vec<_> = tap.take()?.iter().map(|packet| (packet.to, packet.port)).collect();
    assert_eq!(reached, [(RESOLVER.v4.into(), 53)]);
    Ok(())
}

#[test]
fn a_tool_that_refuses_private_addresses_works_with_either_setting() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[])?;
    let tool = || sandbox.run(&["python3", "-c", FETCH_TOOL]);
    assert_eq!(tool()?.failure()?, "a private address\n");
    for setting in ["dns: {syntheticRange: 100.64.0.0/16}", "dns: {resolve: [public.test]}"] {
        agent.apply(rules(&[setting]))?;
        assert_eq!(tool()?.success()?, PAGE);
    }
    assert_eq!(sandbox.proxy_targets()?, ["public.test:80"; 2]);
    Ok(())
}

#[test]
fn an_allowed_host_is_dialled_from_the_sandbox_without_the_proxy() -> Result<()> {
    let (lab, sandbox, _agent) = enforced(&[r#"allow: [{hosts: ["*.other.test"], ports: [7]}]"#])?;
    let mut probe = sandbox.probe()?;
    probe.dial("a.other.test", ECHO)?.echo()?;
    let arrival = lab.outside().wait_for_arrival(|arrival| OTHER.has(arrival.to.ip()))?;
    assert!(sandbox.host().has(arrival.from.ip()), "{arrival:?}");

    probe.dial("a.other.test", GREETER)?.text()?;
    probe.dial("a.b.other.test", ECHO)?.echo()?.tcp(OTHER.v4(ECHO))?.echo()?;
    let proxied = ["a.other.test:25", "a.b.other.test:7", "203.0.113.20:7"];
    assert_eq!(sandbox.proxy_targets()?, proxied);
    Ok(())
}

#[test]
fn a_denied_range_applies_to_what_an_allowed_host_resolves_to() -> Result<()> {
    let allow = "allow: [{hosts: [other.test]}]";
    let (lab, sandbox, agent) = enforced(&[allow])?;
    let mut probe = sandbox.probe()?;
    probe.dial("other.test", ECHO)?.echo()?;

    agent.apply(rules(&[allow, r#"deny: [{cidrs: [203.0.113.20, "2001:db8::14"]}]"#]))?;
    assert_failed(probe.dial("other.test", ECHO).and_then(Probe::echo));
    assert_eq!(lab.outside().arrivals().len(), 1);
    Ok(())
}

#[test]
fn a_denied_host_does_not_exist_or_is_reset() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut probe = sandbox.probe()?;
    probe.dial("a.other.test", ECHO)?.echo()?.dial("origin.test", GREETER)?.text()?;
    probe.call("close")?;

    let deny = r#"deny: [{hosts: ["**.other.test"]}, {hosts: [origin.test], ports: [25]}]"#;
    let _agent = enforce(&lab, &sandbox, &[deny])?;
    let tap = lab.outside().tap()?;
    assert_eq!(ask(&mut probe, "A.Other.test", TYPE::A)?.code, RCODE::NameError);
    assert!(errno(probe.resolve("a.b.other.test")).is_some());
    assert_failed(probe.dial("origin.test", GREETER).and_then(Probe::receive));
    tap.expect_silence()?;
    probe.dial("origin.test", ECHO)?.echo()?;
    assert_eq!(sandbox.proxy_targets()?, ["origin.test:7"]);
    Ok(())
}

culvert_tests::also_gvisor!(
    a_resolved_name_gets_its_real_records_and_still_reaches_the_proxy_by_name,
    a_failing_upstream_yields_servfail_and_only_a_missing_name_nxdomain,
    a_sandbox_cannot_choose_where_real_look_ups_go,
    a_tool_that_refuses_private_addresses_works_with_either_setting,
    an_allowed_host_is_dialled_from_the_sandbox_without_the_proxy,
    a_denied_range_applies_to_what_an_allowed_host_resolves_to,
    a_denied_host_does_not_exist_or_is_reset,
);
