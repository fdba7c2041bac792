//! The handover's messages: a length of four bytes, then JSON. Descriptors travel with the length.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use serde::{Deserialize, Serialize};

use crate::host::store::Rank;
use crate::serve::handover::Record;

/// This is well above the size of a connection's record when both of its pipes are full.
const MAX_LENGTH: u64 = 16 << 20;
const MAX_DESCRIPTORS: usize = 16;

/// Every release must understand `Hello` and `Refused` as they are here.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Message {
    Hello { versions: Vec<u32>, rank: Rank },
    Refused { reason: String },
    Listeners { sandbox: u64 },
    Connection { sandbox: u64, record: Box<Record> },
    End,
    Received,
    Yours,
}

impl Message {
    pub fn encode(&self) -> io::Result<Vec<u8>> {
        let body = serde_json::to_vec(self)?;
        let length = u32::try_from(body.len()).map_err(io::Error::other)?;
        Ok([&length.to_be_bytes()[..], &body].concat())
    }

    /// Reads one message, and nothing beyond it.
    pub fn decode(mut from: impl Read) -> io::Result<Self> {
        let mut length = [0; 4];
        from.read_exact(&mut length)?;
        let length = u32::from_be_bytes(length).into();
        if length > MAX_LENGTH {
            return Err(io::Error::other(format!("a message of {length} bytes is too long")));
        }
        let mut body = Vec::new();
        if from.take(length).read_to_end(&mut body)? as u64 != length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(serde_json::from_slice(&body)?)
    }
}

/// A blocking connection to the other agent.
pub(crate) struct Channel(UnixStream);

impl Channel {
    pub(crate) fn new(stream: UnixStream, timeout: Duration) -> io::Result<Self> {
        stream.set_nonblocking(false)?;
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        Ok(Self(stream))
    }

    pub(crate) fn send(&self, message: &Message, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        let bytes = message.encode()?;
        let raw: Vec<RawFd> = descriptors.iter().map(AsRawFd::as_raw_fd).collect();
        let rights = Vec::from_iter((!raw.is_empty()).then_some(ControlMessage::ScmRights(&raw)));
        let (fd, all) = (self.0.as_raw_fd(), [IoSlice::new(&bytes)]);
        let sent =
            retry_interrupted(|| sendmsg::<()>(fd, &all, &rights, MsgFlags::MSG_NOSIGNAL, None))?;
        (&self.0).write_all(&bytes[sent..])
    }

    pub(crate) fn receive(&self) -> io::Result<(Message, Vec<OwnedFd>)> {
        let (mut first, mut space) = ([0], nix::cmsg_space!([RawFd; MAX_DESCRIPTORS]));
        let (length, descriptors) = retry_interrupted(|| {
            let (into, flags) = (&mut [IoSliceMut::new(&mut first)], MsgFlags::MSG_CMSG_CLOEXEC);
            let received = recvmsg::<()>(self.0.as_raw_fd(), into, Some(&mut space), flags)?;
            let mut descriptors = Vec::new();
            // The kernel cuts the list short when this process may open no more.
            for message in received.cmsgs().map_err(|_| Errno::EMFILE)? {
                if let ControlMessageOwned::ScmRights(raw) = message {
                    // SAFETY: the kernel has just made these for this process.
                    let own = |fd| unsafe { OwnedFd::from_raw_fd(fd) };
                    descriptors.extend(raw.into_iter().map(own));
                }
            }
            Ok((received.bytes, descriptors))
        })?;
        Ok((Message::decode(first[..length].chain(&self.0))?, descriptors))
    }
}

/// Repeats a call that a signal interrupted. The kernel does not restart calls on a socket that has
/// a timeout.
fn retry_interrupted<T>(mut call: impl FnMut() -> nix::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(Errno::EINTR) => {}
            Err(Errno::EAGAIN) => return Err(io::ErrorKind::TimedOut.into()),
            other => return Ok(other?),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;

    use super::*;

    #[test]
    fn descriptors_arrive_with_their_own_message() {
        let (one, other) = UnixStream::pair().unwrap();
        let [one, other] = [one, other].map(|end| Channel::new(end, Duration::MAX).unwrap());
        let file = tempfile::tempfile().unwrap();
        let counts = [0, 2, 0, 1];
        for (sandbox, count) in (0..).zip(counts) {
            one.send(&Message::Listeners { sandbox }, &vec![file.as_fd(); count]).unwrap();
        }
        for (sandbox, count) in (0..).zip(counts) {
            let (message, descriptors) = other.receive().unwrap();
            assert_eq!((message, descriptors.len()), (Message::Listeners { sandbox }, count));
        }
        drop(one);
        assert_eq!(other.receive().unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }

    #[test]
    fn a_length_beyond_the_limit_is_refused_unread() {
        assert!(Message::decode(&[0xff; 8][..]).unwrap_err().to_string().contains("too long"));
    }
}
