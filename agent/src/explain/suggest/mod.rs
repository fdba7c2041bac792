//! Suggests the smallest policy that allows what a sandbox was seen to do.
//!
//! The workload chose what the observations contain. So a host gets into a rule only as a [`Host`], which
//! is one plain name or one address, and everything else only as a quoted string or a comment.

mod needs;
mod openshell;
#[cfg(test)]
mod tests;
pub(crate) mod yaml;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub(crate) use openshell::openshell;

use crate::explain::{Context, Host};
use crate::model::Subject;
use crate::policy::{
    API_VERSION, Action, CLUSTER_KIND, Ceiling, HostPattern, Mode, NAMESPACED_KIND, PortRange,
    Protocol, Rule,
};
use crate::telemetry::events::History;
use needs::Needs;

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Suggestion {
    /// Absent if there is nothing to add.
    pub yaml: Option<String>,
    /// What was left out and why, and what to consider before applying it.
    pub notes: Vec<String>,
}

/// `cgroup` selects a sandbox that is neither a pod nor a named container. With `enforce`, applying the policy ends an audit.
pub(crate) fn policy(
    cx: &Context,
    history: &History,
    cgroup: Option<&str>,
    enforce: bool,
) -> Result<Suggestion, String> {
    let (subject, effective) = (&cx.view.subject, &cx.view.rules.effective);
    let Needs { ports, mut resolve, notes } = Needs::of(cx, history);
    let (audited, mut notes) = (effective.mode == Mode::Audit, Vec::from_iter(notes));
    if ports.is_empty() && resolve.is_empty() && !(audited && enforce) {
        return Ok(Suggestion { yaml: None, notes });
    }
    let (field, target) = match cgroup.filter(|path| !cx.view.is_pod && *path == subject.sandbox_id)
    {
        Some(cgroup) => ("cgroups", cgroup),
        None => ("sandboxIds", subject.sandbox_id.as_str()),
    };
    if target.contains(|c: char| c == '*' || c.is_control()) || target.trim() != target {
        return Err(format!("no selector matches {target:?} alone: write the policy by hand"));
    }
    let name = policy_name(subject);
    let (kind, id, place) = match subject.namespace.as_str() {
        "" => (CLUSTER_KIND, name.clone(), String::new()),
        own => (
            NAMESPACED_KIND,
            format!("{own}/{name}"),
            format!("  namespace: {}\n", yaml::scalar(own)),
        ),
    };
    let mut text = format!("apiVersion: {API_VERSION}\nkind: {kind}\nmetadata:\n  name: {name}\n");
    let _ = write!(text, "{place}spec:\n  selector:\n    {field}: {}\n", yaml::list([target]));
    if audited && !enforce {
        text += "  mode: audit  # without this line, the sandbox is enforced\n";
    }

    // Applying this replaces an earlier suggestion, so it must keep what that one holds.
    let is_cut = |rule: &Rule| {
        effective.cut_rules.iter().any(|cut| *cut.policy == id && cut.name == rule.name)
    };
    let whole = effective.rules.iter().filter(|rule| *rule.policy == id && !is_cut(rule));
    let earlier = whole.chain(effective.cut_rules.iter().filter(|rule| *rule.policy == id));
    let mut rules: Vec<Rule> = earlier.map(|rule| (**rule).clone()).collect();
    if effective.policies.iter().any(|policy| **policy == id) {
        let exact = effective.dns.resolve.iter().filter(|name| !name.as_str().contains('*'));
        resolve.extend(exact.map(|name| Arc::from(name.as_str())));
    }
    let kept = rules.len();
    add_rules(&mut rules, ports);
    for rule in rules[kept..].iter().filter(|_| kind == NAMESPACED_KIND) {
        notes.extend(effective.ceiling_against(rule).map(|Ceiling { policy, .. }| {
            format!("rule {} would open nothing under the ceiling of {policy}", rule.name)
        }));
    }
    if !resolve.is_empty() {
        let _ = writeln!(text, "  dns:\n    resolve: {}", yaml::list(resolve));
    }
    text += &yaml::rules(Action::Deny, &rules);
    text += &yaml::rules(Action::Allow, &rules);
    Ok(Suggestion { yaml: Some(text), notes })
}

/// Hosts share a rule only if they need the same ports, so nothing opens that was not asked for.
fn add_rules(rules: &mut Vec<Rule>, ports: BTreeMap<(Protocol, Host), BTreeSet<u16>>) {
    let mut groups = BTreeMap::<_, Vec<Host>>::new();
    for ((protocol, host), ports) in ports {
        groups.entry((protocol, ports)).or_default().push(host);
    }
    for ((protocol, ports), hosts) in groups {
        let stem = format!("{protocol}-{}", ports.first().copied().unwrap_or_default());
        let numbered = (2..).map(|number| format!("{stem}-{number}"));
        let mut names = std::iter::once(stem.clone()).chain(numbered);
        let name = names.find(|name| rules.iter().all(|rule| rule.name != *name));
        rules.push(Rule {
            cidrs: hosts.iter().filter_map(Host::address).map(Into::into).collect(),
            hosts: hosts.iter().filter_map(|host| HostPattern::parse(host.name()?).ok()).collect(),
            ports: ranges(&ports),
            protocols: vec![protocol],
            ..Rule::allowing("".into(), &name.unwrap_or_default())
        });
    }
}

fn ranges(ports: &BTreeSet<u16>) -> Vec<PortRange> {
    let mut ranges: Vec<PortRange> = Vec::new();
    for &port in ports {
        match ranges.last_mut() {
            Some(range) if range.last + 1 == port => range.last = port,
            _ => ranges.push(PortRange { first: port, last: port }),
        }
    }
    ranges
}

/// A name that Kubernetes takes. One that had to be changed gets a hash, so that no two sandboxes
/// share it.
fn policy_name(subject: &Subject) -> String {
    let name = subject.name.trim_start_matches('/');
    let plain = slug(name, '-');
    if plain == name {
        return format!("suggested-{plain}");
    }
    let mut hasher = DefaultHasher::new();
    name.hash(&mut hasher);
    format!("suggested-{plain}-{:06x}", hasher.finish() >> 40)
}

/// The letters and digits of `text` in lower case, with one `mark` for each run of anything else.
fn slug(text: &str, mark: char) -> String {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let mut slug = words.collect::<Vec<_>>().join(&mark.to_string()).to_ascii_lowercase();
    slug.truncate(200);
    slug.trim_end_matches(mark).to_owned()
}
