//! A CONNECT proxy that is as strict as OpenShell's.
//!
//! It refuses a caller whose executable it cannot find through `/proc`, discards what arrives with
//! a request's header, refuses loopback upstreams, and closes without a response when a dial fails.
//! It logs each request to standard output as a line of JSON.
//!
//! | Option | Effect |
//! | --- | --- |
//! | `listen=ADDRESS` | instead of 127.0.0.1:3128 |
//! | `allow=EXECUTABLE` | serves only the executables so named |
//! | `anonymous` | serves everyone, without looking for the caller |
//! | `delay=MILLISECONDS` | waits this long before each answer |
//! | `fast-open` | takes data in a SYN |
//! | `dial-first=HOST:PORT` | dials this before it listens, and exits if it cannot |
//!
//! | Host | Answer |
//! | --- | --- |
//! | `forbidden.test` | 403 |
//! | `inference.local` | 200, and a greeting in the same write |
//! | `trickle.proxy.test` | the same, a byte at a time |
//! | `wordy.proxy.test` | the same, with a header of 2,000 bytes |
//! | `eager.proxy.test` | 200, and 20,000 bytes of the lab's pattern in the same write |
//! | `SEED.random.proxy.test` | what [`culvert_tests::answers`] draws from the seed, in its pieces |
//! | `silent.proxy.test` | none, ever |
//! | `closing.proxy.test` | closes |
//! | `nonsense.proxy.test` | bytes that are not HTTP |
//! | `endless.proxy.test` | a header of many megabytes |
//! | `busy.proxy.test` | 503, with control characters in its reason |
//! | `echoing.proxy.test` | 407, with the request in its reason |
//! | `persistent.proxy.test` | 403, and then it reads another request |

mod caller;

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result, bail};
use serde_json::json;

const MAX_HEAD: usize = 8192;
const ESTABLISHED: &str = "HTTP/1.1 200 Connection Established\r\n\r\n";
const OWN_GREETING: &str = "hello from the proxy\n";

#[derive(Default)]
struct Options {
    allowed: Vec<String>,
    anonymous: bool,
    delay: Duration,
    fast_open: bool,
}

fn main() -> Result<()> {
    let (mut options, mut address) = (Options::default(), "127.0.0.1:3128".to_owned());
    for argument in env::args().skip(1) {
        match argument.split_once('=').unwrap_or((&argument, "")) {
            ("listen", value) => address = value.into(),
            ("allow", value) => options.allowed.push(value.into()),
            ("delay", milliseconds) => options.delay = Duration::from_millis(milliseconds.parse()?),
            ("anonymous", "") => options.anonymous = true,
            ("fast-open", "") => options.fast_open = true,
            ("dial-first", peer) => drop(TcpStream::connect(peer).context("the first dial")?),
            _ => bail!("unknown option {argument}"),
        }
    }
    let listener = TcpListener::bind(address)?;
    socket2::SockRef::from(&listener).listen(4096)?;
    if options.fast_open {
        let (queue, length) = (16_i32, size_of::<i32>() as libc::socklen_t);
        let (fd, value) = (listener.as_raw_fd(), (&raw const queue).cast());
        // SAFETY: the value is valid for the length given.
        let result =
            unsafe { libc::setsockopt(fd, libc::IPPROTO_TCP, libc::TCP_FASTOPEN, value, length) };
        nix::errno::Errno::result(result)?;
    }
    let options = &options;
    thread::scope(|scope| {
        for client in listener.incoming().flatten() {
            scope.spawn(move || serve(&client, options));
        }
    });
    Ok(())
}

