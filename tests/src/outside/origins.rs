//! The services that every outside host runs.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::{Context, Result};
use data_encoding::BASE64;

use super::server::Servers;
use super::{Arrival, Records, lock};
use crate::network::OUTSIDE_HOSTS;
use crate::pattern;

/// Sends back what it is sent, over TCP and UDP.
pub const ECHO: u16 = 7;
/// Checks the lab's pattern to the end of the stream, and only then answers with its length.
pub const SINK: u16 = 9;
/// Reads a number on a line, and sends that much of the lab's pattern.
pub const SOURCE: u16 = 19;
/// Speaks first, with [`GREETING`].
pub const GREETER: u16 = 25;
/// Answers every request with [`PAGE`].
pub const HTTP: u16 = 80;
/// Echoes over UDP, at the port that QUIC uses.
pub const QUIC: u16 = 443;
/// Echoes one short WebSocket message.
pub const WEBSOCKET: u16 = 8080;

pub const GREETING: &str = "220 origin ready\r\n";
pub const PAGE: &str = "hello from the origin\n";

type Service = fn(&TcpStream, &Records) -> Result<()>;

pub(super) fn serve(servers: &Servers, records: &Arc<Records>) -> Result<()> {
    let services: [(u16, Service); 6] = [
        (ECHO, |stream, _| echo(stream)),
        (SINK, sink),
        (SOURCE, source),
        (GREETER, |stream, _| greet(stream)),
        (HTTP, |stream, _| http(stream)),
        (WEBSOCKET, |stream, _| websocket(stream)),
    ];
    for (port, service) in services {
        let records = Arc::clone(records);
        servers.tcp(port, move |stream| {
            record(&records, false, stream.peer_addr()?, stream.local_addr()?);
            service(stream, &records)
        })?;
    }
    for host in OUTSIDE_HOSTS {
        for address in [host.v4(ECHO), host.v6(ECHO), host.v4(QUIC), host.v6(QUIC)] {
            let records = Arc::clone(records);
            servers.udp(address, move |datagram, from| {
                record(&records, true, from, address);
                Some(datagram.into())
            })?;
        }
    }
    Ok(())
}

fn record(records: &Records, udp: bool, from: SocketAddr, to: SocketAddr) {
    let [from, to] = [from, to].map(|address| (address.ip().to_canonical(), address.port()).into());
    lock(&records.arrivals).push(Arrival { udp, from, to });
}

fn echo(mut stream: &TcpStream) -> Result<()> {
    let mut buffer = vec![0; 1 << 14];
    while let length @ 1.. = stream.read(&mut buffer)? {
        stream.write_all(&buffer[..length])?;
    }
    Ok(())
}

fn sink(mut stream: &TcpStream, records: &Records) -> Result<()> {
    struct Counted<'a>(&'a TcpStream, &'a Records);
    impl Read for Counted<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            let length = self.0.read(buffer)?;
            self.1.sunk.fetch_add(length as u64, Ordering::Relaxed);
            Ok(length)
        }
    }
    let length = pattern::verify(Counted(stream, records))?;
    Ok(stream.write_all(length.to_string().as_bytes())?)
}

fn source(stream: &TcpStream, records: &Records) -> Result<()> {
    let total = BufReader::new(stream).lines().next().context("no length")??.parse()?;
    Ok(pattern::write(stream, total, |written| {
        records.sourced.fetch_add(written, Ordering::Relaxed);
    })?)
}

fn greet(mut stream: &TcpStream) -> Result<()> {
    stream.write_all(GREETING.as_bytes())?;
    echo(stream)
}

fn read_head(stream: &TcpStream) -> io::Result<Vec<String>> {
    let lines = BufReader::new(stream).lines();
    lines.take_while(|line| !line.as_ref().is_ok_and(String::is_empty)).collect()
}

fn http(mut stream: &TcpStream) -> Result<()> {
    read_head(stream)?;
    let fields = format!("Content-Length: {}\r\nConnection: close", PAGE.len());
    Ok(stream.write_all(format!("HTTP/1.1 200 OK\r\n{fields}\r\n\r\n{PAGE}").as_bytes())?)
}

fn websocket(mut stream: &TcpStream) -> Result<()> {
    const RFC_6455_GUID: &str = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";
    let head = read_head(stream)?;
    let mut fields = head.iter().filter_map(|line| line.split_once(": "));
    let key = fields.find(|(name, _)| name.eq_ignore_ascii_case("sec-websocket-key"));
    let digest = sha1_smol::Sha1::from([key.context("no key")?.1, RFC_6455_GUID].concat()).digest();
    write!(
        stream,
        "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
         Sec-WebSocket-Accept: {}\r\n\r\n",
        BASE64.encode(&digest.bytes())
    )?;
    let mut header = [0; 6];
    stream.read_exact(&mut header)?;
    let [kind, length, mask @ ..] = header;
    let mut frame = vec![kind, length & 0x7f];
    frame.resize(2 + usize::from(frame[1]), 0);
    stream.read_exact(&mut frame[2..])?;
    frame[2..].iter_mut().zip(mask.iter().cycle()).for_each(|(byte, mask)| *byte ^= mask);
    Ok(stream.write_all(&frame)?)
}
