//! What happened to one connection or DNS query.

use std::net::{IpAddr, SocketAddr};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::Cause;
use crate::model::text::printable;
use crate::model::{ContainerUid, HostUid, Subject, UidMap};
use crate::policy::Rule;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Verdict {
    Proxy,
    Allow,
    Deny,
}

/// The numbers are OCSF's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Activity {
    Open = 1,
    Close = 2,
    /// An open flow was cut.
    Reset = 3,
    Fail = 4,
    Refuse = 5,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Actor {
    /// The PID on the node. It is zero if no hook saw the process.
    pub pid: u32,
    pub name: String,
    pub executable: Option<String>,
    pub host_uid: HostUid,
    pub uid: Option<ContainerUid>,
}

impl Actor {
    pub(crate) fn new(caller: &culvert_ebpf::Caller, uid_map: Option<&UidMap>) -> Self {
        let name = caller.name.split(|byte| *byte == 0).next().unwrap_or_default();
        let host_uid = HostUid(caller.uid);
        let uid = uid_map.and_then(|map| map.to_container(host_uid));
        Self { pid: caller.pid, name: printable(name, 64), executable: None, host_uid, uid }
    }

    /// Reads the process's executable, so the process must still be running. Refusals include it,
    /// since a proxy's rules name executables.
    pub(crate) fn find_executable(&mut self) {
        let file = std::fs::read_link(format!("/proc/{}/exe", self.pid));
        self.executable = file.ok().map(|file| printable(file.as_os_str().as_bytes(), 512));
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RuleName {
    pub policy: Arc<str>,
    pub name: String,
}

impl From<&Arc<Rule>> for RuleName {
    fn from(rule: &Arc<Rule>) -> Self {
        Self { policy: Arc::clone(&rule.policy), name: rule.name.clone() }
    }
}

/// What a redirected connection carried, as the workload would count it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Traffic {
    pub sent: u64,
    pub received: u64,
    pub milliseconds: u64,
}

/// Any text in an event that the sandbox chose is printable ASCII.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Event {
    /// A random UUID. It is absent from the events of an agent that predates the field.
    #[serde(default)]
    pub uid: Option<String>,
    /// Milliseconds since 1970.
    pub time: u64,
    pub subject: Arc<Subject>,
    pub activity: Activity,
    pub verdict: Verdict,
    /// The verdict was only reported, not applied.
    pub audit: bool,
    /// The IP protocol's number.
    pub protocol: u8,
    /// The event is about a DNS question for `domain`, not about a connection to it.
    pub question: bool,
    pub domain: Option<Arc<str>>,
    /// The name in the ClientHello, under a `tls` rule.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub server_name: Option<Arc<str>>,
    pub address: Option<IpAddr>,
    pub port: Option<u16>,
    pub source: Option<SocketAddr>,
    pub actor: Option<Actor>,
    pub rule: Option<RuleName>,
    pub reason: Option<Cause>,
    pub proxy_status: Option<u16>,
    pub traffic: Option<Traffic>,
}

impl Event {
    pub(crate) fn new(
        subject: &Arc<Subject>,
        activity: Activity,
        verdict: Verdict,
        protocol: u8,
    ) -> Self {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self {
            uid: Some(random_uuid()),
            time: now.as_millis() as u64,
            subject: Arc::clone(subject),
            activity,
            verdict,
            audit: false,
            protocol,
            question: false,
            domain: None,
            server_name: None,
            address: None,
            port: None,
            source: None,
            actor: None,
            rule: None,
            reason: None,
            proxy_status: None,
            traffic: None,
        }
    }

    /// Whether it was refused, failed or was cut, or would have been.
    pub(crate) fn is_failure(&self) -> bool {
        !matches!(self.activity, Activity::Open | Activity::Close)
    }

    /// Such as `tcp example.com:443`, `dns example.com` or `icmp socket`.
    pub(crate) fn destination(&self) -> String {
        let (protocol, port) = (self.protocol_name(), self.port.unwrap_or(0));
        match (self.domain.as_deref(), self.address) {
            (name, _) if self.question => format!("dns {}", name.unwrap_or("message")),
            (Some(name), _) => format!("{protocol} {name}:{port}"),
            (None, Some(address)) => format!("{protocol} {}", SocketAddr::new(address, port)),
            (None, None) => format!("{protocol} socket"),
        }
    }

    pub(crate) fn protocol_name(&self) -> &'static str {
        match self.protocol {
            1 => "icmp",
            6 => "tcp",
            17 => "udp",
            58 => "ipv6-icmp",
            132 => "sctp",
            136 => "udplite",
            _ => "other",
        }
    }
}

/// Makes a version 4 UUID, which needs no state to be unique across nodes and restarts.
fn random_uuid() -> String {
    let (a, b, c, d, e): (u32, u16, u16, u16, u64) = rand::random();
    format!("{a:08x}-{b:04x}-4{:03x}-{:04x}-{:012x}", c >> 4, 0x8000 | d >> 2, e >> 16)
}
