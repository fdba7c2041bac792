//! The agent's part in the tunnels that the kernel opens, none of whose bytes it sees.
//!
//! It tells the kernel what each address is called, turns the kernel's [`outcome`] into events, and
//! [`watch`]es for tunnels that have to be cut.

pub mod events;
mod watch;

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::AtomicBool;

use bytemuck::Zeroable;
use culvert_ebpf::{Host, MAX_HOST, Tunnel};
use tokio::sync::Notify;

pub use watch::watch;

use crate::decide::route::{self, Route, Target};
use crate::model::HostUid;
use crate::serve::Service;
use crate::serve::sandbox::View;

/// What one sandbox's news asks of other tasks.
#[derive(Default)]
pub struct Signals {
    /// Makes [`watch`] look at every tunnel.
    pub look: Notify,
    /// The proxy's answers are too long for the kernel.
    pub overlong: AtomicBool,
}

/// Lets the kernel open tunnels to an address, under the name that it has now. The kernel knows no
/// rule by name, so an address to which one could apply is left to the relay.
pub fn offer(service: &Service, view: &View, address: IpAddr, name: Option<&str>) {
    if view.tunnel_key == 0 {
        return;
    }
    let literal = || match address {
        IpAddr::V4(v4) => v4.to_string(),
        IpAddr::V6(v6) => format!("[{v6}]"),
    };
    let (text, limits) = (name.map_or_else(literal, str::to_owned), &service.node.limits);
    let is_plain =
        text.len() <= MAX_HOST && !name.is_some_and(|name| view.rules.index.may_name(name));
    let host = is_plain.then(|| {
        let mut host = Host {
            key: view.tunnel_key,
            max_open: limits.max_connections.try_into().unwrap_or(u32::MAX),
            max_unanswered: limits.max_handshakes.try_into().unwrap_or(u32::MAX),
            length: text.len() as u32,
            timeout: limits.handshake_timeout.as_nanos() as u64,
            ..Host::zeroed()
        };
        bytemuck::bytes_of_mut(&mut host.text)[..text.len()].copy_from_slice(text.as_bytes());
        host
    });
    if let Err(error) = service.node.maps.name_host(service.sandbox.id, address, host.as_ref()) {
        tracing::debug!(%error, "cannot tell the kernel of a host");
    }
}

/// What the workload dialled, by the name that the proxy was given.
fn target(view: &View, tunnel: &Tunnel) -> Target {
    let address = SocketAddr::from(tunnel.destination);
    let authority = tunnel.authority.get(..tunnel.length as usize).unwrap_or_default();
    let host = str::from_utf8(authority).ok().filter(|text| text.parse::<SocketAddr>().is_err());
    let name = host.and_then(|text| Some(text.rsplit_once(':')?.0.into()));
    Target { address, name, synthetic: view.is_synthetic(address.ip()) }
}

/// Where a tunnel would go if it were dialled now.
fn route(view: &View, tunnel: &Tunnel) -> Route {
    route::choose(view, &target(view, tunnel), HostUid(tunnel.caller.uid))
}
