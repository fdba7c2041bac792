//! One private node, with everything around it.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use nix::mount::{MsFlags, mount};
use nix::unistd::{geteuid, setsid};

use crate::container::rootfs;
use crate::network::{Bridge, Port, RESOLVER};
use crate::outside::Outside;
use crate::{AgentBuilder, Cgroup, ContainerBuilder, Namespace, built, culvert_binary, relay_only};

/// A handle to a lab. Labs share nothing, and one is torn down when its last handle is dropped.
#[derive(Clone)]
pub struct Lab(Arc<Parts>);

struct Parts {
    dir: PathBuf,
    quiet: bool,
    relay_only: bool,
    cgroup: Cgroup,
    sandboxes: Cgroup,
    services: Cgroup,
    bridge: Bridge,
    node_mounts: Namespace,
    runtime_mounts: Namespace,
    outside: Outside,
    _reaper: Reaper,
}

impl Lab {
    /// A lab whose agents and containers print their logs as they are dropped. The test harness
    /// shows that output only for a test that failed.
    pub fn new() -> Result<Self> {
        Self::build(false)
    }

    /// A lab that prints nothing.
    pub fn quiet() -> Result<Self> {
        Self::build(true)
    }

    fn build(quiet: bool) -> Result<Self> {
        ensure!(geteuid().is_root(), "the lab makes namespaces and cgroups, so it needs root");
        let (hierarchy, reaper) = (Cgroup::mount_point()?, built("lab-reaper")?);
        let dir = tempfile::Builder::new().prefix("culvert-lab-").tempdir()?.keep();
        let cgroup = Cgroup::at(hierarchy.join(dir.file_name().context("the folder has no name")?));
        let reaper = Reaper::start(&reaper, &cgroup, &dir)?;
        let (sandboxes, services) = (cgroup.child("sandboxes")?, cgroup.child("services")?);

        fs::set_permissions(&dir, Permissions::from_mode(0o755))?;
        fs::create_dir(dir.join("bpf"))?;
        fs::create_dir(dir.join("shared"))?;
        fs::set_permissions(dir.join("shared"), Permissions::from_mode(0o1777))?;
        rootfs::create(&dir.join("rootfs"))?;

        let (node_mounts, runtime_mounts) = (Namespace::mounts()?, Namespace::mounts()?);
        mount_in(&node_mounts, "bpf".as_ref(), &dir.join("bpf"), Some("bpf"))?;
        // An agent that falls back on the node's resolver must find the lab's, not this machine's.
        let (ours, machines) = (dir.join("resolv.conf"), Path::new("/etc/resolv.conf"));
        write_public(&ours, format!("nameserver {}\n", RESOLVER.v4))?;
        if machines.exists() {
            mount_in(&node_mounts, &ours, machines, None)?;
        }
        // runc sees the lab's cgroup as the root of a v2-only host, so it touches no other cgroup.
        mount_in(&runtime_mounts, cgroup.path(), "/sys/fs/cgroup".as_ref(), None)?;
        let network = Namespace::network()?;
        let bridge = Bridge::new(&network)?;
        let outside = Outside::start(network)?;
        Ok(Self(Arc::new(Parts {
            dir,
            quiet,
            relay_only: relay_only::is_enabled(),
            cgroup,
            sandboxes,
            services,
            bridge,
            node_mounts,
            runtime_mounts,
            outside,
            _reaper: reaper,
        })))
    }

    /// Describes a container whose cgroup is `name`, below [`Lab::cgroup_root`].
    pub fn container(&self, name: &str) -> ContainerBuilder {
        ContainerBuilder::new(self, name)
    }

    /// Describes an agent that starts with the given policy file.
    pub fn agent(&self, policy: &str) -> AgentBuilder {
        let agent = AgentBuilder::new(self, policy);
        if self.0.relay_only { agent.env("CULVERT_RELAY_ONLY", "true") } else { agent }
    }

    pub fn outside(&self) -> &Outside {
        &self.0.outside
    }

    /// The node's network namespace.
    pub fn node(&self) -> &Namespace {
        &self.0.bridge.node
    }

    /// The node's mount namespace, the only one in which [`Lab::pin_dir`] is on a bpffs.
    pub fn node_mounts(&self) -> &Namespace {
        &self.0.node_mounts
    }

    /// Puts a network namespace on the node's bridge.
    pub fn connect(&self, namespace: &Namespace) -> Result<Port> {
        self.0.bridge.connect(namespace)
    }

    /// A folder that is removed with the lab.
    pub fn dir(&self) -> &Path {
        &self.0.dir
    }

    /// The folder that containers see, and can write, as `/shared`.
    pub fn shared(&self) -> PathBuf {
        self.dir().join("shared")
    }

