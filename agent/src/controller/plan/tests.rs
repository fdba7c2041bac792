use std::sync::Arc;

use bytemuck::Zeroable;
use culvert_ebpf::Sender;
use serde_json::json;

use super::state::{Applied, Assessment, assess, measurement};
use super::*;
use crate::controller::observe::{Anchor, Instance, Roles};
use crate::host::interfaces::{Interface, Peer};
use crate::model::proxy::Secret;
use crate::model::status::State;
use crate::model::{Container, Process, UidMap};
use crate::policy;

const FIRST: Process = Process { started: 1, pid: 100 };
const NETNS: u64 = 7;

/// A running sandbox with one veth and no capabilities, which a test then changes.
struct Case {
    workload: Workload,
    observed: Observed,
    rules: Rules,
    proxy: ProxyInputs,
    in_kernel: Option<Config>,
    sent_raw_frames: bool,
    applied: Applied,
}

fn rules(mut spec: serde_json::Value) -> Rules {
    spec["selector"] = json!({"cgroups": ["/box"]});
    let document = json!({
        "apiVersion": policy::API_VERSION, "kind": policy::CLUSTER_KIND,
        "metadata": {"name": "test"}, "spec": spec,
    });
    let policies = policy::parse("test", document.to_string().as_bytes()).unwrap();
    Rules::new(&policies.into_iter().map(Arc::new).collect::<Vec<_>>())
}

fn interface(kind: &str, peer: Peer) -> Interface {
    Interface {
        index: 2,
        name: "eth0".into(),
        kind: kind.into(),
        is_ethernet: true,
        mtu: 1500,
        peer,
    }
}

fn cgroup() -> Case {
    let anchor = Some(Anchor { process: FIRST, role: Role::Init, executed: true });
    let interfaces = vec![interface("veth", Peer::Node(9))];
    Case {
        workload: Workload::default(),
        observed: Observed {
            populated: true,
            roles: Roles { anchor, ..Roles::default() },
            uid_map: Some(UidMap::identity()),
            containers: vec![Instance {
                first: Some(FIRST),
                pidns: Some(1),
                ..Instance::default()
            }],
            network: Some(Network { cookie: NETNS, interfaces, ..Network::default() }),
            ..Observed::default()
        },
        rules: rules(json!({"proxy": {"container": "*"}})),
        proxy: ProxyInputs::default(),
        in_kernel: None,
        sent_raw_frames: false,
        applied: Applied {
            is_listening: true,
            interfaces: vec!["veth9".into()],
            ..Applied::default()
        },
    }
}

/// A pod with these containers. The first of them runs, and is the proxy.
fn pod(containers: &[(&str, &[&str])]) -> Case {
    let mut case = cgroup();
    let declare = |(name, held): &(&str, &[&str])| Container {
        name: name.to_string(),
        id: Some(name.to_string()),
        capabilities: held.iter().map(ToString::to_string).collect(),
        ..Container::default()
    };
    case.workload.identity.namespace = "agents".into();
    case.workload.containers = containers.iter().map(declare).collect();
    case.observed.containers[0].name = containers[0].0.into();
    case.rules = rules(json!({"proxy": {"container": containers[0].0}}));
    case
}

impl Case {
    fn inputs(&self) -> Inputs<'_> {
        let Self { workload, observed, rules, proxy, in_kernel, sent_raw_frames, .. } = self;
        let (in_kernel, sent_raw_frames) = (in_kernel.as_ref(), *sent_raw_frames);
        Inputs {
            workload,
            observed,
            rules,
            proxy,
            in_kernel,
            sent_raw_frames,
            agent_dns_only: false,
            relay_only: None,
        }
    }

    fn plan(&self) -> Plan {
        Plan::new(self.inputs())
    }

    fn assess(&self) -> Assessment {
        assess(self.inputs(), &self.plan(), &self.applied)
    }

    fn network(&mut self) -> &mut Network {
        self.observed.network.as_mut().unwrap()
    }

    fn had(mut self, flags: u32) -> Self {
        self.in_kernel = Some(Config { flags, netns: NETNS, ..Config::zeroed() });
        self
    }

    #[track_caller]
    fn expect(&self, state: State, part: &str) {
        let found = self.assess();
        assert_eq!(found.state, state, "{found:?}");
        assert!(found.reason.as_deref().unwrap_or_default().contains(part), "{found:?}");
    }
}

