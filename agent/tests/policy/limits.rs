//! `until` and `maxSent`: how they are read, merged, checked and explained.

use std::sync::Arc;

use culvert::model::Quantity;
use culvert::policy::{self, Effective};
use jiff::Timestamp;

use crate::check::warnings;
use crate::explaining::explain;
use crate::reading::full_json;
use crate::schema::validator;
use crate::{assert_says, dial, document, effective, one, refusal, selecting_document};

fn until(text: &str) -> String {
    document("p", &format!("allow:\n- until: {text}"))
}

fn names(rules: &[Arc<policy::Rule>]) -> Vec<&str> {
    rules.iter().map(|rule| rule.name.as_str()).collect()
}

#[test]
fn every_spelling_of_one_instant_reads_the_same_and_fits_the_schema() {
    let (expected, valid) = ("2027-01-31T18:00:00Z".parse::<Timestamp>().unwrap(), validator());
    for text in [
        "2027-01-31T18:00:00Z",
        "2027-01-31t18:00:00z",
        "2027-01-31 18:00:00Z",
        "2027-01-31   18:00:00 Z",
        "2027-01-31_18:00Z",
        "2027-01-31T18Z",
        "2027-01-31 18:00:00+00:00",
        "2027-01-31 18:00:00 -00:00",
        "2027-01-31 13:00:00.00 -5",
        "2027-1-31 8:00:00 -10",
        "2027-01-31T23:30:00+05:30",
        "2027-01-31T23:30:00 +530",
        "2027-02-01T03:00:00+0900",
        "2027-01-31T24:00:00+06",
        "2027-01-31T13:00:00\u{2212}05:00",
        "2027-01-31T18:00:00.000000000000Z",
        "2027-01-31T18:00:00,0Z",
        "2027-01-31 18:00:00. Z",
        "20270131T180000Z",
        "2027/01/31 18:00 UTC",
        "2027-01-31 18:00 utc",
        "2027-01-31 18:00:00 GMT",
        "2027-01-31 19:00 UTC+1",
        "2027-01-31 18:00:00 +0000 UTC",
        "2027-01-31 19:00:00 +0100 CET m=+0.000012",
        "2027-01-31 21:00:00 +0300 +03",
        "2027-01-31T19:00:00+01:00[Europe/Paris]",
        "2027-01-31T18:00Z[UTC]",
        "Sun, 31 Jan 2027 19:00:00 +0100",
        "Sun, 31 Jan 2027 18:00:00 GMT",
        "Sun Jan 31 18:00:00 UTC 2027",
    ] {
        for written in [text.to_owned(), format!("'{text}'"), format!("!!timestamp {text}")] {
            assert_eq!(one(until(&written)).rules[0].until, Some(expected), "{written}");
        }
        let mut resource = full_json();
        resource["spec"]["allow"][0]["until"] = text.into();
        assert!(valid(&resource), "{text}");
    }
    let fraction = one(until("2027-01-31T18:00:00.25Z")).rules[0].until.unwrap();
    assert_eq!(fraction.as_millisecond(), expected.as_millisecond() + 250);
    assert_eq!(one(until("9999-12-31T23:59:59Z")).rules[0].until, Some(Timestamp::MAX));
}

