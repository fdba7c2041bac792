//! Opens the upstream connection: with a CONNECT to the proxy, or with a direct dial.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use culvert_ebpf::MAX_ANSWER;
use hyper::StatusCode;
use socket2::TcpKeepalive;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpSocket, TcpStream};

use super::sockets;
use crate::model::text::printable;
use crate::serve::Service;
use crate::serve::dns::proxy_name;
use crate::serve::sandbox::View;
use crate::telemetry::events::Activity;

/// How long to wait for a refusal's body after its header.
const BODY_WAIT: Duration = Duration::from_millis(100);
/// How long one of the proxy's addresses may take while there are others to try.
const NEXT_ADDRESS: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("cannot reach the proxy at {0}: {1}")]
    Unreachable(SocketAddr, io::Error),
    #[error("the proxy closed the connection without an answer")]
    Closed,
    #[error("the proxy's answer is malformed: {0}")]
    Malformed(String),
    #[error("the proxy answered {status} {reason}")]
    Refused { status: u16, reason: String },
    #[error("the proxy cannot be used: {0}")]
    Unusable(String),
}

impl Failure {
    /// Leaves out the bytes of a malformed answer, if they could repeat the request's credentials.
    pub(crate) fn redacted(self, had_credentials: bool) -> Self {
        match self {
            Self::Malformed(_) if had_credentials => Self::Malformed("it is not HTTP/1".into()),
            other => other,
        }
    }

    pub(crate) fn activity(&self) -> Activity {
        match self {
            Self::Refused { status: ..500, .. } => Activity::Refuse,
            _ => Activity::Fail,
        }
    }
}

pub(crate) fn timed_out(who: &str, timeout: Duration) -> String {
    format!("timed out: {who} did not answer in {timeout:?}")
}

/// The header of the proxy's answer.
#[derive(Debug, PartialEq, Eq)]
pub struct Answer {
    pub status: u16,
    pub phrase: String,
    /// Where the header ends.
    pub length: usize,
    pub body_length: usize,
    /// The product in the `Server` header, such as `squid`.
    pub server: String,
}

impl Answer {
    /// Returns `None` until the whole header has arrived.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, Failure> {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut response = httparse::Response::new(&mut headers);
        let length = match response.parse(bytes) {
            Ok(httparse::Status::Complete(length)) => length,
            Ok(httparse::Status::Partial) if bytes.len() < MAX_ANSWER => return Ok(None),
            Ok(_) => {
                return Err(Failure::Malformed(format!("its header is over {MAX_ANSWER} bytes")));
            }
            Err(error) => {
                return Err(Failure::Malformed(format!("{error} in `{}`", printable(bytes, 40))));
            }
        };
        let declared =
            response.headers.iter().find(|h| h.name.eq_ignore_ascii_case("content-length"));
        let server = response.headers.iter().find(|h| h.name.eq_ignore_ascii_case("server"));
        let server = server.and_then(|header| header.value.split(|byte| *byte == b'/').next());
        Ok(Some(Self {
            server: printable(server.unwrap_or_default(), 64),
            status: response.code.unwrap_or_default(),
            phrase: printable(response.reason.unwrap_or_default().as_bytes(), 64),
            length,
            body_length: declared
                .and_then(|header| str::from_utf8(header.value).ok()?.trim().parse().ok())
                .unwrap_or(0),
        }))
    }

    /// The reason phrase, followed by the details in a JSON body such as OpenShell's.
    pub fn reason(&self, body: &[u8]) -> String {
        let body: serde_json::Value = serde_json::from_slice(body).unwrap_or_default();
        let said = ["error", "detail", "reason"].into_iter().filter_map(|key| body[key].as_str());
        said.fold(self.phrase.clone(), |all, part| all + ": " + &printable(part.as_bytes(), 200))
    }

    /// Describes a refused CONNECT to `port`. Some proxies allow CONNECT to only a few ports, which
    /// stops even plain HTTP, and their answer does not say so. The reason then names their setting.
    ///
    /// A proxy may repeat a request's credentials in any encoding, so after one that `had_credentials`
    /// none of its words are kept.
    pub(crate) fn refusal(&self, body: &[u8], port: u16, had_credentials: bool) -> Failure {
        let setting = match (self.status, self.server.as_str(), self.phrase.as_str()) {
            (403, "squid", _) if port != 443 => Some("squid's SSL_ports"),
            (403, "tinyproxy", "Access violation") => Some("tinyproxy's ConnectPort"),
            _ => None,
        };
        let hint = setting.map(|setting| format!("; check that {setting} has port {port}"));
        let hint = match self.status {
            407 if had_credentials => {
                "; check proxy.credentials, and that `culvert status` sends them"
            }
            407 => "; set proxy.credentials",
            _ => hint.as_deref().unwrap_or_default(),
        };
        let standard = StatusCode::from_u16(self.status).ok().and_then(|it| it.canonical_reason());
        let said =
            if had_credentials { standard.unwrap_or_default().into() } else { self.reason(body) };
        let reason = said + hint;
        Failure::Refused { status: self.status, reason }
    }
}

