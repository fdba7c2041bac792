//! A full node: what the agent holds and does at rest, and how fast it follows changes.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use culvert_tests::network::OTHER;
use culvert_tests::{Agent, Container, PATIENCE, is_interrupted, wait_until};

use super::{KIB, MIB};
use crate::bpf::{CgroupStorage, Object};
use crate::contest::Sorted;
use crate::report::{Bound, Report, figure, spread, table};
use crate::stage::{Stage, policy_for};

/// The agent's audit interval, so that the time at rest includes one audit of every sandbox.
const REST: Duration = Duration::from_secs(30);
const NEW_CGROUPS: usize = 300;
const POLICY_CHANGES: u16 = 30;

/// An agent and its sandboxes, each a runc container with a proxy.
struct Node {
    agent: Agent,
    containers: Vec<Container>,
    stage: Stage,
}

#[derive(Clone, Copy)]
struct Cost {
    resident: f64,
    maps: f64,
    /// As a share of one core.
    busy: f64,
}

pub fn run(report: &mut Report) -> Result<()> {
    let nodes = [Node::start(0)?, Node::start(25)?, Node::start(250)?];
    let [empty, some, full] = at_rest(&nodes)?;
    let each = |cost: Cost, count: f64| {
        let added = |part: fn(Cost) -> f64| (part(cost) - part(empty)) / count;
        [added(|of| of.resident) / KIB, added(|of| of.maps) / KIB, added(|of| of.busy) * 1e6]
    };
    let totals = [("none", empty), ("25", some), ("250", full)].map(|(name, cost)| {
        let busy = format!("{:.3}", cost.busy * 100.0);
        [name.into(), figure(cost.resident / MIB), figure(cost.maps / MIB), busy]
    });
    table("At rest", ["sandboxes", "resident MiB", "maps MiB", "% of a core"], totals);
    let (of_25, of_250) = (each(some, 25.0), each(full, 250.0));
    let rows = [("25", of_25), ("250", of_250)].map(|(name, [resident, maps, busy])| {
        [name.into(), figure(resident), figure(maps), figure(busy)]
    });
    let heads = ["sandboxes", "resident KiB", "maps KiB", "µs of CPU a second"];
    table("What each sandbox adds to an empty node", heads, rows);

    report.target("250 sandboxes: resident MiB", full.resident / MIB, Bound::AtMost(30.0));
    report.target("250 sandboxes: MiB of maps", full.maps / MIB, Bound::AtMost(64.0));
    report.target("250 sandboxes: % of a core at rest", full.busy * 100.0, Bound::Under(1.0));
    for (what, index) in [("memory", 0), ("CPU", 2)] {
        let growth = of_250[index] / of_25[index];
        report.target(&format!("A sandbox's {what}: at 250 / at 25"), growth, Bound::AtMost(1.0));
    }

    let [.., node] = &nodes;
    let (changes, cgroups) = (node.policy_changes()?, node.new_cgroups()?);
    let row = |name: &str, times: &Sorted| {
        [name.into(), times.count().to_string(), spread(times), figure(times.percentile(99))]
    };
    let rows = [row("cgroup to enforcement", &cgroups), row("policy to every sandbox", &changes)];
    let heads = ["", "samples", "median (middle half)", "p99"];
    table("Following changes with 250 sandboxes, in ms", heads, rows);
    report.target("Cgroup to enforcement: p99 ms", cgroups.percentile(99), Bound::Under(10.0));
    report.target("Policy to 250 sandboxes: p99 ms", changes.percentile(99), Bound::Under(100.0));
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
    policy_for("held", &format!("allow: [{{cidrs: [{}], ports: [{port}]}}]", OTHER.v4))
}

/// Milliseconds from before `change` until `done`, which is asked every tenth of one.
fn time(
    change: impl FnOnce() -> Result<()>,
    mut done: impl FnMut() -> Result<bool>,
) -> Result<f64> {
    let began = Instant::now();
    change()?;
    while !done()? {
        ensure!(began.elapsed() < PATIENCE && !is_interrupted(), "the agent did not follow");
        sleep(Duration::from_micros(100));
    }
    Ok(began.elapsed().as_secs_f64() * 1e3)
}

impl Node {
    /// The agent comes first, and sees each container start.
    fn start(count: usize) -> Result<Self> {
        let stage = Stage::new()?;
        let agent = stage.agent(&policy(1), &[])?;
        let start = |first| -> Result<Vec<_>> {
            (first..count).step_by(4).map(|n| stage.container(&format!("held-{n}"))).collect()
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
        Ok(Self { agent, containers: containers.into_iter().flatten().collect(), stage })
    }

    fn cpu_time(&self) -> Result<Duration> {
        Ok(nix::time::clock_getcpuclockid(self.agent.pid())?.now()?.into())
    }

    /// The agent's pinned maps, by way of its mount namespace.
    fn maps(&self) -> Result<Vec<PathBuf>> {
        let (lab, pid) = (&self.stage.lab, self.agent.pid());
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
            sleep(Duration::from_millis(20));
            let path = self.stage.lab.cgroup_root().path().join(format!("held-new-{index}"));
            let cgroup = culvert_tests::Cgroup::at(&path);
            let attached = || Ok(Object::connect_hook(&cgroup)?.is_some());
            let taken = time(|| Ok(fs::create_dir(&path)?), attached)?;
            fs::remove_dir(&path)?;
            Ok(taken)
        });
        times.collect::<Result<Vec<_>>>().map(Sorted::new)
    }
}
