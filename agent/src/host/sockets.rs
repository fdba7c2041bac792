//! Finds and aborts other processes' TCP sockets, through `sock_diag`.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};

use bytemuck::{Pod, Zeroable};

use super::netlink::{Body, Replies};
use super::netns::Netns;
use super::process::Process;

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const SOCK_DESTROY: u16 = 21;
const TCP_TIME_WAIT: u8 = 6;
const TCP_LISTEN: u8 = 10;
pub(crate) const ANY_COOKIE: u64 = u64::MAX;
/// How many listeners are returned for one port and family. A sandbox may have any number.
const MAX_LISTENERS: usize = 128;

/// `struct inet_diag_sockid`. Ports and addresses are in network order.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct SocketId {
    ports: [u16; 2],
    addresses: [[u8; 16]; 2],
    interface: u32,
    cookie: [u32; 2],
}

/// `struct inet_diag_req_v2`
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Request {
    family: u8,
    protocol: u8,
    unused: u16,
    states: u32,
    id: SocketId,
}

/// `struct inet_diag_msg`
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Reply {
    family: u8,
    state: u8,
    timers: u16,
    id: SocketId,
    unused: [u32; 4],
    inode: u32,
}

impl Reply {
    fn cookie(&self) -> u64 {
        u64::from(self.id.cookie[0]) | u64::from(self.id.cookie[1]) << 32
    }
}

fn request(family: i32, states: u32, id: SocketId) -> Body {
    let (family, protocol) = (family as u8, libc::IPPROTO_TCP as u8);
    Body::new(&Request { family, protocol, unused: 0, states, id })
}

fn send(netns: &Netns, kind: u16, flags: i32, body: &Body) -> io::Result<Replies> {
    netns.enter(|| Replies::to(libc::NETLINK_SOCK_DIAG, kind, flags, body))
}

fn dump(netns: &Netns, ask: impl Fn(i32) -> Body) -> io::Result<[Replies; 2]> {
    let of = |family| send(netns, SOCK_DIAG_BY_FAMILY, libc::NLM_F_DUMP, &ask(family));
    Ok([of(libc::AF_INET)?, of(libc::AF_INET6)?])
}

/// The inode numbers of the TCP sockets that listen on `port`.
pub(crate) fn listening_on(netns: &Netns, port: u16) -> io::Result<Vec<u64>> {
    let id = SocketId { ports: [port.to_be(), 0], ..SocketId::zeroed() };
    let families = dump(netns, |family| request(family, 1 << TCP_LISTEN, id))?;
    let inode = |reply: Body| reply.split::<Reply>().map_or(0, |(reply, _)| reply.inode.into());
    let replies = families.into_iter().flat_map(|replies| replies.take(MAX_LISTENERS));
    replies.map(|reply| reply.map(inode)).collect()
}

/// As [`listening_on`], but from `/proc`. It is slower, and works without the `tcp_diag` module.
pub(crate) fn listening_on_via_proc(process: Process, port: u16) -> io::Result<Vec<u64>> {
    let (mut inodes, suffix) = (Vec::new(), format!(":{port:04X}"));
    for table in ["net/tcp", "net/tcp6"] {
        let Ok(file) = File::open(process.path(table)) else { continue };
        for line in BufReader::new(file).lines().skip(1) {
            let line = line?;
            let fields: Vec<&str> = line.split_whitespace().collect();
            // Listeners come first.
            let [_, local, _, "0A", _, _, _, _, _, inode, ..] = fields[..] else { break };
            inodes.extend(inode.parse::<u64>().ok().filter(|_| local.ends_with(&suffix)));
        }
    }
    Ok(inodes)
}

/// The cookie of each connected socket, and what it has stored in a BPF map.
pub(crate) fn with_storage<V: Pod, M: AsFd>(
    netns: &Netns,
    map: &M,
) -> io::Result<impl Iterator<Item = io::Result<(u64, Option<V>)>> + use<V, M>> {
    const REQUEST_STORAGES: u16 = 2 | libc::NLA_F_NESTED as u16;
    const REQUEST_MAP: u16 = 1;
    const STORAGES: u16 = 20;
    const STORAGE: u16 = 1;
    const VALUE: u16 = 3;
    let maps = Body::default().with(REQUEST_MAP, &map.as_fd().as_raw_fd().to_ne_bytes());
    let states = !(1 << TCP_LISTEN | 1 << TCP_TIME_WAIT) & 0xfff;
    let ask = |family| request(family, states, SocketId::zeroed()).with(REQUEST_STORAGES, &maps.0);
    Ok(dump(netns, ask)?.into_iter().flatten().map(|reply| {
        let reply = reply?;
        let (socket, attributes) = reply.split::<Reply>().ok_or(io::ErrorKind::InvalidData)?;
        let storage = attributes.get(STORAGES).and_then(|all| all.get(STORAGE));
        Ok((socket.cookie(), storage.and_then(|storage| storage.number(VALUE))))
    }))
}

/// Sends a request about one connection.
fn ask(
    netns: &Netns,
    kind: u16,
    (local, peer): (SocketAddr, SocketAddr),
    interface: u32,
    cookie: u64,
) -> io::Result<Option<Body>> {
    let bytes = |address: IpAddr| match address {
        IpAddr::V4(v4) => (u128::from(v4.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(v6) => v6.octets(),
    };
    let id = SocketId {
        ports: [local.port().to_be(), peer.port().to_be()],
        addresses: [bytes(local.ip()), bytes(peer.ip())],
        interface,
        cookie: [cookie as u32, (cookie >> 32) as u32],
    };
    let family = if peer.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
    match send(netns, kind, 0, &request(family, u32::MAX, id))?.next().transpose() {
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ESTALE)) => Ok(None),
        reply => reply,
    }
}

/// The cookie of a connection's socket. If the connection is gone, the kernel replies with the
/// port's listener, which is left out here.
pub(crate) fn cookie_of(
    netns: &Netns,
    local: SocketAddr,
    peer: SocketAddr,
) -> io::Result<Option<u64>> {
    let reply = ask(netns, SOCK_DIAG_BY_FAMILY, (local, peer), 0, ANY_COOKIE)?;
    let socket = reply.and_then(|reply| Some(reply.split::<Reply>()?.0));
    let is_connected = |socket: &Reply| !matches!(socket.state, TCP_LISTEN | TCP_TIME_WAIT);
    Ok(socket.filter(is_connected).map(|socket| socket.cookie()))
}

/// Aborts a connection, if it still exists. Its owner gets `ECONNABORTED`, and its peer a reset.
/// The cookie keeps a later socket with the same addresses from being aborted.
pub(crate) fn abort(
    netns: &Netns,
    local: SocketAddr,
    peer: SocketAddr,
    cookie: u64,
) -> io::Result<()> {
    abort_on(netns, (local, peer), 0, cookie)
}

/// As [`abort`], for a socket that may be bound to a device. The kernel finds it only by that index.
pub(crate) fn abort_on(
    netns: &Netns,
    ends: (SocketAddr, SocketAddr),
    interface: u32,
    cookie: u64,
) -> io::Result<()> {
    ask(netns, SOCK_DESTROY, ends, interface, cookie).map(drop)
}

/// Fails on a kernel without `CONFIG_INET_DIAG_DESTROY`, or without the module `tcp_diag`.
pub(crate) fn check_abort(netns: &Netns) -> io::Result<()> {
    // A request about one socket cannot tell a missing module from a missing socket.
    listening_on(netns, 1)?;
    let nowhere = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
    abort(netns, nowhere, nowhere, 0)
}
