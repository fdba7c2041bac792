//! Sandboxes that can do more than open sockets: capabilities, user namespaces and other runtimes.

pub mod fenced;
mod fenced_tunnels;
mod forging;
mod monitor;
mod passing;
mod processes;
mod profiles;
mod substrate;
mod users;

use std::net::SocketAddr;

use anyhow::Result;
use culvert_tests::frames::{Forgery, hardware_address};
use culvert_tests::network::ORIGIN;
use culvert_tests::outside::ECHO;
use culvert_tests::{Agent, Container, Lab, Probe, Proxy};
use serde_json::Value;

use crate::support::{enforce, rules};

const PACKET_QDISC_BYPASS: i32 = 20;

/// A container with capabilities behind the strict proxy, with no agent yet.
fn capable(capabilities: &[&str]) -> Result<(Lab, Container)> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").capabilities(capabilities).proxy(Proxy::strict(&[]));
    Ok((lab, sandbox.start()?))
}

/// The same under [`rules`].
fn guarded(capabilities: &[&str], spec: &[&str]) -> Result<(Lab, Container, Agent)> {
    let (lab, sandbox) = capable(capabilities)?;
    let agent = enforce(&lab, &sandbox, spec)?;
    Ok((lab, sandbox, agent))
}

/// Starts an agent that does as it would on a kernel without tcx.
fn enforce_classic(lab: &Lab, sandbox: &Container, spec: &[&str]) -> Result<Agent> {
    let agent = lab.agent(&rules(spec)).env("CULVERT_CLASSIC_TC", "1").start()?;
    agent.wait_for_proxy(sandbox)?;
    let filters = ["filter", "show", "dev", sandbox.veth(), "ingress"];
    assert!(
        culvert_tests::run(lab.on_node("tc")?.args(filters))?.success()?.contains("culvert_guard")
    );
    Ok(agent)
}

/// A process with a packet socket.
struct Forger {
    probe: Probe,
    next_hop: [u8; 6],
}

impl Forger {
    /// On a container's `eth0`, towards its gateway.
    fn new(lab: &Lab, sandbox: &Container) -> Result<Self> {
        Self::on(sandbox.probe()?, "eth0", hardware_address(lab.outside().network(), "eth0")?)
    }

    fn on(mut probe: Probe, interface: &str, next_hop: [u8; 6]) -> Result<Self> {
        probe.call(format!("packet-socket {interface}"))?;
        Ok(Self { probe, next_hop })
    }

    fn bypass_qdisc(&mut self) -> Result<&mut Self> {
        self.probe.option(libc::SOL_PACKET, PACKET_QDISC_BYPASS, &1_i32.to_ne_bytes())?;
        Ok(self)
    }

    fn send(&mut self, packet: &Forgery) -> Result<&mut Self> {
        self.probe.send(packet.frame(self.next_hop))?;
        Ok(self)
    }
}

/// A datagram from a container to the origin's echo service.
fn datagram(sandbox: &Container) -> Forgery {
    Forgery::udp(sandbox.host().v4(4000), ORIGIN.v4(ECHO), b"secret")
}

fn local(probe: &mut Probe) -> Result<SocketAddr> {
    Ok(probe.call("local")?.parse()?)
}

/// Does something that sends frames, and waits until the guard has dropped `count` more.
fn dropped<T>(agent: &Agent, count: u8, send: impl FnOnce() -> Result<T>) -> Result<()> {
    const DROPS: &str = "culvert_dropped_packets_total";
    let before = agent.metrics()?.sum(DROPS, &[("by", "guard")]);
    send()?;
    agent.wait_for_metric(DROPS, &[("by", "guard")], |now| now >= before + f64::from(count))
}

/// Fails unless a text in the status contains `part`.
#[track_caller]
fn assert_says(text: &Value, part: &str) {
    assert!(text.to_string().contains(part), "{text} does not say {part:?}");
}
