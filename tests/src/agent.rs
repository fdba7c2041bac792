//! The agent, driven as an operator would drive it.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use serde_json::Value;

use crate::memory;
use crate::process::{json_line, whole_lines};
use crate::{Container, Lab, Metrics, Output, Process, TIMEOUT, run, wait_for, wait_until};

/// The agent's `--listen`, in the node's network namespace.
const LISTEN: &str = "127.0.0.1:9464";

/// How long the last scrape waits. A test may have left its agent frozen.
const LAST_SCRAPE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct AgentBuilder {
    lab: Lab,
    binary: Option<PathBuf>,
    policy: String,
    policy_path: Option<PathBuf>,
    arguments: Vec<String>,
    environment: Vec<(String, String)>,
    memory_cap: Option<u64>,
}

impl AgentBuilder {
    pub(crate) fn new(lab: &Lab, policy: &str) -> Self {
        let (binary, policy_path, arguments, environment, memory_cap) = Default::default();
        let (lab, policy) = (lab.clone(), policy.into());
        Self { lab, binary, policy, policy_path, arguments, environment, memory_cap }
    }

    /// Runs another build of Culvert than the one under test.
    pub fn binary(mut self, path: PathBuf) -> Self {
        self.binary = Some(path);
        self
    }

    /// Reads policies from a file or folder that the caller writes.
    pub fn policy_path(mut self, path: impl Into<PathBuf>) -> Self {
        self.policy_path = Some(path.into());
        self
    }

    pub fn args(mut self, arguments: &[&str]) -> Self {
        self.arguments.extend(arguments.iter().map(|&argument| argument.into()));
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    /// Writes the policy, and returns the command that would start the agent.
    pub fn command(&self) -> Result<Command> {
        if self.policy_path.is_none() {
            self.write(&self.policy)?;
        }
        let mut command = self.cli("agent")?;
        command.arg("--policy").arg(self.path()).arg("--pin-dir").arg(self.lab.pin_dir());
        command.arg("--cgroup-root").arg(self.lab.cgroup_root().path()).args(["--listen", LISTEN]);
        command.args(&self.arguments).envs(self.environment.iter().cloned());
        if let Some(bytes) = self.memory_cap {
            memory::cap(self.lab.cgroup(), &mut command, bytes)?;
        }
        Ok(command)
    }

    /// Starts the agent without waiting for it.
    pub fn spawn(self) -> Result<Agent> {
        let process = Process::spawn(&mut self.command()?)?;
        Ok(self.watch(process))
    }

    /// Starts the agent, and waits until it answers.
    pub fn start(self) -> Result<Agent> {
        let mut agent = self.spawn()?;
        agent.wait_until_up()?;
        Ok(agent)
    }

    /// Wraps an agent that the caller started from [`AgentBuilder::command`].
    pub fn watch(self, process: Process) -> Agent {
        Agent {
            setup: self,
            process,
            predecessors: Vec::new(),
            events: Mutex::default(),
            may_leak: AtomicBool::new(false),
        }
    }

    fn cli(&self, subcommand: &str) -> Result<Command> {
        match &self.binary {
            Some(binary) => self.lab.culvert_at(binary, subcommand),
            None => self.lab.culvert(subcommand),
        }
    }

    fn path(&self) -> PathBuf {
        self.policy_path.clone().unwrap_or_else(|| self.lab.dir().join("policy/lab.yaml"))
    }

    fn write(&self, policy: impl AsRef<[u8]>) -> Result<()> {
        let staged = self.lab.dir().join("staged-policy");
        fs::create_dir_all(self.lab.dir().join("policy"))?;
        fs::write(&staged, policy)?;
        Ok(fs::rename(staged, self.path())?)
    }
}

/// An agent on a lab's node, killed on drop. Its events and its log span restarts.
pub struct Agent {
    setup: AgentBuilder,
    process: Process,
    predecessors: Vec<Output>,
    /// The events that have been parsed so far. They are cached, since tests poll thousands of them.
    events: Mutex<Vec<Value>>,
    may_leak: AtomicBool,
}

impl Agent {
    pub fn pid(&self) -> Pid {
        self.process.pid()
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        self.process.signal(signal)
    }

    /// Waits for the agent to end.
    pub fn wait(&mut self) -> Result<Output> {
        self.process.wait()
    }

    /// Ends the agent with SIGKILL.
    pub fn kill(&mut self) -> Result<()> {
        self.signal(Signal::SIGKILL)?;
        self.wait().map(drop)
    }

    /// Ends the agent with SIGTERM.
    pub fn stop(&mut self) -> Result<Output> {
        self.signal(Signal::SIGTERM)?;
        self.wait()
    }

    /// Kills the agent if it still runs, and starts another without waiting for it.
    pub fn respawn(&mut self) -> Result<()> {
        if self.process.ensure_running().is_ok() {
            self.kill()?;
        }
        self.predecessors.push(self.process.wait()?);
        self.process = Process::spawn(&mut self.same_config().command()?)?;
        Ok(())
    }

