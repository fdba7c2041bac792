//! Waiting on conditions.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::signal::{SigHandler, Signal, signal};

/// How long one step may take on a loaded machine.
pub const TIMEOUT: Duration = Duration::from_secs(90);

/// The deadline of every wait: [`TIMEOUT`], or the seconds in `CULVERT_PATIENCE`.
fn deadline() -> Result<Duration> {
    crate::setting("CULVERT_PATIENCE", TIMEOUT.as_secs()).map(Duration::from_secs)
}

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Makes every wait fail after SIGINT, SIGTERM or SIGHUP, so that labs are dropped and cleaned up.
pub fn interrupt_on_signals() -> Result<()> {
    extern "C" fn interrupt(_: libc::c_int) {
        INTERRUPTED.store(true, Ordering::Relaxed);
    }
    for each in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        // SAFETY: the handler only stores to an atomic.
        unsafe { signal(each, SigHandler::Handler(interrupt)) }?;
    }
    Ok(())
}

pub fn is_interrupted() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

/// Polls until `attempt` yields a value. An error from it ends the wait.
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let (start, deadline) = (Instant::now(), deadline()?);
    loop {
        ensure!(!is_interrupted(), "interrupted");
        let began = Instant::now();
        if let Some(value) = attempt()? {
            return Ok(value);
        }
        ensure!(start.elapsed() < deadline, "gave up waiting for {what}");
        // A slow attempt is followed by a longer pause, so that polling does not starve the agent.
        let pause = (start.elapsed() / 8).max(began.elapsed() * 8);
        thread::sleep(pause.clamp(Duration::from_millis(2), Duration::from_millis(250)));
    }
}

/// Polls until `condition` holds.
pub fn wait_until(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_for(what, || Ok(condition()?.then_some(())))
}
