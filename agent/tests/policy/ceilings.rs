//! What a ceiling leaves of a namespaced policy, and what is said about the rest.

use std::net::SocketAddr;

use culvert::model::Caller;
use culvert::policy::{Action, Effective, Mode, Protocol, ProxyAddress, Query, Rule};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::check::check;
use crate::explaining::explain;
use crate::properties::{Attempt, CIDRS, PORTS, attempts, field, joined, seeded};
use crate::{assert_says, dial, effective, one, refusal, selecting_document};

fn cluster(name: &str, spec: &str) -> String {
    selecting_document(name, "{namespaces: [team]}", spec)
}

fn team(spec: &str) -> String {
    selecting_document("team/p", "{}", spec)
}

fn under(ceilings: &[impl AsRef<str>], spec: &str) -> Effective {
    let ceilings = ceilings.iter().enumerate().map(|(number, entries)| {
        cluster(&format!("c{number}"), &format!("ceiling: [{}]", entries.as_ref()))
    });
    Effective::merge(&Vec::from_iter(ceilings.chain([team(spec)]).map(|text| one(text).into())))
}

#[test]
fn a_rule_keeps_the_part_that_lies_within_the_ceiling() {
    for (ceiling, rule, kept) in [
        ("", "{}", "opens nothing"),
        ("{hosts: ['**.a'], ports: [443]}", "{}", "keeps {hosts: [**.a], ports: [443]}"),
        ("{hosts: ['**.a']}", "{hosts: [x.a, x.b]}", "with x.b, and keeps {hosts: [x.a]}"),
        ("{hosts: ['*.b.a']}", "{hosts: ['x.**']}", "keeps {hosts: [x.b.a]}"),
        ("{ports: [80-90]}", "{ports: [85-99]}", "keeps {ports: [85-90]}"),
        ("{cidrs: [10.1.0.0/16]}", "{cidrs: [10.0.0.0/8]}", "keeps {cidrs: [10.1.0.0/16]}"),
        ("{cidrs: [10.0.0.0/8]}", "{hosts: [x.a]}", "opens nothing"),
        ("{hosts: ['**']}", "{cidrs: [10.0.0.1]}", "opens nothing"),
        ("{protocols: [tls]}", "{hosts: [x.a]}", "keeps {hosts: [x.a], protocols: [tls]}"),
        ("{cidrs: [10.0.0.1], hosts: [x.a], protocols: [tls]}", "{cidrs: [10.0.0.1]}", "nothing"),
        ("{hosts: [x.a], publicOnly: true}", "{hosts: [x.a]}", "publicOnly: true}"),
        ("{uids: [1, 2]}", "{uids: [2, 3]}", "keeps {uids: [2]}"),
        ("{until: 2030-01-01T00:00Z}", "{}", "keeps {until: 2030-01-01T00:00:00Z}"),
    ] {
        let conflicts = under(&[ceiling], &format!("allow: [{rule}]")).conflicts.join("\n");
        assert_says(&conflicts, "policy team/p: rule `allow[0]` reaches past the ceiling of c0");
        assert!(conflicts.ends_with(kept), "{rule} under {ceiling}: {conflicts}");
    }
}

#[test]
fn nothing_is_reported_for_a_rule_that_the_entries_hold_between_them() {
    for (ceiling, rule) in [
        ("{}", "{}"),
        ("{hosts: [x.a]}, {hosts: ['*.b']}", "{hosts: [x.a, x.b]}"),
        ("{ports: [80-85]}, {ports: [86-90]}", "{ports: [84-88]}"),
        ("{protocols: [tcp]}, {protocols: [udp]}", "{cidrs: [10.0.0.1]}"),
        ("{cidrs: [0.0.0.0/0], protocols: [tcp]}", "{hosts: [x.a]}"),
    ] {
        let merged = under(&[ceiling], &format!("allow: [{rule}]"));
        assert!(merged.conflicts.is_empty() && !merged.rules.is_empty(), "{:?}", merged.conflicts);
    }
}

