//! What the agent says about each sandbox, and about itself.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use culvert_ebpf::Sender;
use serde::{Deserialize, Serialize};

use crate::model::{Quantity, Subject};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum State {
    #[default]
    Pending,
    Enforced,
    Auditing,
    Fenced,
    Quarantined,
    Degraded,
}

impl State {
    pub(crate) const ALL: [Self; 6] = [
        Self::Pending,
        Self::Enforced,
        Self::Auditing,
        Self::Fenced,
        Self::Quarantined,
        Self::Degraded,
    ];
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// Sent whenever a sandbox's state, reason or conflicts change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Transition {
    /// The workload's key.
    pub key: String,
    pub state: State,
    pub reason: Option<String>,
    pub conflicts: Vec<String>,
    pub cuts: Vec<Cut>,
}

/// A part of a namespaced policy that a ceiling has cut off.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cut {
    /// The namespaced policy.
    pub policy: Arc<str>,
    pub note: String,
}

impl fmt::Display for Cut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "policy {}: {}", self.policy, self.note)
    }
}

/// One entry of `culvert status --json`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Status {
    #[serde(flatten)]
    pub subject: Subject,
    /// The name of the Agent Sandbox `Sandbox` that owns the pod, if one does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent_sandbox: Option<String>,
    pub state: State,
    pub reason: Option<String>,
    pub cgroup: Option<String>,
    /// What a grant selects it by. No later sandbox has the same.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub instance: String,
    pub policies: Vec<Arc<str>>,
    pub conflicts: Vec<String>,
    /// The conflicts that come from a ceiling, with the policy that each is about.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub cuts: Vec<Cut>,
    pub warnings: Vec<String>,
    /// The exempt process, while there is one.
    pub proxy: Option<ProxyStatus>,
    /// Absent unless the proxy is outside the sandbox.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shared_proxy: Option<SharedProxyStatus>,
    /// Lines of `[container, host, count]`. Absent while the map is unknown.
    pub uid_map: Option<Vec<[u32; 3]>>,
    pub containers: Vec<ContainerStatus>,
    /// Absent unless the guard drops packets on one of its interfaces.
    pub guard: Option<GuardStatus>,
    /// Absent until programs are attached.
    pub measurement: Option<Measurement>,
    /// Absent while no dial is redirected to the proxy.
    pub tunnels: Option<TunnelStatus>,
    /// Who checks its ClientHellos, if it has a `tls` rule.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls: Option<TunnelStatus>,
    /// Absent while no DNS question is redirected.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dns: Option<DnsStatus>,
    /// Its rules that have an `until` which has not come yet.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub expiring: Vec<Expiring>,
    /// This and `counters` are filled in when the status is asked for.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub budgets: Vec<BudgetStatus>,
    pub counters: BTreeMap<String, u64>,
}

impl Status {
    /// Whether `text` is the name of its `Sandbox`, alone or behind its namespace.
    pub(crate) fn is_owned_by(&self, text: &str) -> bool {
        let name =
            text.strip_prefix(&self.subject.namespace).and_then(|rest| rest.strip_prefix('/'));
        self.agent_sandbox.as_deref() == Some(name.unwrap_or(text))
    }

    /// How many connections had `verdict`, or in audit mode would have had it.
    pub(crate) fn connections(&self, verdict: &str) -> u64 {
        let family =
            if self.state == State::Auditing { "audit_connections_" } else { "connections_" };
        let own = self.counters.iter().filter(|(name, _)| name.starts_with(family));
        let own = own.filter(|(name, _)| name.rsplit('_').next() == Some(verdict));
        own.fold(0, |sum, (_, count)| sum.saturating_add(*count))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Expiring {
    pub rule: String,
    pub policy: Arc<str>,
    /// In RFC 3339.
    pub until: String,
}

/// One `maxSent`, in bytes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct BudgetStatus {
    /// Absent for the whole sandbox's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    pub policy: Arc<str>,
    pub limit: u64,
    /// Only in audit mode does it grow beyond the limit.
    pub used: u64,
    /// It refuses new dials. `used` may be below the limit by the packet that did not fit.
    pub spent: bool,
}

impl fmt::Display for BudgetStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {} sent ", Quantity(self.used).rounded(), Quantity(self.limit))?;
        match &self.rule {
            Some(rule) => write!(f, "under rule `{rule}` of policy {}", self.policy)?,
            None => write!(f, "by the whole sandbox, under policy {}", self.policy)?,
        }
        f.write_str(if self.spent { ": spent" } else { "" })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ProxyStatus {
    /// The PID in the node's namespace.
    pub pid: u32,
    pub address: SocketAddr,
    pub executable: Option<PathBuf>,
    /// Whether it has been seen to listen on `address`.
    pub listening: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SharedProxyStatus {
    /// As the policy gives it.
    pub address: String,
    /// Absent while its name has no address.
    pub in_use: Option<SocketAddr>,
    pub sends_credentials: bool,
    pub identifies: bool,
}

/// What one container is able to do.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ContainerStatus {
    /// Empty in a sandbox that is not a pod.
    pub name: String,
    /// What it holds or can gain.
    pub capabilities: Vec<String>,
    pub privileged: bool,
    /// The ids of its first process, as the container sees them.
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    /// Lines of `[container, host, count]`. Absent while it does not run.
    pub uid_map: Option<Vec<[u32; 3]>>,
    pub gid_map: Option<Vec<[u32; 3]>>,
    /// Absent for the node's default.
    pub runtime: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct GuardStatus {
    /// `tcx` or `tc`.
    pub hook: String,
    pub interfaces: Vec<String>,
    /// Why the sandbox needs it.
    pub reason: String,
}

/// Whether the state rests on checking every packet on the node's side of the sandbox's veths.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Measurement {
    pub measured: bool,
    /// The interfaces on which packets are checked.
    pub interfaces: Vec<String>,
    /// Why some or all of its packets are not checked.
    pub reason: Option<String>,
}

/// The usual causes of a packet that nothing had cleared.
pub(crate) fn likely_cause(sender: Sender) -> &'static str {
    match sender {
        Sender::PacketSocket => {
            "the sender is a packet socket, as of gVisor or a process with NET_RAW, so the guard drops its frames"
        }
        Sender::ForeignSocket => {
            "the sender is a process outside its cgroup, such as ztunnel or a misplaced container, or its hooks were detached"
        }
        Sender::NoSocket => {
            "there is no socket, as with XDP or GRO on the node's end of its veth, or with forwarding from a tap or a nested network"
        }
    }
}

/// How many sandboxes on this node a policy selects.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PolicyStatus {
    pub name: Arc<str>,
    pub sandboxes: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DnsStatus {
    /// `kernel` if the kernel answers for known names, and otherwise `agent`.
    pub by: String,
    /// Why the agent answers every question.
    pub reason: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TunnelStatus {
    /// `kernel` if the kernel opens every tunnel that it can, and otherwise `relay`.
    pub by: String,
    /// Why the relay carries them all.
    pub reason: Option<String>,
    /// Whether `proxy.confirm` is in effect. Absent unless a policy asks for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub confirm: Option<bool>,
}
