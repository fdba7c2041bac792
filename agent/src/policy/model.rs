//! Policies after validation, and the merged rules of one sandbox.

use std::collections::BTreeSet;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Ceiling;
use crate::model::ContainerUid;
use crate::model::status::Cut;

/// Whether rules are applied or only reported. `Enforce` sorts last, because it wins a merge.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Audit,
    #[default]
    Enforce,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Tcp,
    Udp,
    /// TCP that begins with a ClientHello. Only a rule has it: a dial is TCP or UDP.
    #[serde(skip_deserializing)]
    Tls,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Allow,
    Deny,
}

/// An inclusive range of ports, in host order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortRange {
    pub first: u16,
    pub last: u16,
}

/// A lower-case host name with no trailing dot, where `*` is one label and `**` is one or more.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HostPattern(pub(super) String);

/// One `allow` or `deny` entry. An empty list matches anything.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rule {
    pub action: Action,
    /// The policy that holds the rule: `name`, or `namespace/name`.
    pub policy: Arc<str>,
    /// The rule's own name, or its position, such as `allow[3]`.
    pub name: String,
    /// Canonical: no host bits, and IPv4-mapped ranges as IPv4.
    pub cidrs: Vec<IpNet>,
    pub hosts: Vec<HostPattern>,
    pub ports: Vec<PortRange>,
    pub protocols: Vec<Protocol>,
    pub uids: Vec<ContainerUid>,
    /// The names in `hosts` reach only public addresses.
    pub public_only: bool,
    /// From this time on, the rule matches nothing.
    pub until: Option<Timestamp>,
    /// The bytes that one sandbox may send under an `allow` rule.
    pub max_sent: Option<u64>,
}

/// The lowest `spec.maxSent` among a sandbox's policies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SandboxBudget {
    pub bytes: u64,
    /// The policy that sets it.
    pub policy: Arc<str>,
}

/// Where a proxy listens.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ProxyAddress {
    Socket(SocketAddr),
    /// A lower-case host name with no trailing dot, and a port.
    Name(String, u16),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProxySettings {
    pub address: ProxyAddress,
    /// The `dns.upstreams` that may be asked for its name.
    pub resolvers: Vec<SocketAddr>,
    /// The name of a file in `--credentials-dir`.
    pub credentials: Option<String>,
    /// Each CONNECT names the sandbox.
    pub identify: bool,
    /// The container whose first process is exempt. `*` is PID 1 of the sandbox's PID namespace.
    pub container: Option<String>,
    pub executable: Option<PathBuf>,
    pub redirect: bool,
    /// `connect` returns only once the proxy has agreed.
    pub confirm: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DnsSettings {
    pub resolve: Vec<HostPattern>,
    pub synthetic_range: Ipv4Net,
    /// Resolvers for real look-ups. Empty: the sandbox's own, or else the agent's.
    pub upstreams: Vec<SocketAddr>,
}

/// Everything that applies to one sandbox, merged from each policy that selects it.
#[derive(Clone, Debug, PartialEq)]
pub struct Effective {
    /// The names of the policies, sorted.
    pub policies: Vec<Arc<str>>,
    pub mode: Mode,
    pub proxy: ProxySettings,
    pub dns: DnsSettings,
    /// Every `deny` rule, then every `allow` rule, with those for `tls` last. The first match decides.
    pub rules: Vec<Arc<Rule>>,
    /// The rules that [`Effective::at`] has taken out of `rules`, because their time has come.
    pub expired: Vec<Arc<Rule>>,
    /// The bytes that may leave the sandbox, the proxy's included.
    pub max_sent: Option<SandboxBudget>,
    /// Upper case, without `CAP_`, with `ALL` expanded.
    pub forbidden_capabilities: BTreeSet<String>,
    /// A sentence for each setting on which the policies disagreed, saying which one won.
    /// It ends with a sentence for each of `cuts`.
    pub conflicts: Vec<String>,
    /// What limits the namespaced policies. `rules` and the settings are within them already.
    pub ceilings: Vec<Ceiling>,
    /// What the ceilings have cut off.
    pub cuts: Vec<Cut>,
    /// The rules that lost something, as they were written.
    pub cut_rules: Vec<Arc<Rule>>,
}

impl Rule {
    /// An `allow` rule for everything, for the caller to narrow.
    pub(crate) fn allowing(policy: Arc<str>, name: &str) -> Self {
        Self {
            action: Action::Allow,
            policy,
            name: name.into(),
            cidrs: Vec::new(),
            hosts: Vec::new(),
            ports: Vec::new(),
            protocols: Vec::new(),
            uids: Vec::new(),
            public_only: false,
            until: None,
            max_sent: None,
        }
    }
}

impl PortRange {
    pub(crate) fn single(port: u16) -> Self {
        Self { first: port, last: port }
    }

    pub(crate) fn contains(&self, port: u16) -> bool {
        (self.first..=self.last).contains(&port)
    }
}

impl ProxyAddress {
    pub fn port(&self) -> u16 {
        match self {
            Self::Socket(address) => address.port(),
            Self::Name(_, port) => *port,
        }
    }

    /// A name gives the unspecified address, which no dial matches.
    pub(crate) fn as_written(&self) -> SocketAddr {
        match self {
            Self::Socket(address) => *address,
            Self::Name(_, port) => (Ipv6Addr::UNSPECIFIED, *port).into(),
        }
    }
}

impl fmt::Display for ProxyAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Socket(address) => address.fmt(f),
            Self::Name(name, port) => write!(f, "{name}:{port}"),
        }
    }
}

/// Conflicts show a value in this form.
impl fmt::Debug for ProxyAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self}")
    }
}

impl ProxySettings {
    pub(crate) const DEFAULT_ADDRESS: SocketAddr =
        SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 3128);
}

impl Default for ProxySettings {
    fn default() -> Self {
        Self {
            address: ProxyAddress::Socket(Self::DEFAULT_ADDRESS),
            resolvers: Vec::new(),
            credentials: None,
            identify: false,
            container: None,
            executable: None,
            redirect: true,
            confirm: false,
        }
    }
}

impl Default for DnsSettings {
    fn default() -> Self {
        let synthetic_range = Ipv4Net::new_assert(Ipv4Addr::new(198, 18, 0, 0), 15);
        Self { resolve: Vec::new(), synthetic_range, upstreams: Vec::new() }
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.first == self.last {
            self.first.fmt(f)
        } else {
            f.pad(&format!("{}-{}", self.first, self.last))
        }
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} rule `{}` of policy {}", self.action, self.name, self.policy)
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
