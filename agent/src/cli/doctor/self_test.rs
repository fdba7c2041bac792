//! Starts a temporary sandbox, and checks that a datagram to the outside is refused and that a
//! direct connection reaches a proxy.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream, UdpSocket};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hickory_proto::op::{Message, MessageType, OpCode, Query};
use hickory_proto::rr::{Name, RecordType};

use super::{Finding, Health};
use crate::cli::run::{self, CommandSandbox, User, policies};
use crate::kernel::{Datapath, Pins};
use crate::policy::ProxySettings;

const NAME: &str = "self-test.example.com";
/// This address is reserved for documentation, and the namespace has no route to it.
const OUTSIDE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const TIMEOUT: Option<Duration> = Some(Duration::from_secs(30));

pub(crate) fn run(cgroup_root: &Path) -> Finding {
    let sandbox = CommandSandbox::create(cgroup_root, &User::nobody(), |mut channel| {
        let result = inside().inspect_err(|error| drop(write!(channel, "{error:#}")));
        result.is_err().into()
    });
    match sandbox {
        Ok(sandbox) => Finding::of("self-test", outside(&sandbox), Health::Failed)
            .with_remedy("look for another BPF program on a parent cgroup: `bpftool cgroup tree`"),
        Err(error) => Finding::new("self-test", Health::Warning, format!("not run: {error:#}"))
            .with_remedy("run `culvert doctor` as root on the node itself, outside any container"),
    }
}

fn outside(sandbox: &CommandSandbox) -> Result<&'static str> {
    let listener = TcpListener::bind(ProxySettings::DEFAULT_ADDRESS)?;
    std::thread::spawn(move || proxy(&listener));
    let datapath = Datapath::load(Pins::check(&sandbox.pins.path())?)?;
    let mut channel = sandbox.channel.try_clone()?;
    let policies = vec![policies::with_spec(serde_json::json!({}))?];
    let (failure, _) = run::enforce(sandbox, datapath, policies, move || {
        CommandSandbox::release(&channel)?;
        Ok(std::io::read_to_string(&mut channel)?)
    })?;
    ensure!(sandbox.wait()? == 0, "in the sandbox, {failure}");
    Ok("a leak was refused, DNS was answered, and a direct connection went through the proxy")
}

/// Accepts one CONNECT request, and sends the request line back as the tunnel's data.
fn proxy(listener: &TcpListener) -> std::io::Result<()> {
    let (mut stream, _) = listener.accept()?;
    let lines = BufReader::new(&stream).lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    write!(stream, "HTTP/1.1 200 OK\r\n\r\n{}", head.first().map_or("", String::as_str))
}

fn inside() -> Result<()> {
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
    let leaked = socket.send_to(b"leak", (OUTSIDE, 9)).map_err(|error| error.kind());
    ensure!(leaked == Err(ErrorKind::PermissionDenied), "a datagram was not refused: {leaked:?}");

    let mut question = Message::new(1, MessageType::Query, OpCode::Query);
    question.queries = vec![Query::query(Name::from_ascii(format!("{NAME}."))?, RecordType::A)];
    socket.set_read_timeout(TIMEOUT)?;
    socket.send_to(&question.to_vec()?, (OUTSIDE, 53)).context("a DNS question failed")?;
    let mut reply = [0; 512];
    let length = socket.recv(&mut reply).context("a DNS question got no answer")?;
    let answers = Message::from_vec(&reply[..length])?.answers;
    let address = answers.iter().find_map(|record| record.data.ip_addr());
    let address = address.context("a DNS answer had no address")?;

    let mut stream =
        TcpStream::connect((address, 443)).context("a connection was not redirected")?;
    stream.set_read_timeout(TIMEOUT)?;
    let mut request = String::new();
    stream.read_to_string(&mut request).context("a connection did not reach the proxy")?;
    ensure!(request.starts_with(&format!("CONNECT {NAME}:443 ")), "the proxy got {request:?}");
    Ok(())
}
