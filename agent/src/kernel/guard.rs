//! The interfaces that the guard is attached to, and the sandboxes behind each.
//!
//! An interface is in the map from before its programs are attached until after they are detached.
//! So the map lists everything that an earlier agent may have left, including classic filters, which
//! have no pin.

use std::collections::{BTreeMap, HashSet};
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_LRU_HASH;
use culvert_ebpf::{
    Config, InterfaceKey, MAX_ACCEPTED, MAX_INTERFACES, MAX_TRACKED, TrackKey, flag,
};

use super::Pins;
use super::sys::{Map, PerSandbox};
use super::tc::{self, Chain, Filter, Program};
use crate::host::netns::Netns;
use crate::model::CgroupId;

/// Makes a kernel with tcx use classic tc, so that both can be tested on one kernel.
const FORCE_CLASSIC: &str = "CULVERT_CLASSIC_TC";

pub(crate) struct Guards {
    guard: Program,
    drop_all: Program,
    inbound: Program,
    pins: Pins,
    tcx: bool,
    map: Map<InterfaceKey, Config>,
    tracking: [Map<TrackKey, u64>; 2],
    accepted: PerSandbox<TrackKey, u64>,
    interfaces: BTreeMap<InterfaceKey, Interface>,
    /// The scopes of released sandboxes, whose tracking entries have yet to be removed.
    ended: HashSet<u64>,
}

#[derive(Default)]
struct Interface {
    /// Sandboxes that share a network namespace share its interfaces. The values are boxed because
    /// the tree allocates room for eleven.
    sandboxes: BTreeMap<CgroupId, Box<Config>>,
    /// Set once this agent has attached its programs: whether it did so for a monitor.
    attached_as_monitor: Option<bool>,
}

impl Interface {
    /// The configuration that the programs get. A sandbox that needs the guard wins over one that is
    /// only monitored.
    fn config(&self) -> Option<Config> {
        let mut config = **self.sandboxes.values().min_by_key(|one| one.has(flag::MONITORED))?;
        let flags = self.sandboxes.values().fold(0, |all, one| all | one.flags);
        config.flags |= flags & flag::REWRITES_PACKETS;
        Some(config)
    }
}

impl Guards {
    pub(super) fn load(ebpf: &mut Ebpf, pins: Pins) -> Result<Self> {
        Ok(Self {
            guard: Program::load(ebpf, Filter::Guard)?,
            drop_all: Program::load(ebpf, Filter::DropAll)?,
            inbound: Program::load(ebpf, Filter::Inbound)?,
            tcx: tc::has_tcx() && std::env::var_os(FORCE_CLASSIC).is_none(),
            map: Map::open(&pins.map("POSTS"))?,
            tracking: [Map::open(&pins.map("CALLERS"))?, Map::open(&pins.map("SIGHTINGS"))?],
            accepted: PerSandbox::open(&pins.map("ACCEPTED"), BPF_MAP_TYPE_LRU_HASH, MAX_ACCEPTED)?,
            pins,
            interfaces: BTreeMap::new(),
            ended: HashSet::new(),
        })
    }

    /// Takes over the interfaces of earlier agents, and changes none of them.
    pub(crate) fn adopt(&mut self) -> io::Result<()> {
        for key in self.map.keys(MAX_INTERFACES)? {
            if let Some(config) = self.map.get(&key)? {
                let interface = self.interfaces.entry(key).or_default();
                interface.sandboxes.insert(CgroupId(config.sandbox), config.into());
            }
        }
        Ok(())
    }

