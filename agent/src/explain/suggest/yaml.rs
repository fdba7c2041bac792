//! Writing policies in the form that people write them. No value can be anything but a value.

use std::fmt::Display;

use serde_json::Value;

use crate::model::{Quantity, text};
use crate::policy::{Action, Rule};

/// Plain where YAML 1.1 and 1.2 both read that as this string, and quoted otherwise.
pub(crate) fn scalar(text: &str) -> String {
    const WORDS: [&str; 9] = ["y", "n", "yes", "no", "on", "off", "true", "false", "null"];
    let plain = text.starts_with(|c: char| c.is_ascii_lowercase() || c == '/')
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._/".contains(&byte))
        && !WORDS.iter().any(|word| word.eq_ignore_ascii_case(text));
    if plain { text.to_owned() } else { text::ascii_json(Value::from(text).to_string()) }
}

/// Any value on one line.
pub(crate) fn flow(value: &Value) -> String {
    match value {
        Value::String(text) => scalar(text),
        Value::Array(items) => bare(items.iter().map(flow)),
        Value::Object(entries) => {
            let pairs =
                entries.iter().map(|(key, value)| format!("{}: {}", scalar(key), flow(value)));
            format!("{{{}}}", pairs.collect::<Vec<_>>().join(", "))
        }
        other => other.to_string(),
    }
}

pub(crate) fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    bare(items.into_iter().map(|item| scalar(&item.to_string())))
}

/// A list of numbers, or of items that are scalars already.
pub(crate) fn bare(items: impl IntoIterator<Item = impl Display>) -> String {
    format!("[{}]", items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", "))
}

/// The `allow` or `deny` block of a `spec`. Empty if there is no such rule.
pub(crate) fn rules(action: Action, rules: &[Rule]) -> String {
    let entry = |rule: &Rule| {
        let ranges =
            rule.cidrs.iter().map(|range| match range.prefix_len() == range.max_prefix_len() {
                true => range.addr().to_string(),
                false => range.to_string(),
            });
        let fields = [
            ("hosts", list(&rule.hosts)),
            ("cidrs", list(ranges)),
            ("ports", bare(&rule.ports)),
            ("protocols", list(&rule.protocols)),
            ("uids", bare(rule.uids.iter().map(|uid| uid.0))),
            ("publicOnly", if rule.public_only { "true".into() } else { String::new() }),
            ("until", rule.until.map(|until| scalar(&until.to_string())).unwrap_or_default()),
            (
                "maxSent",
                rule.max_sent.map(|bytes| scalar(&Quantity(bytes).to_string())).unwrap_or_default(),
            ),
        ];
        let given = fields.iter().filter(|(_, items)| items != "[]" && !items.is_empty());
        let lines: String = given.map(|(key, items)| format!("      {key}: {items}\n")).collect();
        format!("    - name: {}\n{lines}", scalar(&rule.name))
    };
    let entries: String = rules.iter().filter(|rule| rule.action == action).map(entry).collect();
    if entries.is_empty() { entries } else { format!("  {action}:\n{entries}") }
}
