//! Wildcards: in host names, in cgroup paths, and in selectors' values.

use std::fmt;
use std::net::IpAddr;

use super::HostPattern;

/// Matches a sequence against a pattern in which each `None` stands for any run of items. Only the
/// latest wildcard backtracks, so the cost is at most the product of the two lengths.
fn wildcard<P, T>(
    mut pattern: impl Iterator<Item = Option<P>> + Clone,
    mut items: impl Iterator<Item = T> + Clone,
    fits: impl Fn(P, T) -> bool,
) -> bool {
    let mut retry = None;
    loop {
        let part = pattern.next();
        if let Some(None) = part {
            retry = Some((pattern.clone(), items.clone()));
            continue;
        }
        let fitted = match (part.flatten(), items.next()) {
            (None, None) => return true,
            (Some(part), Some(item)) => fits(part, item),
            _ => false,
        };
        if !fitted {
            let Some((after_run, rest)) = &mut retry else { return false };
            if rest.next().is_none() {
                return false;
            }
            (pattern, items) = (after_run.clone(), rest.clone());
        }
    }
}

/// Whether `text` matches `pattern`, in which `*` is any run of characters.
pub(super) fn glob(pattern: &str, text: &str) -> bool {
    let parts = pattern.bytes().map(|byte| (byte != b'*').then_some(byte));
    wildcard(parts, text.bytes(), |wanted, byte| wanted == byte)
}

