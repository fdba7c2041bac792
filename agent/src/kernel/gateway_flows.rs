//! Each fenced sandbox's table of translated connections and held handshakes.

use std::io;
use std::time::Duration;

use anyhow::Result;
use aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_HASH;
use culvert_ebpf::{Address, GatewayFlow, GatewayKey, MAX_GATEWAY_FLOWS, NamedFlow, named};

use super::Pins;
use super::sys::{Map, PerSandbox};
use crate::model::CgroupId;

pub(crate) struct GatewayFlows(PerSandbox<GatewayKey, GatewayFlow>);

impl GatewayFlows {
    pub(super) fn open(pins: &Pins) -> Result<Self> {
        PerSandbox::open(&pins.map("GATEWAY_FLOWS"), BPF_MAP_TYPE_HASH, MAX_GATEWAY_FLOWS).map(Self)
    }

    pub(super) fn ensure(&self, sandbox: CgroupId) -> io::Result<()> {
        self.0.ensure(sandbox.0)
    }

    pub(super) fn forget(&self, gone: impl Fn(CgroupId) -> bool) -> io::Result<()> {
        self.0.forget(|id| gone(CgroupId(id)))
    }

    /// The translated connections that have not ended.
    pub(crate) fn live(&self, sandbox: CgroupId) -> io::Result<Vec<NamedFlow>> {
        let Some(table) = self.0.of(sandbox.0)? else { return Ok(Vec::new()) };
        let flows = entries(&table)?.into_iter().map(|(_, entry)| entry.flow);
        Ok(flows.filter(|flow| flow.sandbox == sandbox.0 && is_live(flow)).collect())
    }

    /// Stops translating a connection's outgoing packets, so that the next one is answered with a
    /// reset. Returns its last state, unless it has ended already.
    pub(crate) fn revoke(&self, flow: &NamedFlow) -> io::Result<Option<NamedFlow>> {
        let Some(table) = self.0.of(flow.sandbox)? else { return Ok(None) };
        let key =
            GatewayKey { ports: [flow.source.port, flow.dialled.port], held: Address([0; 4]) };
        let is_same =
            |entry: &GatewayFlow| entry.flow.socket == flow.socket && is_live(&entry.flow);
        let Some(mut entry) = table.get(&key)?.filter(is_same) else { return Ok(None) };
        entry.flow.state = named::BROKEN;
        table.insert(&key, &entry).map(|()| Some(entry.flow))
    }

    /// Removes the entries whose connections have gone silent. `now` is on the monotonic clock.
    pub(crate) fn expire(&self, sandbox: CgroupId, now: Duration) -> io::Result<()> {
        let Some(table) = self.0.of(sandbox.0)? else { return Ok(()) };
        let mut expired = entries(&table)?;
        expired.retain(|(_, entry)| Duration::from_nanos(entry.seen) + lifetime(entry) < now);
        expired.iter().try_for_each(|(key, _)| table.remove(key))
    }
}

fn entries(table: &Map<GatewayKey, GatewayFlow>) -> io::Result<Vec<(GatewayKey, GatewayFlow)>> {
    let keys = table.keys(2 * MAX_GATEWAY_FLOWS)?.into_iter();
    keys.filter_map(|key| table.get(&key).map(|entry| Some((key, entry?))).transpose()).collect()
}

fn is_live(flow: &NamedFlow) -> bool {
    matches!(flow.state, named::CONNECTING | named::OPEN)
}

/// How long an entry outlasts its last packet. An open connection gets as long as in Linux's conntrack.
fn lifetime(entry: &GatewayFlow) -> Duration {
    match entry.flow.state {
        named::OPEN if entry.fins.iter().all(|fin| fin.is_sent == 0) => {
            Duration::from_hours(5 * 24)
        }
        named::OPEN => Duration::from_hours(1),
        _ => Duration::from_mins(3),
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;

    use super::*;

    #[test]
    fn an_idle_connection_is_kept_longer_than_a_closing_one_or_a_handshake() {
        let mut entry = GatewayFlow::zeroed();
        let handshake = lifetime(&entry);
        entry.flow.state = named::OPEN;
        let open = lifetime(&entry);
        entry.fins[1].is_sent = 1;
        assert!(handshake < lifetime(&entry) && lifetime(&entry) < open);
        // Linux gives up on a SYN after 127 s.
        assert!(handshake > Duration::from_secs(127));
    }
}
