//! Installs what building for another architecture takes.
//!
//! The compiler is Debian's, which also builds the kernel programs. Debian's package of its standard
//! library for the other architecture is unpacked into the cache, and serves as the sysroot.

use std::process::Command;

use anyhow::{Context, Result};

use super::apt;
use crate::architecture::Architecture;
use crate::cache::{Cache, empty_dir};
use crate::debian::Suite;
use crate::process::{Run, command};
use crate::workspace;

const LIBRARY: &str = "libstd-rust-web-dev";

/// A `cargo build` of static programs for `target`. It has a target folder of its own, since the
/// compiler differs from the workspace's.
pub fn cargo(target: Architecture) -> Result<Command> {
    let Architecture { name, machine } = target;
    let version = command!("dpkg-query", "--show", "--showformat=${Version}", LIBRARY).read();
    let version = version.with_context(|| {
        format!(
            "building for {name} needs Debian 12's rustc-web; `cargo xtask dist {}` does not",
            Architecture::HOST.name
        )
    })?;
    let gcc = format!("gcc-{}-linux-gnu", machine.replace('_', "-"));
    apt::install(&[&gcc, &format!("libc6-dev-{name}-cross")])?;

    let cache = Cache::open("cross")?;
    let root = cache.dir.join(name);
    cache.once(&format!("rust-for-{name}"), &version, || {
        let suite = Suite::open_for("bookworm-security", target)?;
        let unpacked = suite.unpack(&[&format!("{LIBRARY}={version}")], &empty_dir(&root)?);
        unpacked.context("the library must have the compiler's version: upgrade rustc-web")
    })?;

    let triple = format!("{machine}-unknown-linux-gnu");
    let linker = format!("CARGO_TARGET_{}_LINKER", triple.replace('-', "_").to_uppercase());
    let flags = format!("--sysroot={}\x1f-Ctarget-feature=+crt-static", root.join("usr").display());
    let mut cargo = workspace::cargo();
    cargo.env("RUSTC", "/usr/bin/rustc").env(linker, format!("{machine}-linux-gnu-gcc"));
    cargo.env("CARGO_ENCODED_RUSTFLAGS", flags).args(["build", "--target", &triple]);
    cargo.arg("--target-dir").arg(workspace::target_dir()?.join("cross"));
    Ok(cargo)
}
