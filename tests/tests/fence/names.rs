//! Known names under a fence: the kernel answers their questions, and translates their connections.

use std::io::Read;
use std::net::{IpAddr, TcpListener, TcpStream};

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER, RESOLVER};
use culvert_tests::outside::dns::{Published, RCODE};
use culvert_tests::outside::{ECHO, SINK};
use culvert_tests::{Lab, Namespace, TIMEOUT, bpf, wait_until};
use serde_json::json;
use socket2::SockRef;

use super::{
    BOX, BY_NAME, ask, assert_refused, assert_reset, assert_unreachable, dial, resolve, rules,
    shell, start,
};

const ANY_PORT: &str = "allow: [{name: api, hosts: [api.test]}]";

fn publish(lab: &Lab, addresses: &[IpAddr]) {
    lab.outside().publish("api.test", Published::Addresses(addresses.into(), 0));
}

fn last_server(lab: &Lab) -> Option<IpAddr> {
    lab.outside().arrivals().pop().map(|arrival| arrival.to.ip())
}

#[test]
fn open_connections_and_known_names_outlive_the_agent() -> Result<()> {
    let (_lab, guest, mut agent) = start(&rules(&[BY_NAME, "deny: [{hosts: [bad.test]}]"]))?;
    let (mut open, mut probe) = (guest.probe()?, guest.probe()?);
    dial(&mut open, "origin.test", ECHO)?.echo()?;
    let address = resolve(&mut probe, "origin.test")?;
    ask(&mut probe, RESOLVER.v4(53), "bad.test")?;
    assert_eq!(agent.wait_for_state(BOX, "fenced")?["dns"]["by"], "kernel");

    agent.kill()?;
    open.echo()?;
    for server in [RESOLVER.v4(53), RESOLVER.v6(53)] {
        assert_eq!(ask(&mut probe, server, "ORIGIN.test")?.addresses, [address]);
    }
    assert_eq!(ask(&mut probe, RESOLVER.v4(53), "bad.test")?.code, RCODE::NameError);
    assert_unreachable(&mut probe, RESOLVER.v4(53))?;
    dial(&mut probe, "origin.test", ECHO)?.echo()?;
    assert_refused(dial(&mut probe, "origin.test", 80));

    agent.restart()?;
    agent.wait_for_state(BOX, "fenced")?;
    open.echo().map(drop)
}

#[test]
fn a_connection_keeps_its_address_when_the_answer_changes_until_a_rule_denies_that() -> Result<()> {
    let (lab, guest, agent) = start(&rules(&[ANY_PORT]))?;
    let (mut open, mut probe) = (guest.probe()?, guest.probe()?);
    publish(&lab, &[ORIGIN.v4.into()]);
    dial(&mut open, "api.test", ECHO)?.echo()?;
    publish(&lab, &[OTHER.v4.into()]);
    dial(&mut probe, "api.test", ECHO)?.echo()?;
    assert_eq!(last_server(&lab), Some(OTHER.v4.into()));

    agent.apply(rules(&[ANY_PORT, "deny: [{hosts: [unrelated.test]}]"]))?;
    open.echo()?;
    agent.apply(rules(&[ANY_PORT, &format!("deny: [{{name: old, cidrs: [{}]}}]", ORIGIN.v4)]))?;
    // Both ends are reset, although neither sends anything.
    assert_reset(Ok(&mut open));
    agent.wait_for_event(&json!({"activity_name": "Reset", "firewall_rule": {"name": "old"}}))?;
    let list = format!("ss -Htn src {}", ORIGIN.v4(ECHO));
    wait_until("the server's end", || Ok(shell(&lab, lab.outside().network(), &list)?.is_empty()))?;
    probe.echo().map(drop)
}

#[test]
fn a_closed_port_fails_connect_and_a_silent_address_is_passed_over() -> Result<()> {
    let (lab, guest, agent) = start(&rules(&[ANY_PORT]))?;
    let (mut probe, silent) = (guest.probe()?, IpAddr::from([203, 0, 113, 99]));
    publish(&lab, &[ORIGIN.v4.into()]);
    assert_refused(dial(&mut probe, "api.test", 81));
    agent.wait_for_event(
        &json!({"activity_name": "Fail", "dst_endpoint": {"ip": ORIGIN.v4, "port": 81}}),
    )?;

    lab.outside().network().ip(&format!("route add blackhole {silent}"))?;
    publish(&lab, &[silent, OTHER.v4.into()]);
    let first = ask(&mut probe, RESOLVER.v4(53), "api.test")?.addresses[0];
    probe.tcp((first, ECHO).into())?.echo()?;
    agent.wait_for_event(&json!({"activity_name": "Fail", "dst_endpoint": {"ip": silent}}))?;
    assert_eq!(last_server(&lab), Some(OTHER.v4.into()));
    Ok(())
}

#[test]
fn a_closed_connection_is_reported_with_its_bytes_and_leaves_no_entry() -> Result<()> {
    let (lab, guest, agent) = start(&rules(&[BY_NAME]))?;
    let mut probe = guest.probe()?;
    dial(&mut probe, "origin.test", SINK)?.call("upload 1000")?;
    probe.call("shutdown")?;
    assert_eq!(probe.text()?, "1000");
    let event = agent.wait_for_event(&json!({"activity_name": "Close"}))?;
    // A slow guest may send a segment twice, and each copy counts.
    assert!(event["traffic"]["bytes_out"].as_u64() >= Some(1000), "{event}");
    assert!(event["status_detail"].is_null() && event["actor"].is_null(), "{event}");
    assert_eq!(bpf::inner_entries(&lab, "GATEWAY_FLOWS")?, 0);
    Ok(())
}

/// A listener at 192.0.2.2:9000, behind a link that is narrower than the sandbox's.
pub(super) struct FarServer(TcpListener, #[expect(dead_code)] Namespace);

impl FarServer {
    pub(super) fn start(lab: &Lab) -> Result<Self> {
        let (router, server) = (lab.outside().network(), Namespace::network()?);
        router.sysctl(&[("ipv4/ip_forward", "1")])?;
        router.ip(&format!(
            "link add far mtu 1300 up type veth peer name eth0 netns {}
             address add 192.0.2.1/24 dev far",
            server.path().display()
        ))?;
        // The server's own link is wide, so its handshake does not tell the sandbox to send less.
        server.ip(
            "link set eth0 up\naddress add 192.0.2.2/24 dev eth0\nroute add default via 192.0.2.1",
        )?;
        let listener = server.enter(|| Ok(TcpListener::bind("192.0.2.2:9000")?))?;
        // Accepted sockets inherit the timeout.
        SockRef::from(&listener).set_read_timeout(Some(TIMEOUT))?;
        Ok(Self(listener, server))
    }

    pub(super) fn accept(&self) -> Result<TcpStream> {
        Ok(self.0.accept()?.0)
    }
}

#[test]
fn an_upload_passes_a_narrower_link_because_its_icmp_errors_are_translated() -> Result<()> {
    let (lab, guest, _agent) = start(&rules(&[ANY_PORT]))?;
    let server = FarServer::start(&lab)?;
    publish(&lab, &[[192, 0, 2, 2].into()]);
    let mut probe = guest.probe()?;
    dial(&mut probe, "api.test", 9000)?.send([7; 1400])?;
    Ok(server.accept()?.read_exact(&mut [0; 1400])?)
}