    /// Writes a file that containers can read, and returns their path to it.
    pub fn share(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<String> {
        write_public(&self.shared().join(name), contents)?;
        Ok(format!("/shared/{name}"))
    }

    /// The agent's `--cgroup-root`.
    pub fn cgroup_root(&self) -> &Cgroup {
        &self.0.sandboxes
    }

    /// The cgroup that holds everything of this lab.
    pub(crate) fn cgroup(&self) -> &Cgroup {
        &self.0.cgroup
    }

    /// The agent's `--pin-dir`.
    pub fn pin_dir(&self) -> PathBuf {
        self.dir().join("bpf/culvert")
    }

    /// The agent's `--state-dir`.
    pub fn state_dir(&self) -> PathBuf {
        self.dir().join("state")
    }

    /// Every pinned object, as a path below [`Lab::pin_dir`], in order.
    pub fn pins(&self) -> Result<Vec<String>> {
        let mut find = self.on_node("find")?;
        find.arg(self.dir().join("bpf")).args(["-path", "*/culvert/*", "-type", "f"]);
        find.args(["-ignore_readdir_race", "-printf", "%P\\n"]);
        // Despite that option, `find` fails if the agent removes a folder under it.
        let listing =
            crate::wait_for("a listing of the pins", || Ok(crate::run(&mut find)?.success().ok()))?;
        let below = |line: &str| line.trim_start_matches("culvert/").to_owned();
        let mut pins: Vec<_> = listing.lines().map(below).collect();
        pins.sort();
        Ok(pins)
    }

    /// A command that runs in a network namespace, in no sandbox, and dies with the lab.
    pub fn command(&self, network: &Namespace, program: impl AsRef<OsStr>) -> Result<Command> {
        let mut command = Command::new(program);
        self.0.services.adopt(&mut command)?;
        network.adopt(&mut command);
        Ok(command)
    }

    /// A command that runs where the agent does.
    pub fn on_node(&self, program: impl AsRef<OsStr>) -> Result<Command> {
        let mut command = self.command(self.node(), program)?;
        self.node_mounts().adopt(&mut command);
        Ok(command)
    }

    /// A `culvert` command on the node, with the lab's `--state-dir`.
    pub fn culvert(&self, subcommand: &str) -> Result<Command> {
        self.culvert_at(&culvert_binary()?, subcommand)
    }

    pub(crate) fn culvert_at(&self, binary: &Path, subcommand: &str) -> Result<Command> {
        let mut command = self.on_node(binary)?;
        command.arg(subcommand).arg("--state-dir").arg(self.state_dir());
        Ok(command)
    }

    /// Runs `culvert cleanup`.
    pub fn cleanup(&self) -> Result<crate::Output> {
        crate::run(self.culvert("cleanup")?.arg("--pin-dir").arg(self.pin_dir()))
    }

    pub(crate) fn runc(&self) -> Result<Command> {
        let mut command = self.command(self.node(), "runc")?;
        self.0.runtime_mounts.adopt(&mut command);
        command.arg("--root").arg(self.dir().join("runc"));
        Ok(command)
    }

    /// Prints the end of a log, unless the lab is quiet.
    pub(crate) fn report(&self, title: &str, log: Result<String>) {
        let log = log.unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        if !self.0.quiet && !lines.is_empty() {
            eprintln!("--- {title}\n{}", lines[lines.len().saturating_sub(40)..].join("\n"));
        }
    }
}

/// Writes a file that anyone can read, whatever the umask.
pub(crate) fn write_public(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    fs::write(path, contents).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(fs::set_permissions(path, Permissions::from_mode(0o644))?)
}

/// Mounts a file system of the given kind, or bind-mounts `source` if `kind` is `None`.
fn mount_in(mounts: &Namespace, source: &Path, target: &Path, kind: Option<&str>) -> Result<()> {
    let flags = if kind.is_some() { MsFlags::empty() } else { MsFlags::MS_BIND };
    mounts.enter(|| {
        mount(Some(source), target, kind, flags, None::<&str>)
            .with_context(|| format!("cannot mount {} on {}", source.display(), target.display()))
    })
}

/// The process that tears the lab down once its standard input closes. The kernel closes that pipe
/// even if the lab's owner is killed.
struct Reaper(Child);

impl Reaper {
    fn start(program: &Path, cgroup: &Cgroup, dir: &Path) -> Result<Self> {
        let mut command = Command::new(program);
        command.arg(cgroup.path()).arg(dir).stdin(Stdio::piped()).stdout(Stdio::null());
        // SAFETY: the closure makes one setsid(2), which is async-signal-safe.
        unsafe { command.pre_exec(|| Ok(setsid().map(drop)?)) };
        Ok(Self(command.spawn().context("cannot start the lab's reaper")?))
    }
}

impl Drop for Reaper {
    fn drop(&mut self) {
        // `wait` closes the child's standard input first.
        let _ = self.0.wait();
    }
}
