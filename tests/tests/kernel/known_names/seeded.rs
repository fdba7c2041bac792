//! Sends the same seeded questions to the kernel and to the agent, and compares their replies.

use std::net::SocketAddr;

use anyhow::Result;
use culvert_tests::network::RESOLVER;
use culvert_tests::outside::dns::{self, RCODE, Reply, TYPE};
use culvert_tests::{Lab, Probe, errno, wait_until};
use fastrand::Rng;
use nix::errno::Errno;

use crate::support::{ask, selecting_boxes};

const CASES: u64 = 600;
const RATE: &str = "2000";

fn names() -> Vec<String> {
    let longest =
        [&"x".repeat(63)[..], &"y".repeat(63), &"z".repeat(63), &"w".repeat(61)].join(".");
    let short = ["origin.test", "a", "_a-z.b0.test", "denied.test", "a.invalid", "a.localhost"];
    short.map(String::from).into_iter().chain([longest, "a.".repeat(20) + "test"]).collect()
}

/// A question for a known name, and whether it is still as some resolver would send it.
fn draw(seed: u64) -> (Vec<u8>, bool) {
    let random = &mut Rng::with_seed(seed);
    let name = random.choice(names()).unwrap_or_default();
    let spell = |letter: char| if random.bool() { letter.to_ascii_uppercase() } else { letter };
    let name: String = name.chars().map(spell).collect();
    let kind = [TYPE::A, TYPE::AAAA, TYPE::HTTPS, TYPE::SVCB][random.usize(..4)];
    let mut bytes = dns::query(random.u16(..), name.split('.'), kind);
    (bytes[2], bytes[3]) = (random.u8(..2), random.u8(..) & 0x30);
    if random.bool() {
        let mut options = Vec::new();
        for _ in 0..random.u8(..4) {
            let length = random.u8(..40);
            options.extend([0, [3, 10, 12][random.usize(..3)], 0, length]);
            options.extend((0..length).map(|_| random.u8(..)));
        }
        bytes[11] = 1;
        bytes.extend([0, 0, 41, random.u8(..), 0, 0, 0, random.u8(..) & 0x80, 0, 0]);
        bytes.push(options.len() as u8);
        bytes.extend(options);
    }
    match random.u8(..8) {
        0 => bytes.truncate(random.usize(1..bytes.len())),
        1 => bytes.extend((0..random.usize(1..600)).map(|_| random.u8(..))),
        2 => bytes = (0..random.usize(1..80)).map(|_| random.u8(..)).collect(),
        3..=5 => (0..random.u8(1..3)).for_each(|_| {
            let at = random.usize(..bytes.len());
            bytes[at] = if random.bool() { random.u8(..) } else { bytes[at] ^ 1 << random.u8(..8) };
        }),
        _ => return (bytes, true),
    }
    (bytes, false)
}

/// Asks in one of six ways: connected or not, and over IPv4, IPv6 or a mapped address.
fn exchange(probe: &mut Probe, seed: u64, question: &[u8]) -> Result<Vec<u8>> {
    let server: SocketAddr = RESOLVER.every_way(53)[seed as usize % 3];
    let (reply, from) = match seed % 2 {
        0 => probe.udp(server)?.send(question)?.receive_from()?,
        _ => {
            // Without these options, a socket that is not connected learns of no closed port.
            let on = 1_i32.to_ne_bytes();
            probe.socket("udp", server)?.option(libc::SOL_IP, libc::IP_RECVERR, &on)?;
            if server.is_ipv6() {
                probe.option(libc::SOL_IPV6, libc::IPV6_RECVERR, &on)?;
            }
            probe.send_to(server, question)?.receive_from()?
        }
    };
    assert_eq!(from, server);
    Ok(reply)
}

#[test]
fn the_kernels_replies_are_the_agents_byte_for_byte_and_share_its_rate() -> Result<()> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").capabilities(&["NET_RAW"]).start()?;
    let policy = selecting_boxes(&["deny: [{hosts: [denied.test]}]"]);
    let mut agent = lab.agent(&policy).args(&["--max-dns-rate", RATE]).start()?;
    agent.wait_for_state(&sandbox, "enforced")?;
    let mut probe = sandbox.probe()?;
    names().iter().try_for_each(|name| ask(&mut probe, name, TYPE::A).map(drop))?;
    // A quarantine stops the kernel's answers too, and they are back when it ends.
    probe.udp(RESOLVER.v4(53))?;
    agent.apply(selecting_boxes(&["forbiddenCapabilities: [NET_RAW]"]))?;
    let question = dns::query(7, ["origin", "test"], TYPE::A);
    assert_eq!(Reply::parse(&probe.send(&question)?.receive()?)?.code, RCODE::Refused);
    agent.apply(&policy)?;
    agent.kill()?;

    let mut answered = Vec::new();
    for seed in 0..CASES {
        let (question, is_ordinary) = draw(seed);
        // This keeps the questions within the rate.
        std::thread::sleep(std::time::Duration::from_millis(1));
        match exchange(&mut probe, seed, &question) {
            Ok(reply) => answered.push((seed, question, reply)),
            failed => {
                assert_eq!(errno(failed), Some(Errno::ECONNREFUSED), "seed {seed}");
                assert!(!is_ordinary, "seed {seed} has no answer: {question:x?}");
            }
        }
    }
    let mut agent = lab.agent(&policy).args(&["--relay-only"]).start()?;
    assert_eq!(agent.wait_for_state(&sandbox, "enforced")?["dns"]["by"], "agent");
    for (seed, question, reply) in answered {
        assert_eq!(exchange(&mut probe, seed, &question)?, reply, "seed {seed}: {question:x?}");
    }
    agent.kill()?;
    assert_eq!(errno(ask(&mut probe, "origin.test", TYPE::A)), Some(Errno::ECONNREFUSED));

    let mut agent = lab.agent(&policy).args(&["--max-dns-rate", "3"]).start()?;
    agent.wait_for_state(&sandbox, "enforced")?;
    agent.kill()?;
    probe.udp(RESOLVER.v4(53))?;
    for code in [RCODE::Refused, RCODE::NoError] {
        let mut next = || Reply::parse(&probe.send(&question)?.receive()?);
        wait_until("the rate to take effect", || {
            Ok((0..4).any(|_| next().is_ok_and(|reply| reply.code == code)))
        })?;
    }
    Ok(())
}
