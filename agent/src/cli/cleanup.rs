//! `culvert cleanup`

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::host::store::{Lock, Store};
use crate::kernel::Pins;
use crate::model::dirs::{PinDir, StateDir};
use crate::model::limits::seconds;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    pins: PinDir,

    #[command(flatten)]
    state: StateDir,

    /// Seconds to wait for a running agent to stop
    #[arg(long, env = "CULVERT_WAIT", value_name = "SECONDS", default_value = "3")]
    #[arg(value_parser = seconds)]
    wait: Duration,
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    let (state_dir, deadline) = (&args.state.state_dir, Instant::now() + args.wait);
    let pins = Pins::check(&args.pins.pin_dir)?;
    let store = state_dir.exists().then(|| Store::open(state_dir)).transpose()?;
    let _lock = loop {
        let Some(store) = &store else { break None };
        if let Some(lock) = Lock::take(store.dir())? {
            break Some(lock);
        }
        let running = "an agent is running, and would attach everything again: stop it first";
        ensure!(Instant::now() < deadline, running);
        std::thread::sleep(Duration::from_millis(100));
    };
    let released = pins.remove().context("cannot remove the pins")?;
    store.map(Store::erase).transpose().context("cannot empty the state folder")?;
    let plural = if released == 1 { "" } else { "es" };
    super::output::print(&format!("released {released} sandbox{plural}\n"))?;
    Ok(ExitCode::SUCCESS)
}
