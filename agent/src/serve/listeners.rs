//! The agent's listeners inside a sandbox's network namespace, or in its gateway.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytemuck::Zeroable;
use culvert_ebpf::{Listeners, Port};
use futures::FutureExt;
use socket2::{Socket, Type};
use tokio::net::{TcpListener, UdpSocket};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::gateway::{self, Gateway};
use super::handover::{PausedConnection, SandboxSockets};
use super::node::Node;
use super::sandbox::Sandbox;
use super::{Service, dns, relay, tunnels};
use crate::host::netns::{self, Changes, Netns};

/// How long a handover waits for handshakes and look-ups. The next agent repeats unfinished handshakes.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(250);

enum Listener {
    Tcp(Arc<TcpListener>, SocketAddr),
    Udp(Arc<UdpSocket>),
}

/// Dropping this closes the listeners, and every connection that they accepted.
pub(crate) struct Serving {
    _stop: DropGuard,
    pub service: Arc<Service>,
    /// Where the hooks find the listeners. Those in a gateway are out of their reach.
    pub ports: Listeners,
    /// The kernel's id for the sandbox's network namespace.
    pub cookie: u64,
    listeners: Vec<Listener>,
    /// Cancelling this stops reading the listeners. New traffic then waits in their queues.
    accepting: CancellationToken,
    /// The connections that were handed over. [`Serving::open`] resumes them.
    inherited: Option<Vec<PausedConnection>>,
}

impl Serving {
    /// Uses the listeners that were handed over, if there are any. Otherwise it binds the `wanted`
    /// ports, since the workload's sockets may still be connected to them from before a restart. If
    /// the workload has taken one of those ports, it binds any free port instead.
    pub(crate) fn start(
        node: &Arc<Node>,
        sandbox: &Arc<Sandbox>,
        netns: Arc<Netns>,
        wanted: Listeners,
        gateway: Option<Gateway>,
    ) -> io::Result<Self> {
        let worker = node.threads.assign();
        let _runtime = worker.enter();
        let changes = Changes::of(&netns)?;
        let cookie = netns.cookie()?;
        let (netns, gateway) = gateway.map_or((netns, None), |own| (own.netns, Some(own.link)));
        let here = netns.cookie()?;
        let is_here = |socket: &OwnedFd| netns::cookie(socket).is_ok_and(|found| found == here);
        let handed_over = node.handover.lock().remove(&sandbox.id);
        let handed_over =
            handed_over.filter(|own| own.listeners.iter().all(is_here)).unwrap_or_default();
        let mut sockets: Vec<Socket> =
            handed_over.listeners.into_iter().map(Socket::from).collect();

        let (node, sandbox) = (Arc::clone(node), Arc::clone(sandbox));
        let (spare, stop, tasks, paused) = Default::default();
        let worker = worker.clone();
        let service =
            Arc::new(Service { node, sandbox, netns, gateway, spare, stop, worker, tasks, paused });
        service.sandbox.table.lock().serve_with(&service);
        let mut listeners = Vec::new();
        let mut listen = |address: IpAddr, wanted, kind| {
            let address = gateway.map_or(address, |_| gateway::listening_address(address, kind));
            let fits = |socket: &mut Socket| {
                local(socket).is_ok_and(|own| own.ip() == address)
                    && socket.r#type().is_ok_and(|own| own == kind)
            };
            let found = sockets.extract_if(.., fits).next();
            let socket = match (found, gateway) {
                (Some(socket), _) => socket,
                (None, Some(_)) => gateway::bind(&service.netns, address, kind)?,
                (None, None) => bind(&service.netns, address, wanted, kind)?,
            };
            let bound = local(&socket)?;
            listeners.push(match kind {
                Type::STREAM => Listener::Tcp(TcpListener::from_std(socket.into())?.into(), bound),
                _ => {
                    service.node.maps.dns.mark_listener(&socket)?;
                    Listener::Udp(UdpSocket::from_std(socket.into())?.into())
                }
            });
            io::Result::Ok(gateway.map_or(Port::new(bound.port()), |_| Port::NONE))
        };
        let (v4, v6) = (Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into());
        let ports = Listeners {
            tcp4: listen(v4, wanted.tcp4, Type::STREAM)?,
            udp4: listen(v4, wanted.udp4, Type::DGRAM)?,
            // A node may have no IPv6. The hooks refuse what would need these.
            tcp6: listen(v6, wanted.tcp6, Type::STREAM).unwrap_or(Port::NONE),
            udp6: listen(v6, wanted.udp6, Type::DGRAM).unwrap_or(Port::NONE),
            ..Listeners::zeroed()
        };
        service.spawn(&service.worker, watch_interfaces(Arc::clone(&service), changes));
        let (accepting, inherited) = (service.stop.child_token(), Some(handed_over.connections));
        let _stop = service.stop.clone().drop_guard();
        Ok(Self { _stop, service, ports, cookie, listeners, accepting, inherited })
    }

