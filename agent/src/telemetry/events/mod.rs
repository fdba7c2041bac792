//! Publishes an event for each decision of the kernel or the agent. It goes to standard output, to
//! its sandbox's history, and to the clients that follow events.

mod cause;
mod destinations;
mod event;
mod follow;
mod history;
mod ocsf;

use std::io::{BufWriter, Write};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntCounter;

pub(crate) use cause::Cause;
pub(crate) use destinations::{Destinations, Total};
pub(crate) use event::*;
pub(crate) use follow::{Feed, Filter};
pub(crate) use history::{History, Observation};

use crate::model::gauge::{Gauge, Permit};
use crate::model::text::ascii_json;

/// How many events may wait for standard output. Later ones are dropped, and counted.
const QUEUE: usize = 8192;
/// How long the writer sleeps after a batch, so that few events pay the cost of waking it.
const BATCH_INTERVAL: Duration = Duration::from_millis(20);

pub(crate) struct Events {
    queue: SyncSender<(Arc<Event>, Permit)>,
    pub unwritten: Gauge,
    blocked: IntCounter,
    followers: follow::Followers,
}

impl Events {
    /// Starts the thread that writes to `output`. `blocked` counts the events that were dropped,
    /// and `unwritten` those that are still queued.
    pub(crate) fn start(
        output: impl Write + Send + 'static,
        blocked: IntCounter,
        unwritten: Gauge,
    ) -> std::io::Result<Self> {
        let (queue, waiting) = sync_channel(QUEUE);
        let lost = blocked.clone();
        std::thread::Builder::new()
            .name("events".into())
            .spawn(move || write(&waiting, output, &lost))?;
        Ok(Self { queue, unwritten, blocked, followers: Default::default() })
    }

    pub(crate) fn follow(&self, filter: Filter) -> Feed {
        self.followers.add(filter)
    }

    /// This never blocks on a reader.
    pub(crate) fn publish(&self, history: &Mutex<History>, event: Event) {
        let event = Arc::new(event);
        history.lock().record(&event);
        self.followers.offer(&event);
        if self.queue.try_send((event, self.unwritten.force())).is_err() {
            self.blocked.inc();
        }
    }
}

fn write(waiting: &Receiver<(Arc<Event>, Permit)>, output: impl Write, lost: &IntCounter) {
    let mut output = BufWriter::with_capacity(1 << 16, output);
    while let Ok((first, unflushed)) = waiting.recv() {
        for event in std::iter::once(first).chain(waiting.try_iter().map(|(event, _)| event)) {
            let line = serde_json::to_string(&event.ocsf()).map(|json| ascii_json(json) + "\n");
            if !line.is_ok_and(|line| output.write_all(line.as_bytes()).is_ok()) {
                lost.inc();
            }
        }
        let _ = output.flush();
        drop(unflushed);
        std::thread::sleep(BATCH_INTERVAL);
    }
}
