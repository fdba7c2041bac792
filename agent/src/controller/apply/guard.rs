//! Attaches the guard to a sandbox's interfaces, and reads what it counts as a monitor.

use std::time::Duration;

use anyhow::{Context as _, Result};
use culvert_ebpf::{Config, Counter, InterfaceKey, Sender, flag};
use nix::time::{ClockId, clock_gettime};

use super::{Context, Depth};
use crate::controller::observe::Observed;
use crate::controller::plan::{GuardPlan, Plan};
use crate::host::interfaces;
use crate::host::netns::Netns;
use crate::kernel::Slot;
use crate::model::CgroupId;
use crate::model::status::GuardStatus;
use crate::source::substrate::Link;

/// How many of a sandbox's own interfaces are guarded. It may have made any number.
const MAX_INSIDE: usize = 8;
/// How long a sandbox stays degraded after the latest packet that nothing had cleared.
const LEAK_MEMORY: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(crate) struct Guard {
    /// The cookie of the network namespace whose interfaces all have the guard, and whether it is
    /// only monitoring there.
    covers: Option<(u64, bool)>,
    pub interfaces: Vec<String>,
    pub monitor_error: Option<String>,
    /// What [`summary`] said at the last pass.
    seen: (bool, bool),
}

impl Guard {
    pub(crate) fn is_enforcing(&self) -> bool {
        self.covers.is_some_and(|(_, monitors)| !monitors)
    }

    pub(crate) fn enforces_in(&self, netns: u64) -> bool {
        self.covers == Some((netns, false))
    }

    pub(crate) fn release(&mut self, cx: &mut Context, sandbox: CgroupId) -> Result<()> {
        *self = Self { seen: self.seen, ..Self::default() };
        cx.datapath.guards.release(sandbox).context("cannot remove its guard")
    }

    /// A monitor that cannot be attached is no failure. The sandbox is then reported as not measured.
    pub(crate) fn apply(
        &mut self,
        cx: &mut Context,
        plan: &Plan,
        observed: &Observed,
        config: &Config,
        depth: Depth,
    ) -> Result<()> {
        self.monitor_error = None;
        match plan.guard {
            GuardPlan::Absent | GuardPlan::Unchanged => Ok(()),
            GuardPlan::Enforce(_) => self.attach_all(cx, observed, config, depth),
            GuardPlan::Monitor => {
                // The veth of a namespace that the sandbox has left may now carry others' traffic.
                let is_stale = |(_, old): (_, &Config)| {
                    old.sandbox == config.sandbox && old.netns != config.netns
                };
                if !observed.roles.is_partial && cx.datapath.guards.all().any(is_stale) {
                    self.release(cx, CgroupId(config.sandbox))?;
                }
                let config = Config { flags: config.flags | flag::MONITORED, ..*config };
                let attached = self.attach_all(cx, observed, &config, depth);
                self.monitor_error = attached.err().map(|error| format!("{error:#}"));
                Ok(())
            }
        }
    }

    /// Fences an actor's link.
    pub(crate) fn fence(
        &mut self,
        cx: &mut Context,
        link: &Link,
        config: &Config,
        depth: Depth,
    ) -> Result<()> {
        self.covers = None;
        let name = attach(cx, Some(&link.netns), link.key, config, depth == Depth::Resync)?;
        (self.interfaces, self.covers) = (Vec::from_iter(name), Some((config.netns, false)));
        Ok(())
    }

