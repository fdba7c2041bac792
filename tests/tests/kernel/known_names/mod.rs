//! The kernel answers the DNS questions that the agent has answered before.

mod seeded;

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, Result};
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::dns::{self, RCODE, TYPE};
use culvert_tests::outside::{ECHO, PAGE};
use culvert_tests::{Agent, Container, Lab, Probe, Proxy, bpf, errno, wait_until};
use nix::errno::Errno;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::differential::resolvers;
use crate::support::{ask, assert_reset, rules, selecting_boxes, synthetic_address};
use crate::tunnels::configure;

const SERVER: &str = "nameserver 203.0.113.53\n";
const CLUSTER: &str =
    "search team.svc.cluster.local svc.cluster.local cluster.local\noptions ndots:5\n";
const SPEC: &str = "dns: {resolve: [other.test], upstreams: [203.0.113.53]}";
const NAMES: [&str; 7] = [
    "origin.test",
    "Api.Example.com",
    "db",
    "db.team",
    "db.x.svc.cluster.local",
    "other.test",
    "a.alt",
];

fn counted(agent: &Agent) -> Result<[f64; 5]> {
    let metrics = agent.metrics()?;
    let results = ["synthetic", "resolved", "empty", "expansion", "denied"];
    Ok(results.map(|result| metrics.sum("culvert_dns_queries_total", &[("result", result)])))
}

fn look_up_all(sandbox: &Container) -> Result<String> {
    let each = |resolver| {
        let program = format!("/shared/{resolver}");
        sandbox.run(&[&["env", "GODEBUG=netdns=go", &program][..], &NAMES].concat())?.success()
    };
    resolvers::ALL.into_iter().map(each).collect()
}

#[track_caller]
fn assert_unknown(probe: &mut Probe, name: &str, kind: TYPE) {
    assert_eq!(errno(ask(probe, name, kind)), Some(Errno::ECONNREFUSED), "{name}");
}

#[test]
fn known_names_resolve_and_connect_with_no_agent_and_follow_the_rules() -> Result<()> {
    let lab = Lab::new()?;
    let builder = lab.container("box").resolv_conf(&format!("{SERVER}{CLUSTER}"));
    let sandbox = builder.proxy(Proxy::strict(&[])).start()?;
    resolvers::build(&lab)?;
    let setup = lab.agent(&rules(&[SPEC])).args(&["--handshake-timeout", "4"]);
    let (mut agent, mut probe) = (setup.start()?, sandbox.probe()?);
    assert_eq!(agent.wait_for_proxy(&sandbox)?["dns"]["by"], "kernel");
    let (answers, once) = (look_up_all(&sandbox)?, counted(&agent)?);
    agent.kill()?;
    assert_eq!(look_up_all(&sandbox)?, answers);
    assert_unknown(&mut probe, "new.test", TYPE::A);
    assert_unknown(&mut probe, "origin.test", TYPE::SRV);

    // The next agent counts what the kernel did, and keeps the names under its own rules.
    agent.restart()?;
    agent.wait_for_proxy(&sandbox)?;
    assert_eq!(counted(&agent)?, once.map(|count| 2.0 * count));
    let silent = probe.resolve("silent.proxy.test")?;
    agent.apply(rules(&[SPEC, "deny: [{hosts: [api.example.com]}]"]))?;
    assert_eq!(ask(&mut probe, "api.example.com", TYPE::A)?.code, RCODE::NameError);
    agent.wait_for_event(&json!({"dst_endpoint": {"domain": "api.example.com"}}))?;
    agent.apply(rules(&[SPEC, "deny: [{hosts: [api.example.com, db.x.svc.cluster.local]}]"]))?;
    agent.kill()?;
    assert_eq!(errno(probe.resolve("db.x.svc.cluster.local")), Some(Errno::ENOENT));
    assert_eq!(ask(&mut probe, "db.x.svc.cluster.local", TYPE::A)?.code, RCODE::NameError);
    assert_eq!(sandbox.curl("http://origin.test/")?.success()?, PAGE);
    assert_eq!(probe.resolve("other.test")?, OTHER.v4);
    probe.tcp(OTHER.v4(ECHO))?.echo()?;
    assert_eq!(sandbox.proxy_targets()?, ["origin.test:80", "other.test:7"]);

    // With no agent to time it out, a handshake still ends.
    assert_reset(probe.tcp((silent, 443).into())?.echo());
    Ok(())
}

