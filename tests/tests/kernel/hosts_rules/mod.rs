//! A connection under a `hosts` rule is the workload's own: no relay carries it.

mod answers;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::{Context, Result};
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::dns::{Published, TYPE};
use culvert_tests::outside::{ECHO, GREETER, HTTP};
use culvert_tests::{Cgroup, Lab, Probe, Proxy, bpf, errno};
use nix::errno::Errno;
use serde_json::{Value, json};

use crate::support::{
    ask, assert_denied, assert_failed, assert_revoked, command, enforce, enforced, rules,
    unprotected,
};

const CLOSED: u16 = 4444;

fn publish(lab: &Lab, name: &str, addresses: &[IpAddr], ttl: u32) {
    lab.outside().publish(name, Published::Addresses(addresses.into(), ttl));
}

/// Fails unless the origins' latest connection came from the probe's own socket. Returns where it went.
fn reached(lab: &Lab, probe: &mut Probe) -> Result<IpAddr> {
    let own: SocketAddr = probe.echo()?.call("local")?.parse()?;
    let arrival = lab.outside().arrivals().pop().context("nothing arrived")?;
    assert_eq!(arrival.from, (own.ip().to_canonical(), own.port()).into());
    Ok(arrival.to.ip())
}

fn explain(lab: &Lab, to: &str) -> Result<Value> {
    Ok(serde_json::from_str(&command(lab, &format!("explain --json box {to}"))?.success()?)?)
}

#[test]
fn a_name_is_dialled_by_the_workloads_own_socket_on_the_rules_ports_and_for_its_users() -> Result<()>
{
    let lab = Lab::new()?;
    let sandbox = lab.container("box").proxy(Proxy::strict(&["anonymous"])).start()?;
    let agent = enforce(
        &lab,
        &sandbox,
        &[
            "allow: [{name: mine, hosts: ['*.other.test', service.test], ports: [7, 4444], uids: [1000]}]",
            "deny: [{name: mail, hosts: [a.other.test], ports: [25]}]",
        ],
    )?;
    let mut probe = sandbox.probe()?;
    let named = probe.resolve("a.other.test")?;
    assert_eq!(reached(&lab, probe.tcp((named, ECHO).into())?)?, OTHER.v4);
    assert_eq!(probe.call("peer")?, format!("{named}:7"));
    assert!(probe.call("shutdown").and_then(|_| probe.receive())?.is_empty());
    let event = |activity: u8, port: u16| {
        let to = json!({"domain": "a.other.test", "ip": OTHER.v4, "port": port});
        let rule = json!({"name": "mine"});
        agent.wait_for_event(
            &json!({"activity_id": activity, "dst_endpoint": to, "firewall_rule": rule}),
        )
    };
    event(1, ECHO)?;
    let traffic = &event(2, ECHO)?["traffic"];
    assert_eq!((&traffic["bytes_out"], &traffic["bytes_in"]), (&json!(5), &json!(5)));
    for _ in 0..3 {
        assert_eq!(errno(probe.tcp((named, CLOSED).into())), Some(Errno::ECONNREFUSED));
    }
    assert!(event(4, CLOSED)?["status_detail"].to_string().contains("refused"));
    assert_denied(probe.tcp((named, GREETER).into()));
    agent.wait_for_event(
        &json!({"firewall_rule": {"name": "mail"}, "dst_endpoint": {"domain": "a.other.test"}}),
    )?;

    // Another port, another user, the bare address and another name on it are all the proxy's.
    probe.tcp((named, HTTP).into())?.send("GET / HTTP/1.0\r\n\r\n")?.text()?;
    sandbox.probe_as(1001)?.tcp((named, ECHO).into())?.echo()?;
    agent.wait_for_metric("culvert_kernel_tunnels_total", &[], |tunnels| tunnels == 2.0)?;
    probe.tcp(OTHER.v4(ECHO))?.echo()?.dial("other.test", ECHO)?.echo()?;
    let proxied = ["a.other.test:80", "a.other.test:7", "203.0.113.20:7", "other.test:7"];
    assert_eq!(sandbox.proxy_targets()?, proxied);

    // Keepalive probes reach the server, so its silence is noticed.
    probe.tcp((named, ECHO).into())?.echo()?;
    lab.outside().network().ip(&format!("address del {}/32 dev lo", OTHER.v4))?;
    for name in [libc::TCP_KEEPIDLE, libc::TCP_KEEPINTVL, libc::TCP_KEEPCNT] {
        probe.option(libc::IPPROTO_TCP, name, &1_i32.to_ne_bytes())?;
    }
    probe.option(libc::SOL_SOCKET, libc::SO_KEEPALIVE, &1_i32.to_ne_bytes())?;
    assert!(matches!(errno(probe.receive()), Some(Errno::ETIMEDOUT | Errno::EHOSTUNREACH)));

    let service = Ipv4Addr::new(203, 0, 113, 99);
    let top = Cgroup::at(lab.cgroup_root().path().parent().context("no parent")?);
    let _balancer = bpf::balance(&top, service, ORIGIN.v4)?;
    publish(&lab, "service.test", &[service.into()], 60);
    assert_eq!(reached(&lab, probe.dial("service.test", ECHO)?)?, ORIGIN.v4);
    agent.apply(rules(&[]))?;
    assert_failed(probe.receive());
    Ok(())
}

