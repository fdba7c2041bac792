//! Moves bytes both ways between two sockets, with back-pressure and half-close.
//!
//! A small message is copied, which takes the fewest calls. Once a read fills the buffer, the stream
//! is spliced until its messages are small again. An idle connection holds neither a buffer nor a pipe.

use std::io;
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use culvert_ebpf::Counter;
use nix::errno::Errno;
use nix::fcntl::{SpliceFFlags, splice};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use super::pipes::{self, Pipe};
use crate::serve::handover::Progress;
use crate::serve::sandbox::Sandbox;

const COPY: usize = 4096;

/// Bytes that were read, and that the other socket has not taken yet.
#[derive(Default)]
enum Buffer {
    #[default]
    Empty,
    Copied(Vec<u8>),
    Spliced(Pipe, usize),
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Small,
    Bulk,
    Ended,
    /// The receiver has closed its socket. What it sent before that is still forwarded.
    Broken,
}

impl Phase {
    fn after(read: usize) -> Self {
        if read < COPY { Self::Small } else { Self::Bulk }
    }
}

struct Direction {
    buffered: Buffer,
    phase: Phase,
    bytes: u64,
    counter: Counter,
}

/// This holds all of a connection's state between polls, so it can be dropped or paused at any
/// time.
pub(crate) struct Pump {
    workload: TcpStream,
    upstream: TcpStream,
    out: Direction,
    back: Direction,
}

impl Pump {
    /// `hello` and `early` are what was read from the workload and from the server before the pump began.
    pub(crate) fn new(
        workload: TcpStream,
        upstream: TcpStream,
        hello: Vec<u8>,
        early: Vec<u8>,
    ) -> Self {
        let [out, back] =
            [hello, early].map(|buffered| Progress { buffered, ..Progress::default() });
        Self::resume(workload, upstream, out, back)
    }

    /// Continues from the state that [`Pump::pause`] returned.
    pub(crate) fn resume(
        workload: TcpStream,
        upstream: TcpStream,
        out: Progress,
        back: Progress,
    ) -> Self {
        let out = Direction::resume(out, Counter::BytesSent);
        Self { workload, upstream, out, back: Direction::resume(back, Counter::BytesReceived) }
    }

    /// Returns the workload's socket and the upstream one, and the progress of the stream from
    /// each.
    pub(crate) fn pause(self) -> io::Result<([TcpStream; 2], [Progress; 2])> {
        Ok(([self.workload, self.upstream], [self.out.pause()?, self.back.pause()?]))
    }

    pub(crate) fn sockets(&self) -> [&TcpStream; 2] {
        [&self.workload, &self.upstream]
    }

    /// The bytes that wait in the pump itself.
    pub(crate) fn buffered(&self) -> usize {
        let length = |direction: &Direction| match &direction.buffered {
            Buffer::Empty => 0,
            Buffer::Copied(bytes) => bytes.len(),
            Buffer::Spliced(_, length) => *length,
        };
        length(&self.out) + length(&self.back)
    }

    /// The bytes that the workload has sent, and received.
    pub(crate) fn bytes(&self) -> (u64, u64) {
        (self.out.bytes, self.back.bytes)
    }

    /// Ready when both directions have ended. After an error, dropping the pump resets both sockets.
    /// Before any bytes go on, `admit` is told how many of them the workload sends, and may fail.
    pub(crate) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        sandbox: &Sandbox,
        admit: &impl Fn(usize) -> io::Result<()>,
    ) -> Poll<io::Result<()>> {
        let out = self.out.poll(cx, (&mut self.workload, &mut self.upstream), sandbox, admit);
        let back =
            self.back.poll(cx, (&mut self.upstream, &mut self.workload), sandbox, &|_| admit(0));
        let result = match (out, back) {
            (Poll::Ready(Err(error)), _) | (_, Poll::Ready(Err(error))) => Err(error),
            (Poll::Pending, _) | (_, Poll::Pending) => return Poll::Pending,
            _ if self.out.phase == Phase::Broken || self.back.phase == Phase::Broken => {
                Err(io::ErrorKind::ConnectionReset.into())
            }
            _ => Ok(()),
        };
        // A socket that was given its whole stream closes gracefully, so that its queue is
        // delivered.
        for (direction, to) in [(&self.out, &self.upstream), (&self.back, &self.workload)] {
            if direction.phase == Phase::Ended {
                SockRef::from(to).set_linger(None)?;
            }
        }
        Poll::Ready(result)
    }
}

impl Direction {
    fn resume(Progress { buffered, bytes, ended, broken }: Progress, counter: Counter) -> Self {
        let buffered = if buffered.is_empty() { Buffer::Empty } else { Buffer::Copied(buffered) };
        let phase = match (ended, broken) {
            (_, true) => Phase::Broken,
            (true, _) => Phase::Ended,
            _ => Phase::Small,
        };
        Self { buffered, phase, bytes, counter }
    }

