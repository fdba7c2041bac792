//! Warnings about policies that are valid, and probably not what their author meant.

use std::collections::HashSet;
use std::fmt::Display;
use std::sync::Arc;

use jiff::Timestamp;

use super::document::rule_fields;
use super::error::quote;
use super::field::Field;
use super::shadow::Shadows;
use super::{Action, Error, HostPattern, Policy, PortRange, Protocol, Reader, Rule, limits, value};

/// How many warnings are shown for one file. The rest are only counted.
const SHOWN: usize = 100;

/// A valid file.
#[derive(Debug, Default)]
pub struct Checked {
    pub policies: Vec<Policy>,
    /// In the order of their lines.
    pub warnings: Vec<Error>,
    /// How many more warnings there were.
    pub omitted: usize,
}

impl Reader {
    /// As [`Reader::parse`], with warnings.
    pub fn check(&mut self, file: &str, bytes: &[u8], expected: bool) -> Result<Checked, Error> {
        let mut checked = Checked::default();
        checked.policies = self.inspect(file, bytes, expected, |policy, document| {
            checked.settings(policy, document);
            checked.rules(policy, document)
        })?;
        checked.warnings.sort_by_key(|warning| warning.line);
        Ok(checked)
    }
}

impl Checked {
    /// Warns at the field that `path` leads to from `from`.
    fn warn(&mut self, from: Field<'_>, path: &[&str], message: impl Display) {
        if self.warnings.len() < SHOWN {
            self.warnings.push(from.descend(path).unwrap_or(from).error(message));
        } else {
            self.omitted += 1;
        }
    }

    fn settings(&mut self, policy: &Policy, document: Field<'_>) {
        let mut warn = |applies: bool, path: &[&str], message: &str| {
            if applies {
                self.warn(document, path, message);
            }
        };
        warn(
            policy.id.contains(|c: char| c.is_ascii_uppercase() || c == '_'),
            &["metadata", "name"],
            "Kubernetes refuses a name with capitals or '_'",
        );
        warn(
            policy.namespace.is_none() && document.descend(&["metadata", "namespace"]).is_some(),
            &["metadata", "namespace"],
            "does not confine a ClusterEgressPolicy; use spec.selector.namespaces",
        );
        warn(
            policy.cgroup_patterns().iter().any(|path| path.as_str().starts_with("/sys/fs/cgroup")),
            &["spec", "selector", "cgroups"],
            "paths start at the hierarchy's root, as in /proc/PID/cgroup; leave out /sys/fs/cgroup",
        );
        let exempt = policy.proxy.as_ref().map(|p| (p.container.is_some(), p.executable.is_some()));
        warn(
            exempt == Some((true, false)),
            &["spec", "proxy", "container"],
            "the container's first process is exempt whatever it runs; set proxy.executable too",
        );
        warn(
            exempt == Some((false, true)),
            &["spec", "proxy", "executable"],
            "exempts nobody unless a policy also sets proxy.container",
        );
        let address = policy.proxy.as_ref().and_then(|proxy| proxy.address.as_ref());
        warn(
            policy.proxy.as_ref().is_some_and(|proxy| proxy.identify == Some(true))
                && address.is_some_and(|address| matches!(address.port(), 80 | 443)),
            &["spec", "proxy", "identify"],
            "refuses the proxy's port on every host; give the proxy a port of its own, such as 3128",
        );
        warn(
            policy.proxy.as_ref().is_some_and(|proxy| proxy.credentials.is_some())
                && address.is_some_and(|address| address.as_written().ip().is_loopback()),
            &["spec", "proxy", "credentials"],
            "are never sent to a proxy inside the sandbox, where the workload could read them",
        );
        warn(
            policy.dns.resolve.iter().flatten().any(is_any_name),
            &["spec", "dns", "resolve"],
            "looks up every name for real, so data can leave in DNS questions",
        );
    }

    fn rules(&mut self, policy: &Policy, document: Field<'_>) -> Result<(), Error> {
        let fields = rule_fields(&document.mapping()?.require("spec")?.mapping()?)?;
        let (mut names, mut ranked) = (HashSet::new(), Vec::new());
        for (rule, (_, _, field)) in policy.rules.iter().zip(fields) {
            if !names.insert(&rule.name) {
                let shared = rule.max_sent.map_or("", |_| ", and a budget is counted by name");
                let message =
                    format!("another rule has this name, so events are ambiguous{shared}");
                self.warn(field, &["name"], message);
            }
            self.host_bits(field)?;
            self.past(rule, field);
            if rule.action == Action::Allow {
                self.allow(rule, field);
            }
            ranked.push((Arc::clone(rule), field));
        }
        ranked.sort_by_key(|(rule, _)| rule.rank());
        self.shadowed(ranked);
        let written = document.descend(&["spec", "ceiling"]);
        let Some((ceiling, list)) = policy.ceiling.as_ref().zip(written) else { return Ok(()) };
        for (entry, field) in ceiling.entries.iter().zip(list.items(limits::RULES)?) {
            self.host_bits(field)?;
            self.past(entry, field);
        }
        Ok(())
    }

