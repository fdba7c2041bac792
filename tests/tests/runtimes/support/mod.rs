//! Starts the runtimes that `cargo xtask setup runtimes` has gathered.

mod agent;
mod cri;
mod node;
mod pod;
mod runsc;
pub mod soak;
mod wire;

use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result};

pub use agent::Agent;
pub use node::{Driver, Node};
pub use pod::{Container, Isolation, Pod};
pub use runsc::Runsc;

/// Makes each function a test on a node with the cgroupfs driver, and on one with systemd's.
macro_rules! on_both_nodes {
    ($($test:ident),* $(,)?) => {
        on_both_nodes!(cgroupfs, Cgroupfs, $($test)*);
        on_both_nodes!(systemd, Systemd, $($test)*);
    };
    ($module:ident, $driver:ident, $($test:ident)*) => {
        mod $module {
            $(#[test]
            fn $test() -> anyhow::Result<()> {
                use $crate::support::{Driver, Node};
                super::$test(&Node::take(Driver::$driver)?)
            })*
        }
    };
}
pub(crate) use on_both_nodes;

/// The folder whose `bin` holds the runtimes.
fn runtimes() -> Result<PathBuf> {
    let folder = env::var_os("CULVERT_RUNTIMES").map(PathBuf::from);
    folder.context("CULVERT_RUNTIMES is not set: run `cargo xtask test runtimes`")
}

/// Every state that a log reports for a sandbox, in order. Polling the status could miss one.
pub fn logged_states(log: &str, sandbox: &str) -> Vec<String> {
    const STATES: [&str; 5] = ["pending", "enforced", "fenced", "degraded", "quarantined"];
    let field = format!(r#" sandbox="{sandbox}""#);
    let messages = log.lines().filter_map(|line| line.split_once(&field)?.0.rsplit(' ').next());
    messages.filter(|message| STATES.contains(message)).map(String::from).collect()
}
