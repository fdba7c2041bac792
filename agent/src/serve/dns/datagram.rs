//! Receives questions over UDP, and answers each from the address that was asked.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::AsRawFd;

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg,
};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use super::MAX_QUESTION;

pub(super) struct Client {
    address: Option<SockaddrStorage>,
    /// The address that it asked. Only a listener in a gateway is told, since that has none of its own.
    asked: Option<ControlMessageOwned>,
}

/// The buffer is not part of the future, so an idle listener holds none.
pub(super) async fn receive(socket: &UdpSocket) -> io::Result<(Vec<u8>, Client)> {
    let receive = || {
        let (mut buffer, mut control) = ([0; MAX_QUESTION], nix::cmsg_space!(libc::in6_pktinfo));
        let (fd, mut parts) = (socket.as_raw_fd(), [IoSliceMut::new(&mut buffer)]);
        let message = recvmsg(fd, &mut parts, Some(&mut control), MsgFlags::empty())?;
        let client = Client { address: message.address, asked: message.cmsgs()?.next() };
        let length = message.bytes;
        Ok((buffer[..length].to_vec(), client))
    };
    socket.async_io(Interest::READABLE, receive).await
}

/// A failure is ignored, since the client asks again.
pub(super) async fn send(socket: &UdpSocket, answer: &[u8], client: &Client) {
    let send = || {
        let v4;
        let source = match &client.asked {
            Some(ControlMessageOwned::Ipv4PacketInfo(asked)) => {
                v4 = libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: asked.ipi_addr, ..*asked };
                Some(ControlMessage::Ipv4PacketInfo(&v4))
            }
            Some(ControlMessageOwned::Ipv6PacketInfo(asked)) => {
                Some(ControlMessage::Ipv6PacketInfo(asked))
            }
            _ => None,
        };
        let (fd, parts) = (socket.as_raw_fd(), [IoSlice::new(answer)]);
        Ok(sendmsg(fd, &parts, source.as_slice(), MsgFlags::empty(), client.address.as_ref())?)
    };
    let _ = socket.async_io(Interest::WRITABLE, send).await;
}
