//! The agent's listeners inside a sandbox's network namespace.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use bytemuck::Zeroable;
use culvert_ebpf::{Listeners, Port};
use nix::sys::socket::NetlinkAddr;
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::net::{TcpListener, UdpSocket};
use tokio_util::sync::CancellationToken;

use crate::host::netns::{self, Netns};
use crate::host::readable::{Owner, Readable, readable};
use crate::node::Node;
use crate::sandbox::Sandbox;
use crate::{dns, relay};

/// What a task needs to serve one sandbox.
pub struct Service {
    pub node: Arc<Node>,
    pub sandbox: Arc<Sandbox>,
    pub netns: Arc<Netns>,
    stop: CancellationToken,
}

impl Service {
    /// Runs a task until it ends, or the sandbox is no longer served.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.node.traffic.spawn(self.stop.clone().run_until_cancelled_owned(task));
    }
}

/// Dropping this closes the listeners, and every connection that they accepted.
pub struct Serving {
    pub service: Arc<Service>,
    pub ports: Listeners,
    /// The kernel's id for the namespace.
    pub cookie: u64,
}

impl Serving {
    /// Listens on the `wanted` ports where they are free, since sockets may be connected to them
    /// from before a restart, and on any others where the workload has taken them.
    pub fn start(
        node: &Arc<Node>,
        sandbox: &Arc<Sandbox>,
        netns: Arc<Netns>,
        wanted: Listeners,
    ) -> io::Result<Self> {
        let _runtime = node.traffic.enter();
        let (node, sandbox, stop) =
            (Arc::clone(node), Arc::clone(sandbox), CancellationToken::new());
        let service = Arc::new(Service { node, sandbox, netns, stop });
        let changes = address_changes(&service.netns)?;
        let cookie = netns::cookie(changes.get_ref())?;
        let mut serving =
            Self { service: Arc::clone(&service), ports: Listeners::zeroed(), cookie };

        let (v4, v6) = (Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into());
        serving.ports.tcp4 = serve_tcp(&service, v4, wanted.tcp4)?;
        serving.ports.udp4 = serve_udp(&service, v4, wanted.udp4)?;
        // A node may have no IPv6. The hooks refuse what would need these.
        serving.ports.tcp6 = serve_tcp(&service, v6, wanted.tcp6).unwrap_or(Port::NONE);
        serving.ports.udp6 = serve_udp(&service, v6, wanted.udp6).unwrap_or(Port::NONE);
        service.spawn(follow_addresses(Arc::clone(&service), changes));
        Ok(serving)
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        self.service.stop.cancel();
    }
}

fn serve_tcp(service: &Arc<Service>, address: IpAddr, wanted: Port) -> io::Result<Port> {
    let (socket, bound) = bind(&service.netns, address, wanted, Type::STREAM)?;
    let listener = TcpListener::from_std(socket.into())?;
    service.spawn(relay::accept(Arc::clone(service), listener, bound));
    Ok(Port::new(bound.port()))
}

fn serve_udp(service: &Arc<Service>, address: IpAddr, wanted: Port) -> io::Result<Port> {
    let (socket, bound) = bind(&service.netns, address, wanted, Type::DGRAM)?;
    service.spawn(dns::serve_udp(Arc::clone(service), UdpSocket::from_std(socket.into())?));
    Ok(Port::new(bound.port()))
}

fn bind(
    netns: &Netns,
    address: IpAddr,
    wanted: Port,
    kind: Type,
) -> io::Result<(Socket, SocketAddr)> {
    let open = |port| {
        let address = SocketAddr::new(address, port);
        let socket = netns.socket(address, kind)?;
        // The runtime may not have brought loopback up yet.
        socket.set_freebind_v4(true)?;
        // No hook holds the agent's sockets, so no reply of theirs may find another way out.
        // IPv6 would then have no route to the sandbox's own addresses. There the backstop drops
        // whatever comes from any other.
        if address.is_ipv4() {
            socket.bind_device(Some(b"lo"))?;
        }
        if kind == Type::STREAM {
            socket.set_reuse_address(true)?;
            // Accepted sockets inherit these. If the agent dies they are reset, so that a stream
            // that was cut short cannot pass for a whole one.
            socket.set_tcp_nodelay(true)?;
            socket.set_linger(Some(Duration::ZERO))?;
        }
        socket.bind(&address.into())?;
        if kind == Type::STREAM {
            socket.listen(4096)?;
        }
        let bound = socket.local_addr()?.as_socket().ok_or(io::ErrorKind::InvalidData)?;
        Ok((socket, bound))
    };
    open(wanted.get()).or_else(|_: io::Error| open(0))
}

fn address_changes(netns: &Netns) -> io::Result<Readable<Socket>> {
    let (domain, kind) = (Domain::from(libc::AF_NETLINK), Type::DGRAM.nonblocking());
    let socket = netns.enter(|| Socket::new(domain, kind, Some(libc::NETLINK_ROUTE.into())))?;
    let groups = (libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR) as u32;
    nix::sys::socket::bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
    readable(socket)
}

/// A sandbox's own addresses are left untouched, so the controller must hear when they change.
async fn follow_addresses(service: Arc<Service>, changes: Readable<Socket>) {
    loop {
        // Only the fact of a message matters. An error means that some were lost, which says the same.
        let discard = |socket: &Owner<Socket>| io::Read::read(&mut &socket.0, &mut [0; 1]);
        let _ = changes.async_io(Interest::READABLE, discard).await;
        service.node.nudge(&service.sandbox);
        tokio::task::yield_now().await;
    }
}
