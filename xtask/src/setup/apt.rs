//! Installs Debian packages on the system.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;

use super::unpacked;
use crate::process::{Run, announce, as_root, command};

/// Runs its arguments with services barred from starting, unless the system has a policy of its own.
const WITHOUT_SERVICES: &str = include_str!("without-services.sh");

/// Packages that would start a server at the next boot, each with its systemd unit. The units are
/// disabled, since tests start their own servers.
const SERVICES: [(&str, &str); 11] = [
    ("nginx", "nginx.service"),
    ("openssh-server", "ssh.service"),
    ("podman", "podman.service"),
    ("podman", "podman.socket"),
    ("podman", "podman-auto-update.service"),
    ("podman", "podman-auto-update.timer"),
    ("podman", "podman-restart.service"),
    ("postgresql", "postgresql.service"),
    ("prometheus", "prometheus.service"),
    ("redsocks", "redsocks.service"),
    ("squid", "squid.service"),
];

fn present() -> bool {
    command!("apt-get", "--version").succeeds()
}

/// Installs those of `packages` that are missing. Nothing is removed to make room: a package that
/// conflicts with an installed one is unpacked into the cache instead.
pub fn install(packages: &[&str]) -> Result<()> {
    if !present() {
        announce(format_args!("no apt here; assuming equivalents of: {}", packages.join(" ")));
        return Ok(());
    }
    let format = "--showformat=${db:Status-Status} ${Package}, ${Provides}\n";
    let mut wanted = Vec::new();
    for package in missing(packages, &command!("dpkg-query", "--show", format).read()?) {
        if !unpacked::has(package)? {
            wanted.push(package);
        }
    }
    if wanted.is_empty() {
        return Ok(());
    }
    update()?;
    if plan(&wanted)?.removes.is_empty() {
        return install_on_system(&wanted);
    }
    let mut installable = Vec::new();
    for package in wanted {
        let Plan { installs, removes } = plan(&[package])?;
        if removes.is_empty() {
            installable.push(package);
        } else {
            announce(format_args!("{package} conflicts with {}", removes.join(" ")));
            unpacked::add(package, &installs)?;
        }
    }
    if installable.is_empty() { Ok(()) } else { install_on_system(&installable) }
}

/// What apt would do to install some packages.
#[derive(Debug, PartialEq, Eq)]
struct Plan {
    installs: Vec<String>,
    removes: Vec<String>,
}

impl Plan {
    fn parse(simulation: &str) -> Self {
        let packages = |action| {
            let lines = simulation.lines().filter_map(|line| line.strip_prefix(action));
            lines.filter_map(|line| line.split(' ').next()).map(String::from).collect()
        };
        Self { installs: packages("Inst "), removes: packages("Remv ") }
    }
}

fn plan(packages: &[&str]) -> Result<Plan> {
    let mut apt = command!("apt-get", "install", "--simulate", "--no-install-recommends");
    Ok(Plan::parse(&apt.args(packages).read()?))
}

fn install_on_system(packages: &[&str]) -> Result<()> {
    announce(format_args!("installing {}", packages.join(" ")));
    let mut apt =
        command!("sh", "-c", WITHOUT_SERVICES, "sh", "apt-get", "install", "-qq", "--yes");
    apt.args([
        "--no-install-recommends",
        "--no-remove",
        "-oDpkg::Use-Pty=0",
        "-oAcquire::Retries=3",
    ]);
    as_root(apt.args(packages).env("DEBIAN_FRONTEND", "noninteractive"))?.read()?;

    if command!("systemctl", "--version").succeeds() {
        for (_, unit) in SERVICES.iter().filter(|(package, _)| packages.contains(package)) {
            as_root(&command!("systemctl", "--quiet", "disable", unit))?.run()?;
        }
    }
    Ok(())
}

/// Whether the system's sources have `packages`, and nothing installed conflicts with them.
pub fn can_install(packages: &[&str]) -> Result<bool> {
    let mut apt = command!("apt-get", "install", "--simulate", "--no-install-recommends");
    Ok(present() && update().map(|()| apt.arg("--no-remove").args(packages).succeeds())?)
}

fn update() -> Result<()> {
    static DONE: AtomicBool = AtomicBool::new(false);
    if !DONE.swap(true, Ordering::Relaxed) {
        announce("updating apt's package lists");
        as_root(&command!("apt-get", "update", "-qq"))?.run()?;
    }
    Ok(())
}

/// A package that an installed one provides is not missing, as Docker's containerd provides runc.
fn missing<'a>(packages: &[&'a str], listing: &str) -> BTreeSet<&'a str> {
    let lines = listing.lines().filter_map(|line| line.strip_prefix("installed "));
    let names = lines.flat_map(|line| line.split(", ")).filter_map(|name| name.split(' ').next());
    let installed: BTreeSet<_> = names.collect();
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

    #[test]
    fn a_package_that_another_provides_is_not_missing() {
        let listing = "installed containerd.io, containerd, runc (= 1.2)\ninstalled curl, \n";
        assert_eq!(Vec::from_iter(missing(&["curl", "runc", "squid"], listing)), ["squid"]);
    }

    #[test]
    fn a_simulation_shows_what_an_installation_would_remove() {
        let plan = Plan::parse(
            "Remv qemu-utils [1:10.0]\nInst seabios (1.16 Debian [all])\nConf seabios (1.16)\n",
        );
        assert_eq!(
            plan,
            Plan { installs: vec!["seabios".into()], removes: vec!["qemu-utils".into()] }
        );
    }
}
