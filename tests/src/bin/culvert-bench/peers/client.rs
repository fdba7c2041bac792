//! The client. It takes a command on each line of its control socket, and answers with samples.
//!
//! `WAY` is `proxy` to send CONNECT itself, or `plain` to dial the address as if there were no proxy.
//! `shared` is `proxy` with the proxy outside the sandbox.
//! `tls` is `plain` with a ClientHello as the first message.
//! `ADDRESS` may have a name, which is looked up before anything is timed.
//!
//! | Command | Each sample |
//! | --- | --- |
//! | `connect WAY ADDRESS COUNT` | µs from `socket` to the echo of the first byte |
//! | `echo WAY ADDRESS COUNT` | µs for one byte to come back on an open connection |
//! | `bulk WAY ADDRESS 1` | Gbit/s of a whole download |
//! | `bulk-unwoken proxy ADDRESS 1` | The same, where the proxy's answer alone does not wake the client |
//! | `upload WAY ADDRESS 1` | Gbit/s of a whole upload |
//! | `hold WAY ADDRESS COUNT` | none: it opens connections, uses each once, and keeps them |
//! | `dial RULES COUNT` | µs in `connect`, to the address of one of that many rules |
//! | `ask SERVER FIRST COUNT` | µs from `socket` to the address of a name, from that one on |

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpStream, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixListener;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use culvert_tests::network::OTHER;
use culvert_tests::{Proxy, TIMEOUT};
use nix::errno::Errno;
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, TYPE};
use socket2::{Domain, Socket, Type};

use super::{BULK, ECHO, ESTABLISHED, hello};

/// The address in the first rule. Each later rule's is `RULE_STEP` further on.
pub const FIRST_RULE: Ipv4Addr = Ipv4Addr::new(100, 96, 0, 1);
pub const RULE_STEP: u32 = 101;

pub fn host_name(index: u32) -> String {
    format!("host-{index}.bench.test")
}

pub fn serve(socket: &str) -> Result<()> {
    let (control, _) = UnixListener::bind(socket)?.accept()?;
    let random = fastrand::Rng::with_seed(1);
    let mut client = Client { held: Vec::new(), buffer: vec![0; 256 << 10], random };
    for line in BufReader::new(&control).lines() {
        let answer = match client.obey(&line?.split(' ').collect::<Vec<_>>()) {
            Ok(samples) => {
                format!("ok {}\n", samples.iter().map(|one| format!("{one} ")).collect::<String>())
            }
            Err(error) => format!("error {error:#}\n"),
        };
        (&control).write_all(answer.as_bytes())?;
    }
    Ok(())
}

struct Client {
    held: Vec<TcpStream>,
    buffer: Vec<u8>,
    random: fastrand::Rng,
}

impl Client {
    fn obey(&mut self, command: &[&str]) -> Result<Vec<f64>> {
        let [command @ .., count] = command else { bail!("an empty command") };
        let times = 0..count.parse::<u32>()?;
        match *command {
            ["dial", rules] => {
                let rules = 0..rules.parse()?;
                times.map(|_| dial(self.random.u32(rules.clone()))).collect()
            }
            ["ask", server, first] => {
                let (server, first) = (server.parse()?, first.parse::<u32>()?);
                times.map(|turn| ask(server, first + turn)).collect()
            }
            [verb, way, address] => {
                let to = address.to_socket_addrs()?.find(SocketAddr::is_ipv4);
                let path = Path::new(way, to.context("the name has no address")?);
                match verb {
                    "connect" => times.map(|_| path.first_byte()).collect(),
                    "echo" => {
                        let stream = path.open()?;
                        echo(&stream, &mut path.first_message())?;
                        let samples = times.map(|_| timed(|| echo(&stream, &mut [0])));
                        let samples = samples.collect();
                        close(stream).and(samples)
                    }
                    "bulk" => times.map(|_| path.download(&mut self.buffer)).collect(),
                    "upload" => times.map(|_| path.upload(&self.buffer)).collect(),
                    "bulk-unwoken" => {
                        let path = Path { low_water: ESTABLISHED.len() as i32 + 1, ..path };
                        times.map(|_| path.download(&mut self.buffer)).collect()
                    }
                    "hold" => times.into_iter().try_for_each(|_| self.hold(&path)).map(|()| vec![]),
                    _ => bail!("no command is named {verb}"),
                }
            }
            _ => bail!("not a command: {command:?}"),
        }
    }

    /// The message is long enough for the relay to take a pipe for it.
    fn hold(&mut self, path: &Path) -> Result<()> {
        let stream = path.open()?;
        echo(&stream, &mut self.buffer[..32 << 10])?;
        self.held.push(stream);
        Ok(())
    }
}

