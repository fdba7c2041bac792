//! The sandbox's DNS, answered by the agent.
//!
//! Each name gets a synthetic address ([`names`]), so no question leaves the sandbox and the relay
//! knows the name behind every dial. Only names under `dns.resolve`, and those that a rule lets go
//! [`direct`], are looked up [`upstream`].
//! Names that need no question, such as those in `/etc/hosts`, are [`local`]. Answers are kept in the
//! kernel's [`cache`], which gives them from then on.

mod answer;
pub(crate) mod cache;
mod datagram;
mod direct;
pub mod hosts_file;
mod journal;
pub(crate) mod local;
mod names;
pub(crate) mod proxy_name;
pub mod question;
mod resolver;
pub mod search;
mod upstream;

use std::sync::Arc;
use std::time::Duration;

use culvert_ebpf::{TCP, UDP};
use socket2::SockRef;
use tokio::net::{TcpStream, UdpSocket};

pub(crate) use answer::observe;
use answer::{Reply, answer};
pub use names::Names;
pub(crate) use resolver::Resolver;
pub(crate) use upstream::addresses_of;

use crate::serve::Service;

/// No valid question is longer than this, so a longer one is treated as malformed.
const MAX_QUESTION: usize = 1500;
const TCP_IDLE: Duration = Duration::from_secs(10);

pub(crate) async fn serve_udp(service: Arc<Service>, socket: Arc<UdpSocket>) {
    loop {
        tokio::task::coop::consume_budget().await;
        let Ok((question, client)) = datagram::receive(&socket).await else { continue };
        service.sandbox.resolver.refresh(&service.sandbox).await;
        local::refresh_if_old(&service).await;
        match answer(&service, &question, UDP) {
            Reply::None => {}
            Reply::Now(bytes) => datagram::send(&socket, &bytes, &client).await,
            Reply::Later(lookup) => {
                let (shared, socket) = (Arc::clone(&service), Arc::clone(&socket));
                service.spawn(&service.worker, async move {
                    datagram::send(&socket, &lookup.finish(&shared).await, &client).await;
                });
            }
        }
    }
}

pub(crate) async fn serve_tcp(service: &Arc<Service>, stream: &mut TcpStream) {
    // Linger is turned off, so that closing the socket does not discard the last answer.
    let _ = SockRef::from(&*stream).set_linger(None);
    // A small buffer keeps answers from piling up for a client that never reads them.
    let _ = SockRef::from(&*stream).set_send_buffer_size(8192);
    let mut exchange = async || {
        let question = upstream::read_framed(stream, MAX_QUESTION).await.ok()?;
        service.sandbox.resolver.refresh(&service.sandbox).await;
        local::refresh_if_old(service).await;
        let reply = match answer(service, &question, TCP) {
            Reply::None => return None,
            Reply::Now(bytes) => bytes,
            Reply::Later(lookup) => Box::pin(lookup.finish(service)).await,
        };
        upstream::write_framed(stream, &reply).await.ok()
    };
    while let Ok(Some(())) = tokio::time::timeout(TCP_IDLE, exchange()).await {}
}
