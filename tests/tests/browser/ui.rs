//! A running `culvert ui`, in a network namespace that has only loopback.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use culvert_tests::{Lab, Namespace, Process, TIMEOUT, culvert_binary, wait_for};

pub struct Ui {
    pub network: Namespace,
    /// The address that it printed.
    pub url: String,
    pub address: SocketAddr,
    pub token: String,
    _process: Process,
}

#[derive(Debug)]
pub struct Response {
    pub code: u16,
    /// The status line and the headers, in lower case.
    pub head: String,
    pub body: String,
}

impl Ui {
    /// Serves the page for whatever answers in the lab's state folder.
    pub fn start(lab: &Lab) -> Result<Self> {
        Self::serve(lab, loopback_only()?, &["--state-dir".as_ref(), lab.state_dir().as_ref()])
    }

    pub fn serve(lab: &Lab, network: Namespace, flags: &[&OsStr]) -> Result<Self> {
        let mut command = lab.command(&network, culvert_binary()?)?;
        let mut process = Process::spawn(command.arg("ui").args(flags))?;
        let url = wait_for("the page's address", || {
            process.ensure_running()?;
            Ok(process.stdout()?.strip_suffix('\n').map(str::to_owned))
        })?;
        let parts = url.strip_prefix("http://").and_then(|rest| rest.split_once("/#token="));
        let (address, token) = parts.with_context(|| format!("not the page's address: {url}"))?;
        let (address, token) = (address.parse()?, token.to_owned());
        Ok(Self { network, url, address, token, _process: process })
    }

    /// Sends a request with exactly these headers. `line` is a method and a path.
    pub fn send(&self, line: &str, headers: &[&str]) -> Result<Response> {
        let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
        exchange(&self.network, self.address, &format!("{line} HTTP/1.1\r\n{headers}\r\n"))
    }

    /// Sends a request as the page does.
    pub fn get(&self, path: &str) -> Result<Response> {
        let token = format!("Authorization: Bearer {}", self.token);
        self.send(&format!("GET {path}"), &[&format!("Host: {}", self.address), &token])
    }
}

impl Response {
    /// The body of a successful response.
    pub fn json(&self) -> Result<Value> {
        ensure!(self.code == 200, "{}{}", self.head, self.body);
        Ok(serde_json::from_str(&self.body)?)
    }
}

pub fn loopback_only() -> Result<Namespace> {
    let network = Namespace::network()?;
    network.ip("link set lo up")?;
    Ok(network)
}

/// Sends an HTTP request as it is, and reads a response that states its length.
pub fn exchange(network: &Namespace, server: SocketAddr, request: &str) -> Result<Response> {
    let mut stream = network.enter(|| Ok(TcpStream::connect(server)?))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(request.as_bytes())?;
    let (mut reader, mut head, mut body) = (BufReader::new(stream), String::new(), String::new());
    while !head.ends_with("\r\n\r\n") {
        ensure!(reader.read_line(&mut head)? > 0, "the response ends after {head:?}");
    }
    head.make_ascii_lowercase();
    let length = head.lines().find_map(|line| line.strip_prefix("content-length:"));
    reader.take(length.unwrap_or("0").trim().parse()?).read_to_string(&mut body)?;
    Ok(Response { code: head.split(' ').nth(1).context("no status code")?.parse()?, head, body })
}
