//! Queues the log's lines, so that a blocked standard error cannot stall the agent.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use crate::model::gauge::{Gauge, Permit};

/// How many lines may be queued. Further ones are dropped, and their number is logged later.
const QUEUE: usize = 4096;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct Queue {
    queue: SyncSender<(Vec<u8>, Permit)>,
    unwritten: Gauge,
    dropped: Arc<AtomicU64>,
}

impl Queue {
    pub(crate) fn start(mut output: impl Write + Send + 'static) -> io::Result<Self> {
        let ((queue, lines), dropped) = (sync_channel::<(Vec<u8>, _)>(QUEUE), Arc::default());
        let log = Self { queue, unwritten: Gauge::default(), dropped: Arc::clone(&dropped) };
        std::thread::Builder::new().name("log".into()).spawn(move || {
            for (line, _unwritten) in lines {
                let _ = output.write_all(&line);
                if let count @ 1.. = dropped.swap(0, Relaxed) {
                    let _ = writeln!(output, "{count} log lines were dropped: nobody was reading");
                }
            }
        })?;
        Ok(log)
    }

    /// Waits briefly for the queued lines to be written. Returns false if the output is blocked.
    pub(crate) fn finish(&self) -> bool {
        self.unwritten.drain(FLUSH_TIMEOUT);
        self.unwritten.get() == 0
    }

    /// This never blocks.
    pub(crate) fn push(&self, line: &[u8]) {
        if self.queue.try_send((line.to_vec(), self.unwritten.force())).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::BufRead;

    use super::*;

    #[test]
    fn lines_that_nobody_reads_are_dropped_and_counted() {
        let (reader, writer) = io::pipe().unwrap();
        let log = Queue::start(writer).unwrap();
        let line = "x".repeat(999) + "\n";
        (0..2 * QUEUE).for_each(|_| log.push(line.as_bytes()));
        drop(log);
        let count = |line: io::Result<String>| match line.unwrap().split_once(" log lines") {
            Some((dropped, _)) => dropped.parse().unwrap(),
            None => 1,
        };
        let counts: Vec<usize> = io::BufReader::new(reader).lines().map(count).collect();
        assert!(counts.len() < 2 * QUEUE);
        assert_eq!(counts.iter().sum::<usize>(), 2 * QUEUE);
    }
}
