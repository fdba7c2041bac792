//! A full node: the agent's memory and CPU use when idle, and how fast it follows changes.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use culvert_tests::network::OTHER;
use culvert_tests::{Agent, Container, TIMEOUT, is_interrupted, wait_until};

use super::{KIB, MIB};
use crate::bpf::{CgroupStorage, Object};
use crate::comparison::Sorted;
use crate::report::{Bound, Report, figure, spread, table};
use crate::testbed::{Testbed, policy_for};

/// The agent's resync interval, so that the idle time includes one resync of every sandbox.
const REST: Duration = Duration::from_secs(30);
const NEW_CGROUPS: usize = 300;
const POLICY_CHANGES: u16 = 30;

/// An agent and its sandboxes, each a runc container with a proxy.
struct Node {
    agent: Agent,
    containers: Vec<Container>,
    testbed: Testbed,
}

#[derive(Clone, Copy)]
struct Cost {
    resident: f64,
    maps: f64,
    /// As a share of one core.
    busy: f64,
}

pub fn run(report: &mut Report) -> Result<()> {
    let nodes = [Node::start(1)?, Node::start(25)?, Node::start(250)?];
    let costs @ [one, some, full] = at_rest(&nodes)?;
    let rows = nodes.iter().zip(costs).map(|(node, cost)| {
        let (count, busy) = (node.containers.len(), format!("{:.3}", cost.busy * 100.0));
        let added = |part: fn(Cost) -> f64| match count {
            1 => String::new(),
            _ => figure((part(cost) - part(one)) / (count - 1) as f64),
        };
        let (resident, maps) = (figure(cost.resident / MIB), figure(cost.maps / MIB));
        let (memory, time) = (added(|of| of.resident / KIB), added(|of| of.busy * 1e6));
        [count.to_string(), resident, maps, busy, memory, time]
    });
    let (memory, time) = ("each further one: KiB", "each further one: µs a second");
    table("At rest", ["sandboxes", "resident MiB", "maps MiB", "% of a core", memory, time], rows);

    report.target("250 sandboxes: resident MiB", full.resident / MIB, Bound::AtMost(30.0));
    report.target("250 sandboxes: MiB of maps", full.maps / MIB, Bound::AtMost(64.0));
    report.target("250 sandboxes: % of a core at rest", full.busy * 100.0, Bound::Under(1.0));
    for (what, growth) in
        [("Memory", full.resident / some.resident), ("CPU", full.busy / some.busy)]
    {
        let what = format!("{what} divided by sandboxes: at 250 / at 25");
        report.target(&what, growth / 10.0, Bound::AtMost(1.0));
    }

    let [_, some, full] = &nodes;
    let cases = [
        ("cgroup to enforcement, beside 25", some.new_cgroups()?),
        ("cgroup to enforcement, beside 250", full.new_cgroups()?),
        ("policy to all of 25", some.policy_changes()?),
        ("policy to all of 250", full.policy_changes()?),
    ];
    let rows = cases.iter().map(|(name, times)| {
        [name.to_string(), times.count().to_string(), spread(times), figure(times.percentile(99))]
    });
    table("Following changes, in ms", ["", "samples", "median (middle half)", "p99"], rows);
    let [_, cgroups, _, changes] = cases.map(|(_, times)| times.percentile(99));
    report.target("Cgroup to enforcement: p99 ms", cgroups, Bound::Under(10.0));
    report.target("Policy to 250 sandboxes: p99 ms", changes, Bound::Under(100.0));
    Ok(())
}

fn at_rest<const N: usize>(nodes: &[Node; N]) -> Result<[Cost; N]> {
    let before = nodes.iter().map(Node::cpu_time).collect::<Result<Vec<_>>>()?;
    let began = Instant::now();
    wait_until("the time at rest", || Ok(began.elapsed() >= REST))?;
    let mut costs = [Cost { resident: 0.0, maps: 0.0, busy: 0.0 }; N];
    for ((node, before), cost) in nodes.iter().zip(before).zip(&mut costs) {
        let busy = (node.cpu_time()? - before).as_secs_f64() / began.elapsed().as_secs_f64();
        *cost =
            Cost { resident: node.agent.resident_bytes()? as f64, maps: node.map_bytes()?, busy };
    }
    Ok(costs)
}

fn policy(port: u16) -> String {
    policy_for("enforced", &format!("allow: [{{cidrs: [{}], ports: [{port}]}}]", OTHER.v4))
}