#[test]
fn the_pieces_keep_their_rules_name_and_budget_and_the_least_strict_decides() {
    let ceiling = "{hosts: ['**.a'], publicOnly: true}, {hosts: [db.a]}";
    let merged = under(&[ceiling], "allow: [{name: r, hosts: [x.a, db.a], maxSent: 7}]");
    for (host, public_only) in [("x.a", true), ("db.a", false)] {
        let rule = merged.decide(&dial(host, 1)).unwrap();
        assert_eq!((&*rule.policy, &*rule.name, rule.max_sent), ("team/p", "r", Some(7)));
        assert_eq!(rule.public_only, public_only);
    }
}

#[test]
fn a_ceiling_opens_nothing_and_limits_neither_cluster_rules_nor_denials() {
    assert!(under(&["{}"], "").rules.is_empty());
    assert_eq!(effective("ceiling: []\nallow: [{}]").rules.len(), 1);
    let merged = under(&[""], "deny: [{}]\nmode: audit");
    assert_eq!((merged.rules.len(), merged.cuts.len(), merged.mode), (1, 0, Mode::Enforce));
}

#[test]
fn settings_that_open_something_are_cut_like_rules() {
    let ceiling = "{hosts: ['**.a']}, {cidrs: [10.0.0.0/8]}, {cidrs: [10.96.0.10], ports: [53]}";
    let merged = under(
        &[ceiling],
        "dns: {resolve: ['**'], upstreams: [192.0.2.1, 10.1.1.1, 10.96.0.10]}\n\
         proxy: {address: 'proxy.b:3128', container: agent, executable: /p}",
    );
    assert_eq!(merged.dns.resolve[0].to_string(), "**.a");
    assert_eq!(merged.dns.upstreams, ["10.96.0.10:53".parse().unwrap()]);
    assert_eq!(merged.proxy.address.to_string(), "127.0.0.1:3128");
    assert!(merged.proxy.container.is_none() && merged.rules.is_empty());
    let fields = merged.cuts.iter().filter_map(|cut| cut.note.split(' ').next());
    assert!(fields.eq(["dns.resolve", "dns.upstreams", "proxy.address", "proxy.container"]));

    for address in ["proxy.a:3128", "10.1.1.1:3128", "127.0.0.1:8080"] {
        let merged = under(&[ceiling], &format!("proxy: {{address: '{address}'}}"));
        assert_eq!((merged.proxy.address.to_string(), merged.cuts.len()), (address.into(), 0));
    }
    assert!(under(&["{}"], "proxy: {container: agent}").proxy.container.is_some());
}

#[test]
fn a_policy_that_is_too_costly_to_compare_is_cut_off_and_told_so() {
    let entries = Vec::from_iter((1..=1000).map(|port| format!("{{ports: [{port}]}}"))).join(",");
    let merged = under(&[entries], &format!("allow: [{}]", ["{}"; 2000].join(",")));
    assert!((1000..100_000).contains(&merged.rules.len()), "{}", merged.rules.len());
    assert_says(&merged.cuts.last().unwrap().note, "1980 more of its rules");

    let stars = |label: &str| format!("{{hosts: ['{}**']}}", format!("**.{label}.").repeat(40));
    let merged = under(&[stars("a")], &format!("allow: [{}]", stars("b")));
    assert_says(&merged.conflicts[0], "too much to compare");
}

#[test]
fn only_a_cluster_policy_has_a_ceiling_and_it_is_never_left_blank() {
    assert_says(&refusal(team("ceiling: []")), "only a ClusterEgressPolicy may set a ceiling");
    assert_says(&refusal(cluster("c", "ceiling:")), "write []");
    assert_says(&refusal(cluster("c", "ceiling: [{maxSent: 1}]")), "set spec.maxSent");
}

