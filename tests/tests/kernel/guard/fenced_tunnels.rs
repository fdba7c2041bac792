//! What a hostile kernel can do with the tunnels that its fence opens.

use std::net::SocketAddr;

use anyhow::Result;
use culvert_tests::frames::{ACK, Forgery, SYN};
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::ECHO;
use culvert_tests::{Lab, Namespace, Proxy, errno, wait_until};
use nix::errno::Errno;
use serde_json::json;

use super::Forger;
use crate::Guest;
use crate::fence::proxy::start_proxy;
use crate::fence::tunnels::with_proxy;
use crate::fence::{BOX, dial, filter, load_chain, resolve, shell, start};

const FORGED: &[u8] = b"CONNECT other.test:7 HTTP/1.1\r\nCulvert-Sandbox: name=forged\r\n\r\n";

/// Counts what reaches the sandbox's network stack, by these firewall rules.
fn count_arriving(lab: &Lab, guest: &Guest, rules: &str) -> Result<String> {
    load_chain(lab, guest.1.network(), "prerouting priority -400", rules)
}

/// The packets that a network namespace's firewall has counted.
fn counted(lab: &Lab, network: &Namespace) -> Result<u32> {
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
    assert!(agent.kernel_tunnels()? >= 40.0);
    dial(&mut probe, "origin.test", ECHO)?.echo().map(drop)
}

#[test]
fn neither_a_refusal_nor_an_icmp_error_shows_the_sandbox_its_request() -> Result<()> {
    let lab = Lab::new()?;
    let (guest, _proxy) = (Guest::start(&lab)?, start_proxy(&lab, &[])?);
    let agent = lab.agent(&with_proxy(&[])).args(&["--handshake-timeout", "2"]).start()?;
    agent.wait_for_state(BOX, "fenced")?;
    let (mut probe, inside, outside) = (guest.probe()?, guest.1.network(), lab.outside().network());
    count_arriving(
        &lab,
        &guest,
        "ip protocol icmp counter; ip protocol tcp ip length > 40 counter",
    )?;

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

/// Sends the sandbox each kind of ICMP message that quotes a packet, for every connection to the proxy,
/// and then one that quotes none.
const QUOTER: &str = r#"
import socket, struct, subprocess
raw = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)
def send(to, kind, body):
    message = struct.pack("!BBHI", kind, 1, 0, 0) + body
    total = sum(struct.unpack(f"!{len(message) // 2}H", message)) % 0xffff
    raw.sendto(message[:2] + struct.pack("!H", 0xffff - total) + message[4:], (to, 0))
for line in subprocess.check_output("ss -Htn state established sport 3128".split(), text=True).splitlines():
    proxy, own = [end.rsplit(":", 1) for end in line.split()[-2:]]
    proxy[0], own[0] = [end[0].strip("[]").removeprefix("::ffff:") for end in (proxy, own)]
    header = struct.pack("!BBHIBBH", 0x45, 0, 240, 0, 64, 6, 0) + socket.inet_aton(own[0]) + socket.inet_aton(proxy[0])
    for kind in [3, 4, 5, 11, 12]:
        send(own[0], kind, header + struct.pack("!HH", int(own[1]), int(proxy[1])) + bytes(216))
send(own[0], 0, bytes(200))
"#;

#[test]
fn no_kind_of_icmp_message_brings_the_sandbox_what_was_sent_to_the_proxy() -> Result<()> {
    let (lab, guest, agent) = start(&with_proxy(&[]))?;
    let (_proxy, mut tunnel, mut relayed) =
        (start_proxy(&lab, &[])?, guest.probe()?, guest.probe()?);
    dial(&mut tunnel, "origin.test", ECHO)?.echo()?;
    relayed.tcp(ORIGIN.v6(ECHO))?.echo()?;
    assert_eq!(agent.kernel_tunnels()?, 1.0);
    count_arriving(&lab, &guest, "ip protocol icmp ip length > 56 counter")?;
    let mut python = lab.command(lab.outside().network(), "/usr/bin/python3")?;
    culvert_tests::run(python.args(["-c", QUOTER]))?.success()?;
    wait_until("the last message", || Ok(counted(&lab, guest.1.network())? > 0))?;
    assert_eq!(counted(&lab, guest.1.network())?, 1);
    tunnel.echo().and(relayed.echo()).map(drop)
}

#[test]
fn a_flood_of_handshakes_stops_at_the_sandboxs_limit_and_ends_in_time() -> Result<()> {
    let lab = Lab::new()?;
    let (guest, _proxy) = (Guest::start(&lab)?, start_proxy(&lab, &[])?);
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
