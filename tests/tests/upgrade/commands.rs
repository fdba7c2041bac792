//! The current binary has every command, flag and policy field of the released one.

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use culvert_tests::{culvert_binary, run};
use serde_json::Value;

use crate::{Interface, ensure_kept, released_binary};

/// What the short help of `command` and of its subcommands lists.
fn command_line(binary: &Path, command: &[&str]) -> Result<Interface> {
    // An empty environment keeps the variables' values out of the help, and the width keeps each
    // description on one line.
    let mut help = Command::new(binary);
    let help = run(help.args(command).arg("-h").env_clear().env("COLUMNS", "1000"))?.success()?;
    let path = [&["culvert"], command].concat().join(" ");
    let mut parts = Interface::from([path.clone()]);
    for (heading, body) in help.split("\n\n").filter_map(|section| section.split_once(":\n")) {
        for (index, entry) in entries(body).iter().enumerate() {
            let name = entry.split(' ').next().unwrap_or_default();
            match heading {
                "Examples" => {}
                "Commands" if name == "help" => {}
                "Commands" => parts.extend(command_line(binary, &[command, &[name]].concat())?),
                "Arguments" => parts.extend(describe(&format!("{path} argument {index}"), entry)),
                _ => {
                    parts.extend(flags(entry).flat_map(|f| describe(&format!("{path} {f}"), entry)))
                }
            }
        }
    }
    Ok(parts)
}

/// The entries of one section of the help. A deeply indented line continues the entry before it.
fn entries(body: &str) -> Vec<String> {
    let joined = body.replace("\n        ", "  ");
    joined.lines().map(|line| line.trim().to_owned()).collect()
}

/// The short and long flags of an entry, and its aliases.
fn flags(entry: &str) -> impl Iterator<Item = &str> {
    let listed = entry.split([' ', ',']).filter(|word| !word.is_empty());
    let aliases = ["alias", "aliases"].into_iter().flat_map(|kind| values(entry, kind));
    listed.take_while(|word| word.starts_with('-')).chain(aliases)
}

/// The values in an annotation such as `[possible values: a, b]` or `[default: a b]`.
fn values<'a>(entry: &'a str, kind: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    let list = entry.split_once(&format!("[{kind}: ")).and_then(|(_, rest)| rest.split_once(']'));
    list.into_iter().flat_map(|(list, _)| list.split([',', ' ']).filter(|value| !value.is_empty()))
}

/// A flag or an argument, followed by its variable, its default and each value that it takes.
fn describe(subject: &str, entry: &str) -> Vec<String> {
    let annotations = ["env", "default", "possible values"].into_iter().flat_map(|kind| {
        values(entry, kind).map(move |value| format!("{subject} {kind}: {value}"))
    });
    annotations.chain([subject.to_owned()]).collect()
}

#[test]
fn every_command_keeps_its_flags_with_their_variables_defaults_and_values() -> Result<()> {
    let samples = [
        "culvert agent --listen env: CULVERT_LISTEN=",
        "culvert agent --listen default: 127.0.0.1:9464",
        "culvert events -n",
        "culvert events --verdict possible values: deny",
        "culvert completions argument 0 possible values: zsh",
    ];
    let released = command_line(&released_binary()?, &[])?;
    ensure_kept(&released, &command_line(&culvert_binary()?, &[])?, &samples)
}

/// The path of each field that the JSON Schema `node` describes. `root` resolves references.
fn fields(root: &Value, node: &Value, path: &str) -> Interface {
    let mut found = Interface::from([path.to_owned()]);
    for (name, field) in node["properties"].as_object().into_iter().flatten() {
        found.extend(fields(root, field, &format!("{path}.{name}")));
    }
    let referenced = node["$ref"].as_str().and_then(|to| root.pointer(to.trim_start_matches('#')));
    let variants = ["allOf", "anyOf", "oneOf"].into_iter().filter_map(|key| node[key].as_array());
    for inner in variants.flatten().chain(referenced).chain(node.get("items")) {
        found.extend(fields(root, inner, path));
    }
    found
}

#[test]
fn the_policy_schema_keeps_every_field() -> Result<()> {
    let read = |binary| -> Result<Interface> {
        let schema = serde_json::from_str(&run(Command::new(binary).arg("schema"))?.success()?)?;
        Ok(fields(&schema, &schema, ""))
    };
    ensure_kept(&read(released_binary()?)?, &read(culvert_binary()?)?, &[".spec.allow.cidrs"])
}