    fn past(&mut self, rule: &Rule, field: Field<'_>) {
        if let Some(until) = rule.until.filter(|_| rule.is_expired(Timestamp::now())) {
            let message =
                format!("{until} is in the past, so rule {} has expired", quote(&rule.name));
            self.warn(field, &["until"], message);
        }
    }

    fn shadowed(&mut self, ranked: Vec<(Arc<Rule>, Field<'_>)>) {
        let (rules, fields): (Vec<_>, Vec<_>) = ranked.into_iter().unzip();
        let mut shadows = Shadows::new(&rules);
        for (position, (rule, field)) in rules.iter().zip(fields).enumerate() {
            let limit = match (rule.until, rule.max_sent) {
                (None, None) => None,
                (Some(_), None) => Some("until"),
                (None, Some(_)) => Some("maxSent"),
                (Some(_), Some(_)) => Some("until or maxSent"),
            };
            // A limit is evaded if even one destination goes by another rule.
            let (mut earlier, mut is_whole) = (Vec::new(), true);
            for found in shadows.of(position) {
                is_whole &= found.is_some();
                if !is_whole && limit.is_none() {
                    break;
                }
                earlier.extend(found);
            }
            if shadows.exhausted() {
                let message = "too many rules overlap to look for shadowing from here on";
                return self.warn(field, &[], message);
            }
            let limit = limit.filter(|_| earlier.iter().any(|by| by.action == rule.action));
            earlier.retain(|by| is_whole || by.action == rule.action);
            earlier.sort_by(|a, b| a.name.cmp(&b.name));
            earlier.dedup_by(|a, b| Arc::ptr_eq(a, b));
            let named = earlier.iter().map(|by| format!("{} rule {}", by.action, quote(&by.name)));
            let mut named: Vec<_> = named.take(3).collect();
            named.extend((earlier.len() > 3).then(|| "others".to_owned()));
            let by = named.join(" and ");
            let message = match (is_whole, limit) {
                (true, None) => format!("is shadowed by {by}, and never decides"),
                (true, Some(limit)) => {
                    format!("is shadowed by {by}, and never decides, so its {limit} limits nothing")
                }
                (false, Some(limit)) => {
                    format!("is partly shadowed by {by}, and its {limit} does not limit that part")
                }
                (false, None) => continue,
            };
            self.warn(field, &[], format!("rule {} {message}", quote(&rule.name)));
        }
    }

    fn host_bits(&mut self, rule: Field<'_>) -> Result<(), Error> {
        let Some(cidrs) = rule.descend(&["cidrs"]) else { return Ok(()) };
        for item in cidrs.items(limits::ITEMS)? {
            let range = item.parse(value::cidr_as_written)?;
            if range != range.trunc() {
                self.warn(item, &[], format!("{range} means all of {}", range.trunc()));
            }
        }
        Ok(())
    }

    fn allow(&mut self, rule: &Rule, field: Field<'_>) {
        let everywhere = rule.is_anywhere()
            || rule.cidrs.iter().any(|range| range.prefix_len() <= 1)
            || rule.hosts.iter().any(is_any_name);
        if everywhere {
            let what = match rule.has_ports(1, u16::MAX) {
                true => "everything: any destination, on any port",
                false => "its ports to any destination",
            };
            let name = quote(&rule.name);
            self.warn(field, &[], format!("rule {name} opens {what}, without the proxy"));
        }
        if !rule.hosts.is_empty() && rule.protocols.contains(&Protocol::Udp) {
            let message = "hosts are allowed over TCP only; for UDP, list cidrs";
            self.warn(field, &["protocols"], message);
        }
        if rule.protocols.contains(&Protocol::Tls) && !rule.needs_hello() {
            self.warn(field, &["protocols"], "tcp includes tls, so no ClientHello is checked");
        }
        if rule.needs_hello() && rule.hosts.is_empty() {
            self.warn(
                field,
                &["protocols"],
                "without hosts, tls accepts a ClientHello for any name",
            );
        }
        if rule.ports == [PortRange::single(53)] {
            self.warn(field, &["ports"], "the agent answers port 53 itself; use dns.resolve");
        }
    }
}

fn is_any_name(host: &HostPattern) -> bool {
    host.as_str().contains("**") && host.as_str().bytes().all(|byte| matches!(byte, b'*' | b'.'))
}
