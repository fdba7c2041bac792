//! What a fenced sandbox's programs observe. The `runtimes` tier runs these tests under real gVisor,
//! `microvm` in QEMU, and `kernel` on a Linux stack that passes no hook. Each gives its own [`Guest`].

mod limits;
mod names;
pub mod proxy;
pub mod tunnels;

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result};
use culvert_tests::network::{NODE, ORIGIN, OTHER, PUBLIC, RESOLVER};
use culvert_tests::outside::dns::{self, Published, RCODE, Reply, TYPE};
use culvert_tests::outside::{ECHO, GREETER, SINK, SOURCE};
use culvert_tests::{Agent, Lab, Namespace, Probe, bpf, errno, policy, run, wait_until};
use nix::errno::Errno;
use serde_json::json;

use crate::Guest;

pub const BOX: &str = "/box";
const BY_NAME: &str = "allow: [{name: api, hosts: [origin.test], ports: [7, 9, 19]}]";

fn rules(spec: &[&str]) -> String {
    let dns = format!("dns: {{upstreams: [{}], resolve: [real.other.test]}}", RESOLVER.v4);
    policy::named("lab", "/box*", &[spec, &[&dns]].concat())
}

/// The agent starts after the sandbox, when gVisor has taken the addresses off its interface.
pub fn start(policy: &str) -> Result<(Lab, Guest, Agent)> {
    let lab = Lab::new()?;
    let guest = Guest::start(&lab)?;
    let agent = lab.agent(policy).start()?;
    agent
        .wait_for_state(BOX, if policy.contains("mode: audit") { "auditing" } else { "fenced" })?;
    Ok((lab, guest, agent))
}

fn ask(probe: &mut Probe, server: SocketAddr, name: &str) -> Result<Reply> {
    Reply::parse(&probe.udp(server)?.send(dns::query(7, name.split('.'), TYPE::A))?.receive()?)
}

pub fn resolve(probe: &mut Probe, name: &str) -> Result<IpAddr> {
    ask(probe, RESOLVER.v4(53), name)?.addresses.pop().context("the name has no address")
}

pub fn dial<'a>(probe: &'a mut Probe, name: &str, port: u16) -> Result<&'a mut Probe> {
    let address = resolve(probe, name)?;
    probe.tcp((address, port).into())
}

#[track_caller]
fn assert_refused<T>(result: Result<T>) {
    assert_eq!(errno(result), Some(Errno::ECONNREFUSED));
}

#[track_caller]
fn assert_reset(dialled: Result<&mut Probe>) {
    let errno = errno(dialled.and_then(Probe::receive));
    assert_eq!(errno, Some(Errno::ECONNRESET));
}

/// Waits with `poll`, as resolvers do, because gVisor wakes no blocked `recv` for an ICMP error.
#[track_caller]
fn assert_unreachable(probe: &mut Probe, to: SocketAddr) -> Result<()> {
    assert_eq!(probe.datagram(to)?.call("wait in")?, "POLLERR");
    assert_refused(probe.receive());
    Ok(())
}

fn command(lab: &Lab, subcommand: &str, arguments: &str) -> Result<String> {
    run(lab.culvert(subcommand)?.args(arguments.split(' ')))?.success()
}

pub fn shell(lab: &Lab, network: &Namespace, script: &str) -> Result<String> {
    run(lab.command(network, "sh")?.args(["-ec", script]))?.success()
}

/// Replaces the nftables table `t` of a network namespace with one chain. `hook` includes its priority.
pub fn load_chain(lab: &Lab, network: &Namespace, hook: &str, rules: &str) -> Result<String> {
    let chain = format!("chain c {{ type filter hook {hook}; {rules}; }}");
    shell(lab, network, &format!("nft 'table ip t; delete table ip t; table ip t {{ {chain}; }}'"))
}

/// Replaces the outside's firewall with these rules, on one hook.
pub fn filter(lab: &Lab, hook: &str, rules: &str) -> Result<String> {
    load_chain(lab, lab.outside().network(), &format!("{hook} priority 0"), rules)
}

#[test]
fn a_refusal_fails_at_once_even_with_no_agent_and_a_revoked_flow_is_reset() -> Result<()> {
    let allow = format!("allow: [{{cidrs: [{}], ports: [{ECHO}]}}]", ORIGIN.v4);
    let (lab, guest, mut agent) = start(&policy::named("lab", "/box*", &[&allow]))?;
    let (mut open, mut probe) = (guest.probe()?, guest.probe()?);
    open.tcp(ORIGIN.v4(ECHO))?.echo()?;
    agent.apply(policy::named("lab", "/box*", &[]))?;
    agent.kill()?;
    assert_reset(open.send("more"));
    for to in [ORIGIN.v4(ECHO), ORIGIN.v6(ECHO), RESOLVER.v4(53)] {
        assert_refused(probe.tcp(to));
        assert_unreachable(&mut probe, to)?;
    }
    assert_eq!(lab.outside().arrivals().len(), 1);
    Ok(())
}

