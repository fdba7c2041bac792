//! The kernel objects that all sandboxes share: allocating them, and freeing what is no longer used.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use culvert_ebpf::{Config, MAX_BUDGETS, MAX_INTERFACES, MAX_SANDBOXES};

use super::slots::Slots;
use crate::decide::Rules;
use crate::host::credentials::Credentials;
use crate::host::store::Store;
use crate::kernel::{Accounts, Datapath, Rulesets};
use crate::model::{CgroupId, Identity};
use crate::serve::dns::Names;
use crate::serve::dns::cache::Cache;
use crate::serve::node::Node;
use crate::serve::sandbox::{Sandbox, View};
use crate::telemetry::events::History;

/// How long a released sandbox's events are still read, and the interval between sweeps meanwhile.
const LINGER: Duration = Duration::from_secs(1);

pub(crate) struct Context {
    pub node: Arc<Node>,
    pub datapath: Datapath,
    pub rulesets: Rulesets,
    pub accounts: Accounts,
    pub store: Store,
    pub credentials: Credentials,
    slots: Slots,
    /// The DNS entries that an earlier agent left, until their sandbox is registered or released.
    inherited_names: HashMap<CgroupId, Vec<String>>,
    /// Released sandboxes whose last events may still be on their way, and when each was released.
    released: Vec<(CgroupId, Instant)>,
    pub next_sweep: Option<Instant>,
}

impl Context {
    /// Reserves the counter slots and rule sets that earlier agents left in use.
    pub(crate) fn new(
        node: Arc<Node>,
        mut datapath: Datapath,
        store: Store,
        credentials: Credentials,
    ) -> Result<Self> {
        datapath.guards.adopt()?;
        datapath.unpin_replaced();
        let (rulesets, slots) = (datapath.rulesets()?, Slots::new(Arc::clone(&node.maps.counters)));
        let (released, next_sweep) = (Vec::new(), Some(Instant::now()));
        let inherited_names = node.maps.dns.list()?;
        let mut cx = Self {
            node,
            accounts: Accounts::open(&datapath.pins)?,
            datapath,
            rulesets,
            store,
            credentials,
            slots,
            inherited_names,
            released,
            next_sweep,
        };
        for config in cx.configs()? {
            cx.slots.adopt(CgroupId(config.sandbox), config.slot);
            cx.rulesets.reserve(config.ruleset);
        }
        let mut pinned = cx.datapath.pins.cgroups();
        // An actor has only a fence.
        pinned.extend(cx.datapath.guards.all().map(|(_, config)| CgroupId(config.sandbox)));
        cx.forget_inherited_names(|id| !pinned.contains(&id));
        cx.accounts.forget(|id| !pinned.contains(&id))?;
        cx.store.retain(|id| pinned.contains(&id));
        cx.node.maps.forget_addresses(|id| !pinned.contains(&id))?;
        cx.node.name_shares.adopt(&cx.node.maps.names)?;
        Ok(cx)
    }

    fn forget_inherited_names(&mut self, gone: impl Fn(CgroupId) -> bool) {
        for (id, names) in self.inherited_names.extract_if(|id, _| gone(*id)) {
            names.iter().for_each(|name| self.node.maps.dns.remove(id, name));
        }
    }

    /// Every configuration in the kernel, of interfaces and of cgroups.
    fn configs(&self) -> Result<Vec<Config>> {
        let mut configs: Vec<_> = self.datapath.guards.all().map(|(_, config)| *config).collect();
        for id in self.datapath.pins.cgroups() {
            configs.extend(self.node.maps.config(id)?);
        }
        Ok(configs)
    }

