//! The programs at the ends of each path. They do as little as they can, so that they hide no cost.

mod client;
mod epoll;
mod hello;
mod servers;

use std::net::Ipv4Addr;

use anyhow::{Result, bail};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

pub use client::{FIRST_RULE, RULE_STEP, echo, host_name, timed};
pub use hello::SERVER_NAME;

/// The origin's port that sends back what it is sent.
pub const ECHO: u16 = 7001;
/// The origin's port that sends [`BULK`] bytes and closes.
pub const SOURCE: u16 = 7002;
/// The same, once it has read a ClientHello.
pub const TLS_SOURCE: u16 = 7003;
/// The origin's port that reads to the end, and then closes.
pub const SINK: u16 = 7004;
const BULK: usize = 64 << 20;
/// The proxy's answer.
const ESTABLISHED: &[u8] = b"HTTP/1.1 200 Connection established\r\n\r\n";

pub fn run_as(role: &[&str]) -> Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?;
    match role {
        ["origin"] => servers::origin(),
        ["proxy"] => servers::proxy(Ipv4Addr::LOCALHOST),
        ["proxy", address] => servers::proxy(address.parse()?),
        ["client", socket] => client::serve(socket),
        _ => bail!("no role is named {role:?}"),
    }
}
