//! One real Kubernetes node, in private namespaces with no route out.
//!
//! `cargo xtask setup cluster` puts its programs in the cache. A separate process, the [`keeper`],
//! owns the namespaces and cgroups, so that they go away however a test ends.

#[path = "../../../agent/build/cache_dir.rs"]
mod cache_dir;
mod cgroups;
mod daemons;
pub mod init;
pub mod keeper;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Seek, Write};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns};

use cgroups::Cgroups;
pub use daemons::Daemon;
use keeper::Lifetime;

/// The name of the only node.
pub const NODE: &str = "node1";
/// The node's address, which is also the pods' gateway.
pub const NODE_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 244, 0, 1);
/// The address of the `kubernetes` Service. The node holds it itself, as there is no kube-proxy.
pub const API_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 96, 0, 1);
/// The resolver that pods are given. The node holds the address; a test may serve on it.
pub const DNS_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 96, 0, 10);
/// An image on the node with busybox, curl, tinyproxy and glibc. By default it sleeps.
pub const WORKLOAD_IMAGE: &str = "localhost/workload:1";

const PATIENCE: Duration = Duration::from_secs(300);

/// A running node. One made by [`Cluster::up`] ends when it is dropped or this process dies.
pub struct Cluster {
    dir: PathBuf,
    tools: PathBuf,
    namespaces: PathBuf,
    cgroups: Cgroups,
    keeper: Option<Child>,
}

impl Cluster {
    /// Starts a node, and returns once it can run pods.
    pub fn up() -> Result<Self> {
        let dir = tempfile::Builder::new().prefix("culvert-cluster-").tempdir()?;
        Self::up_in(dir.path(), Lifetime::OfCaller).inspect(|_| drop(dir.keep()))
    }

    /// As [`Cluster::up`], keeping the node's files in `dir`, which is removed with the node.
    pub fn up_in(dir: &Path, lifetime: Lifetime) -> Result<Self> {
        tools()?;
        let keeper = keeper::spawn(dir, lifetime)?;
        let mut cluster = Self::find(dir)?;
        cluster.keeper = Some(keeper);
        daemons::boot(&cluster)?;
        if lifetime != Lifetime::OfCaller {
            cluster.keeper = None;
        }
        Ok(cluster)
    }

    /// The node that is already running in `dir`.
    pub fn find(dir: &Path) -> Result<Self> {
        let ids = keeper::running(dir).with_context(|| format!("no node in {}", dir.display()))?;
        Ok(Self {
            dir: dir.to_owned(),
            tools: tools()?,
            namespaces: format!("/proc/{}/ns", ids.holder).into(),
            cgroups: Cgroups::find(dir)?,
            keeper: None,
        })
    }

    /// A folder with the same path inside and outside the node, removed with it.
    /// The kubelet runs the static pods in its `manifests`.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// A command that runs on the node as root, with `kubectl`, `helm` and `ctr` ready for use.
    /// The node sees this machine's files, but has a `/run`, `/sys`, `/var/lib` and `/var/log` of its own.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut nsenter = Command::new("nsenter");
        for (flag, file) in [("mount", "mnt"), ("pid", "pid_for_children")]
            .into_iter()
            .chain(["net", "uts", "ipc", "cgroup"].map(|name| (name, name)))
        {
            nsenter.arg(format!("--{flag}={}", self.namespaces.join(file).display()));
        }
        let here = env::current_dir().unwrap_or_else(|_| self.dir.clone());
        nsenter.arg(format!("--wdns={}", here.display())).arg("--").arg(program);
        let path = format!("{}/bin:/usr/sbin:/usr/bin:/sbin:/bin", self.tools.display());
        nsenter.env_clear().env("PATH", path).env("HOME", &self.dir);
        nsenter.env("KUBECONFIG", self.dir.join("kubeconfig"));
        nsenter.env("CONTAINERD_NAMESPACE", "k8s.io");
        self.cgroups.enter(&mut nsenter, cgroups::SYSTEM);
        nsenter
    }

    /// Runs `program` on the node, and returns its standard output. An error holds all its output.
    pub fn run(&self, program: &str, args: &[&str]) -> Result<String> {
        self.run_with_input(program, args, "")
    }

    /// As [`Cluster::run`], with `input` on standard input.
    pub fn run_with_input(&self, program: &str, args: &[&str], input: &str) -> Result<String> {
        let mut stdin = tempfile::tempfile()?;
        stdin.write_all(input.as_bytes())?;
        stdin.rewind()?;
        let output = self.command(program).args(args).stdin(Stdio::from(stdin)).output();
        let output = output.with_context(|| format!("cannot run {program} on the node"))?;
        let [stdout, stderr] = [&output.stdout, &output.stderr].map(|s| String::from_utf8_lossy(s));
        let (words, status) = (args.join(" "), output.status);
        ensure!(status.success(), "`{program} {words}` failed ({status})\n{stdout}{stderr}");
        Ok(stdout.into_owned())
    }

    pub fn kubectl(&self, args: &[&str]) -> Result<String> {
        self.run("kubectl", args)
    }

    pub fn helm(&self, args: &[&str]) -> Result<String> {
        self.run("helm", args)
    }

    /// `kubectl apply` of YAML or JSON text.
    pub fn apply(&self, manifest: &str) -> Result<String> {
        self.run_with_input("kubectl", &["apply", "--filename=-"], manifest)
    }

    /// Makes the image in an archive available to pods.
    pub fn import(&self, archive: &Path) -> Result<()> {
        self.run("ctr", &["images", "import", &archive.to_string_lossy()]).map(drop)
    }

    /// Gives the node another address, for a server that pods reach through their default route.
    pub fn add_address(&self, address: Ipv4Addr) -> Result<()> {
        self.run("ip", &["address", "replace", &address.to_string(), "dev", "lo"]).map(drop)
    }

    /// Runs `work` in the node's network namespace. Sockets and threads that it makes stay there.
    pub fn in_network<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<T> {
        let network = File::open(self.namespaces.join("net"))?;
        let inside = || Ok(setns(network, CloneFlags::CLONE_NEWNET).map(|()| work())?);
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if let Some(mut keeper) = self.keeper.take() {
            if let Err(error) = keeper::stop(&self.dir) {
                eprintln!("cannot stop the node: {error:#}");
            }
            let _ = keeper.wait();
        }
    }
}

/// The folder that `cargo xtask setup cluster` fills. Under sudo, `CULVERT_CLUSTER_TOOLS` names it.
pub fn tools() -> Result<PathBuf> {
    let named = env::var_os("CULVERT_CLUSTER_TOOLS").map(PathBuf::from);
    named
        .or_else(|| Some(cache_dir::cache_dir()?.join("cluster")))
        .filter(|tools| fs::exists(tools.join("bin/kubelet")).unwrap_or(false))
        .context("the cluster's programs are missing: run `cargo xtask setup cluster`")
}

/// Tries `attempt` until it succeeds. Past the deadline, returns its last error.
fn retry<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match attempt() {
            Err(_) if Instant::now() < deadline => thread::sleep(Duration::from_millis(500)),
            outcome => return outcome,
        }
    }
}
