//! Why something was denied or failed. This is the one place where a denial's reason becomes text.

use std::fmt;
use std::sync::Arc;

use culvert_ebpf::{Reason, Sender};
use serde::{Deserialize, Serialize};

use crate::model::status::likely_cause;
use crate::policy::Rule;

/// It is serialised as its text, so an event that was read from an agent has only [`Cause::Other`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub(crate) enum Cause {
    /// A real attempt was denied.
    Denied(Reason),
    /// An attempt would be denied, according to `explain` or to an audit of a name.
    Predicted(Reason, Option<Arc<Rule>>),
    /// The monitor saw a packet that nothing had cleared.
    Unaccounted(Sender),
    /// A DNS question of this type got an empty answer, since its name is not under `dns.resolve`.
    NotResolved(String),
    /// Anything but a verdict, such as a limit, a timeout or the proxy's answer.
    Other(String),
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Denied(reason) => f.write_str(denied(*reason)),
            Self::Predicted(Reason::DeniedName, None) => {
                f.write_str("the standards reserve the name, so it does not resolve")
            }
            Self::Predicted(reason, None) => f.write_str(predicted(*reason)),
            Self::Predicted(reason, Some(rule)) => write!(f, "{rule} {}", predicted(*reason)),
            Self::Unaccounted(sender) => {
                write!(f, "nothing had cleared this packet: {}", likely_cause(*sender))
            }
            Self::NotResolved(kind) => {
                write!(f, "the {kind} answer is empty, since the name is not under dns.resolve")
            }
            Self::Other(text) => f.write_str(text),
        }
    }
}

fn denied(reason: Reason) -> &'static str {
    match reason {
        Reason::Rule | Reason::DeniedName => "a deny rule matches",
        Reason::NoRule => "no rule allows it, and proxy.redirect is false",
        Reason::NotTcp | Reason::UdpToName => {
            "no rule allows it, and only TCP can go through the proxy"
        }
        Reason::Protocol => "only plain TCP and UDP sockets are allowed",
        Reason::Quarantine => "the sandbox is quarantined",
        Reason::NotServed => "the agent does not serve the caller's network namespace",
        Reason::RelayPort => "the relay cannot be dialled directly",
        Reason::Backstop => "no rule allows this open flow, so its packets are dropped",
        Reason::Internal => "the kernel had no memory to track the socket",
        Reason::Forged => "the frame was forged, as through a packet socket",
        Reason::Fence => "no rule allows it, and the fence has no proxy to send it to",
        Reason::ProxyToSynthetic => {
            "the proxy dialled an address in dns.syntheticRange, which leads nowhere: ask it for the name"
        }
        Reason::BoundToDevice => {
            "the socket is bound to a device, so it cannot be redirected: bind it to an address"
        }
        Reason::ForeignSource => "the socket is bound to an address that the sandbox does not have",
        Reason::LoopbackSource => {
            "the socket has had a loopback address since it connected to a name server: disconnect it first"
        }
        Reason::NotPublic => {
            "the rule has publicOnly, and the name resolves to a private, loopback or link-local address"
        }
        Reason::Signed => "the socket uses TCP-MD5 or TCP-AO, which no proxy can carry",
        Reason::Unanswered => {
            "its handshake with the relay was dropped, as by a firewall on loopback or a socket option"
        }
        Reason::NotHello => "it does not begin with a well-formed TLS ClientHello",
        Reason::UnfinishedHello => "it did not finish its TLS ClientHello",
        Reason::UnreadableHello => {
            "the kernel cannot read its TLS ClientHello, which is very large or was sent without a \
             copy: try again, since the relay checks the sandbox's later ones"
        }
        Reason::OtherServerName => "its TLS ClientHello names a host that the rule does not cover",
        Reason::NoServerName => "its TLS ClientHello names no host",
        Reason::ProxyPort => {
            "proxy.identify closes the proxy's port, where a workload could pose as another sandbox"
        }
        Reason::Expired => "the rule that allowed it has expired",
        Reason::RuleBudget => "the rule's maxSent is spent",
        Reason::SandboxBudget => "the sandbox's maxSent is spent",
        Reason::Unnamed => "this synthetic address stands for no name",
    }
}

/// The first five texts follow the name of their rule.
fn predicted(reason: Reason) -> &'static str {
    match reason {
        Reason::Rule => "refuses it",
        Reason::NotPublic => "has publicOnly, and the name's address is not public",
        Reason::Expired => "has expired",
        Reason::RuleBudget => "allows it, but its maxSent is spent",
        Reason::DeniedName => "refuses the name, so it does not resolve",
        Reason::Quarantine => "the sandbox is quarantined, so nothing leaves it",
        Reason::RelayPort => "this is the relay's own port, which cannot be dialled",
        Reason::Unnamed => "the address is in dns.syntheticRange, and stands for no name",
        Reason::UdpToName => "the name has a synthetic address, which carries only TCP",
        Reason::NotServed => "it needs the agent, which does not listen in the sandbox",
        Reason::Fence => "no address rule allows it, and the sandbox is fenced",
        other => denied(other),
    }
}

impl From<String> for Cause {
    fn from(text: String) -> Self {
        Self::Other(text)
    }
}

impl From<&str> for Cause {
    fn from(text: &str) -> Self {
        Self::Other(text.into())
    }
}

impl From<Cause> for String {
    fn from(cause: Cause) -> Self {
        cause.to_string()
    }
}
