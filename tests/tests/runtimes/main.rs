//! The agent under real container runtimes. Run with `cargo xtask test runtimes`.

mod gvisor;
mod gvisor_pods;
mod misplaced;
mod pods;
mod support;
