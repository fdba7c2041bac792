//! Names and questions that get no synthetic address, and failures whose remedy is a setting.

use std::net::IpAddr;

use anyhow::Result;
use culvert_tests::network::OTHER;
use culvert_tests::outside::dns::{RCODE, TYPE};
use culvert_tests::outside::{ECHO, PAGE};
use culvert_tests::{Container, Lab, Proxy, also_relay_only, apply, errno};
use serde_json::json;

use crate::support::{ask, command, enforce, enforced, rules, synthetic_address};

const SERVER: &str = "nameserver 203.0.113.53\n";
const CLUSTER: &str =
    "search team.svc.cluster.local svc.cluster.local cluster.local\noptions ndots:5\n";

/// A container behind the strict proxy, with a search path and a host name.
fn named(lab: &Lab, search: &str, host_name: &'static str) -> Result<Container> {
    let sandbox = lab.container("box").resolv_conf(&format!("{SERVER}{search}"));
    sandbox
        .proxy(Proxy::strict(&[]))
        .edit_spec(move |spec| spec["hostname"] = host_name.into())
        .start()
}

#[test]
fn a_reserved_name_does_not_exist_whatever_the_search_path() -> Result<()> {
    for search in ["", "search corp.example.com\n", CLUSTER] {
        let lab = Lab::new()?;
        let sandbox = named(&lab, search, "sandbox")?;
        let _agent = enforce(&lab, &sandbox, &[])?;
        let mut probe = sandbox.probe()?;
        for name in ["probe.invalid", "a.b.onion", "name.alt"] {
            assert!(errno(probe.resolve(name)).is_some(), "{name} with {search}");
            assert_eq!(ask(&mut probe, name, TYPE::AAAA)?.code, RCODE::NameError);
        }
        for name in ["a.test", "a.internal", "a.local", "a.home.arpa", "invalid.example.com"] {
            synthetic_address(&ask(&mut probe, name, TYPE::A)?);
        }
    }
    Ok(())
}

#[test]
fn a_reserved_name_is_looked_up_only_under_dns_resolve() -> Result<()> {
    let (lab, sandbox, _agent) = enforced(&["dns: {resolve: [listed.alt]}"])?;
    for name in ["listed.alt", "other.alt"] {
        ask(&mut sandbox.probe()?, name, TYPE::A)?;
    }
    assert_eq!(lab.outside().questions(), ["listed.alt"]);
    let answer = command(&lab, "explain --json box other.alt:443")?.success()?;
    assert!(answer.contains("the standards reserve the name"), "{answer}");
    Ok(())
}

#[test]
fn the_sandboxs_host_name_gives_its_own_addresses() -> Result<()> {
    let lab = Lab::new()?;
    let sandbox = named(&lab, CLUSTER, "Worker-0")?;
    let agent = enforce(&lab, &sandbox, &[])?;
    let (mut probe, own) = (sandbox.probe()?, sandbox.host());
    for name in ["worker-0", "worker-0.team.svc.cluster.local"] {
        assert_eq!(ask(&mut probe, name, TYPE::A)?.addresses, [own.v4]);
        assert_eq!(ask(&mut probe, name, TYPE::AAAA)?.addresses, [own.v6]);
    }
    let address = probe.resolve("worker-0")?;
    probe.listen((address, 8000).into())?;
    synthetic_address(&ask(&mut probe, "worker-0.example.com", TYPE::A)?);
    command(&lab, "explain --expect local box worker-0:8000")?.success()?;

    agent.apply(rules(&["deny: [{hosts: [worker-0]}]"]))?;
    assert_eq!(ask(&mut probe, "worker-0", TYPE::A)?.code, RCODE::NameError);
    Ok(())
}

/// A pod's host name is in its `/etc/hosts`, and a Service may have the same name.
#[test]
fn a_host_name_that_etc_hosts_lists_hides_no_service() -> Result<()> {
    let lab = Lab::new()?;
    let sandbox = named(&lab, CLUSTER, "sandbox")?;
    let _agent = enforce(&lab, &sandbox, &[])?;
    synthetic_address(&ask(&mut sandbox.probe()?, "sandbox.team.svc.cluster.local", TYPE::A)?);
    Ok(())
}

