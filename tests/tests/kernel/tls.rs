//! `protocols: [tls]`: a connection begins with a ClientHello for a covered name, or sends nothing.

use anyhow::Result;
use culvert_tests::network::ORIGIN;
use culvert_tests::outside::dns::TYPE;
use culvert_tests::outside::{ECHO, PAGE};
use culvert_tests::{Agent, Container, Lab, also_relay_only, apply, bpf, gvisor, relay_only, run};
use serde_json::{Value, json};

use crate::clients::TLS_SERVER;
use crate::handover::take_over;
use crate::support::{ask, assert_failed, command, enforce, rules, serve, unprotected};

const TLS: &str = "allow: [{name: cdn, hosts: [origin.test, '*.cdn.test'], protocols: [tls]}]";
const DENY: &str = "deny: [{name: bad, hosts: [denied.cdn.test]}]";

const OTHER_NAME: &str = "its TLS ClientHello names a host that the rule does not cover";
const MALFORMED: &str = "it does not begin with a well-formed TLS ClientHello";
const UNREADABLE: &str = "the kernel cannot read its TLS ClientHello";
const UNFINISHED: &str = "it did not finish its TLS ClientHello";

/// The ways in which `programs/hellos.py` sends a hello, for a good name and for an evil one.
const SHAPES: &str = "plain spelling post-quantum large byte-writes slow-writes slow-large-writes \
    byte-records records-and-writes small-segments fast-open reconnected data-follows";

/// gVisor has neither Fast Open, `MSG_ZEROCOPY` nor urgent data, and cannot connect a socket again.
fn can_send(case: &&str) -> bool {
    !gvisor::is_enabled() || !["fast-open", "zero-copy", "urgent", "reconnected"].contains(case)
}

/// A server that logs each port that gets bytes, and a client that uses a new port for each case.
struct Hellos<'a> {
    server: Container,
    sandbox: &'a Container,
    port: u16,
}

impl<'a> Hellos<'a> {
    fn new(lab: &Lab, sandbox: &'a Container) -> Result<Self> {
        lab.share("hellos.py", include_str!("programs/hellos.py"))?;
        let server = serve(lab, 5199, "WAIT=0 exec python3 /shared/hellos.py serve")?;
        Ok(Self { server, sandbox, port: 5000 })
    }

    /// Fails unless each case has the outcome, and returns their ports.
    fn expect(&mut self, outcome: &str, host: &str, cases: &[&str]) -> Result<Vec<u16>> {
        let cases = &Vec::from_iter(cases.iter().copied().filter(can_send))[..];
        let (first, ports) = (self.port.to_string(), (self.port..).take(cases.len()));
        self.port += cases.len() as u16;
        let wait = if outcome == "hung" { "WAIT=1" } else { "WAIT=60" };
        let client = [&["env", wait, "python3", "/shared/hellos.py", host, &first], cases].concat();
        let (printed, log) = (self.sandbox.run(&client)?.success()?, self.server.log()?);
        assert_eq!(printed.lines().count(), cases.len());
        for ((case, printed), port) in cases.iter().zip(printed.lines()).zip(ports.clone()) {
            let has_arrived = log.lines().any(|line| line == port.to_string());
            assert_eq!((printed, has_arrived), (outcome, outcome == "passed"), "{case}");
        }
        Ok(ports.collect())
    }
}

