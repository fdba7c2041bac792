//! The agent's part in the tunnels that the kernel opens. It sees none of their bytes.
//!
//! It gives the kernel each address's name, acts on the outcomes that the kernel reports, and
//! [`watch`]es for tunnels that have to be cut.

pub(crate) mod confirm;
pub mod events;
mod watch;

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};

use bytemuck::Zeroable;
use culvert_ebpf::{BadAnswer, Host, MAX_HOST, Tunnel, outcome};
use tokio::sync::Notify;

pub(crate) use watch::watch;

use crate::decide::Decision;
use crate::model::HostUid;
use crate::serve::Service;
use crate::serve::dns::proxy_name;
use crate::serve::node::Node;
use crate::serve::sandbox::{Sandbox, View};

/// Signals from one sandbox's tunnel records to other tasks.
#[derive(Default)]
pub(crate) struct Signals {
    /// Makes [`watch`] check every tunnel.
    pub rescan: Notify,
    /// The proxy's answers are too long for the kernel.
    pub overlong: AtomicBool,
    /// `proxy.confirm` has been in effect. This is never cleared, since a connection that began under
    /// it may still be waiting.
    pub has_confirmed: AtomicBool,
}

/// Lets the kernel open tunnels to an address, under the name that it has now. `is_ruled` says that
/// a rule's `hosts` may cover one of its names.
pub(super) fn offer(
    service: &Service,
    view: &View,
    address: IpAddr,
    name: Option<&str>,
    is_ruled: bool,
) {
    if view.tunnel_key == 0 {
        return;
    }
    let literal = || match address {
        IpAddr::V4(v4) => v4.to_string(),
        IpAddr::V6(v6) => format!("[{v6}]"),
    };
    let (text, limits) = (name.map_or_else(literal, str::to_owned), &service.node.limits);
    let real = Some(address).filter(|address| !view.is_synthetic(*address));
    let is_plain = text.len() <= MAX_HOST && !view.rules.checks_address(real);
    let host = is_plain.then(|| {
        let mut host = Host {
            key: view.tunnel_key,
            max_open: limits.max_connections.try_into().unwrap_or(u32::MAX),
            max_unanswered: limits.max_handshakes.try_into().unwrap_or(u32::MAX),
            length: text.len() as u32,
            is_ruled: is_ruled.into(),
            timeout: limits.handshake_timeout.as_nanos() as u64,
            ..Host::zeroed()
        };
        bytemuck::bytes_of_mut(&mut host.text)[..text.len()].copy_from_slice(text.as_bytes());
        host
    });
    service.sandbox.table.lock().set_host(service, address, host.as_ref());
}

/// Handles the record of a tunnel that opened or ended.
pub(super) fn on_outcome(node: &Node, sandbox: &Sandbox, tunnel: &Tunnel) {
    let view = sandbox.view();
    if tunnel.outcome == outcome::OPENED {
        // As in the relay, a dial keeps its synthetic address from being given to another name.
        sandbox.names.lock().name_of(tunnel.destination.address.into());
        node.metrics.handshake_seconds.observe(events::age(tunnel).as_secs_f64());
        // The rules may have changed since the hook decided.
        if route(&view, tunnel).denial().is_some() {
            sandbox.tunnels.rescan.notify_one();
        }
    }
    if matches!(tunnel.outcome, outcome::UNREACHABLE | outcome::TIMED_OUT) {
        proxy_name::note_unreachable(node, sandbox, tunnel.proxy.into());
    }
    if matches!(tunnel.outcome, outcome::ABANDONED | outcome::TIMED_OUT) {
        confirm::abort_abandoned(sandbox, tunnel);
    }
    node.events.publish(&sandbox.history, events::describe(&view, tunnel));
}

/// Handles the record of a tunnel whose proxy refused it, or gave an answer that cannot be used.
pub(super) fn on_bad_answer(node: &Node, sandbox: &Sandbox, record: &BadAnswer) {
    let (view, tunnel) = (sandbox.view(), &record.tunnel);
    // This comes first, since it reads the executable of a process that may exit once it is reset.
    let event = events::describe_answer(&view, record);
    match tunnel.outcome {
        outcome::REFUSED if tunnel.proxy.address.is_loopback() => {
            view.abort(tunnel.proxy, tunnel.source, 0, record.socket);
        }
        outcome::OVERLONG if !sandbox.tunnels.overlong.swap(true, Ordering::Relaxed) => {
            node.wake(sandbox);
        }
        _ => {}
    }
    node.events.publish(&sandbox.history, event);
}

/// The name that the proxy was given, unless it was given an address.
fn name(tunnel: &Tunnel) -> Option<&str> {
    let authority = str::from_utf8(tunnel.authority.get(..tunnel.length as usize)?).ok()?;
    authority.parse::<SocketAddr>().is_err().then_some(authority.rsplit_once(':')?.0)
}

/// Where a tunnel would go if it were dialled now.
fn route(view: &View, tunnel: &Tunnel) -> Decision {
    let to = SocketAddr::from(tunnel.destination);
    let address = Some(to.ip()).filter(|address| !view.is_synthetic(*address));
    view.route(address, name(tunnel), to.port(), HostUid(tunnel.caller.uid))
}
