//! The current binary's `--cluster`, with the released binary as both the agent and the command in
//! its pod. Only the API server is a stand-in.

use std::process::Command;

use anyhow::Result;
use culvert_tests::cluster::simulated::Simulated;
use culvert_tests::network::OTHER;
use culvert_tests::{Process, culvert_binary, run, wait_until};
use serde_json::Value;

use crate::support::{assert_denied, rules, unprotected};
use crate::{hand_over, released_binary};

#[test]
fn a_released_agent_answers_every_command_and_is_followed_through_its_upgrade() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let old = lab.agent(&rules(&[])).binary(released_binary()?).start()?;
    old.wait_for_state(&sandbox, "enforced")?;
    let (released, state_dir) = (released_binary()?, lab.state_dir());
    let cluster = Simulated::start(1, move |exec| {
        exec.run(Command::new(&released).env("CULVERT_STATE_DIR", &state_dir))
    })?;
    let binary = culvert_binary()?;
    let remote = |args| cluster.command(&binary, &format!("{args} --cluster -A --node-timeout=80"));
    let mut probe = sandbox.probe()?;
    assert_denied(probe.datagram(OTHER.v4(1001)));
    let mut follower = Process::spawn(&mut remote("events --follow".to_owned()))?;
    wait_until("the first event", || Ok(follower.stdout()?.contains(":1001")))?;

    let explain = format!("explain /box {} --udp", OTHER.v4(1001));
    for args in ["suggest /box", &explain] {
        let (command, rest) = args.split_once(' ').unwrap_or_default();
        let local = run(old.cli(command)?.args(rest.split(' ')))?.success()?;
        assert!(local.contains("1001"), "{local}");
        assert_eq!(run(&mut remote(args.to_owned()))?.success()?, local);
    }
    let status = run(&mut remote("status --json".to_owned()))?.success()?;
    assert_eq!(serde_json::from_str::<Value>(&status)?["sandboxes"][0]["state"], "enforced");

    assert_denied(probe.datagram(OTHER.v4(1002)));
    wait_until("the second event", || Ok(follower.stdout()?.contains(":1002")))?;
    let _new = hand_over(old)?;
    assert_denied(probe.datagram(OTHER.v4(1003)));
    wait_until("the third event", || Ok(follower.stdout()?.contains(":1003")))?;
    follower.ensure_running()?;
    let printed = follower.stdout()?;
    for port in [":1001", ":1002", ":1003"] {
        assert_eq!(printed.matches(port).count(), 1, "{printed}");
    }
    Ok(())
}
