//! A gateway: the network namespace in which the agent serves a fenced sandbox.
//!
//! It has no address, and one veth, whose outer end is beside the sandbox's fence. Everything that arrives there is delivered locally,
//! and everything that is sent leaves there. Only descriptors keep it alive, so it ends with the last
//! agent that holds one, and takes its veth along.

use std::io;
use std::os::fd::AsRawFd;

use super::interfaces::{self, Info, Interface};
use super::netlink::{Body, request};
use super::netns::Netns;

/// The names of the veth's ends. The kernel numbers the outer one.
const INNER: &[u8] = b"sandbox\0";
const OUTER: &[u8] = b"culvert%d\0";
const LOOPBACK: u32 = 1;
/// The routing table that delivers every address locally.
const INCOMING: u8 = 100;
const VETH_INFO_PEER: u16 = 1;
const FRA_IIFNAME: u16 = 3;
const FR_ACT_TO_TBL: u8 = 1;

/// The indexes of the two ends of a gateway's veth.
#[derive(Clone, Copy)]
pub(crate) struct Veth {
    pub inner: u32,
    pub outer: u32,
}

/// Makes a gateway. The outer end of its veth is in `outer`, and is left down.
pub(crate) fn create(outer: &Netns, mtu: u32) -> io::Result<Netns> {
    let netns = Netns::create()?;
    // Ethernet addresses are written by the kernel programs, so neither end resolves any.
    let end = |name| {
        let body = Body::new(&Info::with_flag(0, libc::IFF_NOARP));
        body.with(libc::IFLA_IFNAME, name).with(libc::IFLA_MTU, &mtu.to_ne_bytes())
    };
    let inner = end(INNER).with(libc::IFLA_NET_NS_FD, &netns.file().as_raw_fd().to_ne_bytes());
    let data = Body::default().with(VETH_INFO_PEER, &inner.0);
    let kind = Body::default().with(libc::IFLA_INFO_KIND, b"veth\0");
    let pair = end(OUTER).with(libc::IFLA_LINKINFO, &kind.with(libc::IFLA_INFO_DATA, &data.0).0);
    outer.enter(|| request(libc::RTM_NEWLINK, libc::NLM_F_CREATE, &pair))?;

    let inner = veth(&netns)?.inner;
    netns.enter(|| {
        interfaces::set_up(LOOPBACK)?;
        interfaces::set_up(inner)?;
        // A node may have no IPv6.
        let _ = add_routes(libc::AF_INET6, inner);
        add_routes(libc::AF_INET, inner)
    })?;
    Ok(netns)
}

pub(crate) fn veth(gateway: &Netns) -> io::Result<Veth> {
    let found = interfaces::list(gateway)?.into_iter().find(|one| one.kind == "veth");
    let inner = found.ok_or_else(|| io::Error::other("its veth has been deleted"))?.index;
    Ok(Veth { inner, outer: gateway.enter(|| interfaces::peer_index(inner))? })
}

/// Whether an interface is named like the outer end of a gateway's veth.
pub(crate) fn is_outer_end(interface: &Interface) -> bool {
    let number = interface.name.strip_prefix("culvert");
    interface.kind == "veth" && number.is_some_and(|number| number.parse::<u32>().is_ok())
}

fn add_routes(family: i32, inner: u32) -> io::Result<()> {
    // `struct rtmsg` and `struct fib_rule_hdr` have the same layout.
    let header = |table, protocol, scope, kind| {
        Body::new(&[family as u8, 0, 0, 0, table, protocol, scope, kind, 0, 0, 0, 0])
    };
    let route = |table, scope, kind, interface: u32| {
        let route = header(table, libc::RTPROT_BOOT, scope, kind);
        let route = route.with(libc::RTA_OIF, &interface.to_ne_bytes());
        request(libc::RTM_NEWROUTE, libc::NLM_F_CREATE, &route)
    };
    route(libc::RT_TABLE_MAIN, libc::RT_SCOPE_LINK, libc::RTN_UNICAST, inner)?;
    route(INCOMING, libc::RT_SCOPE_HOST, libc::RTN_LOCAL, LOOPBACK)?;
    let rule = header(INCOMING, 0, 0, FR_ACT_TO_TBL).with(FRA_IIFNAME, INNER);
    request(libc::RTM_NEWRULE, libc::NLM_F_CREATE, &rule).map(drop)
}
