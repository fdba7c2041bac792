//! The maps through which the kernel knows names, and the connections that went direct under one.

use std::io;
use std::net::IpAddr;
use std::os::fd::RawFd;

use anyhow::Result;
use bytemuck::Pod;
use culvert_ebpf::{Approval, Host, HostKey, Match, Name, NamedFlow, named};

use super::Pins;
use super::sys::Map;
use crate::host::netns::Netns;
use crate::host::sockets;
use crate::model::CgroupId;

/// A map that is keyed by a sandbox and an address that it dials.
pub(crate) struct ByAddress<V>(Map<HostKey, V>);

impl<V: Pod> ByAddress<V> {
    pub(crate) fn get(&self, sandbox: CgroupId, address: IpAddr) -> Option<V> {
        self.0.get(&HostKey { sandbox: sandbox.0, address: address.into() }).ok()?
    }

    /// Stores an entry, or removes it. An address without one is left to the relay, so a failure to
    /// store removes the old entry too.
    pub(crate) fn set(&self, sandbox: CgroupId, address: IpAddr, value: Option<&V>) {
        let key = HostKey { sandbox: sandbox.0, address: address.into() };
        let failed =
            |error: &io::Error| tracing::debug!(%error, "cannot change a name in the kernel");
        if value.is_none_or(|value| self.0.insert(&key, value).inspect_err(failed).is_err()) {
            let _ = self.0.remove(&key).inspect_err(failed);
        }
    }

    pub(crate) fn keys(&self) -> io::Result<impl Iterator<Item = (CgroupId, IpAddr)> + use<V>> {
        let keys = self.0.keys(2 * self.0.capacity)?.into_iter();
        Ok(keys.map(|key| (CgroupId(key.sandbox), key.address.into())))
    }

    fn forget(&self, gone: impl Fn(CgroupId) -> bool) -> io::Result<()> {
        self.keys()?.filter(|key| gone(key.0)).for_each(|key| self.set(key.0, key.1, None));
        Ok(())
    }
}

pub(crate) struct NameMaps {
    pub hosts: ByAddress<Host>,
    pub names: ByAddress<Name>,
    flows: Map<RawFd, NamedFlow>,
    approvals: Map<Approval, Match>,
}

impl NameMaps {
    pub(super) fn open(pins: &Pins) -> Result<Self> {
        Ok(Self {
            hosts: ByAddress(Map::open(&pins.map("TUNNEL_HOSTS"))?),
            names: ByAddress(Map::open(&pins.map("NAMES"))?),
            flows: Map::open(&pins.map("NAMED_FLOWS"))?,
            approvals: Map::open(&pins.map("APPROVALS"))?,
        })
    }

    pub(super) fn forget(&self, gone: impl Fn(CgroupId) -> bool) -> io::Result<()> {
        self.hosts.forget(&gone).and_then(|()| self.names.forget(gone))
    }

    /// The sandbox's connections that went direct under a name, and have not ended.
    pub(crate) fn flows(
        &self,
        netns: &Netns,
        sandbox: CgroupId,
    ) -> io::Result<impl Iterator<Item = io::Result<NamedFlow>> + use<>> {
        let is_live = move |flow: &NamedFlow| {
            flow.sandbox == sandbox.0 && matches!(flow.state, named::CONNECTING | named::OPEN)
        };
        let sockets = sockets::with_storage(netns, &self.flows)?;
        Ok(sockets.filter_map(move |socket| socket.map(|(_, own)| own.filter(is_live)).transpose()))
    }

    /// Lets a connection go on under a rule of a new generation of its sandbox's configuration.
    pub(crate) fn approve(&self, flow: &NamedFlow, generation: u32, rule: Match) -> io::Result<()> {
        self.approvals
            .insert(&Approval { socket: flow.socket, generation: generation.into() }, &rule)
    }
}
