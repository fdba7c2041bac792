//! The position in one node's events.
//!
//! Each new connection starts with the agent's recent events, oldest first, so that none is lost
//! between two connections. The cursor tells which of them were already delivered.

use std::collections::{HashMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};

use crate::telemetry::events::Event;

/// How many events are remembered one by one. Older ones are known only by their time.
const WINDOW: usize = 512;

#[derive(Debug, Default)]
pub(super) struct Cursor {
    /// Every event up to this time counts as delivered.
    floor: u64,
    /// The time and the fingerprint of the latest events.
    window: VecDeque<(u64, u64)>,
    /// What the connection may still repeat, and how often.
    replayed: Option<Replay>,
}

#[derive(Debug)]
struct Replay {
    from: u64,
    until: u64,
    counts: HashMap<u64, usize>,
}

impl Cursor {
    pub(super) fn after(floor: u64) -> Self {
        Self { floor, ..Self::default() }
    }

    /// Starts a new connection.
    pub(super) fn rewind(&mut self) {
        let mut replay = Replay { from: self.floor, until: self.floor, counts: HashMap::new() };
        for &(time, fingerprint) in &self.window {
            replay.until = replay.until.max(time);
            *replay.counts.entry(fingerprint).or_default() += 1;
        }
        self.replayed = Some(replay);
    }

    /// Records an event, and returns whether it is new.
    pub(super) fn advance(&mut self, event: &Event) -> bool {
        let fingerprint = fingerprint(event);
        // After the first later event nothing repeats, even if the node's clock is set back.
        self.replayed.take_if(|replay| event.time > replay.until);
        if let Some(replay) = &mut self.replayed {
            if event.time <= replay.from {
                return false;
            }
            if let Some(count @ 1..) = replay.counts.get_mut(&fingerprint) {
                *count -= 1;
                return false;
            }
        }
        if self.window.len() == WINDOW
            && let Some((time, _)) = self.window.pop_front()
        {
            self.floor = self.floor.max(time);
        }
        self.window.push_back((event.time, fingerprint));
        true
    }
}

/// An event of the first release has no id, and may be equal to another.
fn fingerprint(event: &Event) -> u64 {
    let mut hasher = DefaultHasher::new();
    match &event.uid {
        Some(uid) => uid.hash(&mut hasher),
        None => serde_json::to_string(event).unwrap_or_default().hash(&mut hasher),
    }
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::telemetry::events::{Activity, Verdict};

    /// Sends events without ids over a new connection, and returns the times of those that pass.
    fn connection(cursor: &mut Cursor, times: impl IntoIterator<Item = u64>) -> Vec<u64> {
        let blank = Event::new(&Arc::default(), Activity::Refuse, Verdict::Deny, 6);
        cursor.rewind();
        let is_new = |&time: &u64| cursor.advance(&Event { uid: None, time, ..blank.clone() });
        times.into_iter().filter(is_new).collect()
    }

    #[test]
    fn a_new_connection_adds_only_what_was_not_delivered() {
        let mut cursor = Cursor::after(10);
        assert_eq!(connection(&mut cursor, [9, 10, 11, 13, 13]), [11, 13, 13]);
        assert_eq!(connection(&mut cursor, [9, 11, 12, 13, 13, 13, 14]), [12, 13, 14]);
        assert_eq!(connection(&mut cursor, [15]), [15], "an agent without the history");
    }

    #[test]
    fn events_that_left_the_window_do_not_repeat() {
        let (mut cursor, many) = (Cursor::default(), 3 * WINDOW as u64);
        assert_eq!(connection(&mut cursor, 1..=many).len(), 3 * WINDOW);
        assert_eq!(connection(&mut cursor, 1..=many + 1), [many + 1]);
    }

    #[test]
    fn a_clock_that_is_set_back_hides_nothing() {
        assert_eq!(connection(&mut Cursor::after(10), [11, 5]), [11, 5]);
    }
}
