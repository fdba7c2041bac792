//! Everything beyond the node: origins and a name server, which record what reaches them.

pub mod dns;
mod origins;
mod server;
mod tap;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;

pub use origins::{ECHO, GREETER, GREETING, HTTP, PAGE, QUIC, SINK, SOURCE, WEBSOCKET};
pub use tap::{Packet, Tap};

use crate::{Namespace, wait_for};
use server::Servers;

/// A connection or a datagram that reached an origin.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Arrival {
    pub udp: bool,
    pub from: SocketAddr,
    pub to: SocketAddr,
}

#[derive(Default)]
struct Records {
    arrivals: Mutex<Vec<Arrival>>,
    questions: Mutex<Vec<String>>,
    published: Mutex<HashMap<String, dns::Published>>,
    sourced: AtomicU64,
    sunk: AtomicU64,
}

pub struct Outside {
    network: Namespace,
    records: Arc<Records>,
    _servers: Servers,
}

impl Outside {
    pub(crate) fn start(network: Namespace) -> Result<Self> {
        // Accept TCP Fast Open on every listener, without a cookie.
        network.sysctl(&[("ipv4/tcp_fastopen", "1539")])?;
        let records = Arc::default();
        let servers = network.enter(|| {
            let servers = Servers::default();
            origins::serve(&servers, &records)?;
            dns::serve(&servers, &records)?;
            Ok(servers)
        })?;
        Ok(Self { network, records, _servers: servers })
    }

    pub fn network(&self) -> &Namespace {
        &self.network
    }

    /// What has reached the origins, in order.
    pub fn arrivals(&self) -> Vec<Arrival> {
        lock(&self.records.arrivals).clone()
    }

    pub fn wait_for_arrival(&self, wanted: impl Fn(&Arrival) -> bool) -> Result<Arrival> {
        wait_for("an arrival", || Ok(self.arrivals().into_iter().find(&wanted)))
    }

    /// The names that the name server has been asked about, in order and in lower case.
    pub fn questions(&self) -> Vec<String> {
        lock(&self.records.questions).clone()
    }

    /// Sets what the name server answers for a name from now on.
    pub fn publish(&self, name: &str, answer: dns::Published) {
        lock(&self.records.published).insert(name.into(), answer);
    }

    /// How many bytes the [`SOURCE`] service has been able to write.
    pub fn sourced(&self) -> u64 {
        self.records.sourced.load(Ordering::Relaxed)
    }

    /// How many bytes the [`SINK`] service has read, over all its connections.
    pub fn sunk(&self) -> u64 {
        self.records.sunk.load(Ordering::Relaxed)
    }

    /// Starts to record every packet that arrives from the node's bridge.
    pub fn tap(&self) -> Result<Tap> {
        Tap::open(&self.network)
    }
}

/// A panicking test must not keep its lab from being torn down.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