/// Dials from the sandbox's namespace, as the workload would have.
pub(crate) async fn dial(service: &Service, to: SocketAddr) -> io::Result<TcpStream> {
    let socket = sockets::open(&service.netns, to)?;
    service.bind_source(&socket, to)?;
    service.node.maps.clear_for_guard(&socket)?;
    // The workload's own keepalives end at the relay.
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)))?;
    TcpSocket::from_std_stream(socket.into()).connect(to).await
}

/// Opens a tunnel to `authority` on behalf of the workload's socket from `source` to `listener`.
/// Returns it with the proxy's status, and any bytes that the server has already sent.
pub(crate) async fn tunnel(
    service: &Service,
    authority: &str,
    ends: (SocketAddr, SocketAddr),
) -> Result<(TcpStream, u16, Vec<u8>), Failure> {
    let mut views = service.sandbox.view.subscribe();
    // A gateway can look the proxy up only once its sandbox has sent a frame.
    if service.gateway.is_some() && views.borrow().proxy.pending.is_some() {
        service.sandbox.proxy_name.stale.notify_one();
    }
    let known = views.wait_for(|view| view.proxy.pending.is_none() || view.proxy.closed.is_some());
    let view = known.await.map(|view| Arc::clone(&view)).map_err(|_| Failure::Closed)?;
    if let Some(cause) = view.proxy.obstacle() {
        return Err(Failure::Unusable(cause.into()));
    }
    let mut stream = request(service, &view, authority, ends).await?;
    let had_credentials = view.has_credentials();

    let mut bytes = Vec::with_capacity(256);
    let answer = loop {
        if !read_more(&mut stream, &mut bytes).await {
            return Err(Failure::Closed);
        }
        if let Some(answer) =
            Answer::parse(&bytes).map_err(|error| error.redacted(had_credentials))?
        {
            break answer;
        }
    };
    if (200..300).contains(&answer.status) {
        return Ok((stream, answer.status, bytes.split_off(answer.length)));
    }
    let end = answer.length.saturating_add(answer.body_length);
    let body = async { while bytes.len() < end && read_more(&mut stream, &mut bytes).await {} };
    let _ = tokio::time::timeout(BODY_WAIT, body).await;
    let port = authority.rsplit(':').next().and_then(|port| port.parse().ok());
    Err(answer.refusal(&bytes[answer.length..], port.unwrap_or_default(), had_credentials))
}

/// Sends the request to the first of the proxy's addresses that takes a connection.
async fn request(
    service: &Service,
    view: &View,
    authority: &str,
    (source, listener): (SocketAddr, SocketAddr),
) -> Result<TcpStream, Failure> {
    let (access, headers) = (&view.proxy, view.proxy.headers.expose());
    // No payload is sent until the proxy has agreed. OpenShell would drop it, and a proxy that
    // refuses would read it as the next request.
    let request = format!("CONNECT {authority} HTTP/1.1\r\nHost: {authority}{headers}\r\n\r\n");
    let mut last = Failure::Unusable("it has no address".into());
    for (index, &proxy) in access.addresses.iter().enumerate() {
        let attempt = async {
            let socket = service.spare.take(&service.netns, proxy)?;
            service.bind_source(&socket, proxy)?;
            if !headers.is_empty() && !access.is_inside && !service.netns.is_the_nodes() {
                sockets::ignore_loopback(&socket)?;
            }
            // The alias is set before connecting, since the proxy may look up its caller as soon as
            // it accepts.
            service.node.maps.alias(&socket, source.into(), listener.into())?;
            sockets::connect_and_send(socket, proxy, request.as_bytes()).await
        };
        let timeout = if index + 1 < access.addresses.len() { NEXT_ADDRESS } else { Duration::MAX };
        match tokio::time::timeout(timeout, attempt).await.unwrap_or_else(|late| Err(late.into())) {
            Ok(stream) => return Ok(stream),
            Err(error) => last = Failure::Unreachable(proxy, error),
        }
        proxy_name::note_unreachable(&service.node, &service.sandbox, proxy);
    }
    Err(last)
}

async fn read_more(stream: &mut TcpStream, bytes: &mut Vec<u8>) -> bool {
    let room = MAX_ANSWER.saturating_sub(bytes.len()) as u64;
    stream.take(room).read_buf(bytes).await.is_ok_and(|length| length > 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_greeting_behind_the_header_is_not_part_of_it() {
        let answer = Answer::parse(b"HTTP/1.0 200 OK\r\n\r\n220 mail").unwrap().unwrap();
        assert_eq!((answer.status, answer.length), (200, 19));
    }

    #[test]
    fn an_endless_header_is_refused() {
        let mut bytes = b"HTTP/1.1 200 OK\r\nX: ".to_vec();
        assert_eq!(Answer::parse(&bytes).unwrap(), None);
        bytes.resize(MAX_ANSWER, b'x');
        assert!(Answer::parse(&bytes).is_err());
    }

    #[test]
    fn a_refusal_keeps_its_reason_as_text() {
        let answer = Answer::parse(b"HTTP/1.1 403 Forbidden\r\n\r\n").unwrap().unwrap();
        let reason = answer.reason(br#"{"error": "policy_denied", "detail": "no\u001b[2J"}"#);
        assert_eq!(reason, r"Forbidden: policy_denied: no\x1b[2J");
    }
}
