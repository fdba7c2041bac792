//! The command line.

pub mod check;
pub mod schema;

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
    /// Validate policy files, and warn of likely mistakes
    Check(check::Args),
    /// Print the policy's JSON Schema, or its Kubernetes CRDs
    Schema(schema::Args),
}

pub fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Check(args) => check::run(args),
        Command::Schema(args) => schema::run(args),
    };
    result.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
