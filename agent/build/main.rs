//! Builds the kernel programs, for the agent to embed.

mod cache_dir;
mod toolchain;

use std::path::{Path, PathBuf};
use std::{env, fs};

use toolchain::{Compiler, TARGET};

const MISSING: &str =
    "the eBPF toolchain is missing: run `cargo xtask setup` in a checkout of Culvert";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let object = out.join("programs.o");
    let source = Path::new(&env::var("CARGO_MANIFEST_DIR")?).join("../ebpf");
    println!("cargo::rerun-if-changed=../ebpf");

    let Some((compiler, linker)) =
        Compiler::find().and_then(|found| Some((found, found.linker()?)))
    else {
        // `cargo check` and editors work without the toolchain. The agent is then built with no
        // programs, and refuses to start. Depending on a missing file makes the next build check
        // again.
        let level = if env::var("PROFILE")? == "release" { "error" } else { "warning" };
        println!("cargo::{level}={MISSING}");
        println!("cargo::rerun-if-changed={}", out.join("absent").display());
        return Ok(fs::write(object, [])?);
    };

    // Every profile and feature set of the agent shares this folder, so the programs are built
    // once.
    let shared = out.ancestors().nth(4).unwrap_or(&out).join("ebpf-programs");
    let mut cargo = compiler.cargo("build", &linker, &source, &shared);
    if env::var_os("CARGO_FEATURE_TRACE").is_some() {
        cargo.arg("--features=trace");
    }
    if !cargo.status()?.success() {
        return Err("the kernel programs did not build".into());
    }
    fs::copy(shared.join(TARGET).join("ebpf/programs"), object)?;
    Ok(())
}
