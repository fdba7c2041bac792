//! The node's PID 1: sets up the new namespaces, then reaps orphans or becomes systemd.

use std::path::Path;
use std::process::Command;
use std::str::FromStr;
use std::{fs, thread};

use anyhow::{Context, Error, Result, ensure};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::unistd::{Pid, sethostname};

use super::cgroups::{SYSTEM, hierarchies};
use super::{API_ADDRESS, DNS_ADDRESS, NODE, NODE_ADDRESS, systemd};

/// What the kubelet insists on, and would otherwise set for the whole machine.
const KUBELET_SYSCTLS: [(&str, &str); 6] = [
    ("kernel/keys/root_maxbytes", "25000000"),
    ("kernel/keys/root_maxkeys", "1000000"),
    ("kernel/panic", "10"),
    ("kernel/panic_on_oops", "1"),
    ("vm/overcommit_memory", "1"),
    ("vm/panic_on_oom", "0"),
];

/// What runs as the node's PID 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Init {
    /// A process that only reaps orphans. The node has the same cgroup hierarchies as this machine.
    Minimal,
    /// systemd. The node mounts cgroup v2 alone, whichever hierarchies this machine has.
    Systemd,
}

impl Init {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Minimal => "minimal",
            Self::Systemd => "systemd",
        }
    }
}

impl FromStr for Init {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = [Self::Minimal, Self::Systemd].into_iter().find(|init| init.name() == name);
        found.with_context(|| format!("no init is named `{name}`"))
    }
}

pub fn run(dir: &Path, init: Init) -> Result<()> {
    ensure!(Pid::this().as_raw() == 1, "`init` runs only inside a node's new namespaces");
    sethostname(NODE)?;
    mount_sys(init)?;
    mount_state(dir)?;
    shield_sysctls(dir)?;
    if init == Init::Systemd {
        systemd::confine(dir)?;
    }
    // `unshare` has made every mount private, so this shares them with pods and not with the host.
    remount("/", MsFlags::MS_REC | MsFlags::MS_SHARED)?;
    make_network()?;

    if init == Init::Systemd {
        println!("ready");
        return Err(systemd::exec(dir));
    }
    // SAFETY: ignoring a signal installs no handler. It makes the kernel reap children by itself.
    unsafe { signal(Signal::SIGCHLD, SigHandler::SigIgn) }?;
    println!("ready");
    loop {
        thread::park();
    }
}

/// Mounts a sysfs for this network namespace, an empty bpffs, and the node's own cgroups.
fn mount_sys(init: Init) -> Result<()> {
    let hierarchies = hierarchies()?;
    umount2("/sys", MntFlags::MNT_DETACH)?;
    mount_new("sysfs", "/sys", "")?;
    mount_new("bpf", "/sys/fs/bpf", "")?;
    if init == Init::Systemd {
        // systemd manages the cgroup that it starts in, so it stays in the node's root.
        return mount_new("cgroup2", "/sys/fs/cgroup", "");
    }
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
    for folder in fs::read_dir("/proc/sys")? {
        let folder = folder?.path();
        if !folder.ends_with("net") {
            bind(&folder, &folder)?;
            make_read_only(&folder)?;
        }
    }
    // A user namespace may mount a proc only if an existing one has nothing mounted over its files.
    fs::create_dir("/run/proc")?;
    mount_new("proc", "/run/proc", "")?;
    let mut sysctls = KUBELET_SYSCTLS.iter();
    sysctls.try_for_each(|(name, value)| cover(dir, &format!("/proc/sys/{name}"), value))
}

fn make_network() -> Result<()> {
    for step in [
        "link set lo up".to_owned(),
        // A bridge otherwise takes its lowest port's MAC address, and pods keep the stale one.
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
pub(super) fn cover(dir: &Path, file: &str, text: &str) -> Result<()> {
    let stand_in = dir.join(format!("cover{}", file.replace('/', "-")));
    fs::write(&stand_in, text)?;
    bind(stand_in, file)
}

pub(super) fn mount_new(kind: &str, at: impl AsRef<Path>, options: &str) -> Result<()> {
    let at = at.as_ref();
    mount(Some(kind), at, Some(kind), MsFlags::empty(), Some(options))
        .with_context(|| format!("cannot mount {kind} at {}", at.display()))
}

pub(super) fn bind(from: impl AsRef<Path>, at: impl AsRef<Path>) -> Result<()> {
    let at = at.as_ref();
    mount(Some(from.as_ref()), at, None::<&str>, MsFlags::MS_BIND, None::<&str>)
        .with_context(|| format!("cannot mount over {}", at.display()))
}

/// Changes only this mount, and not the file system or the mounts below it.
pub(super) fn make_read_only(at: impl AsRef<Path>) -> Result<()> {
    remount(at, MsFlags::MS_BIND | MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY)
}

fn remount(at: impl AsRef<Path>, flags: MsFlags) -> Result<()> {
    let at = at.as_ref();
    mount(None::<&str>, at, None::<&str>, flags, None::<&str>)
        .with_context(|| format!("cannot change the mount at {}", at.display()))
}
