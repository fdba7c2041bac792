//! The tunnels that the kernel has opened.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::{fs, io};

use culvert_ebpf::{Config, Tunnel, phase};

use super::Pins;
use super::sys::Map;
use super::tc::{Filter, LOOPBACK};
use crate::host::netns::Netns;
use crate::host::sockets;
use crate::model::CgroupId;

/// A tunnel that has not ended, and the cookie of the workload's socket.
pub(crate) struct LiveTunnel {
    pub tunnel: Tunnel,
    pub cookie: u64,
}

impl LiveTunnel {
    /// Aborts both sockets. The proxy's is first, so that the workload sees a reset.
    pub(crate) fn reset(&self, netns: &Netns) -> io::Result<()> {
        let (source, proxy): (SocketAddr, _) =
            (self.tunnel.source.into(), self.tunnel.proxy.into());
        if let Some(cookie) = sockets::cookie_of(netns, proxy, source)? {
            // Some kernels cannot abort a socket that its owner has closed.
            let _ = sockets::abort(netns, proxy, source, cookie);
        }
        sockets::abort(netns, source, proxy, self.cookie)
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
        Ok(tunnel.map(|tunnel| LiveTunnel { tunnel, cookie }).filter(is_live))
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
