//! `culvert run --audit`: the policy that a command needed.

use std::ffi::OsStr;
use std::path::Path;

use anyhow::{Result, anyhow};

use super::enforce::Served;
use crate::cli::output;
use crate::decide::Simulator;
use crate::explain::Context;
use crate::explain::suggest::{self, Suggestion};
use crate::model::Subject;
use crate::serve::sandbox::View;

/// Prints a policy even if the command needed nothing, so that the output is always a valid file.
pub(super) fn print_policy(served: &Served, program: &OsStr, dropped: u64) -> Result<()> {
    // The sandbox's cgroup has a random name, so the policy is named for the program.
    let name = sandbox_name(program);
    let subject = Subject { sandbox_id: name.clone(), name, ..Subject::default() }.into();
    let view = View { subject, ..View::clone(&served.sandbox.view()) };
    let cx = Context { view: &view, simulator: Simulator::live(&view.rules, served.config) };
    let Suggestion { yaml, notes } =
        suggest::policy(&cx, &served.sandbox.history.lock(), None, true)
            .map_err(|error| anyhow!(error))?;
    output::print(&yaml.unwrap_or_default())?;
    notes.iter().for_each(|note| output::say("note", note));
    if dropped > 0 {
        let lost = "the command dialled too fast for every event to be read";
        output::say("warning", format!("{lost}, so the policy may lack a destination"));
    }
    Ok(())
}

/// The program's file name, as text that a selector matches literally.
fn sandbox_name(program: &OsStr) -> String {
    let file = Path::new(program).file_name().unwrap_or_default().to_string_lossy();
    let words = file.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let name = words.collect::<Vec<_>>().join("-").to_ascii_lowercase();
    if (1..=63).contains(&name.len()) { name } else { "command".into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_program_gives_a_plain_name() {
        let names = ["/usr/bin/python3.11", "./My *tool*", "/", "\u{1b}"];
        let names = names.map(|program| sandbox_name(program.as_ref()));
        assert_eq!(names, ["python3-11", "my-tool", "command", "command"]);
    }
}
