//! The programs that hold a Substrate worker's new actors, and the map of the links that are open.
//!
//! An interface is in the map from before the programs are attached until after they are detached.
//! So the map lists the uplinks that have a classic filter, which has no pin.

use std::collections::btree_map::{BTreeMap, Entry};
use std::os::fd::{AsFd, OwnedFd};
use std::{fs, io};

use anyhow::{Context, Result};
use aya::Ebpf;
use aya_obj::generated::bpf_attach_type::BPF_CGROUP_INET_INGRESS;
use culvert_ebpf::{InterfaceKey, MAX_INTERFACES, OpenLink};

use super::pins::{self, Pins};
use super::programs;
use super::sys::{Link, Map};
use super::tc::{Chain, Filter, Program};
use crate::host::cgroup::Cgroup;
use crate::host::folder::numbered;
use crate::host::netns::Netns;
use crate::model::CgroupId;

type Links = BTreeMap<InterfaceKey, OpenLink>;

pub(crate) struct Holds {
    /// The cgroup program's descriptor and id.
    delivered: (OwnedFd, u32),
    forwarded: Program,
    pins: Pins,
    map: Map<InterfaceKey, OpenLink>,
    /// The map's entries, by the cgroup of each worker that has or may have the programs.
    workers: BTreeMap<CgroupId, Worker>,
    has_adopted: bool,
}

#[derive(Default)]
struct Worker {
    open: Links,
    /// This agent has attached its programs for the uplinks in `open`.
    is_attached: bool,
}

/// What a worker that is held should have.
pub(crate) struct Hold<'a> {
    pub cgroup: &'a Cgroup,
    /// The pod's network namespace, and its interfaces that lead out.
    pub netns: &'a Netns,
    pub uplinks: &'a [InterfaceKey],
    /// Each actor's link, and whether it may be opened. One that is open stays so.
    pub links: Vec<(InterfaceKey, bool)>,
    /// False if the worker may have other links, which then stay as they are.
    pub is_complete: bool,
}

impl Holds {
    pub(super) fn load(ebpf: &mut Ebpf, pins: Pins) -> Result<Self> {
        Ok(Self {
            delivered: programs::load(ebpf, "hold_delivered")?,
            forwarded: Program::load(ebpf, Filter::HoldForwarded)?,
            map: Map::open(&pins.map("OPEN_LINKS"))?,
            pins,
            workers: BTreeMap::new(),
            has_adopted: false,
        })
    }

    /// Takes over the holds of earlier agents, once, and changes none of them.
    pub(crate) fn adopt(&mut self) -> io::Result<()> {
        if self.has_adopted {
            return Ok(());
        }
        for id in numbered(&self.pins.holds(), "") {
            self.workers.entry(CgroupId(id)).or_default();
        }
        for (key, link) in entries(&self.map)? {
            self.workers.entry(CgroupId(link.worker)).or_default().open.insert(key, link);
        }
        self.has_adopted = true;
        Ok(())
    }

    /// The cgroups of the workers that are held.
    pub(crate) fn workers(&self) -> Vec<CgroupId> {
        self.workers.keys().copied().collect()
    }

    /// Opens links and attaches the programs. With `resync`, it checks what it attached before.
    pub(crate) fn apply(&mut self, hold: &Hold, resync: bool) -> Result<()> {
        let id = hold.cgroup.id();
        let worker = self.workers.entry(id).or_default();
        let uplinks = hold.uplinks.iter().map(|key| (*key, true));
        let links = hold.links.iter().filter(|(_, may_open)| *may_open);
        for (key, is_uplink) in uplinks.chain(links.map(|(key, _)| (*key, false))) {
            if let Entry::Vacant(entry) = worker.open.entry(key) {
                let link = OpenLink { worker: id.0, is_uplink: is_uplink.into() };
                self.map.insert(&key, &link).context("cannot write the map of open links")?;
                entry.insert(link);
                worker.is_attached &= !is_uplink;
            }
        }
        let exists = |key: &InterfaceKey| {
            hold.uplinks.contains(key) || hold.links.iter().any(|(link, _)| link == key)
        };
        let gone = worker.open.keys().filter(|key| hold.is_complete && !exists(key));
        for key in Vec::from_iter(gone.copied()) {
            self.map.remove(&key)?;
            worker.open.remove(&key);
        }
        if worker.is_attached && !resync {
            return Ok(());
        }
        let attached = self.attach(hold);
        self.workers.entry(id).or_default().is_attached = attached.is_ok();
        attached
    }

    fn attach(&self, hold: &Hold) -> Result<()> {
        for key in hold.uplinks {
            let attached = hold.netns.enter(|| egress(*key).ensure(&self.forwarded));
            attached.context("cannot attach to its interface")?;
        }
        let ((program, id), cgroup) = (&self.delivered, hold.cgroup);
        let pin = self.pins.holds().join(cgroup.id().to_string());
        let attach = || match pins::info(&pin).filter(|link| link.cgroup == cgroup.id().0) {
            Some(link) if link.program == *id => Ok(()),
            Some(_) => Link::open(&pin)?.ok_or(io::ErrorKind::NotFound)?.update(program.as_fd()),
            None => {
                pins::detach(&pin)?;
                let target = cgroup.open()?;
                Link::to_cgroup(program.as_fd(), target.as_fd(), BPF_CGROUP_INET_INGRESS)?.pin(&pin)
            }
        };
        attach().context("cannot attach to its cgroup")
    }

    /// Detaches the programs from a worker, which opens all its links.
    pub(crate) fn release(&mut self, id: CgroupId) -> io::Result<()> {
        let Some(worker) = self.workers.get_mut(&id) else { return Ok(()) };
        worker.is_attached = false;
        pins::detach(&self.pins.holds().join(id.to_string()))?;
        remove_filters(&worker.open)?;
        worker.open.keys().try_for_each(|key| self.map.remove(key))?;
        self.workers.remove(&id);
        Ok(())
    }
}

fn egress(uplink: InterfaceKey) -> Chain {
    Chain::classic(uplink.index as u32, false)
}

fn entries(map: &Map<InterfaceKey, OpenLink>) -> io::Result<Links> {
    let entry = |key| map.get(&key).transpose().map(|link| Ok((key, link?)));
    map.keys(MAX_INTERFACES)?.into_iter().filter_map(entry).collect()
}

fn remove_filters(links: &Links) -> io::Result<()> {
    for (key, _) in links.iter().filter(|(_, link)| link.is_uplink != 0) {
        if let Some(netns) = Netns::find_even_if_empty(key.netns) {
            netns.enter(|| egress(*key).remove(Filter::HoldForwarded))?;
        }
    }
    Ok(())
}

/// Detaches the programs from every worker. This needs no loaded program.
pub(super) fn remove_all(pins: &Pins) -> io::Result<()> {
    if !fs::exists(pins.map("OPEN_LINKS"))? {
        return Ok(());
    }
    let mut workers = numbered::<u64>(&pins.holds(), "").into_iter();
    workers.try_for_each(|id| pins::detach(&pins.holds().join(id.to_string())))?;
    remove_filters(&entries(&Map::open(&pins.map("OPEN_LINKS")).map_err(io::Error::other)?)?)
}
