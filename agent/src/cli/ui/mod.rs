//! `culvert ui`
//!
//! [`server`] decides who is answered, [`api`] asks the agents, and `page/` runs in the browser.

mod api;
mod server;

use std::net::SocketAddr;
use std::process::ExitCode;

use anyhow::{Context, Result};
use tokio::net::TcpListener;

use super::cluster::{self, Target};
use super::output;
use api::Api;
use server::Server;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "It prints the page's address, which holds a token, and serves until it is interrupted.

Examples:
  sudo culvert ui
  culvert ui --cluster -A"
)]
pub(crate) struct Args {
    /// The loopback address to serve on. Port 0 takes any free port
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0", value_parser = loopback)]
    listen: SocketAddr,

    #[command(flatten)]
    target: Target,
}

fn loopback(text: &str) -> Result<SocketAddr, &'static str> {
    match text.parse::<SocketAddr>() {
        Ok(address) if address.ip().is_loopback() => Ok(address),
        Ok(_) => {
            Err("the page has no TLS, so it is served only on loopback: use `ssh -L` to reach it")
        }
        Err(_) => Err("expected an address and a port, such as 127.0.0.1:8080"),
    }
}

pub(crate) fn run(Args { listen, target }: Args) -> Result<ExitCode> {
    cluster::block_on(async {
        let api = Api { agents: target.connect().await?, is_cluster: target.is_cluster() };
        let listener = TcpListener::bind(listen).await;
        let listener = listener.with_context(|| format!("cannot listen on {listen}"))?;
        let server = Server::new(api);
        output::print(&format!("{}\n", server.url(listener.local_addr()?)))?;
        match server.serve(listener).await {}
    })
}
