//! The command line.

pub mod agent;
pub mod check;
pub mod cleanup;
pub mod gate;
mod places;
pub mod schema;
pub mod status;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Makes a sandbox's loopback proxy mandatory, with eBPF.
#[derive(Debug, Parser)]
#[command(name = "culvert", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Enforce policies on this node
    Agent(Box<agent::Args>),
    /// Show each sandbox's state
    Status(status::Args),
    /// End all enforcement, and remove what the agent left
    Cleanup(cleanup::Args),
    /// Wait until this pod is enforced, as its first init container
    Gate(gate::Args),
    /// Validate policy files, and warn of likely mistakes
    Check(check::Args),
    /// Print the policy's JSON Schema, or its Kubernetes CRDs
    Schema(schema::Args),
}

pub fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Agent(args) => agent::run(*args),
        Command::Status(args) => status::run(args),
        Command::Cleanup(args) => cleanup::run(args),
        Command::Gate(args) => gate::run(args),
        Command::Check(args) => check::run(args),
        Command::Schema(args) => schema::run(args),
    };
    result.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