fn serve(mut client: &TcpStream, options: &Options) -> Result<()> {
    client.set_nodelay(true)?;
    let Some(head) = read_head(client)? else {
        return refuse(client, "431 Request Header Fields Too Large", "the header is too large");
    };
    let target = target(&head);
    thread::sleep(options.delay);
    let executable = (!options.anonymous).then(|| caller::executable(client));
    let refusal = match (&target, &executable) {
        (None, _) => Some("not a CONNECT request".into()),
        (_, Some(Err(error))) => Some(format!("unknown caller: {error}")),
        (_, Some(Ok(path))) if !options.allowed.is_empty() && !options.allowed.contains(path) => {
            Some(format!("{path} is not allowed"))
        }
        (Some(target), _) if target.starts_with("forbidden.test:") => {
            Some("the host is not allowed".into())
        }
        _ => None,
    };
    let entry = json!({
        "head": String::from_utf8_lossy(&head),
        "target": target.unwrap_or_default(),
        "executable": executable.and_then(Result::ok),
        "refusal": refusal,
    });
    println!("{entry}");
    let target = match (target, refusal) {
        (Some(target), None) => target,
        (Some(_), Some(reason)) => return refuse(client, "403 Forbidden", &reason),
        (None, _) => return refuse(client, "400 Bad Request", "not a CONNECT request"),
    };
    let greeting = [ESTABLISHED, OWN_GREETING].concat();
    match target.rsplit_once(':').context("no port")?.0 {
        "inference.local" => client.write_all(greeting.as_bytes())?,
        "trickle.proxy.test" => trickle(client, &greeting)?,
        "wordy.proxy.test" => {
            let padded = format!("\r\nVia: {}\r\n\r\n", "x".repeat(2000));
            client.write_all(greeting.replace("\r\n\r\n", &padded).as_bytes())?;
        }
        "eager.proxy.test" => {
            let mut bytes = Vec::from(ESTABLISHED);
            culvert_tests::pattern::write(&mut bytes, 20_000, drop)?;
            client.write_all(&bytes)?;
        }
        "silent.proxy.test" => drop(io::copy(&mut client, &mut io::sink())?),
        "closing.proxy.test" => {}
        "nonsense.proxy.test" => client.write_all(b"\x00\xff\x1b[2J220 not HTTP\r\n\r\n")?,
        "endless.proxy.test" => {
            client.write_all(b"HTTP/1.1 200 OK\r\nPadding: ")?;
            io::copy(&mut io::repeat(b'x').take(64 << 20), &mut client)?;
        }
        "busy.proxy.test" => refuse(client, "503 Service Unavailable", "\x1b[2Jtry\r\nlater")?,
        "echoing.proxy.test" => {
            let head = String::from_utf8_lossy(&head);
            let last = head.split("Basic").last().unwrap_or_default().replace("\r\n", " ");
            refuse(client, &format!("407{last}"), &head)?;
        }
        "persistent.proxy.test" => {
            refuse(client, "403 Forbidden", "ask again")?;
            serve(client, options)?;
        }
        host if host.ends_with(".random.proxy.test") => {
            let seed = host.split('.').next().unwrap_or_default().parse()?;
            let answer = culvert_tests::answers::draw(seed)?;
            client.set_nodelay(seed % 2 == 0)?;
            answer.pieces.iter().try_for_each(|piece| client.write_all(piece))?;
        }
        _ => tunnel(client, target)?,
    }
    Ok(())
}

/// Reads up to the blank line, and drops whatever came in the same read. `None` if it is too long.
fn read_head(mut client: &TcpStream) -> Result<Option<Vec<u8>>> {
    let (mut buffer, mut filled) = (vec![0; MAX_HEAD], 0);
    while filled < MAX_HEAD {
        match client.read(&mut buffer[filled..])? {
            0 => bail!("the client left"),
            length => filled += length,
        }
        if let Some(end) = buffer[..filled].windows(4).position(|four| four == b"\r\n\r\n") {
            buffer.truncate(end + 4);
            return Ok(Some(buffer));
        }
    }
    Ok(None)
}

fn target(head: &[u8]) -> Option<&str> {
    let mut headers = [httparse::EMPTY_HEADER; 32];
    let mut request = httparse::Request::new(&mut headers);
    request.parse(head).ok()?;
    request.path.filter(|_| request.method == Some("CONNECT"))
}

fn refuse(mut client: &TcpStream, status: &str, reason: &str) -> Result<()> {
    let body = json!({"error": "policy_denied", "detail": reason, "reason": reason}).to_string();
    let fields = format!("Content-Type: application/json\r\nContent-Length: {}", body.len());
    Ok(client.write_all(format!("HTTP/1.1 {status}\r\n{fields}\r\n\r\n{body}").as_bytes())?)
}

fn trickle(mut client: &TcpStream, text: &str) -> io::Result<()> {
    text.bytes().try_for_each(|byte| {
        thread::sleep(Duration::from_millis(5));
        client.write_all(&[byte])
    })
}

fn tunnel(mut client: &TcpStream, target: &str) -> Result<()> {
    let mut addresses: Vec<_> = target.to_socket_addrs()?.collect();
    addresses.sort_by_key(SocketAddr::is_ipv6);
    if addresses.iter().any(|address| address.ip().to_canonical().is_loopback()) {
        return refuse(client, "403 Forbidden", "the upstream is on loopback");
    }
    let upstream = TcpStream::connect(&addresses[..])?;
    upstream.set_nodelay(true)?;
    client.write_all(ESTABLISHED.as_bytes())?;
    thread::scope(|scope| {
        scope.spawn(|| pump(client, &upstream));
        pump(&upstream, client)
    })?;
    Ok(())
}

/// Copies one direction. Its end is passed on as a half-close, and an error ends both directions.
fn pump(mut from: &TcpStream, mut to: &TcpStream) -> io::Result<()> {
    let copied = io::copy(&mut from, &mut to);
    to.shutdown(if copied.is_ok() { Shutdown::Write } else { Shutdown::Both })
}
