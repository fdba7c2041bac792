//! Substrate's later layout: namespaces for each actor, and an nftables redirect to `atunnel`.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result};
use culvert_tests::network::{ORIGIN, RESOLVER};
use culvert_tests::{
    Agent, AgentBuilder, Container, Lab, Namespace, Probe, TIMEOUT, errno, policy, run, wait_for,
    wait_until,
};
use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::Signal;
use serde_json::json;

use super::super::{assert_says, dropped};
use crate::fence::dial;

/// The ports that the actors `a` and `b` may reach.
const A: u16 = 7001;
const B: u16 = 7002;

const REDIRECT: &str = "add table ip worker-actor; \
    add chain ip worker-actor prerouting { type nat hook prerouting priority -100; }; \
    add rule ip worker-actor prerouting ip daddr != 169.254.17.0/30 ip protocol tcp redirect to :15001";

#[derive(Clone, Copy, PartialEq)]
enum Runtime {
    Gvisor,
    MicroVm,
}

struct Worker {
    lab: Lab,
    pod: Container,
}

struct Actor<'a> {
    worker: &'a Worker,
    /// The namespace that stands in for the actor's own network stack.
    stack: Namespace,
    gateway: Namespace,
    atunnel: TcpListener,
    _taps: Option<Arc<[File; 2]>>,
}

impl Worker {
    fn start(lab: &Lab) -> Result<Self> {
        // The node agent creates the folder before the pod has a cgroup.
        fs::create_dir_all(lab.dir().join("ate/workers/w"))?;
        let run = json!({"type": "tmpfs", "source": "tmpfs", "destination": "/run"});
        let pod = lab.container("kubepods/besteffort/podw/worker");
        let pod = pod.edit_spec(|spec| spec["mounts"].as_array_mut().unwrap().push(run)).start()?;
        fs::write(lab.dir().join("ate/workers/w/worker.sock"), "")?;
        Ok(Self { lab: lab.clone(), pod })
    }

    fn mounts(&self) -> Result<Namespace> {
        Namespace::open(format!("/proc/{}/ns/mnt", self.pod.pid()))
    }

    /// Creates a network namespace, and mounts it in the worker container's own `/run/netns`.
    fn name_namespace(&self, name: &str) -> Result<Namespace> {
        let (namespace, target) = (Namespace::network()?, format!("/run/netns/{name}"));
        let (source, root) = (namespace.path(), File::open("/")?);
        self.mounts()?.enter(|| {
            fs::create_dir_all("/run/netns")?;
            fs::write(&target, "")?;
            // The container's own /proc does not show this process.
            nix::unistd::fchdir(&root)?;
            let source = Some(source.strip_prefix("/")?);
            Ok(mount(source, &*target, None::<&str>, MsFlags::MS_BIND, None::<&str>)?)
        })?;
        Ok(namespace)
    }

    fn remove_namespace(&self, name: &str) -> Result<()> {
        let target = format!("/run/netns/{name}");
        self.mounts()?.enter(|| {
            umount2(&*target, MntFlags::MNT_DETACH)?;
            Ok(fs::remove_file(&target)?)
        })
    }

    fn write_bundle(&self, uid: &str, config: &str) -> Result<()> {
        let bundle = self.lab.dir().join(format!("ate/actors/{uid}/bundles/app"));
        fs::create_dir_all(&bundle)?;
        Ok(fs::write(bundle.join("config.json"), config)?)
    }

