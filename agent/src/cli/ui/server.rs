//! Serves the page, and keeps other users and other sites from its data.
//!
//! The token travels in the fragment of the page's address, which a browser never sends, and then
//! in a header. A cookie would reach every other server on loopback, since cookies ignore ports.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use hyper::header::{self, HeaderMap, HeaderValue};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;

use super::api::{Api, Failure};
use crate::model::gauge::Gauge;

/// Any user of the machine can connect, so connections are limited in number, and idle ones end.
const MAX_CONNECTIONS: usize = 256;
const HEADER_TIMEOUT: Duration = Duration::from_secs(5);

const TEXT: &str = "text/plain; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Each file's path, type and contents.
const FILES: [(&str, &str, &str); 10] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/api.js", SCRIPT, include_str!("page/api.js")),
    ("/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/explanation.js", SCRIPT, include_str!("page/explanation.js")),
    ("/list.js", SCRIPT, include_str!("page/list.js")),
    ("/main.js", SCRIPT, include_str!("page/main.js")),
    ("/map.js", SCRIPT, include_str!("page/map.js")),
    ("/sandbox.js", SCRIPT, include_str!("page/sandbox.js")),
];

/// Trusted Types make the browser refuse every call that would parse text as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const HEADERS: [(&str, &str); 7] = [
    ("allow", "GET, HEAD"),
    ("cache-control", "no-store"),
    ("content-security-policy", POLICY),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "no-referrer"),
    ("x-content-type-options", "nosniff"),
];

pub(super) struct Server {
    api: Api,
    token: String,
}

impl Server {
    pub(super) fn new(api: Api) -> Self {
        Self { api, token: BASE64_URL_SAFE_NO_PAD.encode(rand::random::<[u8; 24]>()) }
    }

    pub(super) fn url(&self, address: SocketAddr) -> String {
        format!("http://{address}/#token={}", self.token)
    }

    pub(super) async fn serve(self, listener: TcpListener) -> Infallible {
        let (server, open) = (Arc::new(self), Gauge::default());
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let Some(permit) = open.take(MAX_CONNECTIONS) else { continue };
            let server = Arc::clone(&server);
            let routes = service_fn(move |request: Request<_>| {
                let (server, (request, _)) = (Arc::clone(&server), request.into_parts());
                async move { Ok::<_, Infallible>(server.respond(&request).await) }
            });
            tokio::spawn(async move {
                let mut http = http1::Builder::new();
                http.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
                let _ =
                    http.max_buf_size(1 << 16).serve_connection(TokioIo::new(stream), routes).await;
                drop(permit);
            });
        }
    }

    async fn respond(&self, request: &Parts) -> Response<String> {
        let (status, kind, body) = match self.route(request).await {
            Ok((kind, body)) => (StatusCode::OK, kind, body),
            Err(Failure(status, cause)) => (status, TEXT, cause + "\n"),
        };
        let mut response = Response::new(body);
        *response.status_mut() = status;
        for (name, value) in HEADERS.into_iter().chain([("content-type", kind)]) {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        response
    }

    async fn route(&self, request: &Parts) -> Result<(&'static str, String), Failure> {
        let refuse = |status, cause: &str| Err(Failure(status, cause.into()));
        if !is_for_loopback(&request.headers) {
            return refuse(StatusCode::FORBIDDEN, "Host must be localhost or a loopback address");
        }
        if !matches!(request.method, Method::GET | Method::HEAD) {
            return refuse(StatusCode::METHOD_NOT_ALLOWED, "the page is read-only");
        }
        // The files are the same in every copy of the binary, so they need no token.
        let path = request.uri.path();
        if let Some((_, kind, contents)) = FILES.into_iter().find(|file| file.0 == path) {
            return Ok((kind, contents.into()));
        }
        if !self.has_token(&request.headers) {
            let cause = "the token is missing or old: open the address that `culvert ui` printed";
            return refuse(StatusCode::FORBIDDEN, cause);
        }
        let query = request.uri.query().unwrap_or_default();
        Ok(("application/json", self.api.answer(path, query).await?))
    }

    /// The comparison takes the same time wherever a guess is wrong.
    fn has_token(&self, headers: &HeaderMap) -> bool {
        let given = headers.get(header::AUTHORIZATION).map(HeaderValue::as_bytes);
        let given = given.and_then(|value| value.strip_prefix(b"Bearer ")).unwrap_or_default();
        let differences = given.iter().zip(self.token.as_bytes()).map(|(a, b)| a ^ b);
        given.len() == self.token.len()
            && differences.fold(0, |all, one| std::hint::black_box(all | one)) == 0
    }
}

/// A site can point its own name at loopback, but its requests then carry that name. Any port is
/// accepted, since a forwarded one differs from the listener's.
fn is_for_loopback(headers: &HeaderMap) -> bool {
    let [host] = headers.get_all(header::HOST).iter().collect::<Vec<_>>()[..] else { return false };
    let Ok(authority) = Authority::try_from(host.as_bytes()) else { return false };
    let name = authority.host().trim_start_matches('[').trim_end_matches(']');
    let is_loopback = name.parse().is_ok_and(|address: IpAddr| address.is_loopback());
    !authority.as_str().contains('@') && (is_loopback || name.eq_ignore_ascii_case("localhost"))
}
