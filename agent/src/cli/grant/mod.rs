//! `culvert grant`: opens one destination for one sandbox, with a policy that ends by itself.

mod document;
mod list;
mod store;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use jiff::{Span, SpanRelativeTo, Timestamp};

use self::document::Grant;
use self::store::Store;
use super::cluster::{self, Agents, Target};
use super::output::{self, plain};
use crate::explain::{Destination, Explanation, Outcome, Question};
use crate::model::Quantity;
use crate::model::limits::seconds;
use crate::model::status::{State, Status};
use crate::policy::Protocol;

const POLL: Duration = Duration::from_millis(100);

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("manage").args(["list", "prune"]))]
#[command(
    after_help = "A grant is an ordinary policy: a file in the agent's policy folder, or with
--cluster a resource that is written with your own rights. Delete it to revoke it.

Examples:
  culvert grant /sandboxes/build files.example.com:443 --for 15m
  culvert grant --cluster agents/researcher db.example.com:5432 --for 1h --max-sent 10Mi
  culvert grant --cluster --list -A
  culvert grant --prune"
)]
pub(crate) struct Args {
    /// Its name, NAMESPACE/NAME or its sandbox id
    #[arg(required_unless_present = "manage", conflicts_with = "manage")]
    sandbox: Option<String>,

    /// A name or an address with its port, or a URL
    #[arg(value_name = "HOST:PORT", required_unless_present = "manage")]
    destination: Option<Destination>,

    /// How long it stays open, such as 90s, 15m, 1h30m or 2d
    #[arg(long = "for", value_name = "DURATION", value_parser = duration, allow_hyphen_values = true)]
    #[arg(required_unless_present = "manage", conflicts_with = "manage")]
    duration: Option<Duration>,

    /// The most that the sandbox may send under the grant, such as 10Mi
    #[arg(long, value_name = "BYTES", allow_hyphen_values = true, conflicts_with = "manage")]
    max_sent: Option<Quantity>,

    /// Open UDP instead of TCP
    #[arg(long, conflicts_with = "manage")]
    udp: bool,

    /// Write a ClusterEgressPolicy, which no ceiling limits
    #[arg(long, conflicts_with = "manage")]
    cluster_policy: bool,

    /// Print the policy, or what --prune would remove, and change nothing
    #[arg(long, conflicts_with = "list")]
    dry_run: bool,

    /// How long to wait for the grant to take effect, before it is withdrawn
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = seconds)]
    timeout: Duration,

    /// List the grants, and say which have expired
    #[arg(long)]
    list: bool,

    /// Remove the grants that have expired
    #[arg(long)]
    prune: bool,

    /// The folder for grants [default: the first that the agent reads]
    #[arg(long, value_name = "DIR")]
    policy_dir: Option<PathBuf>,

    #[command(flatten)]
    target: Target,
}

fn duration(text: &str) -> Result<Duration, String> {
    // Months and years have no fixed length, so they have no duration.
    let span = text.parse::<Span>().ok();
    let length = span.and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()).ok());
    let length = length.ok_or("expected a number and a unit, such as 90s, 15m, 1h30m or 2d")?;
    let is_sane = (1..=366 * 86_400).contains(&length.as_secs());
    is_sane.then(|| length.unsigned_abs()).ok_or_else(|| "expected one second up to a year".into())
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    ensure!(
        args.policy_dir.is_none() || !args.target.is_cluster(),
        "--policy-dir is for the local agent; with --cluster a grant is a resource"
    );
    cluster::block_on(async {
        let agents = args.target.connect().await?;
        match (&args.sandbox, &args.destination, args.duration) {
            (Some(sandbox), Some(to), Some(length)) => {
                grant(&args, &agents, sandbox, to, length).await
            }
            _ => {
                let store = Store::open(&agents, args.policy_dir.clone()).await?;
                let namespace = agents.namespace();
                match args.prune {
                    true => list::prune(&store, namespace, args.dry_run).await,
                    false => list::print(&store, namespace).await,
                }
            }
        }
    })?;
    Ok(ExitCode::SUCCESS)
}

