//! `culvert check`: reads policies as the agent would, and says what is wrong with them.

use std::collections::HashSet;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::output;
use crate::policy::{self, Checked, Error, Policy, Reader, limits};

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  culvert check /etc/culvert/policies
  culvert check --strict team.yaml baseline.yaml
  kubectl get clusteregresspolicies -o yaml | culvert check -")]
pub(crate) struct Args {
    /// Policy files or folders, read together as one set; - is standard input
    #[arg(required = true, value_name = "FILE")]
    pub paths: Vec<PathBuf>,
    /// Fail on warnings too
    #[arg(long)]
    pub strict: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (mut reader, mut seen) = (Reader::default(), HashSet::new());
    let (mut failed, mut warned) = (false, false);
    let mut valid = Vec::new();
    let mut fail = |error: Error| {
        failed = true;
        output::say("error", error);
    };
    for path in &args.paths {
        for file in files(path).map_err(&mut fail).unwrap_or_default() {
            if !seen.insert(file.canonicalize().unwrap_or_else(|_| file.clone())) {
                continue;
            }
            let name = if is_stdin(&file) { "stdin".into() } else { file.to_string_lossy() };
            match read(&file).and_then(|bytes| reader.check(&name, &bytes, file == *path)) {
                Ok(checked) => {
                    warned |= !checked.warnings.is_empty();
                    report(&name, &checked);
                    valid.extend(checked.policies.into_iter().map(|one| (name.to_string(), one)));
                }
                Err(error) => fail(error),
            }
        }
    }
    warned |= report_cuts(&valid);
    Ok(if failed || args.strict && warned { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

/// Warns of what a ceiling among these policies cuts off another. Returns true if there is any.
fn report_cuts(policies: &[(String, Policy)]) -> bool {
    let mut found = false;
    for (_, limiting) in policies.iter().filter(|(_, policy)| policy.has_ceiling()) {
        for (file, policy) in policies {
            for cut in limiting.cuts(policy) {
                output::say("warning", Error::in_file(file, cut));
                found = true;
            }
        }
    }
    found
}

fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

fn files(path: &PathBuf) -> Result<Vec<PathBuf>, Error> {
    if is_stdin(path) {
        return Ok(vec![path.clone()]);
    }
    let files = policy::list_files(std::slice::from_ref(path))?;
    if files.is_empty() {
        return Err(Error::in_file(path.display(), "the folder has no .yaml, .yml or .json file"));
    }
    Ok(files)
}

fn read(file: &Path) -> Result<Vec<u8>, Error> {
    if !is_stdin(file) {
        return policy::read_file(file);
    }
    let mut bytes = Vec::new();
    let read = std::io::stdin().take(limits::FILE_BYTES as u64 + 1).read_to_end(&mut bytes);
    read.map(|_| bytes).map_err(|error| Error::in_file("stdin", error))
}

fn report(file: &str, checked: &Checked) {
    for warning in &checked.warnings {
        output::say("warning", warning);
    }
    if checked.omitted > 0 {
        output::say("warning", Error::in_file(file, format!("{} more", checked.omitted)));
    }
    if checked.policies.is_empty() {
        output::say("note", Error::in_file(file, "holds no policy"));
    }
    for policy in &checked.policies {
        let (id, rules) = (&policy.id, policy.rules.len());
        let mode = if policy.is_grant() { "grant".into() } else { policy.mode.to_string() };
        let plural = if rules == 1 { "" } else { "s" };
        let line = Error::in_file(file, format!("{id} ({mode}, {rules} rule{plural})"));
        // The exit status carries the result, even if the reader has closed the pipe.
        let _ = output::print(&format!("ok: {}\n", output::plain(line)));
    }
}
