//! The agent's log. Its filter can change while the agent runs, and its last lines are kept for bug
//! reports.

mod queue;

use std::collections::VecDeque;
use std::io::{self, IsTerminal, Write};
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::level_filters::LevelFilter;
use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, Registry, reload};

use crate::model::text::printable;
use queue::Queue;

const RECENT_LINES: usize = 1000;
const MAX_LINE_LENGTH: usize = 1024;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Filters {
    pub current: String,
    /// The value of `--log`.
    pub initial: String,
}

pub(crate) struct Logger {
    filter: reload::Handle<EnvFilter, Registry>,
    filters: Mutex<Filters>,
    output: Output,
}

impl Logger {
    /// Starts logging to standard error. A process may call this once.
    pub(crate) fn start(filter: &str) -> Result<Self> {
        let filters = Mutex::new(Filters { current: filter.into(), initial: filter.into() });
        let (layer, filter) = reload::Layer::new(EnvFilter::try_new(filter)?);
        let output = Output { queue: Queue::start(io::stderr())?, recent: Arc::default() };
        let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        let format = tracing_subscriber::fmt::layer().with_ansi(colour).with_target(false);
        tracing_subscriber::registry().with(layer).with(format.with_writer(output.clone())).init();
        Ok(Self { filter, filters, output })
    }

    pub(crate) fn filters(&self) -> Filters {
        self.filters.lock().clone()
    }

    pub(crate) fn set_filter(&self, text: &str) -> Result<()> {
        let mut filters = self.filters.lock();
        let filter = if text == filters.initial { EnvFilter::try_new(text)? } else { parse(text)? };
        tracing::info!(filter = text, "changing the log filter");
        self.filter.reload(filter)?;
        filters.current = text.into();
        Ok(())
    }

    /// The oldest line comes first.
    pub(crate) fn recent_lines(&self) -> Vec<String> {
        self.output.recent.lock().iter().cloned().collect()
    }

    /// Waits briefly for the queued lines to be written. Returns false if the output is blocked.
    pub(crate) fn finish(&self) -> bool {
        self.output.queue.finish()
    }
}

/// `EnvFilter` takes a misspelt level for a module's name, which would silence the whole log.
fn parse(text: &str) -> Result<EnvFilter> {
    let is_level = |word: &str| !word.is_empty() && word.parse::<LevelFilter>().is_ok();
    if let Some(word) = text.split(',').find(|part| !part.contains('=') && !is_level(part)) {
        anyhow::bail!(
            "`{word}` is not a level: use off, error, warn, info, debug or trace, or MODULE=LEVEL"
        );
    }
    EnvFilter::try_new(text).map_err(|error| anyhow::anyhow!("{error}")).context("invalid filter")
}

#[derive(Clone)]
struct Output {
    queue: Queue,
    recent: Arc<Mutex<VecDeque<String>>>,
}

/// Takes one whole line.
struct Line<'a> {
    output: &'a Output,
    is_kept: bool,
}

/// Whether a line may go into a bug report. A library's verbose lines can quote what it sends and
/// receives, such as a token or a container's environment.
fn is_reportable(level: Level, target: &str) -> bool {
    level <= Level::WARN || target.split("::").next() == Some("culvert")
}

impl<'a> MakeWriter<'a> for Output {
    type Writer = Line<'a>;

    fn make_writer(&'a self) -> Line<'a> {
        Line { output: self, is_kept: false }
    }

    fn make_writer_for(&'a self, event: &Metadata<'_>) -> Line<'a> {
        Line { output: self, is_kept: is_reportable(*event.level(), event.target()) }
    }
}

impl Write for Line<'_> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.is_kept {
            let plain = anstream::adapter::strip_bytes(line).into_vec();
            let text = printable(plain.trim_ascii_end(), MAX_LINE_LENGTH);
            let mut recent = self.output.recent.lock();
            if recent.len() == RECENT_LINES {
                recent.pop_front();
            }
            recent.push_back(text);
        }
        self.output.queue.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_that_would_silence_the_log_by_mistake_is_refused() {
        for text in ["debug", "WARN,culvert=trace", "off,culvert::serve::dns=debug"] {
            assert!(parse(text).is_ok(), "{text}");
        }
        for text in ["", "dbug", "warn,verbose", "culvert=loud"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_librarys_verbose_lines_stay_out_of_bug_reports() {
        assert!(is_reportable(Level::TRACE, "culvert::serve"));
        assert!(is_reportable(Level::WARN, "kube_client::client"));
        assert!(!is_reportable(Level::DEBUG, "kube_client::client"));
    }
}
