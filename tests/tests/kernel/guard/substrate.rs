//! A Substrate worker, with the folders, the veth and the NAT that its own programs make.

mod holds;
mod per_actor;

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::Result;
use culvert_tests::frames::{Forgery, hardware_address};
use culvert_tests::network::{Host, ORIGIN, OTHER, RESOLVER};
use culvert_tests::outside::ECHO;
use culvert_tests::{
    Agent, AgentBuilder, Container, Lab, Namespace, Probe, Proxy, bpf, policy, run, wait_until,
};
use serde_json::json;

use super::{Forger, assert_says, dropped};
use crate::fence::dial;

const ACTOR: Ipv4Addr = Ipv4Addr::new(169, 254, 17, 2);

struct Worker {
    lab: Lab,
    uid: &'static str,
    pod: Container,
    interior: Namespace,
}

impl Worker {
    fn start(lab: &Lab, uid: &'static str) -> Result<Self> {
        let pod = lab.container(&format!("kubepods/besteffort/pod{uid}/ateom")).start()?;
        pod.network().sysctl(&[("ipv4/ip_forward", "1")])?;
        let nat = format!(
            "add table ip ateom; add chain ip ateom out {{ type nat hook postrouting priority 100; }}; \
             add rule ip ateom out ip saddr {ACTOR} masquerade"
        );
        run(lab.command(pod.network(), "nft")?.arg(nat))?.success()?;
        fs::create_dir_all(folder(lab).join("ateoms").join(uid))?;
        Ok(Self { lab: lab.clone(), uid, pod, interior: Namespace::network()? })
    }

    /// Writes an actor's bundles, builds its veth, and returns its network stack.
    fn activate(&self, id: &str, capabilities: &[&str]) -> Result<Forger> {
        for container in ["pause", "app"] {
            let network =
                json!({"type": "network", "path": format!("/run/netns/ateom:{}", self.uid)});
            let process =
                json!({"user": {"uid": 0, "gid": 0}, "capabilities": {"bounding": capabilities}});
            let config =
                json!({"process": process, "linux": {"namespaces": [{"type": "pid"}, network]}});
            let bundle = self.bundles(id).join(container);
            fs::create_dir_all(bundle.join("rootfs"))?;
            fs::write(bundle.join("config.json"), config.to_string())?;
        }
        self.pod.network().ip(&format!(
            "link add ateom0 type veth peer name ateom1
             address add 169.254.17.1/30 dev ateom0
             link set ateom0 up
             link set ateom1 netns {}",
            self.interior.path().display()
        ))?;
        self.interior.ip("link set ateom1 name eth0\nlink set eth0 up")?;
        let sentry = Probe::bare(&self.lab, self.pod.cgroup(), &self.interior)?;
        let mut stack =
            Forger::on(sentry, "eth0", hardware_address(self.pod.network(), "ateom0")?)?;
        stack.bypass_qdisc()?;
        Ok(stack)
    }

    fn deactivate(&self) -> Result<()> {
        self.pod.network().ip("link delete ateom0").map(drop)
    }

    fn bundles(&self, id: &str) -> PathBuf {
        folder(&self.lab).join(format!("actors/team:coder:{id}/bundles"))
    }

    /// Fails unless the actor reaches one host and not the other.
    fn check(&self, agent: &Agent, stack: &mut Forger, open: Host, closed: Host) -> Result<()> {
        let tap = self.lab.outside().tap()?;
        dropped(agent, 1, || stack.send(&to(closed)).map(drop))?;
        stack.send(&to(open))?;
        let first = tap.wait_for(|packet| packet.port == ECHO)?;
        assert_eq!((first.from, first.to), (self.pod.host().v4.into(), open.v4.into()));
        Ok(())
    }
}

fn folder(lab: &Lab) -> PathBuf {
    lab.dir().join("ateom-gvisor")
}

fn to(host: Host) -> Forgery {
    Forgery::udp(SocketAddr::from((ACTOR, 4000)), host.v4(ECHO), b"hello")
}

/// An agent under which the actor `a` may reach the origin, and `b` the other host.
fn agent(lab: &Lab) -> Result<AgentBuilder> {
    let policies = [("a", ORIGIN), ("b", OTHER)].map(|(id, host)| {
        let spec =
            [&*format!("allow: [{{cidrs: [{}]}}]", host.v4), "forbiddenCapabilities: [NET_ADMIN]"];
        policy::named(id, &format!("team:coder:{id}"), &spec).replace("cgroups", "sandboxIds")
    });
    fs::create_dir_all(folder(lab))?;
    Ok(lab
        .agent(&policies.join("---\n"))
        .args(&["--substrate-dir", &folder(lab).to_string_lossy()]))
}

