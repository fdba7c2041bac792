//! `culvert status`

use std::collections::BTreeSet;
use std::process::ExitCode;

use anyhow::Result;

use super::cluster::{self, Agents, Located, PARTIAL, Statuses, Target};
use super::output::{self, BOLD, CYAN, Cell, GREEN, RED, YELLOW, field, plain, styled};
use crate::daemon::control;
use crate::model::status::{
    BudgetStatus, ContainerStatus, DnsStatus, Expiring, GuardStatus, Measurement,
    SharedProxyStatus, State, Status, TunnelStatus,
};
use crate::model::text;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  culvert status
  culvert status agents/researcher
  culvert status --cluster -A
  culvert status --json | jq '.sandboxes[] | select(.state != \"enforced\")'")]
pub(crate) struct Args {
    /// Show one sandbox in detail: its name, NAMESPACE/NAME or its sandbox id
    sandbox: Option<String>,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    target: Target,
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    cluster::block_on(async {
        let agents = args.target.connect().await?;
        match (&args.sandbox, args.json, args.target.is_cluster()) {
            (Some(sandbox), false, _) => {
                let one = agents.status(sandbox).await?;
                output::print(&one.sandboxes.iter().map(detail).collect::<String>())?;
                Ok(conclude(&one))
            }
            (None, false, is_cluster) => print_overview(&agents, is_cluster).await,
            (Some(sandbox), true, false) => print_node_json(agents.status(sandbox).await?),
            (None, true, false) => print_node_json(agents.statuses(Located::new).await?),
            (Some(sandbox), true, true) => {
                print_cluster_json(agents.status(sandbox).await?.map(|one| json_line(&one)))
            }
            (None, true, true) => {
                let keep = |node: Option<&str>, status| json_line(&Located::new(node, status));
                print_cluster_json(agents.statuses(keep).await?)
            }
        }
    })
}

/// Warns of the nodes' problems, and returns the exit code.
fn conclude<T>(Statuses { answered, not_ready, unanswered, .. }: &Statuses<T>) -> ExitCode {
    match &not_ready[..] {
        [own] if own.node.is_none() => {
            output::say("warning", format!("the agent is not ready: {}", own.reason));
        }
        all => cluster::warn_of(all, "answered, but the agent is not ready"),
    }
    if unanswered.is_empty() {
        return ExitCode::SUCCESS;
    }
    cluster::warn_of(unanswered, "did not answer");
    let asked = answered + unanswered.len();
    output::say("warning", format!("the result is partial: {answered} of {asked} nodes answered"));
    PARTIAL.into()
}

fn print_node_json(all: Statuses<Located>) -> Result<ExitCode> {
    output::json(&control::Statuses {
        sandboxes: all.sandboxes.into_iter().map(|one| one.status).collect(),
        policies: all.policies,
        problem: all.not_ready.into_iter().next().map(|own| own.reason),
    })?;
    Ok(ExitCode::SUCCESS)
}

fn json_line(value: &impl serde::Serialize) -> serde_json::Result<Box<str>> {
    Ok(text::ascii_json(serde_json::to_string(value)?).into())
}

/// Prints a line for each sandbox, so that a large cluster's document is never in memory twice.
fn print_cluster_json(mut all: Statuses<serde_json::Result<Box<str>>>) -> Result<ExitCode> {
    let mut text = String::from("{\n");
    for (key, value) in [
        ("partial", json_line(&!all.unanswered.is_empty())),
        ("answered", json_line(&all.answered)),
        ("unanswered", json_line(&all.unanswered)),
        ("not_ready", json_line(&all.not_ready)),
        ("policies", json_line(&all.policies)),
    ] {
        text += &format!("  \"{key}\": {},\n", value?);
    }
    output::print(&(text + "  \"sandboxes\": [\n"))?;
    let mut lines = std::mem::take(&mut all.sandboxes).into_iter().peekable();
    while let Some(line) = lines.next() {
        output::print(&format!(
            "    {}{}\n",
            line?,
            if lines.peek().is_some() { "," } else { "" }
        ))?;
    }
    output::print("  ]\n}\n")?;
    Ok(conclude(&all))
}