    /// Gives a sandbox its counters and names, and makes it known to the reader of the kernel's events.
    pub(crate) fn register(
        &mut self,
        id: CgroupId,
        identity: &Identity,
        rules: &Arc<Rules>,
    ) -> Result<Arc<Sandbox>> {
        let counters = self.slots.claim(id).context("the node has no room for another sandbox")?;
        let (names, view) =
            (Names::open(self.store.names(id)), View::new(identity, Arc::clone(rules)));
        let inherited = self.inherited_names.remove(&id).unwrap_or_default();
        let cache = Cache::new(&self.node.maps.dns, id, inherited);
        let table = self.node.name_shares.table(&self.node.maps.names, id);
        let sandbox = Arc::new(Sandbox::new(id, counters, names, cache, table, view));
        *sandbox.history.lock() = History::load(&self.store, id);
        if let Some(earlier) = self.node.sandboxes.write().insert(id, Arc::clone(&sandbox)) {
            earlier.dns_cache.clear(&self.node.maps.dns, id);
            self.node.maps.forget_addresses(|gone| gone == id)?;
        }
        self.released.retain(|(released, _)| *released != id);
        self.next_sweep.get_or_insert(Instant::now());
        Ok(sandbox)
    }

    /// Detaches a sandbox's programs. A later sweep frees its counters and rules.
    pub(crate) fn release(&mut self, id: CgroupId) {
        // The record is removed last. Whatever a failure leaves is found again through its pins.
        let detached =
            self.datapath.guards.release(id).and_then(|()| self.datapath.pins.release(id));
        match detached.and_then(|()| self.node.maps.forget(id)) {
            Ok(()) => self.store.remove(id),
            Err(error) => tracing::error!(%error, cgroup = id.0, "cannot detach its programs"),
        }
        self.released.push((id, Instant::now()));
        self.next_sweep.get_or_insert(Instant::now());
    }

    /// Frees what no sandbox has needed for a while, and updates the gauges of the maps.
    pub(crate) fn sweep(&mut self, now: Instant) {
        let more = self.free_unused(now).unwrap_or_else(|error| {
            tracing::warn!("cannot clear old rules: {error:#}");
            true
        });
        self.next_sweep = (more || !self.released.is_empty()).then_some(now + LINGER);
        let (used, room) = (self.rulesets.entries(), self.rulesets.capacities());
        for (map, used, capacity) in [
            ("addresses", used.0, room.0),
            ("budgets", self.accounts.in_use(), MAX_BUDGETS),
            ("ports", used.1, room.1),
            ("posts", self.datapath.guards.all().count(), MAX_INTERFACES),
            ("sandboxes", self.slots.in_use(), MAX_SANDBOXES - 1),
        ] {
            self.node.metrics.map_entries.with_label_values(&[map]).set(used as i64);
            self.node.metrics.map_capacity.with_label_values(&[map]).set(capacity as i64);
        }
    }

    /// Returns true if something has to wait for a later sweep.
    fn free_unused(&mut self, now: Instant) -> Result<bool> {
        let expired = self.released.extract_if(.., |(_, since)| now >= *since + LINGER);
        let expired: HashSet<CgroupId> = expired.map(|(id, _)| id).collect();
        for id in &expired {
            let sandbox = self.node.sandboxes.write().remove(id);
            sandbox.inspect(|sandbox| sandbox.dns_cache.clear(&self.node.maps.dns, *id));
            self.slots.release(*id);
            // A DNS question that was in flight at the release may have written its journal again.
            self.store.remove(*id);
            History::remove(&self.store, *id);
        }
        if !expired.is_empty() {
            self.forget_inherited_names(|id| expired.contains(&id));
            self.accounts.forget(|id| expired.contains(&id))?;
            self.node.maps.forget_addresses(|id| expired.contains(&id))?;
        }
        self.datapath.guards.sweep()?;
        self.node.maps.gateways.sweep(|key| self.datapath.guards.all().any(|(at, _)| at == key))?;
        let mut more = self.rulesets.sweep(now)?;
        if self.rulesets.has_inherited() {
            let in_use = self.configs()?.iter().map(|config| config.ruleset).collect();
            more |= self.rulesets.sweep_inherited(in_use)?;
        }
        Ok(more)
    }
}
