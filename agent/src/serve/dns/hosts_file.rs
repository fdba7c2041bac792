//! Parses a sandbox's `/etc/hosts`, and chooses the name by which a dial is judged. It does no I/O.
//!
//! The workload may have written the file. So a name from it can get a dial denied, and can go into
//! a CONNECT, but the relay never takes its address as that name's real one.

use std::net::IpAddr;
use std::sync::Arc;

use hickory_proto::rr::Name;

use super::question::host_name;
use crate::decide::Rules;
use crate::policy::{Action, Query};

pub(crate) const MAX_BYTES: usize = 64 << 10;
pub const MAX_NAMES: usize = 1024;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct HostsFile {
    /// Each name with its address, in the file's order.
    pub entries: Vec<(IpAddr, Arc<str>)>,
    /// The file is over a limit, and the rest of it was ignored.
    pub is_truncated: bool,
}

impl HostsFile {
    /// Lines and names that are not valid are skipped, as resolvers skip them.
    pub fn parse(bytes: &[u8]) -> Self {
        let mut lines = bytes[..bytes.len().min(MAX_BYTES)].split(|byte| *byte == b'\n');
        if bytes.len() > MAX_BYTES {
            // The last line may end in part of a name.
            lines.next_back();
        }
        let mut found = lines.filter_map(parse_line).flatten();
        let entries = found.by_ref().take(MAX_NAMES).collect();
        Self { entries, is_truncated: bytes.len() > MAX_BYTES || found.next().is_some() }
    }

    pub(crate) fn names_of(&self, address: IpAddr) -> impl Iterator<Item = &Arc<str>> {
        self.entries.iter().filter(move |entry| entry.0 == address).map(|entry| &entry.1)
    }

    /// The name's first IPv4 address, or else its first IPv6 one.
    pub(crate) fn address_of(&self, name: &str) -> Option<IpAddr> {
        let listed = self.entries.iter().filter(|entry| *entry.1 == *name);
        listed.map(|entry| entry.0).min_by_key(IpAddr::is_ipv6)
    }

    /// The name for an address's CONNECT: its first with a dot, or else its first.
    pub(crate) fn main_name(&self, address: IpAddr) -> Option<&Arc<str>> {
        self.names_of(address).min_by_key(|name| !name.contains('.'))
    }

    /// The listed name by which a dial is judged, if one is. Nothing shows which of an address's
    /// names the program used, so a denied one comes first, then the one from DNS in `dial.name`,
    /// and then an allowed one. `dial.address` must be absent if it is synthetic.
    pub(crate) fn name_for(&self, rules: &Rules, dial: &Query) -> Option<&Arc<str>> {
        let denied = self.matching(rules, dial, Action::Deny);
        if denied.is_some() || dial.name.is_some() {
            return denied;
        }
        self.matching(rules, dial, Action::Allow).or_else(|| self.main_name(dial.address?))
    }

    /// The first name of the dialled address whose first matching rule has this action.
    pub(crate) fn matching(
        &self,
        rules: &Rules,
        dial: &Query,
        action: Action,
    ) -> Option<&Arc<str>> {
        self.names_of(dial.address?).filter(|name| rules.index.may_name(name)).find(|name| {
            let rule = rules.index.decide(&Query { name: Some(name), ..*dial });
            rule.is_some_and(|rule| rule.action == action)
        })
    }
}

fn parse_line(line: &[u8]) -> Option<impl Iterator<Item = (IpAddr, Arc<str>)>> {
    let line = line.split(|byte| *byte == b'#').next()?;
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let address = str::from_utf8(words.next()?).ok()?.parse::<IpAddr>().ok()?.to_canonical();
    Some(words.filter_map(valid_name).map(move |name| (address, name)))
}

/// A name in lower case, if a DNS question for it would be accepted.
pub(super) fn valid_name(text: &[u8]) -> Option<Arc<str>> {
    let labels = text.strip_suffix(b".").unwrap_or(text).split(|byte| *byte == b'.');
    host_name(&Name::from_labels(labels).ok()?).map(Into::into)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listed(text: &str) -> Vec<String> {
        let file = HostsFile::parse(text.as_bytes());
        file.entries.iter().map(|(address, name)| format!("{address} {name}")).collect()
    }

    #[test]
    fn every_name_of_a_line_is_listed_in_lower_case() {
        let text = "# 10.0.0.1 no\n10.0.5.7\tDB.example.com. db # no\r\n::ffff:10.0.5.8 web\nno no";
        assert_eq!(listed(text), ["10.0.5.7 db.example.com", "10.0.5.7 db", "10.0.5.8 web"]);
    }

    #[test]
    fn a_name_that_is_unsafe_in_a_connect_is_skipped() {
        let (label, long) = ("a".repeat(64), "a.".repeat(128) + "com");
        let text = format!("10.0.5.7 10.0.0.1 0x7f.1 a:1 a@b a..b . a\0 é *.a {label} {long} ok");
        assert_eq!(listed(&text), ["10.0.5.7 ok"]);
    }

    #[test]
    fn a_file_over_a_limit_is_cut_between_names() {
        let many = HostsFile::parse("10.0.5.7 db\n".repeat(MAX_NAMES + 1).as_bytes());
        assert_eq!((many.entries.len(), many.is_truncated), (MAX_NAMES, true));
        let long = "\n".repeat(MAX_BYTES - 22) + "10.0.5.7 db.example.com";
        assert_eq!(listed(&long), [""; 0]);
        assert_eq!(listed(&long[1..]), ["10.0.5.7 db.example.com"]);
    }
}
