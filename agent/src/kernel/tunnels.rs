//! The tunnels that the kernel has opened.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::time::Duration;
use std::{fs, io};

use culvert_ebpf::{Config, GatewayTunnel, ResetRequest, Tunnel, phase};

use super::sys::Map;
use super::tc::{Filter, LOOPBACK};
use super::{Pins, gateway_flows, gateways};
use crate::host::netns::Netns;
use crate::host::sockets;
use crate::model::CgroupId;

/// A tunnel that has not ended.
pub(crate) struct LiveTunnel {
    pub tunnel: Tunnel,
    /// The cookie of the workload's socket, or under a fence the tunnel's key.
    pub id: u64,
    /// Under a fence, how it is reset, and when it will have been silent for too long.
    fenced: Option<(ResetRequest, Duration)>,
}

impl From<GatewayTunnel> for LiveTunnel {
    fn from(entry: GatewayTunnel) -> Self {
        let (request, expiry) = (entry.reset_request(), gateway_flows::expiry(&entry.tcp, true));
        Self { tunnel: entry.tunnel, id: request.tunnel.into(), fenced: Some((request, expiry)) }
    }
}

impl LiveTunnel {
    /// When it must be reset unless it makes progress, on the monotonic clock.
    pub(crate) fn deadline(&self) -> Option<Duration> {
        let Tunnel { phase, began, timeout, .. } = self.tunnel;
        match phase {
            phase::OPEN => self.fenced.map(|(_, expiry)| expiry),
            _ => Some(Duration::from_nanos(began.saturating_add(timeout))),
        }
    }

    /// Resets both ends, from the sandbox's network namespace or its gateway. The proxy's is first, so
    /// that the workload sees a reset.
    pub(crate) fn reset(&self, netns: &Netns) -> io::Result<()> {
        if let Some((request, _)) = &self.fenced {
            return gateways::reset(netns, request);
        }
        let (source, proxy): (SocketAddr, _) =
            (self.tunnel.source.into(), self.tunnel.proxy.into());
        if let Some(cookie) = sockets::cookie_of(netns, proxy, source)? {
            // Some kernels cannot abort a socket that its owner has closed.
            let _ = sockets::abort(netns, proxy, source, cookie);
        }
        sockets::abort(netns, source, proxy, self.id)
    }
}

/// One item for each TCP socket of the namespace, so that a caller can pause between them.
pub(super) fn list(
    map: &Map<RawFd, Tunnel>,
    netns: &Netns,
    sandbox: CgroupId,
) -> io::Result<impl Iterator<Item = io::Result<Option<LiveTunnel>>> + use<>> {
    let is_live = move |found: &LiveTunnel| {
        found.tunnel.sandbox == sandbox.0 && found.tunnel.phase != phase::IDLE
    };
    Ok(sockets::with_storage(netns, map)?.map(move |socket| {
        let (cookie, tunnel) = socket?;
        Ok(tunnel.map(|tunnel| LiveTunnel { tunnel, id: cookie, fenced: None }).filter(is_live))
    }))
}

/// Resets a sandbox's tunnels, which would otherwise hang once the program is detached.
pub(super) fn reset_all(map: &Map<RawFd, Tunnel>, netns: &Netns, id: CgroupId) -> io::Result<()> {
    list(map, netns, id)?.try_for_each(|found| found?.map_or(Ok(()), |found| found.reset(netns)))
}

/// Resets every tunnel and detaches the program everywhere. This needs no loaded program.
pub(super) fn remove_all(pins: &Pins) -> io::Result<()> {
    if !fs::exists(pins.map("TUNNELS"))? || !fs::exists(pins.map("CONFIGS"))? {
        return Ok(());
    }
    let configs: Map<u64, Config> = Map::open(&pins.map("CONFIGS")).map_err(io::Error::other)?;
    let tunnels = Map::open(&pins.map("TUNNELS")).map_err(io::Error::other)?;
    let namespaces: HashMap<u64, Netns> = Netns::all().collect();
    for id in pins.cgroups() {
        let Some(config) = configs.get(&id.0)? else { continue };
        let netns = namespaces.get(&config.netns);
        let Some(netns) = netns.filter(|netns| !netns.is_the_nodes()) else { continue };
        netns.enter(|| super::dns::FILTERS.iter().try_for_each(|kind| LOOPBACK.remove(*kind)))?;
        let reset = sockets::check_abort(netns).map_or(Ok(()), |()| reset_all(&tunnels, netns, id));
        netns.enter(|| LOOPBACK.remove(Filter::Tunnel)).and(reset)?;
        if config.proxy.interface != 0 {
            super::Uplinks::detach(netns, config.proxy.interface)?;
        }
    }
    Ok(())
}
