//! A lab with the benchmark's own origin, proxies and clients in it.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};
use culvert_tests::network::OTHER;
use culvert_tests::{Agent, Container, Lab, Probe, Process, Proxy, policy, run, wait_until};

use crate::peers::{ECHO, SOURCE};

/// This executable, as containers see it.
pub const PROGRAM: &str = "/shared/culvert-bench";
/// Clients are not the proxy's user, since nftables has no other way to tell them apart.
pub const CLIENT_UID: u32 = 1001;

pub struct Testbed {
    _origin: Process,
    pub lab: Lab,
}

/// A container whose first process is the proxy, with a client in the same container.
pub struct Sandbox {
    client: Probe,
    pub container: Container,
}

impl Testbed {
    pub fn new() -> Result<Self> {
        let lab = Lab::quiet()?;
        let program = lab.shared().join("culvert-bench");
        run(Command::new("install").arg(std::env::current_exe()?).arg(&program))?.success()?;
        let outside = lab.outside().network();
        let origin = Process::spawn(lab.command(outside, program)?.args(["--as", "origin"]))?;
        wait_until("the origin", || Ok(outside.listens_on(ECHO)? && outside.listens_on(SOURCE)?))?;
        Ok(Self { _origin: origin, lab })
    }

    pub fn container(&self, name: &str) -> Result<Container> {
        let container = self.lab.container(name).first_process(&[PROGRAM, "--as", "proxy"]);
        let container = container.start()?;
        wait_until("the proxy", || container.network().listens_on(Proxy::PORT))?;
        Ok(container)
    }

    pub fn sandbox(&self, name: &str) -> Result<Sandbox> {
        let (container, socket) = (self.container(name)?, Probe::socket_name());
        let mut exec = container.exec(&["--user", &CLIENT_UID.to_string()])?;
        exec.args([PROGRAM, "--as", "client", &format!("/shared/{socket}")]);
        let client = Probe::attach(&self.lab, &socket, Some(Process::spawn(&mut exec)?))?;
        Ok(Sandbox { client, container })
    }

    /// Starts a proxy outside the sandboxes, on the address of `other.test`.
    pub fn shared_proxy(&self) -> Result<Process> {
        let outside = self.lab.outside().network();
        let mut command = self.lab.command(outside, self.lab.shared().join("culvert-bench"))?;
        let proxy = Process::spawn(command.args(["--as", "proxy", &OTHER.v4.to_string()]))?;
        wait_until("the proxy", || outside.listens_on(Proxy::PORT)).map(|()| proxy)
    }

    /// Starts an agent with its defaults and its events going to a file, and waits until it
    /// enforces the given sandboxes.
    pub fn agent(&self, policy: &str, sandboxes: &[&Sandbox]) -> Result<Agent> {
        let agent = self.lab.agent(policy).start()?;
        sandboxes.iter().try_for_each(|one| agent.wait_for_proxy(&one.container).map(drop))?;
        Ok(agent)
    }

    /// Writes a file that a peer such as redsocks reads.
    pub fn file(&self, name: &str, text: &str) -> Result<PathBuf> {
        let path = self.lab.dir().join(name);
        fs::write(&path, text)?;
        Ok(path)
    }

    /// Loads rules into a sandbox's own network namespace.
    pub fn nftables(&self, sandbox: &Sandbox, rules: &str) -> Result<()> {
        let mut nft = self.lab.command(sandbox.container.network(), "/usr/sbin/nft")?;
        run(nft.arg("--file").arg(self.file("rules.nft", rules)?))?.success().map(drop)
    }
}

impl Sandbox {
    /// Has the client carry out one of its commands, and returns the numbers that it measured.
    pub fn measure(&mut self, command: &str) -> Result<Vec<f64>> {
        measure(&mut self.client, command)
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        let _ = self.client.quit();
    }
}

pub fn measure(client: &mut Probe, command: &str) -> Result<Vec<f64>> {
    client.call(command)?.split_whitespace().map(|word| Ok(word.parse()?)).collect()
}

/// A policy for the sandboxes whose names start with `prefix`, with their proxies exempt.
pub fn policy_for(prefix: &str, rules: &str) -> String {
    policy::named(prefix, &format!("/{prefix}*"), &[policy::PROXY, rules])
}

/// A dropped event costs less than a written one, so dropping any would understate the cost.
pub fn ensure_no_event_was_dropped(agent: &Agent) -> Result<()> {
    let metrics = agent.metrics()?;
    let mut counts = metrics.series().filter(|(name, _)| name.contains("dropped_events"));
    let dropped = counts.find(|(_, count)| *count > 0.0);
    ensure!(dropped.is_none(), "the agent dropped events: {dropped:?}");
    Ok(())
}
