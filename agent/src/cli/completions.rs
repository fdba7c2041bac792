//! `culvert completions`

use std::process::ExitCode;

use clap::CommandFactory;

use super::{Cli, output};

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  culvert completions bash > /etc/bash_completion.d/culvert
  culvert completions zsh > ~/.zfunc/_culvert
  culvert completions fish > ~/.config/fish/completions/culvert.fish")]
pub(crate) struct Args {
    shell: clap_complete::Shell,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "culvert", &mut script);
    output::print(&String::from_utf8(script)?).map(|_| ExitCode::SUCCESS)
}
