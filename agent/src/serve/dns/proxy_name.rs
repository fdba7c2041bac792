//! Follows the addresses of a proxy that the policy gives by name.
//!
//! Credentials go to these addresses, so nothing that a workload can write has a say in them: not
//! `/etc/hosts`, not a `resolv.conf` that it could change, and not a resolver inside the sandbox.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_proto::rr::RecordType;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::resolver::Settings;
use super::upstream;
use crate::model::proxy::Found;
use crate::policy::{ProxyAddress, ProxySettings};
use crate::serve::Service;
use crate::serve::node::Node;
use crate::serve::sandbox::{Sandbox, View};

/// The bounds of the time between two look-ups, which is otherwise the answer's TTL.
const SOONEST: Duration = Duration::from_secs(1);
const LATEST: Duration = Duration::from_secs(10);
/// The least time between two look-ups.
const PAUSE: Duration = Duration::from_millis(100);
/// How long a failed look-up is repeated before it counts. A pod's routes may still be on their way.
const GRACE: Duration = Duration::from_secs(2);
const MAX_ADDRESSES: usize = 16;
/// Docker's resolver. It is on the container's loopback, but the daemon holds its socket.
const DOCKER: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 11);

#[derive(Default)]
pub(crate) struct ProxyName {
    /// The [`question`] that was asked last, and what was found.
    known: Mutex<(u64, Found)>,
    /// Makes [`follow`] ask again.
    pub stale: Notify,
}

/// Identifies a name together with whom it is asked of. An answer is kept only while this is the same.
pub(crate) fn question(settings: &ProxySettings) -> u64 {
    let mut hasher = DefaultHasher::new();
    (&settings.address, &settings.resolvers, settings.credentials.is_some()).hash(&mut hasher);
    hasher.finish()
}

impl ProxyName {
    /// What is known of the name in `settings`. For a new name that is what `inherited` gives.
    pub(crate) fn found(
        &self,
        settings: &ProxySettings,
        inherited: impl FnOnce(u64) -> Option<SocketAddr>,
    ) -> Found {
        let (mut known, asked) = (self.known.lock(), question(settings));
        if known.0 != asked {
            let addresses = inherited(asked).into_iter().collect();
            *known = (asked, Found { addresses, error: None });
        }
        known.1.clone()
    }

    /// Returns true if anything changed. The address in use stays first while the name has it.
    fn record(&self, asked: u64, answer: io::Result<Vec<SocketAddr>>) -> bool {
        let (current, found) = &mut *self.known.lock();
        if *current != asked {
            return false;
        }
        let before = found.clone();
        found.error = answer.as_ref().err().map(ToString::to_string);
        if let Ok(mut addresses) = answer {
            let rank = |one: &SocketAddr| before.addresses.iter().position(|old| old == one);
            addresses.sort_by_key(|one| rank(one).unwrap_or(usize::MAX));
            found.addresses = addresses;
        }
        *found != before
    }
}

/// Notes that the proxy did not take a connection. The name's next address is then used.
pub(crate) fn note_unreachable(node: &Node, sandbox: &Sandbox, address: SocketAddr) {
    let addresses = &mut sandbox.proxy_name.known.lock().1.addresses;
    if addresses.first() == Some(&address) {
        addresses.rotate_left(1);
        sandbox.proxy_name.stale.notify_one();
        node.wake(sandbox);
    }
}

pub(crate) async fn follow(service: Arc<Service>) {
    let (sandbox, mut failing) = (&service.sandbox, None);
    loop {
        let view = sandbox.view();
        let settings = &view.rules.effective.proxy;
        let ProxyAddress::Name(name, port) = &settings.address else {
            drop(view);
            sandbox.proxy_name.stale.notified().await;
            continue;
        };
        // Nothing announces a gateway's first frame while an earlier agent's address still works.
        if !service.can_dial() {
            drop(view);
            let _ = tokio::time::timeout(SOONEST, sandbox.proxy_name.stale.notified()).await;
            continue;
        }
        let began = Instant::now();
        let answer = Box::pin(look_up(&service, &view, name, *port)).await;
        failing = answer.is_err().then(|| failing.unwrap_or(began));
        if failing.is_some_and(|since| since.elapsed() < GRACE) {
            tokio::time::sleep(PAUSE).await;
            continue;
        }
        let ttl = answer.as_ref().map_or(SOONEST, |(_, ttl)| *ttl).clamp(SOONEST, LATEST);
        if sandbox.proxy_name.record(question(settings), answer.map(|(found, _)| found)) {
            service.node.wake(sandbox);
        }
        // A sandbox can cause notifications, by dialling a proxy that is down.
        tokio::time::sleep(PAUSE).await;
        let _ = tokio::time::timeout(ttl, sandbox.proxy_name.stale.notified()).await;
    }
}

async fn look_up(
    service: &Service,
    view: &Arc<View>,
    name: &str,
    port: u16,
) -> io::Result<(Vec<SocketAddr>, Duration)> {
    let Settings { search, mut servers } = settings(view).await?;
    let is_inside = |server: &SocketAddr| {
        let ip = server.ip().to_canonical();
        ip.is_loopback() && ip != DOCKER || ip.is_unspecified() || view.addresses.contains(&ip)
    };
    servers.retain(|server| service.netns.is_the_nodes() || !is_inside(server));
    if !view.rules.effective.proxy.resolvers.is_empty() {
        servers.clone_from(&view.rules.effective.proxy.resolvers);
    }
    // A name with a dot is tried as it is first, so that no name in a search domain can hide it.
    let mut names: Vec<_> =
        search.domains.iter().map(|domain| format!("{name}.{domain}")).collect();
    names.insert(if name.contains('.') { 0 } else { names.len() }, name.into());
    let mut kinds = [RecordType::A, RecordType::AAAA];
    kinds.rotate_left(view.ipv6_only.into());
    for (name, kind) in names.iter().flat_map(|name| kinds.map(|kind| (name, kind))) {
        let answer = upstream::ask_of(service, &servers, name, kind).await?;
        let usable =
            upstream::addresses_in(&answer).filter(|ip| !ip.is_unspecified() && !ip.is_multicast());
        let found: Vec<_> = usable.take(MAX_ADDRESSES).map(|ip| (ip, port).into()).collect();
        if !found.is_empty() {
            let ttl = answer.answers.iter().map(|record| record.ttl).min().unwrap_or(0);
            return Ok((found, Duration::from_secs(ttl.into())));
        }
    }
    Err(io::Error::other("DNS has no address for it"))
}

/// The sandbox's `resolv.conf` if it can be trusted, and otherwise the agent's. A pod's author
/// chooses that file's contents, and must not be able to draw the cluster's credentials.
async fn settings(view: &Arc<View>) -> io::Result<Settings> {
    let view = Arc::clone(view);
    let reading = tokio::task::spawn_blocking(move || {
        let is_eligible = !view.is_pod || view.rules.effective.proxy.credentials.is_none();
        let own = is_eligible.then(|| Settings::of_sandbox(&view)).flatten();
        own.filter(|own| !own.servers.is_empty()).unwrap_or_else(Settings::of_agent)
    });
    let read = tokio::time::timeout(LATEST, reading).await;
    Ok(read.map_err(|_| io::Error::other("the sandbox's resolv.conf cannot be read"))??)
}
