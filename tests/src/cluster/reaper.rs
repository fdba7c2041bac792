//! The process that makes a node's namespaces and cgroups, and removes them at the end.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Seek, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::{env, thread};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::{Pid, alarm, geteuid};

use super::cgroups::Cgroups;
use super::init::Init;
use super::retry;

/// Holds the ids of [`Running`], and is locked for as long as the reaper lives.
const RECORD: &str = "reaper";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lifetime {
    /// Until the process that started the node ends.
    OfCaller,
    Seconds(u32),
}

pub(super) struct Running {
    reaper: Pid,
    /// The process whose namespaces are the node's.
    pub holder: u32,
    record: File,
}

pub(super) fn running(dir: &Path) -> Option<Running> {
    let record = File::open(dir.join(RECORD)).ok().filter(|file| file.try_lock().is_err())?;
    let ids = io::read_to_string(&record).ok()?;
    let (reaper, holder) = ids.split_once(' ')?;
    Some(Running {
        reaper: Pid::from_raw(reaper.parse().ok()?),
        holder: holder.parse().ok()?,
        record,
    })
}

/// Starts a reaper, and waits until its namespaces are ready.
pub(super) fn spawn(dir: &Path, init: Init, lifetime: Lifetime) -> Result<Child> {
    ensure!(geteuid().is_root(), "a node needs root: run `cargo xtask test cluster`");
    fs::create_dir_all(dir)?;
    ensure!(fs::read_dir(dir)?.next().is_none(), "{} is in use", dir.display());
    // Pods that are not root may be given files from it.
    fs::set_permissions(dir, fs::Permissions::from_mode(0o755))?;

    let mut log = tempfile::tempfile()?;
    let own = env::current_exe()?;
    let program = own.ancestors().map(|dir| dir.join("culvert-cluster")).find(|f| f.is_file());
    let mut reaper = Command::new(program.context("the program culvert-cluster is not built")?);
    reaper.arg("reap").arg(dir).arg(init.name()).stdin(Stdio::piped());
    if let Lifetime::Seconds(seconds) = lifetime {
        // It outlives the caller, so it must not hold the caller's output open.
        reaper.arg(seconds.to_string()).stderr(log.try_clone()?);
    }
    // In its own process group, it does not receive a Ctrl-C meant for the caller.
    let started = start(reaper.process_group(0));
    log.rewind()?;
    eprint!("{}", io::read_to_string(log)?);
    started
}

/// Spawns a process that prints a line once it is ready.
fn start(command: &mut Command) -> Result<Child> {
    let mut child = command.stdout(Stdio::piped()).spawn()?;
    let stdout = child.stdout.take().context("no pipe")?;
    let ready = BufReader::new(stdout).lines().next().is_some();
    ensure!(ready, "cannot make the node's namespaces ({})", child.wait()?);
    Ok(child)
}

/// Ends the node in `dir`, if there is one, and waits until nothing of it is left.
pub fn stop(dir: &Path) -> Result<()> {
    if let Some(running) = running(dir) {
        kill(running.reaper, Signal::SIGTERM)?;
        running.record.lock()?;
        ensure!(!dir.exists(), "{} was left behind", dir.display());
    }
    Ok(())
}

/// Creates the node, waits for the end of its lifetime or for a signal, and removes it.
pub fn run(dir: &Path, init: Init, lifetime: Lifetime) -> Result<()> {
    let ends =
        SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGALRM]);
    ends.thread_block()?;
    match lifetime {
        Lifetime::Seconds(seconds) => drop(alarm::set(seconds)),
        Lifetime::OfCaller => drop(thread::spawn(|| {
            let _ = io::copy(&mut io::stdin(), &mut io::sink());
            kill(Pid::this(), Signal::SIGTERM)
        })),
    }

    let record = File::create_new(dir.join(RECORD))?;
    record.lock()?;
    let cgroups = Cgroups::choose(dir)?;
    let outcome = cgroups.create().and_then(|()| run_node(dir, init, &cgroups, ends));
    retry(|| cgroups.remove())?;
    fs::remove_dir_all(dir)?;
    outcome
}

fn run_node(dir: &Path, init: Init, cgroups: &Cgroups, ends: SigSet) -> Result<()> {
    // If the reaper dies, `unshare` and PID 1 are killed, and with PID 1 every process of the node.
    let mut unshare = Command::new("setpriv");
    unshare.args(["--pdeathsig=KILL", "unshare", "--kill-child", "--mount-proc"]);
    unshare.args(["--cgroup", "--ipc", "--mount", "--net", "--pid", "--uts"]);
    unshare.arg(env::current_exe()?).arg("init").arg(dir).arg(init.name()).stdin(Stdio::null());
    cgroups.enter(&mut unshare, "");
    let mut holder = start(&mut unshare)?;

    let serve = || -> Result<()> {
        cgroups.adopt(holder.id())?;
        fs::write(dir.join(RECORD), format!("{} {}", Pid::this(), holder.id()))?;
        writeln!(io::stdout(), "ready")?;
        Ok(ends.wait().map(drop)?)
    };
    let outcome = serve();
    holder.kill()?;
    holder.wait()?;
    outcome
}
