//! The agent's part in `proxy.confirm`, under which the kernel holds a connection's SYN-ACK back. In a
//! gateway it always does.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::Ordering;

use culvert_ebpf::Tunnel;
use nix::sys::socket::{setsockopt, sockopt};
use tokio::net::TcpStream;

use crate::host::sockets;
use crate::serve::Service;
use crate::serve::sandbox::Sandbox;

/// Lets the workload's `connect` return, once the relay has opened the upstream for `accepted`.
///
/// The kernel releases the SYN-ACK at the relay's first packet. Switching `TCP_REPAIR` off sends a
/// window probe, which has no data, and so does nothing to a connection that was not held.
pub(crate) fn agree(service: &Service, accepted: &TcpStream) {
    if service.gateway.is_none() && !service.sandbox.tunnels.has_confirmed.load(Ordering::Relaxed) {
        return;
    }
    // That also clears `SO_REUSEADDR`, without which the next agent could not bind the relay's port.
    let probed = setsockopt(accepted, sockopt::TcpRepair, &0)
        .and_then(|()| setsockopt(accepted, sockopt::ReuseAddr, &true));
    if let Err(error) = probed {
        tracing::debug!(%error, "cannot confirm a relayed connection");
    }
}

/// Resets the proxy's end of a tunnel that the workload gave up. A socket that closes while it is
/// connecting sends nothing, so the proxy would find out only when it answers.
pub(super) fn abort_abandoned(sandbox: &Sandbox, tunnel: &Tunnel) {
    if !sandbox.tunnels.has_confirmed.load(Ordering::Relaxed) {
        return;
    }
    let Some(netns) = sandbox.view().netns() else { return };
    let (source, proxy) = (SocketAddr::from(tunnel.source), SocketAddr::from(tunnel.proxy));
    let abort = || -> io::Result<()> {
        let Some(cookie) = sockets::cookie_of(&netns, proxy, source)? else { return Ok(()) };
        // A later connection may have the same ports. It would have a socket at the workload's end.
        match sockets::cookie_of(&netns, source, proxy)? {
            None => sockets::abort(&netns, proxy, source, cookie),
            Some(_) => Ok(()),
        }
    };
    if let Err(error) = abort() {
        tracing::debug!(%error, "cannot abort an abandoned tunnel");
    }
}