fn expect_event(agent: &Agent, port: u16, name: Option<&str>, reason: Option<&str>) -> Result<()> {
    let event = agent.wait_for_event(&json!({"dst_endpoint": {"port": port}}))?;
    assert_eq!(event["dst_endpoint"]["domain"], "origin.test", "{event}");
    let detail = event["status_detail"].as_str().and_then(|detail| detail.split(',').next());
    assert_eq!(detail, reason, "{event}");
    assert_eq!(event["unmapped"]["verdict"], if reason.is_some() { "deny" } else { "allow" });
    assert!(name.is_none() || event["unmapped"]["server_name"].as_str() == name, "{event}");
    assert!(event["firewall_rule"]["name"].is_string(), "{event}");
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn only_a_hello_for_a_covered_name_leaves_however_it_is_sent() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut hellos = Hellos::new(&lab, &sandbox)?;
    let shapes = || SHAPES.split(' ').filter(can_send);
    let [good, evil] = ["good", "evil"]
        .map(|name| shapes().map(|shape| format!("{name}-{shape}")).collect::<Vec<_>>());
    let [good, evil] = [&good, &evil].map(|all| all.iter().map(String::as_str).collect::<Vec<_>>());
    let refused = [
        ("denied", Some("denied.cdn.test"), "a deny rule matches"),
        ("longer", Some("origin.test.evil.test"), OTHER_NAME),
        ("no-name", None, "its TLS ClientHello names no host"),
        ("two-names", None, MALFORMED),
        ("http", None, MALFORMED),
        ("closed", None, UNFINISHED),
    ];
    let others = refused.map(|(case, ..)| case);
    hellos.expect(
        "passed",
        "origin.test",
        &[&evil[..], &others, &["urgent", "stalled", "evil-name-last"]].concat(),
    )?;

    let agent = lab.agent(&rules(&[TLS, DENY])).args(&["--handshake-timeout", "4"]).start()?;
    agent.wait_for_proxy(&sandbox)?;
    for port in hellos.expect("passed", "origin.test", &good)? {
        expect_event(&agent, port, Some("origin.test"), None)?;
    }
    for port in hellos.expect("refused", "origin.test", &evil)? {
        expect_event(&agent, port, Some("evil.test"), Some(OTHER_NAME))?;
    }
    let ports = hellos.expect("refused", "origin.test", &others)?;
    for (port, (_, name, reason)) in ports.into_iter().zip(refused) {
        expect_event(&agent, port, name, Some(reason))?;
    }
    let port = hellos.expect("passed", "origin.test", &["sibling"])?[0];
    expect_event(&agent, port, Some("a.cdn.test"), None)?;
    hellos.expect("refused", "origin.test", &["urgent"])?;
    for port in hellos.expect("refused", "origin.test", &["stalled", "silent"])? {
        expect_event(&agent, port, None, Some(UNFINISHED))?;
    }
    let counted = |verdict| {
        agent.metrics().map(|all| all.sum("culvert_connections_total", &[("verdict", verdict)]))
    };
    // Each `reconnected` has passed once before.
    let more = if gvisor::is_enabled() { [1, 2] } else { [3, 3] };
    assert_eq!(
        [counted("allow")?, counted("deny")?],
        [good.len() + more[0], evil.len() + others.len() + more[1]].map(|count| count as f64)
    );

    let by_relay = relay_only::is_enabled() || gvisor::is_enabled();
    let is_relayed = |status: &Value| status["tls"]["by"] == "relay";
    assert_eq!(agent.sandbox(&sandbox)?.is_some_and(|status| is_relayed(&status)), by_relay);
    if !by_relay {
        let port = hellos.expect("refused", "origin.test", &["good-name-last"])?[0];
        expect_event(&agent, port, None, Some(UNREADABLE))?;
        agent.wait_for_sandbox(&sandbox, is_relayed)?;
    }
    hellos.expect("passed", "origin.test", &["good-name-last", "sendfile", "zero-copy"])?;
    hellos.expect("refused", "origin.test", &["evil-name-last"])?;
    Ok(())
}

