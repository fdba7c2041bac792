//! Starts the runtimes that `cargo xtask setup runtimes` has gathered.

mod agent;
mod cri;
mod node;
mod pod;
pub mod soak;
mod wire;

pub use agent::Agent;
pub use culvert_tests::Runsc;
use culvert_tests::runtimes;
pub use node::{Driver, NAMESPACE, Node};
pub use pod::{Container, Isolation, Pod};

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

/// Every state that a log reports for a sandbox, in order. Polling the status could miss one.
pub fn logged_states(log: &str, sandbox: &str) -> Vec<String> {
    const STATES: [&str; 5] = ["pending", "enforced", "fenced", "degraded", "quarantined"];
    let field = format!(r#" sandbox="{sandbox}""#);
    let messages = log.lines().filter_map(|line| line.split_once(&field)?.0.rsplit(' ').next());
    messages.filter(|message| STATES.contains(message)).map(String::from).collect()
}
