//! Format and lint checks for every language in the tree.

use std::fs;

use anyhow::Result;

use crate::cache::{Cache, empty_dir};
use crate::process::{Run, announce, command};
use crate::setup::{self, Need};
use crate::{python, workspace};

const DENY_WARNINGS: [&str; 2] = ["--", "-Dwarnings"];

pub fn run() -> Result<()> {
    setup::ensure(&[Need::Lint])?;
    let root = workspace::root();
    announce("rustfmt");
    workspace::cargo().args(["fmt", "--all", "--check"]).run()?;

    let mut git = command!("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard");
    let files = git.current_dir(&root).read()?;
    let written_in = |language| -> Vec<&str> {
        let is = |text: String, name| language_of(name, &text) == Some(language);
        let text = |name| fs::read_to_string(root.join(name));
        files
            .split_terminator('\0')
            .filter(|name| text(*name).is_ok_and(|t| is(t, *name)))
            .collect()
    };
    announce("shellcheck");
    command!("shellcheck").args(written_in(Language::Shell)).current_dir(&root).run()?;
    python_lints(&written_in(Language::Python))?;
    javascript_lints()?;

    announce("clippy on the kernel programs");
    let (compiler, linker) = setup::ebpf::ensure()?;
    setup::ebpf::ensure_clippy(compiler)?;
    let target = workspace::target_dir()?.join("ebpf-programs");
    compiler.cargo("clippy", &linker, &root.join("ebpf"), &target).args(DENY_WARNINGS).run()?;

    announce("clippy");
    // `--all-targets` omits the tests that need root, and cargo ignores `--test` next to it.
    for targets in ["--all-targets", "--test=*"] {
        let clippy = ["clippy", "--locked", "--workspace", targets];
        workspace::cargo().args(clippy).args(DENY_WARNINGS).run()?;
    }

    announce("the fuzz targets");
    // With the workspace's versions and target folder, most of the work is done already.
    fs::copy(root.join("Cargo.lock"), root.join("fuzz/Cargo.lock"))?;
    let manifest = "--manifest-path=fuzz/Cargo.toml";
    workspace::cargo().args(["fmt", "--check", manifest]).run()?;
    let mut clippy = workspace::cargo();
    clippy.args(["clippy", "--no-default-features", manifest, "--target-dir"]);
    clippy.arg(workspace::target_dir()?).args(DENY_WARNINGS).run()
}

fn python_lints(files: &[&str]) -> Result<()> {
    if files.is_empty() {
        return Ok(());
    }
    announce("ruff and mypy");
    let bin = python::tools("linters", &["ruff==0.17.5", "mypy==2.4.1"])?;
    let ruff = command!(bin.join("ruff"), "check", "--no-cache");
    let mypy = command!(bin.join("mypy"), "--strict", "--cache-dir=/dev/null");
    [ruff, mypy]
        .iter_mut()
        .try_for_each(|lint| lint.args(files).current_dir(workspace::root()).run())
}

/// Checks the types, style and format of the page of `culvert ui`.
fn javascript_lints() -> Result<()> {
    let page = workspace::root().join("agent/src/cli/ui/page");
    if !page.exists() {
        return Ok(());
    }
    announce("tsc and biome");
    let (cache, packages) = (Cache::open("node")?, ["typescript@5.9.3", "@biomejs/biome@2.6.11"]);
    let dir = cache.dir.join("linters");
    cache.once("linters", &packages.join(" "), || {
        let mut npm = command!("npm", "install", "--no-audit", "--no-fund", "--ignore-scripts");
        npm.arg("--prefix").arg(empty_dir(&dir)?).args(packages).run()
    })?;
    let bin = dir.join("node_modules/.bin");
    command!(bin.join("tsc"), "--project", ".").current_dir(&page).run()?;
    command!(bin.join("biome"), "ci", "--error-on-warnings").current_dir(&page).run()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Language {
    Python,
    Shell,
}

fn language_of(name: &str, text: &str) -> Option<Language> {
    let interpreter = text.lines().next().filter(|line| line.starts_with("#!"));
    let interpreter = interpreter.and_then(|line| line.rsplit(['/', ' ']).next());
    match (name.rsplit_once('.').map(|(_, extension)| extension), interpreter) {
        (Some("py"), _) | (_, Some("python3")) => Some(Language::Python),
        (Some("sh"), _) | (_, Some("sh" | "bash")) => Some(Language::Shell),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scripts_are_known_by_extension_or_interpreter() {
        assert_eq!(language_of(".ci/run", "#!/usr/bin/env bash\n"), Some(Language::Shell));
        assert_eq!(language_of("tests/client.py", "import os\n"), Some(Language::Python));
        assert_eq!(language_of("ebpf/src/lib.rs", "#![no_std]\n"), None);
    }
}
