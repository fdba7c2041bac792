//! A real systemd as the node's PID 1, which can change nothing of this machine.

use std::fs;
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Error, Result};
use nix::mount::{MsFlags, mount};

use super::init::{bind, cover, make_read_only, mount_new};

/// The only unit. It starts nothing, so no udev, sysctl, modules or tmpfiles service runs.
pub(super) const TARGET: &str = "node.target";

/// Hides this machine's devices, and makes its `/etc` and `/sys` read-only.
pub(super) fn confine(dir: &Path) -> Result<()> {
    fs::create_dir(dir.join("generators"))?;
    fs::create_dir(dir.join("units"))?;
    fs::write(
        dir.join("units").join(TARGET),
        "[Unit]\nDefaultDependencies=no\nAllowIsolate=yes\n",
    )?;

    mount_devices()?;
    // Without a machine id, systemd would enable units as on a first boot.
    cover(dir, "/etc/machine-id", &format!("{:032x}\n", fastrand::u128(1..)))?;
    mount(Some("/etc"), "/etc", None::<&str>, MsFlags::MS_BIND | MsFlags::MS_REC, None::<&str>)?;
    ["/etc", "/sys"].into_iter().try_for_each(make_read_only)
}

/// Mounts a `/dev` without this machine's console, kernel log and disks.
fn mount_devices() -> Result<()> {
    let dev = Path::new("/run/dev");
    fs::create_dir(dev)?;
    mount_new("tmpfs", dev, "mode=755")?;
    for name in ["full", "null", "random", "tty", "urandom", "zero"] {
        fs::write(dev.join(name), "")?;
        bind(Path::new("/dev").join(name), dev.join(name))?;
    }
    symlink("/proc/self/fd", dev.join("fd"))?;
    Ok(mount(Some(dev), "/dev", None::<&str>, MsFlags::MS_MOVE, None::<&str>)?)
}

/// Replaces this process with systemd, and returns only if that fails.
pub(super) fn exec(dir: &Path) -> Error {
    let mut systemd = Command::new("/lib/systemd/systemd");
    systemd.args(["--system", "--log-target=null", "--show-status=no", "--unit", TARGET]);
    // In a container, systemd leaves the clock, kernel modules and core dumps alone.
    systemd.env_clear().env("container", "other").env("SYSTEMD_UNIT_PATH", dir.join("units"));
    for variable in ["SYSTEMD_GENERATOR_PATH", "SYSTEMD_ENVIRONMENT_GENERATOR_PATH"] {
        systemd.env(variable, dir.join("generators"));
    }
    Error::new(systemd.stdout(Stdio::null()).exec()).context("cannot start systemd")
}
