//! `culvert run`: a sandbox for one command, with no agent.
//!
//! ```text
//! culvert run ── the controller, the relay and DNS, as in the agent
//!   ├─ reaper    outlives it, to kill and remove the cgroup
//!   └─ init      PID 1 in the cgroup, as the invoking user; ends when `culvert run` does
//!        └─ the command
//! ```
//!
//! The pins are on a BPF file system that only these processes hold open. So the programs stay
//! attached exactly as long as any process of the command lives, whatever else is killed.

mod audit;
pub(crate) mod command;
mod confine;
mod enforce;
mod mounts;
pub(crate) mod policies;
mod sandbox;
mod user;

pub(crate) use enforce::enforce;
pub(crate) use mounts::DetachedMount;
pub(crate) use sandbox::CommandSandbox;
pub(crate) use user::User;

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use culvert_ebpf::Reason;
use nix::sys::signal::{SigSet, Signal, raise};

use super::output::{self, BOLD, RED, plain, styled};
use crate::kernel::{Datapath, Pins};
use crate::model::dirs::CgroupRoot;
use crate::policy::Mode;
use crate::telemetry::events::{Cause, History, Observation};
use command::Signals;

/// These are the exit codes of `env` and `timeout`, which commands seldom use themselves.
const FAILED: u8 = 125;
const NOT_RUNNABLE: u8 = 126;
const NOT_FOUND: u8 = 127;
const SUMMARY_LINES: usize = 20;

#[derive(Debug, clap::Args)]
#[command(after_help = "The command runs as the user who ran sudo, and its exit code is passed on.

Examples:
  sudo culvert run -- make test
  sudo culvert run --allow api.example.com:443 -- curl https://api.example.com/
  sudo culvert run --policy agent.yaml -- python agent.py
  sudo culvert run --audit -- make test > needed.yaml")]
pub(crate) struct Args {
    /// A policy file or folder, which applies whatever its selector. May be repeated
    #[arg(long, value_name = "FILE")]
    policy: Vec<PathBuf>,

    /// Let it reach a name, pattern, address or range, on one port, a range or all. May be repeated
    #[arg(long, value_name = "HOST[:PORT]", value_parser = policies::allow_rule)]
    allow: Vec<serde_json::Value>,

    /// Stop nothing, and print the policy that it needed. Its own output goes to standard error
    #[arg(long)]
    audit: bool,

    #[command(flatten)]
    cgroups: CgroupRoot,

    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    Ok(ExitCode::from(confined(args).unwrap_or_else(|error| {
        output::say("error", format!("{error:#}"));
        FAILED
    })))
}

fn confined(args: Args) -> Result<u8> {
    let mut policies = policies::gather(&args.policy, args.allow)?;
    if args.audit {
        policies.iter_mut().for_each(|policy| policy.mode = Mode::Audit);
    }
    ensure!(nix::unistd::geteuid().is_root(), "`culvert run` needs root: put sudo before it");
    let (user, signals) = (User::invoking()?, Signals::for_command()?);
    let sandbox = CommandSandbox::create(&args.cgroups.cgroup_root, &user, |channel| {
        command::init(channel, &args.command, &user, args.audit).unwrap_or_else(|error| {
            output::say("error", format!("cannot run {}: {error}", args.command[0].display()));
            if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { NOT_RUNNABLE }
        })
    })?;
    let datapath = Datapath::load(Pins::check(&sandbox.pins.path())?)?;
    let channel = sandbox.channel.try_clone()?;
    let supervise = move || Ok(command::supervise(&signals, &channel)?);
    let (exit, served) = enforce(&sandbox, datapath, policies, supervise)?;
    let code = sandbox.wait()?;
    drop(sandbox);
    let dropped = served.sandbox.sample().by_name().into_iter();
    let dropped = dropped.filter(|(name, _)| name.starts_with("dropped_events")).map(|(_, n)| n);
    if !args.audit {
        output::eprint(&summary(&served.sandbox.history.lock(), dropped.sum()));
    } else if exit.early.is_none() {
        audit::print_policy(&served, &args.command[0], dropped.sum())?;
    }

    let code = exit.early.map_or(code, |signal| 128 + signal as u8);
    // A shell breaks out of a loop only if its child was killed by the SIGINT.
    if exit.interrupted && code == 128 + Signal::SIGINT as u8 {
        raise(Signal::SIGINT)?;
        SigSet::from(Signal::SIGINT).thread_unblock()?;
    }
    Ok(code)
}

/// Lists what was refused. The text is empty if nothing was.
fn summary(history: &History, dropped: u64) -> String {
    let mut refused: Vec<_> =
        history.observations().iter().filter(|seen| seen.latest.is_failure()).collect();
    refused.sort_by_key(|seen| std::cmp::Reverse(seen.count));
    let Some(first) = refused.first() else { return String::new() };
    let total: u64 = refused.iter().map(|seen| seen.count).sum();
    let bound = if dropped + history.forgotten > 0 { "at least " } else { "" };
    let attempts = if total == 1 { "attempt" } else { "attempts" };
    let verb = if first.latest.audit { "would not get through" } else { "did not get through" };
    let row = |Observation { latest, count }: &&Observation| {
        let rule = latest.rule.as_ref().map(|rule| format!(" ({}/{})", rule.policy, rule.name));
        let reason = match &latest.reason {
            Some(Cause::Denied(Reason::NoRule) | Cause::Predicted(Reason::NoRule, _)) => {
                "no rule allows it".into()
            }
            other => other.clone().map(String::from).unwrap_or_default(),
        };
        vec![
            plain(format!("  {count}x")),
            styled(RED, latest.destination()),
            plain(latest.actor.as_ref().map_or("", |actor| &actor.name)),
            plain(reason + &rule.unwrap_or_default()),
        ]
    };
    let rows: Vec<_> = refused.iter().take(SUMMARY_LINES).map(row).collect();
    let omitted = refused.len() - rows.len();
    let more = if omitted > 0 { format!("  and {omitted} more\n") } else { String::new() };
    let title = styled(BOLD, format!("culvert: {bound}{total} {attempts} {verb}"));
    format!("{title}\n{}{more}", output::table(&rows))
}
