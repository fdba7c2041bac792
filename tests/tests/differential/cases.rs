//! What a client does with one socket: a fixed set of cases, and others drawn from a seed.

use libc::{IPPROTO_IP, IPPROTO_IPV6, IPPROTO_TCP, SOL_SOCKET};
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Tcp,
    Udp,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    V4,
    V6,
    /// An IPv6 socket with IPv4 peers.
    Mapped,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Binding {
    Unbound,
    Port,
    OwnAddress,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Peer {
    Allowed,
    Denied,
    /// An address that no rule matches.
    Unlisted,
    /// A name that no rule matches.
    Name,
    /// A name that an `allow` rule lists.
    HostsRule,
    Dns,
    /// Port 53 of a host that runs no name server for UDP.
    AbsentDns,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Style {
    Blocking,
    NonBlocking,
    /// UDP uses `sendto`. TCP waits for a server that speaks first.
    Other,
    /// Nothing listens at the port.
    ClosedPort,
}

/// A socket option: its name, level, number and value.
pub type Setting = (&'static str, i32, i32, &'static [u8]);

#[derive(Clone, Debug)]
pub struct Case {
    pub protocol: Protocol,
    pub family: Family,
    pub binding: Binding,
    pub options: Vec<Setting>,
    pub peers: Vec<(Peer, Style)>,
    /// Whether UDP disconnects between two peers. TCP always does.
    pub disconnects: bool,
}

impl Case {
    /// Drops the peers that a TCP socket would dial over IPv6 after Culvert has sent it over IPv4.
    pub fn end_at_first_redirect(&mut self) {
        let is_redirected = |(peer, _): &(_, _)| !matches!(peer, Peer::Allowed | Peer::Denied);
        if (self.protocol, self.family) == (Protocol::Tcp, Family::V6)
            && self.binding != Binding::OwnAddress
            && let Some(first) = self.peers.iter().position(is_redirected)
        {
            self.peers.truncate(first + 1);
        }
    }
}

const ON: &[u8] = &1_i32.to_ne_bytes();
const OPTIONS: [Setting; 25] = [
    ("SO_KEEPALIVE", SOL_SOCKET, libc::SO_KEEPALIVE, ON),
    ("SO_LINGER", SOL_SOCKET, libc::SO_LINGER, &[1, 0, 0, 0, 0, 0, 0, 0]),
    ("SO_RCVBUF", SOL_SOCKET, libc::SO_RCVBUF, ON),
    ("SO_SNDBUF", SOL_SOCKET, libc::SO_SNDBUF, ON),
    ("SO_REUSEPORT", SOL_SOCKET, libc::SO_REUSEPORT, ON),
    ("SO_PRIORITY", SOL_SOCKET, libc::SO_PRIORITY, ON),
    ("SO_TIMESTAMP", SOL_SOCKET, libc::SO_TIMESTAMP, ON),
    ("SO_BINDTODEVICE", SOL_SOCKET, libc::SO_BINDTODEVICE, b"eth0"),
    ("IP_TOS", IPPROTO_IP, libc::IP_TOS, &[0x10]),
    ("IP_TTL", IPPROTO_IP, libc::IP_TTL, ON),
    ("IP_FREEBIND", IPPROTO_IP, libc::IP_FREEBIND, ON),
    ("IP_RECVERR", IPPROTO_IP, libc::IP_RECVERR, ON),
    ("IP_PKTINFO", IPPROTO_IP, libc::IP_PKTINFO, ON),
    ("IP_MTU_DISCOVER", IPPROTO_IP, libc::IP_MTU_DISCOVER, &[libc::IP_PMTUDISC_DO as u8]),
    ("IP_BIND_ADDRESS_NO_PORT", IPPROTO_IP, libc::IP_BIND_ADDRESS_NO_PORT, ON),
    ("IPV6_V6ONLY", IPPROTO_IPV6, libc::IPV6_V6ONLY, ON),
    ("IPV6_TCLASS", IPPROTO_IPV6, libc::IPV6_TCLASS, &0x10_i32.to_ne_bytes()),
    ("TCP_NODELAY", IPPROTO_TCP, libc::TCP_NODELAY, ON),
    ("TCP_QUICKACK", IPPROTO_TCP, libc::TCP_QUICKACK, &[0; 4]),
    ("TCP_MAXSEG", IPPROTO_TCP, libc::TCP_MAXSEG, &88_i32.to_ne_bytes()),
    ("TCP_WINDOW_CLAMP", IPPROTO_TCP, libc::TCP_WINDOW_CLAMP, ON),
    ("TCP_NOTSENT_LOWAT", IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT, &16384_i32.to_ne_bytes()),
    ("TCP_USER_TIMEOUT", IPPROTO_TCP, libc::TCP_USER_TIMEOUT, &600_000_i32.to_ne_bytes()),
    ("TCP_CONGESTION", IPPROTO_TCP, libc::TCP_CONGESTION, b"reno"),
    ("TCP_FASTOPEN_CONNECT", IPPROTO_TCP, libc::TCP_FASTOPEN_CONNECT, ON),
];

const PROTOCOLS: [Protocol; 2] = [Protocol::Tcp, Protocol::Udp];
const FAMILIES: [Family; 3] = [Family::V4, Family::V6, Family::Mapped];
const BINDINGS: [Binding; 3] = [Binding::Unbound, Binding::Port, Binding::OwnAddress];
const STYLES: [Style; 3] = [Style::Blocking, Style::NonBlocking, Style::Other];
const PEERS: [Peer; 6] =
    [Peer::Allowed, Peer::Denied, Peer::Unlisted, Peer::Name, Peer::HostsRule, Peer::Dns];

fn plain(protocol: Protocol, family: Family, peers: &[(Peer, Style)]) -> Case {
    let (binding, options, peers) = (Binding::Unbound, Vec::new(), peers.into());
    Case { protocol, family, binding, options, peers, disconnects: false }
}

/// These show every row of the table, so that its check holds for any seed.
pub fn fixed() -> Vec<Case> {
    let mut cases = Vec::new();
    for (protocol, family) in PROTOCOLS.into_iter().flat_map(|one| FAMILIES.map(|of| (one, of))) {
        let case = |peers: &[_]| plain(protocol, family, peers);
        for (peer, style) in PEERS.into_iter().zip(STYLES.into_iter().cycle()) {
            cases.extend([case(&[(peer, style)]), case(&[(peer, Style::ClosedPort)])]);
        }
        for (binding, disconnects) in BINDINGS.into_iter().flat_map(|to| [(to, false), (to, true)])
        {
            for second in [Peer::Allowed, Peer::Denied] {
                let peers = [Peer::Dns, second].map(|peer| (peer, Style::Blocking));
                cases.push(Case { binding, disconnects, ..case(&peers) });
            }
        }
    }
    for option in OPTIONS {
        let family = if option.1 == IPPROTO_IPV6 { Family::V6 } else { Family::V4 };
        for (protocol, peer) in [(Protocol::Tcp, Peer::Unlisted), (Protocol::Udp, Peer::Dns)] {
            let case = plain(protocol, family, &[(peer, Style::Blocking)]);
            cases.push(Case { options: vec![option], ..case });
        }
    }
    cases.push(plain(Protocol::Udp, Family::V4, &[(Peer::AbsentDns, Style::Blocking)]));
    cases
}

pub fn drawn(random: &mut StdRng) -> Case {
    fn pick<T: Copy>(random: &mut StdRng, from: &[T]) -> T {
        from[random.random_range(0..from.len())]
    }
    let (options, peers) = (random.random_range(0..4), random.random_range(1..4));
    let mut case = Case {
        protocol: pick(random, &PROTOCOLS),
        family: pick(random, &FAMILIES),
        binding: pick(random, &BINDINGS),
        options: OPTIONS.choose_multiple(random, options).copied().collect(),
        peers: (0..peers).map(|_| (pick(random, &PEERS), pick(random, &STYLES))).collect(),
        disconnects: random.random(),
    };
    // An IPv6 UDP socket that has been connected gets no answer to a later `sendto` another peer,
    // even after a disconnect, and without Culvert too. So it connects to each later peer.
    if (case.protocol, case.family) == (Protocol::Udp, Family::V6) {
        let later = case.peers.iter_mut().skip_while(|(_, style)| *style == Style::Other);
        later.filter(|(_, style)| *style == Style::Other).for_each(|peer| peer.1 = Style::Blocking);
    }
    case
}
