//! The released agent saves no history, so its successor asks for its events before taking over.

use anyhow::Result;
use culvert_tests::Probe;
use culvert_tests::network::OTHER;
use serde_json::json;

use crate::support::{assert_denied, command, rules, unprotected};
use crate::{hand_over, released_binary};

#[test]
fn the_released_agents_events_reach_events_and_suggest_after_a_handover() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let old = lab.agent(&rules(&[])).binary(released_binary()?).start()?;
    old.wait_for_proxy(&sandbox)?;
    assert_denied(sandbox.probe()?.udp(OTHER.v4(2000)).and_then(Probe::echo));
    old.wait_for_event(&json!({"dst_endpoint": {"port": 2000}}))?;

    let _new = hand_over(old)?;
    let events = command(&lab, "events --failed")?.success()?;
    assert_eq!(events.matches(&OTHER.v4(2000).to_string()).count(), 1, "{events}");
    assert!(command(&lab, "suggest box")?.success()?.contains("[2000]"));
    Ok(())
}
