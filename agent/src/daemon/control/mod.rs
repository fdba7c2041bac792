//! The root-only socket through which commands talk to the agent.
//!
//! A request is a line of JSON. So is each answer, which holds a value or an error message.

mod answers;
mod client;
mod diagnostics;

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::{Arc, Weak};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};

pub(crate) use client::{agent, ask, stream};

use super::histories::Saver;
use crate::controller::Overview;
use crate::explain::Question;
use crate::host::folder::fd_path;
use crate::model::status::{PolicyStatus, Status};
use crate::serve::node::Node;
use crate::source::containers::Announcement;
use crate::source::{Update, Updates};
use crate::telemetry::events::{Event, Filter};
use crate::telemetry::log::Logger;

pub(crate) const SOCKET: &str = "agent.sock";
/// Every release begins its answer to a request that it cannot read with these words.
pub(crate) const UNKNOWN_REQUEST: &str = "the agent is another release";
const MAX_REQUEST: u64 = 1 << 20;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "ask", rename_all = "lowercase")]
pub(crate) enum Request {
    /// Asks for the [`Statuses`] of one sandbox, or of all.
    Status { sandbox: Option<String> },
    /// Asks what becomes of one connection.
    Explain { sandbox: String, question: Question },
    /// Asks for the rules that a sandbox's traffic so far would need.
    Suggest { sandbox: String, openshell: bool, enforce: bool },
    /// Asks whether a container that `culvert hook` holds may start.
    Admit { container: Announcement },
    /// Asks for the `last` events that match, and with `follow` for new ones. Each is a
    /// [`Streamed`].
    Events { filter: Filter, last: usize, follow: bool },
    /// Asks for the totals of a sandbox's events, for each destination.
    Destinations { sandbox: String },
    /// Asks for the log's filters, after setting `filter` if there is one.
    LogLevel { filter: Option<String> },
    /// Asks for what a bug report needs beyond statuses and events.
    Diagnostics,
    /// Asks the agent to write its histories to the state folder.
    Save,
    /// Asks for the folder in which a grant is to be written, if the agent reads one.
    PolicyFolder,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Statuses {
    pub sandboxes: Vec<Status>,
    #[serde(default)]
    pub policies: Vec<PolicyStatus>,
    /// Why the agent is not ready, if the cause is not one sandbox.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Streamed {
    Event(Arc<Event>),
    /// How many events the reader was too slow for.
    Missed(u64),
}

/// Calls `work` with a short path to a socket in `dir`, since a socket's path is limited to 108
/// bytes.
pub(crate) fn with_socket_path<T>(
    dir: &Path,
    name: &str,
    work: impl FnOnce(&Path) -> io::Result<T>,
) -> io::Result<T> {
    let folder = File::open(dir)?;
    work(&fd_path(&folder).join(name))
}

/// Only the holder of the state folder's lock may call this.
pub(crate) fn listen(state_dir: &Path, name: &str) -> Result<UnixListener> {
    let bind = |path: &Path| {
        let _ = fs::remove_file(path);
        let listener = UnixListener::bind(path)?;
        fs::set_permissions(path, Permissions::from_mode(0o600)).map(|()| listener)
    };
    with_socket_path(state_dir, name, bind).with_context(|| format!("cannot create {name}"))
}

/// The running agent's state, from which commands are answered.
#[derive(Clone)]
pub(crate) struct Server {
    pub overview: Arc<Overview>,
    /// This is weak so that no client keeps the node alive. Clients that follow its events are
    /// disconnected when it is dropped.
    pub node: Weak<Node>,
    pub saver: Saver,
    pub logger: Arc<Logger>,
    /// The agent's options, as a bug report shows them.
    pub options: Arc<str>,
    pub updates: Updates,
}

/// Answers commands.
pub(crate) async fn serve(listener: UnixListener, server: Server) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) if stream.peer_cred().is_ok_and(|peer| peer.uid() == 0) => {
                tokio::spawn(respond(stream, server.clone()));
            }
            _ => tokio::time::sleep(std::time::Duration::from_millis(100)).await,
        }
    }
}

