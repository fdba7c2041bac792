//! The command line.

pub(crate) mod agent;
mod ask;
mod bug_report;
pub(crate) mod check;
pub(crate) mod cleanup;
mod cluster;
pub(crate) mod completions;
pub(crate) mod doctor;
pub(crate) mod events;
pub(crate) mod explain;
pub(crate) mod gate;
mod grant;
mod hook;
pub(crate) mod in_charge;
mod log_level;
mod man_pages;
mod mount_bpffs;
mod offline;
mod output;
pub(crate) mod run;
pub(crate) mod schema;
pub(crate) mod status;
pub(crate) mod suggest;
mod ui;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

/// Makes a sandbox's loopback proxy mandatory, with eBPF.
#[derive(Debug, Parser)]
#[command(name = "culvert", version)]
#[command(after_help = "Examples:
  culvert status
  culvert status --cluster -A
  culvert events --failed
  culvert explain agents/researcher api.example.com:443
  sudo culvert run --allow example.com:443 -- curl https://example.com/
  culvert help explain")]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Enforce policies on this node
    Agent(Box<crate::daemon::Options>),
    /// Show each sandbox's state
    Status(status::Args),
    /// Say what becomes of a connection, why, and what to change
    Explain(explain::Args),
    /// Print recent decisions, and follow new ones
    Events(events::Args),
    /// Print the smallest policy that lets a sandbox's refused or audited traffic through
    Suggest(suggest::Args),
    /// Open one destination for one sandbox, for a limited time
    Grant(grant::Args),
    /// Serve a page on loopback that shows where each sandbox connects
    Ui(ui::Args),
    /// Run one command in a sandbox of its own, with no agent
    Run(run::Args),
    /// Check that this machine can run Culvert, and try it out
    Doctor(doctor::Args),
    /// Show or change the running agent's log level
    LogLevel(log_level::Args),
    /// Write what a bug report needs, without credentials
    BugReport(bug_report::Args),
    /// End all enforcement, and remove what the agent left
    Cleanup(cleanup::Args),
    /// Wait until this pod is enforced, as its first init container
    Gate(gate::Args),
    /// Wait until a container is enforced, as its OCI hook
    Hook(hook::Args),
    /// Succeed if this container's agent is the one in charge of the node
    InCharge(crate::model::dirs::StateDir),
    /// Mount a BPF file system on the node, from the chart's init container
    #[command(hide = true)]
    MountBpffs(mount_bpffs::Args),
    /// Pass a request to the agent, for a command that runs with --cluster
    #[command(hide = true)]
    Ask(ask::Args),
    /// Validate policy files, and warn of likely mistakes
    Check(check::Args),
    /// Print the policy's JSON Schema, or its Kubernetes CRDs
    Schema(schema::Args),
    /// Print a shell's completion script
    Completions(completions::Args),
    /// Write the man pages
    #[command(hide = true)]
    ManPages(man_pages::Args),
}

/// The commands of `kubectl culvert`. The others would act on the workstation.
const PLUGIN_COMMANDS: [&str; 8] =
    ["status", "explain", "events", "suggest", "grant", "ui", "check", "schema"];

fn parse_as_plugin() -> Cli {
    let full = Cli::command();
    let offered = full.get_subcommands().filter(|one| PLUGIN_COMMANDS.contains(&one.get_name()));
    let plugin = clap::Command::new("culvert")
        .bin_name("kubectl culvert")
        .version(env!("CARGO_PKG_VERSION"))
        .about("Asks the Culvert agents of a cluster")
        .subcommand_required(true)
        .arg_required_else_help(true)
        .subcommands(offered.cloned());
    Cli::from_arg_matches(&plugin.get_matches()).unwrap_or_else(|error| error.exit())
}

pub fn main() -> ExitCode {
    let cli = if cluster::is_plugin() { parse_as_plugin() } else { Cli::parse() };
    let result = match cli.command {
        Command::Agent(args) => agent::run(*args),
        Command::Status(args) => status::run(args),
        Command::Explain(args) => explain::run(args),
        Command::Events(args) => events::run(args),
        Command::Suggest(args) => suggest::run(args),
        Command::Grant(args) => grant::run(args),
        Command::Ui(args) => ui::run(args),
        Command::LogLevel(args) => log_level::run(args),
        Command::BugReport(args) => bug_report::run(args),
        Command::Hook(args) => hook::run(args),
        Command::Completions(args) => completions::run(args),
        Command::ManPages(args) => man_pages::run(args),
        Command::Run(args) => run::run(args),
        Command::Doctor(args) => doctor::run(args),
        Command::Cleanup(args) => cleanup::run(args),
        Command::Gate(args) => gate::run(args),
        Command::InCharge(args) => in_charge::run(args),
        Command::MountBpffs(args) => mount_bpffs::run(args),
        Command::Ask(args) => ask::run(args),
        Command::Check(args) => check::run(args),
        Command::Schema(args) => schema::run(args),
    };
    result.unwrap_or_else(|error| {
        output::say("error", format!("{error:#}"));
        ExitCode::FAILURE
    })
}
