//! Repeats a sandbox's start, since a race shows in only a few of them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use culvert_tests::setting;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// A failed start may have waited out a whole timeout, so a run ends after this many.
const MAX_FAILURES: usize = 10;

/// One start among many.
pub struct Start {
    pub index: u64,
    random: fastrand::Rng,
}

/// Makes `usual` starts, or as many as the environment `variable` says. One failure does not stop
/// the rest, so the error says how many failed. `CULVERT_SEED` changes when the agent is paused.
pub fn repeat(
    variable: &str,
    usual: u64,
    mut start: impl FnMut(Start) -> Result<()>,
) -> Result<()> {
    let (mut count, seed) = (setting(variable, usual)?, setting("CULVERT_SEED", 1)?);
    let mut random = fastrand::Rng::with_seed(seed);
    let mut failures = Vec::new();
    for index in 0..count {
        if let Err(error) = start(Start { index, random: random.fork() }) {
            failures.push(format!("start {index}: {error:#}"));
        }
        if failures.len() == MAX_FAILURES {
            count = index + 1;
            break;
        }
    }
    let (failed, failures) = (failures.len(), failures.join("\n"));
    ensure!(failed == 0, "{failed} of {count} starts failed with seed {seed}:\n{failures}");
    println!("{variable}={count}: every start passed with seed {seed}");
    Ok(())
}

impl Start {
    /// Does `work`. In every second start, the agent is paused again and again meanwhile, so that
    /// what it has just read from `/proc` is out of date by its next step.
    pub fn slowing<T>(&mut self, agent: Pid, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.index.is_multiple_of(2) {
            return work();
        }
        let finished = AtomicBool::new(false);
        let mut pause_repeatedly = || {
            while !finished.load(Ordering::Relaxed) {
                for (signal, micros) in [(Signal::SIGSTOP, 30_000), (Signal::SIGCONT, 3_000)] {
                    kill(agent, signal)?;
                    thread::sleep(Duration::from_micros(self.random.u64(..micros)));
                }
            }
            anyhow::Ok(())
        };
        thread::scope(|scope| {
            let pauses = scope.spawn(&mut pause_repeatedly);
            let outcome = {
                let _finish = SetOnDrop(&finished);
                work()
            };
            pauses.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            outcome
        })
    }
}

/// Sets a flag when it goes out of scope, also in a panic.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}