#[test]
fn check_and_explain_say_what_is_cut_off() {
    let (ceiling, rule) = ("ceiling: [{hosts: [a.test]}]", team("allow: [{hosts: [b.test]}]"));
    let (code, text) = check(&["--strict"], &[&rule, &cluster("c", ceiling)]);
    assert_eq!(code, Some(1));
    assert_says(&text, "warning: 0.yaml: policy team/p: rule `allow[0]` reaches past the ceiling");
    let elsewhere = selecting_document("c", "{namespaces: [other]}", ceiling);
    assert_eq!(check(&["--strict"], &[&rule, &elsewhere]).0, Some(0));

    let both = format!("{rule}---\n{}", cluster("c", ceiling));
    let (_, text) = explain(&both, "--pod pods.yaml web b.test:443");
    assert_says(&text, "of policy team/p would match, but a ceiling cuts that off");
    assert_says(&text, "`culvert grant team/web b.test:443 --for 15m --cluster-policy`");
    assert_eq!(text.matches("reaches past the ceiling of c with b.test").count(), 1, "{text}");
}

fn patterns() -> impl Strategy<Value = String> {
    joined(&["a", "b", "*", "**"], ".")
}

fn rules() -> impl Strategy<Value = String> {
    let fields = (
        field("cidrs", select(CIDRS)),
        field("hosts", patterns()),
        field("ports", select([PORTS, &["53"]].concat())),
        field("protocols", select(&["tcp", "udp", "tls"][..])),
        select(&["", "", "", "uids: [0], ", "uids: [0, 1], "][..]),
        select(&["", "", "", "until: 2030-01-01T00:00Z, "][..]),
        prop::bool::weighted(0.3),
    );
    let rule = fields.prop_map(|(cidrs, hosts, ports, protocols, uids, until, public)| {
        let public = if public && !hosts.is_empty() { "publicOnly: true" } else { "" };
        format!("{{{cidrs}{hosts}{ports}{protocols}{uids}{until}{public}}}")
    });
    vec(rule, 0..5).prop_map(|rules| rules.join(","))
}

fn settings() -> impl Strategy<Value = String> {
    let upstreams = field("upstreams", select(&["10.1.2.3", "10.2.0.0:80", "fd00::1"][..]));
    let proxy = select(&["127.0.0.1:80", "10.1.2.3:80", "[fd00::1]:443", "a.b:443", "a:81"][..]);
    (field("resolve", patterns()), upstreams, proxy).prop_map(|(resolve, upstreams, proxy)| {
        format!("dns: {{{resolve}{upstreams}}}\nproxy: {{address: '{proxy}', container: c}}")
    })
}

/// One connection, with all that a rule can depend on.
#[derive(Clone, Copy, Debug)]
struct Use<'a> {
    query: Query<'a>,
    /// The name in its ClientHello, if it begins with one.
    hello: Option<&'a str>,
    /// Its name resolves to a private address.
    is_private: bool,
    is_late: bool,
}

impl<'a> Use<'a> {
    /// The plainest use of a destination, which any narrowing of a rule refuses.
    fn plain(query: Query<'a>) -> Self {
        let query = Query { uid: Caller::Unmapped, ..query };
        Self { query, hello: None, is_private: true, is_late: true }
    }

    /// Written from the reference, and without the code that intersects rules.
    fn is_open_under(&self, list: &Effective) -> bool {
        let mut single = list.clone();
        list.rules.iter().any(|rule| {
            single.rules = vec![rule.clone()];
            single.decide(&self.query).is_some() && self.meets(rule)
        })
    }

    fn meets(&self, rule: &Rule) -> bool {
        let has = |protocol| rule.protocols.contains(&protocol);
        let checks =
            self.query.protocol == Protocol::Tcp && has(Protocol::Tls) && !has(Protocol::Tcp);
        let is_named =
            |name| rule.hosts.is_empty() || rule.hosts.iter().any(|own| own.matches(name));
        rule.action == Action::Allow
            && (!checks || self.hello.is_some_and(is_named))
            && !(rule.public_only && self.is_private && self.query.address.is_none())
            && !(self.is_late && rule.until.is_some())
    }
}

