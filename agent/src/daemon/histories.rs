//! Keeps each sandbox's history in the state folder, where the next agent finds it.
//!
//! The leader saves the histories that have changed: at an interval, when a successor is about to
//! take over, and when it stops.

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::Result;
use culvert_ebpf::Reason;
use parking_lot::Mutex;

use super::control::{self, Request, Streamed};
use crate::host::store::Store;
use crate::model::{CgroupId, Subject};
use crate::serve::node::Node;
use crate::serve::sandbox::Sandbox;
use crate::telemetry::events::{Cause, Event, Filter, History};

/// Saves the histories of one term as the leader.
#[derive(Clone)]
pub(crate) struct Saver {
    node: Weak<Node>,
    /// The lock lets one thread write at a time. It is `None` once the term has ended.
    store: Arc<Mutex<Option<Store>>>,
}

impl Saver {
    pub(super) fn new(node: &Arc<Node>, store: Store) -> Self {
        Self { node: Arc::downgrade(node), store: Arc::new(Mutex::new(Some(store))) }
    }

    pub(super) async fn save(&self) {
        let saver = self.clone();
        let _ = tokio::task::spawn_blocking(move || saver.write(saver.store.lock().as_ref())).await;
    }

    pub(super) async fn save_every(self, interval: Duration) {
        loop {
            tokio::time::sleep(interval).await;
            self.save().await;
        }
    }

    /// Saves for the last time. Nothing is written afterwards, since the folder passes to another
    /// agent. This blocks.
    pub(super) fn finish(&self) {
        self.write(self.store.lock().take().as_ref());
    }

    fn write(&self, store: Option<&Store>) {
        let Some((node, store)) = self.node.upgrade().zip(store) else { return };
        let sandboxes: Vec<_> = node.sandboxes.read().values().cloned().collect();
        let mut failure = None;
        for sandbox in sandboxes {
            if let Err(error) = save(store, &sandbox) {
                sandbox.history.lock().is_unsaved = true;
                failure = Some(error);
            }
            // The sandbox may have been released meanwhile, and its files removed.
            if !node.sandboxes.read().contains_key(&sandbox.id) {
                History::remove(store, sandbox.id);
            }
        }
        if let Some(error) = failure {
            tracing::warn!(%error, "cannot save the history of events");
        }
    }
}

fn save(store: &Store, sandbox: &Sandbox) -> io::Result<()> {
    let mut history = sandbox.history.lock();
    if !std::mem::take(&mut history.is_unsaved) {
        return Ok(());
    }
    // The history is copied, so that the sandbox's traffic does not wait for the disk.
    let copy = history.clone();
    drop(history);
    copy.save(store, sandbox.id)
}

/// Saves the histories when a term ends in any way, such as by a signal.
pub(super) struct SaveOnDrop {
    pub saver: Saver,
    /// This keeps the histories alive until they are saved.
    pub _node: Arc<Node>,
}

impl Drop for SaveOnDrop {
    fn drop(&mut self) {
        self.saver.finish();
    }
}

/// The recent events of a leader that is too old to save histories, by sandbox.
#[derive(Default)]
pub(super) struct Unsaved(HashMap<String, Vec<Arc<Event>>>);

impl Unsaved {
    /// Asks the leader to save its histories now, so that little is left to write while streams are
    /// paused. A leader that does not know this request is asked for its events. This blocks.
    pub(super) fn request(state_dir: &Path) -> Self {
        let saved = control::ask::<()>(state_dir, &Request::Save);
        // After any other error, a second request would only wait for a second timeout.
        if !saved.is_err_and(|error| error.to_string().starts_with(control::UNKNOWN_REQUEST)) {
            return Self::default();
        }
        Self::fetch(state_dir).unwrap_or_else(|error| {
            tracing::debug!("cannot fetch the leader's events: {error:#}");
            Self::default()
        })
    }

    fn fetch(state_dir: &Path) -> Result<Self> {
        let all = Request::Events { filter: Filter::default(), last: usize::MAX, follow: false };
        let (mut unsaved, forged) = (Self::default(), Cause::Denied(Reason::Forged));
        for answer in control::stream(state_dir, &all)? {
            let Streamed::Event(mut event) = answer? else { continue };
            // Causes arrive as text, and `suggest` must not take a forged frame for a dial.
            if event.reason == Some(Cause::Other(forged.to_string())) {
                Arc::make_mut(&mut event).reason = Some(forged.clone());
            }
            unsaved.0.entry(event.subject.to_string()).or_default().push(event);
        }
        Ok(unsaved)
    }

    /// Adds the events to the saved histories. The caller must hold the state folder's lock.
    pub(super) fn save(mut self, store: &Store, sandboxes: impl IntoIterator<Item = CgroupId>) {
        if self.0.is_empty() {
            return;
        }
        for id in sandboxes {
            let name = store.load(id).map(|workload| Subject::from(&workload.identity).to_string());
            if let Some(events) = name.and_then(|name| self.0.remove(&name))
                && let Err(error) = append(store, id, &events)
            {
                return tracing::warn!(%error, "cannot save the history of events");
            }
        }
    }
}

/// A history exists already if the leader came from a rollback.
fn append(store: &Store, id: CgroupId, events: &[Arc<Event>]) -> io::Result<()> {
    let mut history = History::load(store, id);
    let newest = history.events().map(|event| event.time).max().unwrap_or(0);
    events.iter().filter(|event| event.time > newest).for_each(|event| history.record(event));
    history.save(store, id)
}
