//! What a hostile kernel can do with the tunnels that its fence opens.

use std::net::SocketAddr;

use anyhow::Result;
use culvert_tests::frames::{ACK, Forgery, SYN};
use culvert_tests::network::OTHER;
use culvert_tests::outside::ECHO;
use culvert_tests::{Lab, Proxy, errno, wait_until};
use nix::errno::Errno;
use serde_json::json;

use super::Forger;
use crate::fence::proxy::start_proxy;
use crate::fence::tunnels::with_proxy;
use crate::fence::{BOX, dial, filter, resolve, shell, start};

const FORGED: &[u8] = b"CONNECT other.test:7 HTTP/1.1\r\nCulvert-Sandbox: name=forged\r\n\r\n";

fn counted(lab: &Lab, network: &culvert_tests::Namespace) -> Result<u32> {
    let listed = shell(lab, network, "nft list table ip t")?;
    Ok(listed
        .split("packets ")
        .skip(1)
        .filter_map(|rest| rest.split(' ').next()?.parse::<u32>().ok())
        .sum())
}

#[test]
fn seeded_segments_put_no_byte_before_a_request_or_behind_a_refused_one() -> Result<()> {
    let (lab, guest, agent) = start(&with_proxy(&[]))?;
    let (proxy, mut probe) = (start_proxy(&lab, &["delay=20"])?, guest.probe()?);
    // This proxy reads another request after it has refused one.
    let to = SocketAddr::new(resolve(&mut probe, "persistent.proxy.test")?, 443);
    let (mut forger, mut random) = (Forger::new(&lab, &guest.1)?, fastrand::Rng::with_seed(7));
    for port in 20_000..20_040 {
        let (from, start) = (guest.host().v4(port), random.u32(..));
        forger.send(&Forgery::numbered(from, to, SYN, start, FORGED))?;
        for _ in 0..40 {
            let flags = [ACK, ACK, ACK, SYN, random.u8(..)][random.usize(..5)];
            let number = start.wrapping_add_signed([1, random.i32(-300..300)][random.usize(..2)]);
            forger.send(&Forgery::numbered(from, to, flags, number, FORGED))?;
        }
    }
    agent.wait_for_metric("culvert_relay_connections", &[], |open| open == 0.0)?;
    let requests = proxy.proxy_requests()?;
    assert!(requests.len() >= 40, "{requests:?}");
    assert!(requests.iter().all(|one| one.head == requests[0].head), "{requests:?}");
    assert!(requests[0].head.starts_with("CONNECT persistent.proxy.test:443 "));
    assert!(agent.metrics()?.sum("culvert_kernel_tunnels_total", &[]) >= 40.0);
    dial(&mut probe, "origin.test", ECHO)?.echo().map(drop)
}

#[test]
fn neither_a_refusal_nor_an_icmp_error_shows_the_sandbox_its_request() -> Result<()> {
    let lab = Lab::new()?;
    let (guest, _proxy) = (crate::Guest::start(&lab)?, start_proxy(&lab, &[])?);
    let agent = lab.agent(&with_proxy(&[])).args(&["--handshake-timeout", "2"]).start()?;
    agent.wait_for_state(BOX, "fenced")?;
    let (mut probe, inside, outside) = (guest.probe()?, guest.1.network(), lab.outside().network());
    let seen = "ip protocol icmp counter; ip protocol tcp ip length > 40 counter";
    let chain = format!("chain c {{ type filter hook prerouting priority -400; {seen}; }}");
    shell(&lab, inside, &format!("nft 'table ip t {{ {chain}; }}'"))?;

    // Without the fence's resets, the proxy keeps repeating a refusal that quotes the request.
    filter(&lab, "input", "tcp dport 3128 tcp flags & rst == rst counter drop")?;
    assert_eq!(errno(dial(&mut probe, "echoing.proxy.test", 443)), Some(Errno::ECONNREFUSED));
    wait_until("a reset for each repeat", || Ok(counted(&lab, outside)? >= 4))?;

    // The outside now answers each request with an ICMP error that quotes it.
    filter(&lab, "input", "tcp dport 3128 ip length > 120 counter reject")?;
    assert_eq!(errno(dial(&mut probe, "origin.test", ECHO)), Some(Errno::ECONNREFUSED));
    assert!(counted(&lab, outside)? > 0);
    assert_eq!(counted(&lab, inside)?, 0);
    Ok(())
}

#[test]
fn a_flood_of_handshakes_stops_at_the_sandboxs_limit_and_ends_in_time() -> Result<()> {
    let lab = Lab::new()?;
    let (guest, _proxy) = (crate::Guest::start(&lab)?, start_proxy(&lab, &[])?);
    let limits = ["--max-handshakes", "8", "--handshake-timeout", "5"];
    let agent = lab.agent(&with_proxy(&[])).args(&limits).start()?;
    agent.wait_for_state(BOX, "fenced")?;
    let (mut probe, mut forger) = (guest.probe()?, Forger::new(&lab, &guest.1)?);
    let to = SocketAddr::new(resolve(&mut probe, "silent.proxy.test")?, 443);
    filter(
        &lab,
        "input",
        &format!("ip daddr {} tcp dport {} tcp flags syn counter", OTHER.v4, Proxy::PORT),
    )?;
    for port in 20_000..20_030 {
        forger.send(&Forgery::tcp(guest.host().v4(port), to, SYN, b""))?;
    }
    // Nothing repeats these SYNs, so only the agent can end their tunnels.
    agent.wait_for_event(
        &json!({"status_detail": "the sandbox is at its limit of unfinished handshakes"}),
    )?;
    assert_eq!(counted(&lab, lab.outside().network())?, 8);
    agent.wait_for_metric("culvert_proxy_failures_total", &[], |failed| failed == 8.0)?;
    dial(&mut probe, "origin.test", ECHO)?.echo().map(drop)
}
