//! One sandbox, as the relay, DNS and events see it.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use culvert_ebpf::{Config, Counter, Endpoint, Match, Verdict};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::decide::{Decision, Rules, is_localhost};
use crate::host::netns::Netns;
use crate::host::process::Process;
use crate::host::sockets;
use crate::kernel::Slot;
use crate::model::gauge::{Gauge, Rate};
use crate::model::proxy::ProxyAccess;
use crate::model::{Caller, CgroupId, HostUid, Identity, PodDns, Subject, UidMap};
use crate::policy::{Action, Mode, Protocol, Query, Rule};
use crate::serve::dns::cache::Cache;
use crate::serve::dns::local::LocalNames;
use crate::serve::dns::proxy_name::ProxyName;
use crate::serve::dns::{Names, Resolver};
use crate::serve::limits::Budgets;
use crate::serve::named::Table;
use crate::serve::tunnels::Signals;
use crate::telemetry::events::History;
use crate::telemetry::metrics::Sample;

pub(crate) struct Sandbox {
    pub id: CgroupId,
    pub counters: Slot,
    pub names: Mutex<Names>,
    /// What the kernel holds of them. Where both are locked, `names` comes first.
    pub table: Mutex<Table>,
    pub resolver: Resolver,
    pub dns_cache: Cache,
    pub proxy_name: ProxyName,
    pub usage: Usage,
    pub tunnels: Signals,
    /// The kernel has met a ClientHello that it could not read, so the relay checks the later ones.
    pub has_unreadable_hello: AtomicBool,
    pub history: Mutex<History>,
    /// Whether a wake-up for this sandbox is waiting for the controller.
    pub woken: AtomicBool,
    /// Open flows watch this, and end when a change no longer allows them.
    pub view: watch::Sender<Arc<View>>,
}

#[derive(Default)]
pub(crate) struct Usage {
    pub connections: Gauge,
    pub handshakes: Gauge,
    pub pipes: Gauge,
    /// In bytes.
    pub buffered: Gauge,
    pub events: Rate,
}

/// What the controller last decided. It is replaced whole, like the configuration in the kernel.
#[derive(Clone)]
pub(crate) struct View {
    pub subject: Arc<Subject>,
    pub rules: Arc<Rules>,
    pub budgets: Arc<Budgets>,
    /// The kernel's id for `rules`.
    pub ruleset: u32,
    /// The key under which DNS answers are stored in the kernel. It is zero while the kernel gives none.
    pub dns_key: u32,
    /// The generation of the kernel's configuration, and the one that it had when this view was made.
    pub generation: u32,
    pub replaces: u32,
    /// The key under which hosts are stored in the kernel. It is zero while the kernel opens no tunnels.
    pub tunnel_key: u32,
    pub proxy: ProxyAccess,
    /// The previous rule set, to which unread events may still refer.
    pub previous: Option<(u32, Arc<Rules>)>,
    /// `None` while it is unknown.
    pub uid_map: Option<UidMap>,
    pub quarantined: bool,
    /// Each container's first process, newest first.
    pub firsts: Vec<Process>,
    pub is_pod: bool,
    /// It is the default unless the pod has a gateway.
    pub pod_dns: PodDns,
    /// It has a kernel of its own, and no sockets on this one.
    pub is_fenced: bool,
    pub has_gateway: bool,
    /// The kernel's configuration for an actor, which has no cgroup to read it from.
    pub link_config: Option<Arc<Config>>,
    /// The name server to ask in place of the agent's own.
    pub resolver: Option<SocketAddr>,
    /// The sandbox has an IPv6 address, and no IPv4 one.
    pub ipv6_only: bool,
    /// Its own addresses, without the loopback and link-local ones.
    pub addresses: Vec<IpAddr>,
    /// Every view of a sandbox shares this.
    pub local: Arc<LocalNames>,
}

impl View {
    /// Describes a sandbox whose processes have not been inspected.
    pub(crate) fn new(identity: &Identity, rules: Arc<Rules>) -> Self {
        Self {
            subject: Arc::new(identity.into()),
            rules,
            budgets: Arc::default(),
            ruleset: 0,
            dns_key: 0,
            generation: 0,
            replaces: 0,
            tunnel_key: 0,
            proxy: ProxyAccess::default(),
            previous: None,
            uid_map: None,
            quarantined: false,
            firsts: Vec::new(),
            is_pod: !identity.namespace.is_empty(),
            pod_dns: PodDns::default(),
            is_fenced: false,
            has_gateway: false,
            link_config: None,
            resolver: None,
            ipv6_only: false,
            addresses: Vec::new(),
            local: Arc::default(),
        }
    }

    pub(crate) fn is_synthetic(&self, address: IpAddr) -> bool {
        matches!(address, IpAddr::V4(v4) if self.rules.effective.dns.synthetic_range.contains(&v4))
    }

    /// In audit mode a fence redirects no frame, so the connections that it used to redirect would hang.
    pub(crate) fn is_audited_under_fence(&self) -> bool {
        self.is_fenced && self.rules.effective.mode == Mode::Audit
    }

