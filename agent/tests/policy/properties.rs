//! Seeded properties over generated policies and generated damage.

use crate::reading::{FULL, full_json};
use crate::{document, effective};
use culvert::model::{Caller, ContainerUid};
use culvert::policy::{self, CgroupPattern, Index, Protocol, Query, Reader};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{self, select};
use proptest::test_runner::{Config, RngSeed};

// Few enough values that rules overlap, and that queries land on their edges.
pub const CIDRS: &[&str] =
    &["0.0.0.0/0", "10.0.0.0/8", "10.1.0.0/16", "10.1.2.3", "::/0", "fd00::/8"];
const ADDRESSES: &[&str] =
    &["10.1.2.3", "10.1.0.0", "10.2.0.0", "11.0.0.0", "::ffff:10.1.2.3", "fd00::1", "::2"];
pub const PORTS: &[&str] = &["80", "81", "443", "80-81", "81-443", "1-65535"];
const PIECES: &[&str] = &[
    "[", "]", "{", "}", ": ", ",", "- ", "\n", "\r", "\t", "  ", "&a ", "*a", "<<: ", "? ", "|",
    ">", "\"", "'", "\\", "#", "!", "!!", "%", "\n---\n", "...", "é", "\u{feff}", "\u{85}", "~",
    "/", ".", "*", "9",
];

pub fn joined(parts: &'static [&'static str], with: &'static str) -> impl Strategy<Value = String> {
    vec(select(parts), 1..4).prop_map(move |parts| parts.join(with))
}

pub fn field(
    key: &str,
    item: impl Strategy<Value = impl ToString + std::fmt::Debug>,
) -> impl Strategy<Value = String> {
    vec(item, 0..3).prop_map(move |items| {
        match Vec::from_iter(items.iter().map(ToString::to_string)) {
            items if items.is_empty() => String::new(),
            items => format!("{key}: {items:?}, "),
        }
    })
}

fn spec() -> impl Strategy<Value = String> {
    let rules = || {
        let fields = (
            field("cidrs", select(CIDRS)),
            field("hosts", joined(&["a", "b", "*", "**"], ".")),
            field("ports", select(PORTS)),
            field("protocols", select(&["tcp", "udp"][..])),
            field("uids", 0..2),
            select(&["", "", "until: 2998-01-01T00:00Z", "until: 2999-01-01T00:00Z"][..])
                .prop_map(String::from),
        );
        vec(fields.prop_map(|fields| format!("{{{}}}", <[String; 6]>::from(fields).concat())), 0..7)
    };
    (rules(), rules()).prop_map(|(allow, deny)| {
        format!("allow: [{}]\ndeny: [{}]", allow.join(","), deny.join(","))
    })
}

#[derive(Debug)]
pub struct Attempt(Option<String>, Query<'static>);

impl Attempt {
    pub fn query(&self) -> Query<'_> {
        Query { name: self.0.as_deref(), ..self.1 }
    }
}

pub fn attempts() -> impl Strategy<Value = Vec<Attempt>> {
    let [root, user] = [0, 1].map(|uid| Caller::Uid(ContainerUid(uid)));
    let parts = (
        proptest::option::of(joined(&["a", "b", "A", "c", "a", "b", ""], ".")),
        proptest::option::of(select(ADDRESSES).prop_map(|address| address.parse().unwrap())),
        select(&[79, 80, 81, 82, 443, 65535][..]),
        select(&[Protocol::Tcp, Protocol::Udp][..]),
        select(vec![root, user, Caller::Unmapped, Caller::Unknown]),
    );
    let attempt = parts.prop_map(|(name, address, port, protocol, uid)| {
        Attempt(name, Query { address, name: None, port, protocol, uid })
    });
    vec(attempt, 60)
}

/// A real policy, with pieces of syntax written over random parts of it.
fn damaged() -> impl Strategy<Value = Vec<u8>> {
    let edits = vec((any::<sample::Index>(), 0..12_usize, select(PIECES)), 1..5);
    (select(vec![FULL.to_owned(), format!("{:#}", full_json())]), edits).prop_map(
        |(text, edits)| {
            let mut bytes = text.into_bytes();
            for (at, length, piece) in edits {
                let at = at.index(bytes.len());
                bytes.splice(at..bytes.len().min(at + length), piece.bytes());
            }
            bytes
        },
    )
}

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(3128), failure_persistence: None, ..Config::default() }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn the_index_picks_the_rule_that_a_scan_picks(spec in spec(), attempts in attempts()) {
        let effective = effective(&spec);
        let index = Index::new(&effective);
        for query in attempts.iter().map(Attempt::query) {
            prop_assert_eq!(index.decide(&query), effective.decide(&query), "{:?}", query);
        }
    }

    #[test]
    fn a_rule_reported_as_shadowed_never_decides(spec in spec(), attempts in attempts()) {
        let checked = Reader::default().check("p", document("p", &spec).as_bytes(), true).unwrap();
        let effective = effective(&spec);
        let later = effective.clone().at("2998-06-01T00:00Z".parse().unwrap());
        let decide = |attempt: &Attempt| [&effective, &later].map(|rules| rules.decide(&attempt.query()));
        for rule in attempts.iter().flat_map(decide).flatten() {
            let claim = format!("rule {:?} is shadowed", rule.name);
            prop_assert!(checked.warnings.iter().all(|w| !w.message.starts_with(&claim)), "{}", claim);
        }
    }

    #[test]
    fn every_ancestor_of_a_matching_cgroup_is_worth_watching(
        pattern in joined(&["a", "b*", "*", "**"], "/"),
        path in vec(select(&["a", "b", "bb"][..]), 1..5),
    ) {
        let pattern = CgroupPattern::parse(&format!("/{pattern}")).unwrap();
        let at = |depth: usize| format!("/{}", path[..depth].join("/"));
        let watched = (0..path.len()).all(|depth| pattern.may_match_below(&at(depth)));
        prop_assert!(watched || !pattern.matches(&at(path.len())));
    }
}

proptest! {
    #![proptest_config(seeded(5000))]

    #[test]
    fn any_input_gives_policies_or_one_printable_error(bytes in prop_oneof![
        4 => damaged(),
        2 => vec(select(PIECES), 0..30).prop_map(|pieces| pieces.concat().into_bytes()),
        1 => vec(any::<u8>(), 0..40),
    ]) {
        let checked = Reader::default().check("p.yaml", &bytes, false);
        if let Err(error) = &checked {
            let text = error.to_string();
            prop_assert!(text.starts_with("p.yaml") && !text.contains(char::is_control), "{}", text);
        }
        prop_assert_eq!(checked.map(|checked| checked.policies), policy::parse("p.yaml", &bytes));
    }
}
