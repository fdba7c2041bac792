//! Times for `until`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{env, fmt, thread};

use anyhow::{Result, ensure};
use jiff::Timestamp;

/// It displays as a policy has it.
#[derive(Clone, Copy)]
pub struct Deadline(SystemTime);

impl Deadline {
    /// Leaves a test the time for a few steps first. An emulated guest needs far more.
    pub fn soon() -> Self {
        let is_emulated = ["CULVERT_DISPOSABLE_KERNEL", "CULVERT_MICROVM"].map(env::var_os);
        Self::after(if is_emulated.iter().any(Option::is_some) { 20 } else { 5 })
    }

    pub fn after(seconds: u64) -> Self {
        Self(SystemTime::now() + Duration::from_secs(seconds))
    }

    /// Fails if the steps so far took so long that they show nothing about the time before it.
    pub fn ensure_ahead(self) -> Result<()> {
        ensure!(SystemTime::now() < self.0, "the machine is too slow: {self} has passed already");
        Ok(())
    }

    pub fn wait(self) {
        while let Ok(left) = self.0.duration_since(SystemTime::now()) {
            thread::sleep(left);
        }
    }
}

impl fmt::Display for Deadline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let since = self.0.duration_since(UNIX_EPOCH).map_err(|_| fmt::Error)?;
        Timestamp::from_nanosecond(since.as_nanos() as i128).map_err(|_| fmt::Error)?.fmt(f)
    }
}
