//! A gVisor sandbox with its own network stack, in a cgroup of a lab.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};
use serde_json::json;
use tempfile::TempDir;

use crate::network::{Port, RESOLVER};
use crate::{Cgroup, Lab, Namespace, Output, Probe, Process, run};

/// The folder whose `bin` holds the runtimes.
pub fn runtimes() -> Result<PathBuf> {
    let folder = env::var_os("CULVERT_RUNTIMES").map(PathBuf::from);
    folder.context("CULVERT_RUNTIMES is not set: run this through `cargo xtask`")
}

/// A `runsc` command on the node, which keeps its state in `root`.
pub(crate) fn command(lab: &Lab, root: &Path) -> Result<Command> {
    let mut runsc = lab.on_node(runtimes()?.join("bin/runsc"))?;
    // Without `--ignore-cgroups`, runsc writes to the root cgroups of this machine.
    runsc.args(["--network=sandbox", "--ignore-cgroups", "--overlay2=none"]);
    // A probe is controlled through a socket in the shared folder.
    runsc.arg("--host-uds=create").arg("--root").arg(root);
    Ok(runsc)
}

/// Dropping it ends the sandbox and removes its cgroup.
pub struct Runsc {
    /// The sandbox's name in the agent's status.
    pub name: String,
    pub port: Port,
    pub network: Namespace,
    lab: Lab,
    cgroup: Cgroup,
    bundle: TempDir,
    /// `runsc create`, whose output files the workload inherits.
    create: Option<Process>,
}

impl Runsc {
    /// Makes the sandbox's cgroup and network namespace, and starts no process.
    pub fn prepare(lab: &Lab, name: &str) -> Result<Self> {
        let network = Namespace::network()?;
        Ok(Self {
            name: format!("/{name}"),
            port: lab.connect(&network)?,
            lab: lab.clone(),
            cgroup: lab.cgroup_root().child(name)?,
            network,
            bundle: tempfile::Builder::new().prefix("runsc-").tempdir_in(lab.dir())?,
            create: None,
        })
    }

    /// A command that runs as root on the node, in the sandbox's cgroup.
    pub fn in_cgroup(&self, program: impl AsRef<OsStr>) -> Result<Command> {
        let mut command = self.lab.on_node(program)?;
        self.cgroup.adopt(&mut command)?;
        Ok(command)
    }

    /// Runs `runsc create` in the cgroup. It leaves gVisor's kernel and gofer there, and exits.
    pub fn create(&mut self, script: &str) -> Result<()> {
        let mut namespaces =
            ["pid", "ipc", "uts", "mount"].map(|kind| json!({"type": kind})).to_vec();
        namespaces.push(json!({"type": "network", "path": self.network.path()}));
        let bind = |source: &Path, target: &str, mode: &str| json!({"type": "bind", "source": source, "destination": target, "options": ["rbind", mode]});
        let search = "search team.svc.cluster.local svc.cluster.local cluster.local";
        let resolv_conf = format!("nameserver {}\n{search}\noptions ndots:5\n", RESOLVER.v4);
        self.lab.share("runsc-resolv.conf", resolv_conf)?;
        let mounts = [
            bind("/usr".as_ref(), "/usr", "ro"),
            bind(&self.lab.shared(), "/shared", "rw"),
            bind(&self.lab.shared().join("runsc-resolv.conf"), "/etc/resolv.conf", "ro"),
        ];
        let spec = json!({
            "ociVersion": "1.0.2",
            "root": {"path": self.lab.dir().join("rootfs"), "readonly": true},
            "process": {
                "args": ["bash", "-c", script],
                "cwd": "/",
                "env": ["PATH=/usr/bin"],
                "user": {"uid": 1000, "gid": 1000},
            },
            "mounts": mounts,
            "linux": {"namespaces": namespaces},
        });
        fs::write(self.bundle.path().join("config.json"), spec.to_string())?;

        let mut command = self.runsc()?;
        self.cgroup.adopt(&mut command)?;
        command.args(["create", "--bundle"]).arg(self.bundle.path());
        let create = self.create.insert(Process::spawn(command.arg(self.id()))?);
        create.wait()?.success().map(drop)
    }

    /// Hands the namespace's interface to gVisor, and lets the workload run.
    pub fn start(&self) -> Result<()> {
        run(self.runsc()?.args(["start", self.id()]))?.success().map(drop)
    }

    /// Runs a program inside, to its end.
    pub fn run(&self, command_line: &[&str]) -> Result<Output> {
        run(self.exec()?.args(command_line))
    }

    pub fn probe(&self) -> Result<Probe> {
        self.control(&["/lab/lab-probe"])
    }

    /// Starts a program that takes the path of its control socket as its last argument.
    pub fn control(&self, command_line: &[&str]) -> Result<Probe> {
        let socket = Probe::socket_name();
        let process =
            Process::spawn(self.exec()?.args(command_line).arg(format!("/shared/{socket}")))?;
        Probe::attach(&self.lab, &socket, Some(process))
    }

    fn exec(&self) -> Result<Command> {
        let mut command = self.runsc()?;
        command.args(["exec", self.id()]);
        Ok(command)
    }

    fn id(&self) -> &str {
        &self.name[1..]
    }

    fn runsc(&self) -> Result<Command> {
        command(&self.lab, &self.bundle.path().join("state"))
    }
}

impl Drop for Runsc {
    fn drop(&mut self) {
        // Whatever this leaves is removed with the lab.
        let _ = self.cgroup.destroy();
    }
}