#[test]
fn the_agent_answers_dns_and_only_questions_for_allowed_names_leave() -> Result<()> {
    let (lab, guest, agent) = start(&rules(&[BY_NAME, "deny: [{name: bad, hosts: [bad.test]}]"]))?;
    let (tap, mut probe) = (lab.outside().tap()?, guest.probe()?);
    let secret = resolve(&mut probe, "secret.test")?;
    assert!(secret.to_string().starts_with("198.18."), "{secret}");
    for server in [RESOLVER.v6(53), OTHER.v4(53), NODE.v4(53)] {
        assert_eq!(ask(&mut probe, server, "secret.test")?.addresses, [secret]);
    }
    let question = dns::framed(&dns::query(7, ["secret", "test"], TYPE::A));
    let answer = probe.tcp(RESOLVER.v6(53))?.send(question)?.receive()?;
    assert_eq!(Reply::parse(&answer[2..])?.addresses, [secret]);
    assert_eq!(ask(&mut probe, RESOLVER.v4(53), "bad.test")?.code, RCODE::NameError);
    agent.wait_for_event(&json!({"firewall_rule": {"name": "bad"}}))?;
    tap.expect_silence()?;

    assert_eq!(resolve(&mut probe, "real.other.test")?, OTHER.v4);
    assert_eq!(lab.outside().questions(), ["real.other.test"]);
    Ok(())
}

#[test]
fn an_allowed_name_is_reached_from_the_sandboxs_address_and_its_bare_address_is_not() -> Result<()>
{
    let (lab, guest, agent) = start(&rules(&[BY_NAME]))?;
    let mut probe = guest.probe()?;
    dial(&mut probe, "origin.test", ECHO)?.echo()?;
    let event = agent.wait_for_event(&json!({"firewall_rule": {"name": "api"}}))?;
    assert_eq!(event["dst_endpoint"]["domain"], "origin.test");
    assert!(event["actor"].is_null(), "{event}");
    assert_eq!(
        dial(&mut probe, "origin.test", SOURCE)?.send("5000000\n")?.call("download")?,
        "5000000"
    );
    dial(&mut probe, "origin.test", SINK)?.call("upload 5000000")?;
    probe.call("shutdown")?;
    assert_eq!(probe.text()?, "5000000");

    assert_refused(probe.tcp(ORIGIN.v4(ECHO)));
    assert_refused(dial(&mut probe, "origin.test", GREETER));
    let arrivals = lab.outside().arrivals();
    assert!(arrivals.len() == 3 && arrivals.iter().all(|one| guest.host().has(one.from.ip())));
    Ok(())
}

#[test]
fn a_refused_name_is_explained_and_the_suggested_rule_allows_it() -> Result<()> {
    let (lab, guest, agent) = start(&rules(&[BY_NAME]))?;
    let mut probe = guest.probe()?;
    assert_refused(dial(&mut probe, "other.test", ECHO));
    agent.wait_for_event(&json!({"dst_endpoint": {"domain": "other.test"}, "action_id": 2}))?;
    command(&lab, "explain", "box origin.test:7 --expect allow")?;
    command(&lab, "explain", "box other.test:7 --expect deny")?;
    agent.apply(rules(&[BY_NAME]) + "---\n" + &command(&lab, "suggest", "box")?)?;
    command(&lab, "explain", "box other.test:7 --expect allow")?;
    dial(&mut probe, "other.test", ECHO)?.echo()?;

    agent.apply(rules(&[BY_NAME]))?;
    agent.wait_for_event(
        &json!({"dst_endpoint": {"domain": "other.test"}, "activity_name": "Reset"}),
    )?;
    assert_reset(probe.send("more"));
    Ok(())
}

#[test]
fn public_only_deny_ranges_and_the_nodes_loopback_hold_behind_an_allowed_name() -> Result<()> {
    let allow = "allow: [{hosts: [origin.test, private.test], publicOnly: true}, \
                 {hosts: [other.test, loopback.test]}]";
    let deny = format!("deny: [{{name: range, cidrs: [{}, '{}']}}]", OTHER.v4, OTHER.v6);
    let (lab, guest, agent) = start(&rules(&[allow, &deny]))?;
    lab.outside().publish("private.test", Published::Addresses(vec![PUBLIC.v4.into()], 60));
    let mut probe = guest.probe()?;
    for (name, port) in [("private.test", ECHO), ("other.test", ECHO), ("loopback.test", 9464)] {
        assert_refused(dial(&mut probe, name, port));
    }
    agent.wait_for_event(&json!({"firewall_rule": {"name": "range"}}))?;
    dial(&mut probe, "origin.test", ECHO)?.echo()?;
    assert_eq!(
        Vec::from_iter(lab.outside().arrivals().iter().map(|one| one.to)),
        [ORIGIN.v4(ECHO)]
    );
    Ok(())
}

