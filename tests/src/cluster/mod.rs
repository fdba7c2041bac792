//! A real Kubernetes node, which a second can join, in private namespaces with no route out.
//!
//! `cargo xtask setup cluster` puts its programs in the cache. A separate process, the [`reaper`],
//! owns the namespaces and cgroups, so that they go away however a test ends.

#[path = "../../../agent/build/cache_dir.rs"]
mod cache_dir;
mod cgroups;
pub mod claims;
mod daemons;
pub mod init;
mod origin;
pub mod reaper;
pub mod simulated;
mod systemd;
mod worker;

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
use serde_json::Value;

use cgroups::Cgroups;
pub use daemons::Daemon;
use init::Init;
pub use origin::Origin;
use reaper::Lifetime;
pub use worker::{WORKER, Worker};

/// The name of the first node, which runs the control plane.
pub const NODE: &str = "node1";
/// The node's address, which is also the pods' gateway.
pub const NODE_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 244, 0, 1);
/// The address of the `kubernetes` Service. The node has it itself, as there is no kube-proxy.
pub const API_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 96, 0, 1);
/// The resolver that pods are given. The node has the address, and a test may serve on it.
pub const DNS_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 96, 0, 10);
/// An image on the node with busybox, curl, tinyproxy and glibc. By default it sleeps.
pub const WORKLOAD_IMAGE: &str = "localhost/workload:1";

const STARTING: Duration = Duration::from_secs(300);
/// This is twice the agent's longest backoff from the API server.
const SETTLING: Duration = Duration::from_secs(120);

/// A running node. One made by [`Cluster::up`] ends when it is dropped or this process dies.
pub struct Cluster {
    name: &'static str,
    address: Ipv4Addr,
    dir: PathBuf,
    tools: PathBuf,
    /// A folder whose `bin` takes precedence over that of `tools`.
    runtimes: Option<PathBuf>,
    /// The folder in `/proc` of a process that has the node's namespaces.
    holder: PathBuf,
    cgroups: Cgroups,
    reaper: Option<Child>,
}

impl Cluster {
    /// Starts a node, and returns once it can run pods.
    pub fn up() -> Result<Self> {
        let dir = tempfile::Builder::new().prefix("culvert-cluster-").tempdir()?;
        Self::up_in(dir.path(), Lifetime::OfCaller).inspect(|_| drop(dir.keep()))
    }

    /// As [`Cluster::up`], keeping the node's files in `dir`, which is removed with the node.
    pub fn up_in(dir: &Path, lifetime: Lifetime) -> Result<Self> {
        let mut cluster = Self::create(dir, Init::Minimal, lifetime)?;
        daemons::boot(&cluster)?;
        if lifetime != Lifetime::OfCaller {
            cluster.reaper = None;
        }
        Ok(cluster)
    }

    /// Starts a node with only an API server and the containerd in `runtimes`. The caller acts as
    /// the kubelet, over CRI. `settings` is added to the configuration of containerd.
    pub fn without_kubelet(init: Init, runtimes: &Path, settings: &str) -> Result<Self> {
        let dir = tempfile::Builder::new().prefix("culvert-cluster-").tempdir()?;
        let mut cluster = Self::create(dir.path(), init, Lifetime::OfCaller)?;
        drop(dir.keep());
        cluster.runtimes = Some(runtimes.to_owned());
        if init == Init::Systemd {
            retry(|| cluster.run("systemctl", &["is-active", systemd::TARGET]))?;
        }
        daemons::boot_without_kubelet(&cluster, settings)?;
        Ok(cluster)
    }

    /// Makes a node's namespaces, and starts no daemon.
    fn create(dir: &Path, init: Init, lifetime: Lifetime) -> Result<Self> {
        tools()?;
        let reaper = reaper::spawn(dir, init, lifetime)?;
        let mut cluster = Self::find(dir)?;
        cluster.reaper = Some(reaper);
        Ok(cluster)
    }

    /// The node that is already running in `dir`.
    pub fn find(dir: &Path) -> Result<Self> {
        let ids = reaper::running(dir).with_context(|| format!("no node in {}", dir.display()))?;
        Ok(Self {
            name: NODE,
            address: NODE_ADDRESS,
            dir: dir.to_owned(),
            tools: tools()?,
            runtimes: None,
            holder: format!("/proc/{}", ids.holder).into(),
            cgroups: Cgroups::find(dir)?,
            reaper: None,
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
            nsenter.arg(format!("--{flag}={}", self.holder.join("ns").join(file).display()));
        }
        let here = env::current_dir().unwrap_or_else(|_| self.dir.clone());
        nsenter.arg(format!("--wdns={}", here.display())).arg("--").arg(program);
        let own: String = self.bins().map(|bin| format!("{}:", bin.display())).collect();
        let path = own + "/usr/sbin:/usr/bin:/sbin:/bin";
        nsenter.env_clear().env("PATH", path).env("HOME", &self.dir);
        nsenter.env("KUBECONFIG", self.dir.join("kubeconfig"));
        nsenter.env("CONTAINERD_NAMESPACE", "k8s.io");
        self.cgroups.enter(&mut nsenter, cgroups::SYSTEM);
        nsenter
    }

    /// The folders with the node's own programs, in order of precedence.
    fn bins(&self) -> impl Iterator<Item = PathBuf> {
        self.runtimes.iter().chain([&self.tools]).map(|folder| folder.join("bin"))
    }

    /// The path by which this process reaches a file of the node.
    pub fn file(&self, path: &str) -> PathBuf {
        self.holder.join("root").join(path.trim_start_matches('/'))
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

    /// Runs a command whose arguments contain no blanks.
    pub fn words(&self, command: &str) -> Result<String> {
        let words: Vec<_> = command.split_whitespace().collect();
        self.run(words[0], &words[1..])
    }

    /// `kubectl get`, as JSON.
    pub fn get_json(&self, what: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.words(&format!("kubectl get --output=json {what}"))?)?)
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
        let network = File::open(self.holder.join("ns/net"))?;
        let inside = || Ok(setns(network, CloneFlags::CLONE_NEWNET).map(|()| work())?);
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if let Some(mut reaper) = self.reaper.take() {
            if let Err(error) = reaper::stop(&self.dir) {
                eprintln!("cannot stop the node: {error:#}");
            }
            let _ = reaper.wait();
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

/// Repeats `attempt` until it succeeds. Past the deadline, gives its last error.
pub fn eventually<T>(attempt: impl FnMut() -> Result<T>) -> Result<T> {
    retry_for(SETTLING, attempt)
}

/// As [`eventually`], for the steps that start and stop a node.
fn retry<T>(attempt: impl FnMut() -> Result<T>) -> Result<T> {
    retry_for(STARTING, attempt)
}

fn retry_for<T>(limit: Duration, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let began = Instant::now();
    loop {
        match attempt() {
            Err(_) if began.elapsed() < limit => {}
            outcome => return outcome.context("gave up waiting"),
        }
        let pause = began.elapsed() / 8;
        thread::sleep(pause.clamp(Duration::from_millis(200), Duration::from_secs(2)));
    }
}
