//! How `allow`, `deny` and `proxy` decide a connection.

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::{ECHO, GREETER, HTTP, PAGE, QUIC, SINK};
use culvert_tests::{Lab, Proxy, also_relay_only, apply, policy, wait_until};

use crate::support::{
    ALLOW_ECHO, assert_denied, enforce, enforced, gets_out, rules, selecting_boxes, unprotected,
};

#[test]
fn an_allowed_destination_is_reached_directly_in_both_protocols() -> Result<()> {
    let (_lab, sandbox, _agent) = enforced(&[ALLOW_ECHO])?;
    let mut probe = sandbox.probe()?;
    for peer in ORIGIN.every_way(ECHO) {
        probe.tcp(peer)?.echo()?.udp(peer)?.echo()?;
        assert_eq!(probe.socket("udp", peer)?.send_to(peer, "marco")?.receive_from()?.1, peer);
    }
    assert_eq!(sandbox.proxy_requests()?, []);
    Ok(())
}

#[test]
fn a_rule_allows_only_what_meets_all_its_fields() -> Result<()> {
    let allow = "allow: [{cidrs: [203.0.113.8/30], ports: [5-9], protocols: [tcp]},
        {cidrs: [203.0.113.10], ports: [443], uids: [2000]}]";
    let (_lab, sandbox, _agent) = enforced(&[allow])?;
    let mut probe = sandbox.probe()?;
    probe.tcp(ORIGIN.v4(ECHO))?.echo()?.tcp(ORIGIN.v4(SINK))?;
    probe.tcp(ORIGIN.v4(GREETER))?.text()?;
    probe.tcp(OTHER.v4(ECHO))?.echo()?;
    assert_eq!(sandbox.proxy_targets()?, ["203.0.113.10:25", "203.0.113.20:7"]);

    assert_denied(probe.datagram(ORIGIN.v4(ECHO)));
    assert_denied(probe.datagram(ORIGIN.v4(QUIC)));
    sandbox.probe_as(2000)?.udp(ORIGIN.v4(QUIC))?.echo()?;
    Ok(())
}

#[test]
fn deny_beats_a_narrower_allow_from_another_policy() -> Result<()> {
    let (lab, sandbox, agent) = enforced(&[ALLOW_ECHO])?;
    let mut probe = sandbox.probe()?;
    assert!(gets_out(&mut probe)?);

    let baseline = policy::named("baseline", "/*", &[r#"deny: [{cidrs: [0.0.0.0/0, "::/0"]}]"#]);
    agent.apply([rules(&[ALLOW_ECHO]), baseline].join("---\n"))?;
    let tap = lab.outside().tap()?;
    for peer in ORIGIN.every_way(ECHO) {
        assert_denied(probe.tcp(peer));
        assert_denied(probe.datagram(peer));
    }
    tap.expect_silence()
}

#[test]
fn a_denied_port_is_denied_by_name_too() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut probe = sandbox.probe()?;
    probe.dial("mail.test", GREETER)?.text()?;
    let _agent = enforce(&lab, &sandbox, &["deny: [{ports: [25]}]"])?;
    assert_denied(probe.dial("mail.test", GREETER));
    assert_eq!(sandbox.proxy_requests()?, []);
    Ok(())
}

#[test]
fn without_redirection_only_cooperative_clients_get_through() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut probe = sandbox.probe()?;
    probe.tcp(ORIGIN.v4(HTTP))?;
    let agent = lab.agent(&selecting_boxes(&[r#"proxy: {container: "*", redirect: false}"#]));
    let agent = agent.start()?;
    agent.wait_for_proxy(&sandbox)?;

    ORIGIN.every_way(HTTP).into_iter().for_each(|peer| assert_denied(probe.tcp(peer)));
    let curl = ["curl", "-sSpx", "127.0.0.1:3128", "http://origin.test/"];
    assert_eq!(sandbox.run(&curl)?.success()?, PAGE);

    let (mut resolver, local) = (sandbox.probe()?, "127.0.0.1:53".parse()?);
    resolver.socket("udp", local)?.call(format!("bind {local}"))?;
    probe.udp(local)?.send("marco")?;
    assert_eq!(resolver.text()?, "marco");
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn the_proxy_may_listen_on_another_address() -> Result<()> {
    for address in ["[::1]:8888", "127.0.0.9:8888"] {
        let lab = Lab::new()?;
        let listen = format!("listen={address}");
        let sandbox = lab.container("box").first_process(&["lab-proxy", &listen]).start()?;
        wait_until("the proxy", || sandbox.network().listens_on(8888))?;
        let spec = format!(r#"proxy: {{address: "{address}", container: "*"}}"#);
        let agent = lab.agent(&selecting_boxes(&[&spec])).start()?;
        agent.wait_for_proxy(&sandbox)?;

        let mut probe = sandbox.probe()?;
        probe.dial("origin.test", ECHO)?.echo()?.tcp(ORIGIN.v6(ECHO))?.echo()?;
        assert_eq!(sandbox.proxy_targets()?, ["origin.test:7", "[2001:db8::a]:7"]);
    }
    Ok(())
}

#[test]
fn each_sandbox_gets_its_own_rules_names_and_proxy() -> Result<()> {
    let (lab, first) = unprotected()?;
    let second = lab.container("box2").proxy(Proxy::strict(&[])).start()?;
    let extra = policy::named("extra", "/box2", &[ALLOW_ECHO]);
    let agent = lab.agent(&[rules(&[]), extra].join("---\n")).start()?;
    assert_eq!(agent.wait_for_proxy(&first)?["policies"], serde_json::json!(["lab"]));
    agent.wait_for_proxy(&second)?;

    let (mut one, mut two) = (first.probe()?, second.probe()?);
    assert!(!gets_out(&mut one)? && gets_out(&mut two)?);
    one.dial("one.test", ECHO)?.echo()?;
    two.dial("two.test", ECHO)?.echo()?;
    assert_eq!(first.proxy_targets()?, ["one.test:7"]);
    assert_eq!(second.proxy_targets()?, ["two.test:7"]);
    Ok(())
}

#[test]
fn the_last_of_ten_thousand_rules_decides_like_the_first() -> Result<()> {
    let filler = (0..9_999)
        .map(|n| format!("- {{cidrs: [172.16.{}.{}], ports: [{}]}}\n", n / 250, n % 250, 1000 + n));
    let allow =
        format!("allow:\n{}- {{cidrs: [203.0.113.10], ports: [7]}}", String::from_iter(filler));
    let (_lab, sandbox, _agent) = enforced(&[&allow])?;
    let mut probe = sandbox.probe()?;
    assert!(gets_out(&mut probe)?);
    probe.datagram("172.16.0.0:1000".parse()?)?;
    assert_denied(probe.datagram("172.16.0.0:1001".parse()?));
    Ok(())
}

culvert_tests::also_gvisor!(
    an_allowed_destination_is_reached_directly_in_both_protocols,
    deny_beats_a_narrower_allow_from_another_policy,
    a_denied_port_is_denied_by_name_too,
);
