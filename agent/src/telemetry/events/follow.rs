//! Filters events, and passes them to the clients that follow them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc::{self, error::TrySendError};

use super::{Event, Verdict};
use crate::policy::HostPattern;

/// How far a follower may fall behind before it misses events.
const BACKLOG: usize = 2048;

/// An event must match every field that is given.
#[derive(Clone, Debug, Default, Serialize, Deserialize, clap::Args)]
#[command(next_help_heading = "Filters")]
pub(crate) struct Filter {
    /// Only this sandbox: its name, NAMESPACE/NAME or its sandbox id
    #[arg(long, value_name = "NAME")]
    pub sandbox: Option<String>,

    /// Its flag is among those that choose the agents.
    #[arg(skip)]
    pub namespace: Option<String>,

    /// Only what was refused, failed or cut, by Culvert or by the proxy
    #[arg(long)]
    pub failed: bool,

    /// Only this verdict
    #[arg(long)]
    pub verdict: Option<Verdict>,

    /// Only this name, pattern of names, address or range
    #[arg(long, value_parser = host)]
    pub host: Option<String>,

    /// Only this destination port
    #[arg(long)]
    pub port: Option<u16>,
}

enum Hosts {
    Named(HostPattern),
    Within(ipnet::IpNet),
}

impl Hosts {
    fn parse(text: &str) -> Result<Self, String> {
        let range = text.parse().or_else(|_| text.parse::<std::net::IpAddr>().map(Into::into));
        range.map(Self::Within).or_else(|_| HostPattern::parse(text).map(Self::Named))
    }

    fn has(&self, event: &Event) -> bool {
        match self {
            Self::Named(pattern) => event.domain.as_ref().is_some_and(|name| pattern.matches(name)),
            Self::Within(range) => event.address.is_some_and(|address| range.contains(&address)),
        }
    }
}

fn host(text: &str) -> Result<String, String> {
    Hosts::parse(text).map(|_| text.to_owned()).map_err(|problem| format!("it {problem}"))
}

impl Filter {
    pub(crate) fn matcher(self) -> impl Fn(&Event) -> bool + Send + Sync + 'static {
        let hosts = self.host.as_deref().map(Hosts::parse);
        move |event| {
            self.sandbox.as_ref().is_none_or(|name| event.subject.is_named(name))
                && self.namespace.as_ref().is_none_or(|name| *name == event.subject.namespace)
                && (!self.failed || event.is_failure())
                && self.verdict.is_none_or(|verdict| verdict == event.verdict)
                && self.port.is_none_or(|port| event.port == Some(port))
                && hosts.as_ref().is_none_or(|hosts| hosts.as_ref().is_ok_and(|h| h.has(event)))
        }
    }
}

struct Follower {
    wants: Box<dyn Fn(&Event) -> bool + Send + Sync>,
    queue: mpsc::Sender<Arc<Event>>,
    missed: Arc<AtomicU64>,
}

#[derive(Default)]
pub(crate) struct Followers(RwLock<Vec<Follower>>);

pub(crate) struct Feed {
    pub events: mpsc::Receiver<Arc<Event>>,
    missed: Arc<AtomicU64>,
}

impl Feed {
    /// How many events were dropped at a full queue since the last call.
    pub(crate) fn take_missed(&self) -> u64 {
        self.missed.swap(0, Relaxed)
    }
}

impl Followers {
    /// The filter runs before the queue, so unwanted events cannot displace wanted ones.
    pub(crate) fn add(&self, filter: Filter) -> Feed {
        let ((queue, events), missed) = (mpsc::channel(BACKLOG), Arc::<AtomicU64>::default());
        let mut followers = self.0.write();
        followers.retain(|follower| !follower.queue.is_closed());
        followers.push(Follower {
            wants: Box::new(filter.matcher()),
            queue,
            missed: missed.clone(),
        });
        Feed { events, missed }
    }

    /// Queues the event for each follower that wants it. This never blocks.
    pub(crate) fn offer(&self, event: &Arc<Event>) {
        let followers = self.0.read();
        let present = followers.iter().filter(|follower| !follower.queue.is_closed());
        for follower in present.filter(|follower| (follower.wants)(event)) {
            if let Err(TrySendError::Full(_)) = follower.queue.try_send(Arc::clone(event)) {
                follower.missed.fetch_add(1, Relaxed);
            }
        }
    }
}
