//! Policies change under a running agent.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::thread;

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::{ECHO, QUIC};
use culvert_tests::{Lab, also_relay_only, apply, policy};

use crate::support::{
    ALLOW_ECHO, assert_denied, assert_failed, assert_revoked, enforced, gets_out, rules,
    unprotected,
};

const MISSPELT: &str = "allow: [{cidrs: [203.0.113.10], port: [7]}]";
const ERRORS: &str = "culvert_policy_errors";

/// Updates a folder as the kubelet updates a ConfigMap's volume.
fn project(volume: &Path, version: &str, policy: &str) -> Result<()> {
    let previous = fs::read_link(volume.join("..data"));
    fs::create_dir_all(volume.join(version))?;
    fs::write(volume.join(version).join("policy.yaml"), policy)?;
    symlink(version, volume.join("..data_tmp"))?;
    fs::rename(volume.join("..data_tmp"), volume.join("..data"))?;
    match previous {
        Ok(previous) => Ok(fs::remove_dir_all(volume.join(previous))?),
        Err(_) => Ok(symlink("..data/policy.yaml", volume.join("policy.yaml"))?),
    }
}

#[test]
fn a_file_takes_effect_whether_it_is_replaced_or_rewritten_in_utf_16() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    agent.apply(rules(&[ALLOW_ECHO]))?;
    assert!(gets_out(&mut probe)?);

    let text = format!("\u{feff}{}", rules(&[]).replace('\n', "\r\n"));
    let bytes: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    agent.reload_after(|| Ok(fs::write(agent.policy_path(), bytes)?))?;
    assert!(!gets_out(&mut probe)?);
    Ok(())
}

#[test]
fn a_config_maps_symlink_swap_takes_effect_for_its_folder_and_for_its_file() -> Result<()> {
    for below in ["", "policy.yaml"] {
        let (lab, sandbox) = unprotected()?;
        let volume = lab.dir().join("volume");
        project(&volume, "..1", &rules(&[]))?;
        let agent = lab.agent("").policy_path(volume.join(below)).start()?;
        agent.wait_for_proxy(&sandbox)?;

        let mut probe = sandbox.probe()?;
        agent.reload_after(|| project(&volume, "..2", &rules(&[ALLOW_ECHO])))?;
        assert!(gets_out(&mut probe)?);
        agent.reload_after(|| project(&volume, "..3", &rules(&[])))?;
        assert!(!gets_out(&mut probe)?);
    }
    Ok(())
}

#[test]
fn a_bad_policy_leaves_the_last_good_rules_and_raises_a_metric() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[ALLOW_ECHO])?;
    let mut probe = sandbox.probe()?;
    agent.write_policy(rules(&[MISSPELT]))?;
    agent.wait_for_metric(ERRORS, &[], |errors| errors > 0.0)?;
    assert!(gets_out(&mut probe)?);
    assert_denied(probe.datagram(ORIGIN.v4(QUIC)));
    culvert_tests::wait_until("the log", || Ok(agent.log()?.contains("lab.yaml:7")))?;

    agent.apply(rules(&[]))?;
    agent.wait_for_metric(ERRORS, &[], |errors| errors == 0.0)?;
    assert!(!gets_out(&mut probe)?);
    Ok(())
}

#[test]
fn a_first_start_on_a_bad_policy_fails_naming_the_line_and_the_right_key() -> Result<()> {
    let lab = Lab::new()?;
    let complaint = lab.agent(&rules(&[MISSPELT])).spawn()?.wait()?.failure()?;
    for part in ["lab.yaml:7", "spec.allow[0].port", "ports"] {
        assert!(complaint.contains(part), "{complaint}");
    }
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn revoking_a_rule_ends_its_open_flows_and_no_others() -> Result<()> {
    let keep = "{cidrs: [203.0.113.20]}";
    let both = format!(r#"allow: [{{cidrs: [203.0.113.10, "2001:db8::a"]}}, {keep}]"#);
    let (lab, sandbox, agent) = enforced(&[&both])?;
    let (mut revoked, mut kept) = (sandbox.probe()?, sandbox.probe()?);
    for peer in ORIGIN.every_way(ECHO) {
        revoked.tcp(peer)?.echo()?.call("keep")?;
        revoked.udp(peer)?.echo()?.call("keep")?;
    }
    kept.tcp(OTHER.v4(ECHO))?.echo()?;

    agent.apply(rules(&[&format!("allow: [{keep}]")]))?;
    let tap = lab.outside().tap()?;
    for _ in 0..6 {
        revoked.call("take")?;
        assert_failed(revoked.echo());
    }
    let packets = tap.take()?;
    assert!(!packets.iter().any(|packet| ORIGIN.has(packet.to)), "{packets:?}");
    kept.echo().map(drop)
}

#[apply(also_relay_only!)]
#[test]
fn a_change_of_rules_ends_proxied_and_relayed_flows_too() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&["allow: [{hosts: [other.test]}]"])?;
    let (mut direct, mut proxied, mut kept) =
        (sandbox.probe()?, sandbox.probe()?, sandbox.probe()?);
    direct.dial("other.test", ECHO)?.echo()?;
    proxied.dial("origin.test", ECHO)?.echo()?;
    kept.dial("kept.test", ECHO)?.echo()?;

    agent.apply(rules(&["deny: [{hosts: [origin.test]}]"]))?;
    assert_revoked(&mut direct);
    assert_failed(proxied.receive());
    kept.echo().map(drop)
}

/// Both policies allow the origin and deny the other host, but a mixture of their rules would not.
#[test]
fn rules_are_replaced_atomically() -> Result<()> {
    let narrow = [ALLOW_ECHO];
    let wide = ["allow: [{cidrs: [203.0.113.0/24]}]", "deny: [{cidrs: [203.0.113.20]}]"];
    let (_lab, sandbox, agent) = enforced(&narrow)?;
    let mut probe = sandbox.probe()?;
    thread::scope(|scope| {
        let switching = scope.spawn(|| {
            [&wide[..], &narrow].repeat(8).into_iter().try_for_each(|spec| agent.apply(rules(spec)))
        });
        loop {
            assert!(gets_out(&mut probe)?);
            assert_denied(probe.datagram(OTHER.v4(ECHO)));
            if switching.is_finished() {
                return switching.join().unwrap();
            }
        }
    })
}

#[test]
fn a_sandbox_is_released_when_no_policy_selects_it_and_enforced_again_when_one_does() -> Result<()>
{
    let (_lab, sandbox, agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    agent.apply(policy::named("lab", "/elsewhere", &[]))?;
    culvert_tests::wait_until("the release", || Ok(agent.sandbox(&sandbox)?.is_none()))?;
    assert!(gets_out(&mut probe)?);

    agent.apply(rules(&[]))?;
    agent.wait_for_proxy(&sandbox)?;
    assert!(!gets_out(&mut probe)?);
    Ok(())
}

culvert_tests::also_gvisor!(
    revoking_a_rule_ends_its_open_flows_and_no_others,
    a_change_of_rules_ends_proxied_and_relayed_flows_too,
    rules_are_replaced_atomically,
    a_sandbox_is_released_when_no_policy_selects_it_and_enforced_again_when_one_does,
);
