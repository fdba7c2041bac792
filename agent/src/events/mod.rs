//! An event for each decision, from the kernel or from the agent, to standard output.

mod event;
pub mod kernel;
mod ocsf;

use std::io::{BufWriter, Write};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use culvert_ebpf::{Counter, EVENT_RATE};
use prometheus::IntCounter;

pub use event::*;

use crate::sandbox::Sandbox;

/// How many events may wait for standard output. Later ones are dropped, and counted.
const QUEUE: usize = 8192;
/// How long the writer rests after a batch, so that traffic seldom pays for waking it.
const REST: Duration = Duration::from_millis(20);

pub struct Events {
    queue: SyncSender<Arc<Event>>,
    blocked: IntCounter,
}

impl Events {
    /// Starts the thread that writes to `output`. `blocked` counts what it had no room for.
    pub fn start(
        output: impl Write + Send + 'static,
        blocked: IntCounter,
    ) -> std::io::Result<Self> {
        let (queue, waiting) = sync_channel(QUEUE);
        let lost = blocked.clone();
        std::thread::Builder::new()
            .name("events".into())
            .spawn(move || write(&waiting, output, &lost))?;
        Ok(Self { queue, blocked })
    }

    /// Sends one of the agent's own events, if the sandbox is within its rate.
    pub fn emit(&self, sandbox: &Sandbox, event: impl FnOnce() -> Event) {
        if sandbox.usage.events.admit(EVENT_RATE, Instant::now()) {
            self.publish(event());
        } else {
            sandbox.counters.bump(Counter::EventsOverRate);
        }
    }

    /// Never waits.
    fn publish(&self, event: Event) {
        if self.queue.try_send(Arc::new(event)).is_err() {
            self.blocked.inc();
        }
    }
}

fn write(waiting: &Receiver<Arc<Event>>, output: impl Write, lost: &IntCounter) {
    let mut output = BufWriter::with_capacity(1 << 16, output);
    let mut line = Vec::new();
    while let Ok(first) = waiting.recv() {
        for event in std::iter::once(first).chain(waiting.try_iter()) {
            line.clear();
            let encoded = serde_json::to_writer(&mut line, &event.ocsf());
            line.push(b'\n');
            if encoded.is_err() || output.write_all(&line).is_err() {
                lost.inc();
            }
        }
        let _ = output.flush();
        std::thread::sleep(REST);
    }
}
