//! What root can try with the guest's own network stack.

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::ECHO;
use culvert_tests::policy;
use serde_json::json;

use crate::fence;

fn allow_echo() -> String {
    let allow = format!("allow: [{{cidrs: [{}, '{}'], ports: [{ECHO}]}}]", ORIGIN.v4, ORIGIN.v6);
    policy::named("lab", "/box*", &[&allow])
}

#[test]
fn an_address_that_the_guest_gives_itself_reaches_nothing() -> Result<()> {
    let (lab, guest, agent) = fence::start(&allow_echo())?;
    let mut probe = guest.probe()?;
    // The guest learns its router first, since that would not answer ARP from the forged address.
    for to in [ORIGIN.v4(ECHO), ORIGIN.v6(ECHO)] {
        probe.udp(to)?.echo()?;
    }
    let tap = lab.outside().tap()?;
    for (from, to) in [(OTHER.v4(4000), ORIGIN.v4(ECHO)), (OTHER.v6(4000), ORIGIN.v6(ECHO))] {
        let option = if from.is_ipv6() { "nodad" } else { "" };
        guest.shell(&format!("ip address add {} dev eth0 {option}", from.ip()))?;
        probe.socket("udp", to)?.call(format!("bind {from}"))?;
        probe.connect(to)?.send("secret")?;
        agent.wait_for_event(&json!({"src_endpoint": {"ip": from.ip()}, "action_id": 2}))?;
    }
    tap.expect_silence()
}

#[test]
fn fragments_reach_only_the_port_that_a_rule_allows() -> Result<()> {
    let (lab, guest, agent) = fence::start(&allow_echo())?;
    let (tap, mut probe) = (lab.outside().tap()?, guest.probe()?);
    for to in [ORIGIN.v4(443), ORIGIN.v6(443)] {
        probe.udp(to)?.send([7; 4000])?;
        agent.wait_for_event(&json!({"dst_endpoint": {"ip": to.ip()}, "action_id": 2}))?;
    }
    tap.expect_silence()?;
    for to in [ORIGIN.v4(ECHO), ORIGIN.v6(ECHO)] {
        assert_eq!(probe.udp(to)?.send([7; 4000])?.receive()?, [7; 4000]);
    }
    Ok(())
}
