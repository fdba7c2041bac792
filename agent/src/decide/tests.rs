use std::net::IpAddr;

use culvert_ebpf::Reason::{self, *};
use culvert_ebpf::Verdict::{self, *};
use culvert_ebpf::{Config, Endpoint, Listeners, Lookup, Match, Port, Stage, TCP, UDP, decide};

use super::{Decision, Placement, Rules, Simulator, config};
use crate::model::{Caller, ContainerUid};
use crate::policy::{self, API_VERSION, CLUSTER_KIND, Query};

const SPEC: &str = "dns: {resolve: [real.example.com]},
    deny: [{name: mail, ports: [25]}, {name: lan, cidrs: [10.0.0.0/8]}, {name: ads, hosts: [ads.example.com]}],
    allow: [{name: db, cidrs: [192.0.2.1, 10.0.0.1]}, {name: api, hosts: [api.example.com, real.example.com]},
            {name: mine, cidrs: [192.0.2.3], uids: [1000]}, {name: web, ports: [80]}]";

fn rules(proxy: &str) -> Rules {
    let text = format!(
        "{{apiVersion: {API_VERSION}, kind: {CLUSTER_KIND}, metadata: {{name: p}},
          spec: {{selector: {{namespaces: [a]}}, proxy: {{{proxy}}}, {SPEC}}}}}"
    );
    let policies = policy::parse("p", text.as_bytes()).unwrap();
    Rules::new(&policies.into_iter().map(Into::into).collect::<Vec<_>>())
}

/// Parses `tcp NAME ADDRESS PORT`, where `-` is an unknown name or address.
fn query(text: &str) -> Query<'_> {
    let [protocol, name, address, port] = text.split(' ').collect::<Vec<_>>()[..] else { panic!() };
    Query {
        address: address.parse().ok(),
        name: Some(name).filter(|name| *name != "-"),
        port: port.parse().unwrap(),
        protocol: serde_json::from_value(protocol.into()).unwrap(),
        uid: Caller::Uid(ContainerUid(1000)),
    }
}

#[track_caller]
fn check(decide: impl Fn(&Query) -> Decision, cases: &[(&str, Verdict, &str)]) {
    for &(dial, verdict, rule) in cases {
        let found = decide(&query(dial));
        let name = found.rule.as_ref().map_or("", |rule| &rule.name);
        assert_eq!((found.verdict, name), (verdict, rule), "{dial}");
    }
}

/// A served sandbox at 192.0.2.9, whose relay is on port 4000.
fn served(rules: &Rules, quarantined: bool) -> Config {
    let addresses: &[IpAddr] = &[[192, 0, 2, 9].into()];
    let nowhere = Placement::nowhere();
    let listeners = Listeners { tcp4: Port::new(4000), ..nowhere.listeners };
    config(rules, &Placement { addresses, listeners, quarantined, ..nowhere })
}

/// Answers the look-ups with fixed values, and fails if local traffic makes it read the caller.
struct Fixed(Config, Option<bool>, Match);

impl Lookup for Fixed {
    fn config(&self) -> &Config {
        &self.0
    }

    fn rule(&mut self, _: &Endpoint, _: u8) -> Match {
        self.2
    }

    fn is_exempt(&mut self) -> bool {
        self.1.expect("the caller was read")
    }
}

#[test]
fn each_stage_applies_the_steps_of_precedence_in_order() {
    let (allow, deny, none) = (Match::new(0, true), Match::new(0, false), Match::NONE);
    let rules = rules("address: '192.0.2.7:3128'");
    // Each row: the stage, the protocol, the destination, quarantined, exempt, the rule, the verdict.
    for (stage, protocol, to, quarantined, exempt, rule, verdict) in [
        (Stage::Hook, TCP, "127.0.0.1:25", true, None, deny, Local),
        (Stage::Hook, UDP, "192.0.2.9:25", false, None, deny, Local),
        (Stage::Hook, TCP, "192.0.2.1:53", false, Some(true), deny, Exempt),
        (Stage::Hook, TCP, "192.0.2.1:80", true, Some(true), allow, Deny(Quarantine)),
        (Stage::Hook, 132, "192.0.2.1:53", false, Some(false), allow, Deny(Reason::Protocol)),
        (Stage::Hook, UDP, "127.0.0.1:53", false, Some(false), deny, Dns),
        (Stage::Hook, TCP, "192.0.2.7:3128", false, Some(false), deny, ProxyAddress),
        (Stage::Hook, UDP, "192.0.2.7:3128", false, Some(false), none, Deny(NoRule)),
        (Stage::Hook, TCP, "0.0.0.0:4000", false, Some(false), allow, Deny(RelayPort)),
        (Stage::Hook, TCP, "198.18.0.1:80", false, Some(false), allow, Proxy),
        (Stage::Backstop, TCP, "198.18.0.1:80", false, None, allow, Allow),
        (Stage::Backstop, UDP, "192.0.2.9:80", false, None, none, Deny(NoRule)),
        (Stage::Backstop, UDP, "192.0.2.1:53", false, None, allow, Dns),
        (Stage::Backstop, TCP, "192.0.2.7:3128", true, None, allow, Deny(Quarantine)),
        (Stage::Fence, UDP, "192.0.2.1:53", false, None, allow, Allow),
        (Stage::Fence, TCP, "192.0.2.7:3128", false, None, none, Deny(Fence)),
        (Stage::Fence, TCP, "127.0.0.1:80", false, None, deny, Deny(Rule)),
    ] {
        let endpoint = to.parse::<std::net::SocketAddr>().unwrap().into();
        let lookup = &mut Fixed(served(&rules, quarantined), exempt, rule);
        assert_eq!(decide(stage, &endpoint, protocol, lookup), verdict, "{stage:?} to {to}");
    }
}

