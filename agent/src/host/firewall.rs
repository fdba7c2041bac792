//! What the firewall in a network namespace may do to its packets.

use std::io;
use std::path::Path;

use super::netlink::{Attributes, Body, Replies};
use super::netns::Netns;

/// How many nftables rules are read. A firewall with more is taken to be stateful.
const MAX_RULES: usize = 4096;
/// The attributes of an expression.
const NAME: u16 = 1;
const DATA: u16 = 2;

/// Whether it may have an nftables or iptables table. An unreadable list counts as yes.
pub(crate) fn exists(netns: &Netns) -> bool {
    any_in(netns, libc::NFT_MSG_GETTABLE, |_, _| true)
        || ["ip_tables_names", "ip6_tables_names"]
            .iter()
            .any(|name| netns.has_line(name, |_, _| true))
}

/// Whether a rule may test a connection's state, as `ct state invalid drop` does. The rules of legacy
/// iptables are not read, so its `filter` table counts as yes.
pub(crate) fn is_stateful(netns: &Netns) -> bool {
    may_have_rule(netns, tests_state)
}

/// Whether a rule may test who owns a socket, as one does that lets only the proxy's user out.
pub(crate) fn is_by_owner(netns: &Netns) -> bool {
    may_have_rule(netns, |rule| has_expression(rule, is_owner_test))
}

fn may_have_rule(netns: &Netns, test: fn(&Body) -> bool) -> bool {
    // A request would load nftables' module, which a node that tracks no connections does not need.
    if !Path::new("/proc/sys/net/netfilter/nf_conntrack_count").exists() {
        return false;
    }
    any_in(netns, libc::NFT_MSG_GETRULE, |index, rule| index >= MAX_RULES || test(rule))
        || netns.has_line("ip_tables_names", |_, table| table == "filter")
}

/// Whether an item in one of nftables' lists passes `test`, or the list cannot be read.
fn any_in(netns: &Netns, list: i32, test: impl Fn(usize, &Body) -> bool) -> bool {
    let (kind, any_family) = ((libc::NFNL_SUBSYS_NFTABLES << 8 | list) as u16, Body::new(&0_u32));
    let search = || -> io::Result<bool> {
        let dump = || Replies::to(libc::NETLINK_NETFILTER, kind, libc::NLM_F_DUMP, &any_family);
        for (index, item) in netns.enter(dump)?.enumerate() {
            if test(index, &item?) {
                return Ok(true);
            }
        }
        Ok(false)
    };
    // These two mean that the kernel has no nftables.
    search().unwrap_or_else(|error| {
        !matches!(error.raw_os_error(), Some(libc::EPROTONOSUPPORT | libc::EINVAL))
    })
}

fn tests_state(rule: &Body) -> bool {
    has_expression(rule, is_state_test)
}

fn has_expression(rule: &Body, test: fn(Attributes) -> bool) -> bool {
    const RULE_EXPRESSIONS: u16 = 4;
    const LIST_ITEM: u16 = 1;
    let expressions = rule.split::<u32>().and_then(|(_, rule)| rule.get(RULE_EXPRESSIONS));
    expressions.is_some_and(|list| list.all(LIST_ITEM).any(test))
}

/// nftables writes `ct state` as its own expression, and iptables as a match of either name.
fn is_state_test(expression: Attributes) -> bool {
    const CT_KEY: u16 = 2;
    let Some(data) = expression.get(DATA) else { return false };
    match expression.text(NAME).as_deref() {
        Some("ct") => data.number(CT_KEY) == Some(libc::NFT_CT_STATE.to_be()),
        Some("match") => matches!(data.text(NAME).as_deref(), Some("conntrack" | "state")),
        _ => false,
    }
}

fn is_owner_test(expression: Attributes) -> bool {
    const META_KEY: u16 = 2;
    let Some(data) = expression.get(DATA) else { return false };
    match expression.text(NAME).as_deref() {
        Some("meta") => matches!(
            data.number(META_KEY).map(i32::from_be),
            Some(libc::NFT_META_SKUID | libc::NFT_META_SKGID)
        ),
        Some("match") => data.text(NAME).as_deref() == Some("owner"),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A rule with a counter and then one of iptables' matches.
    fn iptables_rule(name: &[u8]) -> Body {
        let expression = |kind: &[u8], data: Body| Body::default().with(1, kind).with(2, &data.0).0;
        let list = Body::default()
            .with(1, &expression(b"counter\0", Body::default()))
            .with(1, &expression(b"match\0", Body::default().with(1, name)));
        Body::new(&0_u32).with(4, &list.0)
    }

    #[test]
    fn only_the_state_matches_of_iptables_make_a_rule_stateful() {
        let names: [&[u8]; 3] = [b"conntrack\0", b"state\0", b"owner\0"];
        assert_eq!(names.map(|name| tests_state(&iptables_rule(name))), [true, true, false]);
    }
}
