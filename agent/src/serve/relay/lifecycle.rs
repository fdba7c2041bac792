//! The task that owns a connection's sockets, from accept or handover to close or handover.

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytemuck::Zeroable;
use culvert_ebpf::{Caller, Counter};
use tokio::net::TcpStream;

use super::buffers::Meter;
use super::connection::Connection;
use super::pump::Pump;
use crate::model::gauge::Permit;
use crate::serve::handover::{PausedConnection, Record, Stream};
use crate::serve::{Service, dns};

/// Dropping these resets the workload's connection, unless its stream has ended cleanly.
enum Sockets {
    Accepted(TcpStream),
    Open(Pump, Instant),
}

/// Takes over an accepted socket.
pub(crate) fn start(
    service: &Arc<Service>,
    stream: TcpStream,
    source: SocketAddr,
    listener: SocketAddr,
) {
    let sandbox = &service.sandbox;
    let source = SocketAddr::new(source.ip(), source.port());
    let Some((destination, caller)) = dialled(service, &stream, source) else { return };
    let Caller { pid, uid, name: process } = caller;
    let synthetic = sandbox.view.borrow().is_synthetic(destination.ip());
    let name = sandbox.names.lock().name_of(destination.ip());
    let record = Record {
        pid,
        uid,
        process,
        source,
        listener,
        destination,
        name,
        synthetic,
        hello: Vec::new(),
        server_name: None,
        stream: None,
    };
    let mut connection = Connection::new(service, &record);
    match service.admit() {
        Some(permits) => spawn(connection, Sockets::Accepted(stream), permits),
        None => {
            let refusal = connection.over(Counter::LimitConnections, "open connections");
            connection.refuse(refusal);
        }
    }
}

/// Where an accepted connection was going, and who dialled it.
fn dialled(
    service: &Service,
    stream: &TcpStream,
    source: SocketAddr,
) -> Option<(SocketAddr, Caller)> {
    // In a gateway the socket has the dialled address itself, and no process is known.
    if service.gateway.is_some() {
        let to = stream.local_addr().ok()?;
        return Some((SocketAddr::new(to.ip(), to.port()), Caller::zeroed()));
    }
    // A connection with no entry was not redirected by a hook. One that has closed is dropped too:
    // another process may have reused its port, and the entry would then be that process's.
    let dial = service.node.maps.take_dial(service.sandbox.id, source.into()).ok()??;
    stream.peer_addr().ok().map(|_| (dial.destination.into(), dial.caller))
}

/// Resumes a connection from another agent. It is judged again, but no limit refuses it.
pub(crate) fn resume(
    service: &Arc<Service>,
    PausedConnection { record, sockets }: PausedConnection,
) -> io::Result<()> {
    let connection = Connection::new(service, &record);
    let mut streams = sockets.into_iter().map(|socket| TcpStream::from_std(socket.into()));
    let mut next = || streams.next().ok_or(io::ErrorKind::InvalidData)?;
    let sockets = match record.stream {
        None => Sockets::Accepted(next()?),
        Some(Stream { milliseconds, out, back, .. }) => {
            let began = Instant::now().checked_sub(Duration::from_millis(milliseconds));
            let pump = Pump::resume(next()?, next()?, out, back);
            Sockets::Open(pump, began.unwrap_or_else(Instant::now))
        }
    };
    let (own, all) = (&service.sandbox.usage.connections, &service.node.connections);
    spawn(connection, sockets, (own.force(), all.force()));
    Ok(())
}

fn spawn(mut connection: Connection, sockets: Sockets, permits: (Permit, Permit)) {
    let service = Arc::clone(&connection.service);
    let (stop, mut sockets) = (service.stop.clone(), Some(sockets));
    service.sandbox.show_relayed();
    let task = async move {
        let stopped = stop.run_until_cancelled(run(&mut connection, &mut sockets)).await.is_none();
        if let Some(sockets) = sockets.filter(|_| stopped) {
            connection.service.pause(|| pause(&connection, sockets));
        }
        drop(permits);
        connection.service.sandbox.show_relayed();
        if !stopped {
            connection.service.spare.replace_taken(&connection.service.netns);
        }
    };
    service.tasks.spawn_on(task, &service.worker);
}

/// This may be cancelled at any await. `sockets` then holds all that another agent needs to resume.
async fn run(connection: &mut Connection, sockets: &mut Option<Sockets>) {
    let mut meter = Meter::new(&connection.service);
    if let Some(Sockets::Accepted(stream)) = sockets {
        if !meter.charge_unread(&connection.service) {
            let refusal = connection.over(Counter::LimitBuffers, "unread data");
            return connection.refuse(refusal);
        }
        // These futures are boxed, so that an open connection does not keep their memory.
        if connection.is_dns() {
            return Box::pin(dns::serve_tcp(&connection.service, stream)).await;
        }
        let (upstream, early) = match Box::pin(connection.open(stream)).await {
            Ok(opened) => opened,
            Err(refusal) => return connection.refuse(refusal),
        };
        if let Some(Sockets::Accepted(stream)) = sockets.take() {
            let pump = Pump::new(stream, upstream, connection.take_hello(), early);
            *sockets = Some(Sockets::Open(pump, Instant::now()));
        }
    }
    if let Some(Sockets::Open(pump, began)) = sockets {
        meter.charge(0, &connection.service);
        connection.carry(pump, &mut meter, *began).await;
    }
}

fn pause(connection: &Connection, sockets: Sockets) -> io::Result<PausedConnection> {
    let (streams, open) = match sockets {
        Sockets::Accepted(stream) => (vec![stream], None),
        Sockets::Open(pump, began) => {
            let (streams, progress) = pump.pause()?;
            (streams.into(), Some((began.elapsed(), progress)))
        }
    };
    let sockets = streams.into_iter().map(|stream| stream.into_std().map(OwnedFd::from));
    Ok(PausedConnection {
        record: connection.record(open),
        sockets: sockets.collect::<io::Result<_>>()?,
    })
}
