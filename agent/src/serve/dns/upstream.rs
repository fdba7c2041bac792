//! Real look-ups, from the sandbox's network namespace.
//!
//! Each question is rebuilt from its name and type, so nothing else in the sandbox's message
//! leaves.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::time::Duration;

use culvert_ebpf::Attempt;
use futures::future::{Either, select};
use hickory_proto::op::{Edns, Message, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::{Name, RecordType};
use socket2::Type;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};

use super::question::MAX_UDP;
use crate::serve::Service;
use crate::serve::relay::handshake;
use crate::telemetry::events::Cause;

/// The timeout for all servers together. Clients wait five seconds, so they still get the SERVFAIL.
const TIMEOUT: Duration = Duration::from_secs(4);
/// How long the AAAA answer may take after an A answer with addresses.
const AAAA_WAIT: Duration = Duration::from_millis(200);

/// Queries the upstream servers, and returns the first answer whose code is NOERROR or NXDOMAIN.
pub(crate) async fn ask(service: &Service, name: &str, kind: RecordType) -> io::Result<Message> {
    let view = service.sandbox.view();
    // A name that the sandbox chooses can carry data out.
    if let Err(reason) = view.budgets.limits(None).admit(Attempt::Dial, 0) {
        return Err(io::Error::other(Cause::Denied(reason).to_string()));
    }
    let mut servers = view.rules.effective.dns.upstreams.clone();
    if servers.is_empty() {
        servers = service.sandbox.resolver.servers();
    }
    ask_of(service, &servers, name, kind).await
}

pub(super) async fn ask_of(
    service: &Service,
    servers: &[SocketAddr],
    name: &str,
    kind: RecordType,
) -> io::Result<Message> {
    let over_limit =
        || io::Error::other("the sandbox has used its share of the agent's descriptors");
    let _room = service.reserve().ok_or_else(over_limit)?;
    let name = Name::from_labels(name.split('.').map(str::as_bytes)).map_err(io::Error::other)?;
    let mut question = Message::new(rand::random(), MessageType::Query, OpCode::Query);
    question.metadata.recursion_desired = true;
    question.queries = vec![Query::query(name, kind)];
    question.edns.insert(Edns::new()).set_max_payload(MAX_UDP);

    // A lone server is asked twice, since a datagram can be lost.
    let attempts = servers.len().max(2);
    let mut last = io::Error::other("there is no resolver to ask: set dns.upstreams");
    for server in servers.iter().cycle().take(attempts) {
        let asked = exchange(service, *server, &question);
        let cause = match tokio::time::timeout(TIMEOUT / attempts as u32, asked).await {
            Ok(Ok(answer)) => match answer.metadata.response_code {
                ResponseCode::NoError | ResponseCode::NXDomain => return Ok(answer),
                code => code.to_string(),
            },
            Ok(Err(error)) => error.to_string(),
            Err(_) => "no answer".to_owned(),
        };
        last = io::Error::other(format!("the resolver {server} failed: {cause}"));
    }
    Err(last)
}

async fn exchange(
    service: &Service,
    server: SocketAddr,
    question: &Message,
) -> io::Result<Message> {
    let bytes = question.to_vec().map_err(io::Error::other)?;
    let matching = |reply: &[u8]| {
        let reply = Message::from_vec(reply).ok()?;
        let is_response = reply.metadata.message_type == MessageType::Response;
        let same = reply.metadata.id == question.metadata.id && reply.queries == question.queries;
        (is_response && same).then_some(reply)
    };
    let socket = service.netns.socket(server, Type::DGRAM)?;
    service.bind_source(&socket, server)?;
    service.node.maps.clear_for_guard(&socket)?;
    socket.connect(&server.into())?;
    let socket = UdpSocket::from_std(socket.into())?;
    socket.send(&bytes).await?;
    let mut buffer = vec![0; 2048];
    let answer = loop {
        let length = socket.recv(&mut buffer).await?;
        if let Some(answer) = matching(&buffer[..length]) {
            break answer;
        }
    };
    if !answer.metadata.truncation {
        return Ok(answer);
    }
    let mut stream = handshake::dial(service, server).await?;
    write_framed(&mut stream, &bytes).await?;
    let reply = read_framed(&mut stream, u16::MAX.into()).await?;
    matching(&reply).ok_or_else(|| io::Error::other("its answer is not to the question"))
}

pub(crate) fn addresses_in(answer: &Message) -> impl Iterator<Item = IpAddr> {
    answer.answers.iter().filter_map(|record| Some(record.data.ip_addr()?.to_canonical()))
}

/// The real addresses of a name, IPv4 first, and the lowest TTL on the way to them.
pub(crate) async fn addresses_of(
    service: &Service,
    name: &str,
) -> io::Result<(Vec<IpAddr>, Option<Duration>)> {
    service.sandbox.resolver.refresh(&service.sandbox).await;
    let (v4, v6) = (ask(service, name, RecordType::A), ask(service, name, RecordType::AAAA));
    let (v4, v6) = match select(pin!(v4), pin!(v6)).await {
        // Some resolvers never answer for AAAA, which must not hold up a name that has addresses.
        Either::Left((Ok(v4), v6)) if addresses_in(&v4).next().is_some() => {
            let late = |_| Err(io::ErrorKind::TimedOut.into());
            (Ok(v4), tokio::time::timeout(AAAA_WAIT, v6).await.unwrap_or_else(late))
        }
        Either::Left((v4, v6)) => (v4, v6.await),
        Either::Right((v6, v4)) => (v4.await, v6),
    };
    let answers = || [&v4, &v6].into_iter().flatten();
    let found: Vec<_> = answers().flat_map(addresses_in).collect();
    let ttl = answers().flat_map(|answer| &answer.answers).map(|record| record.ttl).min();
    if found.is_empty() {
        return v4.map(|_| (found, None));
    }
    Ok((found, ttl.map(|ttl| Duration::from_secs(ttl.into()))))
}

/// Reads one length-prefixed message. One that is longer than `limit` is left unread, and returned
/// as empty.
pub(crate) async fn read_framed(stream: &mut TcpStream, limit: usize) -> io::Result<Vec<u8>> {
    let length = usize::from(stream.read_u16().await?);
    let mut message = vec![0; if length <= limit { length } else { 0 }];
    stream.read_exact(&mut message).await?;
    Ok(message)
}

pub(crate) async fn write_framed(stream: &mut TcpStream, message: &[u8]) -> io::Result<()> {
    let length = u16::try_from(message.len()).map_err(io::Error::other)?;
    stream.write_all(&[&length.to_be_bytes(), message].concat()).await
}
