//! Keeps the sources' latest updates, so that a controller that starts later still receives them
//! all.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};

use super::{Origin, Update, Updates};
use crate::model::Workload;
use crate::policy::Policy;

pub(crate) struct Feed {
    sender: Updates,
    updates: UnboundedReceiver<Update>,
    failures: (UnboundedSender<anyhow::Error>, UnboundedReceiver<anyhow::Error>),
    policies: BTreeMap<Origin, (Vec<Arc<Policy>>, usize)>,
    workloads: BTreeMap<String, Box<Workload>>,
    sources: BTreeMap<String, bool>,
    synced: bool,
    replay: VecDeque<Update>,
}

impl Default for Feed {
    fn default() -> Self {
        let ((sender, updates), failures) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let (policies, workloads, sources, synced, replay) = Default::default();
        Self { sender, updates, failures, policies, workloads, sources, synced, replay }
    }
}

impl Feed {
    pub(crate) fn sender(&self) -> Updates {
        self.sender.clone()
    }

    /// The channel on which a source reports a fatal error.
    pub(crate) fn failures(&self) -> UnboundedSender<anyhow::Error> {
        self.failures.0.clone()
    }

    pub(crate) fn is_synced(&self) -> bool {
        self.synced
    }

    /// Makes [`Feed::next`] begin with everything that is known.
    pub(crate) fn rewind(&mut self) {
        self.replay.clear();
        for (origin, (policies, errors)) in self.policies.clone() {
            self.replay.push_back(Update::Policies { origin, policies, errors });
        }
        for workload in self.workloads.values().cloned() {
            self.replay.push_back(Update::Workload { workload, done: None });
        }
        for (name, up) in self.sources.clone() {
            self.replay.push_back(Update::Source { name, up });
        }
        self.replay.extend(self.synced.then_some(Update::Synced));
    }

    /// Returns the next update, or a source's fatal error. Nothing is lost if this is cancelled.
    pub(crate) async fn next(&mut self) -> Result<Update> {
        if let Some(update) = self.replay.pop_front() {
            return Ok(update);
        }
        let update = tokio::select! {
            Some(update) = self.updates.recv() => update,
            Some(error) = self.failures.1.recv() => return Err(error),
            else => return Err(anyhow!("every source has ended")),
        };
        self.note(&update);
        Ok(update)
    }

    /// Records updates for `period`, while another agent leads. Admitting pods is the leader's job,
    /// so this agent refuses none.
    pub(crate) async fn stand_by(&mut self, period: Duration) -> Result<()> {
        let until = tokio::time::Instant::now() + period;
        while let Ok(update) = tokio::time::timeout_at(until, self.next()).await {
            if let Update::Workload { done: Some(done), .. } = update? {
                let _ = done.send(Ok(()));
            }
        }
        Ok(())
    }

    /// Refuses the pods that began to wait during a handover. The new agent may have admitted them
    /// a moment earlier, while it was still on standby.
    pub(crate) fn refuse_waiting(&mut self) {
        while let Ok(update) = self.updates.try_recv() {
            self.note(&update);
        }
    }

    fn note(&mut self, update: &Update) {
        match update {
            Update::Policies { origin, policies, errors } => {
                self.policies.insert(*origin, (policies.clone(), *errors));
            }
            Update::Workload { workload, .. } => {
                self.workloads.insert(workload.key.clone(), workload.clone());
            }
            // The controller keeps these in the state folder.
            Update::Container { .. } => {}
            Update::Gone { key } => drop(self.workloads.remove(key)),
            Update::Synced => self.synced = true,
            Update::Source { name, up } => drop(self.sources.insert(name.clone(), *up)),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_new_controller_receives_the_remaining_workloads_and_then_synced() {
        let mut feed = Feed::default();
        for key in ["gone", "kept"] {
            let workload = Box::new(Workload { key: key.into(), ..Workload::default() });
            feed.sender().send(Update::Workload { workload, done: None }).unwrap();
        }
        feed.sender().send(Update::Synced).unwrap();
        feed.sender().send(Update::Gone { key: "gone".into() }).unwrap();
        feed.refuse_waiting();

        feed.rewind();
        let received: Vec<_> = std::iter::from_fn(|| feed.next().now_or_never()?.ok()).collect();
        let [Update::Workload { workload, .. }, Update::Synced] = &received[..] else {
            panic!("{received:?}")
        };
        assert_eq!(workload.key, "kept");
    }
}
