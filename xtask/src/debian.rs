//! Takes files from a Debian suite without installing them, or changing the system's apt state.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::architecture::Architecture;
use crate::cache::{Cache, empty_dir, entry_named};
use crate::process::{Run, command};

const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

pub struct Suite {
    state: Cache,
    architecture: Architecture,
}

impl Suite {
    /// Fetches the package lists of the suite `name`, from the mirror that the system uses.
    pub fn open(name: &str) -> Result<Self> {
        Self::open_for(name, Architecture::HOST)
    }

    pub fn open_for(name: &str, architecture: Architecture) -> Result<Self> {
        let state = Cache::open(&architecture.folder(&format!("apt/{name}")))?;
        for folder in ["lists/partial", "archives/partial", "none"] {
            fs::create_dir_all(state.dir.join(folder))?;
        }
        let source = format!("[signed-by={KEYRING}] {} {name} main", mirror(name)?);
        fs::write(state.dir.join("sources.list"), format!("deb {source}\ndeb-src {source}\n"))?;
        fs::write(state.dir.join("status"), "")?;
        let suite = Self { state, architecture };
        suite.apt("apt-get").args(["update", "--error-on=any"]).run()?;
        Ok(suite)
    }

    fn apt(&self, tool: &str) -> Command {
        let mut apt = command!(tool, "-qq", "-oAPT::Sandbox::User=root", "-oAcquire::Retries=3");
        for setting in ["Architecture", "Architectures"] {
            apt.arg(format!("-oAPT::{setting}={}", self.architecture.name));
        }
        for (setting, path) in [
            ("Etc::SourceList", "sources.list"),
            ("Etc::SourceParts", "none"),
            ("Etc::PreferencesParts", "none"),
            ("State::Lists", "lists"),
            ("State::status", "status"),
            ("Cache", ""),
        ] {
            apt.arg(format!("-oDir::{setting}={}", self.state.dir.join(path).display()));
        }
        apt
    }

    /// Unpacks `packages`, without their dependencies, below `root`.
    pub fn unpack(&self, packages: &[&str], root: &Path) -> Result<()> {
        let downloads = self.state.dir.join("downloads");
        extract(self.apt("apt-get").arg("download").args(packages), &downloads, root)
    }

    /// Unpacks the upstream source of `package` into `dir`.
    pub fn unpack_source(&self, package: &str, dir: &Path) -> Result<()> {
        let downloads = empty_dir(self.state.dir.join("downloads"))?;
        let mut apt = self.apt("apt-get");
        apt.args(["source", "--download-only", "--tar-only", package])
            .current_dir(&downloads)
            .run()?;
        let archive: PathBuf = entry_named(&downloads, ".orig.tar")?;
        command!("tar", "-xf", archive, "--no-same-owner", "--strip-components=1", "-C", dir)
            .run()?;
        Ok(fs::remove_dir_all(downloads)?)
    }

    /// The package that the metapackage `name` depends on.
    pub fn resolve(&self, name: &str) -> Result<String> {
        let listing = self.apt("apt-cache").args(["depends", name]).read()?;
        let first = listing.lines().find_map(|line| line.trim().strip_prefix("Depends: "));
        Ok(first.with_context(|| format!("{name} depends on nothing"))?.to_owned())
    }
}

/// Runs `download` in the scratch folder `downloads`, and extracts the packages it fetches to `root`.
pub fn extract(download: &mut Command, downloads: &Path, root: &Path) -> Result<()> {
    download.current_dir(empty_dir(downloads)?).run()?;
    fs::create_dir_all(root)?;
    for package in fs::read_dir(downloads)? {
        command!("dpkg-deb", "--extract", package?.path(), root).run()?;
    }
    Ok(fs::remove_dir_all(downloads)?)
}

fn mirror(suite: &str) -> Result<String> {
    let sources = command!("apt-get", "indextargets", "--no-release-info", "--format=$(REPO_URI)")
        .read()
        .context("this step needs Debian's apt")?;
    let archive = if suite.ends_with("-security") { "debian-security" } else { "debian" };
    let ends = [format!("/{archive}/"), format!("/{archive}.list/")];
    let mirror = sources.lines().find(|uri| ends.iter().any(|end| uri.ends_with(end)));
    Ok(mirror.with_context(|| format!("apt's sources name no mirror of {archive}"))?.to_owned())
}

/// A static busybox. Installing its package would displace the system's own.
pub fn busybox(architecture: Architecture) -> Result<PathBuf> {
    let cache = Cache::open(&architecture.folder("busybox"))?;
    cache.once("busybox", "bookworm", || {
        Suite::open_for("bookworm", architecture)?.unpack(&["busybox-static"], &cache.dir)
    })?;
    Ok(cache.dir.join("bin/busybox"))
}
