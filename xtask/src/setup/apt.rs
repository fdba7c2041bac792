//! Installs Debian packages on the system.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;

use crate::process::{Run, announce, as_root, command};

/// Runs its arguments with services barred from starting, unless the system has a policy of its own.
const WITHOUT_SERVICES: &str = include_str!("without-services.sh");

/// Packages that would start a server at the next boot, with its unit. Tests start their own.
const SERVICES: [(&str, &str); 4] = [
    ("openssh-server", "ssh.service"),
    ("postgresql", "postgresql.service"),
    ("prometheus", "prometheus.service"),
    ("squid", "squid.service"),
];

fn present() -> bool {
    command!("apt-get", "--version").succeeds()
}

/// Installs those of `packages` that are missing. Nothing is removed to make room.
pub fn install(packages: &[&str]) -> Result<()> {
    if !present() {
        announce(format_args!("no apt here; assuming these or their like: {}", packages.join(" ")));
        return Ok(());
    }
    let listing = command!("dpkg-query", "--show", "--showformat=${db:Status-Status} ${Package}\n");
    let missing = missing(packages, &{ listing }.read()?);
    if missing.is_empty() {
        return Ok(());
    }
    update()?;
    announce(format_args!("installing {}", Vec::from_iter(missing.clone()).join(" ")));
    let mut apt =
        command!("sh", "-c", WITHOUT_SERVICES, "sh", "apt-get", "install", "-qq", "--yes");
    apt.args([
        "--no-install-recommends",
        "--no-remove",
        "-oDpkg::Use-Pty=0",
        "-oAcquire::Retries=3",
    ]);
    as_root(apt.args(&missing).env("DEBIAN_FRONTEND", "noninteractive"))?.read()?;

    if command!("systemctl", "--version").succeeds() {
        for (_, unit) in SERVICES.iter().filter(|(package, _)| missing.contains(package)) {
            as_root(&command!("systemctl", "--quiet", "disable", unit))?.run()?;
        }
    }
    Ok(())
}

/// Whether the system's sources have `package`.
pub fn offers(package: &str) -> Result<bool> {
    Ok(present() && update().map(|()| command!("apt-cache", "show", package).succeeds())?)
}

fn update() -> Result<()> {
    static DONE: AtomicBool = AtomicBool::new(false);
    if !DONE.swap(true, Ordering::Relaxed) {
        announce("updating apt's package lists");
        as_root(&command!("apt-get", "update", "-qq"))?.run()?;
    }
    Ok(())
}

fn missing<'a>(packages: &[&'a str], listing: &str) -> BTreeSet<&'a str> {
    let installed: BTreeSet<_> =
        listing.lines().filter_map(|l| l.strip_prefix("installed ")).collect();
    packages.iter().copied().filter(|package| !installed.contains(package)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_package_that_left_only_its_configuration_is_missing() {
        let listing = "installed curl\nconfig-files squid\ninstalled runc-extra\n";
        let missing = missing(&["squid", "curl", "runc", "squid"], listing);
        assert_eq!(Vec::from_iter(missing), ["runc", "squid"]);
    }
}
