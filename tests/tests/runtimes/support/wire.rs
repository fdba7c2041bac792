//! The parts of CRI's `runtime.v1` messages that the tests use.

use std::collections::BTreeMap;

use prost::Message;

pub const NAMESPACE_OF_POD: i32 = 0;
pub const NAMESPACE_OF_CONTAINER: i32 = 1;
pub const CONTAINER_EXITED: i32 = 2;

/// Any message whose first field is a string: an id, a container's metadata or an image.
#[derive(Clone, Message)]
pub struct Name {
    #[prost(string, tag = "1")]
    pub name: String,
}

impl From<&str> for Name {
    fn from(name: &str) -> Self {
        Self { name: name.into() }
    }
}

#[derive(Message)]
pub struct RunSandbox {
    #[prost(message, required, tag = "1")]
    pub config: Sandbox,
    #[prost(string, tag = "2")]
    pub runtime_handler: String,
}

#[derive(Clone, Message)]
pub struct Sandbox {
    #[prost(message, required, tag = "1")]
    pub metadata: SandboxMetadata,
    #[prost(string, tag = "2")]
    pub hostname: String,
    #[prost(string, tag = "3")]
    pub log_directory: String,
    #[prost(message, required, tag = "4")]
    pub dns: Dns,
    #[prost(btree_map = "string, string", tag = "6")]
    pub labels: BTreeMap<String, String>,
    #[prost(message, required, tag = "8")]
    pub linux: LinuxSandbox,
}

#[derive(Clone, Message)]
pub struct Dns {
    #[prost(string, repeated, tag = "1")]
    pub servers: Vec<String>,
    #[prost(string, repeated, tag = "2")]
    pub searches: Vec<String>,
    #[prost(string, repeated, tag = "3")]
    pub options: Vec<String>,
}

#[derive(Clone, Message)]
pub struct SandboxMetadata {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, tag = "2")]
    pub uid: String,
    #[prost(string, tag = "3")]
    pub namespace: String,
}

#[derive(Clone, Message)]
pub struct LinuxSandbox {
    #[prost(string, tag = "1")]
    pub cgroup_parent: String,
    #[prost(message, required, tag = "2")]
    pub security: SandboxSecurity,
}

#[derive(Clone, Message)]
pub struct SandboxSecurity {
    #[prost(message, required, tag = "1")]
    pub namespaces: Namespaces,
}

#[derive(Clone, Message)]
pub struct Namespaces {
    #[prost(int32, tag = "2")]
    pub pid: i32,
    #[prost(message, optional, tag = "5")]
    pub users: Option<UserNamespace>,
}

#[derive(Clone, Message)]
pub struct UserNamespace {
    #[prost(int32, tag = "1")]
    pub mode: i32,
    #[prost(message, repeated, tag = "2")]
    pub uids: Vec<IdMapping>,
    #[prost(message, repeated, tag = "3")]
    pub gids: Vec<IdMapping>,
}

/// Maps the ids from 0 upwards.
#[derive(Clone, Message)]
pub struct IdMapping {
    #[prost(uint32, tag = "1")]
    pub host_id: u32,
    #[prost(uint32, tag = "3")]
    pub length: u32,
}

#[derive(Message)]
pub struct CreateContainer {
    #[prost(string, tag = "1")]
    pub sandbox_id: String,
    #[prost(message, required, tag = "2")]
    pub config: Container,
    #[prost(message, required, tag = "3")]
    pub sandbox: Sandbox,
}

#[derive(Message)]
pub struct Container {
    #[prost(message, required, tag = "1")]
    pub metadata: Name,
    #[prost(message, required, tag = "2")]
    pub image: Name,
    #[prost(string, repeated, tag = "3")]
    pub command: Vec<String>,
    #[prost(message, repeated, tag = "7")]
    pub mounts: Vec<Mount>,
    #[prost(btree_map = "string, string", tag = "9")]
    pub labels: BTreeMap<String, String>,
    #[prost(string, tag = "11")]
    pub log_path: String,
    #[prost(message, required, tag = "15")]
    pub linux: LinuxContainer,
}

#[derive(Message)]
pub struct Mount {
    #[prost(string, tag = "1")]
    pub container_path: String,
    #[prost(string, tag = "2")]
    pub host_path: String,
    #[prost(bool, tag = "3")]
    pub readonly: bool,
}

#[derive(Message)]
pub struct LinuxContainer {
    #[prost(message, required, tag = "2")]
    pub security: ContainerSecurity,
}

#[derive(Message)]
pub struct ContainerSecurity {
    #[prost(message, required, tag = "1")]
    pub capabilities: Capabilities,
    #[prost(message, required, tag = "3")]
    pub namespaces: Namespaces,
    #[prost(message, optional, tag = "5")]
    pub run_as_user: Option<i64>,
    #[prost(bool, tag = "11")]
    pub no_new_privs: bool,
}

#[derive(Message)]
pub struct Capabilities {
    #[prost(string, repeated, tag = "2")]
    pub drop: Vec<String>,
}

#[derive(Message)]
pub struct StatusResponse {
    #[prost(message, required, tag = "1")]
    pub status: ContainerStatus,
}

#[derive(Message)]
pub struct ContainerStatus {
    #[prost(int32, tag = "3")]
    pub state: i32,
    #[prost(int32, tag = "7")]
    pub exit_code: i32,
}

#[derive(Message)]
pub struct Exec {
    #[prost(string, tag = "1")]
    pub container_id: String,
    #[prost(string, repeated, tag = "2")]
    pub command: Vec<String>,
}

#[derive(Message)]
pub struct ExecResponse {
    #[prost(string, tag = "1")]
    pub stdout: String,
    #[prost(string, tag = "2")]
    pub stderr: String,
}
