//! Names from a sandbox's `/etc/hosts` reach the proxy and the rules, and open no address.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::chown;

use anyhow::{Context, Result};
use culvert_tests::network::{ORIGIN, OTHER, RESOLVER};
use culvert_tests::outside::dns::TYPE;
use culvert_tests::outside::{ECHO, GREETER};
use culvert_tests::{Container, Lab, Probe, Proxy, also_relay_only, apply, wait_until};
use serde_json::{Value, json};

use crate::support::{ask, assert_failed, command, enforce, rules, synthetic_address};

/// A container behind the strict proxy, whose user owns `/etc` and a `hosts` file with this text.
fn with_hosts(text: &str) -> Result<(Lab, Container)> {
    let lab = Lab::new()?;
    let etc = lab.shared().join("etc");
    fs::create_dir(&etc)?;
    lab.share("etc/nsswitch.conf", "hosts: files dns\n")?;
    lab.share("etc/hosts", text)?;
    [etc.join("hosts"), etc.clone()].iter().try_for_each(|path| chown(path, Some(1000), None))?;
    let mount = json!({"type": "bind", "source": etc, "destination": "/etc", "options": ["bind"]});
    let sandbox = lab.container("box").proxy(Proxy::strict(&[])).edit_spec(|spec| {
        spec["mounts"].as_array_mut().expect("a list").insert(0, mount);
    });
    Ok((lab.clone(), sandbox.start()?))
}

fn shell(sandbox: &Container, script: &str) -> Result<()> {
    sandbox.run(&["sh", "-ec", script])?.success().map(drop)
}

/// Dials an address, and returns what the proxy was asked for.
fn target(sandbox: &Container, probe: &mut Probe, to: SocketAddr) -> Result<String> {
    probe.tcp(to)?.echo()?;
    sandbox.proxy_targets()?.pop().context("the proxy was not asked")
}

/// Waits until a dial to the origin asks the proxy for `host`. The kernel learns of a change later
/// than `explain` does.
fn wait_for_target(sandbox: &Container, probe: &mut Probe, host: &str) -> Result<()> {
    wait_until(host, || Ok(target(sandbox, probe, ORIGIN.v4(ECHO))? == format!("{host}:7")))
}

fn explain(lab: &Lab, to: &str) -> Result<Value> {
    Ok(serde_json::from_str(&command(lab, &format!("explain --json box {to}"))?.success()?)?)
}

/// Waits until the agent has read this name for the origin, without any dial that would make it read.
fn wait_until_listed(lab: &Lab, name: Value) -> Result<()> {
    wait_until("the file to be read", || Ok(explain(lab, "203.0.113.10:7")?["name"] == name))
}