#[test]
fn a_gateway_takes_dns_and_what_no_address_rule_decides() {
    let (allow, deny, none) = (Match::new(0, true), Match::new(0, false), Match::NONE);
    for (proxy, protocol, to, rule, verdict) in [
        ("192.0.2.7", UDP, "192.0.2.1:53", deny, Dns),
        ("192.0.2.7", UDP, "192.0.2.1:53", allow, Allow),
        ("192.0.2.7", UDP, "192.0.2.1:80", none, Deny(NoRule)),
        ("192.0.2.7", TCP, "192.0.2.1:80", none, Proxy),
        ("192.0.2.7", TCP, "198.18.0.1:80", allow, Proxy),
        ("192.0.2.7", TCP, "198.18.0.1:80", deny, Deny(Rule)),
        ("192.0.2.7", TCP, "192.0.2.7:3128", deny, ProxyAddress),
        ("127.0.0.1", TCP, "127.0.0.1:3128", deny, Deny(Rule)),
    ] {
        let rules = std::sync::Arc::new(rules(&format!("address: '{proxy}:3128'")));
        let mut config = served(rules.for_gateway(), false);
        config.flags |= culvert_ebpf::flag::GATEWAY;
        let endpoint = to.parse::<std::net::SocketAddr>().unwrap().into();
        let lookup = &mut Fixed(config, None, rule);
        assert_eq!(decide(Stage::Fence, &endpoint, protocol, lookup), verdict, "{to}");
    }
}

#[test]
fn the_relay_routes_by_name_and_by_address() {
    let (with, without) = (rules("redirect: true"), rules("redirect: false"));
    let cases = [
        ("tcp api.example.com - 443", Allow, "api"),
        ("tcp api.example.com - 25", Deny(Rule), "mail"),
        ("tcp api.example.com 10.0.0.2 443", Deny(Rule), "lan"),
        ("tcp api.example.com 127.0.0.1 53", Allow, "api"),
        ("tcp - - 80", Deny(Unnamed), ""),
    ];
    check(|dial| with.route(false, dial), &cases);
    check(|dial| without.route(false, dial), &cases);
    let unmatched = "tcp www.example.com - 443";
    check(|dial| with.route(false, dial), &[(unmatched, Proxy, "")]);
    check(|dial| without.route(false, dial), &[(unmatched, Deny(NoRule), "")]);
    check(|dial| with.route(true, dial), &[(cases[0].0, Deny(Quarantine), "")]);
}

#[test]
fn dns_refuses_only_a_name_that_is_denied_on_every_port_or_a_quarantined_sandbox() {
    let rules = rules("redirect: false");
    for (quarantined, name, expected) in [
        (false, "ads.example.com", Some(DeniedName)),
        (false, "www.example.com", None),
        (true, "api.example.com", Some(Quarantine)),
    ] {
        assert_eq!(rules.refuses_name(quarantined, name).map(|found| found.0), expected);
    }
}

#[test]
fn a_simulated_dial_passes_dns_the_hook_and_the_relay() {
    let rules = rules("redirect: true");
    let simulator = Simulator::live(&rules, served(&rules, false));
    let cases = [
        ("tcp - 192.0.2.1 443", Allow, "db"),
        ("tcp - 10.0.0.1 443", Deny(Rule), "lan"),
        ("udp - 192.0.2.2 443", Deny(NotTcp), ""),
        ("tcp - 198.18.0.1 443", Deny(Unnamed), ""),
        ("tcp localhost - 25", Local, ""),
        ("udp ads.example.com - 53", Deny(DeniedName), "ads"),
        ("tcp www.example.com - 443", Proxy, ""),
        ("tcp www.example.com - 80", Allow, "web"),
        ("udp www.example.com - 80", Deny(UdpToName), ""),
        ("tcp api.example.com 10.0.0.2 443", Deny(Rule), "lan"),
        ("tcp real.example.com 192.0.2.2 443", Allow, "api"),
        ("udp real.example.com 192.0.2.1 443", Allow, "db"),
    ];
    check(|dial| simulator.by_name(dial), &cases);

    let unserved = Simulator::live(&rules, config(&rules, &Placement::nowhere()));
    check(|dial| unserved.by_name(dial), &[cases[0], (cases[6].0, Deny(NotServed), "")]);
}

#[test]
fn a_fence_knows_no_names_and_no_users() {
    let rules = rules("redirect: true");
    let simulator = Simulator::assumed(&rules, false, true);
    let cases = [
        ("udp - 192.0.2.1 53", Allow, "db"),
        ("tcp api.example.com - 443", Deny(Fence), ""),
        ("tcp - 192.0.2.3 443", Deny(Fence), ""),
        ("tcp - ::1 25", Local, ""),
    ];
    check(|dial| simulator.by_name(dial), &cases);
}
