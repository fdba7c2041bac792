//! The agent's listeners inside a sandbox's network namespace.

pub mod dns;
pub mod handover;
pub mod node;
pub mod relay;
pub mod ringbuf;
pub mod sandbox;
pub mod threads;
pub mod tunnels;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytemuck::Zeroable;
use culvert_ebpf::{Listeners, Port};
use futures::FutureExt;
use parking_lot::Mutex;
use socket2::{Socket, Type};
use tokio::net::{TcpListener, UdpSocket};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::host::netns::{self, Changes, Netns};
use crate::model::limits::Permit;
use crate::serve::handover::{PausedConnection, SandboxSockets};
use crate::serve::node::Node;
use crate::serve::sandbox::Sandbox;

/// How long a handover waits for handshakes and look-ups. Later handshakes begin again.
const SETTLE: Duration = Duration::from_millis(250);

/// What a task needs to serve one sandbox.
pub struct Service {
    pub node: Arc<Node>,
    pub sandbox: Arc<Sandbox>,
    pub netns: Arc<Netns>,
    pub spare: relay::sockets::Spare,
    /// Cancelled when the sandbox is no longer served by this agent.
    pub stop: CancellationToken,
    worker: Handle,
    tasks: TaskTracker,
    /// Present once a handover has begun.
    paused: Mutex<Option<Vec<PausedConnection>>>,
}

impl Service {
    /// Runs a task until it ends, or the sandbox is no longer served.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn_heeding_stop(self.stop.clone().run_until_cancelled_owned(task));
    }

    /// Runs a task that ends by itself at [`Service::stop`].
    pub fn spawn_heeding_stop(&self, task: impl Future<Output: Send> + Send + 'static) {
        self.tasks.spawn_on(task, &self.worker);
    }

    /// Room for one more connection, in the sandbox and on the node.
    pub fn admit(&self) -> Option<(Permit, Permit)> {
        let (shared, sandbox) = (self.reserve()?, &self.sandbox);
        let tunnels = sandbox.counters.open_tunnels();
        let own = sandbox
            .usage
            .connections
            .take(self.node.limits.max_connections.saturating_sub(tunnels));
        // The count of tunnels can only be too high, and a look corrects it.
        if own.is_none() && tunnels > 0 {
            sandbox.tunnels.look.notify_one();
        }
        Some((own?, shared))
    }

    /// Room for two more descriptors. A sandbox may hold twice what is still free, so that it can
    /// never take the last ones.
    pub fn reserve(&self) -> Option<Permit> {
        let (node, usage) = (&self.node, &self.sandbox.usage);
        let free = node.connection_budget.saturating_sub(node.connections.get());
        let is_fair = usage.connections.get() + usage.handshakes.get() < 2 * free;
        node.connections.take(if is_fair { node.connection_budget } else { 0 })
    }

    /// Keeps a stopped connection for the next agent, if there is one.
    pub fn pause(&self, connection: impl FnOnce() -> io::Result<PausedConnection>) {
        if let Some(paused) = &mut *self.paused.lock() {
            let lost =
                |error: &io::Error| tracing::warn!(%error, "a connection is not handed over");
            paused.extend(connection().inspect_err(lost));
        }
    }
}

enum Listener {
    Tcp(Arc<TcpListener>, SocketAddr),
    Udp(Arc<UdpSocket>),
}

/// Dropping this closes the listeners, and every connection that they accepted.
pub struct Serving {
    pub service: Arc<Service>,
    pub ports: Listeners,
    /// The kernel's id for the namespace.
    pub cookie: u64,
    listeners: Vec<Listener>,
    /// Cancelled when the listeners are no longer read. What comes then waits in their queues.
    intake: CancellationToken,
    /// What was handed over, until [`Serving::open`].
    waiting: Option<Vec<PausedConnection>>,
}

