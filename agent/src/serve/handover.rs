//! What an agent holds that neither the kernel nor the state folder keeps: sockets, at rest.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::model::CgroupId;

/// Dropping the last copy of a connection's sockets resets it.
pub type HandoverState = HashMap<CgroupId, SandboxSockets>;

/// One sandbox's part.
#[derive(Debug, Default)]
pub struct SandboxSockets {
    /// Each says for itself what it is, and which namespace it is in.
    pub listeners: Vec<OwnedFd>,
    pub connections: Vec<PausedConnection>,
}

#[derive(Debug)]
pub struct PausedConnection {
    pub record: Record,
    /// The workload's, and then the other end's if the connection is open.
    pub sockets: Vec<OwnedFd>,
}

/// Enough to judge a connection again, and to report its end.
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
    /// Absent before the other end is open. Nothing has been read by then, so it can begin again.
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
    /// Read, and not yet written.
    #[serde(rename = "held", with = "base64_text")]
    pub buffered: Vec<u8>,
    pub bytes: u64,
    /// Its end has been passed on.
    pub ended: bool,
    /// Its receiver has gone.
    pub broken: bool,
}

mod base64_text {
    use base64::prelude::{BASE64_STANDARD, Engine};
    use serde::{Deserialize, Deserializer, Serializer, de};

    pub fn serialize<S: Serializer>(bytes: &[u8], to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&BASE64_STANDARD.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<u8>, D::Error> {
        BASE64_STANDARD.decode(String::deserialize(from)?).map_err(de::Error::custom)
    }
}
