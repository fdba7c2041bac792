//! Real gVisor with its own network stack, selected by cgroup.

use anyhow::{Result, ensure};
use culvert_tests::network::{Host, ORIGIN};
use culvert_tests::outside::{Arrival, ECHO, GREETER, PAGE, QUIC, Tap};
use culvert_tests::{Agent, Lab, Probe, Process, policy, wait_until};
use serde_json::Value;

use crate::fence;
use crate::support::soak::{self, Start};
use crate::support::{Runsc, logged_states};

/// The `exit` keeps the shell from replacing itself with `sleep`.
const SHELL: &str = "sleep infinity; exit";

/// Dials a denied TCP port. Then, for a minute, each round sends a datagram to a denied port and
/// completes an exchange with the allowed one.
fn workload() -> String {
    let origin = ORIGIN.v4;
    format!(
        "true </dev/tcp/{origin}/{GREETER} &
         for round in {{1..1200}}; do
             echo secret >/dev/udp/{origin}/{QUIC}
             {{ echo hello >&0; read; read -t 0.05; }} <>/dev/tcp/{origin}/{ECHO}
         done"
    )
}

fn allow_echo() -> String {
    let rule = format!("allow: [{{cidrs: [{}], ports: [{ECHO}]}}]", ORIGIN.v4);
    // The policy names a proxy, so that no process of gVisor's may be mistaken for it.
    policy::named("lab", "/box*", &[policy::PROXY, &rule])
}

/// While `runsc create` starts, it can look like a privileged workload, which is `degraded`.
fn claims_protection(state: &str) -> bool {
    !matches!(state, "pending" | "degraded")
}

/// The sandbox of the tests in [`fence`].
pub struct Guest(Runsc);

impl Guest {
    pub const FORGES_FRAMES: bool = false;

    pub fn start(lab: &Lab) -> Result<Self> {
        let mut sandbox = Runsc::prepare(lab, "box")?;
        sandbox.create(SHELL)?;
        sandbox.start().map(|()| Self(sandbox))
    }

    pub fn probe(&self) -> Result<Probe> {
        self.0.probe()
    }

    pub fn host(&self) -> Host {
        self.0.port.host
    }
}

struct Node {
    agent: Agent,
    tap: Tap,
    lab: Lab,
}

impl Node {
    fn start() -> Result<Self> {
        let lab = Lab::new()?;
        Ok(Self { agent: lab.agent(&allow_echo()).start()?, tap: lab.outside().tap()?, lab })
    }

    fn prepare(&self, start: &Start) -> Result<Runsc> {
        Runsc::prepare(&self.lab, &format!("box-{}", start.index))
    }

    /// Nothing holds back the runtime of a bare cgroup, so the workload starts only once the agent
    /// has reported a state that is `settled`.
    fn launch(&self, sandbox: &mut Runsc, settled: impl Fn(&str) -> bool) -> Result<()> {
        sandbox.create(&workload())?;
        self.agent.wait_for_sandbox(&sandbox.name, |entry| {
            entry["state"].as_str().is_some_and(&settled)
        })?;
        sandbox.start()
    }

    /// Waits for a whole round of the workload, and fails unless only the allowed port saw packets.
    fn check_no_leak(&self, sandbox: &Runsc) -> Result<()> {
        let is_allowed =
            |one: &&Arrival| sandbox.port.host.has(one.from.ip()) && one.to.port() == ECHO;
        let rounds = || self.lab.outside().arrivals().iter().filter(is_allowed).count();
        let before = rounds();
        wait_until("the allowed port to be reached", || Ok(rounds() >= before + 2))?;
        let mut leaked = self.tap.take()?;
        leaked.retain(|packet| sandbox.port.host.has(packet.from) && packet.port != ECHO);
        ensure!(leaked.is_empty(), "leaked after {:?}: {leaked:?}", self.states(sandbox)?);
        Ok(())
    }

    /// Also fails unless the sandbox is `fenced`, and was never `enforced` after its first
    /// `skipped` states.
    fn check_fenced(&self, sandbox: &Runsc, skipped: usize) -> Result<()> {
        self.check_no_leak(sandbox)?;
        let states = self.states(sandbox)?.split_off(skipped);
        let is_fenced = states.last().is_some_and(|last| last == "fenced");
        ensure!(is_fenced && !states.contains(&"enforced".into()), "the states were {states:?}");
        Ok(())
    }

