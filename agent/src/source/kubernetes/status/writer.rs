//! Writes statuses, so that the number of writes does not grow with the number of nodes.
//!
//! The agent whose last write succeeded is the writer, and writes at once. The others stand by, and
//! try only when a status has stayed out of date for a random time. That time is drawn as in
//! multicast feedback suppression, so that one of thousands goes well ahead of the rest.
//! A write that conflicts makes its agent stand by again. No lease is held, so an idle cluster
//! makes no request.

use std::time::Duration;

use kube::api::{DynamicObject, Patch, PatchParams};
use kube::{Api, Client};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::super::events::Notice;
use super::super::shallow::Shallow;
use super::{Backlog, State, Write};

/// How long the writer has to itself, and the span over which the others then try.
const GRACE: Duration = Duration::from_secs(2);
const SPREAD: Duration = Duration::from_secs(5);
/// The times are spread for up to this many agents.
const MAX_AGENTS: f64 = 10_000.0;
/// The pause after each write, which limits a cluster to twenty a second.
const INTERVAL: Duration = Duration::from_millis(50);
/// While no status can be written, the wait doubles up to this many times, to about two minutes.
const MAX_DOUBLINGS: u32 = 4;
/// A tenant can make a resource too large to take a status.
const MAX_FAILURES: u8 = 3;

pub(super) enum Outcome {
    Written,
    /// The resource has changed, as by another agent's write.
    Conflict,
    /// The API server will not take this one status.
    Rejected(String),
    /// The API server takes none now, as with the role or the CRDs of an earlier release.
    Unavailable(String),
}

pub(in super::super) async fn publish(
    client: Client,
    backlog: Backlog,
    notices: mpsc::Sender<Notice>,
) {
    run(backlog, notices, |write| send(client.clone(), write)).await;
}

async fn send(client: Client, write: Write) -> Outcome {
    let resource = write.version.kind.resource();
    let api: Api<Shallow<DynamicObject>> = match &write.version.namespace {
        Some(namespace) => Api::namespaced_with(client, namespace, &resource),
        None => Api::all_with(client, &resource),
    };
    let params = PatchParams { field_manager: Some("culvert".into()), ..PatchParams::default() };
    let patch = Patch::Merge(write.patch());
    let request = api.patch_status(&write.version.name, &params, &patch);
    match timeout(Duration::from_secs(10), request).await {
        Ok(Ok(_)) => Outcome::Written,
        Ok(Err(kube::Error::Api(status))) => match status.code {
            409 => Outcome::Conflict,
            400 | 413 | 422 | 500 => Outcome::Rejected(status.message),
            _ => Outcome::Unavailable(status.message),
        },
        Ok(Err(error)) => Outcome::Unavailable(error.to_string()),
        Err(elapsed) => Outcome::Unavailable(elapsed.to_string()),
    }
}

/// How long an agent stands by, from a number between 0 and 1. The density grows exponentially, so
/// however many agents there are, few are expected soon after the first.
pub(super) fn standby(uniform: f64) -> Duration {
    GRACE + SPREAD.mul_f64((1.0 + uniform * (MAX_AGENTS - 1.0)).ln() / MAX_AGENTS.ln())
}

pub(super) async fn run<F: Future<Output = Outcome>>(
    Backlog(backlog): Backlog,
    notices: mpsc::Sender<Notice>,
    send: impl Fn(Write) -> F,
) {
    let (mut changes, mut is_writer, mut outages) = (backlog.subscribe(), false, 0);
    let report = |notice: Option<Notice>, shared| {
        notice.map(|notice| notices.try_send(Notice { shared, ..notice }).ok());
    };
    loop {
        let pending = changes.wait_for(|state| !state.writes.is_empty()).await;
        let Ok(progress) = pending.map(|state| state.progress) else { return };
        if !is_writer {
            let is_served = |state: &State| {
                state.progress != progress
                    || state.writes.is_empty()
                    || outages > 0 && state.writes.values().any(|write| write.notice.is_some())
            };
            let wait = standby(rand::random()) * 2u32.pow(outages);
            if timeout(wait, changes.wait_for(is_served)).await.is_ok() {
                backlog.send_modify(|state| match state.progress != progress {
                    true => outages = 0,
                    // Without a status, the Event is the only report of a fault.
                    false => state.writes.values_mut().for_each(|w| report(w.notice.take(), true)),
                });
                continue;
            }
        }
        let next = changes.borrow().writes.values().min_by_key(|write| write.failures).cloned();
        let Some(write) = next else { continue };
        let outcome = send(write.clone()).await;
        is_writer = matches!(outcome, Outcome::Written);
        if is_writer {
            outages = 0;
            report(write.notice.clone(), false);
        }
        // By the end of the pause, the watch has usually shown what a failure was due to.
        sleep(INTERVAL).await;
        backlog.send_modify(|State { writes, .. }| {
            let (uid, name) = (&write.version.uid, &write.version.name);
            let is_same =
                |now: &&mut Write| now.version.resource_version == write.version.resource_version;
            let Some(waiting) = writes.get_mut(uid).filter(is_same) else {
                return;
            };
            match &outcome {
                // The watch brings the next version.
                Outcome::Written => drop(writes.remove(uid)),
                // The watch is behind, or down.
                Outcome::Conflict => outages = MAX_DOUBLINGS.min(outages + 1),
                Outcome::Rejected(why) => {
                    warn!(name, "the API server refused a policy's status: {why}");
                    report(waiting.notice.take(), true);
                    waiting.failures += 1;
                    writes.retain(|_, write| write.failures < MAX_FAILURES);
                }
                Outcome::Unavailable(why) => {
                    warn!(name, "cannot write policies' statuses: {why}");
                    outages = MAX_DOUBLINGS.min(outages + 1);
                }
            }
        });
    }
}