#[test]
fn credentials_are_sent_only_where_no_workload_can_read_them() {
    let access = |change: fn(&mut Case)| {
        let mut case = cgroup();
        let proxy = json!({"address": "10.0.0.9:3128", "credentials": "a", "identify": true});
        case.rules = rules(json!({"proxy": proxy}));
        case.proxy.credentials = Some(Ok(Secret::credentials(b"user:password").unwrap()));
        change(&mut case);
        let access = case.plan().proxy;
        let is_sent = access.headers.expose().contains("Authorization");
        assert_eq!(is_sent, case.assess().state == State::Enforced);
        (is_sent, access.closed.is_some())
    };
    assert_eq!(access(|_| ()), (true, false));
    let exposures: [fn(&mut Case); 7] = [
        |case| case.observed.containers[0].capabilities = mask(["NET_RAW"]),
        |case| case.observed.containers[0].capabilities = mask(["BPF"]),
        |case| case.in_kernel = cgroup().had(flag::GUARDED).in_kernel,
        |case| case.workload.host_network = true,
        |case| case.workload.host_pid = true,
        |case| case.network().addresses = vec![[10, 0, 0, 9].into()],
        |case| case.proxy.eavesdropper = Some("a neighbour"),
    ];
    assert_eq!(exposures.map(access), [(false, false); 7]);
    let closures: [fn(&mut Case); 3] = [
        |case| case.observed.containers[0].capabilities = mask(["NET_ADMIN"]),
        |case| (case.workload.host_network, case.sent_raw_frames) = (true, true),
        |case| case.proxy.credentials = Some(Err("no file".into())),
    ];
    assert_eq!(closures.map(access), [(false, true); 3]);
}

#[test]
fn a_plain_sandbox_is_monitored_and_enforced_with_kernel_tunnels() {
    let (case, plan) = (cgroup(), cgroup().plan());
    assert_eq!((&plan.guard, &plan.tunnels), (&GuardPlan::Monitor, &TunnelPlan::Kernel(None)));
    assert_eq!(plan.exemption, Exemption::Process(FIRST));
    assert!(measurement(case.inputs(), &plan, &case.applied).measured);
    case.expect(State::Enforced, "");
}

#[test]
fn the_runtime_decides_between_monitor_guard_and_fence() {
    let plan = |runtime: &str| {
        let mut case = pod(&[("app", &[])]);
        case.workload.runtime = runtime.into();
        (case.plan().needs_guard(), case.plan().flags)
    };
    assert_eq!([plan(""), plan("crun"), plan("untrusted")], [(false, 0), (false, 0), (true, 0)]);
    assert_eq!([plan("runsc"), plan("kata-clh")], [(true, flag::FENCED); 2]);
}

#[test]
fn a_fenced_sandbox_has_a_gateway_only_if_its_policy_needs_one_and_it_has_one_veth() {
    let mut case = cgroup();
    let by_name = json!({"allow": [{"hosts": ["api.example.com"]}]});
    case.rules = rules(by_name.clone());
    assert_eq!(case.plan().gateway, None);
    case.observed.roles.runtime = Some("gvisor");
    for (spec, has_gateway) in [
        (json!({"allow": [{"cidrs": ["192.0.2.0/24"]}]}), false),
        (json!({"mode": "audit", "allow": by_name["allow"]}), true),
        (json!({"proxy": {"address": "192.0.2.7:3128", "redirect": false}}), false),
        (json!({"proxy": {"address": "proxy.example.com:3128"}}), true),
        (json!({"dns": {"resolve": ["example.com"]}}), true),
        (by_name, true),
    ] {
        case.rules = rules(spec.clone());
        assert_eq!(case.plan().gateway.map(|veth| veth.index), has_gateway.then_some(9), "{spec}");
    }
    case.expect(State::Fenced, "names");
    case.observed.network.as_mut().unwrap().interfaces.push(interface("veth", Peer::Node(10)));
    case.expect(State::Fenced, "only address and port rules");
}

#[test]
fn a_warm_sandbox_has_its_gateway_before_a_claim_needs_it() {
    let mut case = cgroup();
    case.rules = rules(json!({"proxy": {"redirect": false}}));
    case.workload.identity.labels.insert("agents.x-k8s.io/warm-pool-sandbox".into(), "1".into());
    assert_eq!(case.plan().gateway, None);
    case.observed.roles.runtime = Some("gvisor");
    assert!(case.plan().gateway.is_some());
}

#[test]
fn a_gateway_gets_credentials_unless_its_sandbox_can_forge_frames_on_a_bridge() {
    for (runtime, capabilities, is_routed, cause) in [
        ("microvm", None, false, Some("any frame")),
        ("microvm", None, true, None),
        ("gvisor", None, false, Some("cannot be told")),
        ("gvisor", Some(mask(["NET_ADMIN"])), false, Some("NET_ADMIN")),
        ("gvisor", Some(mask(["NET_ADMIN"])), true, None),
        ("gvisor", Some(mask(["CHOWN"])), false, None),
    ] {
        let mut case = cgroup();
        (case.observed.roles.runtime, case.observed.guest_capabilities) =
            (Some(runtime), capabilities);
        case.observed.network.as_mut().unwrap().is_routed = is_routed;
        case.rules = rules(json!({"proxy": {"address": "192.0.2.7:3128", "credentials": "squid"}}));
        case.proxy.credentials = Some(Ok(Secret::default()));
        match cause {
            Some(cause) => case.expect(State::Degraded, cause),
            None => case.expect(State::Fenced, runtime),
        };
    }
}

