//! Makes each call in two sandboxes, of which Culvert enforces one, and records what differs.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use anyhow::{Result, ensure};
use culvert_tests::network::Host;
use culvert_tests::outside::dns::Reply;
use culvert_tests::{Probe, TIMEOUT};
use data_encoding::HEXLOWER;
use nix::errno::Errno;

use super::table::Difference;

pub struct Side {
    pub probe: Probe,
    pub own: Host,
    /// The address that this side dials. A name has another address on each side.
    pub peer: SocketAddr,
}

impl Side {
    /// Puts a result into words that are equal on both sides if the result means the same.
    fn describe(&self, call: &str, result: Result<String>) -> Result<String> {
        let value = match result {
            Ok(value) => value,
            Err(error) => return Ok(format!("{:?}", error.downcast::<Errno>()?)),
        };
        let words = value.split(' ').map(|word| match word.parse() {
            Ok(address) => self.describe_address(address),
            Err(_) if call.starts_with("recv") => describe_data(word),
            Err(_) => if word.is_empty() { "success" } else { word }.into(),
        });
        Ok(words.collect::<Vec<_>>().join(" "))
    }

    fn describe_address(&self, address: SocketAddr) -> String {
        let ip = address.ip().to_canonical();
        let host = match ip {
            _ if address == self.peer => return "peer".into(),
            _ if ip.is_unspecified() => "unspecified",
            _ if ip.is_loopback() => "loopback",
            IpAddr::V4(v4) if v4 == self.own.v4 => "own IPv4",
            IpAddr::V6(v6) if v6 == self.own.v6 => "own IPv6",
            _ => return address.to_string(),
        };
        format!("{host}{}", if address.port() == 0 { " with no port" } else { "" })
    }
}

/// DNS answers hold other addresses on the two sides, which the resolvers' test compares.
fn describe_data(hex: &str) -> String {
    let data = HEXLOWER.decode(hex.as_bytes()).unwrap_or_default();
    let messages = [&data[..], data.get(2..).unwrap_or_default()];
    match messages.into_iter().find_map(|message| Reply::parse(message).ok()) {
        Some(reply) if reply.addresses.len() == 1 => "answer".into(),
        _ if data.is_empty() => "end of stream".into(),
        _ => String::from_utf8_lossy(&data).trim().into(),
    }
}

pub struct Pair {
    /// The side without Culvert comes first.
    pub sides: [Side; 2],
    pub facts: Vec<&'static str>,
    pub differences: Vec<Difference>,
    history: Vec<String>,
    /// Whether a call has failed on one side only. The sockets can then no longer be compared.
    diverged: bool,
}

impl Pair {
    pub fn new(sides: [(Probe, Host); 2]) -> Self {
        let sides = sides.map(|(probe, own)| Side { probe, own, peer: own.v4(0) });
        let (facts, differences, history) = Default::default();
        Self { sides, facts, differences, history, diverged: false }
    }

    /// Starts a case with a new socket, such as `tcp 4`.
    pub fn begin(&mut self, socket: &str, facts: &[&'static str]) -> Result<()> {
        (self.facts, self.history, self.diverged) = (facts.into(), Vec::new(), false);
        self.call("socket", &format!("socket {socket}")).map(drop)
    }

    /// Sends both probes a command, in which `PEER` stands for each side's peer. Returns whether it
    /// succeeded on both.
    pub fn call(&mut self, call: &'static str, command: &str) -> Result<bool> {
        self.call_with(call, |side| command.replace("PEER", &side.peer.to_string()))
    }

    pub fn call_with(
        &mut self,
        call: &'static str,
        command: impl Fn(&Side) -> String,
    ) -> Result<bool> {
        if self.diverged {
            return Ok(false);
        }
        self.history.push(command(&self.sides[1]));
        let began = Instant::now();
        let [without, with] = self.sides.each_mut().map(|side| {
            let result = side.probe.call(command(side));
            let is_pending =
                |error: &anyhow::Error| error.downcast_ref() == Some(&Errno::EINPROGRESS);
            (result.as_ref().err().is_none_or(is_pending), side.describe(call, result))
        });
        let (succeeded, without, with) = (without.0 && with.0, without.1?, with.1?);
        ensure!(
            began.elapsed() < TIMEOUT,
            "a call timed out: {without}, {with}: {:?}",
            self.history
        );
        if without != with {
            let (facts, history) = (self.facts.clone(), self.history.join("; "));
            self.differences.push(Difference { facts, call, without, with, history });
            self.diverged = !succeeded;
        }
        Ok(succeeded)
    }
}
