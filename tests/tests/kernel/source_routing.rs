//! Socket options that need no capability, and divert a packet from its stated destination.

use std::net::SocketAddr;

use anyhow::Result;
use culvert_tests::network::{Host, ORIGIN, OTHER};
use culvert_tests::outside::ECHO;
use culvert_tests::{Container, Lab, Probe, Proxy, errno};

use crate::support::{ALLOW_ECHO, enforce, unprotected};

/// Shows that each attempt makes a packet reach the outside, and that none does under the agent.
fn is_blocked<T: Copy>(
    (lab, sandbox): (Lab, Container),
    cases: &[T],
    attempt: fn(&mut Probe, Host, T) -> Result<()>,
) -> Result<()> {
    let (tap, mut probe) = (lab.outside().tap()?, sandbox.probe()?);
    let mut attempt = |case| {
        errno(attempt(&mut probe, sandbox.host(), case));
        probe.call("close")
    };
    for &case in cases {
        attempt(case)?;
        tap.wait_for(|_| true)?;
    }

    let _agent = enforce(&lab, &sandbox, &[ALLOW_ECHO])?;
    tap.take()?;
    for &case in cases {
        attempt(case)?;
        tap.expect_silence()?;
    }
    Ok(())
}

fn with_net_raw() -> Result<(Lab, Container)> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").capabilities(&["NET_RAW"]);
    let sandbox = sandbox.proxy(Proxy::strict(&[])).start()?;
    Ok((lab, sandbox))
}

/// Opens a socket with a segment routing header. The kernel fills in the last stop, and visits the other first.
fn by_way_of_other(probe: &mut Probe, peer: SocketAddr) -> Result<&mut Probe> {
    let header = [&[0, 4, 4, 1, 1, 0, 0, 0], &[0; 16][..], &OTHER.v6.octets()].concat();
    probe.socket("udp", peer)?.option(libc::IPPROTO_IPV6, libc::IPV6_RTHDR, &header)
}

#[test]
fn a_routing_header_cannot_take_a_permitted_packet_by_way_of_another_host() -> Result<()> {
    let peers: [SocketAddr; 2] = [ORIGIN.v6(ECHO), "[::1]:9000".parse()?];
    // Linux 7.3 asks for a capability to set the header, and older kernels do not.
    let plain = unprotected()?;
    let is_privileged = errno(by_way_of_other(&mut plain.1.probe()?, peers[0])).is_some();
    is_blocked(if is_privileged { with_net_raw()? } else { plain }, &peers, |probe, _, peer| {
        by_way_of_other(probe, peer)?.send_to(peer, "secret").map(drop)
    })
}

#[test]
fn binding_to_the_interface_cannot_push_a_dns_question_onto_the_wire() -> Result<()> {
    is_blocked(unprotected()?, &[OTHER.v4(53), OTHER.v6(53)], |probe, _, peer| {
        probe.socket("udp", peer)?.option(libc::SOL_SOCKET, libc::SO_BINDTODEVICE, b"eth0")?;
        probe.send_to(peer, "secret").map(drop)
    })
}

/// The kernel replies to the spoofed source address, and an ICMP error quotes the packet's data.
#[test]
fn a_spoofed_source_address_cannot_bounce_a_packet_off_the_sandboxs_own_kernel() -> Result<()> {
    is_blocked(unprotected()?, &["udp", "tcp"], |probe, sandbox, kind| {
        let own = sandbox.v6(9000);
        probe.socket(kind, own)?.option(
            libc::IPPROTO_IPV6,
            libc::IPV6_FREEBIND,
            &1_i32.to_ne_bytes(),
        )?;
        probe.call(format!("bind {}", OTHER.v6(4000)))?;
        probe.call("timeout 300")?;
        probe.connect(own)?.send("secret").map(drop)
    })
}

/// After an allowed datagram, the egress hook trusts the destination of the socket's next one.
#[test]
fn an_allowed_datagram_opens_no_way_for_a_source_route_or_a_loopback_address() -> Result<()> {
    let (lab, sandbox) = with_net_raw()?;
    let (tap, mut probe) = (lab.outside().tap()?, sandbox.probe()?);
    let route = [&[131, 7, 4][..], &OTHER.v4.octets(), &[0]].concat();
    let diversions: [(_, _, &[u8], SocketAddr); 2] = [
        (libc::IPPROTO_IP, libc::IP_OPTIONS, &route, ORIGIN.v4(ECHO)),
        (libc::SOL_SOCKET, libc::SO_BINDTODEVICE, b"eth0", "127.0.0.2:9000".parse()?),
    ];
    // Without this, the kernel itself keeps a loopback address off the wire.
    sandbox.network().sysctl(&[("ipv4/conf/eth0/route_localnet", "1")])?;
    let mut attempts = || -> Result<Vec<_>> {
        let attempt = |&(level, name, value, peer)| {
            probe.socket("udp", peer)?.send_to(ORIGIN.v4(ECHO), "marco")?.receive()?;
            Ok(errno(probe.option(level, name, value)?.send_to(peer, "secret")))
        };
        diversions.iter().map(attempt).collect()
    };
    assert_eq!(attempts()?, [None; 2]);
    tap.wait_for(|packet| OTHER.has(packet.to))?;
    let _agent = enforce(&lab, &sandbox, &[ALLOW_ECHO])?;
    assert_eq!(attempts()?, [Some(nix::errno::Errno::EPERM); 2]);
    Ok(())
}
