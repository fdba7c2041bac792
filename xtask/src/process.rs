//! Runs other programs, with errors that say which one failed.

use std::ffi::{OsStr, OsString};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::setup::unpacked;

/// Makes a [`Command`] from a program and arguments of mixed types.
macro_rules! command {
    ($program:expr $(, $arg:expr)* $(,)?) => {{
        let mut command = std::process::Command::new($crate::setup::unpacked::locate(&$program));
        command.env("LC_ALL", "C.UTF-8")$(.arg(&$arg))*;
        command
    }};
}
pub(crate) use command;

pub trait Run {
    /// Runs to the end, and fails unless the program succeeds.
    fn run(&mut self) -> Result<()>;
    /// As [`Run::run`], returning the standard output.
    fn read(&mut self) -> Result<String>;
    /// Whether the program exists and succeeds. Its output is discarded.
    fn succeeds(&mut self) -> bool;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        let status = self.status().with_context(|| format!("cannot start `{}`", shown(self)))?;
        ensure!(status.success(), "`{}` failed ({status})", shown(self));
        Ok(())
    }

    fn read(&mut self) -> Result<String> {
        let output = self.stderr(Stdio::inherit()).output();
        let output = output.with_context(|| format!("cannot start `{}`", shown(self)))?;
        ensure!(output.status.success(), "`{}` failed ({})", shown(self), output.status);
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    fn succeeds(&mut self) -> bool {
        self.output().is_ok_and(|output| output.status.success())
    }
}

fn shown(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ")
}

/// Tells the user what happens next.
pub fn announce(what: impl std::fmt::Display) {
    eprintln!("==> {what}");
}

/// The same command, through sudo unless this process is root already.
pub fn as_root(command: &Command) -> Result<Command> {
    let mut root = if command!("id", "-u").read()?.trim() == "0" {
        Command::new("env")
    } else {
        let sudo = command!("sudo", "--version").succeeds();
        ensure!(sudo, "`{}` needs root, and sudo is not installed", shown(command));
        command!("sudo", "env")
    };
    if let Some(launchers) = unpacked::launchers() {
        // A shell extends the PATH, since sudo replaces the one that this process has.
        root.args(["sh", "-c", r#"PATH="$PATH:$0" exec env "$@""#]).arg(launchers);
    }
    root.args(words(command));
    if let Some(dir) = command.get_current_dir() {
        root.current_dir(dir);
    }
    Ok(root)
}

/// Quotes a word for the shell.
pub fn quote(word: &OsStr) -> String {
    format!("'{}'", word.to_string_lossy().replace('\'', r"'\''"))
}

/// A command as arguments for `env`: its variables, its program and its arguments.
pub fn words(command: &Command) -> Vec<OsString> {
    let variables =
        command.get_envs().filter_map(|(name, value)| Some([name, value?].join("=".as_ref())));
    let rest = std::iter::once(command.get_program()).chain(command.get_args());
    variables.chain(rest.map(OsString::from)).collect()
}