    /// Starts accepting and answering, and resumes the inherited connections. A second call does
    /// nothing.
    pub(crate) fn open(&mut self) {
        let Some(inherited) = self.inherited.take() else { return };
        let _runtime = self.service.worker.enter();
        for paused in inherited {
            if let Err(error) = relay::resume(&self.service, paused) {
                tracing::warn!(%error, "a connection that was handed over is lost");
            }
        }
        let Service { node, worker, tasks, .. } = &*self.service;
        self.service.spawn(&node.threads.background, tunnels::watch(Arc::clone(&self.service)));
        self.service
            .spawn(&node.threads.background, super::hellos::watch(Arc::clone(&self.service)));
        self.service.spawn(worker, dns::local::follow(Arc::clone(&self.service)));
        self.service.spawn(worker, dns::cache::follow(Arc::clone(&self.service)));
        self.service.spawn(worker, dns::proxy_name::follow(Arc::clone(&self.service)));
        for listener in &self.listeners {
            let service = Arc::clone(&self.service);
            let task = match listener {
                Listener::Tcp(socket, at) => {
                    relay::accept(service, Arc::clone(socket), *at).boxed()
                }
                Listener::Udp(socket) => dns::serve_udp(service, Arc::clone(socket)).boxed(),
            };
            tasks.spawn_on(self.accepting.clone().run_until_cancelled_owned(task), worker);
        }
    }

    /// Stops serving, and keeps every socket open.
    pub(crate) async fn pause(self) -> SandboxSockets {
        let (service, began) = (Arc::clone(&self.service), Instant::now());
        self.accepting.cancel();
        while service.sandbox.usage.handshakes.get() > 0 && began.elapsed() < DRAIN_TIMEOUT {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        *service.paused.lock() = Some(self.inherited.unwrap_or_default());
        service.stop.cancel();
        service.tasks.close();
        service.tasks.wait().await;
        // No task is left, so these are the last references.
        let unregister = |listener| match listener {
            Listener::Tcp(socket, _) => Some(Arc::into_inner(socket)?.into_std().ok()?.into()),
            Listener::Udp(socket) => Some(Arc::into_inner(socket)?.into_std().ok()?.into()),
        };
        let listeners = self.listeners.into_iter().filter_map(unregister).collect();
        SandboxSockets { listeners, connections: service.paused.lock().take().unwrap_or_default() }
    }
}

fn local(socket: &Socket) -> io::Result<SocketAddr> {
    Ok(socket.local_addr()?.as_socket().ok_or(io::ErrorKind::InvalidData)?)
}

fn bind(netns: &Netns, address: IpAddr, wanted: Port, kind: Type) -> io::Result<Socket> {
    let open = |port| {
        let address = SocketAddr::new(address, port);
        let socket = netns.socket(address, kind)?;
        // The runtime may not have brought loopback up yet.
        socket.set_freebind_v4(true)?;
        // No hook checks the agent's sockets, so they are bound to loopback to keep their replies
        // from leaving the sandbox. An IPv6 socket would then have no route to the sandbox's own
        // addresses, so for IPv6 the backstop instead drops packets from any other source address.
        if address.is_ipv4() {
            socket.bind_device(Some(b"lo"))?;
        }
        socket.set_reuse_address(kind == Type::STREAM)?;
        listen(socket, address, kind)
    };
    open(wanted.get()).or_else(|_: io::Error| open(0))
}

pub(super) fn listen(socket: Socket, address: SocketAddr, kind: Type) -> io::Result<Socket> {
    socket.bind(&address.into())?;
    if kind == Type::STREAM {
        // Accepted sockets inherit the options.
        relay::sockets::tune(&socket, address)?;
        socket.listen(4096)?;
    }
    Ok(socket)
}

/// Wakes the controller when the sandbox's addresses or interfaces change. Traffic to its own
/// addresses is let through, and its interfaces are guarded, so both must be up to date.
async fn watch_interfaces(service: Arc<Service>, changes: Changes) {
    loop {
        changes.next().await;
        service.node.wake(&service.sandbox);
    }
}