#[test]
fn a_resolved_names_addresses_share_one_connect_until_a_rule_names_it() -> Result<()> {
    const RESOLVE: &str = "dns: {resolve: [other.test]}";
    let (lab, sandbox, agent) = enforced(&[RESOLVE])?;
    let mut probe = sandbox.probe()?;
    let mut dial_each = || {
        [TYPE::A, TYPE::AAAA].into_iter().try_for_each(|kind| {
            let address = ask(&mut probe, "other.test", kind)?.addresses[0];
            probe.tcp((address, ECHO).into())?.echo().map(drop)
        })
    };
    dial_each()?;
    let answer = command(&lab, "explain box other.test:7")?.success()?;
    assert!(answer.contains("one CONNECT") && answer.contains("a rule with hosts"), "{answer}");

    agent.apply(rules(&[RESOLVE, "allow: [{hosts: [other.test]}]"]))?;
    dial_each()?;
    let reached: Vec<_> = lab.outside().arrivals().iter().map(|one| one.to.ip()).collect();
    assert_eq!(reached[2..], [IpAddr::from(OTHER.v4), OTHER.v6.into()]);
    assert_eq!(sandbox.proxy_targets()?, ["other.test:7"; 2]);
    Ok(())
}

#[test]
fn an_empty_answer_raises_an_event_and_suggest_offers_dns_resolve() -> Result<()> {
    const SERVICE: &str = "_pg._tcp.db.team.svc.cluster.local";
    let lab = Lab::new()?;
    let sandbox = named(&lab, CLUSTER, "sandbox")?;
    let agent = enforce(&lab, &sandbox, &[])?;
    let mut probe = sandbox.probe()?;
    for kind in [TYPE::A, TYPE::AAAA, TYPE::HTTPS, TYPE::SVCB, TYPE::PTR] {
        ask(&mut probe, "ordinary.test", kind)?;
    }
    let asked = [("_db._tcp.a.test", TYPE::SRV), (SERVICE, TYPE::SRV), ("a.test", TYPE::TXT)];
    for (name, kind) in asked {
        let reply = ask(&mut probe, name, kind)?;
        assert_eq!((reply.code, reply.records), (RCODE::NoError, 0));
        let detail =
            format!("the {kind:?} answer is empty, since the name is not under dns.resolve");
        agent
            .wait_for_event(&json!({"dst_endpoint": {"domain": name}, "status_detail": detail}))?;
    }
    assert!(agent.events()?.iter().all(|event| event["dst_endpoint"]["domain"] != "ordinary.test"));

    let policy = command(&lab, "suggest box")?.success()?;
    let wanted = format!(r#"resolve: ["_db._tcp.a.test", "{SERVICE}", a.test]"#);
    assert!(policy.contains(&wanted), "{policy}");
    agent.apply(format!("{}\n---\n{policy}", rules(&[])))?;
    assert_eq!(ask(&mut probe, "a.test", TYPE::TXT)?.records, 1);
    Ok(())
}

/// Fetches a page over plain HTTP through a proxy that allows CONNECT only to port 443.
fn refused_port(proxy: Proxy, file: &str, lines: &str, setting: &str) -> Result<()> {
    let lab = Lab::new()?;
    proxy.command_line(&lab)?;
    lab.share(file, lines.to_owned() + &std::fs::read_to_string(lab.shared().join(file))?)?;
    let sandbox = lab.container("box").proxy(proxy).start()?;
    let agent = enforce(&lab, &sandbox, &[])?;
    sandbox.curl("http://origin.test/")?.failure()?;
    let event = agent.wait_for_event(&json!({"status_code": "403"}))?;
    let hint = format!("check that {setting} has port 80");
    assert!(event["status_detail"].to_string().contains(&hint), "{event}");

    let policy = command(&lab, "suggest box")?.success()?;
    agent.apply(format!("{}\n---\n{policy}", rules(&[])))?;
    assert_eq!(sandbox.curl("http://origin.test/")?.success()?, PAGE);
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn a_port_that_squid_refuses_is_reported_with_its_setting() -> Result<()> {
    let stock = "acl SSL_ports port 443\nhttp_access deny CONNECT !SSL_ports\n";
    refused_port(Proxy::Squid, "squid.conf", stock, "squid's SSL_ports")
}

#[apply(also_relay_only!)]
#[test]
fn a_port_that_tinyproxy_refuses_is_reported_with_its_setting() -> Result<()> {
    refused_port(Proxy::Tinyproxy, "tinyproxy.conf", "ConnectPort 443\n", "tinyproxy's ConnectPort")
}

culvert_tests::also_gvisor!(
    a_reserved_name_is_looked_up_only_under_dns_resolve,
    a_resolved_names_addresses_share_one_connect_until_a_rule_names_it,
    an_empty_answer_raises_an_event_and_suggest_offers_dns_resolve,
);
