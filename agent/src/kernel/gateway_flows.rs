//! Each fenced sandbox's tables of connections: those that are translated or held, and its tunnels.

use std::io;
use std::time::Duration;

use anyhow::Result;
use aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_HASH;
use bytemuck::Pod;
use culvert_ebpf::{
    GatewayFlow, GatewayKey, GatewayTunnel, MAX_GATEWAY_FLOWS, NamedFlow, TcpState, named, phase,
};

use super::Pins;
use super::sys::{Map, PerSandbox};
use crate::model::CgroupId;

pub(crate) struct GatewayFlows {
    flows: PerSandbox<GatewayKey, GatewayFlow>,
    tunnels: PerSandbox<u32, GatewayTunnel>,
}

impl GatewayFlows {
    pub(super) fn open(pins: &Pins) -> Result<Self> {
        let (kind, capacity) = (BPF_MAP_TYPE_HASH, MAX_GATEWAY_FLOWS);
        Ok(Self {
            flows: PerSandbox::open(&pins.map("GATEWAY_FLOWS"), kind, capacity)?,
            tunnels: PerSandbox::open(&pins.map("GATEWAY_TUNNELS"), kind, capacity)?,
        })
    }

    pub(super) fn ensure(&self, sandbox: CgroupId) -> io::Result<()> {
        self.flows.ensure(sandbox.0).and_then(|()| self.tunnels.ensure(sandbox.0))
    }

    pub(super) fn forget(&self, gone: impl Fn(CgroupId) -> bool) -> io::Result<()> {
        let gone = |id| gone(CgroupId(id));
        self.flows.forget(gone).and(self.tunnels.forget(gone))
    }

    /// The translated connections that have not ended.
    pub(crate) fn live(&self, sandbox: CgroupId) -> io::Result<Vec<NamedFlow>> {
        let Some(table) = self.flows.of(sandbox.0)? else { return Ok(Vec::new()) };
        let flows = entries(&table)?.into_iter().map(|(_, entry)| entry.flow);
        let is_live = |flow: &NamedFlow| matches!(flow.state, named::CONNECTING | named::OPEN);
        Ok(flows.filter(|flow| flow.sandbox == sandbox.0 && is_live(flow)).collect())
    }

    /// The tunnels that have not ended.
    pub(crate) fn tunnels(&self, sandbox: CgroupId) -> io::Result<Vec<GatewayTunnel>> {
        let Some(table) = self.tunnels.of(sandbox.0)? else { return Ok(Vec::new()) };
        let tunnels = entries(&table)?.into_iter().map(|(_, entry)| entry);
        Ok(tunnels.filter(|entry| entry.tunnel.phase != phase::IDLE).collect())
    }

    /// Removes the translated connections and held handshakes that have gone silent.
    pub(crate) fn expire(&self, sandbox: CgroupId, now: Duration) -> io::Result<()> {
        let Some(table) = self.flows.of(sandbox.0)? else { return Ok(()) };
        let mut expired = entries(&table)?;
        expired.retain(|(_, entry)| expiry(&entry.tcp, entry.flow.state == named::OPEN) < now);
        expired.iter().try_for_each(|(key, _)| table.remove(key))
    }
}

fn entries<K: Pod, V: Pod>(table: &Map<K, V>) -> io::Result<Vec<(K, V)>> {
    let keys = table.keys(2 * MAX_GATEWAY_FLOWS)?.into_iter();
    keys.filter_map(|key| table.get(&key).map(|entry| Some((key, entry?))).transpose()).collect()
}

/// When a silent connection is given up, on the monotonic clock. An open one gets as long as in Linux's
/// conntrack.
pub(super) fn expiry(tcp: &TcpState, is_open: bool) -> Duration {
    let lifetime = match is_open {
        true if tcp.streams.iter().all(|stream| stream.has_fin == 0) => {
            Duration::from_hours(5 * 24)
        }
        true => Duration::from_hours(1),
        false => Duration::from_mins(3),
    };
    Duration::from_nanos(tcp.seen) + lifetime
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;

    use super::*;

    #[test]
    fn an_idle_connection_is_kept_longer_than_a_closing_one_or_a_handshake() {
        let mut tcp = TcpState::zeroed();
        let (handshake, open) = (expiry(&tcp, false), expiry(&tcp, true));
        tcp.streams[1].has_fin = 1;
        assert!(handshake < expiry(&tcp, true) && expiry(&tcp, true) < open);
        // Linux gives up on a SYN after 127 s.
        assert!(handshake > Duration::from_secs(127));
    }
}
