//! The maps of the programs that answer DNS.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};

use anyhow::Result;
use bytemuck::Zeroable;
use culvert_ebpf::{DnsEntry, DnsKey, DnsSocket, MAX_DNS_NAMES};

use super::Pins;
use super::sys::Map;
use super::tc::Filter;
use crate::model::CgroupId;
use crate::model::gauge::Gauge;

/// The second is needed only in a network namespace that sandboxes share.
pub(super) const FILTERS: [Filter; 2] = [Filter::AnswerDns, Filter::IsolateDns];

/// Every sandbox's DNS entries. Names are in lower case, with no trailing dot.
pub(crate) struct DnsMaps {
    names: Map<DnsKey, DnsEntry>,
    sockets: Map<RawFd, DnsSocket>,
    /// How many entries the sandboxes hold beyond their guaranteed ones.
    pub lent: Gauge,
}

impl DnsMaps {
    pub(super) fn open(pins: &Pins) -> Result<Self> {
        let (names, sockets) = (pins.map("DNS_NAMES"), pins.map("DNS_SOCKETS"));
        Ok(Self {
            names: Map::open(&names)?,
            sockets: Map::open(&sockets)?,
            lent: Gauge::default(),
        })
    }

    pub(crate) fn get(&self, sandbox: CgroupId, name: &str) -> Option<DnsEntry> {
        self.names.get(&key(sandbox, name)).ok().flatten()
    }

    /// If this fails, the name is left with no entry.
    pub(crate) fn set(&self, sandbox: CgroupId, name: &str, entry: &DnsEntry) {
        if let Err(error) = self.names.insert(&key(sandbox, name), entry) {
            tracing::debug!(%error, "cannot store a DNS answer in the kernel");
            self.remove(sandbox, name);
        }
    }

    pub(crate) fn remove(&self, sandbox: CgroupId, name: &str) {
        if let Err(error) = self.names.remove(&key(sandbox, name)) {
            tracing::warn!(%error, "cannot remove a DNS answer from the kernel");
        }
    }

    /// The names that each sandbox has.
    pub(crate) fn list(&self) -> io::Result<HashMap<CgroupId, Vec<String>>> {
        let mut found = HashMap::<_, Vec<_>>::new();
        for key in self.names.keys(2 * MAX_DNS_NAMES)? {
            found.entry(CgroupId(key.sandbox)).or_default().push(name(&key));
        }
        Ok(found)
    }

    /// Marks one of the agent's UDP listeners, which a sandbox's neighbours then cannot reach.
    pub(crate) fn mark_listener(&self, socket: impl AsFd) -> io::Result<()> {
        let mark = DnsSocket { is_listener: 1, ..DnsSocket::zeroed() };
        self.sockets.insert(&socket.as_fd().as_raw_fd(), &mark)
    }
}

fn key(sandbox: CgroupId, name: &str) -> DnsKey {
    let mut key = DnsKey { sandbox: sandbox.0, ..DnsKey::zeroed() };
    let wire =
        name.split('.').flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes()));
    bytemuck::bytes_of_mut(&mut key.name).iter_mut().zip(wire).for_each(|(to, byte)| *to = byte);
    key
}

fn name(key: &DnsKey) -> String {
    let (mut rest, mut labels) = (bytemuck::bytes_of(&key.name), Vec::new());
    while let [length @ 1..=63, after @ ..] = rest
        && let Some((label, after)) = after.split_at_checked((*length).into())
    {
        labels.push(String::from_utf8_lossy(label));
        rest = after;
    }
    labels.join(".")
}
