//! The page of `culvert ui`, in Chromium.
//!
//! These tests need root. `cargo xtask test browser` installs Chromium and runs them. With
//! `CULVERT_SCREENSHOTS=DIR`, they leave pictures of the page in that folder.

mod chromium;
mod cluster;
mod live;
mod showcase;
mod simulated;
#[path = "../kernel/support.rs"]
#[expect(dead_code, reason = "the kernel tests use the rest")]
mod support;
#[expect(dead_code, reason = "the kernel tests use the rest")]
mod ui;