async fn print_overview(agents: &Agents, is_cluster: bool) -> Result<ExitCode> {
    let mut all = agents.statuses(|node, status| row(node, &status)).await?;
    let place = if is_cluster { "on the nodes that answered" } else { "on this node" };
    let mut rows = std::mem::take(&mut all.sandboxes);
    if rows.is_empty() {
        let sentence = format!("No policy selects a sandbox{} {place}.", agents.scope_words());
        output::print(&format!("{}\n", plain(sentence)))?;
    } else {
        let titles = TITLES.split(' ').filter(|title| is_cluster || *title != "NODE");
        rows.insert(0, titles.map(|title| styled(BOLD, title)).collect());
        output::print(&output::table(&rows))?;
    }
    let unused = all.policies.iter().filter(|policy| policy.sandboxes == 0).map(|one| &*one.name);
    let unused: Vec<_> = unused.filter(|name| agents.covers_policy(name)).collect();
    if !unused.is_empty() {
        let names = styled(YELLOW, unused.join(", "));
        output::print(&format!("\nPolicies that select nothing {place}: {names}\n"))?;
    }
    Ok(conclude(&all))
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

const TITLES: &str =
    "SANDBOX NODE STATE POLICIES PROXY CAPABILITIES UIDS PROXIED ALLOWED DENIED REASON";

fn row(node: Option<&str>, status: &Status) -> Vec<Cell> {
    let count = |verdict| plain(status.connections(verdict));
    let remarks = status.warnings.len() + status.conflicts.len();
    let remarks = (remarks > 0).then(|| format!("warnings: {remarks}"));
    let is_measured = status.measurement.as_ref().is_none_or(|one| one.measured);
    let unmeasured =
        (status.state == State::Enforced && !is_measured).then(|| "not measured".into());
    let spent = status.budgets.iter().filter(|budget| budget.spent).count();
    let spent = (spent > 0).then(|| format!("spent budgets: {spent}"));
    let reason: Vec<_> =
        status.reason.iter().cloned().chain(unmeasured).chain(spent).chain(remarks).collect();
    let owner = status.agent_sandbox.as_ref().filter(|name| **name != status.subject.name);
    let owner = owner.map(|name| format!(" ({name})")).unwrap_or_default();
    let name = plain(format!("{}{owner}", status.subject));
    let rest = [
        state(status),
        or_dash(status.policies.join(",")),
        or_dash(status.proxy.iter().map(|proxy| format!("pid {}", proxy.pid)).collect()),
        or_dash(capabilities(status)),
        or_dash(status.uid_map.as_deref().map(short_map).unwrap_or_default()),
        count("proxy"),
        count("allow"),
        count("deny"),
        or_dash(reason.join("; ")),
    ];
    [name].into_iter().chain(node.map(plain)).chain(rest).collect()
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

fn expiring(Expiring { rule, policy, until }: &Expiring) -> Cell {
    plain(format!("rule `{rule}` of policy {policy} ends at {until}"))
}

fn budget(budget: &BudgetStatus) -> Cell {
    if budget.spent { styled(RED, budget) } else { plain(budget) }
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

fn detail(Located { node, status }: &Located) -> String {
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
        field("Node", node.iter().map(plain)),
        field("Id", (subject.sandbox_id != subject.name).then(|| plain(&subject.sandbox_id))),
        field("Agent Sandbox", status.agent_sandbox.iter().map(plain)),
        field("Cgroup", status.cgroup.iter().map(plain)),
        field("State", [state(status)]),
        field("Reason", status.reason.iter().map(plain)),
        field("Warnings", status.warnings.iter().map(|warning| styled(YELLOW, warning))),
        field("Policies", status.policies.iter().map(plain)),
        field("Conflicts", status.conflicts.iter().map(|conflict| styled(YELLOW, conflict))),
        field("Expiring", status.expiring.iter().map(expiring)),
        field("Budgets", status.budgets.iter().map(budget)),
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
