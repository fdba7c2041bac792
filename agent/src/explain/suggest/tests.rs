use std::net::IpAddr;

use culvert_ebpf::{TCP, UDP};

use super::*;
use crate::decide::{Rules, Simulator};
use crate::explain::NOBODY;
use crate::model::Identity;
use crate::policy::{Policy, Query, Reader};
use crate::serve::sandbox::View;
use crate::telemetry::events::{Activity, Actor, Event, Verdict};

const PROXY: &str = "proxy: {container: agent}";
const NO_PROXY: &str = "proxy: {redirect: false}";

fn pod(id: &str) -> Identity {
    Identity {
        name: "web".into(),
        namespace: "team".into(),
        sandbox_id: id.into(),
        ..Identity::default()
    }
}

fn view(identity: &Identity, spec: &str, more: &[Policy]) -> View {
    let text = format!(
        "{{apiVersion: {API_VERSION}, kind: {CLUSTER_KIND}, metadata: {{name: base}},
          spec: {{selector: {{namespaces: [team]}}, {spec}}}}}"
    );
    let base = crate::policy::parse("base", text.as_bytes()).unwrap();
    let selecting = base.iter().chain(more).filter(|policy| policy.selects(identity));
    let policies: Vec<_> = selecting.cloned().map(Arc::new).collect();
    View::new(identity, Arc::new(Rules::new(&policies)))
}

fn context(view: &View) -> Context<'_> {
    Context { view, simulator: Simulator::assumed(&view.rules, false, false) }
}

/// An audited attempt, such as `db.example.com=10.0.0.1`, `db.example.com` or `10.0.0.1`.
fn seen(protocol: u8, host: &str, port: u16) -> Event {
    let (name, address) = host.split_once('=').unwrap_or((host, host));
    Event {
        audit: true,
        domain: name.parse::<IpAddr>().is_err().then(|| name.into()),
        address: Some(address.parse().unwrap_or([198, 18, 0, 1].into())),
        port: Some(port),
        ..Event::new(
            &view(&pod("7f3c"), PROXY, &[]).subject,
            Activity::Refuse,
            Verdict::Deny,
            protocol,
        )
    }
}

fn refused_by_proxy(host: &str, executable: &str) -> Event {
    let (name, executable) = (executable.to_owned(), Some(executable.to_owned()));
    let actor = Some(Actor { pid: 7, name, executable, host_uid: NOBODY, uid: None });
    Event {
        audit: false,
        verdict: Verdict::Proxy,
        proxy_status: Some(403),
        actor,
        ..seen(TCP, host, 443)
    }
}

fn history(events: impl IntoIterator<Item = Event>) -> History {
    let mut history = History::default();
    events.into_iter().for_each(|event| history.record(&Arc::new(event)));
    history
}

/// The suggestion as a policy, which must pass a strict check, and its notes.
fn suggest(view: &View, events: impl IntoIterator<Item = Event>) -> (Vec<Policy>, String) {
    let Suggestion { yaml, notes } = policy(&context(view), &history(events), None, false).unwrap();
    let checked =
        Reader::default().check("suggested", yaml.unwrap_or_default().as_bytes(), false).unwrap();
    assert_eq!(checked.warnings, []);
    (checked.policies, notes.join("\n"))
}

fn allows(view: &View, protocol: Protocol, host: &str, port: u16) -> bool {
    let Event { domain: name, address, .. } = seen(TCP, host, port);
    let address = address.filter(|_| host.contains('=') || name.is_none());
    let dial = Query { name: name.as_deref(), address, port, protocol, uid: view.caller(NOBODY) };
    context(view).simulator.by_name(&dial).verdict == culvert_ebpf::Verdict::Allow
}

#[test]
fn a_suggestion_keeps_an_earlier_ones_limits_and_says_what_a_ceiling_would_cut_off() {
    let (pod, spec) = (pod("7f3c"), format!("{NO_PROXY}, ceiling: [{{ports: [443]}}]"));
    let (mut earlier, _) = suggest(&view(&pod, &spec, &[]), [seen(TCP, "a.example.com", 443)]);
    let rule = Arc::make_mut(&mut earlier[0].rules[0]);
    (rule.until, rule.max_sent) = ("2999-01-01T00:00Z".parse().ok(), Some(1500));
    rule.public_only = true;
    rule.ports.push(PortRange::single(22));
    let (later, notes) = suggest(&view(&pod, &spec, &earlier), [seen(TCP, "b.example.com", 80)]);
    assert_eq!(later[0].rules[0], earlier[0].rules[0]);
    assert_eq!(notes, "rule tcp-80 would open nothing under the ceiling of base");
}

#[test]
fn the_policy_opens_what_was_seen_and_nothing_beside_it() {
    let pod = pod("7f3c");
    let events = [
        ("a.example.com", 443),
        ("b.example.com", 443),
        ("b.example.com", 80),
        ("10.0.0.1", 443),
        ("no", 443),
    ];
    let (suggested, _) =
        suggest(&view(&pod, NO_PROXY, &[]), events.map(|(host, port)| seen(TCP, host, port)));
    assert_eq!(suggested[0].rules.len(), 2);
    assert!(!suggested[0].selects(&Identity { sandbox_id: "7f3d".into(), ..pod.clone() }));
    let after = view(&pod, NO_PROXY, &suggested);
    assert!(events.iter().all(|(host, port)| allows(&after, Protocol::Tcp, host, *port)));
    assert!(!allows(&after, Protocol::Tcp, "a.example.com", 80));
    assert!(!allows(&after, Protocol::Udp, "10.0.0.1", 443));
}

