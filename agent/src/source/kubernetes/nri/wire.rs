//! The part of ttrpc and of `nri.pkg.api.v1alpha1` that is used here. Other fields are skipped.

use std::collections::BTreeMap;

use prost::Message;

pub(crate) const RUNTIME_SERVICE: &str = "nri.pkg.api.v1alpha1.Runtime";

pub(crate) const RUN_POD_SANDBOX: i32 = 1;
pub(crate) const STOP_POD_SANDBOX: i32 = 2;
pub(crate) const CREATE_CONTAINER: i32 = 4;
pub(crate) const START_CONTAINER: i32 = 6;

/// The events that the plugin subscribes to.
pub(crate) const EVENTS: [i32; 4] =
    [RUN_POD_SANDBOX, STOP_POD_SANDBOX, CREATE_CONTAINER, START_CONTAINER];

/// gRPC's status codes. `DEADLINE_EXCEEDED` is never sent, since the runtime would then drop the
/// plugin and start the pod.
pub(crate) const UNIMPLEMENTED: i32 = 12;
pub(crate) const UNAVAILABLE: i32 = 14;

#[derive(Message)]
pub(crate) struct Request {
    #[prost(string, tag = "1")]
    pub service: String,
    #[prost(string, tag = "2")]
    pub method: String,
    #[prost(bytes = "vec", tag = "3")]
    pub payload: Vec<u8>,
    #[prost(int64, tag = "4")]
    pub timeout_nanoseconds: i64,
}

#[derive(Message)]
pub(crate) struct Response {
    #[prost(message, required, tag = "1")]
    pub status: Status,
    #[prost(bytes = "vec", tag = "2")]
    pub payload: Vec<u8>,
}

impl Response {
    pub(crate) fn failure(code: i32, message: String) -> Self {
        Self { status: Status { code, message }, payload: Vec::new() }
    }
}

#[derive(Message)]
pub(crate) struct Status {
    #[prost(int32, tag = "1")]
    pub code: i32,
    #[prost(string, tag = "2")]
    pub message: String,
}

#[derive(Message)]
pub(crate) struct Registration {
    #[prost(string, tag = "1")]
    pub name: String,
    /// Two digits, which order the plugins.
    #[prost(string, tag = "2")]
    pub index: String,
}

#[derive(Message)]
pub(crate) struct Subscription {
    /// Bit `n - 1` stands for event `n`.
    #[prost(int32, tag = "2")]
    pub events: i32,
}

#[derive(Message)]
pub(crate) struct Synchronize {
    #[prost(bool, tag = "3")]
    pub more: bool,
}

#[derive(Message)]
pub(crate) struct Synchronized {
    #[prost(bool, tag = "2")]
    pub more: bool,
}

/// The argument of each call that is named after its event.
#[derive(Message)]
pub(crate) struct Subjects {
    #[prost(message, required, tag = "1")]
    pub pod: Pod,
    #[prost(message, optional, tag = "2")]
    pub container: Option<Container>,
}

/// How older runtimes send every event but a container's creation.
#[derive(Message)]
pub(crate) struct StateChange {
    #[prost(int32, tag = "1")]
    pub event: i32,
    #[prost(message, required, tag = "2")]
    pub pod: Pod,
    #[prost(message, optional, tag = "3")]
    pub container: Option<Container>,
}

#[derive(Message)]
pub(crate) struct Pod {
    #[prost(string, tag = "1")]
    pub id: String,
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(string, tag = "3")]
    pub uid: String,
    #[prost(string, tag = "4")]
    pub namespace: String,
    #[prost(btree_map = "string, string", tag = "5")]
    pub labels: BTreeMap<String, String>,
    #[prost(btree_map = "string, string", tag = "6")]
    pub annotations: BTreeMap<String, String>,
    #[prost(string, tag = "7")]
    pub runtime_handler: String,
    #[prost(message, required, tag = "8")]
    pub linux: LinuxPod,
}

#[derive(Message)]
pub(crate) struct LinuxPod {
    #[prost(message, repeated, tag = "5")]
    pub namespaces: Vec<Namespace>,
}

#[derive(Message)]
pub(crate) struct Namespace {
    #[prost(string, tag = "1")]
    pub kind: String,
    #[prost(string, tag = "2")]
    pub path: String,
}

#[derive(Message)]
pub(crate) struct Container {
    #[prost(string, tag = "1")]
    pub id: String,
    #[prost(string, tag = "3")]
    pub name: String,
    #[prost(message, required, tag = "11")]
    pub linux: LinuxContainer,
    #[prost(uint32, tag = "12")]
    pub pid: u32,
}

#[derive(Message)]
pub(crate) struct LinuxContainer {
    #[prost(string, tag = "5")]
    pub cgroups_path: String,
}