    fn activate(&self, uid: &str, runtime: Runtime) -> Result<Actor<'_>> {
        self.write_bundle(uid, &config(uid))?;
        self.connect(uid, runtime)
    }

    /// Builds an actor's network.
    fn connect(&self, uid: &str, runtime: Runtime) -> Result<Actor<'_>> {
        let own = self.name_namespace(&format!("worker-actor:{uid}"))?;
        let (stack, gateway, link, taps) = if runtime == Runtime::Gvisor {
            let gateway = self.name_namespace(&format!("worker-actor:{uid}-at"))?;
            let peer = own.path();
            gateway.ip(&format!(
                "link add atside type veth peer name eth0 netns {}",
                peer.display()
            ))?;
            (own, gateway, "atside", None)
        } else {
            let guest = Namespace::network()?;
            let taps = join([tap(&own, "tap0")?, tap(&guest, "eth0")?]);
            (guest, own, "tap0", Some(taps))
        };
        gateway.ip(&format!(
            "link set lo up\naddress add 169.254.17.1/30 dev {link}\nlink set {link} up"
        ))?;
        stack.ip("address add 169.254.17.2/30 dev eth0\nlink set eth0 up\nroute add default via 169.254.17.1")?;
        run(self.lab.command(&gateway, "nft")?.arg(REDIRECT))?.success()?;
        let atunnel = gateway.enter(|| Ok(TcpListener::bind("0.0.0.0:15001")?))?;
        atunnel.set_nonblocking(true)?;
        Ok(Actor { worker: self, stack, gateway, atunnel, _taps: taps })
    }
}

impl Actor<'_> {
    fn probe(&self) -> Result<Probe> {
        Probe::bare(&self.worker.lab, self.worker.pod.cgroup(), &self.stack)
    }

    /// Fails unless the next connection that reaches `atunnel` is one that the actor makes to `port`.
    fn check_reaches(&self, port: u16) -> Result<()> {
        self.probe()?.tcp(ORIGIN.v4(port))?;
        let (stream, _) = wait_for("a connection at atunnel", || Ok(self.atunnel.accept().ok()))?;
        let original = socket2::SockRef::from(&stream).original_dst_v4()?.as_socket();
        assert_eq!(original, Some(ORIGIN.v4(port)));
        Ok(())
    }

    fn check_dropped(&self, agent: &Agent, port: u16) -> Result<()> {
        let (mut probe, peer) = (self.probe()?, ORIGIN.v4(port));
        dropped(agent, 1, || probe.socket("tcp", peer)?.begin(format!("connect {peer}")))?;
        assert!(self.atunnel.accept().is_err(), "port {port} was reached");
        Ok(())
    }
}

fn config(uid: &str) -> String {
    let network = json!({"type": "network", "path": format!("/run/netns/worker-actor:{uid}")});
    json!({"process": {"capabilities": {"bounding": ["CAP_KILL"]}}, "linux": {"namespaces": [network]}}).to_string()
}

fn tap(namespace: &Namespace, name: &str) -> Result<File> {
    let mut request = [0_u8; size_of::<libc::ifreq>()];
    request[..name.len()].copy_from_slice(name.as_bytes());
    request[libc::IFNAMSIZ..][..2]
        .copy_from_slice(&((libc::IFF_TAP | libc::IFF_NO_PI) as u16).to_ne_bytes());
    namespace.enter(|| {
        let file =
            File::options().read(true).write(true).open("/dev/net/tun").context("no tun driver")?;
        // SAFETY: `request` is as long as the `ifreq` that the kernel reads and writes.
        Errno::result(unsafe {
            libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr())
        })?;
        Ok(file)
    })
}

/// Copies frames between two taps, as a virtual machine monitor does, until the result is dropped.
fn join(taps: [File; 2]) -> Arc<[File; 2]> {
    let taps = Arc::new(taps);
    let weak = Arc::downgrade(&taps);
    thread::spawn(move || {
        let mut frame = [0; 2048];
        while let Some(taps) = weak.upgrade() {
            let mut waits = [0, 1].map(|side| PollFd::new(taps[side].as_fd(), PollFlags::POLLIN));
            let _ = poll(&mut waits, 100_u8);
            for side in [0, 1].into_iter().filter(|side| waits[*side].any() == Some(true)) {
                let Ok(length) = (&taps[side]).read(&mut frame) else { return };
                // A tap that is not up yet refuses the frame.
                let _ = (&taps[1 - side]).write(&frame[..length]);
            }
        }
    });
    taps
}