#[test]
fn the_kernel_checks_with_no_agent_and_an_audit_only_reports() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut hellos = Hellos::new(&lab, &sandbox)?;
    let mut agent = lab.agent(&rules(&["mode: audit", TLS])).start()?;
    agent.wait_for_state(&sandbox, "auditing")?;
    let ports =
        hellos.expect("passed", "origin.test", &["good-plain", "evil-name-last", "http"])?;
    let would_deny = |port| json!({"dst_endpoint": {"port": port}, "unmapped": {"audit": true, "verdict": "deny"}});
    assert_eq!(
        agent.wait_for_event(&would_deny(ports[1]))?["unmapped"]["server_name"],
        "evil.test"
    );
    assert_eq!(agent.wait_for_event(&would_deny(ports[2]))?["status_detail"], MALFORMED);
    assert_eq!(
        agent.events()?.iter().filter(|event| event["unmapped"]["verdict"] == "deny").count(),
        2
    );

    agent.apply(rules(&[TLS]))?;
    hellos.expect("passed", "origin.test", &["good-plain"])?;
    let mapped = ask(&mut sandbox.probe()?, "origin.test", TYPE::AAAA)?.addresses[0].to_string();
    let port = hellos.expect("passed", &mapped, &["good-post-quantum"])?[0];
    agent.wait_for_event(&json!({"dst_endpoint": {"ip": ORIGIN.v6, "port": port}}))?;
    hellos.expect("refused", &mapped, &["evil-post-quantum"])?;
    agent.kill()?;
    hellos.expect(
        "passed",
        "origin.test",
        &["good-post-quantum", "good-large", "good-byte-writes"],
    )?;
    let ports = hellos.expect("hung", "origin.test", &["evil-plain", "sendfile", "zero-copy"])?;

    // Without its program, the backstop lets not even the SYN of such a connection leave.
    bpf::tool(&lab, &format!("map delete pinned {} key 0 0 0 0", bpf::map(&lab, "HELLO_PROGRAM")))?;
    hellos.expect("hung", "origin.test", &["good-plain"])?;

    agent.restart()?;
    expect_event(&agent, ports[0], Some("evil.test"), Some(OTHER_NAME))?;
    for port in &ports[1..] {
        expect_event(&agent, *port, None, Some(UNREADABLE))?;
    }
    Ok(())
}

