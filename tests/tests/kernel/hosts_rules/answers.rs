//! Whatever the real resolver answers for an allowed name.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::dns::{Published, TYPE};
use culvert_tests::outside::{ECHO, PAGE};
use culvert_tests::{Probe, bpf, wait_until};
use serde_json::json;

use super::{publish, reached};
use crate::support::{ask, assert_failed, enforce, enforced, synthetic_address, unprotected};

const ALLOW: &str = "allow: [{hosts: ['**.test']}]";
/// Connects as most programs do, and prints the port that its socket has.
const CLIENT: &str = "import socket, sys
s = socket.create_connection((sys.argv[1], 7)); s.send(b'x'); s.recv(1); print(s.getsockname()[1])";

#[test]
fn a_name_is_reached_past_dead_addresses_through_aliases_and_over_ipv6() -> Result<()> {
    let (lab, sandbox, _agent) = enforced(&[ALLOW])?;
    let [silent, unreachable] = [77, 78].map(|last| IpAddr::from(Ipv4Addr::new(203, 0, 113, last)));
    let routes = format!("route add blackhole {silent}\nroute add prohibit {unreachable}");
    lab.outside().network().ip(&routes)?;
    publish(&lab, "several.test", &[silent, unreachable, OTHER.v4.into()], 0);
    publish(&lab, "dead4.test", &[unreachable, OTHER.v6.into()], 60);
    publish(&lab, "six.test", &[OTHER.v6.into()], 60);
    lab.outside().publish("alias.test", Published::Alias("six.test"));
    let long = format!("{0}.{0}.{0}.other.test", "a".repeat(63));

    assert_eq!(sandbox.curl("http://several.test/")?.success()?, PAGE);
    for name in ["dead4.test", "six.test", "alias.test", &long] {
        let port = sandbox.run(&["python3", "-c", CLIENT, name])?.success()?;
        let arrival = lab.outside().arrivals().pop().expect("an arrival");
        assert!(OTHER.has(arrival.to.ip()), "{name}: {arrival:?}");
        assert_eq!(port.trim(), arrival.from.port().to_string(), "the relay carried {name}");
    }
    // A program that tries only one address gets the next server when it dials again.
    let mut probe = sandbox.probe()?;
    publish(&lab, "two.test", &[silent, OTHER.v4.into()], 0);
    assert_failed(probe.dial("two.test", ECHO));
    for _ in 0..2 {
        assert_eq!(reached(&lab, probe.dial("two.test", ECHO)?)?, OTHER.v4);
    }
    probe.dial("six.test", ECHO)?.echo()?;

    // Without an IPv6 address, the sandbox is given only the host's IPv4 one.
    sandbox.network().ip(&format!("address del {}/64 dev eth0", sandbox.host().v6))?;
    publish(&lab, "both.test", &[ORIGIN.v6.into(), ORIGIN.v4.into()], 0);
    wait_until("the agent to notice", || {
        Ok(ask(&mut probe, "both.test", TYPE::AAAA)?.records == 0)
    })?;
    assert_eq!(reached(&lab, probe.dial("both.test", ECHO)?)?, ORIGIN.v4);
    assert_eq!(sandbox.proxy_requests()?, []);
    Ok(())
}

#[test]
fn new_dials_follow_a_changing_answer_and_outlast_a_failing_resolver() -> Result<()> {
    let (lab, sandbox, agent) = enforced(&[ALLOW])?;
    let (mut probe, mut open) = (sandbox.probe()?, sandbox.probe()?);
    publish(&lab, "moving.test", &[ORIGIN.v4.into()], 0);
    assert_eq!(reached(&lab, open.dial("moving.test", ECHO)?)?, ORIGIN.v4);
    publish(&lab, "moving.test", &[OTHER.v4.into()], 0);
    let kept = SocketAddr::from((probe.resolve("moving.test")?, ECHO));
    assert_eq!(reached(&lab, probe.tcp(kept)?)?, OTHER.v4);
    open.echo()?;

    publish(&lab, "moving.test", &[ORIGIN.v4.into()], 0);
    wait_until("a dial to refresh the name", || Ok(reached(&lab, probe.tcp(kept)?)? == ORIGIN.v4))?;
    lab.outside().publish("moving.test", Published::Failure);
    assert_eq!(reached(&lab, probe.dial("moving.test", ECHO)?)?, ORIGIN.v4);

    for (name, why) in [("broken.test", "cannot resolve it"), ("missing.test", "it has no address")]
    {
        let address = synthetic_address(&ask(&mut probe, name, TYPE::A)?);
        assert_failed(probe.tcp((address, ECHO).into()).and_then(Probe::echo));
        let event = agent.wait_for_event(&json!({"dst_endpoint": {"domain": name}}))?;
        assert!(event["status_detail"].to_string().contains(why), "{event}");
    }
    Ok(())
}

#[test]
fn a_flood_of_names_pushes_out_only_the_flooders_own() -> Result<()> {
    const FLOOD: &str = "import socket
for n in range(2500): socket.gethostbyname(f'{n}.flood.test')";
    let (lab, sandbox) = unprotected()?;
    let flooder = lab.container("box-2").start()?;
    let mut agent = enforce(&lab, &sandbox, &[ALLOW])?;
    agent.wait_for_sandbox(&flooder, |now| now["state"] != "pending")?;
    let (mut probe, mut flooding) = (sandbox.probe()?, flooder.probe()?);
    let known = SocketAddr::from((probe.resolve("known.test")?, ECHO));
    let evicted = SocketAddr::from((flooding.resolve("evicted.test")?, ECHO));
    flooder.run(&["python3", "-c", FLOOD])?.success()?;
    assert!((2000..2500).contains(&bpf::entries(&lab, "NAMES")?));

    // The relay carries one dial to an evicted name, and gives it back to the kernel.
    flooding.tcp(evicted)?.echo()?;
    agent.kill()?;
    reached(&lab, flooding.tcp(evicted)?)?;
    reached(&lab, probe.tcp(known)?).map(drop)
}

culvert_tests::also_gvisor!(new_dials_follow_a_changing_answer_and_outlast_a_failing_resolver,);
