//! A history as the state folder holds it. Fields may be added, and none may be removed.

use std::collections::HashMap;
use std::sync::Arc;

use culvert_ebpf::Sender;
use serde::{Deserialize, Serialize};

use super::{History, OBSERVATIONS, Observation};
use crate::telemetry::events::{Cause, Destinations, Event, Total};

/// The lists share most of their events, so each is stored once and named by its index.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Stored {
    events: Vec<StoredEvent>,
    recent: Vec<usize>,
    /// Each is an event and a count.
    observations: Vec<(usize, u64)>,
    forgotten: u64,
    /// Each is an event, a count, and the bytes sent and received.
    destinations: Vec<(usize, u64, u64, u64)>,
    forgotten_destinations: u64,
}

#[derive(Serialize, Deserialize)]
struct StoredEvent {
    event: Arc<Event>,
    /// An event holds its cause as text, and `suggest` needs the type.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    cause: Option<StoredCause>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum StoredCause {
    Denied(u8),
    Unaccounted(u16),
    NotResolved(String),
}

impl From<&Arc<Event>> for StoredEvent {
    fn from(event: &Arc<Event>) -> Self {
        let cause = match &event.reason {
            Some(Cause::Denied(reason)) => Some(StoredCause::Denied(*reason as u8)),
            Some(Cause::Unaccounted(sender)) => Some(StoredCause::Unaccounted(*sender as u16)),
            Some(Cause::NotResolved(kind)) => Some(StoredCause::NotResolved(kind.clone())),
            _ => None,
        };
        Self { event: Arc::clone(event), cause }
    }
}

impl StoredCause {
    /// Returns `None` for a reason that only a later release knows.
    fn restore(self) -> Option<Cause> {
        match self {
            Self::Denied(number) => bytemuck::checked::try_cast(number).ok().map(Cause::Denied),
            Self::Unaccounted(number) => {
                Some(Cause::Unaccounted(Sender::from_stored(number.into())))
            }
            Self::NotResolved(kind) => Some(Cause::NotResolved(kind)),
        }
    }
}

impl History {
    pub(super) fn encode(&self) -> serde_json::Result<Vec<u8>> {
        let (mut events, mut indices) = (Vec::new(), HashMap::new());
        let mut index = |event: &Arc<Event>| {
            *indices.entry(Arc::as_ptr(event)).or_insert_with(|| {
                events.push(StoredEvent::from(event));
                events.len() - 1
            })
        };
        let recent = self.events().map(&mut index).collect();
        let observations =
            self.observations.iter().map(|seen| (index(&seen.latest), seen.count)).collect();
        let total = |one: &Total| (index(&one.latest), one.count, one.sent, one.received);
        let destinations = self.destinations.totals.iter().map(total).collect();
        serde_json::to_vec(&Stored {
            events,
            recent,
            observations,
            forgotten: self.forgotten,
            destinations,
            forgotten_destinations: self.destinations.forgotten,
        })
    }

    /// Returns `None` for a damaged file.
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let stored: Stored = serde_json::from_slice(bytes).ok()?;
        let mut subject = Arc::default();
        let restore = |StoredEvent { event, cause }| {
            let mut event = Arc::unwrap_or_clone(event);
            event.reason = cause.and_then(StoredCause::restore).or(event.reason);
            // Events share their subject, as they did before they were stored.
            if event.subject != subject {
                subject = event.subject;
            }
            Arc::new(Event { subject: Arc::clone(&subject), ..event })
        };
        let events: Vec<_> = stored.events.into_iter().map(restore).collect();
        let event = |index: usize| events.get(index).cloned();
        let observation = |(index, count)| Some(Observation { latest: event(index)?, count });
        let total = |(index, count, sent, received)| {
            Some(Total { latest: event(index)?, count, sent, received })
        };
        let observations = stored.observations.into_iter().take(OBSERVATIONS);
        let mut history = Self {
            observations: observations.map(observation).collect::<Option<_>>()?,
            forgotten: stored.forgotten,
            destinations: Destinations {
                totals: stored.destinations.into_iter().map(total).collect::<Option<_>>()?,
                forgotten: stored.forgotten_destinations,
            },
            ..Self::default()
        };
        for index in stored.recent {
            history.push_recent(&event(index)?);
        }
        Some(history)
    }
}

#[cfg(test)]
mod tests {
    use culvert_ebpf::{Reason, TCP};

    use super::*;
    use crate::telemetry::events::{Activity, Verdict};

    fn history() -> History {
        let causes = [
            Cause::Denied(Reason::Forged),
            Cause::Unaccounted(Sender::NoSocket),
            Cause::NotResolved("SRV".into()),
            Cause::Other("the proxy answered 403".into()),
        ];
        let mut history = History::default();
        for (port, cause) in (0..200).chain(190..200).zip(causes.iter().cycle()) {
            let event = Event::new(&Arc::default(), Activity::Refuse, Verdict::Deny, TCP);
            let reason = Some(cause.clone());
            history.record(&Arc::new(Event { port: Some(port), reason, ..event }));
        }
        History { is_unsaved: false, ..history }
    }

    #[test]
    fn a_history_comes_back_whole_with_the_types_of_its_causes() {
        let history = history();
        assert_eq!(History::decode(&history.encode().unwrap()), Some(history));
    }

    #[test]
    fn a_file_of_the_first_format_stays_readable() {
        let file = r#"{"events": [{"cause": {"denied": 8}, "event": {
            "time": 5, "subject": {"name": "a", "namespace": "", "sandbox_id": "a"},
            "activity": "Refuse", "verdict": "deny", "audit": false, "protocol": 6,
            "question": false, "port": 25, "reason": "as it was worded then"}}],
            "recent": [0], "observations": [[0, 3]], "forgotten": 2, "destinations": [[0, 4, 5, 6]]}"#;
        let history = History::decode(file.as_bytes()).unwrap();
        let (seen, total) = (&history.observations[0], &history.destinations.totals[0]);
        assert_eq!(seen.latest.reason, Some(Cause::Denied(Reason::Forged)));
        assert_eq!((history.events().count(), history.forgotten, seen.count), (1, 2, 3));
        assert_eq!((total.count, total.sent, total.received), (4, 5, 6));
    }

    #[test]
    fn a_damaged_file_is_ignored_and_a_later_releases_field_is_not_damage() {
        let bytes = history().encode().unwrap();
        assert_eq!(History::decode(&bytes[..bytes.len() / 2]), None);
        assert_eq!(History::decode(br#"{"recent": [7]}"#), None);
        assert_eq!(History::decode(br#"{"later": 1}"#), Some(History::default()));
    }
}
