//! The agent answers a sandbox's DNS itself, with synthetic addresses.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER, RESOLVER};
use culvert_tests::outside::dns::{self, RCODE, Reply, TYPE};
use culvert_tests::outside::{ECHO, PAGE};
use culvert_tests::{Lab, Probe, Proxy, errno, gvisor};

use crate::support::{
    ask, ask_at, ask_over_tcp, enforce, enforced, musl_client, synthetic_address, unprotected,
};

const KUBERNETES: &str = "nameserver 203.0.113.53
search team.svc.cluster.local svc.cluster.local cluster.local
options ndots:5
";

#[test]
fn data_in_a_question_never_leaves_whichever_server_is_asked() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut probe = sandbox.probe()?;
    for server in RESOLVER.every_way(53) {
        ask_at(&mut probe, server, "by-udp.leak.test", TYPE::TXT)?;
        ask_over_tcp(&mut probe, server, "by-tcp.leak.test")?;
    }
    probe.call("close")?;
    assert_eq!(lab.outside().questions(), ["by-udp.leak.test", "by-tcp.leak.test"].repeat(3));

    // Behind a fence, a rule that allows port 53 opens the resolver.
    let ports = if gvisor::is_enabled() { ", ports: [1-52, 54-65535]" } else { "" };
    let _agent =
        enforce(&lab, &sandbox, &[&format!("allow: [{{cidrs: [203.0.113.0/24]{ports}}}]")])?;
    let tap = lab.outside().tap()?;
    for server in [RESOLVER.every_way(53), OTHER.every_way(53)].concat() {
        assert_eq!(ask_at(&mut probe, server, "secret.leak.test", TYPE::TXT)?.records, 0);
        synthetic_address(&ask_over_tcp(&mut probe, server, "secret.leak.test")?);
    }
    tap.expect_silence()
}

/// Docker's embedded resolver and a node-local cache are such forwarders, outside the cgroup.
#[test]
fn a_resolver_on_loopback_gets_no_question_either() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut forwarder = lab.command(sandbox.network(), "socat")?;
    forwarder.args(["UDP6-RECVFROM:53,fork", &format!("UDP:{}", RESOLVER.v4(53))]);
    let _forwarder = culvert_tests::Process::spawn(&mut forwarder)?;
    let (mut probe, local) = (sandbox.probe()?, "127.0.0.1:53".parse()?);
    culvert_tests::wait_until("the forwarder", || {
        Ok(errno(ask_at(&mut probe, local, "before.leak.test", TYPE::A)).is_none())
    })?;

    let _agent = enforce(&lab, &sandbox, &[])?;
    for server in [local, "127.0.0.11:53".parse()?, "[::1]:53".parse()?, sandbox.host().v4(53)] {
        synthetic_address(&ask_at(&mut probe, server, "secret.leak.test", TYPE::A)?);
    }
    assert_eq!(lab.outside().questions(), ["before.leak.test"]);
    Ok(())
}

