//! Remote control of `lab-probe`, a process that makes one socket call at a time.

use std::fmt::Display;
use std::io::{BufRead, BufReader, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result, anyhow};
use data_encoding::HEXLOWER;
use nix::errno::Errno;

use crate::{Cgroup, Lab, Namespace, Process, TIMEOUT, wait_for};

/// The error number with which a probe's call failed; `None` if it succeeded.
///
/// # Panics
/// If the probe itself failed, which must never pass for a refusal.
#[track_caller]
pub fn errno<T>(result: Result<T>) -> Option<Errno> {
    match result.err()?.downcast() {
        Ok(errno) => Some(errno),
        Err(error) => panic!("the probe failed: {error:?}"),
    }
}

/// A probe holds one current socket. It ends when this handle is dropped.
pub struct Probe {
    control: BufReader<UnixStream>,
    process: Option<Process>,
    is_gvisor: bool,
}

impl Probe {
    /// Starts a probe as root in a cgroup and a network namespace, with no container around it.
    pub fn bare(lab: &Lab, cgroup: &Cgroup, network: &Namespace) -> Result<Self> {
        let socket = Self::socket_name();
        let mut command = lab.command(network, lab.dir().join("rootfs/lab/lab-probe"))?;
        cgroup.adopt(command.arg(lab.shared().join(&socket)))?;
        Self::attach(lab, &socket, Some(Process::spawn(&mut command)?))
    }

    /// A new name for a probe's control socket in the lab's shared folder.
    pub fn socket_name() -> String {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        format!("probe-{}", NEXT.fetch_add(1, Ordering::Relaxed))
    }

    /// Takes control of a probe that was started with the path of `socket`.
    pub fn attach(lab: &Lab, socket: &str, mut process: Option<Process>) -> Result<Self> {
        let control = wait_for("the probe to start", || {
            process.as_mut().map_or(Ok(()), Process::ensure_running)?;
            Ok(UnixStream::connect(lab.shared().join(socket)).ok())
        })?;
        control.set_read_timeout(Some(TIMEOUT * 2))?;
        Ok(Self {
            control: BufReader::new(control),
            process,
            is_gvisor: crate::gvisor::is_enabled(),
        })
    }

    /// Closes the control socket, and waits for the probe to end by itself. One that is killed with its
    /// `runc exec` is left to the machine's PID 1, and its container cannot end until that has reaped it.
    pub fn quit(&mut self) -> Result<()> {
        self.control.get_ref().shutdown(std::net::Shutdown::Both)?;
        self.process.take().map_or(Ok(()), |mut process| process.wait().map(drop))
    }

    /// Sends one of the commands that `lab-probe` documents, and returns its answer.
    pub fn call(&mut self, command: impl Display) -> Result<String> {
        self.begin(&command)?;
        self.finish().with_context(|| format!("probe: {command}"))
    }

    /// Sends a command without waiting for its answer.
    pub fn begin(&mut self, command: impl Display) -> Result<()> {
        Ok(self.control.get_mut().write_all(format!("{command}\n").as_bytes())?)
    }

    /// Waits for the answer to the command that was begun.
    pub fn finish(&mut self) -> Result<String> {
        let mut line = String::new();
        self.control.read_line(&mut line)?;
        match line.trim_end_matches('\n').split_once(' ') {
            Some(("ok", value)) => Ok(value.into()),
            Some(("errno", number)) => Err(Errno::from_raw(number.parse()?).into()),
            _ => Err(anyhow!("the probe answered {line:?}")),
        }
    }

    /// Makes a socket of the given kind, such as `tcp` or `udp`, in the family of `peer`.
    pub fn socket(&mut self, kind: &str, peer: SocketAddr) -> Result<&mut Self> {
        self.call(format!("socket {kind} {}", if peer.is_ipv4() { 4 } else { 6 }))?;
        Ok(self)
    }

    /// Sets an option of the current socket.
    pub fn option(&mut self, level: i32, name: i32, value: &[u8]) -> Result<&mut Self> {
        self.call(format!("option {level} {name} {}", HEXLOWER.encode(value)))?;
        Ok(self)
    }

    pub fn connect(&mut self, peer: SocketAddr) -> Result<&mut Self> {
        self.call(format!("connect {peer}"))?;
        Ok(self)
    }

    /// Makes a TCP socket and connects it.
    pub fn tcp(&mut self, peer: SocketAddr) -> Result<&mut Self> {
        self.socket("tcp", peer)?.connect(peer)
    }

    /// Makes a UDP socket and connects it.
    pub fn udp(&mut self, peer: SocketAddr) -> Result<&mut Self> {
        self.socket("udp", peer)?.connect(peer)
    }

    /// Makes a UDP socket, connects it, and sends one datagram. A fence refuses it with an ICMP error,
    /// so under [`crate::gvisor::run`] this waits for that, or for an answer.
    pub fn datagram(&mut self, peer: SocketAddr) -> Result<&mut Self> {
        self.udp(peer)?.send("marco")?;
        if self.is_gvisor && self.call("wait in")?.contains("POLLERR") {
            self.receive()?;
        }
        Ok(self)
    }

    /// Looks a name up, and connects to its first IPv4 address by TCP.
    pub fn dial(&mut self, name: &str, port: u16) -> Result<&mut Self> {
        let address = self.resolve(name)?;
        self.tcp((address, port).into())
    }

    /// Makes a TCP socket that listens.
    pub fn listen(&mut self, address: SocketAddr) -> Result<&mut Self> {
        self.socket("tcp", address)?.call(format!("bind {address}"))?;
        self.call("listen")?;
        Ok(self)
    }

    /// The first IPv4 address that the C library finds for a name. ENOENT if it finds none.
    pub fn resolve(&mut self, name: &str) -> Result<IpAddr> {
        Ok(self.call(format!("resolve {name}"))?.parse()?)
    }

    pub fn send(&mut self, data: impl AsRef<[u8]>) -> Result<&mut Self> {
        self.call(format!("send {}", HEXLOWER.encode(data.as_ref())))?;
        Ok(self)
    }

    pub fn send_to(&mut self, peer: SocketAddr, data: impl AsRef<[u8]>) -> Result<&mut Self> {
        self.call(format!("send-to {peer} {}", HEXLOWER.encode(data.as_ref())))?;
        Ok(self)
    }

    /// One read. It is empty at the end of a stream.
    pub fn receive(&mut self) -> Result<Vec<u8>> {
        // gVisor wakes no blocked `recv` for an ICMP error.
        if self.is_gvisor && self.call("wait in")?.is_empty() {
            return Err(Errno::EAGAIN.into());
        }
        Ok(HEXLOWER.decode(self.call("receive")?.as_bytes())?)
    }

    /// One datagram, and where it says it came from.
    pub fn receive_from(&mut self) -> Result<(Vec<u8>, SocketAddr)> {
        let answer = self.call("receive-from")?;
        let (source, data) = answer.split_once(' ').context("no source address")?;
        Ok((HEXLOWER.decode(data.as_bytes())?, source.parse()?))
    }

    /// One read, as text.
    pub fn text(&mut self) -> Result<String> {
        Ok(String::from_utf8(self.receive()?)?)
    }

    /// Sends a word to an echo service, and fails unless it comes back. The end of the stream
    /// counts as ENODATA.
    pub fn echo(&mut self) -> Result<&mut Self> {
        match &*self.send("marco")?.text()? {
            "marco" => Ok(self),
            "" => Err(Errno::ENODATA.into()),
            other => Err(anyhow!("the echo was {other:?}")),
        }
    }
}