#[test]
fn a_time_that_is_not_one_instant_is_refused_with_its_cause() {
    for (text, cause) in [
        ("2027-01-31T18:00:00", "has no time zone; write 2027-01-31T18:00:00Z"),
        ("2027-01-31 18:00", "has no time zone"),
        ("Sun Jan 31 18:00:00 2027", "has no time zone"),
        ("2027-01-31", "has no time of day and no time zone"),
        ("2027-01-31 18:00 CST", "can be ambiguous"),
        ("Sun, 31 Jan 2027 18:00:00 IST", "can be ambiguous"),
        ("2027-01-31T18:00[Europe/Paris]", "can be ambiguous"),
        ("2027-01-31 6:00 PM +01:00", "24-hour clock"),
        ("2027-02-30T18:00:00Z", "is not a valid time"),
        ("2027-01-31T24:00:01Z", "is not a valid time"),
        ("2027-01-31T18:00:00+99:00", "is not a valid time"),
        ("2027-01-31T18:00:00+01:0", "has no valid time zone"),
        ("01/02/2027 18:00Z", "is not a date and time"),
        ("1801418400", "is not a date and time"),
        ("15m", "is not a date and time"),
        ("2027-01-31Té", "is not a date and time"),
        ("''", "is not a date and time"),
        ("", "expected a single value"),
    ] {
        let error = refusal(until(text));
        assert_says(&error, "p.yaml:7: spec.allow[0].until: ");
        assert_says(&error, cause);
    }
}

#[test]
fn quantities_are_kubernetess_and_are_printed_exactly() {
    let valid = validator();
    for (text, bytes, printed) in [
        ("0", 0, "0"),
        ("1234", 1234, "1234"),
        ("+1k", 1000, "1k"),
        ("10Mi", 10 << 20, "10Mi"),
        ("1G", 1_000_000_000, "1G"),
        ("1.5Gi", 3 << 29, "1.5Gi"),
        (".5Ki", 512, "512"),
        ("1.1Ki", 1126, "1126"),
        ("1e6", 1_000_000, "1M"),
        ("1.048576e+07", 10 << 20, "10Mi"),
        ("1500E-2", 15, "15"),
        ("1E", 10u64.pow(18), "1E"),
        ("7Ei", 7 << 60, "7Ei"),
    ] {
        let merged = effective(&format!("maxSent: {text}\nallow: [{{maxSent: '{text}'}}]"));
        assert_eq!(
            (merged.max_sent.unwrap().bytes, merged.rules[0].max_sent),
            (bytes, Some(bytes))
        );
        assert_eq!(Quantity(bytes).to_string(), printed);
        let mut resource = full_json();
        resource["spec"]["maxSent"] = text.into();
        assert!(valid(&resource), "{text}");
    }
    assert_eq!(Quantity((10 << 20) - 1).rounded(), "9.9Mi");
}

#[test]
fn a_bad_quantity_is_refused_with_its_cause() {
    for (text, cause) in [
        ("10MB", "write 10Mi or 10M"),
        ("10 MiB", "write 10Mi or 10M"),
        ("10K", "write 10Ki or 10k"),
        ("10m", "means thousandths of a byte"),
        ("512B", "for bytes, write 512"),
        ("-1Mi", "is negative"),
        ("1.5", "not a whole number"),
        ("010", "leading zero"),
        ("8Ei", "too large"),
        ("1e400", "too large"),
        ("1.2.3", "not a number of bytes"),
        ("Mi", "not a number of bytes"),
        ("", "expected a single value"),
    ] {
        assert_says(&refusal(document("p", &format!("maxSent: {text}"))), cause);
    }
    assert_says(&refusal(document("p", "deny: [{maxSent: 1}]")), "no meaning in a deny rule");
}

#[test]
fn the_lowest_budget_for_the_sandbox_wins() {
    let policies = [("a", "maxSent: 1G"), ("b", ""), ("team/c", "maxSent: 1M")];
    let policy = |(name, spec)| one(selecting_document(name, "{sandboxIds: [x]}", spec)).into();
    let budget = Effective::merge(&policies.map(policy)).max_sent.unwrap();
    assert_eq!((budget.bytes, &*budget.policy), (1_000_000, "team/c"));
}

