//! Totals of one sandbox's events, for each destination and outcome.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Activity, Event};

const CAPACITY: usize = 64;

/// The attempts to reach one destination that had the same outcome.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Total {
    pub latest: Arc<Event>,
    pub count: u64,
    /// The bytes of the connections that have ended, where their events give them.
    pub sent: u64,
    pub received: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Destinations {
    /// The least recent comes first.
    pub totals: Vec<Total>,
    /// How many totals were evicted for newer ones.
    pub forgotten: u64,
}

impl Destinations {
    pub(crate) fn record(&mut self, event: &Arc<Event>) {
        let known = self.totals.iter().rposition(|total| same_outcome(&total.latest, event));
        let mut total = match known {
            Some(at) => self.totals.remove(at),
            None => Total { latest: Arc::clone(event), count: 0, sent: 0, received: 0 },
        };
        // A connection is counted when it opens, unless that event was dropped.
        if event.activity != Activity::Close || known.is_none() {
            total.count += 1;
            total.latest = Arc::clone(event);
        }
        if let Some(traffic) = event.traffic {
            total.sent = total.sent.saturating_add(traffic.sent);
            total.received = total.received.saturating_add(traffic.received);
        }
        if self.totals.len() >= CAPACITY {
            self.totals.remove(0);
            self.forgotten += 1;
        }
        self.totals.push(total);
    }
}

fn same_outcome(a: &Event, b: &Event) -> bool {
    let outcome = |event: &Event| {
        let failure = event.is_failure().then_some(event.activity);
        (event.port, event.protocol, event.question, event.verdict, event.audit, failure)
    };
    outcome(a) == outcome(b)
        && a.domain == b.domain
        && (a.domain.is_some() || a.address == b.address)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::telemetry::events::{Traffic, Verdict};

    fn event(activity: Activity, port: u16, sent: Option<u64>) -> Arc<Event> {
        Arc::new(Event {
            domain: Some("example.com".into()),
            port: Some(port),
            traffic: sent.map(|sent| Traffic { sent, received: 1, milliseconds: 0 }),
            ..Event::new(&Arc::default(), activity, Verdict::Proxy, culvert_ebpf::TCP)
        })
    }

    #[test]
    fn a_connection_counts_once_and_apart_from_refusals() {
        let mut all = Destinations::default();
        for _ in 0..3 {
            all.record(&event(Activity::Open, 443, None));
            all.record(&event(Activity::Close, 443, Some(10)));
        }
        all.record(&event(Activity::Refuse, 443, None));
        let totals: Vec<_> = all.totals.iter().map(|one| (one.count, one.sent)).collect();
        assert_eq!(totals, [(3, 30), (1, 0)]);
    }

    #[test]
    fn a_scan_evicts_the_least_recent_and_is_counted() {
        let mut all = Destinations::default();
        for port in 1000..2000 {
            all.record(&event(Activity::Refuse, port, None));
            all.record(&event(Activity::Open, 443, None));
        }
        assert_eq!((all.totals.len(), all.forgotten), (CAPACITY, 1001 - CAPACITY as u64));
        assert_eq!(all.totals.last().unwrap().count, 1000);
    }
}
