//! Read-only calls to the container runtime.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use hyper_util::rt::TokioIo;
use prost::Message;
use tokio::net::UnixStream;
use tonic::client::Grpc;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Response};
use tonic_prost::ProstCodec;

use super::super::Options;
use super::super::declared::Isolation;
use super::super::observed::{self, Instance, Listings, Phase, Sandbox};
use super::info::Info;
use super::wire;

/// Distributions' own runtimes come first, since their nodes may also run Docker's containerd.
const SOCKETS: [&str; 5] = [
    "/run/k3s/containerd/containerd.sock",
    "/run/k0s/containerd.sock",
    "/var/snap/microk8s/common/run/containerd.sock",
    "/run/crio/crio.sock",
    "/run/containerd/containerd.sock",
];

/// The kubelet sets this label last, so a pod cannot choose it.
const POD_UID: &str = "io.kubernetes.pod.uid";
/// CRI-O leaves `runtime_handler` empty in lists and statuses, and writes this into the OCI spec.
const CRIO_HANDLER: &str = "io.kubernetes.cri-o.RuntimeHandler";
const TIMEOUT: Duration = Duration::from_secs(10);
/// The kubelet's own limit.
const MAX_MESSAGE: usize = 16 << 20;

pub(crate) struct Client {
    channel: Channel,
    pub socket: PathBuf,
    /// The runtime's name and version.
    pub runtime: String,
}

impl Client {
    /// Connects to the first socket at which a runtime answers.
    pub(crate) async fn find(options: &Options) -> anyhow::Result<Self> {
        let sockets = match &options.cri_socket {
            Some(socket) => vec![socket.clone()],
            None => SOCKETS.map(PathBuf::from).into(),
        };
        let mut failures = Vec::new();
        for socket in &sockets {
            let path = options.host().locate(socket);
            if !matches!(path.try_exists(), Ok(false)) {
                match Self::connect(path, socket.clone()).await {
                    Ok(client) => return Ok(client),
                    Err(error) => failures.push(format!("{}: {error:#}", socket.display())),
                }
            }
        }
        if failures.is_empty() {
            bail!(
                "the node has none of the sockets {sockets:?}: name the runtime's with --cri-socket"
            );
        }
        bail!("no runtime answers: {}", failures.join("; "))
    }

    async fn connect(path: PathBuf, socket: PathBuf) -> anyhow::Result<Self> {
        let dial = tower::service_fn(move |_| {
            let path = path.clone();
            async move { UnixStream::connect(path).await.map(TokioIo::new) }
        });
        let channel = Endpoint::from_static("http://localhost").connect_with_connector_lazy(dial);
        let mut client = Self { channel, socket, runtime: String::new() };
        let version: wire::Version = client.call("Version", ()).await?;
        client.runtime = format!("{} {}", version.runtime_name, version.runtime_version);
        Ok(client)
    }

    /// The sandboxes and containers of one pod, or of all, by pod UID.
    pub(crate) async fn list(&self, only: Option<&str>) -> anyhow::Result<Listings> {
        let labels: BTreeMap<_, _> =
            only.map(|uid| (POD_UID.into(), uid.into())).into_iter().collect();
        let sandboxes =
            wire::ListSandboxes { filter: Some(wire::SandboxFilter { labels: labels.clone() }) };
        let containers = wire::ListContainers { filter: Some(wire::ContainerFilter { labels }) };
        let (sandboxes, containers): (wire::Sandboxes, wire::Containers) = tokio::try_join!(
            self.call("ListPodSandbox", sandboxes),
            self.call("ListContainers", containers)
        )?;

        let mut pods = Listings::new();
        for sandbox in sandboxes.items {
            let wire::SandboxMetadata { name, uid, namespace } = sandbox.metadata;
            pods.entry(uid).or_default().sandboxes.push(Sandbox {
                id: sandbox.id,
                created: sandbox.created_at,
                meta: observed::meta(name, namespace, sandbox.labels, sandbox.annotations),
                shape: Isolation { runtime: sandbox.runtime_handler, ..Isolation::default() },
                stopped: sandbox.state != wire::SANDBOX_READY,
                ..Sandbox::default()
            });
        }
        for mut container in containers.items {
            let Some(uid) = container.labels.remove(POD_UID) else { continue };
            let phase = match container.state {
                wire::CONTAINER_CREATED => Phase::Created,
                wire::CONTAINER_EXITED => Phase::Exited,
                // A container in an unknown state may well be running.
                _ => Phase::Running,
            };
            let instance = Instance {
                id: container.id,
                created: container.created_at,
                phase,
                ..Default::default()
            };
            pods.entry(uid).or_default().instances.push((container.metadata.name, instance));
        }
        Ok(pods)
    }

    pub(crate) async fn container(&self, id: String) -> anyhow::Result<Info> {
        let request = wire::StatusRequest { id, verbose: true };
        let status: wire::ContainerStatus = self.call("ContainerStatus", request).await?;
        Ok(Info::read(&status.info))
    }

    pub(crate) async fn sandbox(&self, id: String) -> anyhow::Result<(Isolation, Info)> {
        let request = wire::StatusRequest { id, verbose: true };
        let wire::SandboxStatus { status, info } = self.call("PodSandboxStatus", request).await?;
        let info = Info::read(&info);
        let mut shape =
            status.linux.namespaces.options.map_or_else(Isolation::default, |options| Isolation {
                host_network: options.network == wire::NAMESPACE_OF_NODE,
                host_pid: options.pid == wire::NAMESPACE_OF_NODE,
                shared_pid: options.pid == wire::NAMESPACE_OF_POD,
                own_users: options.users.is_some_and(|users| users.mode == wire::NAMESPACE_OF_POD),
                runtime: String::new(),
            });
        // CRI-O copies a pod's labels and annotations into the spec last, over its own.
        let forged =
            [status.labels, status.annotations].iter().any(|own| own.contains_key(CRIO_HANDLER));
        shape.runtime = match info.annotation(CRIO_HANDLER) {
            Some(handler) if status.runtime_handler.is_empty() && !forged => handler.into(),
            _ => status.runtime_handler,
        };
        Ok((shape, info))
    }

    async fn call<Q, A>(&self, method: &str, request: Q) -> anyhow::Result<A>
    where
        Q: Message + 'static,
        A: Message + Default + 'static,
    {
        let path = format!("/runtime.v1.RuntimeService/{method}").parse()?;
        let mut grpc = Grpc::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE);
        let call = async {
            grpc.ready().await?;
            let answer = grpc.unary(Request::new(request), path, ProstCodec::default()).await;
            answer.map(Response::into_inner).map_err(|status| anyhow!("{}", status.message()))
        };
        let answer = tokio::time::timeout(TIMEOUT, call).await;
        let timed_out = |_| Err(anyhow!("no answer in {TIMEOUT:?}"));
        answer.unwrap_or_else(timed_out).context(method.to_owned())
    }
}