#[test]
fn a_rule_that_ends_hides_none_that_outlives_it_and_ends_at_its_time() {
    let merged = effective(
        "allow:\n- {name: soon, until: 2030-01-01T00:00Z}\n- {name: late, until: 2031-01-01T00:00Z}\n\
         - {name: metered, ports: [1], until: 2029-01-01T00:00Z, maxSent: 1}\n\
         - {name: always, ports: [2]}\ndeny: [{name: freeze, until: 2030-01-01T00:00Z}]",
    );
    assert_eq!(names(&merged.rules), ["freeze", "metered", "always", "late", "soon"]);
    assert_eq!(merged.next_expiry(), "2029-01-01T00:00Z".parse().ok());
    let later = merged.at("2030-01-01T00:00Z".parse().unwrap());
    assert_eq!(names(&later.expired), ["freeze", "metered", "soon"]);
    assert_eq!(later.decide(&dial("a.test", 1)).unwrap().name, "late");
    assert_eq!(later.next_expiry(), "2031-01-01T00:00Z".parse().ok());
}

#[test]
fn check_warns_of_a_past_time_and_of_a_limit_that_another_rule_hides() {
    const ENDS: &str = "until: 2999-01-01T00:00Z";
    for (rules, warning) in [
        (
            "{hosts: [a.test], until: 2001-01-01T00:00Z}".into(),
            "2001-01-01T00:00:00Z is in the past",
        ),
        (
            "{hosts: ['*.test']}, {hosts: [a.test], maxSent: 1M}".into(),
            "its maxSent limits nothing",
        ),
        (format!("{{hosts: [a.test], {ENDS}}}, {{hosts: ['*.test']}}"), "its until limits nothing"),
        ("{hosts: [a.test]}, {hosts: [a.test, b.test], maxSent: 1}".into(), "is partly shadowed"),
        ("{hosts: ['*.test'], maxSent: 1}, {hosts: [a.test]}".into(), "never decides"),
        (format!("{{hosts: ['*.test'], {ENDS}}}, {{hosts: [a.test]}}"), ""),
        (format!("{{hosts: ['*.test'], {ENDS}, maxSent: 1}}, {{hosts: [a.test]}}"), ""),
        ("{hosts: [a.test], maxSent: 1}, {hosts: ['*.test']}".into(), ""),
    ] {
        let found = warnings(&document("p", &format!("allow: [{rules}]")));
        assert!(
            found.contains(warning) && found.is_empty() == warning.is_empty(),
            "{rules}: {found}"
        );
    }
}

#[test]
fn explain_shows_a_rules_limits_and_offers_a_grant_in_place_of_an_expired_rule() {
    let policy = document(
        "p",
        "allow:\n- {name: old, hosts: [a.test], until: 2001-01-01T00:00Z}\n\
         - {name: new, hosts: [b.test], until: 2999-01-01T00:00Z, maxSent: 10Mi}",
    );
    let (code, text) = explain(&policy, "/a/b b.test:443 --expect allow");
    assert_eq!(code, Some(0), "{text}");
    assert_says(&text, "lets it go direct until 2999-01-01T00:00:00Z, with maxSent 10Mi");
    let (code, text) = explain(&policy, "/a/b;c a.test:443 --expect proxy");
    assert_eq!(code, Some(0), "{text}");
    assert_says(
        &text,
        "rule `old` of policy p would match, but it expired at 2001-01-01T00:00:00Z",
    );
    assert_says(&text, "`culvert grant '/a/b;c' a.test:443 --for 15m`");
}

#[test]
fn a_grant_has_only_allow_rules_and_no_say_in_the_mode() {
    let grant = |spec| selecting_document("a", "{instances: [u]}", spec);
    for spec in ["mode: enforce", "deny: [{}]", "proxy: {}", "ceiling: []"] {
        assert_says(&refusal(grant(spec)), "is a grant, and has only allow rules");
    }
    for mode in ["audit", "enforce"] {
        let base = one(document("b", &format!("mode: {mode}")));
        let merged = Effective::merge(&[base.into(), one(grant("allow: [{}]")).into()]);
        assert_eq!((merged.mode.to_string(), merged.conflicts), (mode.to_owned(), Vec::new()));
    }
}
