//! The agent under real container runtimes. Run with `cargo xtask test runtimes`.

mod gvisor;
mod support;
