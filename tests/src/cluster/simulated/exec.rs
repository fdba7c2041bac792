//! The server's end of an exec: a WebSocket whose messages start with the number of their stream.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::thread;

use serde_json::json;

use super::Request;

const STDOUT: u8 = 1;
const STDERR: u8 = 2;
const STATUS: u8 = 3;
/// RFC 6455 fixes this.
const GUID: &str = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";

/// One command in an agent's pod. If it ends without [`Exec::exit`], the connection is just cut.
pub struct Exec {
    pub node: String,
    pub pod: String,
    /// What follows the program's name.
    pub args: Vec<String>,
    stream: TcpStream,
}

impl Exec {
    pub(super) fn accept(
        mut stream: TcpStream,
        request: &Request,
        pod: &str,
        node: String,
    ) -> io::Result<Self> {
        let key = request.websocket_key.clone().unwrap_or_default() + GUID;
        let accept = data_encoding::BASE64.encode(&sha1_smol::Sha1::from(key).digest().bytes());
        let head = format!(
            "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
             Sec-WebSocket-Accept: {accept}\r\nSec-WebSocket-Protocol: v4.channel.k8s.io\r\n\r\n"
        );
        stream.write_all(head.as_bytes())?;
        let args = request.values("command").skip(1).map(str::to_owned).collect();
        Ok(Self { node, pod: pod.to_owned(), args, stream })
    }

    pub fn has(&self, argument: &str) -> bool {
        self.args.iter().any(|own| own == argument)
    }

    pub fn stdout(&self, text: impl AsRef<[u8]>) -> io::Result<()> {
        self.send(STDOUT, text.as_ref())
    }

    pub fn stderr(&self, text: impl AsRef<[u8]>) -> io::Result<()> {
        self.send(STDERR, text.as_ref())
    }

    pub fn exit(&self, code: i32) -> io::Result<()> {
        let causes = [json!({"reason": "ExitCode", "message": code.to_string()})];
        let status = match code {
            0 => json!({"status": "Success"}),
            _ => {
                json!({"status": "Failure", "message": "non-zero exit code", "details": {"causes": causes}})
            }
        };
        self.send(STATUS, status.to_string().as_bytes())
    }

    /// Prints `text` and succeeds.
    pub fn answer(&self, text: impl AsRef<[u8]>) -> io::Result<()> {
        self.stdout(text).and_then(|()| self.exit(0))
    }

    /// Waits until the client has gone.
    pub fn hang(&self) -> io::Result<()> {
        io::copy(&mut &self.stream, &mut io::sink()).map(drop)
    }

    /// Runs a real program with the command's arguments, until it ends or the client has gone.
    pub fn run(&self, program: &mut Command) -> io::Result<()> {
        let piped = program.args(&self.args).stdin(Stdio::piped());
        let mut child = piped.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        let (stdin, mut client) = (child.stdin.take(), self.stream.try_clone()?);
        thread::spawn(move || (io::copy(&mut client, &mut io::sink()), stdin).0);
        let forward = |channel, pipe: Option<&mut dyn Read>| {
            let (Some(pipe), mut buffer) = (pipe, [0; 4096]) else { return };
            while let Ok(length @ 1..) = pipe.read(&mut buffer) {
                let _ = self.send(channel, &buffer[..length]);
            }
        };
        // The commands write little to standard error, so its pipe does not fill meanwhile.
        forward(STDOUT, child.stdout.as_mut().map(|pipe| pipe as _));
        forward(STDERR, child.stderr.as_mut().map(|pipe| pipe as _));
        self.exit(child.wait()?.code().unwrap_or(137))
    }

    fn send(&self, channel: u8, bytes: &[u8]) -> io::Result<()> {
        bytes.chunks(32 << 10).try_for_each(|chunk| {
            let length = match u16::try_from(chunk.len() + 1).unwrap_or(u16::MAX) {
                short @ ..126 => vec![short as u8],
                long => [&[126], &long.to_be_bytes()[..]].concat(),
            };
            (&self.stream).write_all(&[&[0x82], &length[..], &[channel], chunk].concat())
        })
    }
}