#[test]
fn a_fence_opens_tunnels_unless_the_proxy_or_its_credentials_need_the_relay() {
    for (proxy, reason) in [
        (json!({"address": "192.0.2.7:3128"}), None),
        (json!({"address": "192.0.2.7:3128", "credentials": "squid", "identify": true}), None),
        (json!({"address": "192.0.2.7:3128", "credentials": "squid"}), Some("proxy.identify")),
        (json!({"address": "[2001:db8::7]:3128"}), Some("IPv6")),
    ] {
        let mut case = cgroup();
        (case.observed.roles.runtime, case.network().is_routed) = (Some("microvm"), true);
        case.rules = rules(json!({"proxy": proxy}));
        case.proxy.credentials = Some(Ok(Secret::default()));
        match (case.plan().tunnels, reason) {
            (TunnelPlan::Relay(given), Some(reason)) => assert!(given.contains(reason), "{given}"),
            (plan, reason) => assert_eq!((plan, reason), (TunnelPlan::Fence, None)),
        }
        let plan = Plan::new(Inputs { relay_only: Some("asked"), ..case.inputs() });
        assert_eq!(plan.tunnels, TunnelPlan::Relay("asked".into()));
    }
}

#[test]
fn nobody_is_exempt_under_a_fence() {
    let mut case = cgroup();
    case.observed.roles.runtime = Some("gvisor");
    assert_eq!(case.plan().exemption, Exemption::Nobody);
    case.expect(State::Fenced, "gvisor");
}

#[test]
fn the_guard_stays_until_the_network_namespace_is_another() {
    let mut case = cgroup().had(flag::GUARDED | flag::REWRITES_PACKETS);
    assert!(case.plan().needs_guard() && case.plan().flags == flag::REWRITES_PACKETS);
    case.network().cookie += 1;
    assert_eq!((case.plan().guard, case.plan().flags), (GuardPlan::Monitor, 0));
    case.observed.network = None;
    assert!(case.plan().needs_guard());
}

#[test]
fn a_partial_observation_lowers_nothing() {
    let mut case = pod(&[("app", &[])]).had(flag::GUARDED | flag::QUARANTINE);
    case.rules = rules(json!({"forbiddenCapabilities": ["NET_RAW"]}));
    assert!(!case.plan().needs_guard() && case.plan().offence.is_none());
    case.observed.roles.is_partial = true;
    assert!(case.plan().needs_guard() && case.plan().offence.is_some());
    case.observed.roles.host_network = true;
    assert_eq!(case.plan().guard, GuardPlan::Unchanged);
}

#[test]
fn a_capability_that_is_gone_costs_the_tunnels_only_through_a_firewall() {
    let mut case = cgroup().had(flag::GUARDED | flag::REWRITES_PACKETS);
    assert_eq!(case.plan().tunnels, TunnelPlan::Kernel(None));
    case.network().has_firewall = true;
    assert!(matches!(case.plan().tunnels, TunnelPlan::Relay(_)));
    case.rules = rules(json!({"allow": [{"ports": [443]}]}));
    assert!(case.assess().warnings[0].contains("firewall"));
}

#[test]
fn an_agent_without_the_tunnel_program_plans_for_the_relay() {
    let case = cgroup();
    let plan = Plan::new(Inputs { relay_only: Some("refused"), ..case.inputs() });
    assert_eq!(plan.tunnels, TunnelPlan::Relay("refused".into()));
}

#[test]
fn capabilities_over_the_node_degrade_unless_something_confines_them() {
    for capability in ["NET_ADMIN", "SYS_ADMIN", "SYS_MODULE"] {
        let mut case = pod(&[("app", &[capability])]);
        case.expect(State::Degraded, capability);
        case.observed.uid_map = UidMap::parse("0 100000 65536");
        case.expect(State::Enforced, "");
        case.workload.containers[0].privileged = true;
        case.expect(State::Degraded, "app is privileged");
        case.workload.runtime = "kata-qemu".into();
        case.expect(State::Fenced, "kata");
    }
}