impl HostPattern {
    /// Accepts any case and a trailing dot. The error is a phrase to put after the quoted text.
    pub fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
        let address = name.split('/').next().unwrap_or_default().trim_matches(['[', ']']);
        let numeric = |label: &str| label.bytes().all(|b| b.is_ascii_digit() || b == b'*');
        let problem = if name.is_empty() {
            "is not a host name"
        } else if address.parse::<IpAddr>().is_ok()
            || (name.split('.').all(numeric) && name.contains(|c: char| c.is_ascii_digit()))
        {
            "is an address and not a host name; addresses go under cidrs"
        } else if name.contains(['/', ':']) {
            "is not a host name; leave out the scheme, port and path"
        } else if !name.is_ascii() {
            "is not ASCII; write an international name in its xn-- form"
        } else if name.len() > 253 {
            "is longer than 253 characters"
        } else if name.starts_with('.') {
            "starts with a dot; write **.example.com for every name under example.com"
        } else {
            return name.split('.').try_for_each(check_label).map(|()| Self(name.clone()));
        };
        Err(problem.to_owned())
    }

    /// `name` may be in any case, and may end with a dot.
    pub fn matches(&self, name: &str) -> bool {
        let name = name.strip_suffix('.').unwrap_or(name);
        let fits = |wanted: &str, label: &str| match wanted {
            "*" => !label.is_empty(),
            _ => wanted.eq_ignore_ascii_case(label),
        };
        !name.is_empty() && wildcard(self.parts(), name.split('.'), fits)
    }

    /// Whether this pattern matches every name that `other` matches.
    pub(super) fn covers(&self, other: &Self) -> bool {
        // `**` is one label followed by a run of labels, and only a run can cover another run.
        wildcard(self.parts(), other.parts(), |wanted, label| {
            label.is_some_and(|label| wanted == "*" || wanted == label)
        })
    }

    /// Patterns that between them match the names that both of these match. Each step of the search
    /// is taken from `steps`, and without enough of them some patterns are missing.
    pub(super) fn intersect(&self, other: &Self, steps: &mut usize) -> Vec<Self> {
        let (own, theirs) = (self.suffix(), other.suffix());
        if !own.ends_with(theirs) && !theirs.ends_with(own) {
            return Vec::new();
        }
        if self.covers(other) {
            return vec![other.clone()];
        }
        let [a, b] = [self, other].map(|pattern| Vec::from_iter(pattern.0.split('.')));
        let mut found = Vec::new();
        align(&a, &b, &mut Vec::new(), &mut found, steps);
        found.sort();
        found.dedup();
        found
    }

    fn parts(&self) -> impl Iterator<Item = Option<&str>> + Clone {
        self.0.split('.').flat_map(|label| match label {
            "**" => [Some("*"), None].into_iter().take(2),
            _ => [Some(label), None].into_iter().take(1),
        })
    }

    /// The labels after the last wildcard, with which every matching name ends.
    pub(super) fn suffix(&self) -> &str {
        self.0.rsplit('*').next().unwrap_or_default().trim_start_matches('.')
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

/// Adds each way in which the labels of two patterns line up, behind the labels in `path`.
fn align<'a>(
    a: &[&'a str],
    b: &[&'a str],
    path: &mut Vec<&'a str>,
    found: &mut Vec<HostPattern>,
    steps: &mut usize,
) {
    // A result is kept, so it costs more than a comparison does.
    *steps = steps.saturating_sub(if a.is_empty() && b.is_empty() { 1000 } else { 1 });
    let (x, y) = match (a.first(), b.first()) {
        _ if *steps == 0 => return,
        (None, None) => return found.push(HostPattern(path.join("."))),
        (Some(x), Some(y)) => (*x, *y),
        _ => return,
    };
    path.push(match (x, y) {
        ("**", label) | (label, "**") | ("*", label) | (label, "*") => label,
        _ if x == y => x,
        _ => return,
    });
    align(&a[1..], &b[1..], path, found, steps);
    if x == "**" {
        align(a, &b[1..], path, found, steps);
    }
    if y == "**" {
        align(&a[1..], b, path, found, steps);
    }
    path.pop();
}

fn check_label(label: &str) -> Result<(), String> {
    let stray = label.chars().find(|c| !c.is_ascii_alphanumeric() && !matches!(c, '-' | '_'));
    match (label, stray) {
        ("*" | "**", _) => Ok(()),
        ("", _) => Err("has two dots in a row".to_owned()),
        (_, Some('*')) => Err("has * inside a label; * and ** stand for whole labels".to_owned()),
        (_, Some(c)) => Err(format!("has {c:?}, which no host name has")),
        _ if label.len() > 63 => Err("has a label longer than 63 characters".to_owned()),
        _ => Ok(()),
    }
}

impl fmt::Display for HostPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A path from the root of the cgroup hierarchy. `*` stays within one component. `**` is any
/// number of components, and at least one at the end. Nothing matches the root itself.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CgroupPattern(String);

fn components(path: &str) -> impl Iterator<Item = &str> + Clone {
    path.split('/').filter(|component| !component.is_empty())
}

impl CgroupPattern {
    /// The error is a phrase to put after the quoted text.
    pub fn parse(text: &str) -> Result<Self, String> {
        let parts: Vec<&str> = components(text).collect();
        let problem = if !text.starts_with('/') {
            "must start with /, the root of the cgroup hierarchy"
        } else if parts.is_empty() {
            "is the root cgroup, which is never a sandbox"
        } else if parts.iter().any(|part| matches!(*part, "." | "..")) {
            "must not contain . or .."
        } else if parts.iter().any(|part| part.contains("**") && *part != "**") {
            "has ** inside a name; ** stands for whole components, as in /a/**/b"
        } else if text.contains(char::is_control) {
            "has a control character"
        } else {
            return Ok(Self(format!("/{}", parts.join("/"))));
        };
        Err(problem.to_owned())
    }

    pub fn matches(&self, path: &str) -> bool {
        let parts = components(&self.0).map(|part| (part != "**").then_some(part));
        let at_least_one = self.0.ends_with("**").then_some(Some("*"));
        wildcard(parts.chain(at_least_one), components(path), glob)
    }

    /// Whether a descendant of `path` could match.
    pub fn may_match_below(&self, path: &str) -> bool {
        let mut names = components(path);
        for part in components(&self.0) {
            match names.next() {
                Some(name) if part != "**" && glob(part, name) => {}
                Some(_) => return part == "**",
                None => return true,
            }
        }
        false
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}
