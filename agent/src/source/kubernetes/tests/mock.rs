//! A container runtime with one pod, on real CRI and NRI sockets. It answers as CRI-O does.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;

use futures::{SinkExt, StreamExt};
use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::header::{HeaderMap, HeaderValue};
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use prost::Message;
use serde_json::{Value, json};
use tokio::net::{UnixListener, UnixStream};
use tokio_util::codec::Framed;

use super::super::cri::wire as cri;
use super::super::nri::frame::{self, Codec, Connection};
use super::super::nri::wire as nri;

pub(super) const NETNS: &str = "/proc/self/ns/net";
pub(super) const HANDLER: &str = "io.kubernetes.cri-o.RuntimeHandler";
pub(super) const PID: u32 = 4321;

/// What CRI says of the pod `agents/a`, whose UID is `u`, and of its running container `c`.
pub(super) struct Cri {
    pub sandbox_state: i32,
    pub container_state: i32,
    pub annotations: BTreeMap<String, String>,
    pub sandbox_info: Value,
    pub container_info: Value,
    /// How many of the next status calls get an answer with no JSON in it.
    pub blank_statuses: usize,
}

impl Cri {
    pub(super) fn with_handler(handler: &str) -> Self {
        let linux = json!({"namespaces": [{"type": "network", "path": NETNS}]});
        let process = json!({"capabilities": {"bounding": ["CAP_NET_ADMIN"]}});
        Self {
            sandbox_state: cri::SANDBOX_READY,
            container_state: 1,
            annotations: BTreeMap::new(),
            sandbox_info: json!({"runtimeSpec": {"annotations": {HANDLER: handler}, "linux": linux}}),
            container_info: json!({"pid": PID, "runtimeSpec": {"process": process}}),
            blank_statuses: 0,
        }
    }

    /// Neither the list nor the status has a `runtime_handler`.
    fn answer(&mut self, method: &str) -> Vec<u8> {
        let blank = method.ends_with("Status") && self.blank_statuses > 0;
        self.blank_statuses -= usize::from(blank);
        let info = |json: &Value| match blank {
            true => BTreeMap::new(),
            false => [("info".into(), json.to_string())].into(),
        };
        let (name, uid, namespace) = ("a".into(), "u".into(), "agents".into());
        let annotations = self.annotations.clone();
        match method {
            "ListPodSandbox" => {
                let (id, state) = ("s".into(), self.sandbox_state);
                let metadata = cri::SandboxMetadata { name, uid, namespace };
                let sandbox =
                    cri::Sandbox { id, metadata, state, annotations, ..Default::default() };
                cri::Sandboxes { items: vec![sandbox] }.encode_to_vec()
            }
            "ListContainers" => {
                let container = cri::Container {
                    id: "c".into(),
                    metadata: cri::ContainerMetadata { name: "main".into() },
                    state: self.container_state,
                    labels: [("io.kubernetes.pod.uid".into(), uid)].into(),
                    created_at: 1,
                };
                cri::Containers { items: vec![container] }.encode_to_vec()
            }
            "PodSandboxStatus" => {
                let status = cri::SandboxState { annotations, ..Default::default() };
                cri::SandboxStatus { status, info: info(&self.sandbox_info) }.encode_to_vec()
            }
            "ContainerStatus" => {
                cri::ContainerStatus { info: info(&self.container_info) }.encode_to_vec()
            }
            _ => Vec::new(),
        }
    }

    /// Serves gRPC on the first connection.
    pub(super) async fn serve(self, listener: UnixListener) {
        let runtime = Arc::new(Mutex::new(self));
        let service = hyper::service::service_fn(move |request: hyper::Request<Incoming>| {
            let runtime = Arc::clone(&runtime);
            async move {
                let answer =
                    runtime.lock().answer(request.uri().path().rsplit('/').next().unwrap());
                request.collect().await.unwrap();
                let framed = [&[0][..], &(answer.len() as u32).to_be_bytes(), &answer].concat();
                let mut trailers = HeaderMap::new();
                trailers.insert("grpc-status", HeaderValue::from(0));
                let trailers = std::future::ready(Some(Ok(trailers)));
                let body = Full::new(Bytes::from(framed)).with_trailers(trailers);
                Ok::<_, Infallible>(hyper::Response::new(body))
            }
        });
        let stream = TokioIo::new(listener.accept().await.unwrap().0);
        let server = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
        server.serve_connection(stream, service).await.unwrap();
    }
}

/// The runtime's end of NRI.
pub(super) struct Nri(Framed<UnixStream, Codec>);

impl Nri {
    pub(super) async fn accept(listener: &UnixListener) -> Self {
        let mut wire = Framed::new(listener.accept().await.unwrap().0, Codec::default());
        let registration = wire.next().await.unwrap().unwrap();
        assert_eq!(registration.connection, Connection::Runtime);
        Self(wire)
    }

    pub(super) async fn call(&mut self, method: &str, payload: Vec<u8>) -> Result<(), String> {
        let timeout_nanoseconds = 60_000_000_000;
        let request = nri::Request {
            method: method.into(),
            payload,
            timeout_nanoseconds,
            ..Default::default()
        };
        let (connection, body) = (Connection::Plugin, request.encode_to_vec().into());
        self.0
            .send(frame::Message { connection, stream: 1, kind: frame::REQUEST, body })
            .await
            .unwrap();
        let answer = self.0.next().await.expect("the plugin closed the connection").unwrap();
        let nri::Status { code, message } = nri::Response::decode(answer.body).unwrap().status;
        if code == 0 { Ok(()) } else { Err(message) }
    }

    /// Creates and starts a container. As in CRI-O, only a refusal of its creation stops it.
    pub(super) async fn run(&mut self, namespace: &str, cgroups_path: &str) -> Result<(), String> {
        let subjects = |pid| {
            let network = nri::Namespace { kind: "network".into(), path: NETNS.into() };
            let pod = nri::Pod {
                id: "s".into(),
                name: "a".into(),
                uid: "u".into(),
                namespace: namespace.into(),
                runtime_handler: "kata".into(),
                linux: nri::LinuxPod { namespaces: vec![network] },
                ..Default::default()
            };
            let linux = nri::LinuxContainer { cgroups_path: cgroups_path.into() };
            let container =
                Some(nri::Container { id: "c".into(), name: "main".into(), linux, pid });
            nri::Subjects { pod, container }.encode_to_vec()
        };
        self.call("CreateContainer", subjects(0)).await?;
        self.call("StartContainer", subjects(PID)).await.ok();
        Ok(())
    }
}
