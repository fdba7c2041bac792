//! An NRI plugin, through which the runtime waits for enforcement before it starts a container.

pub(super) mod admit;
pub mod frame;
pub(super) mod wire;

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use futures::{SinkExt, StreamExt};
use prost::Message as _;
use tokio::net::UnixStream;
use tokio::time::{Instant, sleep};
use tokio_util::bytes::Bytes;
use tokio_util::codec::Framed;
use tracing::{info, warn};

use super::Options;
use super::host::Host;
use super::node::Shared;
use frame::{Codec, Connection, Message};
use wire::{Request, Response, StateChange, Status};

/// The runtime's default limit for a call. Past it, it drops the plugin and starts the pod anyway.
const RUNTIME_TIMEOUT: Duration = Duration::from_secs(2);
/// Pods start unchecked while the plugin is disconnected, so it reconnects quickly.
const RECONNECT: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(500));

pub(super) async fn connect(options: &Options) -> anyhow::Result<UnixStream> {
    let socket = &options.nri_socket;
    let stream = UnixStream::connect(options.host().locate(socket)).await;
    stream.with_context(|| format!("cannot connect to {}", socket.display()))
}

pub(super) async fn serve(options: &Options, node: &Shared) {
    // A plugin that knows no policies would admit every pod, even on a node that is set to
    // refuse pods while the plugin is absent. So it registers only once it knows them.
    node.lock().report_source("nri", false);
    let mut progress = node.lock().progress.subscribe();
    progress.wait_for(|progress| progress.knows_policies()).await.ok();

    let (mut pause, mut reported) = (RECONNECT.0, String::new());
    loop {
        let mut plugin = Plugin { node, host: options.host(), registered: false };
        let Err(error) = async { plugin.session(connect(options).await?).await }.await;
        let error = format!("{error:#}");
        if plugin.registered || error != reported {
            warn!("without NRI, only `culvert gate` holds a pod until it is enforced: {error}");
            reported = error;
            node.lock().report_source("nri", false);
        }
        pause = if plugin.registered { RECONNECT.0 } else { RECONNECT.1.min(pause * 2) };
        sleep(pause).await;
    }
}

struct Plugin<'a> {
    node: &'a Shared,
    host: Host,
    registered: bool,
}

impl Plugin<'_> {
    /// Answers calls one by one, which is how the runtime makes them.
    async fn session(&mut self, stream: UnixStream) -> anyhow::Result<std::convert::Infallible> {
        let mut wire = Framed::new(stream, Codec::default());
        let registration = wire::Registration { name: "culvert".into(), index: "10".into() };
        let register = Request {
            service: wire::RUNTIME_SERVICE.into(),
            method: "RegisterPlugin".into(),
            payload: registration.encode_to_vec(),
            timeout_nanoseconds: 0,
        };
        let (connection, body) = (Connection::Runtime, register.encode_to_vec().into());
        wire.send(Message { connection, stream: 1, kind: frame::REQUEST, body }).await?;
        while let Some(message) = wire.next().await.transpose()? {
            match (message.connection, message.kind) {
                (Connection::Runtime, frame::RESPONSE) => {
                    let Status { code, message } = Response::decode(message.body)?.status;
                    ensure!(code == 0, "the runtime refused the plugin: {message}");
                }
                (Connection::Plugin, frame::REQUEST) => {
                    // Closing the connection instead would let the runtime start the pod.
                    let answer = self.answer(message.body.clone()).await;
                    let response = answer.unwrap_or_else(|error| {
                        warn!("refused an NRI call that cannot be read: {error}");
                        let message = format!("Culvert cannot read this call: {error}");
                        Response::failure(wire::UNAVAILABLE, message)
                    });
                    let body = response.encode_to_vec().into();
                    wire.send(Message { kind: frame::RESPONSE, body, ..message }).await?;
                }
                _ => {}
            }
        }
        bail!("the runtime closed the connection")
    }

    async fn answer(&mut self, body: Bytes) -> anyhow::Result<Response> {
        let request = Request::decode(body)?;
        let payload = request.payload.as_slice();
        let success = |payload| Ok(Response { status: Status::default(), payload });
        let failure = |code, message| Ok(Response::failure(code, message));
        let named = |event| {
            let wire::Subjects { pod, container } = wire::Subjects::decode(payload)?;
            anyhow::Ok(StateChange { event, pod, container })
        };
        let change = match request.method.as_str() {
            "Configure" => {
                let events = wire::EVENTS.iter().map(|event| 1 << (event - 1)).sum();
                return success(wire::Subscription { events }.encode_to_vec());
            }
            // The pods that it lists are already running, and CRI tells more about them.
            "Synchronize" => {
                let more = wire::Synchronize::decode(payload)?.more;
                if !more {
                    self.registered = true;
                    self.node.lock().report_source("nri", true);
                    info!("registered with NRI");
                }
                return success(wire::Synchronized { more }.encode_to_vec());
            }
            "Shutdown" => return success(Vec::new()),
            "StateChange" => StateChange::decode(payload)?,
            "RunPodSandbox" => named(wire::RUN_POD_SANDBOX)?,
            "StopPodSandbox" => named(wire::STOP_POD_SANDBOX)?,
            "CreateContainer" => named(wire::CREATE_CONTAINER)?,
            "StartContainer" => named(wire::START_CONTAINER)?,
            other => return failure(wire::UNIMPLEMENTED, format!("no method {other}")),
        };
        let timeout = match u64::try_from(request.timeout_nanoseconds) {
            Ok(nanoseconds @ 1..) => Duration::from_nanos(nanoseconds),
            _ => RUNTIME_TIMEOUT,
        };
        let pod = format!("{}/{}", change.pod.namespace, change.pod.name);
        match admit::admit(self.node, &self.host, change, Instant::now() + timeout * 3 / 4).await {
            Ok(()) => success(Vec::new()),
            Err(reason) => {
                warn!(pod, reason, "refused to let a pod start");
                failure(wire::UNAVAILABLE, format!("Culvert cannot enforce this pod yet: {reason}"))
            }
        }
    }
}
