//! A sandbox's capabilities and namespaces decide its state.

use anyhow::Result;
use culvert_tests::network::{NODE, Port};
use culvert_tests::{IdRange, Lab};
use serde_json::json;

use super::{assert_says, capable};
use crate::support::{ALLOW_ECHO, gets_out, rules, selecting_boxes};

#[test]
fn a_forbidden_capability_stops_everything_until_the_policy_permits_it() -> Result<()> {
    let (lab, sandbox) = capable(&["NET_RAW", "KILL"])?;
    let forbid = "forbiddenCapabilities: [cap_net_raw, SYS_ADMIN]";
    let (agent, tap) = (lab.agent(&rules(&[ALLOW_ECHO, forbid])).start()?, lab.outside().tap()?);
    assert_says(&agent.wait_for_state(&sandbox, "quarantined")?["reason"], "holds NET_RAW,");
    let mut probe = sandbox.probe()?;
    assert!(!gets_out(&mut probe)?);
    let by_proxy = ["curl", "-sSpx", "127.0.0.1:3128", "http://203.0.113.10/"];
    sandbox.run(&by_proxy)?.failure()?;
    tap.expect_silence()?;

    agent.apply(rules(&[ALLOW_ECHO, forbid, "mode: audit"]))?;
    assert_says(&agent.wait_for_state(&sandbox, "auditing")?["warnings"], "NET_RAW");
    agent.apply(rules(&[ALLOW_ECHO]))?;
    agent.wait_for_proxy(&sandbox)?;
    assert!(gets_out(&mut probe)?);
    sandbox.run(&by_proxy)?.success().map(drop)
}

#[test]
fn a_capability_that_could_be_gained_counts_as_held() -> Result<()> {
    let lab = Lab::new()?;
    let agent = lab.agent(&selecting_boxes(&[])).start()?;
    for (name, locked) in [("box-open", false), ("box-locked", true)] {
        let sandbox = lab.container(name).edit_spec(move |spec| {
            spec["process"]["capabilities"] = json!({"bounding": ["CAP_NET_RAW"]});
            spec["process"]["noNewPrivileges"] = locked.into();
        });
        let sandbox = sandbox.start()?;
        let settled = |status: &serde_json::Value| status["containers"][0]["uid_map"].is_array();
        assert_eq!(agent.wait_for_sandbox(&sandbox, settled)?["guard"].is_null(), locked);
    }
    Ok(())
}

#[test]
fn sys_admin_degrades_a_sandbox_unless_a_user_namespace_confines_it() -> Result<()> {
    let lab = Lab::new()?;
    let map = [IdRange { inside: 0, host: 100_000, size: 65_536 }];
    let plain = lab.container("box-1").capabilities(&["SYS_ADMIN"]).start()?;
    let mapped = lab.container("box-2").capabilities(&["SYS_ADMIN"]).id_map(&map).start()?;
    let agent = lab.agent(&selecting_boxes(&[])).start()?;
    assert_says(&agent.wait_for_state(&plain, "degraded")?["reason"], "SYS_ADMIN");
    for (sandbox, state) in [(&plain, "degraded"), (&mapped, "enforced")] {
        assert!(agent.wait_for_state(sandbox, state)?["guard"].is_object());
        assert!(!gets_out(&mut sandbox.probe()?)?);
    }
    Ok(())
}

#[test]
fn sys_ptrace_degrades_a_sandbox_only_if_it_has_a_proxy() -> Result<()> {
    let (lab, sandbox) = capable(&["SYS_PTRACE"])?;
    let agent = lab.agent(&rules(&[])).start()?;
    assert_says(&agent.wait_for_state(&sandbox, "degraded")?["reason"], "SYS_PTRACE");
    sandbox.curl("http://origin.test/")?.success()?;
    agent.apply(selecting_boxes(&[]))?;
    agent.wait_for_state(&sandbox, "enforced").map(drop)
}

#[test]
fn on_the_nodes_network_sockets_are_confined_and_no_guard_cuts_the_node_off() -> Result<()> {
    let lab = Lab::new()?;
    let port = Port { host: NODE, veth: String::new() };
    let sandbox =
        lab.container("box").network(lab.node(), port).capabilities(&["NET_RAW"]).start()?;
    let agent = lab.agent(&selecting_boxes(&[])).start()?;
    let status = agent.wait_for_state(&sandbox, "degraded")?;
    assert_says(&status["reason"], "the node's network, so no guard");
    assert!(status["guard"].is_null() && !gets_out(&mut sandbox.probe()?)?);
    Ok(())
}
