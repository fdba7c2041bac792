//! The agent around a real Linux guest in QEMU. Run with `cargo xtask test microvm`.

#[path = "../fence/mod.rs"]
mod fence;
mod guest;
mod hostile;

use guest::Guest;
