//! The Debian package, from the files in `deploy/debian`.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::{Agent, PLUGIN, VERSION};
use crate::cache::empty_dir;
use crate::process::{Run, command};
use crate::workspace;

/// Each file of the checkout, and its place in the package.
const FILES: [(&str, &str); 6] = [
    ("LICENSE", "usr/share/doc/culvert/copyright"),
    ("deploy/debian/culvert.service", "usr/lib/systemd/system/culvert.service"),
    ("deploy/debian/oci-hook.json", "usr/share/containers/oci/hooks.d/culvert.json"),
    ("deploy/debian/postinst", "DEBIAN/postinst"),
    ("deploy/debian/prerm", "DEBIAN/prerm"),
    ("deploy/debian/postrm", "DEBIAN/postrm"),
];

const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/culvert"),
    ("fish", "usr/share/fish/vendor_completions.d/culvert.fish"),
    ("zsh", "usr/share/zsh/vendor-completions/_culvert"),
];

/// Writes the package to `dir`, and returns its path. `native` is an agent that this machine can
/// run, which writes the man pages and completions.
pub fn write(agent: &Agent, native: &Path, dir: &Path) -> Result<PathBuf> {
    let architecture = agent.architecture.name;
    let package = dir.join(format!("culvert_{VERSION}_{architecture}.deb"));
    let root = empty_dir(package.with_extension("work"))?;
    let place = |path: &str| -> Result<PathBuf> {
        fs::create_dir_all(root.join(path).parent().context("no folder")?)?;
        Ok(root.join(path))
    };
    fs::copy(&agent.path, place("usr/bin/culvert")?)?;
    symlink("culvert", root.join("usr/bin").join(PLUGIN))?;
    fs::create_dir_all(root.join("etc/culvert/policies"))?;
    for (file, path) in FILES {
        fs::copy(workspace::root().join(file), place(path)?)?;
    }
    for (shell, path) in COMPLETIONS {
        fs::write(place(path)?, command!(native, "completions", shell).read()?)?;
    }
    let pages = empty_dir(root.join("usr/share/man/man1"))?;
    command!(native, "man-pages", pages).read()?;
    command!("gzip", "--best", "--no-name", "--recursive", pages).run()?;

    let list = "find usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums";
    command!("sh", "-c", list).current_dir(&root).run()?;
    let size = command!("du", "--summarize", "--apparent-size", "-k", root).read()?;
    let size = size.split_whitespace().next().unwrap_or_default();
    let fields = fs::read_to_string(workspace::root().join("deploy/debian/control"))?;
    fs::write(
        root.join("DEBIAN/control"),
        format!(
            "{fields}Version: {VERSION}\nArchitecture: {architecture}\nInstalled-Size: {size}\n"
        ),
    )?;

    // The package records neither the builder's umask nor the time.
    command!("chmod", "-R", "u=rwX,go=rX", root).run()?;
    let mut dpkg = command!("dpkg-deb", "--root-owner-group", "-Zgzip", "-z6", "--build");
    dpkg.arg(&root).arg(&package).env("SOURCE_DATE_EPOCH", "0").read()?;
    fs::remove_dir_all(root)?;
    Ok(package)
}