    /// Kills the agent if it still runs, starts another, and waits until it answers.
    pub fn restart(&mut self) -> Result<()> {
        self.respawn()?;
        self.wait_until_up()
    }

    /// Restarts the agent with a memory limit, and waits until it is ready. The restart is needed
    /// because a cgroup is not charged for memory that a process allocated before it joined.
    pub fn restart_within(&mut self, bytes: u64) -> Result<()> {
        self.setup.memory_cap = Some(bytes);
        self.restart()?;
        self.wait_for_readiness(200, "").map(drop)
    }

    /// Describes another agent with the same policy file and arguments.
    pub fn same_config(&self) -> AgentBuilder {
        self.setup.clone().policy_path(self.policy_path())
    }

    /// Waits until the log has `text` at least `times` times.
    pub fn wait_for_log(&mut self, text: &str, times: usize) -> Result<()> {
        wait_until(&format!("{text:?} in the log"), || {
            let found = self.log()?.matches(text).count() >= times;
            if found { Ok(true) } else { self.process.ensure_running().map(|()| false) }
        })
    }

    /// Waits until `/readyz` answers with `code`, and returns what it says.
    pub fn wait_for_readiness(&self, code: u16, text: &str) -> Result<String> {
        let mut last = None;
        let waited = wait_for(&format!("/readyz to answer {code} {text}"), || {
            last = self.get("/readyz").ok();
            Ok(last.clone().filter(|(found, body)| *found == code && body.contains(text)))
        });
        Ok(waited.with_context(|| format!("it last answered {last:?}"))?.1)
    }

    pub fn wait_until_up(&mut self) -> Result<()> {
        wait_until("the agent to answer", || {
            self.process.ensure_running()?;
            Ok(matches!(self.get("/healthz"), Ok((200, _))) && self.status().is_ok())
        })
    }

    pub fn policy_path(&self) -> PathBuf {
        self.setup.path()
    }

    /// Replaces the policy file atomically, without waiting for the agent to load it.
    pub fn write_policy(&self, policy: impl AsRef<[u8]>) -> Result<()> {
        self.setup.write(policy)
    }

    /// Replaces the policy file with one that differs, and waits until it is in the kernel.
    pub fn apply(&self, policy: impl AsRef<[u8]>) -> Result<()> {
        self.reload_after(|| self.write_policy(policy))
    }

    /// Makes a change to the policies, and waits until it is in the kernel.
    pub fn reload_after(&self, change: impl FnOnce() -> Result<()>) -> Result<()> {
        const RELOADS: &str = "culvert_policy_reloads_total";
        let before = self.metrics()?.sum(RELOADS, &[]);
        change()?;
        self.wait_for_metric(RELOADS, &[], |now| now > before)
    }

    /// The status code and body of a GET to the agent's `--listen` address.
    pub fn get(&self, path: &str) -> Result<(u16, String)> {
        self.get_within(path, TIMEOUT)
    }

    fn get_within(&self, path: &str, timeout: Duration) -> Result<(u16, String)> {
        let mut stream = self.setup.lab.node().enter(|| Ok(TcpStream::connect(LISTEN)?))?;
        stream.set_read_timeout(Some(timeout))?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
        let mut response = String::new();
        stream.read_to_string(&mut response)?;
        let (head, body) = response.split_once("\r\n\r\n").context("not an HTTP response")?;
        Ok((head.split(' ').nth(1).context("no status code")?.parse()?, body.into()))
    }

    pub fn metrics(&self) -> Result<Metrics> {
        let (code, body) = self.get("/metrics")?;
        ensure!(code == 200, "/metrics answered {code}: {body}");
        Ok(Metrics(body))
    }

    /// How many tunnels the kernel has opened for all sandboxes.
    pub fn kernel_tunnels(&self) -> Result<f64> {
        Ok(self.metrics()?.sum("culvert_kernel_tunnels_total", &[]))
    }

    /// Waits until [`Metrics::sum`] satisfies `wanted`.
    pub fn wait_for_metric(
        &self,
        name: &str,
        labels: &[(&str, &str)],
        wanted: impl Fn(f64) -> bool,
    ) -> Result<()> {
        let mut last = 0.0;
        let waited = wait_until(&format!("{name}{labels:?}"), || {
            last = self.metrics()?.sum(name, labels);
            Ok(wanted(last))
        });
        waited.with_context(|| format!("the metric was last {last}"))
    }

    /// A `culvert` command of the same build as this agent.
    pub fn cli(&self, subcommand: &str) -> Result<Command> {
        self.setup.cli(subcommand)
    }

    /// What `culvert status --json` prints.
    pub fn status(&self) -> Result<Value> {
        let printed = run(self.cli("status")?.arg("--json"))?.success()?;
        serde_json::from_str(&printed).with_context(|| format!("status is not JSON: {printed}"))
    }

    /// One sandbox's entry in the status. `name` may be a [`Container`].
    pub fn sandbox(&self, name: impl AsRef<str>) -> Result<Option<Value>> {
        let status = self.status()?;
        let sandboxes = status["sandboxes"].as_array().context("status lists no sandboxes")?;
        Ok(sandboxes.iter().find(|sandbox| sandbox["name"] == name.as_ref()).cloned())
    }

