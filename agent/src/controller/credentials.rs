//! Notices the changes that decide which credentials a sandbox's requests carry.

use std::collections::HashMap;
use std::sync::Arc;

use super::Controller;
use super::apply::{Attached, Depth};
use super::tracked::Tracked;

fn file_of(tracked: &Tracked) -> Option<&str> {
    tracked.rules.as_ref()?.effective.proxy.credentials.as_deref()
}

fn netns_of(attached: &Attached) -> Option<u64> {
    let network = attached.observed.network.as_ref().filter(|_| attached.observed.populated);
    network.map(|network| network.cookie)
}

impl Controller {
    /// Applies rotated files, and inspects a sandbox whose network namespace another has joined.
    pub(super) fn poll_credentials(&mut self) {
        let of_actors: Vec<_> =
            self.actors.attached().map(|one| Arc::clone(&one.sandbox.view().rules)).collect();
        let of_actors =
            || of_actors.iter().filter_map(|rules| rules.effective.proxy.credentials.as_deref());
        let in_use = self.tracked.values().filter_map(file_of).chain(of_actors()).collect();
        let changed = self.cx.credentials.refresh(&in_use);
        if of_actors().any(|file| changed.contains(file)) {
            self.actors.substrate.poll_soon();
        }
        if in_use.is_empty() {
            return;
        }
        let mut members = HashMap::new();
        for netns in self.tracked.values().filter_map(|one| netns_of(one.attached.as_ref()?)) {
            *members.entry(netns).or_insert(0) += 1;
        }
        let mut rotated = Vec::new();
        for (key, tracked) in &mut self.tracked {
            if file_of(tracked).is_some_and(|file| changed.contains(file)) {
                rotated.push(key.clone());
            }
            let sending = tracked.attached.as_ref().filter(|one| one.sends_credentials());
            if sending.and_then(netns_of).is_some_and(|netns| members[&netns] > 1) {
                tracked.wake();
            }
        }
        rotated.iter().for_each(|key| self.reconcile(key, Depth::Rules));
    }
}
