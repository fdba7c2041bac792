//! Keeps allowed names on the relay behind a firewall that tests who owns a socket.
//!
//! OpenShell's sidecar topology lets only root out of the pod. The relay's connections pass that
//! firewall, and the workload's own would not.

use std::time::{Duration, Instant};

use super::entry;
use crate::host::firewall;
use crate::serve::Service;

/// A sandbox can cause a check at will, so they are at least this far apart.
const PAUSE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Firewall {
    pub is_by_owner: bool,
    checked: Option<Instant>,
}

/// Reads the sandbox's firewall, and rewrites its entries if the answer has changed. Nothing announces
/// a new firewall, so this runs at each look-up, failed handshake and change of settings.
pub(crate) fn check_firewall(service: &Service) {
    let (table, now) = (&service.sandbox.table, Instant::now());
    // The node's own firewall is not a sidecar's, and may have any number of rules.
    if !service.sandbox.view().rules.allows_names() || service.netns.is_the_nodes() {
        return;
    }
    {
        let checked = &mut table.lock().firewall.checked;
        if checked.is_some_and(|at| now < at + PAUSE) {
            return;
        }
        *checked = Some(now);
    }
    let is_by_owner = firewall::is_by_owner(&service.netns);
    if std::mem::replace(&mut table.lock().firewall.is_by_owner, is_by_owner) != is_by_owner {
        let addresses = table.lock().addresses();
        addresses.into_iter().for_each(|address| entry::offer(service, address));
    }
}
