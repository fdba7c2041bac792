//! Turns each case into socket calls.

use std::net::IpAddr;

use anyhow::Result;
use culvert_tests::network::{Host, ORIGIN, OTHER, PUBLIC, RESOLVER};
use culvert_tests::outside::{ECHO, GREETER, WEBSOCKET, dns};
use culvert_tests::{Lab, Probe, errno, run};
use data_encoding::HEXLOWER;
use nix::errno::Errno;

use super::cases::{Binding, Case, Family, Peer, Protocol, Style};
use super::pair::Pair;

const CLOSED: u16 = 4;
pub const KEEPS_IPV4: &str = "kernel keeps IPv4";

pub fn compare(pair: &mut Pair, case: &Case) -> Result<()> {
    let (kind, protocol) =
        if case.protocol == Protocol::Tcp { ("tcp", "TCP") } else { ("udp", "UDP") };
    let (number, family) = if case.family == Family::V4 { (4, "AF_INET") } else { (6, "AF_INET6") };
    pair.begin(&format!("{kind} {number}"), &[protocol, family])?;
    for &(name, level, number, value) in &case.options {
        pair.facts.push(name);
        pair.call("setsockopt", &format!("option {level} {number} {}", HEXLOWER.encode(value)))?;
    }
    if case.binding != Binding::Unbound {
        pair.facts.push(if case.binding == Binding::Port { "bound to a port" } else { "bound" });
        pair.call_with("bind", |side| match (case.binding, case.family) {
            (Binding::Port, Family::V4) => "bind 0.0.0.0:0".into(),
            (Binding::Port, _) => "bind [::]:0".into(),
            (_, family) => format!("bind {}", side.own.every_way(0)[family as usize]),
        })?;
    }
    let (mut lasting, mut is_connected) = (pair.facts.clone(), false);
    for &(peer, style) in &case.peers {
        let connects = case.protocol == Protocol::Tcp || style != Style::Other;
        pair.facts.clone_from(&lasting);
        if is_connected && (case.disconnects || case.protocol == Protocol::Tcp || !connects) {
            // gVisor cannot disconnect a TCP socket.
            if !pair.call("disconnect", "disconnect")? {
                return Ok(());
            }
            pair.call("getsockname", "local")?;
            pair.call("getpeername", "peer")?;
        } else if is_connected {
            pair.facts.push("no disconnect");
        }
        aim(pair, case, peer, style)?;
        if connects && !connect(pair, style)? || !exchange(pair, case.protocol, peer, style)? {
            return Ok(());
        }
        is_connected = connects;
        if peer == Peer::Dns && connects {
            lasting.push("after DNS");
        }
    }
    if case.protocol == Protocol::Tcp && pair.call("shutdown", "shutdown")? {
        pair.call("recv", "receive")?;
    }
    Ok(())
}

/// Chooses each side's next peer, and records how Culvert treats it.
fn aim(pair: &mut Pair, case: &Case, peer: Peer, style: Style) -> Result<()> {
    let is_tcp = case.protocol == Protocol::Tcp;
    let (host, facts): (Host, &[_]) = match peer {
        Peer::Allowed => (ORIGIN, &["allowed"]),
        Peer::Dns => (RESOLVER, &["redirected", "DNS"]),
        Peer::AbsentDns => (OTHER, &["redirected", "DNS", "no server"]),
        Peer::Denied => (PUBLIC, &["denied"]),
        _ if !is_tcp => (OTHER, &["denied"]),
        Peer::HostsRule => (OTHER, &["hosts rule"]),
        Peer::Unlisted | Peer::Name => (OTHER, &["redirected", "proxied"]),
    };
    pair.facts.extend(facts);
    let port = match style {
        _ if matches!(peer, Peer::Dns | Peer::AbsentDns) => 53,
        Style::ClosedPort => CLOSED,
        Style::Other if is_tcp => GREETER,
        _ => ECHO,
    };
    pair.facts.extend((port == CLOSED).then_some("closed port"));
    for side in &mut pair.sides {
        side.peer = host.every_way(port)[case.family as usize];
        // A name has only an IPv4 address under Culvert.
        let address = match peer {
            Peer::Name => side.probe.resolve("other.test")?,
            Peer::HostsRule => side.probe.resolve("listed.other.test")?,
            _ => continue,
        };
        side.peer.set_ip(match address {
            IpAddr::V4(v4) if case.family != Family::V4 => v4.to_ipv6_mapped().into(),
            _ => address,
        });
    }
    Ok(())
}

fn connect(pair: &mut Pair, style: Style) -> Result<bool> {
    let is_blocking = style != Style::NonBlocking;
    pair.call("fcntl", &format!("blocking {is_blocking}"))?;
    let connected = pair.call("connect", "connect PEER")?
        && (is_blocking || pair.call("poll", "wait out")? && pair.call("SO_ERROR", "error")?);
    pair.call("fcntl", "blocking true")?;
    if connected {
        pair.call("getsockname", "local")?;
        pair.call("getpeername", "peer")?;
    }
    Ok(connected)
}

