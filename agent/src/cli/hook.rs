//! `culvert hook`: an OCI hook that holds a container until it is enforced.
//!
//! The runtime calls it at `createRuntime`, when the container's cgroup and namespaces exist and its
//! program has not started. If the hook fails, the runtime destroys the container.

use std::collections::BTreeMap;
use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::process::{self, ExitCode};
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant};
use std::{fs, io, iter, thread};

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

use crate::daemon::control::{self, Request};
use crate::host::process::Process;
use crate::model::dirs::StateDir;
use crate::model::limits::seconds;
use crate::model::text::printable;
use crate::source::containers::{Admission, Announcement};

/// Kubernetes allows as many bytes of annotations. A larger state is refused and never cut, since
/// the annotation that a policy selects could be the one that is lost.
const MAX_STATE: u64 = 256 << 10;
/// The runtime is the hook's parent, and a wrapper or two may lie between it and its monitor.
const MAX_ANCESTORS: usize = 4;

#[derive(Debug, clap::Args)]
#[command(after_help = r#"A runtime calls this with the container's state on standard input.

Example, in a bundle's config.json:
  "hooks": {"createRuntime": [{"path": "/usr/bin/culvert", "args": ["culvert", "hook"]}]}"#)]
pub(crate) struct Args {
    /// Refuse the container if it is not enforced after this many seconds
    #[arg(long, env = "CULVERT_HOOK_TIMEOUT", value_name = "SECONDS", default_value = "30")]
    #[arg(value_parser = seconds)]
    timeout: Duration,

    #[command(flatten)]
    state: StateDir,
}

/// A container's state, as the OCI runtime specification defines it.
#[derive(Debug, Deserialize)]
struct State {
    id: String,
    #[serde(default)]
    status: String,
    #[serde(default)]
    pid: u32,
    annotations: Option<BTreeMap<String, String>>,
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    ensure!(!io::stdin().is_terminal(), "a container runtime calls this: see `culvert help hook`");
    let container = describe(read_state(io::stdin())?)?;
    let name = printable(container.name.as_bytes(), 64);
    admit(args.state.state_dir, container, args.timeout)
        .with_context(|| format!("Culvert does not let the container {name} start"))?;
    Ok(ExitCode::SUCCESS)
}

fn read_state(input: impl Read) -> Result<State> {
    let mut text = Vec::new();
    input.take(MAX_STATE + 1).read_to_end(&mut text).context("cannot read standard input")?;
    ensure!(
        text.len() as u64 <= MAX_STATE,
        "the container's state, with its annotations, is larger than {} KiB",
        MAX_STATE >> 10
    );
    let state: State =
        serde_json::from_slice(&text).context("standard input is not a container's OCI state")?;
    ensure!(
        matches!(&*state.status, "creating" | "created"),
        "the container's status is `{}`: call this hook at the stage createRuntime",
        printable(state.status.as_bytes(), 64)
    );
    ensure!(!state.id.is_empty() && state.pid != 0, "the container's state has no id or no pid");
    Ok(state)
}

fn describe(State { id, pid, annotations, .. }: State) -> Result<Announcement> {
    let first = Process::find(pid).with_context(|| format!("there is no process {pid}"))?;
    let own = Process::find(process::id()).context("cannot read /proc")?;
    let cgroups = own.cgroup().zip(first.cgroup()).context("this machine has no cgroup v2 tree")?;
    let ancestors = iter::successors(own.parent(), |one| one.parent()).take(MAX_ANCESTORS);
    let mut command_lines = ancestors.filter_map(|one| fs::read(one.path("cmdline")).ok());
    Ok(Announcement {
        name: command_lines.find_map(|line| name_from_conmon(&line, &id)).unwrap_or(id.clone()),
        id,
        annotations: annotations.unwrap_or_default(),
        pid,
        started: first.started,
        shares_cgroup: Path::new(&cgroups.0).starts_with(&cgroups.1),
    })
}

/// The OCI state has no name. Podman gives it to conmon, which starts the runtime.
fn name_from_conmon(command_line: &[u8], id: &str) -> Option<String> {
    let words: Vec<_> = command_line.split(|byte| *byte == 0).collect();
    let value = |flag: &[u8]| words.windows(2).find(|pair| pair[0] == flag).map(|pair| pair[1]);
    let is_ours = words[0].ends_with(b"conmon") && value(b"-c") == Some(id.as_bytes());
    let name = value(b"-n").filter(|name| is_ours && !name.is_empty())?;
    Some(String::from_utf8_lossy(name).into_owned())
}

/// Another thread asks, so that `timeout` also holds for an agent that accepts and never answers.
fn admit(state_dir: PathBuf, container: Announcement, timeout: Duration) -> Result<()> {
    let (deadline, (sender, answers)) = (Instant::now() + timeout, mpsc::channel());
    thread::spawn(move || keep_asking(&state_dir, container, &sender));
    let mut reason = "the agent does not answer".to_owned();
    while let Some(left) = deadline.checked_duration_since(Instant::now()) {
        match answers.recv_timeout(left) {
            Ok(Admission::Start) => return Ok(()),
            Ok(Admission::Refuse(reason)) => bail!(reason),
            Ok(Admission::Wait(latest)) => reason = latest,
            Err(_) => break,
        }
    }
    bail!("it is not enforced after {timeout:?}: {reason}")
}

/// An agent that is missing may be restarting or handing over, so that is a reason to wait too.
fn keep_asking(state_dir: &Path, container: Announcement, answers: &Sender<Admission>) {
    let (began, request) = (Instant::now(), Request::Admit { container });
    loop {
        let answer = control::ask(state_dir, &request);
        let answer = answer.unwrap_or_else(|error| Admission::Wait(format!("{error:#}")));
        let is_final = !matches!(answer, Admission::Wait(_));
        if answers.send(answer).is_err() || is_final {
            return;
        }
        let pause = began.elapsed() / 10;
        thread::sleep(pause.clamp(Duration::from_millis(5), Duration::from_millis(250)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_containers_own_conmon_names_it() {
        let conmon = b"/usr/bin/conmon\0--api-version\x001\0-c\0f00\0-u\0f00\0-n\0web\0";
        assert_eq!(name_from_conmon(conmon, "f00").as_deref(), Some("web"));
        assert_eq!(name_from_conmon(conmon, "another"), None);
        assert_eq!(name_from_conmon(b"sh\0-c\0f00\0-n\0web\0", "f00"), None);
        assert_eq!(name_from_conmon(b"", "f00"), None);
    }

    #[test]
    fn a_bad_state_is_refused_with_its_cause() {
        let padded = format!(r#"{{"id":"a","annotations":{{"x":"{}"}}}}"#, "x".repeat(1 << 18));
        for (state, cause) in [
            ("", "not a container's OCI state"),
            (r#"{"id":"a","status":"creating","pid":-1}"#, "not a container's OCI state"),
            (r#"{"id":"a","status":"creating"}"#, "no pid"),
            (r#"{"id":"a","status":"running","pid":7}"#, "the stage createRuntime"),
            (&padded, "larger than 256 KiB"),
        ] {
            let error = read_state(state.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
        let unannotated = r#"{"id":"a","status":"created","pid":7,"annotations":null}"#;
        assert_eq!(read_state(unannotated.as_bytes()).unwrap().pid, 7);
    }
}
