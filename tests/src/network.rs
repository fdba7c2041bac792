//! The lab's addresses, and the bridge that joins the node, its containers and the outside.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::{AtomicU16, Ordering};

use anyhow::Result;

use crate::Namespace;

/// A dual-stack host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Host {
    pub v4: Ipv4Addr,
    pub v6: Ipv6Addr,
}

/// `origin.test`, and every other name under `.test` that has no address of its own.
pub const ORIGIN: Host = Host::outside(10);
/// `other.test`. It runs the same services as the origin.
pub const OTHER: Host = Host::outside(20);
/// The containers' name server.
pub const RESOLVER: Host = Host::outside(53);
/// `public.test`, whose IPv4 address, unlike the others, Python does not call private. `publicOnly` does.
pub const PUBLIC: Host = Host { v4: Ipv4Addr::new(100, 65, 0, 30), ..Host::outside(30) };
/// The outside's address on the bridge.
pub const GATEWAY: Host = Host::on_bridge(1);
/// The node's address on the bridge.
pub const NODE: Host = Host::on_bridge(2);

pub(crate) const OUTSIDE_HOSTS: [Host; 4] = [ORIGIN, OTHER, RESOLVER, PUBLIC];
pub(crate) const LOOPBACK: Host = Host { v4: Ipv4Addr::LOCALHOST, v6: Ipv6Addr::LOCALHOST };

impl Host {
    const fn outside(n: u8) -> Self {
        let v6 = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, n as u16);
        Self { v4: Ipv4Addr::new(203, 0, 113, n), v6 }
    }

    const fn on_bridge(n: u16) -> Self {
        let [high, low] = n.to_be_bytes();
        Self {
            v4: Ipv4Addr::new(10, 77, high, low),
            v6: Ipv6Addr::new(0xfd77, 0, 0, 0, 0, 0, 0, n),
        }
    }

    pub fn v4(self, port: u16) -> SocketAddr {
        (self.v4, port).into()
    }

    pub fn v6(self, port: u16) -> SocketAddr {
        (self.v6, port).into()
    }

    /// The IPv4 address as a dual-stack socket writes it.
    pub fn mapped(self, port: u16) -> SocketAddr {
        (self.v4.to_ipv6_mapped(), port).into()
    }

    /// Each way to write this host: IPv4, IPv6 and IPv4-mapped IPv6.
    pub fn every_way(self, port: u16) -> [SocketAddr; 3] {
        [self.v4(port), self.v6(port), self.mapped(port)]
    }

    pub fn has(self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        address == self.v4 || address == self.v6
    }
}

/// Whether an address is in the default synthetic range, 198.18.0.0/15.
pub fn is_synthetic(address: IpAddr) -> bool {
    matches!(address, IpAddr::V4(v4) if matches!(v4.octets(), [198, 18 | 19, ..]))
}

/// A namespace's port on the bridge. Its own end of the veth is `eth0`.
#[derive(Clone, Debug)]
pub struct Port {
    pub host: Host,
    /// The name of the node's end of the veth.
    pub veth: String,
}

pub(crate) struct Bridge {
    pub node: Namespace,
    next: AtomicU16,
}

/// Turns off duplicate address detection and router solicitations, so that addresses are usable at
/// once and an idle host sends no packets.
const QUIET_IPV6: [(&str, &str); 2] =
    [("ipv6/conf/default/accept_dad", "0"), ("ipv6/conf/default/router_solicitations", "0")];

impl Bridge {
    pub fn new(outside: &Namespace) -> Result<Self> {
        let node = Namespace::network()?;
        node.sysctl(&QUIET_IPV6)?;
        // The MAC address is fixed, since a bridge otherwise changes it as ports are added and removed.
        let create = "link add br0 address 02:00:00:00:00:02 type bridge mcast_snooping 0";
        node.ip(&format!("{create}\n{}\n{}", configure("br0", NODE), default_routes()))?;
        let bridge = Self { node, next: AtomicU16::new(10) };
        bridge.plug(outside, 1)?;
        let addresses = OUTSIDE_HOSTS.map(|Host { v4, v6 }| {
            format!("address add {v4}/32 dev lo\naddress add {v6}/128 dev lo nodad")
        });
        outside.ip(&format!("{}\n{}", configure("eth0", GATEWAY), addresses.join("\n")))?;
        Ok(bridge)
    }

    /// Gives a namespace addresses on the bridge, and the outside as its gateway.
    pub fn connect(&self, namespace: &Namespace) -> Result<Port> {
        let port = self.plug(namespace, self.next.fetch_add(1, Ordering::Relaxed))?;
        namespace.ip(&format!("{}\n{}", configure("eth0", port.host), default_routes()))?;
        Ok(port)
    }

    fn plug(&self, namespace: &Namespace, n: u16) -> Result<Port> {
        namespace.sysctl(&QUIET_IPV6)?;
        let (veth, path) = (format!("veth{n}"), namespace.path());
        self.node.ip(&format!(
            "link add {veth} up master br0 type veth peer name eth0 netns {}",
            path.display()
        ))?;
        Ok(Port { host: Host::on_bridge(n), veth })
    }
}

fn configure(device: &str, Host { v4, v6 }: Host) -> String {
    format!(
        "link set lo up
         link set {device} up
         address add {v4}/16 dev {device}
         address add {v6}/64 dev {device} nodad"
    )
}

fn default_routes() -> String {
    format!("route add default via {}\nroute add default via {}", GATEWAY.v4, GATEWAY.v6)
}
