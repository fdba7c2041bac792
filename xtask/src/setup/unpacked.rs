//! Runs the programs of Debian packages that conflict with installed ones, from the cache.

use std::env::consts::ARCH;
use std::ffi::{OsStr, OsString};
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::cache::{self, Cache, empty_dir};
use crate::debian;
use crate::process::{command, quote};

const FOLDER: &str = "packages";
const RECIPE: &str = "unpacked";

/// The folder with a launcher for each unpacked program, if any package has been unpacked.
pub fn launchers() -> Option<PathBuf> {
    Some(cache::root().ok()?.join(FOLDER).join("bin")).filter(|dir| dir.exists())
}

/// The launcher of the program `name` if that was unpacked, or else `name` itself.
pub fn locate(name: impl AsRef<OsStr>) -> OsString {
    let launcher = launchers().map(|dir| dir.join(name.as_ref())).filter(|path| path.is_file());
    launcher.map_or_else(|| name.as_ref().into(), OsString::from)
}

pub(super) fn has(package: &str) -> Result<bool> {
    Ok(Cache::open(FOLDER)?.is_done(package, RECIPE))
}

/// Unpacks `archives`, which are `package` and those of its dependencies that the system lacks.
pub(super) fn add(package: &str, archives: &[String]) -> Result<()> {
    let cache = Cache::open(FOLDER)?;
    cache.once(package, RECIPE, || {
        let root = empty_dir(cache.dir.join("roots").join(package))?;
        let mut apt = command!("apt-get", "-qq", "-oAPT::Sandbox::User=root");
        apt.args(["-oAcquire::Retries=3", "download"]).args(archives);
        debian::extract(&mut apt, &cache.dir.join("downloads"), &root)?;
        write_launchers(&root, &cache.dir.join("bin"))
    })
}

/// Writes a script to `bin` for each program below `root`, which runs it with the libraries there.
fn write_launchers(root: &Path, bin: &Path) -> Result<()> {
    fs::create_dir_all(bin)?;
    let libraries = ["usr/lib", "lib"].map(|lib| root.join(format!("{lib}/{ARCH}-linux-gnu")));
    let libraries = quote(&std::env::join_paths(libraries)?);
    let folders = ["usr/bin", "usr/sbin", "bin", "sbin"].map(|dir| fs::read_dir(root.join(dir)));
    for program in folders.into_iter().flatten().flatten() {
        let program = program?;
        let (launcher, path) = (bin.join(program.file_name()), quote(program.path().as_ref()));
        let script = format!("#!/bin/sh\nLD_LIBRARY_PATH={libraries} exec {path} \"$@\"\n");
        fs::write(&launcher, script)?;
        fs::set_permissions(launcher, Permissions::from_mode(0o755))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;
    use crate::process::Run;

    #[test]
    fn a_launcher_runs_its_program_with_the_unpacked_libraries() {
        let dir = tempfile::tempdir().unwrap();
        let (root, bin) = (dir.path().join("it's a root"), dir.path().join("bin"));
        symlink("/usr/bin/printenv", empty_dir(root.join("usr/sbin")).unwrap().join("tool"))
            .unwrap();
        write_launchers(&root, &bin).unwrap();
        let path = command!("sh", bin.join("tool"), "LD_LIBRARY_PATH").read().unwrap();
        assert!(path.starts_with(root.join("usr/lib").to_str().unwrap()), "{path}");
    }
}
