//! `culvert status`

use std::collections::BTreeSet;
use std::process::ExitCode;

use anyhow::Result;

use super::output::{self, BOLD, CYAN, Cell, GREEN, RED, YELLOW, field, plain, styled};
use crate::daemon::control::{self, Request, Statuses};
use crate::model::dirs::StateDir;
use crate::model::status::{
    ContainerStatus, DnsStatus, GuardStatus, Measurement, SharedProxyStatus, State, Status,
    TunnelStatus,
};

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  culvert status
  culvert status agents/researcher
  culvert status --json | jq '.sandboxes[] | select(.state != \"enforced\")'")]
pub(crate) struct Args {
    /// Show one sandbox in detail: its name, NAMESPACE/NAME or its sandbox id
    sandbox: Option<String>,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    state: StateDir,
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    let detailed = args.sandbox.is_some();
    let request = Request::Status { sandbox: args.sandbox };
    let statuses: Statuses = control::ask(&args.state.state_dir, &request)?;
    match &statuses.sandboxes[..] {
        _ if args.json => output::json(&statuses)?,
        [] => output::print("No policy selects a sandbox on this node.\n")?,
        [status] if detailed => output::print(&detail(status))?,
        all => output::print(&overview(all))?,
    };
    let unused = statuses.policies.iter().filter(|policy| policy.sandboxes == 0);
    let unused: Vec<_> = unused.map(|policy| &*policy.name).collect();
    if !unused.is_empty() && !args.json && !detailed {
        let names = styled(YELLOW, unused.join(", "));
        output::print(&format!("\nPolicies that select nothing on this node: {names}\n"))?;
    }
    if let Some(problem) = statuses.problem.filter(|_| !args.json) {
        output::say("warning", format!("the agent is not ready: {problem}"));
    }
    Ok(ExitCode::SUCCESS)
}

fn state(status: &Status) -> Cell {
    let style = match status.state {
        State::Enforced => GREEN,
        State::Fenced => CYAN,
        State::Pending | State::Auditing => YELLOW,
        State::Quarantined | State::Degraded => RED,
    };
    styled(style, status.state)
}

fn or_dash(text: String) -> Cell {
    plain(if text.is_empty() { "-" } else { &text })
}

fn overview(statuses: &[Status]) -> String {
    let titles = "SANDBOX STATE POLICIES PROXY CAPABILITIES UIDS PROXIED ALLOWED DENIED REASON";
    let mut rows = vec![titles.split(' ').map(|title| styled(BOLD, title)).collect()];
    for status in statuses {
        // For an audited sandbox, the counts say what would have happened.
        let family =
            if status.state == State::Auditing { "audit_connections_" } else { "connections_" };
        let count = |verdict| {
            let own = status.counters.iter().filter(|(name, _)| name.starts_with(family));
            plain(own.filter(|(name, _)| name.ends_with(verdict)).map(|(_, n)| n).sum::<u64>())
        };
        let remarks = status.warnings.len() + status.conflicts.len();
        let remarks = (remarks > 0).then(|| format!("warnings: {remarks}"));
        let is_measured = status.measurement.as_ref().is_none_or(|one| one.measured);
        let unmeasured =
            (status.state == State::Enforced && !is_measured).then(|| "not measured".into());
        let reason: Vec<_> =
            status.reason.iter().cloned().chain(unmeasured).chain(remarks).collect();
        let owner = status.agent_sandbox.as_ref().filter(|name| **name != status.subject.name);
        rows.push(vec![
            plain(format!(
                "{}{}",
                status.subject,
                owner.map(|name| format!(" ({name})")).unwrap_or_default()
            )),
            state(status),
            or_dash(status.policies.join(",")),
            or_dash(status.proxy.iter().map(|proxy| format!("pid {}", proxy.pid)).collect()),
            or_dash(capabilities(status)),
            or_dash(status.uid_map.as_deref().map(short_map).unwrap_or_default()),
            count("_proxy"),
            count("_allow"),
            count("_deny"),
            or_dash(reason.join("; ")),
        ]);
    }
    output::table(&rows)
}

/// Names the capabilities that decide how a sandbox is enforced, and counts the rest.
fn capabilities(status: &Status) -> String {
    const NOTABLE: [&str; 4] = ["NET_ADMIN", "NET_RAW", "SYS_ADMIN", "SYS_PTRACE"];
    let held: BTreeSet<_> = status.containers.iter().flat_map(|one| &one.capabilities).collect();
    let named: Vec<_> =
        NOTABLE.into_iter().filter(|name| held.iter().any(|one| one == name)).collect();
    match (named.len(), held.len() - named.len()) {
        _ if status.containers.is_empty() => String::new(),
        _ if status.containers.iter().any(|one| one.privileged) => "privileged".into(),
        (0, 0) => "none".into(),
        (0, rest) => format!("{rest} minor"),
        (_, 0) => named.join(","),
        (_, rest) => format!("{} +{rest}", named.join(",")),
    }
}