#[test]
fn a_quarantine_ends_with_its_container_and_the_guard_does_not() {
    let mut case = pod(&[("app", &[]), ("setup", &["NET_ADMIN", "KILL"])]);
    case.rules = rules(json!({"forbiddenCapabilities": ["NET_ADMIN", "BPF"]}));
    case.expect(State::Quarantined, "container setup holds NET_ADMIN, which the policy forbids");
    case.workload.containers[1].finished = true;
    case.expect(State::Enforced, "");
    assert!(case.plan().needs_guard());
}

#[test]
fn sys_ptrace_is_accepted_only_in_a_sidecar_that_runs_nothing_but_the_proxy() {
    let with = |containers, is_single_process| {
        let mut case = pod(containers);
        case.observed.containers[0].is_single_process = is_single_process;
        let first = Some(Process { started: 2, pid: 101 });
        case.observed.containers.push(Instance {
            name: "agent".into(),
            first,
            pidns: Some(1),
            ..Instance::default()
        });
        case.observed.containers.truncate(containers.len());
        case
    };
    with(&[("proxy", &["SYS_PTRACE"]), ("agent", &[])], true).expect(State::Enforced, "");
    with(&[("proxy", &["SYS_PTRACE"]), ("agent", &[])], false)
        .expect(State::Degraded, "SYS_PTRACE");
    with(&[("proxy", &["SYS_PTRACE"])], true).expect(State::Degraded, "SYS_PTRACE");
    with(&[("proxy", &[]), ("agent", &["SYS_PTRACE"])], true).expect(State::Degraded, "SYS_PTRACE");
}

#[test]
fn a_container_outside_the_pods_cgroup_is_guarded_and_makes_the_agent_unready() {
    let mut case = pod(&[("app", &[])]);
    case.observed.containers[0] =
        Instance { name: "app".into(), outside: Some(FIRST), ..Instance::default() };
    case.expect(State::Degraded, "container app runs outside the pod's cgroup");
    assert!(case.plan().needs_guard() && case.assess().unserved);
    assert_eq!(case.plan().exemption, Exemption::Nobody);
}

#[test]
fn a_counted_packet_takes_enforced_away_and_names_its_likely_cause() {
    let mut case = cgroup();
    for (sender, cause) in [(Sender::NoSocket, "GRO"), (Sender::ForeignSocket, "ztunnel")] {
        case.applied.leak = Some(sender);
        case.expect(State::Degraded, cause);
        assert_eq!(case.plan().guard, GuardPlan::Monitor);
    }
    case.sent_raw_frames = true;
    assert!(case.plan().needs_guard());
}

#[test]
fn what_the_network_namespace_holds_can_call_for_the_guard() {
    let mut case = cgroup();
    case.network().interfaces.push(interface("tun", Peer::Here));
    assert!(case.plan().needs_guard());
    case.network().interfaces.remove(0);
    assert!(!case.plan().needs_guard());
    case.network().has_packet_socket = true;
    case.expect(State::Degraded, "cannot cover its interface eth0 (tun)");
}

#[test]
fn a_way_out_that_is_no_veth_is_reported_as_not_measured() {
    for (kind, peer) in [("macvlan", Peer::Node(3)), ("", Peer::Here), ("veth", Peer::Elsewhere)] {
        let mut case = cgroup();
        case.network().interfaces.push(interface(kind, peer));
        let found = measurement(case.inputs(), &case.plan(), &case.applied);
        assert!(!found.measured && found.reason.unwrap().contains("not a veth to the node"));
    }
}

#[test]
fn a_tap_or_a_nested_veth_leads_out_unless_the_sandbox_could_have_made_it() {
    let mut case = cgroup();
    let added = [("tun", Peer::Here), ("veth", Peer::Elsewhere), ("sit", Peer::Here)];
    case.network().interfaces.extend(added.map(|(kind, peer)| interface(kind, peer)));
    assert_eq!(case.network().other_exits(true).count(), 0);
    assert_eq!(case.network().other_exits(false).count(), 2);
    case.network().interfaces.remove(0);
    assert_eq!(case.network().other_exits(true).count(), 2);
}

#[test]
fn audit_mode_turns_problems_into_warnings_and_attaches_no_guard() {
    let mut case = pod(&[("app", &["SYS_ADMIN"])]);
    case.rules = rules(json!({"mode": "audit"}));
    case.expect(State::Auditing, "audit");
    assert!(case.assess().warnings[0].contains("SYS_ADMIN"));
    assert_eq!((case.plan().guard, case.plan().tunnels), (GuardPlan::Absent, TunnelPlan::Unused));
}

#[test]
fn a_failure_outranks_every_other_state() {
    let mut case = cgroup();
    case.applied.failures.push("the rule map is full".into());
    case.expect(State::Degraded, "the rule map is full");
    assert!(case.assess().unserved);
}
