//! Real containers, under runc or gVisor.

mod builder;
pub(crate) mod rootfs;
mod spec;

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use nix::sys::signal::kill;
use nix::unistd::Pid;
use tempfile::TempDir;

pub use builder::{ContainerBuilder, IdRange, USER};

use crate::network::{Host, Port};
use crate::{Cgroup, Lab, Namespace, Output, Probe, Process, Proxy, run, wait_until};

/// A container, removed with its cgroup on drop.
pub struct Container {
    name: String,
    id: String,
    pid: Pid,
    cgroup: Cgroup,
    network: Namespace,
    port: Port,
    awaits_proxy: bool,
    pub(crate) is_gvisor: bool,
    pub(crate) shared_proxy: Option<Box<Container>>,
    /// `runc create`, whose output files the first process inherits.
    first_process: Process,
    bundle: TempDir,
    lab: Lab,
}

impl Container {
    /// Lets a created container's first process run.
    pub fn start(&self) -> Result<()> {
        run(runtime(&self.lab, self.is_gvisor, self.bundle())?.args(["start", &self.id]))?
            .success()?;
        wait_until("the proxy to listen", || {
            if !self.awaits_proxy {
                return Ok(true);
            }
            ensure!(kill(self.pid, None).is_ok(), "the proxy ended: {}", self.log()?);
            self.network.listens_on(Proxy::PORT)
        })
    }

    /// The cgroup's path below the agent's root, which is the sandbox's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The first process, as the host numbers it.
    pub fn pid(&self) -> Pid {
        self.pid
    }

    pub fn cgroup(&self) -> &Cgroup {
        &self.cgroup
    }

    pub fn network(&self) -> &Namespace {
        &self.network
    }

    /// The container's own addresses.
    pub fn host(&self) -> Host {
        self.port.host
    }

    /// The name of the node's end of the container's veth.
    pub fn veth(&self) -> &str {
        &self.port.veth
    }

    /// The folder with the container's `config.json`.
    pub fn bundle(&self) -> &Path {
        self.bundle.path()
    }

    /// What the first process has printed.
    pub fn log(&self) -> Result<String> {
        Ok(self.first_process.stdout()? + &self.first_process.stderr()?)
    }

    pub(crate) fn first_process(&self) -> &Process {
        &self.first_process
    }

    /// A `runc exec` with the given options, to which the caller adds a command line.
    pub fn exec(&self, options: &[&str]) -> Result<Command> {
        let mut command = runtime(&self.lab, self.is_gvisor, self.bundle())?;
        command.arg("exec").args(options).arg(&self.id);
        Ok(command)
    }

    /// Runs a program inside, to its end.
    pub fn run(&self, command_line: &[&str]) -> Result<Output> {
        self.spawn(command_line)?.wait()
    }

    /// Starts a program inside. It runs until it ends or the container does.
    pub fn spawn(&self, command_line: &[&str]) -> Result<Process> {
        Process::spawn(self.exec(&[])?.args(command_line))
    }

    /// Fetches a URL with curl, which is told to use no proxy.
    pub fn curl(&self, url: &str) -> Result<Output> {
        self.run(&["curl", "--noproxy", "*", "--silent", "--show-error", "--fail", url])
    }

    /// Starts a probe inside.
    pub fn probe(&self) -> Result<Probe> {
        self.probe_through(&[])
    }

    /// Starts a probe inside, as another user.
    pub fn probe_as(&self, uid: u32) -> Result<Probe> {
        self.launch_probe(&mut self.exec(&["--user", &format!("{uid}:{uid}")])?)
    }

    /// Starts a probe inside, by way of a program such as `unshare`.
    pub fn probe_through(&self, wrapper: &[&str]) -> Result<Probe> {
        self.launch_probe(self.exec(&[])?.args(wrapper))
    }

    fn launch_probe(&self, exec: &mut Command) -> Result<Probe> {
        let socket = Probe::socket_name();
        let process = Process::spawn(exec.args(["lab-probe", &format!("/shared/{socket}")]))?;
        Probe::attach(&self.lab, &socket, Some(process))
    }
}

/// The command of the runtime for a bundle.
fn runtime(lab: &Lab, is_gvisor: bool, bundle: &Path) -> Result<Command> {
    if is_gvisor { crate::runsc::command(lab, &bundle.join("state")) } else { lab.runc() }
}

impl AsRef<str> for Container {
    fn as_ref(&self) -> &str {
        self.name()
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        self.lab.report(&format!("the first process of {}", self.name), self.log());
        // The lab's reaper removes whatever this leaves.
        let _ = self.cgroup.destroy();
        let _ = fs::remove_dir_all(self.lab.dir().join("runc").join(&self.id));
    }
}
