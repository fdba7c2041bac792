//! Upgrades from the released agent, which `CULVERT_RELEASED_BIN` names, to the current one.
//!
//! These tests need root. `cargo xtask test upgrade` builds the release and runs them.

mod commands;
mod history;
mod output;
mod remote;
#[path = "../kernel/support.rs"]
#[expect(dead_code, reason = "the kernel tests use the rest")]
mod support;
mod traffic;

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use culvert_tests::{Agent, culvert_binary, released_binary};

/// Starts the current agent with the settings of `old`, waits until it leads, and stops `old`.
fn hand_over(mut old: Agent) -> Result<Agent> {
    let new = old.same_config().binary(culvert_binary()?).spawn()?;
    old.wait_for_log("standing by", 1)?;
    old.stop()?.success()?;
    new.wait_for_readiness(200, "")?;
    Ok(new)
}

/// Kills `old`, and starts the current agent on what it left in the kernel and the state folder.
fn kill_and_adopt(mut old: Agent) -> Result<Agent> {
    old.kill()?;
    let new = old.same_config().binary(culvert_binary()?).start()?;
    new.wait_for_readiness(200, "")?;
    Ok(new)
}

/// The parts of one binary's interface, each described in a line of text.
type Interface = BTreeSet<String>;

/// Fails unless `current` has every part of `released`. The `samples` are parts that the release
/// is known to have, which show that its interface was really read.
fn ensure_kept(released: &Interface, current: &Interface, samples: &[&str]) -> Result<()> {
    for sample in samples {
        ensure!(released.contains(*sample), "`{sample}` is not among {released:#?}");
    }
    let lost: Vec<_> = released.difference(current).collect();
    ensure!(lost.is_empty(), "the release has these, and the current binary does not: {lost:#?}");
    println!("all {} parts of the release are kept", released.len());
    Ok(())
}

#[test]
fn a_lost_part_and_an_interface_that_was_not_read_are_both_reported() {
    let (both, one) = (["a", "b"].map(String::from).into(), ["a".to_owned()].into());
    assert!(ensure_kept(&one, &both, &["a"]).is_ok());
    assert!(ensure_kept(&both, &one, &["a"]).unwrap_err().to_string().contains("\"b\""));
    assert!(ensure_kept(&Interface::new(), &one, &["a"]).is_err());
}
