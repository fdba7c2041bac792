//! The agent repairs kernel state that was changed, and works alongside other programs.

use std::fs;
use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::ECHO;
use culvert_tests::{Agent, Cgroup, Container, Lab, Process, Proxy, bpf, wait_until};
use serde_json::{Value, json};

use crate::handover::take_over;
use crate::support::{
    ALLOW_ECHO, assert_denied, enforce, enforced, expect_no_leftovers, filler, gets_out, rules,
    unprotected,
};

const REPAIRS: &str = "culvert_repairs_total";

fn resyncing_often() -> Result<(Lab, Container, Agent)> {
    let (lab, sandbox) = unprotected()?;
    let agent = lab.agent(&rules(&[])).args(&["--audit-interval", "0.2"]).start()?;
    agent.wait_for_proxy(&sandbox)?;
    Ok((lab, sandbox, agent))
}

#[test]
fn a_link_that_is_detached_or_unpinned_is_repaired_and_counted() -> Result<()> {
    let (lab, sandbox, agent) = resyncing_often()?;
    let (links, mut programs) =
        (bpf::links(&lab, sandbox.cgroup())?, bpf::attached(&lab, sandbox.cgroup())?);
    assert!(!programs.is_empty() && agent.metrics()?.sum(REPAIRS, &[]) == 0.0);
    bpf::tool(&lab, &format!("link detach pinned {}/connect4", links.display()))?;
    lab.node_mounts().enter(|| Ok(fs::remove_file(links.join("backstop"))?))?;

    agent.wait_for_metric(REPAIRS, &[], |count| count == 2.0)?;
    programs.sort();
    wait_until("the same programs as before", || {
        let mut now = bpf::attached(&lab, sandbox.cgroup())?;
        now.sort();
        Ok(now == programs)
    })?;
    assert!(!gets_out(sandbox.probe()?.dial("origin.test", ECHO)?.echo()?)?);
    Ok(())
}

#[test]
fn a_configuration_that_was_overwritten_is_repaired_and_counted() -> Result<()> {
    let (lab, sandbox, agent) = resyncing_often()?;
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!(" {byte:x}")).collect::<String>();
    let (map, key) = (bpf::map(&lab, "CONFIGS"), bpf::cgroup_id(sandbox.cgroup())?.to_ne_bytes());
    let size = bpf::tool(&lab, &format!("map show pinned {map}"))?["bytes_value"].as_u64();
    let zeroes = hex(&vec![0; size.context("no size")?.try_into()?]);
    bpf::tool(&lab, &format!("map update pinned {map} key hex{} value hex{zeroes}", hex(&key)))?;

    agent.wait_for_metric(REPAIRS, &[], |count| count == 1.0)?;
    sandbox.probe()?.dial("origin.test", ECHO)?.echo()?;
    Ok(())
}

#[test]
fn links_to_a_cgroup_that_has_gone_are_cleared_and_one_of_the_same_name_gets_its_own() -> Result<()>
{
    let (lab, sandbox, mut agent) = enforced(&[ALLOW_ECHO])?;
    let stale = bpf::links(&lab, sandbox.cgroup())?;
    assert!(lab.node_mounts().enter(|| Ok(stale.exists()))?);
    agent.kill()?;
    drop(sandbox);
    let sandbox = lab.container("box").proxy(Proxy::Tinyproxy).start()?;

    agent.restart()?;
    agent.wait_for_proxy(&sandbox)?;
    assert_denied(sandbox.probe()?.datagram(OTHER.v4(ECHO)));
    assert!(!lab.node_mounts().enter(|| Ok(stale.exists()))?);
    drop(sandbox);
    expect_no_leftovers(&lab, &agent)
}

#[test]
fn maps_that_were_removed_are_recreated_while_the_old_programs_keep_enforcing() -> Result<()> {
    let (lab, sandbox, mut agent) = enforced(&[ALLOW_ECHO])?;
    let (pins, before) = (lab.pins()?, bpf::attached(&lab, sandbox.cgroup())?);
    let mut probe = sandbox.probe()?;
    agent.kill()?;
    lab.node_mounts().enter(|| Ok(fs::remove_dir_all(lab.pin_dir().join("v1/maps"))?))?;

    agent.respawn()?;
    wait_until("readiness", || {
        assert_denied(probe.datagram(OTHER.v4(ECHO)));
        Ok(matches!(agent.get("/readyz"), Ok((200, _))))
    })?;
    assert!(gets_out(probe.dial("other.test", ECHO)?.echo()?)?);
    assert_denied(probe.datagram(OTHER.v4(ECHO)));
    assert_eq!((lab.pins()?, bpf::attached(&lab, sandbox.cgroup())?.len()), (pins, before.len()));
    Ok(())
}

