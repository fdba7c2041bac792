//! The programs on a gateway's veth, and the map that joins a gateway to its sandbox's interface.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::{Context, Result};
use aya::Ebpf;
use bytemuck::Zeroable;
use culvert_ebpf::{Address, Gateway, InterfaceKey, MAX_INTERFACES, ResetRequest};
use nix::sys::socket::{setsockopt, sockopt};
use nix::{setsockopt_impl, sockopt_impl};
use socket2::Type;

use super::Pins;
use super::sys::Map;
use super::tc::{Chain, Filter, OnDemand};
use crate::host::netns::{Netns, is_link_local};
use crate::host::{gateway, interfaces};

/// The dummy address of RFC 7600, and the discard port.
const NOWHERE: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 0, 8)), 9);

sockopt_impl!(NoChecksum, SetOnly, libc::SOL_SOCKET, libc::SO_NO_CHECK, bool);

pub(crate) struct GatewayMap(Map<InterfaceKey, Gateway>);

impl GatewayMap {
    pub(super) fn open(pins: &Pins) -> Result<Self> {
        Map::open(&pins.map("GATEWAYS")).map(Self)
    }

    /// The address from which the sandbox behind `link` reaches `to`, once that is known.
    pub(crate) fn source(&self, link: InterfaceKey, to: IpAddr) -> Option<IpAddr> {
        let own = *self.0.get(&link).ok()??.address_for(&to.into());
        (!own.is_unspecified()).then(|| own.into())
    }

    /// Whether a frame of the sandbox's has shown the Ethernet addresses to send with.
    pub(crate) fn has_next_hop(&self, link: InterfaceKey) -> bool {
        matches!(self.0.get(&link), Ok(Some(entry)) if entry.ethernet != [0; 3])
    }

    /// Removes the entries of interfaces that are gone. Until then, a gateway that is being closed can
    /// still reset its connections. In an actor's namespace, they go with its fence.
    pub(crate) fn sweep(&self, is_fenced: impl Fn(InterfaceKey) -> bool) -> io::Result<()> {
        let node = Netns::home()?;
        for key in self.0.keys(MAX_INTERFACES)? {
            let Some(entry) = self.0.get(&key)? else { continue };
            let peer = InterfaceKey { index: entry.peer.into(), ..key };
            let is_gone = |key: InterfaceKey| {
                interfaces::name_of(&node, key.index as u32).map(|name| name.is_none())
            };
            let is_stale = match key.netns == node.cookie()? {
                true => is_gone(key)? || is_gone(peer)?,
                false if is_fenced(key) => false,
                false => {
                    !is_fenced(peer)
                        || self.0.get(&peer)?.is_none_or(|its| u64::from(its.peer) != key.index)
                }
            };
            if is_stale {
                self.0.remove(&key)?;
            }
        }
        Ok(())
    }

    /// What the fence has learnt about the sandbox is kept, and `addresses` take precedence over it.
    /// The thread must be in the network namespace of `link`.
    fn write(&self, link: InterfaceKey, outer: u32, addresses: &[IpAddr]) -> io::Result<()> {
        let old = self.0.get(&link)?;
        let netns_id = interfaces::peer_netns_id(outer)?;
        let mut entry = Gateway { peer: outer, netns_id, ..old.unwrap_or_else(Gateway::zeroed) };
        for own in addresses.iter().rev().filter(|own| !is_link_local(own)) {
            let own = Address::from(*own);
            *entry.address_for(&own) = own;
        }
        if old == Some(entry) {
            return Ok(());
        }
        let key = InterfaceKey { index: outer.into(), ..link };
        self.0.insert(&key, &Gateway { peer: link.index as u32, ..Gateway::zeroed() })?;
        self.0.insert(&link, &entry)
    }
}

/// Has the program on a gateway's veth reset both ends of a connection. The datagram never gets past
/// that program, so its addresses mean nothing.
pub(crate) fn reset(gateway: &Netns, request: &ResetRequest) -> io::Result<()> {
    let socket = gateway.socket(NOWHERE, Type::DGRAM)?;
    setsockopt(&socket, sockopt::IpTransparent, &true)?;
    // The frame becomes a TCP segment, which no device must take for a datagram that lacks its checksum.
    setsockopt(&socket, NoChecksum, &true)?;
    socket.bind(&SocketAddr::new(NOWHERE.ip(), 0).into())?;
    socket.send_to(bytemuck::bytes_of(request), &NOWHERE.into()).map(drop)
}

/// The programs are verified when the first sandbox needs a gateway.
#[derive(Default)]
pub(super) struct Gateways(OnDemand);

impl Gateways {
    /// Attaches this agent's programs to a gateway, and joins it to the sandbox's interface `link`,
    /// which is in `outer`.
    pub(super) fn connect(
        &mut self,
        (ebpf, map): (&mut Ebpf, &GatewayMap),
        netns: &Netns,
        (outer, link): (&Netns, InterfaceKey),
        addresses: &[IpAddr],
    ) -> Result<()> {
        let [ingress, egress] =
            self.0.get(ebpf, [Filter::GatewayIngress, Filter::GatewayEgress])?;
        let veth = gateway::veth(netns)?;
        let attached = netns.enter(|| Chain::classic(veth.inner, true).ensure(ingress));
        let attached =
            attached.and_then(|_| outer.enter(|| Chain::classic(veth.outer, true).ensure(egress)));
        attached.context("cannot attach to its veth")?;
        // Only now, so that no frame of the gateway's ever reaches the node itself.
        outer.enter(|| interfaces::set_up(veth.outer))?;
        outer
            .enter(|| map.write(link, veth.outer, addresses))
            .context("cannot write the gateways' map")
    }
}