struct Path {
    dialled: SocketAddr,
    request: Option<String>,
    hello: Option<Vec<u8>>,
    /// The socket's `SO_RCVLOWAT`, unless it is zero.
    low_water: i32,
}

impl Path {
    fn new(way: &str, to: SocketAddr) -> Self {
        let request = matches!(way, "proxy" | "shared")
            .then(|| format!("CONNECT {to} HTTP/1.1\r\nHost: {to}\r\n\r\n"));
        let proxy =
            (if way == "shared" { OTHER.v4 } else { Ipv4Addr::LOCALHOST }, Proxy::PORT).into();
        let hello = (way == "tls").then(hello::build);
        Self { dialled: if request.is_some() { proxy } else { to }, request, hello, low_water: 0 }
    }

    fn first_message(&self) -> Vec<u8> {
        self.hello.clone().unwrap_or_else(|| vec![0])
    }

    fn open(&self) -> Result<TcpStream> {
        let mut stream = TcpStream::connect(self.dialled)?;
        stream.set_nodelay(true)?;
        if self.low_water != 0 {
            let (fd, value) = (stream.as_raw_fd(), (&raw const self.low_water).cast());
            // SAFETY: `value` points to the four bytes that the option takes.
            Errno::result(unsafe {
                libc::setsockopt(fd, libc::SOL_SOCKET, libc::SO_RCVLOWAT, value, 4)
            })?;
        }
        if let Some(request) = &self.request {
            let mut answer = [0; ESTABLISHED.len()];
            stream.write_all(request.as_bytes())?;
            stream.read_exact(&mut answer)?;
            ensure!(answer == ESTABLISHED, "the proxy refused");
        }
        Ok(stream)
    }

    fn first_byte(&self) -> Result<f64> {
        let (mut message, began) = (self.first_message(), Instant::now());
        let stream = self.open()?;
        echo(&stream, &mut message)?;
        let taken = microseconds(began);
        close(stream).map(|()| taken)
    }

    fn upload(&self, block: &[u8]) -> Result<f64> {
        let (began, mut stream) = (Instant::now(), self.open()?);
        (0..BULK / block.len()).try_for_each(|_| stream.write_all(block))?;
        close(stream).map(|()| (BULK * 8) as f64 / microseconds(began) / 1e3)
    }

    fn download(&self, buffer: &mut [u8]) -> Result<f64> {
        let (began, mut total) = (Instant::now(), 0);
        let mut stream = self.open()?;
        stream.write_all(self.hello.as_deref().unwrap_or_default())?;
        while let length @ 1.. = stream.read(buffer)? {
            total += length;
        }
        ensure!(total == BULK, "{total} of {BULK} bytes arrived");
        Ok((BULK * 8) as f64 / microseconds(began) / 1e3)
    }
}

fn microseconds(since: Instant) -> f64 {
    since.elapsed().as_nanos() as f64 / 1e3
}

pub fn timed(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let began = Instant::now();
    work().map(|()| microseconds(began))
}

pub fn echo(mut stream: &TcpStream, message: &mut [u8]) -> Result<()> {
    stream.write_all(message)?;
    Ok(stream.read_exact(message)?)
}

/// Waits for the far end to close too, so that its work is not counted in the next sample.
fn close(mut stream: TcpStream) -> Result<()> {
    stream.shutdown(Shutdown::Write)?;
    ensure!(stream.read(&mut [0])? == 0, "the origin said too much");
    Ok(())
}

fn dial(rule: u32) -> Result<f64> {
    let address = Ipv4Addr::from_bits(FIRST_RULE.to_bits() + rule * RULE_STEP);
    let to = SocketAddr::from((address, ECHO)).into();
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    let taken = timed(|| Ok(socket.connect(&to)?))?;
    close(socket.into()).map(|()| taken)
}

/// Uses a new socket for each query, as the C library does.
fn ask(server: SocketAddr, index: u32) -> Result<f64> {
    let (name, mut question) = (host_name(index), Packet::new_query(index as u16));
    question.set_flags(PacketFlag::RECURSION_DESIRED);
    let (kind, class) = (TYPE::A.into(), CLASS::IN.into());
    question.questions.push(Question::new(Name::new(&name)?, kind, class, false));
    let (question, mut answer) = (question.build_bytes_vec()?, [0; 512]);

    let began = Instant::now();
    let mut socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.connect(&server.into())?;
    socket.send(&question)?;
    let length = socket.read(&mut answer)?;
    let taken = microseconds(began);
    ensure!(Packet::parse(&answer[..length])?.answers.len() == 1, "{name} has no address");
    Ok(taken)
}
