//! Which entries one sandbox has in the kernel's maps of names. The entries are kept only there, so
//! they outlast the agent.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Weak};

use culvert_ebpf::{Host, Name};
use parking_lot::Mutex;

use super::firewall::Firewall;
use super::resolve::Pending;
use crate::kernel::NameMaps;
use crate::model::CgroupId;
use crate::model::gauge::Gauge;
use crate::model::share::{Quota, Share};
use crate::serve::Service;

/// An entry takes 256 bytes, so 250 sandboxes can hold 6 MiB.
const HOSTS: Quota = Quota { guaranteed: 64, spare: 8192 };
/// An entry takes 1 KiB, so 250 sandboxes can hold 16 MiB.
const NAMES: Quota = Quota { guaranteed: 48, spare: 4096 };

/// What the sandboxes' tables have in common.
#[derive(Default)]
pub(crate) struct Shares {
    lent_hosts: Gauge,
    lent_names: Gauge,
    /// The addresses for which an earlier agent left a host or a name.
    inherited: Mutex<HashMap<CgroupId, [Vec<IpAddr>; 2]>>,
}

impl Shares {
    /// Notes the entries that are in the kernel, for the tables that are made later.
    pub(crate) fn adopt(&self, maps: &NameMaps) -> io::Result<()> {
        let mut inherited = self.inherited.lock();
        maps.hosts.keys()?.for_each(|(id, to)| inherited.entry(id).or_default()[0].push(to));
        maps.names.keys()?.for_each(|(id, to)| inherited.entry(id).or_default()[1].push(to));
        Ok(())
    }

    pub(crate) fn table(&self, maps: &NameMaps, id: CgroupId) -> Table {
        let [old_hosts, old_names] = self.inherited.lock().remove(&id).unwrap_or_default();
        let mut hosts = Share::new(HOSTS, &self.lent_hosts);
        let mut names = Share::new(NAMES, &self.lent_names);
        let evicted = old_hosts.into_iter().filter_map(|to| hosts.insert(to, |_| false));
        evicted.for_each(|to| maps.hosts.set(id, to, None));
        let evicted = old_names.into_iter().filter_map(|to| names.insert(to, |_| false));
        evicted.for_each(|to| maps.names.set(id, to, None));
        Table {
            hosts,
            names,
            service: Weak::new(),
            pending: HashMap::new(),
            firewall: Firewall::default(),
        }
    }
}

pub(crate) struct Table {
    hosts: Share<IpAddr>,
    names: Share<IpAddr>,
    /// For those who have only the sandbox, such as the reader of the kernel's records.
    service: Weak<Service>,
    /// The look-ups that are under way.
    pub(super) pending: HashMap<Arc<str>, Pending>,
    pub(super) firewall: Firewall,
}

impl Table {
    /// The look-ups of an earlier service ended with it.
    pub(crate) fn serve_with(&mut self, service: &Arc<Service>) {
        (self.service, self.pending) = (Arc::downgrade(service), HashMap::new());
    }

    pub(super) fn service(&self) -> Option<Arc<Service>> {
        self.service.upgrade()
    }

    /// Each address that may have an entry in either map, oldest first. It may come twice.
    pub(super) fn addresses(&self) -> Vec<IpAddr> {
        self.names.keys().chain(self.hosts.keys()).copied().collect()
    }

    /// Sets the host that the kernel puts in a CONNECT for an address. `None` leaves it to the relay.
    pub(crate) fn set_host(&mut self, service: &Service, address: IpAddr, host: Option<&Host>) {
        let (map, id) = (&service.node.maps.names.hosts, service.sandbox.id);
        if let Some(evicted) = host.and_then(|_| self.hosts.insert(address, |_| false)) {
            map.set(id, evicted, None);
        }
        map.set(id, address, host);
    }

    pub(super) fn set_name(&mut self, service: &Service, address: IpAddr, name: Option<&Name>) {
        let (map, id) = (&service.node.maps.names.names, service.sandbox.id);
        if let Some(evicted) = name.and_then(|_| self.names.insert(address, |_| false)) {
            map.set(id, evicted, None);
        }
        map.set(id, address, name);
    }
}