    fn attach_all(
        &mut self,
        cx: &mut Context,
        observed: &Observed,
        config: &Config,
        depth: Depth,
    ) -> Result<()> {
        let monitors = config.has(flag::MONITORED);
        if depth == Depth::Rules && self.covers == Some((config.netns, monitors)) {
            return cx.datapath.guards.configure(config).context("cannot write the guard's map");
        }
        self.covers = None;
        let node = Netns::home()?;
        let home = node.cookie()?;
        let key = |netns, index: u32| InterfaceKey { netns, index: index.into() };
        // An interface stays guarded when the sandbox moves its own end of the veth out of sight.
        let mut keys = cx.datapath.guards.of(CgroupId(config.sandbox));
        if let Some(network) = &observed.network {
            keys.extend(network.veths().map(|index| key(home, index)));
            let others = network.other_exits(config.has(flag::REWRITES_PACKETS | flag::FENCED));
            let inside = others.filter(|one| one.is_ethernet && !monitors).take(MAX_INSIDE);
            keys.extend(inside.map(|one| key(config.netns, one.index)));
        }
        keys.sort();
        keys.dedup();

        self.interfaces.clear();
        let mut outcome = Ok(());
        for key in keys {
            let own = observed.netns.as_deref().filter(|_| key.netns == config.netns);
            let netns = own.or((key.netns == home).then_some(&node));
            match attach(cx, netns, key, config, depth == Depth::Resync) {
                Ok(name) => self.interfaces.extend(name),
                Err(error) => outcome = Err(error),
            }
        }
        let is_whole =
            outcome.is_ok() && observed.network.is_some() && observed.network_error.is_none();
        self.covers = is_whole.then_some((config.netns, monitors));
        outcome
    }

    pub(crate) fn status(&self, cx: &Context, plan: &GuardPlan) -> Option<GuardStatus> {
        let GuardPlan::Enforce(reason) = plan else { return None };
        let (hook, interfaces) = (cx.datapath.guards.hook().into(), self.interfaces.clone());
        (!interfaces.is_empty()).then(|| GuardStatus { hook, interfaces, reason: reason.clone() })
    }

    pub(crate) fn has_new_leak(&self, counters: &Slot, since: u64) -> bool {
        summary(counters, since) != self.seen
    }

    /// Notes what the monitor has counted so far. A pass does this before it plans, so that any later
    /// count causes another pass.
    pub(crate) fn mark_seen(&mut self, counters: &Slot) {
        self.seen = summary(counters, leak_horizon());
    }

    /// Who sent the latest packet that nothing had cleared, if that was recent. Sandboxes that share a
    /// network namespace share its monitor, which counts for only one of them.
    pub(crate) fn leak(cx: &Context, own: &Slot, config: Option<&Config>) -> Option<Sender> {
        let since = leak_horizon();
        let sharing = cx
            .datapath
            .guards
            .all()
            .filter(|(_, other)| config.is_some_and(|own| own.netns == other.netns));
        let mut slots = sharing.filter_map(|(_, other)| cx.node.maps.counters.slot(other.slot));
        own.leak_since(since).or_else(|| slots.find_map(|slot| slot.leak_since(since)))
    }
}

/// Whether a leak was counted after `since`, and whether a packet socket's frame ever was.
fn summary(counters: &Slot, since: u64) -> (bool, bool) {
    (counters.leak_since(since).is_some(), counters.get(Counter::PacketSocketFrames) > 0)
}

/// The time on the monotonic clock, in nanoseconds, before which a leak no longer affects a state.
pub(crate) fn leak_horizon() -> u64 {
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Duration::from);
    now.saturating_sub(LEAK_MEMORY).as_nanos() as u64
}

/// Keeps the guard on an interface for as long as that exists, and returns the interface's name.
/// `netns` is the interface's namespace, unless the sandbox has left it.
fn attach(
    cx: &mut Context,
    netns: Option<&Netns>,
    key: InterfaceKey,
    config: &Config,
    resync: bool,
) -> Result<Option<String>> {
    let guards = &mut cx.datapath.guards;
    let name = || netns.map_or(Ok(None), |netns| interfaces::name_of(netns, key.index as u32));
    if let Some((netns, found)) = netns.zip(name()?) {
        match guards.attach(netns, key, config, resync) {
            Ok(repaired) => {
                if repaired {
                    tracing::warn!(interface = found, "repaired the guard");
                    cx.node.metrics.repairs.inc();
                }
                return Ok(Some(found));
            }
            Err(error) if name()?.is_some() => {
                return Err(error.context(format!("cannot guard the interface {found}")));
            }
            Err(_) => {}
        }
    }
    guards.detach(key, CgroupId(config.sandbox), netns.is_some())?;
    Ok(None)
}