fn policies(actors: &[(&str, u16)]) -> String {
    let documents = actors.iter().map(|(uid, port)| {
        let spec =
            [&*format!("allow: [{{ports: [{port}]}}]"), "forbiddenCapabilities: [NET_ADMIN]"];
        policy::named(uid, &format!("substrate:w:{uid}"), &spec).replace("cgroups", "sandboxIds")
    });
    documents.collect::<Vec<_>>().join("---\n")
}

fn agent(lab: &Lab) -> Result<AgentBuilder> {
    let folders = ["ateom-gvisor", "ate"].map(|name| lab.dir().join(name));
    fs::create_dir_all(&folders[1])?;
    let [earlier, later] = folders.map(|folder| format!("--substrate-dir={}", folder.display()));
    Ok(lab.agent(&policies(&[("a", A), ("b", B)])).args(&[&earlier, &later]))
}

#[test]
fn a_gvisor_actor_and_a_microvm_on_one_worker_each_get_their_own_rules() -> Result<()> {
    let lab = Lab::new()?;
    let worker = Worker::start(&lab)?;
    let (a, b) = (worker.activate("a", Runtime::Gvisor)?, worker.activate("b", Runtime::MicroVm)?);
    a.check_reaches(B)?;
    b.check_reaches(A)?;

    let agent = agent(&lab)?.start()?;
    for (actor, name, link, open, closed) in
        [(&a, "w:a", "atside", A, B), (&b, "w:b", "tap0", B, A)]
    {
        let status = agent.wait_for_state(name, "fenced")?;
        assert_eq!(status["guard"]["interfaces"], json!([link]));
        assert_eq!(status["containers"][0]["capabilities"], json!(["KILL"]));
        actor.check_dropped(&agent, closed)?;
        actor.check_reaches(open)?;
    }
    worker.activate("unselected", Runtime::Gvisor)?.check_reaches(A)
}

#[test]
fn an_actor_is_fenced_at_each_activation_and_answers_its_worker() -> Result<()> {
    let lab = Lab::new()?;
    let (agent, worker) = (agent(&lab)?.start()?, Worker::start(&lab)?);
    for _ in 0..2 {
        let actor = worker.activate("a", Runtime::Gvisor)?;
        agent.wait_for_state("w:a", "fenced")?;
        actor.check_dropped(&agent, B)?;
        let _server = actor.stack.enter(|| Ok(TcpListener::bind("0.0.0.0:80")?))?;
        actor.gateway.enter(|| Ok(TcpStream::connect("169.254.17.2:80")?))?;

        worker.remove_namespace("worker-actor:a-at")?;
        worker.remove_namespace("worker-actor:a")?;
        wait_until("the actor to be forgotten", || Ok(agent.sandbox("w:a")?.is_none()))?;
        assert!(lab.pins()?.iter().all(|pin| !pin.contains("posts/")));
    }
    Ok(())
}

#[test]
fn a_new_actor_reaches_no_socket_of_its_worker_until_the_agent_has_seen_it() -> Result<()> {
    let lab = Lab::new()?;
    let (worker, relay) = (Worker::start(&lab)?, SocketAddr::from(([169, 254, 17, 1], A)));
    // The worker's own sockets for an actor, and the actor's datagram and SYN for them.
    let begin = |actor: &Actor| {
        let own = || Probe::bare(&lab, worker.pod.cgroup(), &actor.gateway);
        let (mut udp, mut tcp, mut inside) = (own()?, own()?, actor.probe()?);
        udp.socket("udp", relay)?.call(format!("bind {relay}"))?;
        tcp.listen((relay.ip(), B).into())?;
        inside.socket("tcp", relay)?.call("blocking false")?;
        assert_eq!(errno(inside.connect((relay.ip(), B).into())), Some(Errno::EINPROGRESS));
        inside.call("keep")?;
        inside.udp(relay)?.send("early")?;
        anyhow::Ok((udp, tcp, inside))
    };
    let before = worker.activate("before", Runtime::Gvisor)?;
    let (mut udp, mut tcp, _inside) = begin(&before)?;
    assert_eq!(udp.text()?, "early");
    tcp.call("accept")?;

    let mut agent = agent(&lab)?.start()?;
    wait_until("the hold", || super::holds::is_held(&lab))?;
    for (uid, runtime) in [("a", Runtime::Gvisor), ("unselected", Runtime::MicroVm)] {
        agent.signal(Signal::SIGSTOP)?;
        let actor = worker.activate(uid, runtime)?;
        let (mut udp, mut tcp, mut inside) = begin(&actor)?;
        udp.call("timeout 300")?;
        assert_eq!(errno(udp.text()), Some(Errno::EAGAIN));
        tcp.call("timeout 300")?;
        assert_eq!(errno(tcp.call("accept")), Some(Errno::EAGAIN));

        agent.signal(Signal::SIGCONT)?;
        wait_until(
            "the link to open",
            || Ok(errno(inside.send("late").and(udp.text())).is_none()),
        )?;
        // The SYN is sent again, and is now judged.
        inside.call("take")?;
        inside.call("wait out")?;
        assert_eq!(errno(inside.call("peer")).is_none(), uid == "unselected");
    }
    Ok(())
}