fn container(one: &ContainerStatus) -> Cell {
    let held = if one.capabilities.is_empty() {
        "no capabilities".into()
    } else {
        one.capabilities.join(" ")
    };
    let parts = [
        Some(one.name.clone()).filter(|name| !name.is_empty()),
        one.runtime.as_ref().map(|runtime| format!("under {runtime}")),
        one.uid.zip(one.gid).map(|(uid, gid)| format!("user {uid}:{gid}")),
        Some(if one.privileged { "privileged".into() } else { held }),
    ];
    plain(parts.into_iter().flatten().collect::<Vec<_>>().join(", "))
}

fn guard(GuardStatus { hook, interfaces, reason }: &GuardStatus) -> Cell {
    plain(format!("{hook} on {}, since {reason}", interfaces.join(", ")))
}

fn measurement(Measurement { interfaces, reason, .. }: &Measurement) -> Cell {
    match reason {
        Some(reason) => styled(YELLOW, format!("no, since {reason}")),
        None => plain(format!("yes, on {}", interfaces.join(", "))),
    }
}

fn tunnels(TunnelStatus { by, reason, confirm }: &TunnelStatus) -> Cell {
    let since = reason.as_ref().map(|reason| format!(": {reason}"));
    let confirmed = if *confirm == Some(true) { ", confirmed before connect returns" } else { "" };
    plain(format!("by the {by}{confirmed}{}", since.unwrap_or_default()))
}

fn dns(DnsStatus { by, reason }: &DnsStatus) -> Cell {
    let since = reason.as_ref().map(|reason| format!(": {reason}"));
    plain(format!("known names are answered by the {by}{}", since.unwrap_or_default()))
}

fn shared_proxy(proxy: &SharedProxyStatus) -> Cell {
    let in_use = proxy.in_use.map_or("no address".into(), |address| address.to_string());
    let parts = [
        Some(proxy.address.clone()),
        (in_use != proxy.address).then(|| format!("at {in_use}")),
        proxy.sends_credentials.then(|| "with credentials".into()),
        proxy.identifies.then(|| "with the sandbox's identity".into()),
    ];
    plain(parts.into_iter().flatten().collect::<Vec<_>>().join(", "))
}

fn short_map(map: &[[u32; 3]]) -> String {
    match map {
        [] => String::new(),
        [[0, 0, u32::MAX]] => "host".into(),
        [[inner, outer, _]] => format!("{inner}={outer}"),
        [[inner, outer, _], rest @ ..] => format!("{inner}={outer} +{}", rest.len()),
    }
}

fn long_map(map: &[[u32; 3]]) -> Vec<Cell> {
    let line = |&[inner, outer, count]: &[u32; 3]| match (inner, outer, count) {
        (0, 0, u32::MAX) => plain("the node's own"),
        _ => plain(format!("{count} from {inner} are from {outer} on the node")),
    };
    map.iter().map(line).collect()
}

fn detail(status: &Status) -> String {
    let subject = &status.subject;
    let proxy = status.proxy.as_ref().map_or("no process is exempt".into(), |proxy| {
        let file = proxy.executable.as_ref().map(|file| format!(" ({})", file.display()));
        let listens = if proxy.listening { "listens" } else { "has not listened" };
        format!("pid {}{} {listens} on {}", proxy.pid, file.unwrap_or_default(), proxy.address)
    });
    let counted = status.counters.iter().filter(|(_, count)| **count > 0);
    let width = counted.clone().map(|(name, _)| name.len()).max().unwrap_or(0);
    let fields = [
        field("Sandbox", [plain(subject)]),
        field("Id", (subject.sandbox_id != subject.name).then(|| plain(&subject.sandbox_id))),
        field("Agent Sandbox", status.agent_sandbox.iter().map(plain)),
        field("Cgroup", status.cgroup.iter().map(plain)),
        field("State", [state(status)]),
        field("Reason", status.reason.iter().map(plain)),
        field("Warnings", status.warnings.iter().map(|warning| styled(YELLOW, warning))),
        field("Policies", status.policies.iter().map(plain)),
        field("Conflicts", status.conflicts.iter().map(|conflict| styled(YELLOW, conflict))),
        field("Proxy", [plain(proxy)]),
        field("Shared proxy", status.shared_proxy.iter().map(shared_proxy)),
        field("Tunnels", status.tunnels.iter().map(tunnels)),
        field("TLS check", status.tls.iter().map(tunnels)),
        field("DNS", status.dns.iter().map(dns)),
        field("Containers", status.containers.iter().map(container)),
        field("Guard", status.guard.iter().map(guard)),
        field("Measured", status.measurement.iter().map(measurement)),
        field("UIDs", status.uid_map.as_deref().map_or(vec![plain("unknown")], long_map)),
        field("Counters", counted.map(|(name, count)| plain(format!("{name:width$}  {count}")))),
    ];
    output::table(&fields.concat())
}
