//! Passes one agent's listeners and relayed connections to the next, without any peer noticing.
//!
//! ```text
//! successor                     leader
//!     | -- Hello ------------------> |   refuses, or stops serving
//!     | <- Listeners, Connection --- |   each with its sockets
//!     | <- End --------------------- |
//!     | -- Received ---------------> |
//!     | <- Yours ------------------- |   with the state folder's lock
//! ```
//!
//! The successor uses no socket before `Yours`, and the leader uses none after it, so after a
//! failure at any step one of them is the leader. The lock is passed as a descriptor, and so is
//! never released in between.

pub mod wire;

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::net::UnixListener;

use wire::{Channel, Message};

use crate::daemon::control;
use crate::host::store::{Lock, Rank};
use crate::model::CgroupId;
use crate::serve::handover::{HandoverState, PausedConnection};

pub(crate) const SOCKET: &str = "handover.sock";
/// The version of the messages. Adding a field that an older release may ignore does not change it.
const VERSION: u32 = 1;
/// How long streams stay paused for a successor that has stopped reading.
const LEADER_TIMEOUT: Duration = Duration::from_secs(10);
const SUCCESSOR_TIMEOUT: Duration = Duration::from_secs(30);

/// The result of requesting a handover.
pub(crate) enum Answer {
    Granted(Lock, HandoverState),
    Refused(String),
    /// Nothing listens: the lock's holder is starting, is exiting, or is not an agent.
    NoLeader,
}

/// Asks the leader to hand over. This blocks.
pub(crate) fn request(state_dir: &Path, rank: Rank) -> Result<Answer> {
    let connect = |path: &Path| UnixStream::connect(path);
    let Ok(stream) = control::with_socket_path(state_dir, SOCKET, connect) else {
        return Ok(Answer::NoLeader);
    };
    let channel = Channel::new(stream, SUCCESSOR_TIMEOUT)?;
    channel.send(&Message::Hello { versions: vec![VERSION], rank }, &[])?;
    let mut state = HandoverState::default();
    loop {
        match channel.receive()? {
            (Message::Refused { reason }, _) => return Ok(Answer::Refused(reason)),
            (Message::Listeners { sandbox }, sockets) => {
                state.entry(CgroupId(sandbox)).or_default().listeners = sockets;
            }
            (Message::Connection { sandbox, record }, sockets) => {
                let paused = PausedConnection { record: *record, sockets };
                state.entry(CgroupId(sandbox)).or_default().connections.push(paused);
            }
            (Message::End, _) => break,
            _ => bail!("it sent a message out of turn"),
        }
    }
    channel.send(&Message::Received, &[])?;
    let (Message::Yours, mut lock) = channel.receive()? else { bail!("it kept the lock") };
    Ok(Answer::Granted(Lock(lock.pop().context("it sent no lock")?.into()), state))
}

/// A new agent whose request for a handover has been accepted.
pub(crate) struct Successor(Channel);

impl Successor {
    /// Waits for an acceptable request. An agent that is refused is told why.
    pub(crate) async fn next(listener: &UnixListener, own: Rank) -> Self {
        loop {
            let accepted = async {
                let (stream, _) = listener.accept().await?;
                ensure!(stream.peer_cred()?.uid() == 0, "it is not root");
                let channel = Channel::new(stream.into_std()?, LEADER_TIMEOUT)?;
                tokio::task::spawn_blocking(move || Self::read_hello(channel, own)).await?
            };
            match accepted.await {
                Ok(successor) => return successor,
                Err(error) => tracing::info!("not handing over to another agent: {error:#}"),
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    fn read_hello(channel: Channel, own: Rank) -> Result<Self> {
        let (Message::Hello { versions, rank }, _) = channel.receive()? else {
            bail!("it sent a message out of turn");
        };
        let reason = if rank < own {
            "the agent in charge is the newer one".to_owned()
        } else if !versions.contains(&VERSION) {
            format!("the agent in charge speaks only version {VERSION} of the handover")
        } else {
            return Ok(Self(channel));
        };
        channel.send(&Message::Refused { reason: reason.clone() }, &[])?;
        bail!(reason)
    }

    /// Sends the sockets and then the lock. After an error the caller still owns them all. This
    /// blocks.
    pub(crate) fn hand_over(self, state: &HandoverState, lock: &Lock) -> io::Result<()> {
        for (&CgroupId(sandbox), handed) in state {
            let listeners: Vec<_> = handed.listeners.iter().map(AsFd::as_fd).collect();
            self.0.send(&Message::Listeners { sandbox }, &listeners)?;
            for PausedConnection { record, sockets } in &handed.connections {
                let message = Message::Connection { sandbox, record: Box::new(record.clone()) };
                self.0.send(&message, &sockets.iter().map(AsFd::as_fd).collect::<Vec<_>>())?;
            }
        }
        self.0.send(&Message::End, &[])?;
        match self.0.receive()? {
            (Message::Received, _) => self.0.send(&Message::Yours, &[lock.0.as_fd()]),
            _ => Err(io::Error::other("it sent a message out of turn")),
        }
    }
}