/// A dial is to an address or, over TCP, to a name.
fn uses(attempt: &Attempt) -> Vec<Use<'_>> {
    let query = attempt.query();
    let name = query.name.filter(|name| name.split('.').all(|label| !label.is_empty()));
    let by_name = name.map(|_| Query { address: None, protocol: Protocol::Tcp, ..query });
    let by_address = query.address.map(|_| Query { name: None, ..query });
    let mut all = Vec::new();
    for query in by_name.into_iter().chain(by_address) {
        for hello in [None, name, Some("b.a")] {
            let flags = [(false, false), (true, false), (false, true)];
            all.extend(flags.map(|(is_private, is_late)| Use {
                query,
                hello,
                is_private,
                is_late,
            }));
        }
    }
    all
}

fn to(address: SocketAddr, protocol: Protocol) -> Use<'static> {
    Use::plain(Query {
        address: Some(address.ip()),
        name: None,
        protocol,
        ..dial("", address.port())
    })
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn no_namespaced_policy_reaches_past_a_ceiling(
        ceilings in vec(rules(), 1..3),
        allow in rules(),
        settings in settings(),
        attempts in attempts(),
    ) {
        let written = effective(&format!("allow: [{allow}]"));
        let merged = under(&ceilings, &format!("allow: [{allow}]\n{settings}"));
        let only_rules = under(&ceilings, &format!("allow: [{allow}]"));
        let ceilings = Vec::from_iter(ceilings.iter().map(|one| effective(&format!("allow: [{one}]"))));
        let is_within = |used: Use| ceilings.iter().all(|ceiling| used.is_open_under(ceiling));

        for used in attempts.iter().flat_map(uses) {
            prop_assert!(!used.is_open_under(&merged) || is_within(used), "{:?}", used);
            let (is_open, is_asked) = (used.is_open_under(&only_rules), used.is_open_under(&written));
            prop_assert!(!is_open || is_asked, "never asked for: {:?}", used);
            // Only a check of the hello's name is ever cut further than it must be.
            let has_tls = |list: &Effective| list.rules.iter().any(|rule| rule.protocols.contains(&Protocol::Tls));
            if is_asked && !is_open && !has_tls(&written) && !ceilings.iter().any(has_tls) {
                prop_assert!(used.is_private || !is_within(used), "cut too far: {:?}", used);
                prop_assert!(used.is_private || !only_rules.cuts.is_empty(), "not reported: {:?}", used);
            }
            prop_assert!(merged.proxy.container.is_none() || is_within(used), "exempt: {:?}", used);
            if let Some(name) = used.query.name.filter(|name| merged.dns.resolve.iter().any(|own| own.matches(name))) {
                for ceiling in &ceilings {
                    let reach = |port| Use { query: Query { port, uid: Caller::Uid(culvert::model::ContainerUid(0)), ..used.query }, hello: Some(name), is_private: false, is_late: true };
                    prop_assert!([53, 80, 81, 443].map(reach).iter().any(|one| one.is_open_under(ceiling)), "resolves {}", name);
                }
            }
        }
        for upstream in merged.dns.upstreams.iter().chain(&merged.proxy.resolvers) {
            prop_assert!(is_within(to(*upstream, Protocol::Udp)) && is_within(to(*upstream, Protocol::Tcp)));
        }
        let is_proxy_within = match &merged.proxy.address {
            ProxyAddress::Socket(address) => address.ip().is_loopback() || is_within(to(*address, Protocol::Tcp)),
            ProxyAddress::Name(name, port) => is_within(Use::plain(dial(name, *port))),
        };
        prop_assert!(is_proxy_within);
    }
}
