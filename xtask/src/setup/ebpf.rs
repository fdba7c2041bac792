//! Installs a compiler and a linker for the kernel programs.

use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::apt;
use crate::process::{Run, announce, command};
use crate::toolchain::Compiler;
use crate::workspace;

const DEBIAN_CORE: &str = "libstd-rust-web-dev-bpf";
const DEBIAN_COMPILER: [&str; 3] = ["cargo-web", "rustc-web", DEBIAN_CORE];
const LINKER: &str = "bpf-linker@0.13.0";

/// Returns the compiler, and the path of its linker.
pub fn ensure() -> Result<(Compiler, PathBuf)> {
    let compiler = Compiler::find().map_or_else(install_compiler, Ok)?;
    let linker = compiler.linker().map_or_else(|| install_linker(compiler), Ok)?;
    Ok((compiler, linker))
}

pub fn ensure_clippy(compiler: Compiler) -> Result<()> {
    match compiler {
        Compiler::Debian => apt::install(&["rust-web-clippy"]),
        Compiler::Nightly => {
            command!("rustup", "component", "add", "--toolchain=nightly", "clippy").run()
        }
    }
}

fn install_compiler() -> Result<Compiler> {
    if apt::can_install(&DEBIAN_COMPILER)? {
        apt::install(&DEBIAN_COMPILER)?;
    } else {
        announce("installing rustup's nightly toolchain");
        let mut rustup = command!("rustup", "toolchain", "install", "nightly", "--no-self-update");
        rustup.args(["--profile=minimal", "--component=rust-src"]).run().with_context(|| {
            format!("need rustup's nightly, or {DEBIAN_CORE} from Debian 12's security updates")
        })?;
    }
    Compiler::find().context("the compiler that was installed cannot build for BPF")
}

/// Builds the linker against the compiler's own version of LLVM, whose bitcode it must read.
fn install_linker(compiler: Compiler) -> Result<PathBuf> {
    let llvm = compiler.llvm().context("the eBPF compiler does not name its LLVM")?;
    let root = compiler.linker_root().context("neither XDG_CACHE_HOME nor HOME is set")?;
    let advice = format!("{LINKER} needs LLVM {llvm}; a bpf-linker for it on PATH will also do");
    apt::install(&[&format!("llvm-{llvm}-dev")]).context(advice.clone())?;

    announce(format_args!("building {LINKER}"));
    let path = env::var("PATH").unwrap_or_default();
    let mut cargo = workspace::cargo();
    cargo
        .args(["install", LINKER, "--locked", "--no-default-features", "--quiet", "--root"])
        .arg(&root);
    cargo.arg(format!("--features=llvm-{llvm}"));
    // LLVM does the linker's work, so optimising the thin Rust around it only lengthens this build.
    cargo.arg("--debug").env("CARGO_PROFILE_DEV_DEBUG", "false");
    cargo.env("PATH", format!("/usr/lib/llvm-{llvm}/bin:{}/bin:{path}", root.display()));
    cargo.run().context(advice)?;
    compiler.linker().context("cargo installed no bpf-linker")
}
