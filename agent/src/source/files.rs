//! Policies from files and folders, read again whenever they change.
//!
//! A policy that goes missing releases its sandboxes, so an accident must never look like a
//! removal. A file is not read while it is being written. A file that has become empty, a path
//! that has gone and a mistake anywhere all keep the last good set. A policy that is absent from
//! a good set stays in force for [`REMOVAL_DELAY`], in case it is only being moved.

mod set;
mod watch;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;

use self::set::{Files, InForce};
use self::watch::Watch;
use super::{Origin, Update, Updates};
use crate::policy::{Error, Policy};

const REMOVAL_DELAY: Duration = Duration::from_secs(1);
/// Editors and the kubelet leave files invalid for a moment, so only a longer error is reported.
const ERROR_DELAY: Duration = Duration::from_millis(250);
/// How long a writer may take before the wait for it is reported.
const WRITER_DELAY: Duration = Duration::from_secs(10);
/// Polling finds what inotify cannot see, such as a write from another machine or a new mount.
const POLL: Duration = Duration::from_secs(3);
/// How many reads in a row may be discarded because the files changed during them.
const READS: usize = 20;

/// Sends the policies in `paths`, then follows them on a thread that ends with `updates`.
pub fn start(paths: Vec<PathBuf>, updates: Updates) -> anyhow::Result<()> {
    let special = |path: &&PathBuf| path.exists() && !path.is_file() && !path.is_dir();
    if let Some(path) = paths.iter().find(special) {
        anyhow::bail!("{}: not a file or a folder, so it cannot be followed", path.display());
    }
    let mut source = Source {
        watch: Watch::new(),
        files: Files::default(),
        in_force: InForce::default(),
        failing_since: None,
        reported: None,
        paths,
        updates,
    };
    let policies = source.read().map_err(|failure| failure.error)?;
    source.in_force.replace(policies, Instant::now());
    source.send();
    if !source.paths.is_empty() {
        let thread = std::thread::Builder::new().name("policy-files".to_owned());
        thread
            .spawn(|| source.follow())
            .context("cannot start the thread that watches policies")?;
    }
    Ok(())
}

struct Source {
    paths: Vec<PathBuf>,
    updates: Updates,
    watch: Watch,
    files: Files,
    in_force: InForce,
    failing_since: Option<Instant>,
    reported: Option<Error>,
}

struct Failure {
    error: Error,
    /// How long it may last without being reported.
    timeout: Duration,
}

impl Source {
    fn follow(mut self) {
        let mut due = None;
        while !self.updates.is_closed() {
            let poll = Instant::now() + POLL;
            self.watch.wait(due.map_or(poll, |due| poll.min(due)));
            due = match self.read() {
                Ok(policies) => self.accept(policies),
                Err(failure) => self.reject(failure),
            };
        }
    }

    /// Reads every file, and again if one changed meanwhile: half of a ConfigMap's old version
    /// with half of its new one is a set that nobody wrote.
    fn read(&mut self) -> Result<Vec<Arc<Policy>>, Failure> {
        for _ in 0..READS {
            self.watch.update(&self.paths);
            let read = self.files.read(&self.paths);
            let changed = self.watch.changed();
            if let Some(file) = self.watch.unfinished() {
                let error = Error::in_file(file.display(), "its writer has not closed it yet");
                return Err(Failure { error, timeout: WRITER_DELAY });
            }
            if !changed {
                let read = read.map_err(|error| Failure { error, timeout: ERROR_DELAY })?;
                return Ok(self.files.commit(read));
            }
        }
        let error = Error::in_file("", "the policy files change faster than they can be read");
        Err(Failure { error, timeout: ERROR_DELAY })
    }

    /// Applies a valid set. Returns when the next delayed removal is due.
    fn accept(&mut self, policies: Vec<Arc<Policy>>) -> Option<Instant> {
        self.failing_since = None;
        let recovered = self.reported.take().is_some();
        if self.in_force.replace(policies, Instant::now()) || recovered {
            tracing::info!(policies = self.in_force.policies().count(), "policy files reloaded");
            self.send();
        }
        self.in_force.next_removal()
    }

    fn reject(&mut self, Failure { error, timeout }: Failure) -> Option<Instant> {
        let now = Instant::now();
        self.in_force.cancel_removals();
        let due = *self.failing_since.get_or_insert(now) + timeout;
        if now < due {
            return Some(due);
        }
        if self.reported.as_ref() != Some(&error) {
            tracing::error!("keeping the last good policies: {error}");
            self.reported = Some(error);
            self.send();
        }
        None
    }

    fn send(&self) {
        let policies = self.in_force.policies().cloned().collect();
        let errors = usize::from(self.reported.is_some());
        // A closed channel means that the agent is stopping, which `follow` notices.
        let _ = self.updates.send(Update::Policies { origin: Origin::Files, policies, errors });
    }
}
