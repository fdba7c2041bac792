//! Rules name UIDs as the container sees them, whatever its map.

use anyhow::Result;
use culvert_tests::network::ORIGIN;
use culvert_tests::outside::ECHO;
use culvert_tests::{Container, IdRange, Lab, Probe};
use serde_json::json;

use super::assert_says;
use crate::support::{gets_out, selecting_boxes};

const ONLY_1000: &str = "allow: [{name: echo, ports: [7], uids: [1000]}]";

fn based_at(host: u32) -> [IdRange; 1] {
    [IdRange { inside: 0, host, size: 65_536 }]
}

/// Those of `uids` that can exchange a datagram with the origin.
fn let_out<const N: usize>(sandbox: &Container, uids: [u32; N]) -> Result<Vec<u32>> {
    let attempt = |uid| Ok(gets_out(&mut sandbox.probe_as(uid)?)?.then_some(uid));
    uids.into_iter().map(attempt).filter_map(Result::transpose).collect()
}

#[test]
fn a_base_above_two_to_the_31_is_translated_and_both_uids_are_shown() -> Result<()> {
    let lab = Lab::new()?;
    let agent = lab.agent(&selecting_boxes(&[ONLY_1000])).start()?;
    let sandbox = lab.container("box").id_map(&based_at(3_285_581_824)).start()?;
    let status = agent.wait_for_state(&sandbox, "enforced")?;
    assert_eq!(let_out(&sandbox, [0, 999, 1000, 1001])?, [1000]);

    let (map, profile) = (json!([[0, 3_285_581_824_u32, 65_536]]), &status["containers"][0]);
    assert_eq!([&status["uid_map"], &profile["uid_map"], &profile["gid_map"]], [&map; 3]);
    assert_eq!([&profile["uid"], &profile["gid"]], [1000, 1000]);
    let uids = json!({"uid": 1000, "host_uid": 3_285_582_824_u32});
    agent.wait_for_event(&json!({"action_id": 1, "unmapped": uids}))?;
    assert!(!agent.log()?.contains("degraded"), "{}", agent.log()?);
    Ok(())
}

#[test]
fn a_map_of_several_ranges_is_translated_for_allow_and_for_deny() -> Result<()> {
    let lab = Lab::new()?;
    // The container's 2000 is the host's 1000, and its 1000 is the host's 2000.
    let map = [(0, 100_000, 1000), (1000, 2000, 1), (1001, 4_000_000_000, 999), (2000, 1000, 1)];
    let map = map.map(|(inside, host, size)| IdRange { inside, host, size });
    let sandbox = lab.container("box").id_map(&map).start()?;
    let agent = lab.agent(&selecting_boxes(&["allow: [{uids: [1000, 1999]}]"])).start()?;
    agent.wait_for_state(&sandbox, "enforced")?;
    assert_eq!(let_out(&sandbox, [999, 1000, 1001, 1999, 2000])?, [1000, 1999]);
    agent.apply(selecting_boxes(&["allow: [{ports: [7]}]", "deny: [{uids: [1000, 1999]}]"]))?;
    assert_eq!(let_out(&sandbox, [999, 1000, 1001, 1999, 2000])?, [999, 1001, 2000]);
    Ok(())
}

#[test]
fn two_sandboxes_with_the_same_inner_uid_stay_apart() -> Result<()> {
    let lab = Lab::new()?;
    let first = lab.container("box-1").id_map(&based_at(3_285_581_824)).start()?;
    let second = lab.container("box-2").id_map(&based_at(2_437_873_664)).start()?;
    let agent = lab.agent(&selecting_boxes(&[ONLY_1000])).start()?;
    for sandbox in [&first, &second] {
        agent.wait_for_state(sandbox, "enforced")?;
        assert_eq!(let_out(sandbox, [0, 1000])?, [1000]);
    }
    // Neither the first sandbox's user nor the node's UID 1000 is mapped in the second.
    for (host_uid, expected) in [(3_285_582_824_u32, false), (1000, false), (2_437_874_664, true)] {
        let mut stranger = Probe::bare(&lab, second.cgroup(), second.network())?;
        stranger.call(format!("user {host_uid}"))?;
        assert_eq!(gets_out(&mut stranger)?, expected, "{host_uid}");
    }
    Ok(())
}

#[test]
fn a_restart_in_the_same_cgroup_brings_its_new_map() -> Result<()> {
    let lab = Lab::new()?;
    let agent = lab.agent(&selecting_boxes(&[ONLY_1000])).start()?;
    // The old user 1000 is the new user 1001.
    for base in [3_285_581_824, 3_285_581_823] {
        let sandbox = lab.container("box/inner").id_map(&based_at(base)).start()?;
        agent.wait_for_sandbox("/box", |status| status["uid_map"][0][1] == base)?;
        assert_eq!(let_out(&sandbox, [1000, 1001])?, [1000]);
    }
    Ok(())
}

#[test]
fn a_nested_user_namespace_gains_no_uid_and_no_capability() -> Result<()> {
    let lab = Lab::new()?;
    let pose = ["unshare", "--map-user=1000", "--keep-caps"];
    let first = [&pose[..], &["sleep", "infinity"]].concat();
    let honest = lab.container("box-1").user(1001).start()?;
    let posing = lab.container("box-2").user(1001).first_process(&first).start()?;
    let mut probes = [honest.probe_through(&pose)?, posing.probe_through(&pose)?];
    assert!(gets_out(&mut probes[0])? && gets_out(&mut probes[1])?);
    let agent =
        lab.agent(&selecting_boxes(&[ONLY_1000, "forbiddenCapabilities: [ALL]"])).start()?;
    for (sandbox, probe) in [&honest, &posing].into_iter().zip(&mut probes) {
        assert_eq!(
            agent.wait_for_state(sandbox, "enforced")?["containers"][0]["capabilities"],
            json!([])
        );
        assert!(!gets_out(probe)?);
    }
    Ok(())
}

#[test]
fn a_map_that_cannot_be_used_never_allows_more() -> Result<()> {
    let lab = Lab::new()?;
    let line = |inside| IdRange { inside, host: 100_000 + 2 * inside, size: 1 };
    let map: Vec<_> = (0..20).map(line).collect();
    let sandbox = lab.container("box").user(1).id_map(&map).start()?;
    let most = format!("uids: {:?}", Vec::from_iter(1..20));
    let agent = lab.agent(&selecting_boxes(&[&format!("allow: [{{{most}}}]")])).start()?;
    assert_says(&agent.wait_for_state(&sandbox, "degraded")?["reason"], "UID map");
    assert_eq!(let_out(&sandbox, [0, 1])?, [0; 0]);
    agent.apply(selecting_boxes(&[
        "allow: [{ports: [7]}]",
        &format!("deny: [{{protocols: [udp], {most}}}]"),
    ]))?;
    assert_eq!(let_out(&sandbox, [0, 1])?, [0; 0]);
    sandbox.probe()?.tcp(ORIGIN.v4(ECHO))?.echo().map(drop)
}

#[test]
fn setuid_is_a_warning_only_where_a_rule_names_a_uid() -> Result<()> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").capabilities(&["SETUID"]).start()?;
    let agent = lab.agent(&selecting_boxes(&[])).start()?;
    assert_eq!(agent.wait_for_state(&sandbox, "enforced")?["warnings"], json!([]));
    agent.apply(selecting_boxes(&[ONLY_1000]))?;
    assert_says(&agent.wait_for_state(&sandbox, "enforced")?["warnings"], "SETUID");
    Ok(())
}