#[test]
fn answers_follow_the_order_of_questions_and_the_sandboxs_files() -> Result<()> {
    let lab = Lab::new()?;
    let builder = lab.container("box").resolv_conf(&format!("{SERVER}{CLUSTER}"));
    let builder = builder.writable_resolv_conf().edit_spec(|spec| spec["hostname"] = "old".into());
    let sandbox = builder.proxy(Proxy::strict(&[])).start()?;
    let setup = lab.agent(&rules(&[])).args(&["--audit-interval", "1"]);
    let (mut agent, mut probe) = (setup.start()?, sandbox.probe()?);
    agent.wait_for_proxy(&sandbox)?;
    let mut code = |name: &str| anyhow::Ok(ask(&mut probe, name, TYPE::A)?.code);
    let [a, b] = ["a", "b"].map(|name| {
        ["team.svc", "svc"].map(|domain| format!("{name}.other.{domain}.cluster.local"))
    });

    // A Service's name is an expansion only just after the first expansion of the same stem.
    assert_eq!([code(&a[1])?, code(&a[0])?], [RCODE::NoError, RCODE::NameError]);
    assert_eq!(code(&b[0])?, RCODE::NameError);
    agent.signal(Signal::SIGSTOP)?;
    std::thread::sleep(std::time::Duration::from_millis(5100));
    assert_eq!(code(&a[1])?, RCODE::NoError);
    assert_eq!([code(&a[0])?, code(&a[1])?], [RCODE::NameError; 2]);
    // The agent knows that also when only the kernel has seen the first.
    assert_eq!(code(&b[0])?, RCODE::NameError);
    agent.signal(Signal::SIGCONT)?;
    assert_eq!(code(&b[1])?, RCODE::NameError);

    std::fs::write(format!("/proc/{}/root/etc/resolv.conf", sandbox.pid()), SERVER)?;
    wait_until("the new search path", || Ok(code(&a[0])? == RCODE::NoError))?;
    let own = [sandbox.host().v4];
    assert_eq!(ask(&mut probe, "old", TYPE::A)?.addresses, own);
    synthetic_address(&ask(&mut probe, "new", TYPE::A)?);
    let mut rename = lab.on_node("nsenter")?;
    rename.arg(format!("--uts=/proc/{}/ns/uts", sandbox.pid())).args(["hostname", "new"]);
    culvert_tests::run(&mut rename)?.success()?;
    wait_until("the new host name", || Ok(ask(&mut probe, "new", TYPE::A)?.addresses == own))?;
    synthetic_address(&ask(&mut probe, "old", TYPE::A)?);

    // A firewall that would drop the kernel's replies hands the questions back to the agent.
    let rule = "type filter hook input priority 0; udp dport 1-65535 ct state invalid drop;";
    configure(&lab, &sandbox, &format!("nft 'table inet pod {{ chain in {{ {rule} }}; }}'"))?;
    agent.wait_for_sandbox(&sandbox, |status| status["dns"]["by"] == "agent")?;
    synthetic_address(&ask(&mut probe, "old", TYPE::A)?);
    assert!(!configure(&lab, &sandbox, "tc filter show dev lo egress")?.contains("dns"));
    Ok(())
}

/// The agent's UDP listeners on 127.0.0.1 in a sandbox's network namespace.
fn listeners(sandbox: &Container) -> Result<Vec<SocketAddr>> {
    let table = std::fs::read_to_string(format!("/proc/{}/net/udp", sandbox.pid()))?;
    let ports = table.lines().filter_map(|line| line.split_once(": 0100007F:")?.1.get(..4));
    ports.map(|port| Ok((Ipv4Addr::LOCALHOST, u16::from_str_radix(port, 16)?).into())).collect()
}

#[test]
fn a_neighbour_in_the_same_namespace_can_neither_read_nor_push_out_an_entry() -> Result<()> {
    const FLOOD: usize = 6400;
    let lab = Lab::new()?;
    let quiet = lab.container("box-quiet").start()?;
    let mut agent = lab.agent(&selecting_boxes(&[])).start()?;
    agent.wait_for_state(&quiet, "enforced")?;
    let listener = *listeners(&quiet)?.first().context("no listener")?;
    let (mut own, question) = (quiet.probe()?, dns::query(7, ["origin", "test"], TYPE::A));
    own.udp(listener)?.send(&question)?.receive()?;
    let address = synthetic_address(&ask(&mut own, "secret.test", TYPE::A)?);

    let hostile = lab.container("box-hostile").in_network_of(&quiet).start()?;
    agent.wait_for_state(&hostile, "enforced")?;
    let mut probe = hostile.probe()?;
    probe.udp(listener)?.send(&question)?.call("timeout 300")?;
    assert_eq!(errno(probe.receive()), Some(Errno::EAGAIN));
    probe.udp(ORIGIN.v4(53))?;
    for index in 0..FLOOD {
        probe.send(dns::query(7, [&*format!("n{index}"), "test"], TYPE::AAAA))?.receive()?;
    }
    assert!(bpf::entries(&lab, "DNS_NAMES")? < FLOOD);

    agent.kill()?;
    assert_eq!(ask(&mut own, "secret.test", TYPE::A)?.addresses, [address]);
    assert_unknown(&mut probe, "secret.test", TYPE::AAAA);
    assert_unknown(&mut probe, "n0.test", TYPE::AAAA);
    assert_eq!(ask(&mut probe, &format!("n{}.test", FLOOD - 1), TYPE::AAAA)?.code, RCODE::NoError);
    Ok(())
}
