//! Other processes' TCP sockets, through `sock_diag`: which listen, and aborting one.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::net::{IpAddr, SocketAddr};

use bytemuck::{Pod, Zeroable};
use socket2::{Domain, Socket, Type};

use super::netns::Netns;
use super::process::Process;

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const SOCK_DESTROY: u16 = 21;
const TCP_LISTEN: u32 = 10;

/// `struct nlmsghdr`
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Header {
    length: u32,
    kind: u16,
    flags: u16,
    unused: [u32; 2],
}

/// `struct inet_diag_sockid`. Ports and addresses are in network order.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct SocketId {
    ports: [u16; 2],
    addresses: [[u8; 16]; 2],
    interface: u32,
    cookie: [u32; 2],
}

/// A header and a `struct inet_diag_req_v2`.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Request {
    header: Header,
    family: u8,
    protocol: u8,
    unused: u16,
    states: u32,
    id: SocketId,
}

/// A header and a `struct inet_diag_msg`.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Reply {
    header: Header,
    state: u32,
    id: SocketId,
    unused: [u32; 4],
    inode: u32,
}

fn send(
    netns: &Netns,
    kind: u16,
    flags: i32,
    family: i32,
    states: u32,
    id: SocketId,
) -> io::Result<Socket> {
    let (length, flags) = (size_of::<Request>() as u32, (libc::NLM_F_REQUEST | flags) as u16);
    let header = Header { length, kind, flags, unused: [0; 2] };
    let protocol = libc::IPPROTO_TCP as u8;
    let request = Request { header, family: family as u8, protocol, unused: 0, states, id };
    let (domain, diag) = (Domain::from(libc::AF_NETLINK), Some(libc::NETLINK_SOCK_DIAG.into()));
    let socket = netns.enter(|| Socket::new(domain, Type::DGRAM.nonblocking(), diag))?;
    socket.send(bytemuck::bytes_of(&request))?;
    Ok(socket)
}

/// The inode numbers of the TCP sockets that listen on `port`, as many as fit one reply per family.
pub fn listening_on(netns: &Netns, port: u16) -> io::Result<Vec<u64>> {
    let mut inodes = Vec::new();
    let mut buffer = vec![0; 8192];
    for family in [libc::AF_INET, libc::AF_INET6] {
        let id = SocketId { ports: [port.to_be(), 0], ..SocketId::zeroed() };
        let mut socket =
            send(netns, SOCK_DIAG_BY_FAMILY, libc::NLM_F_DUMP, family, 1 << TCP_LISTEN, id)?;
        let length = socket.read(&mut buffer)?;
        let mut rest = &buffer[..length];
        // A dump that could not start is an error, or an end that carries a negative number.
        let kind = rest.get(4..6).map(bytemuck::pod_read_unaligned::<u16>);
        let code = rest.get(16..20).map(bytemuck::pod_read_unaligned::<i32>);
        if kind != Some(SOCK_DIAG_BY_FAMILY) && code != Some(0) {
            return Err(io::ErrorKind::Unsupported.into());
        }
        while let Some(bytes) = rest.get(..size_of::<Reply>()) {
            let reply: Reply = bytemuck::pod_read_unaligned(bytes);
            if reply.header.kind != SOCK_DIAG_BY_FAMILY {
                break;
            }
            inodes.push(reply.inode.into());
            let step = (reply.header.length as usize).max(bytes.len()).next_multiple_of(4);
            rest = rest.get(step..).unwrap_or_default();
        }
    }
    Ok(inodes)
}

/// The same from `/proc`, which is slower, for a kernel whose `tcp_diag` module is not there.
pub fn listed_on(process: Process, port: u16) -> io::Result<Vec<u64>> {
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

/// Asks the kernel to abort a connection, so that its owner gets `ECONNABORTED`. The cookie makes
/// sure that it is the right one. A kernel without `CONFIG_INET_DIAG_DESTROY` does nothing.
pub fn abort(netns: &Netns, local: SocketAddr, peer: SocketAddr, cookie: u64) -> io::Result<()> {
    let bytes = |address: IpAddr| match address {
        IpAddr::V4(v4) => (u128::from(v4.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(v6) => v6.octets(),
    };
    let id = SocketId {
        ports: [local.port().to_be(), peer.port().to_be()],
        addresses: [bytes(local.ip()), bytes(peer.ip())],
        interface: 0,
        cookie: [cookie as u32, (cookie >> 32) as u32],
    };
    let family = if peer.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
    send(netns, SOCK_DESTROY, 0, family, u32::MAX, id).map(drop)
}
