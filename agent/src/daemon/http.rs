//! `/metrics`, `/healthz` and `/readyz`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use hyper::header::CONTENT_TYPE;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, StatusCode, http};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpSocket};

use crate::controller::Overview;
use crate::model::gauge::Gauge;
use crate::telemetry::metrics::Metrics;

/// Anybody who reaches the node can connect, so connections are limited in number and in duration.
const MAX_CONNECTIONS: usize = 128;
const LIFETIME: Duration = Duration::from_secs(10);

pub(crate) fn listen(address: SocketAddr) -> Result<TcpListener> {
    Ok(bind(address)?.listen(128)?)
}

/// Binds without listening. That checks the address and takes no connection from the leader.
pub(crate) fn bind(address: SocketAddr) -> Result<TcpSocket> {
    let open = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        // In a rolling update two agents run on the node's network for a moment.
        socket.set_reuseport(true)?;
        socket.bind(address).map(|()| socket)
    };
    open().with_context(|| format!("cannot listen on {address}: choose another with --listen"))
}

pub(crate) async fn serve(listener: TcpListener, overview: Arc<Overview>, metrics: Arc<Metrics>) {
    let open = Gauge::default();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Some(permit) = open.take(MAX_CONNECTIONS) else { continue };
        let (overview, metrics) = (Arc::clone(&overview), Arc::clone(&metrics));
        let routes = service_fn(move |request: hyper::Request<_>| {
            std::future::ready(respond(request.uri().path(), &overview, &metrics))
        });
        tokio::spawn(async move {
            let mut server = http1::Builder::new();
            server.keep_alive(false).max_buf_size(1 << 16);
            let served = server.serve_connection(TokioIo::new(stream), routes);
            let _ = tokio::time::timeout(LIFETIME, served).await;
            drop(permit);
        });
    }
}

fn respond(path: &str, overview: &Overview, metrics: &Metrics) -> http::Result<Response<String>> {
    let probe = |result: Result<(), String>| match result {
        Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
        Err(cause) => (StatusCode::SERVICE_UNAVAILABLE, cause + "\n"),
    };
    let (status, body) = match path {
        "/healthz" => probe(overview.health()),
        "/readyz" => probe(overview.readiness()),
        "/metrics" => match metrics.render(overview.snapshot()) {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
        },
        _ => (StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz\n".to_owned()),
    };
    let content_type = "text/plain; version=0.0.4; charset=utf-8";
    Response::builder().status(status).header(CONTENT_TYPE, content_type).body(body)
}
