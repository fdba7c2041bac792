//! Finds a compiler and a linker that can build the kernel programs.
//!
//! Shared by the agent's build script and by `cargo xtask`, which installs what is missing.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::cache_dir::cache_dir;

pub const TARGET: &str = "bpfel-unknown-none";

/// A compiler with a `core` for [`TARGET`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compiler {
    /// Debian's `rustc-web`, with a prebuilt `core`.
    Debian,
    /// rustup's nightly, which builds `core` from `rust-src`.
    Nightly,
}

impl Compiler {
    pub fn find() -> Option<Self> {
        [Self::Debian, Self::Nightly].into_iter().find(|compiler| compiler.has_core())
    }

    fn tool(self, name: &str) -> Command {
        match self {
            Self::Debian => Command::new(Path::new("/usr/bin").join(name)),
            Self::Nightly => {
                let mut command = Command::new("rustup");
                command.args(["run", "nightly", name]);
                command
            }
        }
    }

    fn ask(self, args: &[&str]) -> Option<String> {
        let output = self.tool("rustc").args(args).output().ok()?;
        output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
    }

    fn has_core(self) -> bool {
        let part = if self == Self::Debian { TARGET } else { "src/rust/library/core" };
        self.ask(&["--print", "sysroot"])
            .is_some_and(|root| Path::new(root.trim()).join("lib/rustlib").join(part).exists())
    }

    /// The major version of the compiler's LLVM, which the linker must match.
    pub fn llvm(self) -> Option<u32> {
        let about = self.ask(&["-vV"])?;
        let version = about.lines().find_map(|line| line.strip_prefix("LLVM version: "))?;
        version.split('.').next()?.parse().ok()
    }

    /// Where `cargo xtask setup` installs the linker for this compiler.
    pub fn linker_root(self) -> Option<PathBuf> {
        Some(cache_dir()?.join(format!("bpf-linker-{}", self.llvm()?)))
    }

    pub fn linker(self) -> Option<PathBuf> {
        let path = env::var_os("PATH").unwrap_or_default();
        let ours = self.linker_root().map(|root| root.join("bin"));
        let folders = ours.into_iter().chain(env::split_paths(&path));
        folders.map(|folder| folder.join("bpf-linker")).find(|file| file.exists())
    }

    /// `cargo build` or `cargo clippy` on the kernel programs, free of an outer cargo's settings.
    pub fn cargo(self, verb: &str, linker: &Path, crate_dir: &Path, target_dir: &Path) -> Command {
        let mut cargo = match (self, verb) {
            // Through `cargo clippy`, rustup's plugin would be found first.
            (Self::Debian, "clippy") => self.tool("cargo-clippy"),
            _ => self.tool("cargo"),
        };
        for (name, _) in env::vars_os() {
            let text = name.to_string_lossy();
            let outer = ["RUSTC", "RUSTFLAGS", "CARGO_ENCODED", "CARGO_BUILD", "CLIPPY"];
            if outer.iter().any(|prefix| text.starts_with(prefix)) {
                cargo.env_remove(name);
            }
        }
        cargo.arg(verb).current_dir(crate_dir);
        cargo.args(["--bin=programs", "--features=programs", "--profile=ebpf", "--target", TARGET]);
        cargo.arg("--target-dir").arg(target_dir);
        // An incremental build leaves functions that are not inlined, which the verifier of Linux 6.1 gets wrong.
        cargo.env("CARGO_INCREMENTAL", "0");
        cargo.env("CARGO_ENCODED_RUSTFLAGS", "-Cdebuginfo=2\x1f-Clink-arg=--btf");
        cargo.env("CARGO_TARGET_BPFEL_UNKNOWN_NONE_LINKER", linker);
        match self {
            Self::Debian => cargo
                .env("CARGO", "/usr/bin/cargo")
                .env("RUSTC", "/usr/bin/rustc")
                .env("RUSTC_BOOTSTRAP", "1"),
            Self::Nightly => cargo.env_remove("CARGO").arg("-Zbuild-std=core"),
        };
        cargo
    }
}
