//! Entries for OpenShell's own policy, from what its proxy refused.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use super::{Suggestion, needs, slug, yaml};
use crate::explain::Context;
use crate::telemetry::events::{Activity, History, Verdict};

/// One entry for each executable, so that none gains what only another asked for.
pub(crate) fn openshell(cx: &Context, history: &History) -> Suggestion {
    let (mut wanted, mut notes) = (BTreeMap::<&str, BTreeSet<_>>::new(), BTreeSet::new());
    for event in history.observations().iter().map(|seen| &seen.latest) {
        let refused = event.verdict == Verdict::Proxy && event.activity == Activity::Refuse;
        let Some(dial) = needs::dial(cx, event).filter(|_| refused) else { continue };
        let Some(host) = dial.name.map(String::from).or(dial.address.map(|ip| ip.to_string()))
        else {
            continue;
        };
        match event.actor.as_ref().and_then(|actor| actor.executable.as_deref()) {
            Some(path) if is_exact(path) => {
                wanted.entry(path).or_default().insert((host, dial.port))
            }
            Some(path) => notes
                .insert(format!("{}: left out: {path} is not a plain path", event.destination())),
            None => notes
                .insert(format!("{}: left out: its executable is unknown", event.destination())),
        };
    }
    let (mut text, mut keys) = (String::from("network_policies:\n"), BTreeSet::new());
    for (path, endpoints) in &wanted {
        let mut key = format!("suggested_{}", slug(path.rsplit('/').next().unwrap_or(path), '_'));
        while !keys.insert(key.clone()) {
            key = format!("{key}_{}", keys.len());
        }
        let _ = writeln!(text, "  {key}:\n    name: {}\n    endpoints:", key.replace('_', "-"));
        for (host, port) in endpoints {
            let _ = writeln!(text, "      - {{host: {}, port: {port}}}", yaml::scalar(host));
        }
        let _ = writeln!(text, "    binaries:\n      - {{path: {}}}", yaml::scalar(path));
    }
    Suggestion { yaml: (!wanted.is_empty()).then_some(text), notes: notes.into_iter().collect() }
}

/// OpenShell reads a path as a glob. An event's path may also have been escaped, or cut short.
fn is_exact(path: &str) -> bool {
    let marks = ['*', '?', '[', ']', '{', '}', '\\'];
    let changed = path.ends_with("...") || path.ends_with(" (deleted)");
    path.starts_with('/') && !path.contains(marks) && !changed
}