/// A ClientHello with one cipher suite, and no extension but the name.
pub fn hello(name: &str) -> Vec<u8> {
    let sized =
        |head: &[u8], body: &[u8]| [head, &(body.len() as u16).to_be_bytes(), body].concat();
    let extension = sized(&[0, 0], &sized(&[], &sized(&[0], name.as_bytes())));
    let fixed = [&[3, 3][..], &[7; 32], &[0, 0, 2, 0x13, 1, 1, 0]].concat();
    sized(&[22, 3, 1], &sized(&[1, 0], &sized(&fixed, &extension)))
}

#[test]
fn a_tls_rule_passes_only_a_hello_for_a_covered_name() -> Result<()> {
    let (_lab, guest, agent) =
        start(&rules(&["allow: [{hosts: [origin.test], protocols: [tls]}]"]))?;
    let (mut probe, good) = (guest.probe()?, hello("origin.test"));
    assert_eq!(dial(&mut probe, "origin.test", ECHO)?.send(&good)?.receive()?, good);
    for bytes in [hello("evil.test"), b"GET / HTTP/1.1\r\n\r\n".into()] {
        assert_reset(dial(&mut probe, "origin.test", ECHO)?.send(bytes));
    }
    agent.wait_for_event(&json!({"unmapped": {"server_name": "evil.test"}, "action_id": 2}))?;
    assert_eq!(agent.wait_for_state(BOX, "fenced")?["tls"]["by"], "relay");
    Ok(())
}

#[test]
fn a_resolver_that_a_rule_allows_by_address_gives_its_real_answers() -> Result<()> {
    let allow = format!("allow: [{{cidrs: [{}], ports: [53]}}, {{hosts: [a.test]}}]", RESOLVER.v4);
    let (_lab, guest, agent) = start(&rules(&[&allow]))?;
    assert_eq!(resolve(&mut guest.probe()?, "origin.test")?, ORIGIN.v4);
    let warnings = agent.wait_for_state(BOX, "fenced")?["warnings"].to_string();
    assert!(warnings.contains("port 53 by address"), "{warnings}");
    Ok(())
}

#[test]
fn a_gateway_survives_an_upgrade_returns_after_a_crash_and_ends_with_its_sandbox() -> Result<()> {
    // A `tls` rule keeps its connections on the relay.
    let policy = rules(&["allow: [{hosts: [origin.test], protocols: [tls]}]"]);
    let ((lab, guest, old), good) = (start(&policy)?, hello("origin.test"));
    let (mut open, mut probe) = (guest.probe()?, guest.probe()?);
    let to = (resolve(&mut open, "origin.test")?, ECHO).into();
    let greet = |probe: &mut Probe| probe.tcp(to)?.send(&good)?.receive().map(drop);
    greet(&mut open)?;
    let mut agent = old.same_config().args(&["--audit-interval", "0.5"]).spawn()?;
    agent.wait_for_log("ready sandboxes=", 1)?;
    drop(old);
    open.echo()?;
    greet(&mut probe)?;

    agent.kill()?;
    assert_reset(open.send("more"));
    assert_refused(probe.tcp(to));
    agent.restart()?;
    agent.wait_for_state(BOX, "fenced")?;
    greet(&mut probe)?;

    agent.apply(policy::named("lab", "/nobody", &[]))?;
    assert_reset(Ok(&mut probe));
    for map in ["GATEWAYS", "GATEWAY_FLOWS", "GATEWAY_TUNNELS", "ACCEPTED"] {
        wait_until("its entries to go", || Ok(bpf::entries(&lab, map)? == 0))?;
    }
    assert!(!lab.node().ip("link")?.contains("culvert"));
    probe.tcp(OTHER.v4(ECHO))?.echo().map(drop)
}

#[test]
fn audit_mode_stops_nothing_and_reports_each_dial_by_its_name() -> Result<()> {
    let (lab, guest, agent) = start(&rules(&["mode: audit", BY_NAME]))?;
    let mut probe = guest.probe()?;
    for (name, host, verdict) in [("origin.test", ORIGIN, "allow"), ("other.test", OTHER, "deny")] {
        assert_eq!(resolve(&mut probe, name)?, host.v4);
        probe.tcp(host.v4(ECHO))?.echo()?;
        let event = agent.wait_for_event(&json!({"dst_endpoint": {"domain": name}}))?;
        assert_eq!(event["unmapped"]["verdict"], verdict, "{event}");
    }
    let suggested = command(&lab, "suggest", "box")?;
    assert!(suggested.contains("other.test") && !suggested.contains("origin.test"), "{suggested}");
    Ok(())
}