#[test]
fn two_actors_on_one_worker_each_get_their_own_rules() -> Result<()> {
    let lab = Lab::new()?;
    let (agent, worker) = (agent(&lab)?.start()?, Worker::start(&lab, "w-1")?);
    // The bundles of the actors before it stay, as they do when a worker fails.
    for (id, open, closed) in [("a", ORIGIN, OTHER), ("b", OTHER, ORIGIN), ("a", ORIGIN, OTHER)] {
        let mut stack = worker.activate(id, &["CAP_KILL"])?;
        let status = agent.wait_for_state(format!("coder:{id}"), "fenced")?;
        assert_eq!(status["namespace"], "team");
        assert_eq!(status["containers"][0]["capabilities"], json!(["KILL"]));
        worker.check(&agent, &mut stack, open, closed)?;
        worker.deactivate()?;
        agent.wait_for_state(format!("coder:{id}"), "pending")?;
    }
    assert!(lab.pins()?.iter().all(|pin| !pin.contains("posts/")));

    let tap = lab.outside().tap()?;
    let mut stack = worker.activate("unselected", &[])?;
    holds::wait_until_open(&mut stack, &tap)?;
    fs::remove_dir_all(worker.bundles("a"))?;
    wait_until("the actor to be forgotten", || Ok(agent.sandbox("coder:a")?.is_none()))
}

#[test]
fn a_grant_with_a_budget_holds_for_one_activation_of_an_actor() -> Result<()> {
    let lab = Lab::new()?;
    let policies = lab.dir().join("policies");
    let closed = policy::named("a", "team:coder:a", &[]).replace("cgroups", "sandboxIds");
    fs::create_dir(&policies)?;
    fs::write(policies.join("a.yaml"), closed)?;
    let (agent, worker) =
        (agent(&lab)?.policy_path(policies).start()?, Worker::start(&lab, "w-1")?);
    let mut stack = worker.activate("a", &[])?;
    agent.wait_for_state("coder:a", "fenced")?;
    let grant = format!("grant coder:a {} --udp --for 1h --max-sent 5", ORIGIN.v4(ECHO));
    crate::support::command(&lab, &grant)?.success()?;
    worker.check(&agent, &mut stack, ORIGIN, OTHER)?;
    dropped(&agent, 1, || stack.send(&to(ORIGIN)).map(drop))?;
    assert_eq!(agent.budget("coder:a", Some("grant"))?["used"], 5);
    let suggested = || crate::support::command(&lab, "suggest coder:a")?.success();
    wait_until("a rule for the other host", || Ok(suggested()?.contains(&OTHER.v4.to_string())))?;

    worker.deactivate()?;
    agent.wait_for_state("coder:a", "pending")?;
    let _later = worker.activate("a", &[])?;
    assert_eq!(agent.wait_for_state("coder:a", "fenced")?["policies"], json!(["a"]));
    Ok(())
}