#[test]
fn a_flow_outlives_the_agent_and_other_edits_and_ends_with_its_rule() -> Result<()> {
    const NAMES: [&str; 4] = ["kept.test", "revoked.test", "denied.test", "other.test"];
    const ALLOW: &str = "allow: [{hosts: ['*.test']}]";
    let (lab, sandbox, mut agent) = enforced(&[ALLOW])?;
    let mut flows = [sandbox.probe()?, sandbox.probe()?, sandbox.probe()?, sandbox.probe()?];
    for (probe, name) in flows.iter_mut().zip(NAMES) {
        reached(&lab, probe.dial(name, ECHO)?)?;
    }
    let mut probe = sandbox.probe()?;
    let known = SocketAddr::from((probe.resolve("known.test")?, ECHO));
    let mut all_work = || {
        flows.iter_mut().try_for_each(|flow| flow.echo().map(drop))?;
        reached(&lab, probe.dial("known.test", ECHO)?).map(drop)
    };
    agent.apply(rules(&[ALLOW, "deny: [{ports: [25]}]"]))?;
    all_work()?;
    agent.kill()?;
    all_work()?;
    // The next agent keeps the names known, without a question for them.
    agent.respawn()?;
    agent.wait_until_up()?;
    agent.wait_for_proxy(&sandbox)?;
    agent.kill()?;
    all_work()?;
    agent.respawn()?;
    agent.wait_until_up()?;
    agent.wait_for_proxy(&sandbox)?;
    assert_eq!(agent.metrics()?.sum("culvert_dropped_packets_total", &[]), 0.0);

    agent.apply(rules(&[
        "allow: [{hosts: [kept.test, known.test, denied.test, other.test]}]",
        "deny: [{hosts: [denied.test, known.test]}, {name: range, cidrs: [203.0.113.16/28]}]",
    ]))?;
    assert_denied(probe.tcp(known));
    let [kept, cut @ ..] = &mut flows;
    for (flow, name) in cut.iter_mut().zip(&NAMES[1..]) {
        assert_revoked(flow);
        agent.wait_for_event(&json!({"activity_id": 3, "dst_endpoint": {"domain": name}}))?;
    }
    kept.echo().map(drop)
}

#[test]
fn public_only_refuses_a_name_without_a_public_address() -> Result<()> {
    const PRIVATE: [&str; 6] =
        ["10.77.0.1", "127.0.0.1", "100.65.0.30", "::ffff:10.77.0.1", "fd77::1", "64:ff9b::a4d:1"];
    let (lab, sandbox) = unprotected()?;
    for (index, address) in PRIVATE.iter().enumerate() {
        publish(&lab, &format!("{index}.test"), &[address.parse()?], 60);
    }
    publish(&lab, "given.test", &[PRIVATE[0].parse()?], 60);
    publish(&lab, "mixed.test", &[PRIVATE[0].parse()?, ORIGIN.v4.into()], 60);
    let resolve = "dns: {resolve: [given.test]}";
    let agent = enforce(&lab, &sandbox, &[resolve, "allow: [{hosts: ['*.test']}]"])?;
    let (mut probe, mut open) = (sandbox.probe()?, sandbox.probe()?);
    reached(&lab, open.dial("0.test", ECHO)?)?;
    reached(&lab, probe.dial("given.test", ECHO)?)?;

    agent.apply(rules(&[resolve, "allow: [{name: web, hosts: ['*.test'], publicOnly: true}]"]))?;
    assert_revoked(&mut open);
    let tap = lab.outside().tap()?;
    for name in (0..PRIVATE.len()).map(|index| format!("{index}.test")).chain(["given.test".into()])
    {
        let address = ask(&mut probe, &name, TYPE::A)?.addresses[0];
        assert_denied(probe.tcp((address, ECHO).into()));
        let pattern = json!({"activity_id": 5, "dst_endpoint": {"domain": name}});
        let (event, said) = (agent.wait_for_event(&pattern)?, explain(&lab, &format!("{name}:7"))?);
        assert!(event["status_detail"].to_string().contains("publicOnly"), "{event}");
        assert_eq!(
            (&event["firewall_rule"]["name"], &said["verdict"]),
            (&json!("web"), &json!("deny"))
        );
        assert!(said["reason"].to_string().contains("publicOnly"), "{said}");
    }
    let suggested = command(&lab, "suggest box")?;
    assert!((suggested.stdout + &suggested.stderr).contains("publicOnly"));
    assert!(tap.take()?.iter().all(|packet| packet.port == 53));
    assert_eq!(reached(&lab, probe.dial("mixed.test", ECHO)?)?, ORIGIN.v4);
    assert_eq!(explain(&lab, "mixed.test:7")?["verdict"], "allow");
    Ok(())
}

culvert_tests::also_gvisor!(
    a_flow_outlives_the_agent_and_other_edits_and_ends_with_its_rule,
    public_only_refuses_a_name_without_a_public_address,
);