    /// How programs are attached on this kernel.
    pub(crate) fn hook(&self) -> &'static str {
        if self.tcx { "tcx" } else { "tc" }
    }

    /// Every interface, once with the configuration of each sandbox behind it.
    pub(crate) fn all(&self) -> impl Iterator<Item = (InterfaceKey, &Config)> {
        let all = self.interfaces.iter();
        all.flat_map(|(key, one)| one.sandboxes.values().map(|config| (*key, &**config)))
    }

    pub(crate) fn of(&self, sandbox: CgroupId) -> Vec<InterfaceKey> {
        self.all().filter(|(_, config)| config.sandbox == sandbox.0).map(|(key, _)| key).collect()
    }

    /// Whether this agent has attached the guard, and not as a monitor.
    pub(crate) fn is_attached(&self, key: InterfaceKey) -> bool {
        self.interfaces.get(&key).is_some_and(|one| one.attached_as_monitor == Some(false))
    }

    /// Attaches to an interface of `netns`, for the sandbox that `config` describes. With `resync`, it
    /// checks what it attached before, and returns true if that needed a repair.
    pub(crate) fn attach(
        &mut self,
        netns: &Netns,
        key: InterfaceKey,
        config: &Config,
        resync: bool,
    ) -> Result<bool> {
        let interface = self.interfaces.entry(key).or_default();
        let before = interface.sandboxes.insert(CgroupId(config.sandbox), Box::new(*config));
        let shared = interface.config().unwrap_or(*config);
        let as_monitor = shared.has(flag::MONITORED);
        let was_attached = interface.attached_as_monitor == Some(as_monitor);
        if resync || !was_attached || before.as_deref() != Some(config) {
            self.write(key).context("cannot write the guard's map")?;
        }
        if was_attached && !resync {
            return Ok(false);
        }
        let changed = netns.enter(|| Ok(self.attach_programs(key, &shared)))?;
        self.interfaces.entry(key).or_default().attached_as_monitor =
            changed.is_ok().then_some(as_monitor);
        let changed = changed?;
        // This comes last, since the fence must not wait for it, and works without it.
        if config.has(flag::FENCED) {
            self.accepted.ensure(config.sandbox).context("cannot make its table of connections")?;
        }
        Ok(changed && was_attached)
    }

    /// Gives a sandbox's interfaces its new configuration.
    pub(crate) fn configure(&mut self, config: &Config) -> io::Result<()> {
        let sandbox = CgroupId(config.sandbox);
        self.of(sandbox).into_iter().try_for_each(|key| {
            let before = self
                .interfaces
                .entry(key)
                .or_default()
                .sandboxes
                .insert(sandbox, Box::new(*config));
            if before.as_deref() == Some(config) { Ok(()) } else { self.write(key) }
        })
    }

    fn write(&mut self, key: InterfaceKey) -> io::Result<()> {
        let interface = self.interfaces.entry(key).or_default();
        let Some(config) = interface.config() else { return Ok(()) };
        self.map.insert(&key, &config).inspect_err(|_| interface.attached_as_monitor = None)
    }

    /// Returns true if it changed anything.
    fn attach_programs(&self, key: InterfaceKey, config: &Config) -> Result<bool> {
        // On the sandbox's own interface, its frames are in the egress direction.
        let inside = key.netns == config.netns;
        let [from, to] = [!inside, inside].map(|ingress| chain(&self.pins, key, ingress, self.tcx));
        let is_first = || io::Result::Ok(from.programs()?.first() == Some(&self.guard.id));

        let mut changed = !is_first()?;
        if changed {
            from.attach(&self.guard)?;
            if !is_first()? {
                from.attach(&self.drop_all)?;
                from.remove(Filter::Guard)?;
                from.attach(&self.guard)?;
            }
            ensure!(is_first()?, "another program stays ahead of it");
        }
        from.remove(Filter::DropAll)?;
        // The monitor tracks no connections. A sandbox that can change its own interface could make
        // any SYN appear there.
        if config.has(flag::MONITORED) || inside && config.has(flag::REWRITES_PACKETS) {
            to.remove(Filter::Inbound)?;
        } else if !to.programs()?.contains(&self.inbound.id) {
            to.attach(&self.inbound).context("cannot watch for inbound connections")?;
            changed = true;
        }
        Ok(changed)
    }

    /// Takes a sandbox off an interface, and detaches the programs if it was the last one there.
    /// `is_deleted` says that the interface no longer exists.
    pub(crate) fn detach(
        &mut self,
        key: InterfaceKey,
        sandbox: CgroupId,
        is_deleted: bool,
    ) -> io::Result<()> {
        let Some(interface) = self.interfaces.get_mut(&key) else { return Ok(()) };
        if interface.sandboxes.keys().any(|other| *other != sandbox) {
            interface.sandboxes.remove(&sandbox);
            return self.write(key);
        }
        detach(&self.pins, key, !is_deleted && !self.tcx)?;
        self.map.remove(&key)?;
        let sandboxes = self.interfaces.remove(&key).unwrap_or_default().sandboxes;
        self.ended.extend(sandboxes.values().map(|config| config.netns));
        Ok(())
    }

    pub(crate) fn release(&mut self, sandbox: CgroupId) -> io::Result<()> {
        self.of(sandbox).into_iter().try_for_each(|key| self.detach(key, sandbox, false))
    }

    /// Removes the tracking entries of released sandboxes.
    pub(crate) fn sweep(&mut self) -> io::Result<()> {
        let mut ended = std::mem::take(&mut self.ended);
        ended.retain(|scope| self.all().all(|(_, config)| config.netns != *scope));
        for map in self.tracking.iter().filter(|_| !ended.is_empty()) {
            let keys = map.keys(2 * MAX_TRACKED)?;
            let mut stale = keys.iter().filter(|key| ended.contains(&key.scope));
            stale.try_for_each(|key| map.remove(key))?;
        }
        let guarded: HashSet<_> = self.all().map(|(_, config)| config.sandbox).collect();
        self.accepted.forget(|sandbox| !guarded.contains(&sandbox))
    }
}

fn chain(pins: &Pins, key: InterfaceKey, ingress: bool, tcx: bool) -> Chain {
    let pins = pins.interfaces().join(format!("{}-{}", key.netns, key.index));
    Chain { index: key.index as u32, ingress, pins, tcx }
}

/// Removes the tcx links, and with `classic` also the classic filters.
fn detach(pins: &Pins, key: InterfaceKey, classic: bool) -> io::Result<()> {
    let clear = |chain: Chain| Filter::GUARD.into_iter().try_for_each(|kind| chain.remove(kind));
    clear(chain(pins, key, true, true))?;
    let Some(netns) = classic.then(|| Netns::find_even_if_empty(key.netns)).flatten() else {
        return Ok(());
    };
    netns
        .enter(|| [true, false].into_iter().try_for_each(|way| clear(chain(pins, key, way, false))))
}

/// Detaches the guard from every interface. This needs no loaded program.
pub(super) fn remove_all(pins: &Pins) -> io::Result<()> {
    if !fs::exists(pins.map("POSTS"))? {
        return Ok(());
    }
    let map: Map<InterfaceKey, Config> = Map::open(&pins.map("POSTS")).map_err(io::Error::other)?;
    map.keys(MAX_INTERFACES)?.into_iter().try_for_each(|key| detach(pins, key, true))
}
