//! A network namespace's interfaces, and where each one leads.

use std::io;
use std::os::fd::AsRawFd;

use bytemuck::{Pod, Zeroable};

use super::netlink::{Body, request};
use super::netns::Netns;

const NETNSA_NSID: u16 = 1;
const NETNSA_FD: u16 = 3;

/// `struct ifinfomsg`
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(super) struct Info {
    family: u16,
    hardware: u16,
    index: u32,
    /// The flags, and which of them to change.
    flags: [u32; 2],
}

impl Info {
    pub(super) fn with_flag(index: u32, flag: i32) -> Self {
        Self { index, flags: [flag as u32; 2], ..Self::zeroed() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Interface {
    pub index: u32,
    pub name: String,
    /// Such as `veth` or `macvlan`. Empty for real hardware.
    pub kind: String,
    pub is_ethernet: bool,
    pub mtu: u32,
    pub peer: Peer,
}

/// Where an interface has its other end, its parent or its tunnel's socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Peer {
    /// In the same namespace, if it has one at all.
    Here,
    /// In the node's namespace, with this index.
    Node(u32),
    Elsewhere,
}

/// Lists every interface but loopback.
pub(crate) fn list(netns: &Netns) -> io::Result<Vec<Interface>> {
    let node = Netns::home()?;
    let which = Body::new(&0_u32).with(NETNSA_FD, &node.file().as_raw_fd().to_ne_bytes());
    // The links are listed first, because that makes the kernel assign ids to their peers' namespaces.
    let (links, ids) = netns.enter(|| {
        let links = request(libc::RTM_GETLINK, libc::NLM_F_DUMP, &Body::new(&Info::zeroed()))?;
        Ok((links, request(libc::RTM_GETNSID, 0, &which)?))
    })?;
    let node: Option<i32> = ids.first().and_then(|id| id.split::<u32>()?.1.number(NETNSA_NSID));
    let describe = |link: &Body| {
        let (info, attributes) = link.split::<Info>()?;
        let kind = attributes.get(libc::IFLA_LINKINFO).and_then(|it| it.text(libc::IFLA_INFO_KIND));
        (info.hardware != libc::ARPHRD_LOOPBACK).then(|| Interface {
            index: info.index,
            name: attributes.text(libc::IFLA_IFNAME).unwrap_or_default(),
            kind: kind.unwrap_or_default(),
            is_ethernet: info.hardware == libc::ARPHRD_ETHER,
            mtu: attributes.number(libc::IFLA_MTU).unwrap_or(0),
            peer: match attributes.number(libc::IFLA_LINK_NETNSID) {
                None => Peer::Here,
                Some(id) if id >= 0 && Some(id) == node => {
                    Peer::Node(attributes.number(libc::IFLA_LINK).unwrap_or(info.index))
                }
                Some(_) => Peer::Elsewhere,
            },
        })
    };
    Ok(links.iter().filter_map(describe).collect())
}

/// Brings an interface of this thread's network namespace up.
pub(crate) fn set_up(index: u32) -> io::Result<()> {
    request(libc::RTM_SETLINK, 0, &Body::new(&Info::with_flag(index, libc::IFF_UP))).map(drop)
}

/// Reads a number that describes an interface of this thread's network namespace.
fn attribute(index: u32, kind: u16) -> io::Result<Option<u32>> {
    let links = request(libc::RTM_GETLINK, 0, &Body::new(&Info { index, ..Info::zeroed() }))?;
    Ok(links.first().and_then(|link| link.split::<Info>()?.1.number(kind)))
}

/// The index of the other end of a veth in this thread's network namespace.
pub(crate) fn peer_index(index: u32) -> io::Result<u32> {
    Ok(attribute(index, libc::IFLA_LINK)?.unwrap_or(index))
}

/// The id that this thread's network namespace has for the one at the other end of a veth.
pub(crate) fn peer_netns_id(index: u32) -> io::Result<u32> {
    let id = attribute(index, libc::IFLA_LINK_NETNSID)?;
    id.ok_or_else(|| io::Error::other("the veth's other end is in no other namespace"))
}

/// Whether an interface of this thread's network namespace is a port of a bridge, or of any other switch.
pub(crate) fn has_master(index: u32) -> io::Result<bool> {
    Ok(attribute(index, libc::IFLA_MASTER)?.is_some_and(|master| master != 0))
}

/// `None` if the namespace has no interface with this index.
pub(crate) fn name_of(netns: &Netns, index: u32) -> io::Result<Option<String>> {
    let which = Body::new(&Info { index, ..Info::zeroed() });
    match netns.enter(|| request(libc::RTM_GETLINK, 0, &which)) {
        Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
        found => {
            Ok(found?.first().and_then(|link| link.split::<Info>()?.1.text(libc::IFLA_IFNAME)))
        }
    }
}