#[test]
fn only_an_enforcing_policy_that_could_select_its_actors_holds_a_worker() -> Result<()> {
    let lab = Lab::new()?;
    let (_worker, agent) = (Worker::start(&lab)?, agent(&lab)?.start()?);
    for (ids, mode, is_held) in [
        ("substrate:w:*", "enforce", true),
        ("substrate:another:*", "enforce", false),
        ("*:a", "enforce", true),
        ("substrate:w:*", "audit", false),
    ] {
        let policy = policy::named("all", ids, &[&format!("mode: {mode}")]);
        agent.apply(policy.replace("cgroups", "sandboxIds"))?;
        wait_until(ids, || Ok(super::holds::is_held(&lab)? == is_held))?;
    }
    Ok(())
}

#[test]
fn a_classic_filter_in_a_gateway_namespace_survives_a_restart_and_leaves_with_its_policy()
-> Result<()> {
    let lab = Lab::new()?;
    let worker = Worker::start(&lab)?;
    let (a, b) = (worker.activate("a", Runtime::Gvisor)?, worker.activate("b", Runtime::Gvisor)?);
    let mut agent = agent(&lab)?.env("CULVERT_CLASSIC_TC", "1").start()?;
    agent.wait_for_state("w:a", "fenced")?;
    agent.restart()?;
    agent.wait_for_state("w:a", "fenced")?;
    a.check_dropped(&agent, B)?;

    agent.apply(policies(&[("b", B)]))?;
    a.check_reaches(B)?;
    b.check_dropped(&agent, A)?;
    agent.kill()?;
    lab.cleanup()?.success()?;
    b.check_reaches(A)
}

#[test]
fn an_actor_whose_capabilities_cannot_be_read_is_quarantined_until_they_can() -> Result<()> {
    let lab = Lab::new()?;
    let (agent, worker) = (agent(&lab)?.start()?, Worker::start(&lab)?);
    worker.write_bundle("a", &config("a")[..20])?;
    let actor = worker.connect("a", Runtime::Gvisor)?;
    assert_says(&agent.wait_for_state("w:a", "quarantined")?["reason"], "bundles cannot be read");
    actor.check_dropped(&agent, A)?;

    worker.write_bundle("a", &config("a"))?;
    agent.wait_for_state("w:a", "fenced")?;
    actor.check_reaches(A)
}