fn exchange(pair: &mut Pair, protocol: Protocol, peer: Peer, style: Style) -> Result<bool> {
    let is_dns = matches!(peer, Peer::Dns | Peer::AbsentDns);
    let query = dns::query(7, ["origin", "test"], dns::TYPE::A);
    let data = HEXLOWER.encode(&match protocol {
        _ if !is_dns => b"marco".into(),
        Protocol::Tcp => dns::framed(&query),
        Protocol::Udp => query,
    });
    let sent = match (protocol, style) {
        (Protocol::Udp, Style::Other) => pair.call("sendto", &format!("send-to PEER {data}"))?,
        // An empty write starts the handshake of a Fast Open socket.
        (Protocol::Tcp, Style::Other) if !is_dns => pair.call("send", "send  control")?,
        _ => pair.call("send", &format!("send {data}"))?,
    };
    // Under a fence, nothing tells a socket that is not connected of a refusal.
    if sent && protocol == Protocol::Udp && style == Style::Other && pair.facts.contains(&"denied")
    {
        pair.facts.push("not connected");
        pair.sides[1].probe.call("timeout 50")?;
    }
    Ok(sent
        && pair.call("poll", "wait in")?
        && match protocol {
            Protocol::Tcp => pair.call("recv", "receive")?,
            Protocol::Udp => pair.call("recvfrom", "receive-from")?,
        })
}

/// Compares what the cases cannot express.
pub fn compare_special_uses(lab: &Lab, pair: &mut Pair) -> Result<()> {
    pair.begin("tcp 4", &["TCP", "redirected"])?;
    pair.call("bind", "bind 0.0.0.0:4000")?;
    pair.call("connect", &format!("connect {}", OTHER.v4(ECHO)))?;
    pair.call("IP_MTU", &format!("option {} {}", libc::IPPROTO_IP, libc::IP_MTU))?;
    pair.call("keep", "keep")?;
    pair.begin("tcp 4", &["TCP", "redirected", "shared source port"])?;
    pair.call("bind", "bind 0.0.0.0:4000")?;
    pair.call("connect", &format!("connect {}", OTHER.v4(GREETER)))?;

    pair.begin("udp 6", &["UDP", "DNS", "two servers"])?;
    pair.sides.iter_mut().for_each(|side| side.peer = RESOLVER.v6(53));
    let query = HEXLOWER.encode(&dns::query(7, ["origin", "test"], dns::TYPE::A));
    pair.call("sendto", &format!("send-to PEER {query}"))?;
    pair.call("poll", "wait in")?;
    pair.call("sendto", &format!("send-to {} {query}", RESOLVER.mapped(53)))?;
    pair.call("recvfrom", "receive-from")?;

    compare_keepalive(lab, pair)
}

/// Whether this kernel, without Culvert, cannot connect a TCP socket to an IPv6 peer once it has had
/// a mapped one. Such a `connect` waits for its time-out.
pub fn kernel_keeps_ipv4(plain: &mut Probe) -> Result<bool> {
    plain.tcp(ORIGIN.mapped(ECHO))?;
    if errno(plain.call("disconnect")).is_some() {
        return Ok(false);
    }
    plain.call("timeout 2000")?;
    Ok(errno(plain.connect(ORIGIN.v6(ECHO))) == Some(Errno::EINPROGRESS))
}

/// Shows what a redirect does to the next dial where [`kernel_keeps_ipv4`].
pub fn compare_return_to_ipv6(pair: &mut Pair) -> Result<()> {
    pair.begin("tcp 6", &["TCP", "AF_INET6", "after a redirect", "allowed", KEEPS_IPV4])?;
    pair.call("connect", &format!("connect {}", RESOLVER.v6(53)))?;
    pair.call("disconnect", "disconnect")?;
    pair.call("setsockopt", "timeout 2000")?;
    pair.call("connect", &format!("connect {}", ORIGIN.v6(ECHO))).map(drop)
}

/// Silences a server. Once the side without Culvert has noticed, the other has had as long.
fn compare_keepalive(lab: &Lab, pair: &mut Pair) -> Result<()> {
    pair.begin("tcp 4", &["TCP", "redirected", "SO_KEEPALIVE", "dead peer"])?;
    for side in pair.sides.iter_mut().rev() {
        side.probe.dial("proxied.other.test", WEBSOCKET)?;
    }
    let is_open = |arrival: &&culvert_tests::outside::Arrival| arrival.to.port() == WEBSOCKET;
    let both_arrived = || Ok(lab.outside().arrivals().iter().filter(is_open).count() == 2);
    culvert_tests::wait_until("both connections", both_arrived)?;
    let chain = format!("type filter hook input priority 0; tcp dport {WEBSOCKET} drop;");
    let table = format!("table inet dead {{ chain arriving {{ {chain} }}; }}");
    run(lab.command(lab.outside().network(), "nft")?.arg(table))?.success()?;

    for side in pair.sides.iter_mut().rev() {
        for name in [libc::TCP_KEEPIDLE, libc::TCP_KEEPINTVL, libc::TCP_KEEPCNT] {
            side.probe.option(libc::IPPROTO_TCP, name, &1_i32.to_ne_bytes())?;
        }
        side.probe.option(libc::SOL_SOCKET, libc::SO_KEEPALIVE, &1_i32.to_ne_bytes())?;
    }
    pair.sides[0].probe.call("wait in")?;
    pair.call("SO_ERROR", "error").map(drop)
}
