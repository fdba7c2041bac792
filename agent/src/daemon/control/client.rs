//! The client of the control socket, which commands use.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;
use serde::de::DeserializeOwned;

use super::{Request, SOCKET, with_socket_path};
use crate::host::process::Process;

/// A frozen agent still accepts connections, so a command needs a timeout.
const TIMEOUT: Duration = Duration::from_secs(30);

fn connect(state_dir: &Path) -> Result<UnixStream> {
    with_socket_path(state_dir, SOCKET, |path| UnixStream::connect(path)).with_context(|| {
        format!("no agent answers in {}: is it running, and are you root?", state_dir.display())
    })
}

/// Finds the leader's process. Returns `None` if it is outside this PID namespace.
pub(crate) fn agent(state_dir: &Path) -> Result<Option<Process>> {
    let peer = getsockopt(&connect(state_dir)?, PeerCredentials)?;
    Ok(Process::find(peer.pid().cast_unsigned()))
}

/// Sends a request to the running agent, and returns its one answer.
pub(crate) fn ask<T: DeserializeOwned>(state_dir: &Path, request: &Request) -> Result<T> {
    stream(state_dir, request)?.next().context("the agent gave no answer: are you root?")?
}

/// Sends a request to the running agent, and yields its answers as they arrive.
pub(crate) fn stream<T: DeserializeOwned>(
    state_dir: &Path,
    request: &Request,
) -> Result<impl Iterator<Item = Result<T>> + use<T>> {
    let mut socket = connect(state_dir)?;
    let endless = matches!(request, Request::Events { follow: true, .. });
    socket.set_read_timeout((!endless).then_some(TIMEOUT))?;
    let line = serde_json::to_string(request)? + "\n";
    socket.write_all(line.as_bytes()).context("cannot write to the agent")?;
    Ok(BufReader::new(socket).lines().map(|line| {
        let line = line.map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => anyhow!("the agent has not answered in {TIMEOUT:?}"),
            _ => anyhow!(error).context("cannot read the agent's answer"),
        })?;
        let answer: Result<T, String> = serde_json::from_str(&line)
            .context("the agent's answer is unreadable: is it another release?")?;
        answer.map_err(|message| anyhow!(message))
    }))
}
