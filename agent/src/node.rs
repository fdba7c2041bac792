//! What every part of a running agent shares.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tokio::sync::mpsc;

use crate::datapath::Maps;
use crate::events::Events;
use crate::handover::Estate;
use crate::host::cgroup::CgroupId;
use crate::lanes::Lanes;
use crate::limits::{Gauge, Limits};
use crate::metrics::Metrics;
use crate::sandbox::Sandbox;

pub struct Node {
    pub maps: Arc<Maps>,
    pub limits: Limits,
    pub events: Events,
    pub metrics: Arc<Metrics>,
    /// Where relays and DNS run, apart from the controller, so that neither waits for the other.
    pub lanes: Lanes,
    /// Relayed connections over all sandboxes, and how many the descriptor limit has room for.
    pub connections: Gauge,
    pub connection_budget: usize,
    /// Bytes that wait in the relay's sockets, over all sandboxes.
    pub buffered: Gauge,
    /// By cgroup, for the kernel's events. A released sandbox stays until its last ones are read.
    pub sandboxes: RwLock<HashMap<CgroupId, Arc<Sandbox>>>,
    /// What the agent before this one handed over, until each sandbox is served again.
    pub estate: Mutex<Estate>,
    pub nudges: mpsc::UnboundedSender<CgroupId>,
}

impl Node {
    /// Also returns where its nudges arrive.
    pub fn new(
        maps: &Arc<Maps>,
        limits: Limits,
        events: Events,
        metrics: Arc<Metrics>,
        lanes: Lanes,
        connection_budget: usize,
    ) -> (Arc<Self>, mpsc::UnboundedReceiver<CgroupId>) {
        let (nudges, nudged) = mpsc::unbounded_channel();
        let (maps, (connections, buffered, sandboxes, estate)) =
            (Arc::clone(maps), Default::default());
        let node = Self {
            maps,
            limits,
            events,
            metrics,
            lanes,
            connections,
            connection_budget,
            buffered,
            sandboxes,
            estate,
            nudges,
        };
        (Arc::new(node), nudged)
    }

    /// Asks the controller to look at a sandbox again. A sandbox has one such request at most.
    pub fn nudge(&self, sandbox: &Sandbox) {
        if !sandbox.nudged.swap(true, std::sync::atomic::Ordering::Relaxed) {
            let _ = self.nudges.send(sandbox.id);
        }
    }
}