    /// Waits until a sandbox's entry in the status satisfies `wanted`, and returns it.
    pub fn wait_for_sandbox(
        &self,
        name: impl AsRef<str>,
        wanted: impl Fn(&Value) -> bool,
    ) -> Result<Value> {
        let mut last = None;
        let waited = wait_for(&format!("the status of {}", name.as_ref()), || {
            last = self.sandbox(&name)?;
            Ok(last.clone().filter(&wanted))
        });
        waited.with_context(|| format!("the sandbox was last {}", last.unwrap_or_default()))
    }

    /// Under [`crate::gvisor::run`], `fenced` takes the place of `enforced`.
    pub fn wait_for_state(&self, name: impl AsRef<str>, state: &str) -> Result<Value> {
        let state =
            if state == "enforced" && crate::gvisor::is_enabled() { "fenced" } else { state };
        self.wait_for_sandbox(name, |sandbox| sandbox["state"] == state)
    }

    /// Waits until a container is enforced with its first process as the exempt proxy. One that holds
    /// `NET_ADMIN` over the node may be degraded, for that reason alone.
    pub fn wait_for_proxy(&self, container: &Container) -> Result<Value> {
        if container.is_gvisor {
            return self.wait_for_sandbox(container, |sandbox| {
                sandbox["state"] == "fenced" && sandbox["shared_proxy"]["in_use"].is_string()
            });
        }
        let is_expected =
            |reason: &str| reason.starts_with("it holds NET_ADMIN with") && !reason.contains(';');
        self.wait_for_sandbox(container, |sandbox| {
            (sandbox["state"] == "enforced" || sandbox["reason"].as_str().is_some_and(is_expected))
                && match container.shared_proxy {
                    Some(_) => sandbox["tunnels"]["by"] == "kernel",
                    None => sandbox["proxy"]["pid"] == container.pid().as_raw(),
                }
        })
    }

    /// Says that this test causes packets that nothing clears. In every other test, one such packet
    /// fails the test when the agent is dropped.
    pub fn allow_leaks(&self) {
        self.may_leak.store(true, Relaxed);
    }

    /// Every event so far.
    pub fn events(&self) -> Result<Vec<Value>> {
        let current = self.process.stdout()?;
        let outputs = self.predecessors.iter().map(|ended| &ended.stdout).chain([&current]);
        let mut events = self.events.lock().unwrap_or_else(PoisonError::into_inner);
        for line in outputs.flat_map(|output| whole_lines(output)).skip(events.len()) {
            events.push(json_line(line)?);
        }
        Ok(events.clone())
    }

    /// Waits for an event that has everything in `pattern`, and returns it.
    pub fn wait_for_event(&self, pattern: &Value) -> Result<Value> {
        wait_for(&format!("an event like {pattern}"), || {
            Ok(self.events()?.into_iter().find(|event| includes(event, pattern)))
        })
    }

    /// The status of a sandbox's budget: that of the rule with this name, or else the sandbox's own.
    pub fn budget(&self, sandbox: impl AsRef<str>, rule: Option<&str>) -> Result<Value> {
        let status = self.sandbox(sandbox)?.context("there is no such sandbox")?;
        let mut all = status["budgets"].as_array().into_iter().flatten();
        all.find(|one| one["rule"].as_str() == rule).cloned().context("there is no such budget")
    }

    /// The standard error so far.
    pub fn log(&self) -> Result<String> {
        let earlier: String = self.predecessors.iter().map(|ended| &*ended.stderr).collect();
        Ok(earlier + &self.process.stderr()?)
    }

    /// The agent's resident memory in bytes.
    pub fn resident_bytes(&self) -> Result<u64> {
        self.memory("VmRSS:")
    }

    /// The part of that which is no file's. The rest grows whenever more of the program is paged in.
    pub fn anonymous_bytes(&self) -> Result<u64> {
        self.memory("RssAnon:")
    }

    fn memory(&self, field: &str) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid()))?;
        let line = status.lines().find_map(|line| line.strip_prefix(field));
        Ok(line.context("no such field")?.trim_end_matches("kB").trim().parse::<u64>()? * 1024)
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.setup.lab.report("the agent's events", self.process.stdout());
        self.setup.lab.report("the agent's log", self.log());
        if !self.may_leak.load(Relaxed) && !std::thread::panicking() {
            let metrics = self
                .process
                .ensure_running()
                .and_then(|()| self.get_within("/metrics", LAST_SCRAPE));
            let metrics = metrics.map(|(_, body)| Metrics(body));
            let counted =
                metrics.map_or(0.0, |all| all.sum("culvert_unaccounted_packets_total", &[]));
            let logged = self.log().is_ok_and(|log| log.contains("that nothing had cleared"));
            assert!(counted == 0.0 && !logged, "the monitor counted ordinary traffic");
        }
    }
}

fn includes(value: &Value, pattern: &Value) -> bool {
    match pattern {
        Value::Object(fields) => fields.iter().all(|(key, field)| includes(&value[key], field)),
        _ => value == pattern,
    }
}