async fn respond(mut stream: UnixStream, server: Server) -> io::Result<()> {
    let mut line = String::new();
    BufReader::new((&mut stream).take(MAX_REQUEST)).read_line(&mut line).await?;
    let stream = &mut stream;
    match serde_json::from_str(&line) {
        Ok(Request::Status { sandbox }) => {
            send(stream, answers::status(&server.overview, sandbox.as_deref())).await
        }
        Ok(Request::Explain { sandbox, question }) => {
            send(stream, answers::explain(&server, &sandbox, &question)).await
        }
        Ok(Request::Suggest { sandbox, openshell, enforce }) => {
            send(stream, answers::suggest(&server, &sandbox, openshell, enforce)).await
        }
        Ok(Request::Admit { container }) => {
            let (done, answer) = tokio::sync::oneshot::channel();
            let _ = server.updates.send(Update::Container { container, done });
            send(stream, answer.await.map_err(|_| "the agent is handing over".into())).await
        }
        Ok(Request::Events { filter, last, follow }) => {
            events(stream, &server, filter, last, follow).await
        }
        Ok(Request::Destinations { sandbox }) => {
            send(stream, answers::destinations(&server.overview, &sandbox)).await
        }
        Ok(Request::LogLevel { filter }) => {
            let set = filter.map_or(Ok(()), |filter| server.logger.set_filter(&filter));
            let filters = set.map(|()| server.logger.filters());
            send(stream, filters.map_err(|error| format!("{error:#}"))).await
        }
        Ok(Request::PolicyFolder) => {
            let folder = server.overview.policy_folder.read().clone();
            send(stream, Ok(folder)).await
        }
        Ok(Request::Diagnostics) => send(stream, diagnostics::collect(&server)).await,
        Ok(Request::Save) => {
            server.saver.save().await;
            send(stream, Ok(())).await
        }
        Err(error) => refuse(stream, format!("{UNKNOWN_REQUEST}: {error}")).await,
    }
}

async fn send(stream: &mut UnixStream, answer: Result<impl Serialize, String>) -> io::Result<()> {
    stream.write_all((serde_json::to_string(&answer)? + "\n").as_bytes()).await
}

async fn refuse(stream: &mut UnixStream, message: String) -> io::Result<()> {
    send(stream, Err::<(), _>(message)).await
}

async fn events(
    stream: &mut UnixStream,
    Server { overview, node, .. }: &Server,
    filter: Filter,
    last: usize,
    follow: bool,
) -> io::Result<()> {
    let filter = match answers::resolve(overview, filter.clone()) {
        Ok(resolved) => resolved,
        // A client may follow a sandbox that has not started yet.
        Err(_) if follow => filter,
        Err(message) => return refuse(stream, message).await,
    };
    // Subscribing comes first, so that no event falls between the history and the feed.
    let feed = node.upgrade().filter(|_| follow).map(|node| node.events.follow(filter.clone()));
    let recent = answers::recent(overview, filter, last);
    for event in &recent {
        send(stream, Ok(Streamed::Event(Arc::clone(event)))).await?;
    }
    let Some(mut feed) = feed else { return Ok(()) };
    let newest = recent.last().map_or(0, |event| event.time);
    loop {
        let event = tokio::select! {
            event = feed.events.recv() => event,
            _ = stream.read_u8() => None,
        };
        let Some(event) = event else { return Ok(()) };
        if let missed @ 1.. = feed.take_missed() {
            send(stream, Ok(Streamed::Missed(missed))).await?;
        }
        if event.time > newest || !recent.iter().any(|sent| Arc::ptr_eq(sent, &event)) {
            send(stream, Ok(Streamed::Event(event))).await?;
        }
    }
}
