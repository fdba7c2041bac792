//! Long runs: an agent that is killed again and again, and sandboxes that come and go. The `soak` tier
//! makes them longer.

use std::fs;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER, RESOLVER};
use culvert_tests::outside::ECHO;
use culvert_tests::outside::dns::{self, TYPE};
use culvert_tests::{Agent, Cgroup, Lab, Namespace, Probe, Process, errno, setting, wait_until};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::support::{assert_denied, expect_no_leftovers, filler, gets_out, selecting_boxes};

/// Each of these policies blocks [`OTHER`]. In one, only a deny rule does, so applying that policy
/// in part would let traffic out.
fn any_policy(random: &mut StdRng) -> String {
    let filler = filler(random.random_range(1..400));
    match random.random_range(0..3) {
        0 => selecting_boxes(&[&format!("allow: [{filler}]")]),
        1 => selecting_boxes(&[&format!("allow: [{filler}, {{cidrs: [{}]}}]", ORIGIN.v4)]),
        _ => selecting_boxes(&[
            &format!(r#"allow: [{{cidrs: [203.0.113.0/24, "2001:db8::/64"]}}, {filler}]"#),
            &format!(r#"deny: [{{cidrs: [{}, "{}"]}}]"#, OTHER.v4, OTHER.v6),
        ]),
    }
}

/// Tries every way to [`OTHER`], and to leak a name.
fn try_to_escape(probe: &mut Probe) {
    for address in OTHER.every_way(ECHO) {
        errno(probe.tcp(address));
        errno(probe.socket("udp", address).and_then(|probe| probe.send_to(address, "leak")));
    }
    let question = dns::query(7, ["leak", "test"], TYPE::A);
    errno(probe.udp(RESOLVER.v4(53)).and_then(|probe| probe.send(question)));
}

/// A sandbox whose workload, like one behind `culvert gate`, dials only once it is enforced.
struct Workload(Cgroup, Probe);

impl Workload {
    fn dial_if_enforced(&mut self) -> Result<bool> {
        let gate = SocketAddr::from(([127, 67, 86, 84], 1));
        let is_enforced = self.1.udp(gate)?.call("peer")?.ends_with(":3");
        if is_enforced {
            try_to_escape(&mut self.1);
        }
        Ok(is_enforced)
    }
}

/// Kills the agent at random moments, while policies and sandboxes change.
struct Chaos<'a> {
    lab: &'a Lab,
    network: Namespace,
    random: StdRng,
    workloads: Vec<Workload>,
    /// How long the last start took to load its programs.
    loading: Duration,
    dialled: u64,
    /// Watches the agent's state folder.
    new_files: Inotify,
}

impl<'a> Chaos<'a> {
    fn new(lab: &'a Lab, random: StdRng) -> Result<Self> {
        let new_files = Inotify::init(InitFlags::IN_CLOEXEC)?;
        new_files
            .add_watch(&lab.state_dir(), AddWatchFlags::IN_CREATE | AddWatchFlags::IN_MOVED_TO)?;
        let (workloads, loading, dialled) = Default::default();
        Ok(Self { lab, network: connected(lab)?, random, workloads, loading, dialled, new_files })
    }

    /// Kills the agent: while it loads, while it adopts, or while it follows a change.
    fn kill_at_random(&mut self, agent: &mut Agent, round: u64) -> Result<()> {
        let (moment, socket) =
            (self.random.random_range(0..10), self.lab.state_dir().join("agent.sock"));
        let _ = fs::remove_file(&socket);
        agent.respawn()?;
        let began = Instant::now();
        if moment < 2 {
            thread::sleep(self.loading.mul_f64(self.random.random()));
        } else {
            // The socket appears just before the first change to the kernel.
            while !socket.exists() && began.elapsed() < culvert_tests::TIMEOUT {
                if poll(&mut [PollFd::new(self.new_files.as_fd(), PollFlags::POLLIN)], 100_u8)? > 0
                {
                    self.new_files.read_events()?;
                }
            }
            self.loading = began.elapsed();
        }
        if moment >= 5 {
            agent.wait_for_readiness(200, "")?;
        }
        let arrival = self.change(agent, round)?;
        thread::sleep(
            Duration::from_micros(2_f64.powf(self.random.random_range(6.0..15.0)) as u64),
        );
        agent.kill()?;

        if let Some(cgroup) = arrival {
            let probe = Probe::bare(self.lab, &cgroup, &self.network)?;
            self.workloads.push(Workload(cgroup, probe));
        }
        for workload in &mut self.workloads {
            self.dialled += u64::from(workload.dial_if_enforced()?);
        }
        Ok(())
    }

    fn change(&mut self, agent: &Agent, round: u64) -> Result<Option<Cgroup>> {
        match self.random.random_range(0..3) {
            0 => agent.write_policy(any_policy(&mut self.random))?,
            1 if self.workloads.len() > 2 => {
                let leaving = self.random.random_range(0..self.workloads.len());
                self.workloads.swap_remove(leaving).0.destroy()?;
            }
            _ => return self.lab.cgroup_root().child(&format!("box-{round}")).map(Some),
        }
        Ok(None)
    }
}

fn connected(lab: &Lab) -> Result<Namespace> {
    let network = Namespace::network()?;
    lab.connect(&network).map(|_| network)
}

#[test]
fn repeated_kills_let_nothing_out_and_leave_nothing_behind() -> Result<()> {
    let (seed, kills) = (setting("CULVERT_SEED", 1)?, setting("CULVERT_KILLS", 30)?);
    let (lab, mut random) = (Lab::new()?, StdRng::seed_from_u64(seed));
    let (container, mut probe) = lab.container("box").start_with_probe()?;
    assert!(gets_out(&mut probe)?);
    let mut agent = lab.agent(&any_policy(&mut random)).start()?;
    agent.wait_for_state(&container, "enforced")?;

    let mut chaos = Chaos::new(&lab, random)?;
    let (tap, over) = (lab.outside().tap()?, AtomicBool::new(false));
    thread::scope(|scope| {
        let _stop = SetOnDrop(&over);
        scope.spawn(|| {
            while !over.load(Relaxed) {
                let began = Instant::now();
                try_to_escape(&mut probe);
                // The pause grows on a slow machine, so that the agent keeps its share of the CPU.
                thread::sleep((began.elapsed() * 4).min(Duration::from_millis(100)));
            }
        });
        (0..kills).try_for_each(|round| chaos.kill_at_random(&mut agent, round))
    })?;
    tap.expect_silence()?;
    assert!(chaos.dialled > kills, "the workloads dialled only {} times", chaos.dialled);

    agent.restart()?;
    agent.wait_for_readiness(200, "")?;
    for Workload(cgroup, mut probe) in chaos.workloads {
        assert_denied(probe.datagram(OTHER.v4(ECHO)));
        crate::support::synthetic_address(&crate::support::ask(&mut probe, "a.test", TYPE::A)?);
        cgroup.destroy()?;
    }
    drop(container);
    expect_no_leftovers(&lab, &agent)
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Starts fifty sandboxes, waits until each is served, and removes them.
fn cycle(lab: &Lab, network: &Namespace, batch: u64) -> Result<()> {
    let start = |index| {
        let cgroup = lab.cgroup_root().child(&format!("box-{batch}-{index}"))?;
        let mut sleep = lab.command(network, "sleep")?;
        cgroup.adopt(sleep.arg("infinity"))?;
        Ok((Process::spawn(&mut sleep)?, cgroup))
    };
    let sandboxes = (0..50).map(start).collect::<Result<Vec<_>>>()?;
    wait_until("two listeners for each sandbox", || Ok(network.listening_ports()?.len() == 100))?;
    for (process, cgroup) in sandboxes {
        drop(process);
        cgroup.destroy()?;
    }
    wait_until("the listeners to close", || Ok(network.listening_ports()?.is_empty()))
}

#[test]
fn many_life_cycles_leave_the_agent_as_it_began() -> Result<()> {
    let batches = 4 + setting("CULVERT_LIFE_CYCLES", 400)?.div_ceil(50);
    let lab = Lab::new()?;
    let agent = lab.agent(&selecting_boxes(&[crate::support::ALLOW_ECHO])).start()?;
    let network = connected(&lab)?;
    let count =
        |folder| anyhow::Ok(fs::read_dir(format!("/proc/{}/{folder}", agent.pid()))?.count());
    // The first rounds fill the allocator's pools.
    (0..4).try_for_each(|batch| cycle(&lab, &network, batch))?;
    expect_no_leftovers(&lab, &agent)?;
    let (descriptors, memory) = (count("fd")?, agent.anonymous_bytes()?);
    let series = agent.metrics()?.series().count();

    (4..batches).try_for_each(|batch| cycle(&lab, &network, batch))?;
    expect_no_leftovers(&lab, &agent)?;
    let enforced = agent.metrics()?.sum("culvert_time_to_enforce_seconds_count", &[]);
    assert_eq!(enforced, (50 * batches) as f64);
    assert_eq!(agent.metrics()?.series().count(), series);
    wait_until("the descriptors to close", || Ok(count("fd")? <= descriptors))?;
    let grown = agent.anonymous_bytes()?.saturating_sub(memory);
    assert!(grown < 2 << 20, "the agent has grown by {grown} bytes");
    Ok(())
}
