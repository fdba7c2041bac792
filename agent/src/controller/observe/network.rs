//! Reads what a sandbox's network namespace holds.

use std::io;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use crate::host::firewall;
use crate::host::interfaces::{self, Interface, Peer};
use crate::host::netns::Netns;

#[derive(Clone, Debug, Default)]
pub(crate) struct Network {
    /// The kernel's id for the namespace.
    pub cookie: u64,
    pub is_the_nodes: bool,
    /// Empty on the node's network, whose addresses are not the sandbox's to reach.
    pub addresses: Vec<IpAddr>,
    /// All but loopback. Those of further containers in the same cgroup are included.
    pub interfaces: Vec<Interface>,
    /// Read only where it decides something: under a fence, or where no monitor can be attached.
    pub has_packet_socket: bool,
    /// Read only for a sandbox that has been able to rewrite its packets.
    pub has_firewall: bool,
    /// A rule tests connections' states. It is read for every sandbox, since a CNI plugin or an
    /// operator can add one from outside.
    pub has_stateful_firewall: bool,
    /// The node's end of each veth is known to be on no bridge. It is read only under a fence.
    pub is_routed: bool,
}

impl Network {
    pub(crate) fn read(
        netns: &Netns,
        may_have_firewall: bool,
        is_fenced: bool,
    ) -> io::Result<Self> {
        let (cookie, is_the_nodes) = (netns.cookie()?, netns.is_the_nodes());
        if is_the_nodes {
            return Ok(Self { cookie, is_the_nodes, ..Self::default() });
        }
        let mut network = Self {
            cookie,
            is_the_nodes,
            addresses: netns.addresses()?,
            interfaces: interfaces::list(netns)?,
            has_packet_socket: false,
            has_firewall: may_have_firewall && firewall::exists(netns),
            has_stateful_firewall: firewall::is_stateful(netns),
            is_routed: false,
        };
        network.is_routed = is_fenced
            && network.veths().all(|index| matches!(interfaces::has_master(index), Ok(false)));
        let has_veth = network.veths().next().is_some();
        network.has_packet_socket = (is_fenced || !has_veth) && netns.has_packet_socket();
        Ok(network)
    }

    /// Adds the links to the node of another namespace that the sandbox has processes in.
    pub(crate) fn add_links_of(&mut self, other: &Netns) -> io::Result<()> {
        let links = interfaces::list(other)?.into_iter();
        self.interfaces.extend(links.filter(|one| matches!(one.peer, Peer::Node(_))));
        Ok(())
    }

    pub(crate) fn has_tap(&self) -> bool {
        self.interfaces.iter().any(|one| one.kind == "tun")
    }

    /// The indexes of the node's ends of its veths.
    pub(crate) fn veths(&self) -> impl Iterator<Item = u32> {
        self.interfaces.iter().filter_map(|one| match one.peer {
            Peer::Node(index) if one.kind == "veth" => Some(index),
            _ => None,
        })
    }

    /// The interfaces through which packets can leave, other than veths to the node. With
    /// `makes_own`, a tap or a veth to another namespace is assumed to lead to the sandbox's own
    /// virtual machine or nested container.
    pub(crate) fn other_exits(&self, makes_own: bool) -> impl Iterator<Item = &Interface> {
        let is_internal = makes_own && self.veths().next().is_some();
        self.interfaces.iter().filter(move |one| match (one.peer, one.kind.as_str()) {
            (Peer::Node(_), kind) => kind != "veth",
            (Peer::Elsewhere, "veth") | (Peer::Here, "tun") => !is_internal,
            (Peer::Elsewhere, _) => true,
            (Peer::Here, kind) => kind.is_empty(),
        })
    }
}

/// Opens the namespace at `path`. Returns `current` instead if that is the same namespace, or if the
/// process behind `path` has just ended.
pub(crate) fn open(path: &Path, current: Option<&Arc<Netns>>) -> io::Result<Option<Arc<Netns>>> {
    if current.is_some_and(|netns| netns.is(path)) {
        return Ok(current.cloned());
    }
    match Netns::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(current.cloned()),
        opened => Ok(Some(Arc::new(opened?))),
    }
}
