//! What every part of a running agent shares.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use culvert_ebpf::{Counter, EVENT_RATE};
use parking_lot::{Mutex, RwLock};
use tokio::sync::mpsc;

use crate::host::file_watches::FileWatches;
use crate::kernel::Maps;
use crate::model::CgroupId;
use crate::model::gauge::Gauge;
use crate::model::limits::Limits;
use crate::serve::handover::HandoverState;
use crate::serve::named;
use crate::serve::sandbox::Sandbox;
use crate::serve::threads::Threads;
use crate::telemetry::events::{Event, Events};
use crate::telemetry::metrics::Metrics;

pub(crate) struct Node {
    pub maps: Arc<Maps>,
    pub limits: Limits,
    pub events: Events,
    pub metrics: Arc<Metrics>,
    /// Relays and DNS run here and not on the controller's thread, so that neither waits for the
    /// other.
    pub threads: Threads,
    pub file_watches: Arc<FileWatches>,
    /// Relayed connections over all sandboxes, and how many the descriptor limit has room for.
    pub connections: Gauge,
    pub connection_budget: usize,
    /// Bytes that wait in the relay's sockets, over all sandboxes.
    pub buffered: Gauge,
    pub name_shares: named::Shares,
    /// The sandboxes that the kernel's events may name. A released one stays until its last events
    /// are read.
    pub sandboxes: RwLock<HashMap<CgroupId, Arc<Sandbox>>>,
    /// What the previous agent handed over. A sandbox's entry is removed when it is served again.
    pub handover: Mutex<HandoverState>,
    pub wakeups: mpsc::UnboundedSender<CgroupId>,
}

impl Node {
    /// Sends one of the agent's own events, if the sandbox is within its rate.
    pub(crate) fn emit(&self, sandbox: &Sandbox, event: impl FnOnce() -> Event) {
        if sandbox.usage.events.admit(EVENT_RATE, Instant::now()) {
            self.events.publish(&sandbox.history, event());
        } else {
            sandbox.counters.bump(Counter::EventsOverRate);
        }
    }

    /// Asks the controller to reconcile a sandbox. Each sandbox has at most one such request
    /// pending.
    pub(crate) fn wake(&self, sandbox: &Sandbox) {
        if !sandbox.woken.swap(true, std::sync::atomic::Ordering::Relaxed) {
            let _ = self.wakeups.send(sandbox.id);
        }
    }
}
