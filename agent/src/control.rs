//! The root-only socket through which commands talk to the agent: a line of JSON each way.

use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};

use crate::status::{Entry, Overview, Status};

const SOCKET: &str = "agent.sock";
const MAX_REQUEST: u64 = 1 << 16;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "ask", rename_all = "lowercase")]
pub enum Request {
    Status,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Statuses {
    pub sandboxes: Vec<Status>,
}

/// Calls `work` with a short path to a socket in `dir`, since a socket's path holds 108 bytes.
pub fn with_socket_path<T>(
    dir: &Path,
    name: &str,
    work: impl FnOnce(&str) -> io::Result<T>,
) -> io::Result<T> {
    let folder = File::open(dir)?;
    work(&format!("/proc/self/fd/{}/{name}", folder.as_raw_fd()))
}

/// Only the holder of the state folder's lock may call this.
pub fn listen(state_dir: &Path) -> Result<UnixListener> {
    let bind = |path: &str| {
        let _ = fs::remove_file(path);
        let listener = UnixListener::bind(path)?;
        fs::set_permissions(path, Permissions::from_mode(0o600)).map(|()| listener)
    };
    with_socket_path(state_dir, SOCKET, bind).context("cannot create the control socket")
}

pub async fn serve(listener: UnixListener, overview: Arc<Overview>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) if stream.peer_cred().is_ok_and(|peer| peer.uid() == 0) => {
                tokio::spawn(respond(stream, Arc::clone(&overview)));
            }
            _ => tokio::time::sleep(std::time::Duration::from_millis(100)).await,
        }
    }
}

async fn respond(mut stream: UnixStream, overview: Arc<Overview>) -> io::Result<()> {
    let mut line = String::new();
    BufReader::new((&mut stream).take(MAX_REQUEST)).read_line(&mut line).await?;
    let Request::Status = serde_json::from_str(&line)?;
    let counted = |Entry { status, sandbox, .. }: &Entry| Status {
        counters: sandbox.as_deref().map(crate::metrics::counters).unwrap_or_default(),
        ..status.clone()
    };
    let sandboxes = overview.entries.read().values().map(counted).collect();
    stream.write_all((serde_json::to_string(&Statuses { sandboxes })? + "\n").as_bytes()).await
}

/// Asks the running agent.
pub fn ask<T: DeserializeOwned>(state_dir: &Path, request: &Request) -> Result<T> {
    let connect = |path: &str| std::os::unix::net::UnixStream::connect(path);
    let mut stream = with_socket_path(state_dir, SOCKET, connect).with_context(|| {
        format!("no agent answers in {}: is it running, and are you root?", state_dir.display())
    })?;
    writeln!(stream, "{}", serde_json::to_string(request)?)?;
    let mut line = String::new();
    io::BufReader::new(stream).read_line(&mut line)?;
    serde_json::from_str(&line).context("the agent's answer is unreadable: is it another release?")
}