#[test]
fn a_worker_that_cannot_be_read_is_reported_and_its_fences_stay() -> Result<()> {
    let lab = Lab::new()?;
    let (mut agent, worker) = (agent(&lab)?.start()?, Worker::start(&lab)?);
    let actor = worker.activate("a", Runtime::Gvisor)?;
    agent.wait_for_state("w:a", "fenced")?;
    // A file in the folder's place cannot be listed, even by root.
    agent.kill()?;
    let run = format!("/proc/{}/root/run", worker.pod.pid());
    fs::rename(format!("{run}/netns"), format!("{run}/aside"))?;
    fs::write(format!("{run}/netns"), "")?;
    agent.respawn()?;
    agent.wait_until_up()?;
    assert_says(&agent.wait_for_state("worker:w", "degraded")?["reason"], "cannot read");

    let (mut probe, denied) = (actor.probe()?, ORIGIN.v4(B));
    probe.socket("tcp", denied)?.begin(format!("connect {denied}"))?;
    actor.check_reaches(A)?;
    // A kernel without tcx has a classic filter in place of a pinned link.
    let show = "filter show dev atside ingress".split(' ');
    let filters = culvert_tests::run(lab.command(&actor.gateway, "tc")?.args(show))?.success()?;
    assert!(!filters.is_empty() || lab.pins()?.iter().any(|pin| pin.contains("posts/")));
    Ok(())
}

#[test]
fn a_worker_with_an_unknown_layout_is_reported_with_the_cause() -> Result<()> {
    let lab = Lab::new()?;
    let (mut agent, worker) = (agent(&lab)?.start()?, Worker::start(&lab)?);
    let reported = |agent: &Agent, cause: &str| {
        let says = |status: &serde_json::Value| status["reason"].to_string().contains(cause);
        agent.wait_for_sandbox("worker:w", |status| status["state"] == "degraded" && says(status))
    };
    worker.name_namespace("sandbox-a")?;
    reported(&agent, "namespace sandbox-a belongs to no known layout")?;
    agent.wait_for_log("sandbox-a", 1)?;
    worker.remove_namespace("sandbox-a")?;

    let own = worker.name_namespace("worker-actor:a")?;
    let peer = own.path();
    worker
        .pod
        .network()
        .ip(&format!("link add out type veth peer name eth0 netns {}", peer.display()))?;
    reported(&agent, "leads to no gateway namespace")?;
    worker.remove_namespace("worker-actor:a")?;
    wait_until("the report to end", || Ok(agent.sandbox("worker:w")?.is_none()))?;

    let _sentry = Probe::bare(&lab, worker.pod.cgroup(), &own)?;
    reported(&agent, "it runs a sandbox whose network namespace").map(drop)
}

#[test]
fn a_name_is_looked_up_through_the_workers_relay_and_then_carried_by_atunnel() -> Result<()> {
    let lab = Lab::new()?;
    let (worker, agent) = (Worker::start(&lab)?, agent(&lab)?.start()?);
    let policy = policy::named("all", "substrate:w:*", &["allow: [{hosts: [origin.test]}]"]);
    agent.apply(policy.replace("cgroups", "sandboxIds"))?;
    for (uid, runtime) in [("c", Runtime::Gvisor), ("d", Runtime::MicroVm)] {
        let actor = worker.activate(uid, runtime)?;
        let relay = actor.gateway.enter(|| Ok(UdpSocket::bind("169.254.17.1:53")?))?;
        let upstream = lab.node().enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
        relay.set_read_timeout(Some(TIMEOUT))?;
        thread::spawn(move || -> Result<()> {
            loop {
                let mut message = [0; 512];
                let (length, asker) = relay.recv_from(&mut message)?;
                upstream.send_to(&message[..length], RESOLVER.v4(53))?;
                let length = upstream.recv(&mut message)?;
                relay.send_to(&message[..length], asker)?;
            }
        });
        agent.wait_for_state(format!("w:{uid}"), "fenced")?;
        let mut probe = actor.probe()?;
        assert_eq!(errno(dial(&mut probe, "other.test", 443)), Some(Errno::ECONNREFUSED));
        dial(&mut probe, "origin.test", 443)?;
        let (stream, _) = wait_for("a connection at atunnel", || Ok(actor.atunnel.accept().ok()))?;
        let original = socket2::SockRef::from(&stream).original_dst_v4()?.as_socket();
        assert_eq!(original, Some(ORIGIN.v4(443)));
        (&stream).write_all(b"carried")?;
        assert_eq!(probe.text()?, "carried");
    }
    assert!(lab.outside().questions().iter().all(|name| name == "origin.test"));
    assert!(agent.sandbox("worker:w")?.is_none());
    Ok(())
}