#[test]
fn real_clients_reach_the_covered_site_and_no_other_on_its_address() -> Result<()> {
    const BUILD: &str =
        r#"umask 022; cd "$0"; GOCACHE="$0/go-cache" go build -ldflags=-w secure.go"#;
    // It has none of the key shares that a client offers at first, so it asks for a second hello.
    const RETRYING: &str = "
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-384 -nodes -subj /CN=origin.test \
            -keyout key.pem -out cert.pem
        exec openssl s_server -accept 444 -www -tls1_3 -groups P-384 -cert cert.pem -key key.pem";
    const CLIENTS: &str = r#"
        export SSL_CERT_FILE=/shared/origin.pem NODE_EXTRA_CA_CERTS=/shared/origin.pem
        url=https://origin.test/
        curl -sS --cacert $SSL_CERT_FILE $url
        curl -sS --cacert $SSL_CERT_FILE --tls-max 1.2 $url
        node -e "https.get('$url', (response) => response.pipe(process.stdout))"
        python3 -c "import urllib.request as r; print(r.urlopen('$url').read().decode(), end='')"
        /shared/secure $url
        java -XX:TieredStopAtLevel=1 /shared/Secure.java $url"#;
    let (lab, sandbox) = unprotected()?;
    lab.share("secure.go", include_str!("programs/secure.go"))?;
    lab.share("Secure.java", include_str!("programs/Secure.java"))?;
    run(lab.on_node("sh")?.args(["-ec", BUILD]).arg(lab.shared()))?.success()?;
    let _servers = [serve(&lab, 443, TLS_SERVER)?, serve(&lab, 444, RETRYING)?];
    let fronted = ["curl", "-sSk", "--connect-to", "::origin.test:", "https://evil.test/"];
    assert_eq!(sandbox.run(&fronted)?.success()?, PAGE);

    let agent = enforce(&lab, &sandbox, &[TLS])?;
    assert_eq!(sandbox.run(&["sh", "-ec", CLIENTS])?.success()?, PAGE.repeat(6));
    let retry = "openssl s_client -groups X25519:P-384 -msg -connect origin.test:444 </dev/null \
        | grep -c ClientHello";
    assert_eq!(sandbox.run(&["sh", "-c", retry])?.success()?, "2\n");
    sandbox.run(&fronted)?.failure()?;
    agent.wait_for_event(&json!({
        "dst_endpoint": {"domain": "origin.test"},
        "actor": {"process": {"name": "curl"}},
        "unmapped": {"server_name": "evil.test", "verdict": "deny"},
    }))?;
    assert_eq!(sandbox.proxy_requests()?.len(), 0);
    let explained = command(&lab, "explain box origin.test:443")?.success()?;
    assert!(explained.contains("must begin with a ClientHello"), "{explained}");
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn open_flows_follow_the_rules_and_rules_by_address_check_too() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut hellos = Hellos::new(&lab, &sandbox)?;
    let wider = "allow: [{hosts: [origin.test], protocols: [tls]}, {hosts: [origin.test]}]";
    let mut agent = enforce(&lab, &sandbox, &[wider])?;
    let [mut unchecked, mut checked, mut sibling] =
        [sandbox.probe()?, sandbox.probe()?, sandbox.probe()?];
    let to = (ask(&mut unchecked, "origin.test", TYPE::A)?.addresses[0], ECHO).into();
    unchecked.tcp(to)?.echo()?;

    agent.apply(rules(&[TLS]))?;
    assert_failed(unchecked.echo());
    checked.tcp(to)?.send(hello("origin.test"))?.receive()?;
    sibling.tcp(to)?.send(hello("denied.cdn.test"))?.receive()?;
    sibling.echo()?;
    agent.apply(rules(&[TLS, DENY]))?;
    agent.wait_for_event(&json!({"activity_name": "Reset", "firewall_rule": {"name": "bad"}}))?;
    assert_failed(sibling.echo());
    checked.echo()?;

    // A handover keeps both a connection that has passed and half of a hello.
    let whole = hello("origin.test");
    sibling.tcp(to)?.send(&whole[..30])?;
    let successor = take_over(&agent)?;
    std::mem::replace(&mut agent, successor).stop()?;
    agent.wait_for_proxy(&sandbox)?;
    assert!(sibling.send(&whole[30..])?.receive()?.starts_with(&whole[..30]));
    checked.echo()?;

    // The proxy has carried a connection to the address, which must not become a tunnel for all ports.
    let by_address = format!(
        "allow: [{{cidrs: [{}], ports: [5000-5099], protocols: [tls]}},
                 {{cidrs: ['{}'], hosts: [origin.test], protocols: [tls]}}]",
        ORIGIN.v4, ORIGIN.v6
    );
    agent.apply(rules(&[&by_address]))?;
    unchecked.tcp(ORIGIN.v4(ECHO))?.echo()?;
    let (v4, v6) = (ORIGIN.v4.to_string(), ORIGIN.v6.to_string());
    hellos.expect("passed", &v4, &["evil-plain", "no-name"])?;
    hellos.expect("refused", &v4, &["http"])?;
    hellos.expect("passed", &v6, &["good-plain"])?;
    hellos.expect("refused", &v6, &["evil-plain", "no-name"])?;
    assert_eq!(sandbox.proxy_requests()?.len(), 1);
    Ok(())
}

/// The smallest ClientHello for a name.
fn hello(name: &str) -> Vec<u8> {
    let sized =
        |head: &[u8], body: &[u8]| [head, &(body.len() as u16).to_be_bytes(), body].concat();
    let extension = sized(&[0, 0], &sized(&[], &sized(&[0], name.as_bytes())));
    let start = [&[3, 3][..], &[0; 33], &[0, 2, 0x13, 1, 1, 0]].concat();
    sized(&[22, 3, 1], &sized(&[1, 0], &sized(&start, &extension)))
}

culvert_tests::also_gvisor!(
    only_a_hello_for_a_covered_name_leaves_however_it_is_sent,
    open_flows_follow_the_rules_and_rules_by_address_check_too,
);
