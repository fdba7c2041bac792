//! `culvert events`

use std::process::ExitCode;

use anyhow::Result;

use super::cluster::{self, PARTIAL, Target, Update};
use super::output::{self, CYAN, DIM, GREEN, RED, YELLOW, plain, styled};
use crate::model::text;
use crate::telemetry::events::{Activity, Actor, Event, Filter, Traffic, Verdict};

/// The end of the warning about dropped events. `--cluster` reads it from agents of every release.
pub(super) const MISSED: &str = "events came faster than they were read";

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  culvert events --failed
  culvert events --follow --sandbox agents/researcher
  culvert events --cluster --follow -n agents -l app=researcher
  culvert events --host '**.example.com' --json | jq .status_detail")]
pub(crate) struct Args {
    /// Go on printing new events
    #[arg(long, short)]
    follow: bool,

    /// How many recent events to print
    #[arg(long, value_name = "N", default_value_t = 100)]
    last: usize,

    /// Print OCSF, an object a line
    #[arg(long)]
    json: bool,

    /// Exit when standard input ends
    #[arg(long, hide = true)]
    until_input_ends: bool,

    #[command(flatten)]
    target: Target,

    #[command(flatten)]
    filter: Filter,
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    if args.until_input_ends {
        std::thread::spawn(|| {
            let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
            std::process::exit(0);
        });
    }
    cluster::block_on(print(args))
}

async fn print(Args { follow, last, json, target, filter, .. }: Args) -> Result<ExitCode> {
    let mut updates = target.connect().await?.events(filter, last, follow);
    let (mut unanswered, mut code) = (Vec::new(), ExitCode::SUCCESS);
    while let Some(update) = updates.recv().await {
        let is_failure = matches!(update, Ok(Update::Unanswered(_)));
        match update? {
            Update::Event { event, ocsf, node } => {
                let text = match (json, ocsf) {
                    // JSON allows a tab or a carriage return between its values.
                    (true, Some(ocsf)) => text::ascii_json(ocsf.replace(['\t', '\r'], " ")),
                    (true, None) => text::ascii_json(serde_json::to_string(&event.ocsf())?),
                    (false, _) => line(&event) + &on(node.as_deref()),
                };
                if !output::print(&(text + "\n"))? {
                    return Ok(code);
                }
            }
            Update::Missed { node, count } => {
                let node = node.map(|node| format!(" on {node}")).unwrap_or_default();
                output::say("warning", format!("{count} {MISSED}{node}"));
            }
            Update::Unanswered(problem) => unanswered.push(problem),
            Update::Resumed { node } => output::say("note", format!("{node} answers again")),
        }
        // Nodes that fail together share a warning.
        if !unanswered.is_empty() && (updates.is_empty() || !is_failure) {
            let predicate = "did not answer, so the events are partial";
            cluster::warn_of(&std::mem::take(&mut unanswered), predicate);
            code = PARTIAL.into();
        }
    }
    Ok(code)
}

fn on(node: Option<&str>) -> String {
    node.map(|node| styled(DIM, format!("  on {node}")).to_string()).unwrap_or_default()
}

fn line(event: &Event) -> String {
    let (word, style) = word(event);
    let (time, word) = (styled(DIM, time(event)), styled(style, word));
    let (sandbox, destination) = (plain(&event.subject), plain(event.destination()));
    let address = event.address.filter(|_| event.domain.is_some());
    let address = styled(DIM, address.map(|address| format!(" ({address})")).unwrap_or_default());
    format!("{time}  {word:11}  {sandbox}  {destination}{address}  {}", plain(details(event)))
}

pub(crate) fn time(event: &Event) -> String {
    let time = jiff::Timestamp::from_millisecond(event.time as i64).unwrap_or_default();
    format!("{time:.3}")
}

/// The event's outcome in a word or two, and the style to print it in.
pub(crate) fn word(event: &Event) -> (&'static str, anstyle::Style) {
    match (event.activity, event.verdict) {
        (_, Verdict::Proxy) if event.audit => ("would proxy", CYAN),
        (_, Verdict::Allow) if event.audit => ("would allow", GREEN),
        (_, Verdict::Deny) if event.audit => ("would deny", YELLOW),
        (Activity::Close, _) => ("closed", DIM),
        (Activity::Reset, _) => ("cut", RED),
        (Activity::Fail, _) => ("failed", YELLOW),
        (Activity::Refuse, Verdict::Proxy) => ("refused", RED),
        (_, Verdict::Proxy) => ("proxied", CYAN),
        (_, Verdict::Allow) => ("allowed", GREEN),
        (_, Verdict::Deny) => ("denied", RED),
    }
}

/// The event's process, rule and result.
pub(crate) fn details(event: &Event) -> String {
    let status = event.proxy_status.filter(|_| event.traffic.is_none());
    let answer = status.map(|status| format!("the proxy answered {status}"));
    let parts = [
        event.actor.as_ref().map(actor),
        event.rule.as_ref().map(|rule| format!("rule {}/{}", rule.policy, rule.name)),
        event.server_name.as_ref().map(|name| format!("server name {name}")),
        event.traffic.map(traffic),
        event.reason.clone().map(String::from).or(answer),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join("  ")
}

fn actor(actor: &Actor) -> String {
    let (name, host) = (actor.executable.as_ref().unwrap_or(&actor.name), actor.host_uid.0);
    let process = if actor.pid == 0 { String::new() } else { format!("{name}[{}] ", actor.pid) };
    match actor.uid {
        Some(uid) if uid.0 == host => format!("{process}uid {host}"),
        Some(uid) => format!("{process}uid {} (host {host})", uid.0),
        None => format!("{process}host uid {host}"),
    }
}

fn traffic(Traffic { sent, received, milliseconds }: Traffic) -> String {
    format!("sent {sent} B, received {received} B in {:.3} s", milliseconds as f64 / 1000.0)
}
