//! One sandbox's recent events. Each sandbox has its own history, so none can evict another's.

mod file;
mod stored;

use std::collections::VecDeque;
use std::sync::Arc;

use super::{Activity, Destinations, Event, Verdict};

/// Failures have their own queue, since they are what an operator looks for.
const FAILURES: usize = 64;
const SUCCESSES: usize = 24;
const OBSERVATIONS: usize = 128;

/// The attempts of one program to reach one destination.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Observation {
    pub latest: Arc<Event>,
    pub count: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct History {
    failures: VecDeque<Arc<Event>>,
    successes: VecDeque<Arc<Event>>,
    /// What was stopped or audited, least recent first.
    observations: Vec<Observation>,
    /// How many observations of stopped traffic were evicted for newer ones.
    pub forgotten: u64,
    pub destinations: Destinations,
    /// It has changed since it was written to the state folder.
    pub is_unsaved: bool,
}

impl History {
    pub(crate) fn record(&mut self, event: &Arc<Event>) {
        self.is_unsaved = true;
        self.push_recent(event);
        self.destinations.record(event);
        if event.audit || event.is_failure() {
            self.observe(event);
        } else if event.verdict == Verdict::Proxy && event.activity == Activity::Open {
            // The proxy now accepts this destination, so its earlier refusals no longer matter.
            self.observations.retain(|seen| !same_attempt(&seen.latest, event));
        }
    }

    fn push_recent(&mut self, event: &Arc<Event>) {
        let (ring, room) = match event.is_failure() {
            true => (&mut self.failures, FAILURES),
            false => (&mut self.successes, SUCCESSES),
        };
        if ring.len() == room {
            ring.pop_front();
        }
        ring.push_back(Arc::clone(event));
    }

    fn observe(&mut self, event: &Arc<Event>) {
        let known = self.observations.iter().position(|seen| same_attempt(&seen.latest, event));
        let count = known.map_or(0, |at| self.observations.remove(at).count) + 1;
        if self.observations.len() == OBSERVATIONS {
            let harmless = self.observations.iter().position(|seen| !seen.latest.is_failure());
            self.forgotten += u64::from(harmless.is_none());
            self.observations.remove(harmless.unwrap_or(0));
        }
        self.observations.push(Observation { latest: Arc::clone(event), count });
    }

    /// The events are in no particular order.
    pub(crate) fn events(&self) -> impl Iterator<Item = &Arc<Event>> {
        self.successes.iter().chain(&self.failures)
    }

    pub(crate) fn observations(&self) -> &[Observation] {
        &self.observations
    }
}

fn same_attempt(a: &Event, b: &Event) -> bool {
    fn program(event: &Event) -> Option<(&str, u32)> {
        event.actor.as_ref().map(|actor| (actor.name.as_str(), actor.host_uid.0))
    }
    // TCP is allowed by name, whichever of its addresses was dialled.
    let by_name = a.domain.is_some() && a.protocol == culvert_ebpf::TCP;
    (a.port, a.protocol, a.question) == (b.port, b.protocol, b.question)
        && a.domain == b.domain
        && (by_name || a.address == b.address)
        && program(a) == program(b)
}
