//! The agent's sockets in a fenced sandbox's gateway.
//!
//! They are transparent. A listener takes packets for any address, and a socket that connects out
//! uses the sandbox's address, which the gateway does not have.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use culvert_ebpf::{GATEWAY_PORT, GatewayTunnel, InterfaceKey, NamedFlow};
use nix::sys::socket::{getsockopt, setsockopt, sockopt};
use socket2::{Socket, Type};

use super::node::Node;
use super::{Service, listeners};
use crate::host::netns::Netns;
use crate::kernel;
use crate::model::CgroupId;

/// A gateway, and the node's end of the sandbox's veth that it is joined to.
pub(crate) struct Gateway {
    pub netns: Arc<Netns>,
    pub link: InterfaceKey,
}

/// The gateway in which the previous agent served a sandbox, if it has handed one over.
pub(crate) fn handed_over(node: &Node, sandbox: CgroupId) -> Option<Netns> {
    let state = node.handover.lock();
    let listener = state.get(&sandbox)?.listeners.first()?;
    getsockopt(listener, sockopt::IpTransparent).ok()?.then(|| Netns::of(listener).ok())?
}

/// The address of the listener that is on `loopback` in a sandbox with no gateway.
pub(super) fn listening_address(loopback: IpAddr, kind: Type) -> IpAddr {
    // A UDP socket can answer from any address only if it is bound to none.
    match loopback {
        _ if kind == Type::STREAM => loopback,
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}

pub(super) fn bind(netns: &Netns, address: IpAddr, kind: Type) -> io::Result<Socket> {
    let address = SocketAddr::new(address, GATEWAY_PORT.get());
    let socket = netns.socket(address, kind)?;
    setsockopt(&socket, sockopt::IpTransparent, &true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    match kind {
        Type::STREAM => {}
        _ if address.is_ipv4() => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
        _ => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
    }
    listeners::listen(socket, address, kind)
}

impl Service {
    /// In a gateway, gives a socket that is about to connect to `to` the sandbox's address.
    pub(crate) fn bind_source(&self, socket: &Socket, to: SocketAddr) -> io::Result<()> {
        let Some(link) = self.gateway else { return Ok(()) };
        if to.ip().is_loopback() || to.ip().is_unspecified() {
            return Err(io::Error::other("a fenced sandbox's loopback is out of reach"));
        }
        let unknown = || io::Error::other("the sandbox has used no address of that family");
        let source = self.node.maps.gateways.source(link, to.ip()).ok_or_else(unknown)?;
        setsockopt(socket, sockopt::IpTransparent, &true)?;
        setsockopt(socket, sockopt::IpBindAddressNoPort, &true)?;
        socket.bind(&SocketAddr::new(source, 0).into())
    }

    /// Resets the connections that the fence carries itself, which would hang without the gateway.
    pub(crate) fn reset_fenced(&self) -> io::Result<()> {
        let (tables, id) = (&self.node.maps.gateway_flows, self.sandbox.id);
        let (flows, tunnels) = (tables.live(id)?, tables.tunnels(id)?);
        let flows = flows.iter().map(NamedFlow::reset_request);
        let mut requests = flows.chain(tunnels.iter().map(GatewayTunnel::reset_request));
        requests.try_for_each(|request| kernel::reset_in_gateway(&self.netns, &request))
    }

    /// False in a gateway until the sandbox's first frame has shown the way out.
    pub(crate) fn can_dial(&self) -> bool {
        self.gateway.is_none_or(|link| self.node.maps.gateways.has_next_hop(link))
    }
}