#[apply(also_relay_only!)]
#[test]
fn the_proxy_is_asked_for_a_listed_name_although_dns_never_was() -> Result<()> {
    let (lab, sandbox) = with_hosts("203.0.113.10 db db.test\n2001:db8::a six.test\n")?;
    let _agent = enforce(&lab, &sandbox, &[])?;
    let mut probe = sandbox.probe()?;
    assert_eq!(probe.resolve("db.test")?, ORIGIN.v4);
    probe.dial("db.test", ECHO)?.echo()?.dial("db", ECHO)?.echo()?;
    probe.tcp(ORIGIN.v6(ECHO))?.echo()?.tcp(ORIGIN.mapped(ECHO))?.echo()?;
    assert_eq!(sandbox.proxy_targets()?, ["db.test:7", "db.test:7", "six.test:7", "db.test:7"]);
    let answer = explain(&lab, "db:7")?;
    assert_eq!((&answer["verdict"], &answer["address"]), (&json!("proxy"), &json!(ORIGIN.v4)));
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn the_name_follows_each_kind_of_change_to_the_file() -> Result<()> {
    let (lab, sandbox) = with_hosts("")?;
    let agent = lab.agent(&rules(&[])).args(&["--audit-interval", "3600"]).start()?;
    agent.wait_for_proxy(&sandbox)?;
    let mut probe = sandbox.probe()?;
    assert_eq!(target(&sandbox, &mut probe, ORIGIN.v4(ECHO))?, "203.0.113.10:7");
    for (script, name) in [
        ("echo 203.0.113.10 a.test >> /etc/hosts", Some("a.test")),
        ("echo 203.0.113.10 b.test > /etc/hosts", Some("b.test")),
        ("sed -i s/b.test/c.test/ /etc/hosts", Some("c.test")),
        ("rm /etc/hosts", None),
        ("echo 203.0.113.10 d.test > /etc/hosts", Some("d.test")),
    ] {
        shell(&sandbox, script)?;
        wait_until_listed(&lab, json!(name))?;
        wait_for_target(&sandbox, &mut probe, name.unwrap_or("203.0.113.10"))?;
    }
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn a_deny_rule_holds_for_each_name_of_a_line() -> Result<()> {
    let (lab, sandbox) = with_hosts("203.0.113.10 db.test alias.test\n")?;
    let mut probe = sandbox.probe()?;
    probe.dial("alias.test", ECHO)?.echo()?.call("close")?;

    let agent = enforce(&lab, &sandbox, &[])?;
    for name in ["db.test", "alias.test"] {
        agent.apply(rules(&[&format!("deny: [{{hosts: [{name}], ports: [7]}}]")]))?;
        assert_failed(probe.dial(name, ECHO).and_then(Probe::echo));
        agent.wait_for_event(&json!({"action": "Denied", "dst_endpoint": {"domain": name}}))?;
        for to in ["db.test:7", "alias.test:7", "203.0.113.10:7"] {
            assert_eq!(explain(&lab, to)?["verdict"], "deny", "{to}");
        }
        probe.dial(name, GREETER)?.text()?;
    }
    assert_eq!(sandbox.proxy_targets()?, ["db.test:25"; 2]);
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn a_new_deny_rule_cuts_an_open_connection_to_any_of_its_names() -> Result<()> {
    let (lab, sandbox) = with_hosts("203.0.113.10 db.test alias.test\n")?;
    let agent = enforce(&lab, &sandbox, &[])?;
    let mut probe = sandbox.probe()?;
    probe.dial("alias.test", ECHO)?.echo()?;
    agent.apply(rules(&["deny: [{hosts: [alias.test]}]"]))?;
    agent.wait_for_event(&json!({"activity_name": "Reset", "action": "Denied"}))?;
    assert_failed(probe.echo());
    Ok(())
}

#[test]
fn a_rule_for_a_listed_name_does_not_open_the_listed_address() -> Result<()> {
    let (lab, sandbox) = with_hosts("203.0.113.20 origin.test\n203.0.113.53 missing.test\n")?;
    let mut probe = sandbox.probe()?;
    probe.dial("origin.test", ECHO)?.echo()?.dial("missing.test", ECHO)?.echo()?.call("close")?;
    let reached = || lab.outside().arrivals().iter().map(|one| one.to).collect::<Vec<_>>();
    assert_eq!(reached(), [OTHER.v4(ECHO), RESOLVER.v4(ECHO)]);

    let mut agent = enforce(&lab, &sandbox, &["allow: [{hosts: [origin.test, missing.test]}]"])?;
    probe.dial("origin.test", ECHO)?.echo()?;
    assert_eq!(explain(&lab, "origin.test:7")?["verdict"], "allow");
    assert_failed(probe.dial("missing.test", ECHO).and_then(Probe::echo));
    let event = agent.wait_for_event(&json!({"dst_endpoint": {"domain": "missing.test"}}))?;
    assert!(event["status_detail"].to_string().contains("needs a rule with cidrs"), "{event}");

    // The kernel now has the name's real address, so the dial needs no relay.
    agent.kill()?;
    probe.dial("origin.test", ECHO)?.echo()?;
    assert_eq!(reached()[2..], [ORIGIN.v4(ECHO); 2]);
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn an_entry_replaces_no_name_that_dns_gave() -> Result<()> {
    let (lab, sandbox) = with_hosts("")?;
    let deny = "deny: [{hosts: [other.test], ports: [25]}]";
    let spec = ["dns: {resolve: [other.test]}", "allow: [{hosts: [allowed.test]}]", deny];
    let _agent = enforce(&lab, &sandbox, &spec)?;
    let mut probe = sandbox.probe()?;
    let synthetic = synthetic_address(&ask(&mut probe, "origin.test", TYPE::A)?);
    assert_eq!(ask(&mut probe, "other.test", TYPE::A)?.addresses, [OTHER.v4]);
    let addresses = format!("{synthetic} 198.18.9.9 {} {}", OTHER.v4, ORIGIN.v4);
    shell(&sandbox, &format!("printf '%s allowed.test\\n' {addresses} > /etc/hosts"))?;
    wait_until_listed(&lab, json!("allowed.test"))?;

    assert_eq!(target(&sandbox, &mut probe, (synthetic, ECHO).into())?, "origin.test:7");
    assert_eq!(target(&sandbox, &mut probe, OTHER.v4(ECHO))?, "other.test:7");
    assert_failed(probe.tcp(OTHER.v4(GREETER)).and_then(Probe::receive));
    assert_failed(probe.tcp(([198, 18, 9, 9], ECHO).into()).and_then(Probe::echo));
    Ok(())
}

#[test]
fn a_file_that_is_not_a_small_list_of_names_names_nothing() -> Result<()> {
    let (lab, sandbox) = with_hosts("")?;
    let _agent = enforce(&lab, &sandbox, &[])?;
    let mut probe = sandbox.probe()?;
    let on_node = lab.dir().join("node-hosts");
    fs::write(&on_node, "203.0.113.10 node.test\n")?;
    for script in [
        "mkfifo new",
        "ln -s /dev/zero new",
        &format!("ln -s {} new", on_node.display()),
        "truncate -s 1G new; printf '\\n203.0.113.10 late.test\\n' >> new",
        "echo 203.0.113.10 203.0.113.20 a.test:25 a@b.test > new",
    ] {
        shell(&sandbox, "cd /etc; rm hosts; echo 203.0.113.10 db.test > hosts")?;
        wait_for_target(&sandbox, &mut probe, "db.test")?;
        shell(&sandbox, &format!("cd /etc; {script}; mv new hosts"))?;
        wait_until_listed(&lab, Value::Null)?;
        wait_for_target(&sandbox, &mut probe, "203.0.113.10")?;
        shell(&sandbox, "cd /etc; rm hosts; touch hosts")?;
    }
    Ok(())
}

#[test]
fn suggest_offers_the_address_of_a_listed_name_that_the_proxy_refused() -> Result<()> {
    let (lab, sandbox) = with_hosts("203.0.113.20 forbidden.test\n")?;
    let agent = enforce(&lab, &sandbox, &[])?;
    assert_failed(sandbox.probe()?.dial("forbidden.test", ECHO).and_then(Probe::echo));
    agent.wait_for_event(&json!({"status_code": "403"}))?;
    let policy = command(&lab, "suggest box")?.success()?;
    assert!(policy.contains(r#"cidrs: ["203.0.113.20"]"#), "{policy}");
    Ok(())
}

#[test]
fn an_audit_predicts_what_a_listed_name_will_get() -> Result<()> {
    let (lab, sandbox) = with_hosts("203.0.113.10 db.test alias.test\n203.0.113.20 open.test\n")?;
    let spec = ["mode: audit", "deny: [{hosts: [alias.test]}]", "allow: [{cidrs: [203.0.113.20]}]"];
    let agent = lab.agent(&rules(&spec)).start()?;
    agent.wait_for_state(&sandbox, "auditing")?;
    wait_until_listed(&lab, json!("alias.test"))?;
    for (name, verdict) in [("alias.test", "deny"), ("open.test", "allow")] {
        sandbox.probe()?.dial(name, ECHO)?.echo()?;
        let event = agent.wait_for_event(&json!({"dst_endpoint": {"domain": name}}))?;
        assert_eq!(event["unmapped"]["verdict"], verdict);
    }
    Ok(())
}