    fn pause(self) -> io::Result<Progress> {
        let buffered = match self.buffered {
            Buffer::Empty => Vec::new(),
            Buffer::Copied(bytes) => bytes,
            Buffer::Spliced(pipe, length) => {
                let mut bytes = vec![0; length];
                io::Read::read_exact(&mut std::fs::File::from(pipe.output), &mut bytes)?;
                bytes
            }
        };
        let (ended, broken) = (self.phase == Phase::Ended, self.phase == Phase::Broken);
        Ok(Progress { buffered, bytes: self.bytes, ended, broken })
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        (from, to): (&mut TcpStream, &mut TcpStream),
        sandbox: &Sandbox,
        admit: &impl Fn(usize) -> io::Result<()>,
    ) -> Poll<io::Result<()>> {
        while !matches!(self.phase, Phase::Ended | Phase::Broken) {
            if ready!(self.flush(cx, to, sandbox)).is_err() {
                (self.buffered, self.phase) = (Buffer::Empty, Phase::Broken);
                break;
            }
            if self.phase == Phase::Bulk {
                ready!(from.poll_read_ready(cx))?;
                if let length @ 1.. = self.splice_in(from, sandbox)? {
                    admit(length)?;
                    continue;
                }
            }
            // `splice` also returns nothing at urgent data, so only a plain read can tell whether
            // the stream is empty or has ended.
            if !ready!(self.copy(cx, (from, to), sandbox, admit))? {
                let ended = SockRef::from(&*to).shutdown(Shutdown::Write).is_ok();
                self.phase = if ended { Phase::Ended } else { Phase::Broken };
            }
        }
        Poll::Ready(Ok(()))
    }

    fn count(&mut self, length: usize, sandbox: &Sandbox) {
        self.bytes += length as u64;
        sandbox.counters.add(self.counter, length as u64);
    }

    /// Reads once, and writes as much as the other socket takes. Returns false at the end of the
    /// stream.
    fn copy(
        &mut self,
        cx: &mut Context<'_>,
        (from, to): (&mut TcpStream, &TcpStream),
        sandbox: &Sandbox,
        admit: &impl Fn(usize) -> io::Result<()>,
    ) -> Poll<io::Result<bool>> {
        let mut space = [MaybeUninit::uninit(); COPY];
        let mut buffer = ReadBuf::uninit(&mut space);
        ready!(Pin::new(from).poll_read(cx, &mut buffer))?;
        let bytes = buffer.filled();
        admit(bytes.len())?;
        self.phase = Phase::after(bytes.len());
        // A write error is ignored here, because it recurs when the rest is flushed.
        let written = if bytes.is_empty() { 0 } else { to.try_write(bytes).unwrap_or(0) };
        self.count(written, sandbox);
        if written < bytes.len() {
            self.buffered = Buffer::Copied(bytes[written..].to_vec());
        }
        Poll::Ready(Ok(!bytes.is_empty()))
    }

    /// Returns how many bytes moved. None do if the sandbox has no pipe left.
    fn splice_in(&mut self, from: &TcpStream, sandbox: &Sandbox) -> io::Result<usize> {
        let Some(pipe) = Pipe::take(&sandbox.usage.pipes) else { return Ok(0) };
        match splice(from, None, &pipe.input, None, pipes::CAPACITY, NONBLOCK) {
            Ok(0) | Err(Errno::EAGAIN) => {
                pipe.give_back_empty();
                Ok(0)
            }
            Ok(length) => {
                (self.buffered, self.phase) = (Buffer::Spliced(pipe, length), Phase::after(length));
                Ok(length)
            }
            Err(error) => Err(error.into()),
        }
    }

    fn flush(
        &mut self,
        cx: &mut Context<'_>,
        to: &mut TcpStream,
        sandbox: &Sandbox,
    ) -> Poll<io::Result<()>> {
        loop {
            let (written, left) = match &mut self.buffered {
                Buffer::Empty => return Poll::Ready(Ok(())),
                Buffer::Copied(bytes) => {
                    let written = ready!(Pin::new(&mut *to).poll_write(cx, bytes))?;
                    bytes.drain(..written);
                    (written, bytes.len())
                }
                Buffer::Spliced(pipe, left) => {
                    ready!(to.poll_write_ready(cx))?;
                    let drain = || Ok(splice(&pipe.output, None, &*to, None, *left, NONBLOCK)?);
                    let written = match to.try_io(Interest::WRITABLE, drain) {
                        Err(error) if error.kind() == io::ErrorKind::WouldBlock => continue,
                        other => other?,
                    };
                    *left -= written;
                    (written, *left)
                }
            };
            self.count(written, sandbox);
            if left == 0
                && let Buffer::Spliced(pipe, _) = std::mem::take(&mut self.buffered)
            {
                pipe.give_back_empty();
            }
        }
    }
}

const NONBLOCK: SpliceFFlags = SpliceFFlags::SPLICE_F_NONBLOCK;