    /// Whether a recent request may have had credentials, which the proxy's answer could repeat.
    pub(crate) fn has_credentials(&self) -> bool {
        let previous = self.previous.iter().map(|(_, rules)| rules);
        previous.chain([&self.rules]).any(|rules| rules.effective.proxy.credentials.is_some())
    }

    /// The network namespace of its processes, if any is left.
    pub(crate) fn netns(&self) -> Option<Netns> {
        self.firsts.iter().find_map(|first| Netns::open(&first.path("ns/net")).ok())
    }

    /// Aborts the sandbox's TCP socket that has these addresses and this cookie.
    pub(crate) fn abort(&self, local: Endpoint, peer: Endpoint, interface: u32, cookie: u64) {
        let abort =
            |netns| sockets::abort_on(&netns, (local.into(), peer.into()), interface, cookie);
        if let Some(Err(error)) = self.netns().map(abort) {
            tracing::debug!(%error, "cannot abort a socket");
        }
    }

    /// The rule that a kernel record names, unless its rule set is long gone.
    pub(crate) fn rule(&self, ruleset: u32, rule: Match) -> Option<&Arc<Rule>> {
        let previous = self.previous.as_ref().filter(|(id, _)| *id == ruleset);
        let rules = if self.ruleset == ruleset { &self.rules } else { &previous?.1 };
        rules.effective.rules.get(rule.index()?)
    }

    pub(crate) fn caller(&self, uid: HostUid) -> Caller {
        UidMap::caller(self.uid_map.as_ref(), uid)
    }

    /// Describes a TCP connection for the rules. `address` is absent if it is synthetic.
    pub(crate) fn query<'a>(
        &self,
        address: Option<IpAddr>,
        name: Option<&'a str>,
        port: u16,
        uid: HostUid,
    ) -> Query<'a> {
        Query { address, name, port, protocol: Protocol::Tcp, uid: self.caller(uid) }
    }

    /// Decides where a redirected TCP connection goes. `address` is absent if it is synthetic. A
    /// `deny` rule for any name that `/etc/hosts` gives it applies too.
    pub(crate) fn route(
        &self,
        address: Option<IpAddr>,
        name: Option<&str>,
        port: u16,
        uid: HostUid,
    ) -> Decision {
        let (query, file) = (self.query(address, name, port, uid), self.local.file());
        let denied = file.matching(&self.rules, &query, Action::Deny).map(|name| &**name);
        self.rules.route(self.quarantined, &Query { name: denied.or(name), ..query })
    }

    /// Decides on `real` as the address of a connection, whose name has the decision `by_name`.
    pub(crate) fn route_real(
        &self,
        by_name: Decision,
        name: Option<&str>,
        real: SocketAddr,
        uid: HostUid,
    ) -> Decision {
        let query = self.query(Some(real.ip()), name, real.port(), uid);
        match by_name.verdict {
            Verdict::Allow => self.rules.reach_any(by_name, &query, &[real.ip()]),
            // An open connection whose name has lost its rule may still have one for its address.
            Verdict::Proxy => self.rules.route(self.quarantined, &query),
            _ => by_name,
        }
    }
}

impl Sandbox {
    pub(crate) fn new(
        id: CgroupId,
        counters: Slot,
        names: Names,
        dns_cache: Cache,
        table: Table,
        view: View,
    ) -> Self {
        counters.set(Counter::Relayed, 0);
        Self {
            id,
            counters,
            names: Mutex::new(names),
            table: Mutex::new(table),
            resolver: Resolver::default(),
            dns_cache,
            proxy_name: ProxyName::default(),
            usage: Usage::default(),
            tunnels: Signals::default(),
            has_unreadable_hello: AtomicBool::new(false),
            history: Mutex::default(),
            woken: AtomicBool::new(false),
            view: watch::Sender::new(Arc::new(view)),
        }
    }

    /// Publishes the relay's number of open connections, which the kernel counts towards the limit.
    pub(crate) fn show_relayed(&self) {
        self.counters.set(Counter::Relayed, self.usage.connections.get() as u64);
    }

    /// The connections that the relay carries, and the tunnels that the kernel has opened.
    pub(crate) fn open_connections(&self) -> usize {
        self.usage.connections.get() + self.counters.open_tunnels()
    }

    /// Whether DNS answers `name` with the sandbox's own addresses.
    pub(crate) fn is_called(&self, view: &View, name: &str) -> bool {
        let own = view.local.host_name().filter(|own| !is_localhost(own));
        !view.addresses.is_empty() && own.is_some_and(|own| self.resolver.completes(&own, name))
    }

    pub(crate) fn sample(&self) -> Sample {
        Sample {
            counters: self.counters.read(),
            open_connections: self.open_connections(),
            buffered_bytes: self.usage.buffered.get(),
            names: self.names.lock().assigned(),
            budgets: self.view().budgets.status(),
        }
    }

    pub(crate) fn view(&self) -> Arc<View> {
        Arc::clone(&self.view.borrow())
    }
}
