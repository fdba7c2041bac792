//! Ends the connections whose ClientHello is overdue, or has a name that the rules no longer allow.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use culvert_ebpf::{Counter, clause, hello_state as state};
use nix::time::{ClockId, clock_gettime};

use super::Hello;
use crate::policy::Mode;
use crate::serve::Service;

/// A scan walks all of the kernel's TCP sockets, so scans are at least this far apart.
const PAUSE: Duration = Duration::from_millis(250);

pub(crate) async fn watch(service: Arc<Service>) {
    let (sandbox, timeout) = (&service.sandbox, service.node.limits.handshake_timeout);
    let (mut views, mut is_due, mut seen) = (sandbox.view.subscribe(), false, 0);
    loop {
        let (mut next, awaited) = (None, sandbox.counters.get(Counter::HellosAwaited));
        if std::mem::replace(&mut seen, awaited) != awaited || is_due && awaited > 0 {
            match scan(&service, timeout).await {
                Ok(left) => next = left.map(|left| left.saturating_sub(PAUSE)),
                Err(error) => tracing::warn!(%error, "cannot list a sandbox's TLS connections"),
            }
            tokio::time::sleep(PAUSE).await;
        }
        is_due = tokio::select! {
            () = tokio::time::sleep(next.unwrap_or(timeout)) => next.is_some(),
            _ = views.changed() => true,
        };
    }
}

/// Returns the time until the next hello is overdue.
async fn scan(service: &Service, timeout: Duration) -> io::Result<Option<Duration>> {
    let Service { node, sandbox, netns, .. } = service;
    let (now, mut left) = (Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC)?), None);
    let is_enforced = sandbox.view().rules.effective.mode == Mode::Enforce;
    if !is_enforced {
        return Ok(None);
    }
    for check in node.maps.hellos.checks(netns, sandbox.id)? {
        tokio::task::coop::consume_budget().await;
        let Some(check) = check?.filter(|check| check.flow.flags & u32::from(clause::TLS) != 0)
        else {
            continue;
        };
        let hello = || Hello::new(node, sandbox, &check);
        let deadline = Duration::from_nanos(check.began).saturating_add(timeout);
        match check.state {
            state::READING | state::ASKED if now < deadline => {
                left = left.into_iter().chain([deadline - now]).min();
            }
            // The kernel reports an unfinished hello when it sees the reset.
            state::READING | state::REFUSED | state::AUDITED => hello().abort(),
            // The answer was lost with an earlier agent, or evicted.
            state::ASKED => hello().answer(),
            state::PASSED => hello().cut_if_denied(),
            _ => {}
        }
    }
    Ok(left)
}
