//! `culvert schema`: the policy's JSON Schema, or its CustomResourceDefinitions.

use std::process::ExitCode;

use crate::policy::schema;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  culvert schema > culvert.schema.json
  culvert schema --crds | kubectl apply -f -")]
pub(crate) struct Args {
    /// Print the Kubernetes CustomResourceDefinitions, as YAML
    #[arg(long)]
    pub crds: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let text =
        if args.crds { schema::crds_yaml()? } else { format!("{:#}\n", schema::json_schema()) };
    super::output::print(&text).map(|_| ExitCode::SUCCESS)
}