impl Serving {
    /// Takes the listeners that were handed over. Otherwise it listens on the `wanted` ports where
    /// they are free, since sockets may be connected to them from before a restart, and on any
    /// others where the workload has taken them.
    pub fn start(
        node: &Arc<Node>,
        sandbox: &Arc<Sandbox>,
        netns: Arc<Netns>,
        wanted: Listeners,
    ) -> io::Result<Self> {
        let worker = node.threads.assign();
        let _runtime = worker.enter();
        let changes = Changes::of(&netns)?;
        let cookie = netns.cookie()?;
        let is_here = |socket: &OwnedFd| netns::cookie(socket).is_ok_and(|found| found == cookie);
        let owned = node.handover.lock().remove(&sandbox.id);
        let owned = owned.filter(|own| own.listeners.iter().all(is_here)).unwrap_or_default();
        let mut given: Vec<Socket> = owned.listeners.into_iter().map(Socket::from).collect();

        let (node, sandbox) = (Arc::clone(node), Arc::clone(sandbox));
        let (spare, stop, tasks, paused) = Default::default();
        let worker = worker.clone();
        let service =
            Arc::new(Service { node, sandbox, netns, spare, stop, worker, tasks, paused });
        let mut listeners = Vec::new();
        let mut listen = |address: IpAddr, wanted, kind| {
            let fits = |socket: &mut Socket| {
                local(socket).is_ok_and(|own| own.ip() == address)
                    && socket.r#type().is_ok_and(|own| own == kind)
            };
            let given = given.extract_if(.., fits).next();
            let socket = given.map_or_else(|| bind(&service.netns, address, wanted, kind), Ok)?;
            let bound = local(&socket)?;
            listeners.push(match kind {
                Type::STREAM => Listener::Tcp(TcpListener::from_std(socket.into())?.into(), bound),
                _ => Listener::Udp(UdpSocket::from_std(socket.into())?.into()),
            });
            io::Result::Ok(Port::new(bound.port()))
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
        service.spawn(follow_addresses(Arc::clone(&service), changes));
        let (intake, waiting) = (service.stop.child_token(), Some(owned.connections));
        Ok(Self { service, ports, cookie, listeners, intake, waiting })
    }

    /// Begins to accept, to answer, and to carry what was handed over. A second call does nothing.
    pub fn open(&mut self) {
        let Some(waiting) = self.waiting.take() else { return };
        let _runtime = self.service.worker.enter();
        for paused in waiting {
            if let Err(error) = relay::resume(&self.service, paused) {
                tracing::warn!(%error, "a connection that was handed over is lost");
            }
        }
        let watch = self
            .service
            .stop
            .clone()
            .run_until_cancelled_owned(tunnels::watch(Arc::clone(&self.service)));
        self.service.tasks.spawn_on(watch, &self.service.node.threads.background);
        for listener in &self.listeners {
            let service = Arc::clone(&self.service);
            let task = match listener {
                Listener::Tcp(socket, at) => {
                    relay::accept(service, Arc::clone(socket), *at).boxed()
                }
                Listener::Udp(socket) => dns::serve_udp(service, Arc::clone(socket)).boxed(),
            };
            self.service.spawn_heeding_stop(self.intake.clone().run_until_cancelled_owned(task));
        }
    }

    /// Stops serving, and keeps every socket open.
    pub async fn pause(mut self) -> SandboxSockets {
        let (service, began) = (Arc::clone(&self.service), Instant::now());
        self.intake.cancel();
        while service.sandbox.usage.handshakes.get() > 0 && began.elapsed() < SETTLE {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        *service.paused.lock() = Some(self.waiting.take().unwrap_or_default());
        service.stop.cancel();
        service.tasks.close();
        service.tasks.wait().await;
        // No task is left, so these are the last references.
        let unregister = |listener| match listener {
            Listener::Tcp(socket, _) => Some(Arc::into_inner(socket)?.into_std().ok()?.into()),
            Listener::Udp(socket) => Some(Arc::into_inner(socket)?.into_std().ok()?.into()),
        };
        let listeners = self.listeners.drain(..).filter_map(unregister).collect();
        SandboxSockets { listeners, connections: service.paused.lock().take().unwrap_or_default() }
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        self.service.stop.cancel();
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
        // No hook holds the agent's sockets, so no reply of theirs may find another way out.
        // IPv6 would then have no route to the sandbox's own addresses. There the backstop drops
        // whatever comes from any other.
        if address.is_ipv4() {
            socket.bind_device(Some(b"lo"))?;
        }
        if kind == Type::STREAM {
            socket.set_reuse_address(true)?;
            // Accepted sockets inherit the options.
            relay::sockets::tune(&socket, address)?;
        }
        socket.bind(&address.into())?;
        if kind == Type::STREAM {
            socket.listen(4096)?;
        }
        Ok(socket)
    };
    open(wanted.get()).or_else(|_: io::Error| open(0))
}

/// A sandbox's own addresses are left untouched and its interfaces guarded, so the controller must
/// hear when either change.
async fn follow_addresses(service: Arc<Service>, changes: Changes) {
    loop {
        changes.next().await;
        service.node.wake(&service.sandbox);
    }
}
