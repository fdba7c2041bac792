//! `--cluster`, against simulated agents behind a stand-in for the API server.

mod credentials;
mod events;
mod finding;
mod status;

use std::io;
use std::path::Path;

use anyhow::Result;
use culvert_tests::cluster::simulated::{Exec, Simulated, statuses};
use culvert_tests::{Output, run};
use serde_json::Value;

const CULVERT: &str = env!("CARGO_BIN_EXE_culvert");
const PARTIAL: Option<i32> = Some(4);

/// Runs a command with `--cluster`. Nodes have all the time they need, unless it says otherwise.
fn culvert(cluster: &Simulated, args: &str) -> Result<Output> {
    run(&mut command(cluster, args))
}

fn command(cluster: &Simulated, args: &str) -> std::process::Command {
    let timeout = if args.contains("--node-timeout") { "" } else { "--node-timeout=80" };
    cluster.command(Path::new(CULVERT), &format!("{args} --cluster {timeout}"))
}

/// An agent with the sandboxes `agents/web-NODE` and `other/db-NODE`.
fn two_sandboxes(exec: &mut Exec) -> io::Result<()> {
    let all = [format!("agents/web-{}", exec.node), format!("other/db-{}", exec.node)];
    let asked = all.iter().filter(|name| !exec.has("--") || exec.has(name));
    exec.answer(statuses(asked).to_string())
}

/// One field of each object in a list.
fn each<'a>(list: &'a Value, field: &str) -> Vec<&'a str> {
    list.as_array().into_iter().flatten().filter_map(|item| item[field].as_str()).collect()
}

fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "`{part}` is not in:\n{text}");
}

fn assert_is_plain_text(Output { stdout, stderr, .. }: &Output) {
    let is_plain = |c: char| c == '\n' || !c.is_control() && c != '\u{202e}';
    assert!(stdout.chars().chain(stderr.chars()).all(is_plain), "{stdout:?} {stderr:?}");
}