#[test]
fn tcp_needs_a_rule_only_if_the_proxy_refused_it_or_there_is_none() {
    let (with, without) = (view(&pod("a"), PROXY, &[]), view(&pod("a"), "mode: audit", &[]));
    assert_eq!(suggest(&with, [seen(TCP, "a.example.com", 443)]).0, []);
    assert_eq!(suggest(&without, [seen(TCP, "a.example.com", 443)]).0[0].mode, Mode::Audit);

    let refused = refused_by_proxy("a.example.com", "/usr/bin/curl");
    let (suggested, notes) = suggest(&with, [refused.clone()]);
    assert!(suggested.len() == 1 && notes.contains("bypasses the proxy"), "{notes}");
    let accepted = Event { activity: Activity::Open, ..refused.clone() };
    assert_eq!(suggest(&with, [refused, accepted]).0, []);
}

#[test]
fn udp_to_a_name_gets_a_real_look_up_and_an_address_rule() {
    let (suggested, _) =
        suggest(&view(&pod("a"), PROXY, &[]), [seen(UDP, "time.example.com=10.0.0.9", 123)]);
    assert!(allows(
        &view(&pod("a"), PROXY, &suggested),
        Protocol::Udp,
        "time.example.com=10.0.0.9",
        123
    ));
}

#[test]
fn quic_and_the_sorting_of_addresses_get_no_rule() {
    let host = "a.example.com=10.0.0.9";
    let events = [(UDP, 443), (UDP, 0), (UDP, 65535), (UDP, 5432), (TCP, 5432)];
    let events = events.map(|(protocol, port)| seen(protocol, host, port));
    assert_eq!(suggest(&view(&pod("a"), PROXY, &[]), events).0, []);
}

#[test]
fn what_a_deny_rule_covers_and_link_local_addresses_get_a_note_and_no_rule() {
    let spec = format!("{NO_PROXY}, deny: [{{name: lan, cidrs: [10.0.0.0/8]}}]");
    let events = ["db.example.com=10.0.0.1", "169.254.7.7"].map(|host| seen(TCP, host, 80));
    let (suggested, notes) = suggest(&view(&pod("a"), &spec, &[]), events);
    assert_eq!(suggested, []);
    assert!(
        notes.contains("deny rule `lan` of policy base") && notes.contains("link-local"),
        "{notes}"
    );
}

#[test]
fn a_second_suggestion_keeps_the_rules_of_the_first() {
    let (first, _) = suggest(&view(&pod("a"), NO_PROXY, &[]), [seen(TCP, "a.example.com", 443)]);
    let (second, _) =
        suggest(&view(&pod("a"), NO_PROXY, &first), [seen(TCP, "b.example.com", 443)]);
    let after = view(&pod("a"), NO_PROXY, &second);
    assert!(["a.example.com", "b.example.com"].iter().all(|host| allows(
        &after,
        Protocol::Tcp,
        host,
        443
    )));
}

#[test]
fn nothing_that_a_workload_chose_becomes_yaml_or_a_wildcard() {
    let names = ["**", "*.example.com", "a.example.com]\n    - {}", "a.example.com, b.example.com"];
    let events = names.map(|name| seen(TCP, &format!("{name}=10.0.0.1"), 80));
    let odd = pod("x\"], namespaces: [\"a #\u{e9}");
    let (suggested, _) = suggest(&view(&odd, NO_PROXY, &[]), events.clone());
    assert!(suggested[0].selects(&odd));
    assert!(
        matches!(&suggested[0].rules[..], [rule] if rule.hosts.is_empty() && rule.cidrs.len() == 1)
    );

    let starred = view(&pod("*"), NO_PROXY, &[]);
    assert!(policy(&context(&starred), &history(events), None, false).is_err());
}

#[test]
fn openshell_entries_give_each_executable_only_its_own_hosts() {
    let asked = [
        ("a.example.com", "/usr/bin/curl"),
        ("b.example.com", "/tmp/a: \"b\"/curl"),
        ("c.example.com", "/tmp/**"),
    ];
    let history = history(asked.map(|(host, path)| refused_by_proxy(host, path)));
    let Suggestion { yaml, notes } = openshell(&context(&view(&pod("a"), PROXY, &[])), &history);
    let read: serde_json::Value = serde_saphyr::from_str(&yaml.unwrap()).unwrap();
    let entries = read["network_policies"].as_object().unwrap().values();
    let pairs = entries.map(|entry| serde_json::json!([entry["endpoints"], entry["binaries"]]));
    let expected = asked[..2]
        .iter()
        .rev()
        .map(|(host, path)| serde_json::json!([[{"host": host, "port": 443}], [{"path": path}]]));
    assert_eq!(pairs.collect::<Vec<_>>(), expected.collect::<Vec<_>>());
    assert!(notes[0].contains("/tmp/** is not a plain path"));
}

#[test]
fn a_flood_is_bounded_and_passing_traffic_pushes_out_no_refusal() {
    let passing = |port| Event {
        activity: Activity::Open,
        verdict: Verdict::Proxy,
        ..seen(TCP, "a.example.com", port)
    };
    let flooded = history([seen(UDP, "10.0.0.1", 7)].into_iter().chain((1..1000).map(passing)));
    assert!(flooded.events().count() < 100 && flooded.events().any(|event| event.protocol == UDP));
    assert_eq!(
        (flooded.observations().len(), flooded.observations()[0].latest.protocol),
        (128, UDP)
    );

    let (_, notes) =
        suggest(&view(&pod("a"), PROXY, &[]), (1000..1200).map(|port| seen(UDP, "10.0.0.1", port)));
    assert!(notes.contains("72 older destinations were forgotten"), "{notes}");
}
