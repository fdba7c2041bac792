//! Builds the kernel programs, for the agent to embed.

mod cache_dir;
mod toolchain;

use std::path::{Path, PathBuf};
use std::{env, fs};

use object::build::elf::{Builder, SectionData};
use object::elf::SHT_STRTAB;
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
    let linked = fs::read(shared.join(TARGET).join("ebpf/programs"))?;
    Ok(fs::write(object, without_dwarf(&linked)?)?)
}

/// The compiler needs debug information to write BTF, and also writes it as DWARF. That is most of
/// the object, and nothing reads it.
fn without_dwarf(linked: &[u8]) -> object::build::Result<Vec<u8>> {
    let mut elf = Builder::read(linked)?;
    for section in &mut elf.sections {
        let name = section.name.strip_prefix(b".rel").unwrap_or(&section.name);
        section.delete = name.starts_with(b".debug_");
    }
    // LLVM keeps the sections' names among the symbols' names, and the writer needs a table for each.
    let names = elf.sections.add();
    (names.name, names.sh_type) = (".shstrtab".into(), SHT_STRTAB);
    names.data = SectionData::SectionString;
    let mut stripped = Vec::new();
    elf.write(&mut stripped).map(|()| stripped)
}
