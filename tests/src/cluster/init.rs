//! The node's PID 1: furnishes the new namespaces, then reaps orphans.

use std::path::Path;
use std::process::Command;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::unistd::{Pid, sethostname};

use super::cgroups::{SYSTEM, hierarchies};
use super::{API_ADDRESS, DNS_ADDRESS, NODE, NODE_ADDRESS};

/// What the kubelet insists on, and would otherwise set for the whole machine.
const KUBELET_SYSCTLS: [(&str, &str); 6] = [
    ("kernel/keys/root_maxbytes", "25000000"),
    ("kernel/keys/root_maxkeys", "1000000"),
    ("kernel/panic", "10"),
    ("kernel/panic_on_oops", "1"),
    ("vm/overcommit_memory", "1"),
    ("vm/panic_on_oom", "0"),
];

pub fn run(dir: &Path) -> Result<()> {
    ensure!(Pid::this().as_raw() == 1, "`init` runs only inside a node's new namespaces");
    sethostname(NODE)?;
    mount_sys()?;
    mount_state(dir)?;
    shield_sysctls(dir)?;
    // `unshare` cut every mount off from the host's, so this shares them with pods alone.
    remount("/", MsFlags::MS_REC | MsFlags::MS_SHARED)?;
    make_network()?;

    // SAFETY: ignoring a signal installs no handler. It makes the kernel reap children by itself.
    unsafe { signal(Signal::SIGCHLD, SigHandler::SigIgn) }?;
    println!("ready");
    loop {
        thread::park();
    }
}

/// A sysfs for this network namespace, an empty bpffs, and cgroup mounts rooted at the node's own.
fn mount_sys() -> Result<()> {
    let hierarchies = hierarchies()?;
    umount2("/sys", MntFlags::MNT_DETACH)?;
    mount_new("sysfs", "/sys", "")?;
    mount_new("bpf", "/sys/fs/bpf", "")?;
    if hierarchies.len() > 1 {
        mount_new("tmpfs", "/sys/fs/cgroup", "mode=755")?;
    }
    for hierarchy in hierarchies {
        fs::create_dir_all(&hierarchy.mount)?;
        match hierarchy.controllers.as_str() {
            "" => mount_new("cgroup2", &hierarchy.mount, "")?,
            named if named.starts_with("name=") => {
                mount_new("cgroup", &hierarchy.mount, &format!("none,{named}"))?;
            }
            controllers => mount_new("cgroup", &hierarchy.mount, controllers)?,
        }
        fs::write(hierarchy.mount.join(SYSTEM).join("cgroup.procs"), "0")?;
    }
    Ok(())
}

fn mount_state(dir: &Path) -> Result<()> {
    cover(dir, "/etc/hosts", &format!("127.0.0.1 localhost {NODE}\n"))?;
    cover(dir, "/etc/resolv.conf", &format!("nameserver {DNS_ADDRESS}\n"))?;
    mount_new("tmpfs", "/run", "mode=755")?;
    for folder in ["var/lib", "var/log"] {
        fs::create_dir_all(dir.join(folder))?;
        bind(dir.join(folder), Path::new("/").join(folder))?;
    }
    Ok(())
}

/// Makes the machine-wide settings read-only, and shows the kubelet the values that it wants.
fn shield_sysctls(dir: &Path) -> Result<()> {
    for folder in ["/proc/sys/fs", "/proc/sys/kernel", "/proc/sys/vm"] {
        bind(folder, folder)?;
        remount(folder, MsFlags::MS_BIND | MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY)?;
    }
    let mut sysctls = KUBELET_SYSCTLS.iter();
    sysctls.try_for_each(|(name, value)| cover(dir, &format!("/proc/sys/{name}"), value))
}

fn make_network() -> Result<()> {
    for step in [
        "link set lo up".to_owned(),
        // Left to itself a bridge takes its lowest port's address, which strands pods when it changes.
        "link add cni0 address 02:00:0a:f4:00:01 up type bridge".to_owned(),
        format!("address add {NODE_ADDRESS}/24 dev cni0"),
        format!("address add {API_ADDRESS} dev lo"),
        format!("address add {DNS_ADDRESS} dev lo"),
    ] {
        let status = Command::new("ip").args(step.split(' ')).status().context("cannot run ip")?;
        ensure!(status.success(), "`ip {step}` failed");
    }
    Ok(())
}

/// Shows `text` in place of `file`, inside the node only.
fn cover(dir: &Path, file: &str, text: &str) -> Result<()> {
    let stand_in = dir.join(format!("cover{}", file.replace('/', "-")));
    fs::write(&stand_in, text)?;
    bind(stand_in, file)
}

fn mount_new(kind: &str, at: impl AsRef<Path>, options: &str) -> Result<()> {
    let at = at.as_ref();
    mount(Some(kind), at, Some(kind), MsFlags::empty(), Some(options))
        .with_context(|| format!("cannot mount {kind} at {}", at.display()))
}

fn bind(from: impl AsRef<Path>, at: impl AsRef<Path>) -> Result<()> {
    let at = at.as_ref();
    mount(Some(from.as_ref()), at, None::<&str>, MsFlags::MS_BIND, None::<&str>)
        .with_context(|| format!("cannot mount over {}", at.display()))
}

fn remount(at: &str, flags: MsFlags) -> Result<()> {
    mount(None::<&str>, at, None::<&str>, flags, None::<&str>)
        .with_context(|| format!("cannot change the mount at {at}"))
}