/// Milliseconds from before `change` until `done`, which is polled every 0.1 ms.
fn time(
    change: impl FnOnce() -> Result<()>,
    mut done: impl FnMut() -> Result<bool>,
) -> Result<f64> {
    let began = Instant::now();
    change()?;
    while !done()? {
        ensure!(began.elapsed() < TIMEOUT && !is_interrupted(), "the agent did not follow");
        sleep(Duration::from_micros(100));
    }
    Ok(began.elapsed().as_secs_f64() * 1e3)
}

impl Node {
    /// The agent starts first, so it sees each container start.
    fn start(count: usize) -> Result<Self> {
        let testbed = Testbed::new()?;
        let agent = testbed.agent(&policy(1), &[])?;
        let start = |first| -> Result<Vec<_>> {
            (first..count).step_by(4).map(|n| testbed.container(&format!("enforced-{n}"))).collect()
        };
        let started = thread::scope(|scope| {
            let threads = [0, 1, 2, 3].map(|first| scope.spawn(move || start(first)));
            threads.map(|thread| thread.join().map_err(|_| anyhow!("a thread panicked"))?)
        });
        let containers = started.into_iter().collect::<Result<Vec<_>>>()?;
        wait_until("every sandbox to be enforced", || {
            let status = agent.status()?;
            let all = status["sandboxes"].as_array().into_iter().flatten();
            let up =
                all.filter(|one| one["state"] == "enforced" && one["proxy"]["listening"] == true);
            Ok(up.count() == count)
        })?;
        Ok(Self { agent, containers: containers.into_iter().flatten().collect(), testbed })
    }

    fn cpu_time(&self) -> Result<Duration> {
        Ok(nix::time::clock_getcpuclockid(self.agent.pid())?.now()?.into())
    }

    /// The agent's pinned maps, by way of its mount namespace.
    fn maps(&self) -> Result<Vec<PathBuf>> {
        let (lab, pid) = (&self.testbed.lab, self.agent.pid());
        let folder = format!("/proc/{pid}/root{}", lab.pin_dir().display());
        let maps = lab.pins()?.into_iter().filter(|pin| pin.contains("/maps/"));
        Ok(maps.map(|pin| format!("{folder}/{pin}").into()).collect())
    }

    fn configurations(&self) -> Result<CgroupStorage> {
        let pin = self.maps()?.into_iter().find(|pin| pin.ends_with("CONFIGS"));
        CgroupStorage::new(Object::pinned(&pin.context("the agent has no map CONFIGS")?)?)
    }

    fn map_bytes(&self) -> Result<f64> {
        // The kernel leaves the values in cgroup storage out of that map's own figure.
        let mut bytes = (self.configurations()?.value_size * self.containers.len()) as u64;
        for pin in self.maps()? {
            bytes += Object::pinned(&pin)?.figures(["memlock"])?[0];
        }
        Ok(bytes as f64)
    }

    /// From writing the file until every sandbox's configuration in the kernel has changed.
    fn policy_changes(&self) -> Result<Sorted> {
        let configurations = self.configurations()?;
        let times = (2..2 + POLICY_CHANGES).map(|port| {
            sleep(Duration::from_millis(100));
            let mut old = Vec::new();
            for container in &self.containers {
                let id = fs::metadata(container.cgroup().path())?.ino();
                old.push((id, configurations.get(id)?));
            }
            let all_changed = || {
                while let Some((id, value)) = old.last()
                    && configurations.get(*id)? != *value
                {
                    old.pop();
                }
                Ok(old.is_empty())
            };
            time(|| self.agent.write_policy(policy(port)), all_changed)
        });
        times.collect::<Result<Vec<_>>>().map(Sorted::new)
    }

    /// From `mkdir` until the last program is attached. Each cgroup is removed before the next.
    fn new_cgroups(&self) -> Result<Sorted> {
        let times = (0..NEW_CGROUPS).map(|index| {
            sleep(Duration::from_millis(15));
            let path = self.testbed.lab.cgroup_root().path().join(format!("enforced-new-{index}"));
            let cgroup = culvert_tests::Cgroup::at(&path);
            let attached = || Ok(Object::connect_hook(&cgroup)?.is_some());
            let taken = time(|| Ok(fs::create_dir(&path)?), attached)?;
            fs::remove_dir(&path)?;
            Ok(taken)
        });
        times.collect::<Result<Vec<_>>>().map(Sorted::new)
    }
}