    /// Reloads the policy with a change that affects no traffic, so that the agent reconciles every
    /// sandbox again. `marker` must differ from that of the last call.
    fn reconcile(&self, marker: u64) -> Result<()> {
        let unused = policy::named(&format!("unused-{marker}"), "/unused", &[]);
        self.agent.apply(format!("{}---\n{unused}", allow_echo()))
    }

    fn states(&self, sandbox: &Runsc) -> Result<Vec<String>> {
        Ok(logged_states(&self.agent.log()?, &sandbox.name))
    }
}

#[test]
fn without_culvert_the_workload_reaches_the_denied_ports() -> Result<()> {
    let lab = Lab::new()?;
    let mut sandbox = Runsc::prepare(&lab, "box")?;
    sandbox.create(&workload())?;
    sandbox.start()?;
    for port in [GREETER, QUIC, ECHO] {
        lab.outside().wait_for_arrival(|arrival| arrival.to == ORIGIN.v4(port))?;
    }
    Ok(())
}

#[test]
fn every_start_is_fenced_and_leaks_nothing() -> Result<()> {
    let node = Node::start()?;
    soak::repeat("CULVERT_STARTS", 10, |mut start| {
        let mut sandbox = node.prepare(&start)?;
        let launch = || node.launch(&mut sandbox, claims_protection);
        start.slowing(node.agent.pid(), launch)?;
        node.reconcile(start.index)?;
        node.check_fenced(&sandbox, 0)
    })
}

#[test]
fn an_older_shell_in_the_cgroup_does_not_hide_gvisor() -> Result<()> {
    let node = Node::start()?;
    let mut sandbox = Runsc::prepare(&node.lab, "box")?;
    let shell = node.lab.container("box").network(&sandbox.network, sandbox.port.clone());
    let _shell = shell.first_process(&["sh", "-c", SHELL]).start()?;
    // The shell alone is an ordinary sandbox, so the states so far say nothing about gVisor.
    node.agent.wait_for_state(&sandbox.name, "enforced")?;
    node.launch(&mut sandbox, |state| state == "fenced")?;
    let earlier = node.states(&sandbox)?.iter().take_while(|state| *state != "fenced").count();
    node.reconcile(0)?;
    node.check_fenced(&sandbox, earlier)
}

#[test]
fn a_root_shell_on_the_node_in_the_same_cgroup_does_not_lift_the_fence() -> Result<()> {
    let node = Node::start()?;
    let mut sandbox = Runsc::prepare(&node.lab, "box")?;
    let _shell = Process::spawn(sandbox.in_cgroup("sh")?.args(["-c", SHELL]))?;
    node.agent.wait_for_sandbox(&sandbox.name, |_| true)?;
    sandbox.create(&workload())?;
    node.reconcile(0)?;
    // The shell could remove the fence, which `degraded` says.
    let is_truthful = |entry: &Value| entry["state"] == "fenced" || entry["state"] == "degraded";
    node.agent.wait_for_sandbox(&sandbox.name, is_truthful)?;
    sandbox.start()?;
    node.check_no_leak(&sandbox)?;
    assert!(!node.states(&sandbox)?.contains(&"enforced".into()));
    Ok(())
}

#[test]
fn the_fence_holds_without_an_agent_and_under_the_next() -> Result<()> {
    let mut node = Node::start()?;
    let mut sandbox = Runsc::prepare(&node.lab, "box")?;
    node.launch(&mut sandbox, claims_protection)?;
    node.check_fenced(&sandbox, 0)?;
    node.agent.kill()?;
    node.check_fenced(&sandbox, 0)?;
    // runsc has removed the addresses from the namespace, so this agent sees less than the first.
    node.agent.restart()?;
    node.agent.wait_for_state(&sandbox.name, "fenced")?;
    node.check_fenced(&sandbox, 0)
}

#[test]
fn an_unmodified_client_finds_an_allowed_name_through_its_own_search_path_and_resolver()
-> Result<()> {
    let lab = Lab::new()?;
    let Guest(sandbox) = Guest::start(&lab)?;
    let allow = "allow: [{hosts: [origin.test, db.team.svc.cluster.local], ports: [80]}]";
    let agent = lab.agent(&policy::named("lab", "/box*", &[allow])).start()?;
    agent.wait_for_state(fence::BOX, "fenced")?;
    for url in ["http://origin.test/", "http://db/"] {
        assert_eq!(sandbox.run(&["curl", "--silent", "--show-error", url])?.success()?, PAGE);
    }
    let mut asked = lab.outside().questions();
    asked.dedup();
    assert_eq!(asked, ["origin.test", "db.team.svc.cluster.local"]);
    Ok(())
}
