//! The checkout, and what cargo builds from it.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::process::{Run, command};

/// The checkout that `cargo xtask` was run in.
pub fn root() -> PathBuf {
    let package = env::var_os("CARGO_MANIFEST_DIR");
    let mut root = PathBuf::from(package.unwrap_or_else(|| env!("CARGO_MANIFEST_DIR").into()));
    root.pop();
    root
}

pub fn target_dir() -> Result<PathBuf> {
    let metadata = cargo().args(["metadata", "--no-deps", "--format-version=1"]).read()?;
    let metadata: Value = serde_json::from_str(&metadata)?;
    Ok(metadata["target_directory"].as_str().context("cargo names no target folder")?.into())
}

pub fn cargo() -> Command {
    let mut cargo = command!(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    // These variables describe xtask's own package. If they were passed on, build scripts that watch
    // them would run again after every plain `cargo` command.
    let own = ["CARGO_PKG_", "CARGO_MANIFEST_"];
    for (name, _) in env::vars_os() {
        if own.iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            cargo.env_remove(name);
        }
    }
    cargo.current_dir(root());
    cargo
}

/// What one run of cargo built.
pub struct Built(Vec<Value>);

/// Runs cargo with `args`, the first of which is its verb.
pub fn build(args: &[&str]) -> Result<Built> {
    let (verb, rest) = args.split_at(1);
    let mut cargo = cargo();
    cargo.args(verb);
    build_with(cargo, rest)
}

/// As [`build`], with a cargo command that already has its verb.
pub fn build_with(mut cargo: Command, args: &[&str]) -> Result<Built> {
    let messages = cargo.arg("--message-format=json-render-diagnostics").args(args).read()?;
    Ok(Built(messages.lines().filter_map(|line| serde_json::from_str(line).ok()).collect()))
}

impl Built {
    pub fn program(&self, name: &str) -> Result<PathBuf> {
        Ok(self.find("bin", name)?.0.to_owned())
    }

    /// Runs an integration test as cargo would, from its package's folder.
    pub fn test(&self, name: &str) -> Result<Command> {
        let (executable, package) = self.find("test", name)?;
        let mut test = command!(executable);
        test.current_dir(package).env("CARGO_MANIFEST_DIR", package);
        test.envs(env::vars_os().filter(|(name, _)| {
            ["RUST_", "CULVERT_", "PROPTEST_"].iter().any(|p| name.to_string_lossy().starts_with(p))
        }));
        Ok(test)
    }

    fn find(&self, kind: &str, name: &str) -> Result<(&Path, &Path)> {
        let wanted =
            |built: &&Value| built["target"]["kind"][0] == kind && built["target"]["name"] == name;
        let paths = self.0.iter().filter(wanted).find_map(|built| {
            let [executable, manifest] =
                ["executable", "manifest_path"].map(|key| built[key].as_str());
            Some((Path::new(executable?), Path::new(manifest?).parent()?))
        });
        paths.with_context(|| format!("cargo built no {kind} named {name}"))
    }
}