async fn grant(
    args: &Args,
    agents: &Agents,
    sandbox: &str,
    to: &Destination,
    length: Duration,
) -> Result<()> {
    ensure!(
        !args.udp || to.host.name().is_none(),
        "a name is opened for TCP only; give its address"
    );
    let protocol = if args.udp { Protocol::Udp } else { Protocol::Tcp };
    let question = Question { destination: to.clone(), protocol, uid: None };
    let found = agents.locate(sandbox).await?;
    let (agents, status) = (agents.on_node(found.node.as_deref()), &found.status);
    let name = status.subject.to_string();
    ensure!(
        !status.instance.is_empty(),
        "a grant cannot be tied to {name}: it has not started, or its agent is too old for grants"
    );
    let before = agents.explain(&name, &question).await?;
    if let Some(obstacle) = obstacle(&before, args.cluster_policy) {
        bail!("a grant would be useless: {obstacle}");
    }

    // Rounding up to a whole second keeps the time readable, and the grant no shorter than asked.
    let until = Timestamp::from_second((Timestamp::now() + length).as_second() + 1)?;
    let grant = Grant::new(status, &question, until, args.max_sent, args.cluster_policy)?;
    if args.dry_run {
        warn(&before, &before, &grant);
        return output::print(&grant.yaml()).map(drop);
    }
    let store = Store::open(&agents, args.policy_dir.clone()).await?;
    let stored = store.create(&grant).await?;
    let confirmed = tokio::time::timeout(args.timeout, confirm(&agents, status, &question, &grant));
    let late = || {
        let timeout = args.timeout;
        format!("the agent has not applied it in {timeout:?}; its log names any invalid policy")
    };
    let after = match confirmed.await.with_context(late).flatten() {
        Ok(after) => after,
        Err(error) => match store.remove(&stored).await {
            Ok(()) => return Err(error.context("the grant is withdrawn")),
            Err(stuck) => {
                bail!("{error:#}; revoke the grant with `{}`: {stuck:#}", stored.revocation())
            }
        },
    };
    warn(&before, &after, &grant);
    let budget = args.max_sent.map(|bytes| format!(", and send {bytes}")).unwrap_or_default();
    let done = format!("{name} may reach {to} over {protocol} until {until}{budget}");
    let undo = format!("To revoke it: {}", stored.revocation());
    output::print(&format!("{}\n{}\n", plain(done), plain(undo))).map(drop)
}

/// What would keep a new rule from opening the destination.
fn obstacle(answer: &Explanation, is_cluster_policy: bool) -> Option<String> {
    match &answer.ceiling {
        _ if !answer.grantable && answer.verdict != Outcome::Allow => Some(refusal(answer)),
        Some(policy) if !is_cluster_policy => Some(format!(
            "it lies beyond the ceiling of policy {policy}. Raise that, or give --cluster-policy if \
             you may write a ClusterEgressPolicy"
        )),
        _ => None,
    }
}

fn refusal(answer: &Explanation) -> String {
    let remedy = answer.remedy.as_ref().filter(|_| !answer.grantable);
    let remedy = remedy.map(|remedy| format!(". To change that, {remedy}")).unwrap_or_default();
    format!("{}{remedy}", answer.reason)
}

/// Waits until the sandbox has the grant, and checks that the destination is then open.
async fn confirm(
    agents: &Agents,
    sandbox: &Status,
    question: &Question,
    grant: &Grant,
) -> Result<Explanation> {
    let name = sandbox.subject.to_string();
    loop {
        let status = agents.locate(&name).await?.status;
        ensure!(status.instance == sandbox.instance, "another sandbox has replaced {name}");
        if status.policies.contains(&grant.policy.id) {
            let answer = agents.explain(&name, question).await?;
            let notes = answer.notes.iter().filter(|note| note.contains(&*grant.policy.id));
            let notes: String = notes.map(|note| format!("; {note}")).collect();
            ensure!(
                answer.verdict == Outcome::Allow,
                "it opens nothing: {}{notes}",
                refusal(&answer)
            );
            if let (State::Degraded, Some(reason)) = (status.state, &status.reason) {
                output::say("warning", format!("{name} is degraded: {reason}"));
            }
            for cut in status.cuts.iter().filter(|cut| cut.policy == grant.policy.id) {
                output::say("warning", cut);
            }
            return Ok(answer);
        }
        tokio::time::sleep(POLL).await;
    }
}

/// Says so if another rule opens the destination too, since only one of the two decides.
fn warn(before: &Explanation, after: &Explanation, grant: &Grant) {
    let decides = after.rule.as_ref().is_some_and(|rule| rule.policy == grant.policy.id);
    let consequence = match after.verdict {
        Outcome::Allow if !decides => Some((after, "the grant does not limit that rule")),
        _ if before.verdict == Outcome::Allow && after.max_sent.is_some() => Some((
            before,
            "the grant comes first, and closes the destination once its budget is spent",
        )),
        _ => None,
    };
    if let Some((Explanation { reason, .. }, consequence)) = consequence {
        output::say("warning", format!("it is open already: {reason}; {consequence}"));
    }
    if after.audit {
        output::say("note", "the sandbox is in audit mode, so nothing is stopped either way");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_needs_a_unit_and_a_sane_length() {
        for (text, seconds) in [
            ("90s", 90),
            ("15m", 900),
            ("1h30m", 5400),
            ("1.5h", 5400),
            ("2d", 172_800),
            ("1 hour", 3600),
        ] {
            assert_eq!(duration(text), Ok(Duration::from_secs(seconds)), "{text}");
        }
        let too_long = ["400d", "99999999999999h", "19998y 32767mo"];
        for text in ["15", "", "0s", "-5m", "5m ago", "1mo", "1y", "soon"].iter().chain(&too_long) {
            assert!(duration(text).is_err(), "{text}");
        }
    }
}