#[test]
fn actors_with_one_address_each_have_their_own_names_and_proxy_identity() -> Result<()> {
    let lab = Lab::new()?;
    let proxy = lab.container("shared-proxy").outside();
    let proxy = proxy.proxy(Proxy::strict(&["anonymous", "listen=[::]:3128"])).start()?;
    let policies = [("a", "origin.test"), ("b", "other.test")].map(|(id, host)| {
        let spec = [
            &*format!("allow: [{{hosts: [{host}]}}]"),
            &format!("dns: {{upstreams: [{}]}}", RESOLVER.v4),
            "proxy: {address: 'other.test:3128', identify: true}",
        ];
        policy::named(id, &format!("team:coder:{id}"), &spec).replace("cgroups", "sandboxIds")
    });
    let old = agent(&lab)?.start()?;
    old.apply(policies.join("---\n"))?;
    let workers = [Worker::start(&lab, "w-1")?, Worker::start(&lab, "w-2")?];
    let mut open = Vec::new();
    for (worker, id, direct, host) in
        [(0, "a", "origin.test", ORIGIN), (1, "b", "other.test", OTHER)]
    {
        let worker = &workers[worker];
        worker.activate(id, &[])?;
        worker
            .interior
            .ip(&format!("address add {ACTOR}/30 dev eth0\nroute add default via 169.254.17.1"))?;
        old.wait_for_state(format!("coder:{id}"), "fenced")?;
        let probe = || Probe::bare(&lab, worker.pod.cgroup(), &worker.interior);
        // The relay takes the first dial, which starts the look-up of the proxy's name.
        dial(&mut probe()?, "proxied.test", ECHO)?.echo()?;
        old.wait_for_sandbox(format!("coder:{id}"), |status| status["tunnels"]["by"] == "kernel")?;
        for name in ["proxied.test", direct] {
            let mut probe = probe()?;
            dial(&mut probe, name, ECHO)?.echo()?;
            open.push(probe);
        }
        let arrival = lab.outside().arrivals().pop().unwrap();
        assert_eq!((arrival.from.ip(), arrival.to), (worker.pod.host().v4.into(), host.v4(ECHO)));
        assert!(proxy.proxy_requests()?.pop().unwrap().head.contains(&format!("coder:{id}")));
    }

    let mut agent = old.same_config().spawn()?;
    agent.wait_for_log("ready sandboxes=", 1)?;
    drop(old);
    open.iter_mut().try_for_each(|probe| probe.echo().map(drop))?;
    agent.kill()?;
    open.iter_mut().try_for_each(|probe| probe.echo().map(drop))?;
    dial(&mut open[3], "other.test", ECHO)?.echo()?;

    agent.restart()?;
    agent.wait_for_state("coder:a", "fenced")?;
    open[1].echo()?;
    dial(&mut open[0], "proxied.test", ECHO)?.echo()?;
    agent.apply(&policies[0])?;
    crate::support::assert_reset(open[2].receive());
    open[0].echo()?;
    workers.iter().try_for_each(Worker::deactivate)?;
    wait_until("the gateways to go", || Ok(bpf::entries(&lab, "GATEWAYS")? == 0))?;
    wait_until("their veths to go", || {
        Ok(!workers[0].pod.network().ip("link")?.contains("culvert"))
    })
}

#[test]
fn workers_whose_veths_have_the_same_index_stay_apart_across_a_restart() -> Result<()> {
    let lab = Lab::new()?;
    let workers = [Worker::start(&lab, "w-1")?, Worker::start(&lab, "w-2")?];
    let mut stacks = [workers[0].activate("a", &[])?, workers[1].activate("b", &[])?];
    let mut agent = agent(&lab)?.env("CULVERT_CLASSIC_TC", "1").start()?;
    for _ in 0..2 {
        agent.wait_for_state("coder:a", "fenced")?;
        agent.wait_for_state("coder:b", "fenced")?;
        workers[0].check(&agent, &mut stacks[0], ORIGIN, OTHER)?;
        workers[1].check(&agent, &mut stacks[1], OTHER, ORIGIN)?;
        agent.restart()?;
    }
    agent.kill()?;
    lab.cleanup()?.success()?;
    let tap = lab.outside().tap()?;
    stacks[0].send(&to(OTHER))?;
    tap.wait_for(|packet| OTHER.has(packet.to)).map(drop)
}

#[test]
fn an_actor_with_a_forbidden_capability_is_quarantined() -> Result<()> {
    let lab = Lab::new()?;
    let (agent, worker) = (agent(&lab)?.start()?, Worker::start(&lab, "w-1")?);
    let (mut stack, tap) = (worker.activate("a", &["net_admin"])?, lab.outside().tap()?);
    assert_says(&agent.wait_for_state("coder:a", "quarantined")?["reason"], "app holds NET_ADMIN");
    dropped(&agent, 1, || stack.send(&to(ORIGIN)).map(drop))?;
    tap.expect_silence()
}

#[test]
fn a_stale_actor_keeps_a_veth_only_until_the_real_ones_bundles_can_be_read() -> Result<()> {
    let lab = Lab::new()?;
    let worker = Worker::start(&lab, "w-1")?;
    worker.activate("b", &[])?;
    worker.deactivate()?;
    let mut stack = worker.activate("a", &[])?;
    let configs = ["app", "pause"].map(|name| worker.bundles("a").join(name).join("config.json"));
    let whole = fs::read(&configs[0])?;
    configs.iter().try_for_each(|config| fs::write(config, &whole[..20]))?;

    let agent = agent(&lab)?.start()?;
    assert_says(&agent.wait_for_state("worker:w-1", "degraded")?["reason"], "ateom0");
    configs.iter().try_for_each(|config| fs::write(config, &whole))?;
    agent.wait_for_state("coder:a", "fenced")?;
    worker.check(&agent, &mut stack, ORIGIN, OTHER)
}
