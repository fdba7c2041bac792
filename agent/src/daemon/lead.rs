//! The time for which an agent is in charge. Whatever depends on that is made here, and ends here.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio_util::task::AbortOnDropHandle;

use super::leadership::{Leadership, Prepared};
use super::{Agent, within};
use crate::controller::{Controller, Setup};
use crate::daemon::control;
use crate::daemon::handover::{self, Successor};
use crate::host::store::Lock;
use crate::serve::handover::HandoverState;
use crate::serve::node::Node;
use crate::serve::ringbuf;
use crate::telemetry::events::Events;

/// Descriptors kept from the relay, for listeners, pipes and files.
const RESERVED_DESCRIPTORS: u64 = 4096;

impl Agent {
    /// Serves until a successor asks, and then puts everything to rest.
    pub(super) async fn lead(
        &mut self,
        leadership: Leadership,
    ) -> Result<(Successor, Lock, HandoverState)> {
        let Leadership { prepared: Prepared { cgroup_root, store, rank, datapath }, lock, state } =
            leadership;
        let unknown = "the policies and the node's pods are not known yet";
        *self.overview.problem.write() = Some(unknown.into());
        self.serve_http()?;
        self.follow_kubernetes(&cgroup_root)?;

        let blocked = self.metrics.events_blocked.clone();
        let events = Events::start(std::io::stdout(), blocked, self.unwritten.clone())?;
        let (limits, metrics, threads) =
            (self.options.limits, Arc::clone(&self.metrics), self.threads.clone());
        let (node, mut woken) =
            Node::new(&datapath.maps, limits, events, metrics, threads, self.connection_budget);
        *node.handover.lock() = state;
        let ring = datapath.events()?;
        let commands = within(&self.side, || control::listen(store.dir(), control::SOCKET))?;
        let commands = control::serve(commands, Arc::clone(&self.overview), Arc::downgrade(&node));
        let _commands = AbortOnDropHandle::new(self.side.spawn(commands));
        let successors = control::listen(store.dir(), handover::SOCKET)?;

        let on_kubernetes = self.options.kubernetes.node_name.is_some();
        let mut controller = Controller::new(Setup {
            node: Arc::clone(&node),
            datapath,
            store,
            cgroup_root,
            substrate_dir: self.options.substrate_dir.clone(),
            timing: self.options.timing,
            overview: Arc::clone(&self.overview),
            transitions: on_kubernetes.then(|| self.transitions.clone()),
        })?;
        let reader = ringbuf::read(Arc::clone(&node), ring);
        let (known, mut told) = (Arc::clone(&node), None);
        let reading = async {
            // Events from while no agent ran are read once their sandboxes are known again.
            while known.sandboxes.read().is_empty() {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            told.insert(AbortOnDropHandle::new(node.threads.background.spawn(reader))).await
        };

        self.feed.rewind();
        let successor = tokio::select! {
            error = controller.run(&mut self.feed, &mut woken) => return Err(error),
            ended = reading => match ended?.context("cannot read the kernel's events")? {},
            successor = Successor::next(&successors, rank) => successor,
        };
        // The ring buffer takes one reader at a time.
        if let Some(reader) = told {
            reader.abort();
            let _ = reader.await;
        }
        Ok((successor, lock, controller.stand_down().await))
    }
}

/// Raises the descriptor limit as far as it goes, and says how many relayed connections fit in it.
pub fn connection_budget() -> Result<usize> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?;
    let usable = hard.min(1 << 20);
    Ok(((usable - RESERVED_DESCRIPTORS.min(usable / 4)) / 2) as usize)
}
