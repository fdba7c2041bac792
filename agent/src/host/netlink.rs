//! Requests to the kernel over netlink.

use std::io::{self, Read};

use bytemuck::Pod;
use socket2::{Socket, Type};

const HEADER: usize = 16;
/// The most that the kernel puts in one datagram of a dump.
const DATAGRAM: usize = 32 << 10;
/// This bounds a dump, since a sandbox may have created any number of interfaces.
const MAX_REPLIES: usize = 1024;

/// A message's body: a fixed structure, and attributes behind it.
#[derive(Clone, Default)]
pub struct Body(pub Vec<u8>);

impl Body {
    pub fn new(fixed: &impl Pod) -> Self {
        Self(bytemuck::bytes_of(fixed).to_vec())
    }

    pub fn with(mut self, kind: u16, value: &[u8]) -> Self {
        self.0.extend((4 + value.len() as u16).to_ne_bytes());
        self.0.extend(kind.to_ne_bytes());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    /// The fixed structure, and the attributes.
    pub fn split<T: Pod>(&self) -> Option<(T, Attributes<'_>)> {
        Some((read(&self.0)?, Attributes(&self.0[size_of::<T>()..])))
    }
}

#[derive(Clone, Copy)]
pub struct Attributes<'a>(&'a [u8]);

impl Attributes<'_> {
    pub fn get(self, kind: u16) -> Option<Self> {
        self.all(kind).next()
    }

    /// Every attribute of a kind, up to the first that is malformed.
    pub(crate) fn all(self, kind: u16) -> impl Iterator<Item = Self> {
        let mut rest = self.0;
        let each = std::iter::from_fn(move || {
            let [length, found] = read::<[u16; 2]>(rest)?;
            let value = rest.get(4..length.into())?;
            rest = rest.get(usize::from(length).next_multiple_of(4)..).unwrap_or_default();
            Some((found & libc::NLA_TYPE_MASK as u16, Self(value)))
        });
        each.filter_map(move |(found, value)| (found == kind).then_some(value))
    }

    pub fn number<T: Pod>(self, kind: u16) -> Option<T> {
        read(self.get(kind)?.0)
    }

    /// The text is escaped, since a sandbox names its own interfaces.
    pub fn text(self, kind: u16) -> Option<String> {
        Some(crate::model::text::printable(self.get(kind)?.0.split(|byte| *byte == 0).next()?, 64))
    }
}

fn read<T: Pod>(bytes: &[u8]) -> Option<T> {
    bytes.get(..size_of::<T>()).map(bytemuck::pod_read_unaligned)
}

/// Sends one routing request in this thread's network namespace, and returns its replies.
pub(crate) fn request(kind: u16, flags: i32, body: &Body) -> io::Result<Vec<Body>> {
    let replies = Replies::to(libc::NETLINK_ROUTE, kind, flags, body)?;
    let replies: Vec<Body> = replies.take(MAX_REPLIES + 1).collect::<io::Result<_>>()?;
    if replies.len() > MAX_REPLIES {
        return Err(io::Error::other(format!("there are more than {MAX_REPLIES}")));
    }
    Ok(replies)
}

/// The replies to one request, read on demand. The iteration ends after an error.
pub(crate) struct Replies {
    /// This is `None` once the last reply has been read.
    socket: Option<Socket>,
    datagram: Vec<u8>,
    read: usize,
}

impl Replies {
    /// Sends the request in this thread's network namespace.
    pub(crate) fn to(protocol: i32, kind: u16, flags: i32, body: &Body) -> io::Result<Self> {
        // The kernel queues its reply before the request's system call returns, so no read has to
        // wait.
        let socket =
            Socket::new(libc::AF_NETLINK.into(), Type::DGRAM.nonblocking(), Some(protocol.into()))?;
        let flags = (libc::NLM_F_REQUEST | libc::NLM_F_ACK | flags) as u16;
        let length = (HEADER + body.0.len()) as u32;
        let header =
            [&length.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8]];
        socket.send(&[&header.concat()[..], &body.0].concat())?;
        Ok(Self { socket: Some(socket), datagram: Vec::new(), read: 0 })
    }

    fn take_one(&mut self, mut socket: &Socket) -> io::Result<Option<Body>> {
        if self.read >= self.datagram.len() {
            self.datagram.resize(DATAGRAM, 0);
            let length = socket.read(&mut self.datagram)?;
            self.datagram.truncate(length);
            self.read = 0;
        }
        let rest = &self.datagram[self.read..];
        let header = read::<u32>(rest).zip(read::<[u16; 3]>(rest));
        let (length, [_, _, kind]) = header.ok_or(io::ErrorKind::InvalidData)?;
        let body = rest.get(HEADER..length as usize).ok_or(io::ErrorKind::InvalidData)?;
        self.read += (length as usize).next_multiple_of(4);
        if !matches!(kind.into(), libc::NLMSG_DONE | libc::NLMSG_ERROR) {
            return Ok(Some(Body(body.to_vec())));
        }
        match read::<i32>(body).unwrap_or(0) {
            0 => Ok(None),
            negated => Err(io::Error::from_raw_os_error(negated.wrapping_neg())),
        }
    }
}

impl Iterator for Replies {
    type Item = io::Result<Body>;

    fn next(&mut self) -> Option<Self::Item> {
        let socket = self.socket.take()?;
        let reply = self.take_one(&socket).transpose();
        self.socket = matches!(reply, Some(Ok(_))).then_some(socket);
        reply
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn attributes_are_found_behind_padding_and_never_beyond_the_end() {
        let body = Body::new(&7_u32).with(1, b"eth0\x1b\0").with(2, &9_u32.to_ne_bytes());
        let (fixed, attributes) = body.split::<u32>().unwrap();
        assert_eq!((fixed, attributes.number(2)), (7, Some(9_u32)));
        assert_eq!(attributes.text(1).unwrap(), r"eth0\x1b");
        for cut in 4..body.0.len() {
            assert_eq!(Attributes(&body.0[4..cut]).number::<u32>(2), None);
        }
        assert!(Attributes(&[0; 8]).get(1).is_none());
    }
}
