//! The paused sockets that one agent hands to the next. Neither the kernel's maps nor the state
//! folder can hold them.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::model::CgroupId;

/// Dropping the last copy of a connection's sockets resets it.
pub(crate) type HandoverState = HashMap<CgroupId, SandboxSockets>;

#[derive(Debug, Default)]
pub(crate) struct SandboxSockets {
    /// The next agent reads each socket's type, address and namespace from the socket itself.
    pub listeners: Vec<OwnedFd>,
    pub connections: Vec<PausedConnection>,
}

#[derive(Debug)]
pub(crate) struct PausedConnection {
    pub record: Record,
    /// The workload's socket, followed by the upstream socket if the connection is open.
    pub sockets: Vec<OwnedFd>,
}

/// What the next agent needs to judge a connection again, and to report its end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub pid: u32,
    pub uid: u32,
    pub process: [u8; 16],
    pub source: SocketAddr,
    pub listener: SocketAddr,
    pub destination: SocketAddr,
    pub name: Option<Arc<str>>,
    pub synthetic: bool,
    /// What has been read of a ClientHello, and not yet forwarded.
    #[serde(default, with = "base64_text", skip_serializing_if = "Vec::is_empty")]
    pub hello: Vec<u8>,
    /// The name in the ClientHello, once that is read. It is empty if the hello has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub server_name: Option<Arc<str>>,
    /// This is `None` until the upstream is open. Nothing but `hello` has been read from the workload
    /// by then, so the next agent can repeat the handshake.
    pub stream: Option<Stream>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stream {
    /// Absent if a rule allowed the connection past the proxy.
    pub proxy_status: Option<u16>,
    pub resolved: Option<SocketAddr>,
    pub milliseconds: u64,
    pub out: Progress,
    pub back: Progress,
}

/// One direction of a stream.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    /// Bytes that were read and not yet written.
    #[serde(rename = "held", with = "base64_text")]
    pub buffered: Vec<u8>,
    pub bytes: u64,
    /// The end of the stream has been forwarded.
    pub ended: bool,
    /// The receiver has closed its socket.
    pub broken: bool,
}

mod base64_text {
    use base64::prelude::{BASE64_STANDARD, Engine};
    use serde::{Deserialize, Deserializer, Serializer, de};

    pub(crate) fn serialize<S: Serializer>(bytes: &[u8], to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&BASE64_STANDARD.encode(bytes))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<u8>, D::Error> {
        BASE64_STANDARD.decode(String::deserialize(from)?).map_err(de::Error::custom)
    }
}
