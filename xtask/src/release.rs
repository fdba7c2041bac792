//! Builds the released agent from the project's own history, for the `upgrade` tier and the benchmark.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use crate::cache::{Cache, empty_dir};
use crate::process::{Run, command};
use crate::workspace;

/// The commit that users run, from which an upgrade must work.
const COMMIT: &str = "95b372b4af6b81ae6c68ae192504534f6c72a620";

/// A way to build the release, with the dependencies that the checkout has already built in that way.
pub struct Build {
    /// The profile's folder under `target`.
    folder: &'static str,
    args: &'static [&'static str],
}

/// With a test among the targets, dependencies get the features that they have in the checkout's tests.
pub const DEBUG: Build =
    Build { folder: "debug", args: &["--workspace", "--bin=culvert", "--test=verdicts"] };
pub const OPTIMISED: Build = Build { folder: "release", args: &["--release", "--package=culvert"] };

/// Returns the path of the released agent, which is built once and kept in the cache.
pub fn agent(how: &Build) -> Result<PathBuf> {
    let cache = Cache::open(&format!("release/{}", how.folder))?;
    let agent = cache.dir.join("culvert");
    cache.once("released-agent", COMMIT, || {
        let source = empty_dir(cache.dir.join("source"))?;
        export(&workspace::root(), &source)?;
        fs::rename(build(&source, how)?, &agent)?;
        Ok(fs::remove_dir_all(source)?)
    })?;
    Ok(agent)
}

/// Writes the files of the released commit to `to`.
fn export(checkout: &Path, to: &Path) -> Result<()> {
    ensure!(
        command!("git", "-C", checkout, "cat-file", "-e", COMMIT).succeeds(),
        "git finds no commit {COMMIT} in {}; building the release needs a clone with the whole \
         history, so in a shallow one run `git fetch --unshallow`",
        checkout.display()
    );
    let archive = to.join("source.tar");
    command!("git", "-C", checkout, "archive", "--output", archive, COMMIT).run()?;
    command!("tar", "-xf", archive, "--no-same-owner", "-C", to).run()
}

/// Builds in a copy of the checkout's target folder, to reuse the dependencies there. The folder
/// itself cannot be shared, because cargo gives both versions of a package the same file names.
fn build(source: &Path, Build { folder, args }: &Build) -> Result<PathBuf> {
    let (ours, target) = (workspace::target_dir()?.join(folder), source.join("target"));
    let parts = [".fingerprint", "build", "deps"].map(|part| ours.join(part));
    let mut copy = command!("cp", "--archive", "--reflink=auto");
    copy.args(parts).arg(empty_dir(target.join(folder))?).run()?;

    let cargo = || {
        let mut cargo = workspace::cargo();
        cargo.current_dir(source).env("CARGO_TARGET_DIR", &target);
        cargo
    };
    // The copies of the project's own packages were built from the current sources.
    let own = ["-pculvert", "-pculvert-ebpf", "-pculvert-tests"];
    let profile = args.iter().filter(|arg| **arg == "--release");
    cargo().args(["clean", "--quiet"]).args(profile).args(own).run()?;
    cargo().args(["build", "--locked"]).args(*args).run()?;
    Ok(target.join(folder).join("culvert"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_checkout_without_the_released_commit_is_told_to_fetch_its_history() {
        let dir = tempfile::tempdir().unwrap();
        let error = export(dir.path(), dir.path()).unwrap_err().to_string();
        assert!(error.contains("git fetch --unshallow"), "{error}");
    }
}
