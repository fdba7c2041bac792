//! Starts the runtimes that `cargo xtask setup runtimes` has gathered.

mod runsc;
pub mod soak;

use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result};
use culvert_tests::Agent;

pub use runsc::Runsc;

/// The path of a runtime's program.
fn program(name: &str) -> Result<PathBuf> {
    let folder = env::var_os("CULVERT_RUNTIMES")
        .context("CULVERT_RUNTIMES is not set: run `cargo xtask test runtimes`")?;
    Ok(PathBuf::from(folder).join("bin").join(name))
}

/// Every state that a log reports for a sandbox, in order. Polling the status could miss one.
pub fn logged_states(log: &str, sandbox: &str) -> Vec<String> {
    const STATES: [&str; 5] = ["pending", "enforced", "fenced", "degraded", "quarantined"];
    let field = format!(r#" sandbox="{sandbox}""#);
    let messages = log.lines().filter_map(|line| line.split_once(&field)?.0.rsplit(' ').next());
    messages.filter(|message| STATES.contains(message)).map(String::from).collect()
}

/// Reloads the policy with a change that affects no traffic, so that the agent reconciles every
/// sandbox again. `marker` must differ from that of the last call.
pub fn reconcile(agent: &Agent, policy: &str, marker: u32) -> Result<()> {
    let unused = culvert_tests::policy::named(&format!("unused-{marker}"), "/unused", &[]);
    agent.apply(format!("{policy}---\n{unused}"))
}
