//! Cuts the tunnels that the rules no longer allow, and those whose proxy takes too long to answer.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use culvert_ebpf::{Counter, phase};
use nix::time::{ClockId, clock_gettime};

use crate::kernel::LiveTunnel;
use crate::serve::Service;

/// A scan costs the kernel a walk over all of its TCP sockets, and a sandbox can trigger one, so
/// scans are at least this far apart.
const PAUSE: Duration = Duration::from_millis(250);
/// The kernel resumes a listing by position, so it can skip a socket when another one closes. A scan
/// that finds fewer tunnels than were counted lists them again, up to this many times in all.
const LISTINGS: usize = 4;

pub(crate) async fn watch(service: Arc<Service>) {
    let (sandbox, timeout) = (&service.sandbox, service.node.limits.handshake_timeout);
    let mut views = sandbox.view.subscribe();
    // An earlier agent may have left tunnels, under other rules.
    let (mut is_requested, mut seen) = (true, 0);
    loop {
        let (mut next, begun) = (None, sandbox.counters.get(Counter::TunnelsBegun));
        let is_due = is_requested || sandbox.counters.unanswered_tunnels() > 0;
        if std::mem::replace(&mut seen, begun) != begun || is_due && begun > 0 {
            match scan(&service).await {
                Ok(left) => next = left.map(|left| left.saturating_sub(PAUSE)),
                Err(error) => {
                    tracing::warn!(%error, "cannot check a sandbox's tunnels");
                    // A tunnel that the rules deny may still be open.
                    next = Some(timeout);
                }
            }
            tokio::time::sleep(PAUSE).await;
        }
        is_requested = tokio::select! {
            () = tokio::time::sleep(next.map_or(timeout, |next| next.min(timeout))) => next.is_some(),
            () = sandbox.tunnels.rescan.notified() => true,
            _ = views.changed() => true,
        };
    }
}

type Listing = Box<dyn Iterator<Item = io::Result<Option<LiveTunnel>>> + Send>;

fn list(Service { node, sandbox, netns, gateway, .. }: &Service) -> io::Result<Listing> {
    if gateway.is_none() {
        return Ok(Box::new(node.maps.tunnels(netns, sandbox.id)?));
    }
    let entries = node.maps.gateway_flows.tunnels(sandbox.id)?;
    Ok(Box::new(entries.into_iter().map(|entry| Ok(Some(entry.into())))))
}

/// Cuts the tunnels that must end, and returns the time until the next handshake runs out of time.
async fn scan(service: &Service) -> io::Result<Option<Duration>> {
    let Service { sandbox, netns, .. } = service;
    let (view, counters) = (sandbox.view(), &sandbox.counters);
    let [ended, begun] = [Counter::TunnelsEnded, Counter::TunnelsBegun].map(|n| counters.get(n));
    let now = Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC)?);
    let (mut left, mut open, mut unanswered) = (None, HashSet::new(), HashSet::new());
    for _ in 0..LISTINGS {
        for found in list(service)? {
            tokio::task::coop::consume_budget().await;
            let Some(found) = found? else { continue };
            let tunnel = &found.tunnel;
            // A newer tunnel is not in `begun`, and would make up for a skipped one.
            if Duration::from_nanos(tunnel.began) <= now {
                let is_waiting = matches!(tunnel.phase, phase::SYN_SENT | phase::AWAITING_ANSWER);
                open.insert(found.id);
                unanswered.extend(is_waiting.then_some(found.id));
            }
            let is_denied = super::route(&view, tunnel).denial().is_some();
            // A failed tunnel is still here only if its reset was lost.
            let time = found.deadline().map(|deadline| deadline.saturating_sub(now));
            if is_denied || time == Some(Duration::ZERO) {
                found.reset(netns)?;
            } else if tunnel.phase != phase::OPEN {
                left = left.into_iter().chain(time).min();
            }
        }
        if open.len() as u64 >= begun.saturating_sub(ended) {
            break;
        }
    }
    // Another `sock_ops` program can disable the callback that counts a tunnel's end, so the
    // counters are corrected here.
    counters.raise(Counter::TunnelsEnded, begun.saturating_sub(open.len() as u64));
    counters.raise(Counter::TunnelsSettled, begun.saturating_sub(unanswered.len() as u64));
    Ok(left)
}
