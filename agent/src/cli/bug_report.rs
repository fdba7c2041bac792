//! `culvert bug-report`
//!
//! Credentials stay out because no source of the report holds any: it reads no environment and no
//! file in `--credentials-dir`, and the agent keeps those files in a type that cannot be printed.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::{Value, json};

use super::output;
use crate::daemon::control::{self, Request, Streamed};
use crate::model::dirs::{CgroupRoot, PinDir, StateDir};
use crate::model::text;
use crate::telemetry::events::Filter;

const EVENTS: usize = 2000;

#[derive(Debug, clap::Args)]
#[command(after_help = "The report names sandboxes, policies and the hosts that they dial. \
Read it before you share it.

Examples:
  sudo culvert bug-report
  kubectl -n culvert-system exec POD -- culvert bug-report --output - > report.json")]
pub(crate) struct Args {
    /// The file to create; - is standard output [default: culvert-report-TIME.json]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,

    #[command(flatten)]
    state: StateDir,

    #[command(flatten)]
    cgroups: CgroupRoot,

    #[command(flatten)]
    pins: PinDir,
}

/// A part that could not be collected is `{"error": CAUSE}`.
#[derive(Serialize)]
struct Report {
    version: &'static str,
    time: String,
    machine: Value,
    agent: Value,
    status: Value,
    events: Value,
    doctor: Value,
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    let seconds = std::time::UNIX_EPOCH.elapsed()?.as_secs();
    let (now, dir) = (jiff::Timestamp::from_second(seconds.try_into()?)?, &args.state.state_dir);
    let report = Report {
        version: env!("CARGO_PKG_VERSION"),
        time: format!("{now:.0}"),
        machine: machine(),
        agent: part("agent", control::ask(dir, &Request::Diagnostics)),
        status: part("status", control::ask(dir, &Request::Status { sandbox: None })),
        events: part("events", events(dir)),
        doctor: part("doctor", doctor(&args)),
    };
    let named = || format!("culvert-report-{}.json", report.time.replace([':', '-'], "")).into();
    let path = args.output.unwrap_or_else(named);
    let mut report = serde_json::to_string_pretty(&report)?;
    report = text::ascii_json(without_url_passwords(&report)) + "\n";
    if path == Path::new("-") {
        output::print(&report)?;
    } else {
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path);
        file.and_then(|mut file| file.write_all(report.as_bytes())).with_context(|| {
            format!("cannot create {} (choose another file with --output)", path.display())
        })?;
        output::print(&format!("{}\n", output::plain(path.display())))?;
    }
    Ok(ExitCode::SUCCESS)
}

/// A report is most needed when something is broken, so a missing part does not stop it.
fn part(name: &str, collected: Result<Value>) -> Value {
    collected.unwrap_or_else(|error| {
        output::say("warning", format!("the report lacks `{name}`: {error:#}"));
        json!({"error": format!("{error:#}")})
    })
}

fn machine() -> Value {
    let read = |path| fs::read_to_string(path).ok().map(|text| text.trim().to_owned());
    let system = read("/proc/1/root/etc/os-release").or_else(|| read("/etc/os-release"));
    let system = system.as_deref().and_then(|file| {
        file.lines().find_map(|line| Some(line.strip_prefix("PRETTY_NAME=")?.trim_matches('"')))
    });
    json!({
        "kernel": read("/proc/version"),
        "architecture": std::env::consts::ARCH,
        "system": system,
        "processors": std::thread::available_parallelism().ok(),
        "security_modules": read("/sys/kernel/security/lsm"),
        "lockdown": read("/sys/kernel/security/lockdown"),
    })
}

fn events(state_dir: &Path) -> Result<Value> {
    let request = Request::Events { filter: Filter::default(), last: EVENTS, follow: false };
    let mut events = Vec::new();
    for answer in control::stream(state_dir, &request)? {
        if let Streamed::Event(event) = answer? {
            events.push(event);
        }
    }
    Ok(serde_json::to_value(events)?)
}

/// The checks run in a process of their own, since they change its namespaces.
fn doctor(Args { cgroups, pins, .. }: &Args) -> Result<Value> {
    let mut doctor = Command::new("/proc/self/exe");
    doctor.args(["doctor", "--json", "--cgroup-root"]).arg(&cgroups.cgroup_root);
    let ended = doctor.arg("--pin-dir").arg(&pins.pin_dir).output()?;
    serde_json::from_slice(&ended.stdout).with_context(|| {
        format!("it ended with {}: {}", ended.status, String::from_utf8_lossy(&ended.stderr))
    })
}

/// Hides the `user:password` of every URL. An error in the log can quote one, such as the
/// `HTTPS_PROXY` through which the API server is reached.
fn without_url_passwords(json: &str) -> String {
    let mut parts = json.split("://");
    let mut hidden = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let authority = part.split(['/', ' ', '"', '\\']).next().unwrap_or_default();
        match authority.rfind('@') {
            Some(at) => hidden.extend(["://REDACTED", &part[at..]]),
            None => hidden.extend(["://", part]),
        }
    }
    hidden
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_urls_password_is_hidden_and_nothing_else_changes() {
        let quoted = r#"["via http://me:p@ss@proxy.example.com:3128/ to https://example.com/a@b"]"#;
        let hidden =
            r#"["via http://REDACTED@proxy.example.com:3128/ to https://example.com/a@b"]"#;
        assert_eq!(without_url_passwords(quoted), hidden);
        let apart = r#"["unix://", "a@b"]"#;
        assert_eq!(without_url_passwords(apart), apart);
    }
}
