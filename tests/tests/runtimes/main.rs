//! The agent under real container runtimes. Run with `cargo xtask test runtimes`.

mod compatibility;
#[path = "../differential/mod.rs"]
mod differential;
#[path = "../fence/mod.rs"]
mod fence;
mod gvisor;
mod gvisor_pods;
mod misplaced;
mod pods;
mod support;

use gvisor::Guest;