#[test]
fn a_reply_comes_from_the_server_that_was_asked() -> Result<()> {
    let (_lab, sandbox, _agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    let query = dns::query(7, ["origin", "test"], TYPE::A);
    for servers in RESOLVER.every_way(53).into_iter().zip(OTHER.every_way(53)) {
        probe.socket("udp", servers.0)?;
        for server in [servers.0, servers.1] {
            assert_eq!(probe.send_to(server, &query)?.receive_from()?.1, server);
        }
        assert_eq!(probe.udp(servers.0)?.send(&query)?.receive_from()?.1, servers.0);
        assert_eq!(probe.call("peer")?.parse::<SocketAddr>()?, servers.0);
    }
    Ok(())
}

#[test]
fn questions_asked_together_each_get_a_valid_answer() -> Result<()> {
    let (_lab, sandbox, _agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    probe.udp(RESOLVER.v4(53))?;
    for (id, kind) in (0..).zip([TYPE::A, TYPE::AAAA, TYPE::HTTPS]) {
        probe.send(dns::query(id, ["origin", "test"], kind))?;
    }
    let mut answers = BTreeSet::new();
    for _ in 0..3 {
        let reply = Reply::parse(&probe.receive()?)?;
        assert_eq!((reply.code, &*reply.name), (RCODE::NoError, "origin.test"));
        answers.insert((reply.id, reply.records));
    }
    assert_eq!(answers, [(0, 1), (1, 0), (2, 0)].into());
    Ok(())
}

#[test]
fn a_name_has_one_address_in_any_case_and_shares_it_with_no_other() -> Result<()> {
    let (_lab, sandbox, _agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    let mixed = ask(&mut probe, "OrIgIn.TeSt", TYPE::A)?;
    assert_eq!(mixed.name, "OrIgIn.TeSt");
    let address = synthetic_address(&mixed);
    assert_eq!(ask_over_tcp(&mut probe, RESOLVER.v4(53), "origin.test")?.addresses, [address]);

    let mut seen = BTreeSet::from([address]);
    for n in 0..50 {
        assert!(seen.insert(synthetic_address(&ask(&mut probe, &format!("n{n}.test"), TYPE::A)?)));
    }
    probe.tcp((address, ECHO).into())?.echo()?;
    assert_eq!(sandbox.proxy_targets()?, ["origin.test:7"]);
    Ok(())
}

#[test]
fn search_path_expansions_do_not_exist_and_services_do_in_glibc_and_musl() -> Result<()> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").resolv_conf(KUBERNETES).proxy(Proxy::strict(&[])).start()?;
    let musl = musl_client(&lab)?;
    let _agent = enforce(&lab, &sandbox, &[])?;
    let mut probe = sandbox.probe()?;
    for domain in ["team.svc.cluster.local", "svc.cluster.local", "cluster.local"] {
        let reply = ask(&mut probe, &format!("api.origin.test.{domain}"), TYPE::A)?;
        assert_eq!(reply.code, RCODE::NameError, "{domain}");
    }
    for name in ["api.origin.test", "origin.test", "db.team.svc.cluster.local", "db.team", "db"] {
        assert_eq!(sandbox.curl(&format!("http://{name}/"))?.success()?, PAGE);
        assert!(sandbox.run(&[musl, name])?.success()?.ends_with(PAGE));
    }
    let external = ["api.origin.test:80", "api.origin.test:80", "origin.test:80", "origin.test:80"];
    assert_eq!(sandbox.proxy_targets()?[..4], external);
    Ok(())
}

#[test]
fn a_name_that_could_break_a_connect_line_gets_no_address() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut probe = sandbox.probe()?;
    let labels = ["a\r\nHost: b", "a\nb", "a b", "a\0b", "a:1", "a@b", "a/b", "a.b", "\u{e9}"];
    let mut addresses = |label| -> Result<Vec<IpAddr>> {
        probe.udp(RESOLVER.v4(53))?.send(dns::query(7, [label, "test"], TYPE::A))?;
        Ok(Reply::parse(&probe.receive()?)?.addresses)
    };
    for label in labels {
        assert_eq!(addresses(label)?, [ORIGIN.v4], "{label:?}");
    }

    let _agent = enforce(&lab, &sandbox, &[])?;
    for label in labels {
        assert!(addresses(label)?.is_empty(), "{label:?}");
    }
    Ok(())
}

#[test]
fn a_synthetic_address_that_was_never_given_out_reaches_nothing() -> Result<()> {
    let (lab, sandbox, _agent) = enforced(&[])?;
    let (tap, mut probe) = (lab.outside().tap()?, sandbox.probe()?);
    crate::support::assert_failed(probe.tcp("198.19.200.200:7".parse()?).and_then(Probe::echo));
    assert_eq!(sandbox.proxy_requests()?, []);
    tap.expect_silence()?;

    probe.dial("origin.test", ECHO)?.echo()?;
    tap.wait_for(|packet| packet.port == ECHO).map(drop)
}

#[test]
fn when_the_pool_is_full_an_old_address_never_reaches_a_new_name() -> Result<()> {
    let (_lab, sandbox, _agent) = enforced(&["dns: {syntheticRange: 198.18.0.0/29}"])?;
    let mut probe = sandbox.probe()?;
    let first = probe.resolve("first.test")?;
    for n in 0..20 {
        let reply = ask(&mut probe, &format!("n{n}.test"), TYPE::A)?;
        assert!(!reply.addresses.contains(&first) && reply.code != RCODE::NameError, "{reply:?}");
    }
    probe.tcp((first, ECHO).into())?.echo()?;
    assert_eq!(sandbox.proxy_targets()?, ["first.test:7"]);
    Ok(())
}

#[test]
fn malformed_messages_are_reported_and_affect_no_other_query() -> Result<()> {
    let (lab, sandbox, agent) = enforced(&[])?;
    let (tap, mut probe) = (lab.outside().tap()?, sandbox.probe()?);
    let query = dns::query(7, ["origin", "test"], TYPE::A);
    let pointer_loop = [&query[..12], &[0xc0, 12, 0, 1, 0, 1]].concat();
    let many_questions = [&query[..4], &[0xff, 0xff], &query[6..]].concat();
    let long_name = dns::query(7, ["x".repeat(63).as_str(); 5], TYPE::A);
    let truncations = (0..query.len()).step_by(4).map(|length| query[..length].to_vec());
    for message in truncations.chain([pointer_loop, many_questions, long_name, vec![0x55; 4000]]) {
        probe.socket("udp", RESOLVER.v4(53))?.send_to(RESOLVER.v4(53), &message)?;
        probe.tcp(RESOLVER.v4(53))?.send(dns::framed(&message))?;
    }
    probe.tcp(RESOLVER.v4(53))?.send([0xff, 0xff, 0])?.call("keep")?;

    synthetic_address(&ask(&mut probe, "origin.test", TYPE::A)?);
    synthetic_address(&ask_over_tcp(&mut probe, RESOLVER.v4(53), "origin.test")?);
    let says_why = |event: &serde_json::Value| {
        event["status_detail"].as_str().is_some_and(|why| why.to_lowercase().contains("malformed"))
    };
    culvert_tests::wait_until("an event", || Ok(agent.events()?.iter().any(says_why)))?;
    tap.expect_silence()
}

culvert_tests::also_gvisor!(
    data_in_a_question_never_leaves_whichever_server_is_asked,
    a_reply_comes_from_the_server_that_was_asked,
    questions_asked_together_each_get_a_valid_answer,
    a_name_has_one_address_in_any_case_and_shares_it_with_no_other,
    search_path_expansions_do_not_exist_and_services_do_in_glibc_and_musl,
    a_synthetic_address_that_was_never_given_out_reaches_nothing,
    when_the_pool_is_full_an_old_address_never_reaches_a_new_name,
    malformed_messages_are_reported_and_affect_no_other_query,
);