#[test]
fn a_sandbox_outside_a_mistaken_cgroup_root_stays_blocked_and_is_reported() -> Result<()> {
    let (lab, sandbox, mut agent) = enforced(&[])?;
    agent.kill()?;
    let mut mistaken = lab.culvert("agent")?;
    mistaken.arg("--policy").arg(agent.policy_path()).arg("--pin-dir").arg(lab.pin_dir());
    mistaken.args(["--audit-interval", "0.2", "--cgroup-root"]);
    mistaken.arg(lab.cgroup_root().child("elsewhere")?.path());
    let agent = agent.same_config().watch(Process::spawn(&mut mistaken)?);

    agent.wait_for_readiness(503, "/box is not served: its cgroup is not below --cgroup-root")?;
    agent.wait_for_state(&sandbox, "degraded")?;
    assert!(!gets_out(&mut sandbox.probe()?)?);
    drop(sandbox);
    agent.wait_for_readiness(200, "")?;
    expect_no_leftovers(&lab, &agent)
}

#[test]
fn rules_that_do_not_fit_the_map_leave_the_old_ones_intact() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let agent = lab.agent(&rules(&[ALLOW_ECHO])).args(&["--max-rule-entries", "100"]).start()?;
    agent.wait_for_proxy(&sandbox)?;
    let (mut probe, entries) = (sandbox.probe()?, bpf::entries(&lab, "ADDRESSES")?);

    agent.apply(rules(&[&format!("allow: [{{cidrs: [{}]}}, {}]", OTHER.v4, filler(200))]))?;
    agent.wait_for_readiness(503, "the old rules still apply: the rule map is full")?;
    agent.wait_for_state(&sandbox, "degraded")?;
    assert!(agent.metrics()?.sum("culvert_apply_errors_total", &[]) >= 1.0);
    assert!(gets_out(&mut probe)?);
    assert_denied(probe.datagram(OTHER.v4(ECHO)));
    wait_until("no part to be left", || Ok(bpf::entries(&lab, "ADDRESSES")? == entries))?;

    agent.apply(rules(&[&format!("allow: [{{cidrs: [{}]}}]", OTHER.v4)]))?;
    agent.wait_for_proxy(&sandbox)?;
    assert!(!gets_out(probe.udp(OTHER.v4(ECHO))?.echo()?)?);
    Ok(())
}

#[test]
fn an_upgrade_leaves_no_old_program_and_events_go_on() -> Result<()> {
    let (lab, sandbox, mut old) = enforced(&[])?;
    let attached = || {
        let mut tc = lab.command(sandbox.network(), "tc")?;
        let filters = culvert_tests::run(tc.args("-json filter show dev lo egress".split(' ')))?;
        let filters: Vec<Value> = serde_json::from_str(&filters.success()?)?;
        let on_loopback = filters.iter().filter_map(|one| one["options"]["prog"]["id"].as_u64());
        anyhow::Ok([bpf::attached(&lab, sandbox.cgroup())?, on_loopback.collect()].concat())
    };
    let (links, programs) = (bpf::links(&lab, sandbox.cgroup())?, attached()?);
    assert_eq!(programs.len(), bpf::attached(&lab, sandbox.cgroup())?.len() + 2);
    // As if the old release had had a hook that the new one lacks.
    lab.node_mounts().enter(|| Ok(fs::rename(links.join("create"), links.join("former"))?))?;

    let new = take_over(&old)?;
    old.stop()?.success()?;
    assert_eq!(attached()?.len(), programs.len());
    wait_until("the old programs to be unloaded", || {
        let loaded = bpf::tool(&lab, "prog show")?;
        let is_old = |one: &Value| programs.iter().any(|id| one["id"] == *id);
        Ok(!loaded.as_array().context("no list")?.iter().any(is_old))
    })?;
    assert_denied(sandbox.probe()?.datagram(OTHER.v4(99)));
    new.wait_for_event(&json!({"dst_endpoint": {"port": 99}})).map(drop)
}

#[test]
fn a_load_balancer_on_an_outer_cgroup_works_whichever_attached_first() -> Result<()> {
    let service = Ipv4Addr::new(203, 0, 113, 99);
    for balancer_first in [true, false] {
        let (lab, sandbox) = unprotected()?;
        let top = Cgroup::at(lab.cgroup_root().path().parent().context("no parent")?);
        let balance = || bpf::balance(&top, service, ORIGIN.v4);
        let _early = balancer_first.then(balance).transpose()?;
        let agent = enforce(&lab, &sandbox, &[])?;
        let _late = (!balancer_first).then(balance).transpose()?;

        let mut probe = sandbox.probe()?;
        probe.tcp((service, ECHO).into())?.echo()?;
        assert_denied(probe.datagram((service, ECHO).into()));
        agent.apply(rules(&[&format!("allow: [{{cidrs: [{service}]}}]")]))?;
        probe.tcp((service, ECHO).into())?.echo()?.udp((service, ECHO).into())?.echo()?;
        assert_denied(probe.datagram(ORIGIN.v4(ECHO)));
        assert_eq!(sandbox.proxy_targets()?, [format!("{service}:7")]);
    }
    Ok(())
}
