//! `culvert explain`

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::ValueEnum;

use super::cluster::{self, Target};
use super::output::{self, CYAN, GREEN, RED, YELLOW, field, plain, styled};
use super::{events, offline};
use crate::explain::{Destination, Explanation, Outcome, Question};
use crate::model::ContainerUid;
use crate::policy::Protocol;

/// The exit code for a verdict that `--expect` does not list. An error exits with 1 and bad usage
/// with 2, so a script can tell the three apart.
const UNEXPECTED: u8 = 3;

#[derive(Debug, clap::Args)]
#[command(allow_missing_positional = true)]
#[command(mut_arg("namespace", |flag| flag.help(
    "The sandbox's namespace, by default the context's with --cluster. With --pod, that of a \
     manifest that names none [default: default]"
)))]
#[command(after_help = "It looks nothing up and dials nothing.

Examples:
  culvert explain agents/researcher api.example.com:443
  culvert explain --cluster -n agents researcher api.example.com:443
  culvert explain agents/researcher 10.0.5.9:123 --udp --uid 1000
  culvert explain --policy policies/ --pod pod.yaml db.example.com:5432 --expect allow
  culvert explain --policy host.yaml /machine.slice/box 10.0.0.1:25 --expect deny")]
pub(crate) struct Args {
    /// Its name, NAMESPACE/NAME or its sandbox id. With --policy, a workload in --pod or else a cgroup
    sandbox: Option<String>,

    /// A name or an address with its port, or a URL
    #[arg(value_name = "HOST:PORT")]
    destination: Destination,

    /// Ask about UDP instead of TCP
    #[arg(long)]
    udp: bool,

    /// The caller, as the container sees it [default: the user of the sandbox's first process]
    #[arg(long, value_name = "N")]
    uid: Option<u32>,

    /// Exit with 3 unless the verdict is one of these
    #[arg(long, value_name = "VERDICT", value_delimiter = ',')]
    expect: Vec<Outcome>,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    target: Target,

    /// Judge by this policy file or folder, with no agent. May be repeated
    #[arg(long, value_name = "FILE_OR_DIR", conflicts_with = "cluster", help_heading = "Offline")]
    policy: Vec<PathBuf>,

    /// The manifest of a pod, or of something with a pod template; - is standard input
    #[arg(long, value_name = "FILE", requires = "policy", help_heading = "Offline")]
    pod: Option<PathBuf>,
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    let protocol = if args.udp { Protocol::Udp } else { Protocol::Tcp };
    let question =
        Question { destination: args.destination, protocol, uid: args.uid.map(ContainerUid) };
    let named = || args.sandbox.clone().context("name the sandbox, before HOST:PORT");
    let answer = match &args.pod {
        Some(file) => {
            let namespace = args.target.namespace.as_deref().unwrap_or("default");
            let pod = offline::pod(file, args.sandbox.as_deref(), namespace)?;
            offline::explain(&args.policy, &pod, &question)?
        }
        None if args.policy.is_empty() => {
            let sandbox = named()?;
            cluster::block_on(async {
                args.target.connect().await?.explain(&sandbox, &question).await
            })?
        }
        None => offline::explain(&args.policy, &offline::cgroup(&named()?)?, &question)?,
    };
    if args.json { output::json(&answer) } else { output::print(&describe(&answer)) }?;
    if args.expect.is_empty() || args.expect.contains(&answer.verdict) {
        return Ok(ExitCode::SUCCESS);
    }
    let expected: Vec<_> = args.expect.into_iter().map(word).collect();
    let (found, expected) = (word(answer.verdict), expected.join(" or "));
    output::say("error", format!("the verdict is {found}, and not {expected}"));
    Ok(UNEXPECTED.into())
}

fn word(outcome: Outcome) -> String {
    outcome.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

fn describe(answer: &Explanation) -> String {
    let Explanation { sandbox, protocol, port, .. } = answer;
    let to = match (&answer.name, answer.address) {
        (Some(name), Some(address)) => format!("{name}:{port} ({address})"),
        (None, Some(address)) => std::net::SocketAddr::new(address, *port).to_string(),
        (name, None) => format!("{}:{port}", name.as_deref().unwrap_or_default()),
    };
    let user = answer.uid.map(|uid| format!(", as uid {}", uid.0)).unwrap_or_default();
    let style = match answer.verdict {
        Outcome::Deny => RED,
        Outcome::Proxy => CYAN,
        Outcome::Unselected => YELLOW,
        _ => GREEN,
    };
    let audit = if answer.audit { " once enforced; in audit mode nothing is stopped" } else { "" };
    let last = answer.last.iter().map(|event| {
        let ((word, style), time) = (events::word(event), events::time(event));
        styled(style, format!("{word} at {time}  {}", events::details(event)))
    });
    let fields = [
        field("Traffic", [plain(format!("{protocol} from {sandbox} to {to}{user}"))]),
        field("Verdict", [styled(style, word(answer.verdict) + audit)]),
        field("Because", [plain(&answer.reason)]),
        field("Policies", (!answer.policies.is_empty()).then(|| plain(answer.policies.join(", ")))),
        field("Last try", last),
        field("To change", answer.remedy.iter().map(plain)),
        field("Note", answer.notes.iter().map(plain)),
    ];
    output::table(&fields.concat())
}
