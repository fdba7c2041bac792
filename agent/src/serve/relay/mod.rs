//! The relay: takes a redirected connection, and carries it through the proxy.
//!
//! `lifecycle` owns a connection from accept to close. `connection` decides where it goes,
//! [`handshake`] opens the upstream, and `pump` moves the bytes.

mod buffers;
mod connection;
pub mod handshake;
mod hello;
mod lifecycle;
mod pipes;
mod pump;
pub(crate) mod sockets;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;

pub(crate) use lifecycle::resume;
pub(crate) use pipes::expire_spare_pipes;

use crate::serve::Service;

/// How long to wait when `accept` fails, which means that the agent is out of descriptors or memory.
const BACK_OFF: Duration = Duration::from_millis(50);

pub(crate) async fn accept(service: Arc<Service>, listener: Arc<TcpListener>, address: SocketAddr) {
    loop {
        match listener.accept().await {
            Ok((stream, source)) => lifecycle::start(&service, stream, source, address),
            Err(error) => {
                tracing::debug!(%error, "cannot accept a redirected connection");
                tokio::time::sleep(BACK_OFF).await;
            }
        }
    }
}
