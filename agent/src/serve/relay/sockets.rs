//! The relay's own sockets: their options, and getting one connected in the fewest calls.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::Duration;

use parking_lot::Mutex;
use socket2::{SockFilter, Socket, Type};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::host::netns::Netns;

/// Loopback's send buffers start at megabytes, all of which a stalled stream would fill.
const MAX_UNSENT: u32 = 256 << 10;

/// Sets the options of a socket whose other end is at `peer`'s address.
pub(crate) fn tune(socket: &Socket, peer: SocketAddr) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_notsent_lowat(MAX_UNSENT)?;
    // Until the stream has ended cleanly, a close sends a reset, even if the agent dies. So a peer
    // cannot mistake a truncated stream for a complete one.
    socket.set_linger(Some(Duration::ZERO))?;
    if peer.ip().is_loopback() {
        // Loopback has no congestion, and a node's default may pace with timers, as BBR does.
        let _ = socket.set_tcp_congestion(b"reno");
    }
    Ok(())
}

/// A socket inside the sandbox, ready to connect to `to`.
pub(crate) fn open(netns: &Netns, to: SocketAddr) -> io::Result<Socket> {
    let socket = netns.socket(to, Type::STREAM)?;
    tune(&socket, to).map(|()| socket)
}

/// Drops the packets that reach a socket over loopback. A workload with a packet socket could forge
/// the proxy's agreement there, and its own bytes would then follow a refused request.
pub(crate) fn ignore_loopback(socket: &Socket) -> io::Result<()> {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, SKF_AD_IFINDEX, SKF_AD_OFF};
    let step = |code: u32, if_not, operand| SockFilter::new(code as u16, 0, if_not, operand);
    socket.attach_filter(&[
        step(BPF_LD | BPF_ABS, 0, (SKF_AD_OFF + SKF_AD_IFINDEX) as u32),
        step(BPF_JMP | BPF_JEQ, 1, 1),
        step(BPF_RET, 0, 0),
        step(BPF_RET, 0, u32::MAX),
    ])
}

/// A socket for the sandbox's next connection to the proxy. It is created when the previous
/// connection ends, so that no client waits for it.
#[derive(Default)]
pub(crate) struct Spare(Mutex<Option<(SocketAddr, Option<Socket>)>>);

impl Spare {
    pub(crate) fn take(&self, netns: &Netns, proxy: SocketAddr) -> io::Result<Socket> {
        let spare = self.0.lock().replace((proxy, None));
        match spare {
            Some((made_for, Some(socket))) if made_for == proxy => Ok(socket),
            _ => open(netns, proxy),
        }
    }

    /// Creates a new spare if the last one was taken. A sandbox that never used the proxy gets
    /// none.
    pub(crate) fn replace_taken(&self, netns: &Netns) {
        if let Some((proxy, spare @ None)) = &mut *self.0.lock() {
            *spare = open(netns, *proxy).ok();
        }
    }
}

/// Over loopback the handshake has usually finished when `connect` returns, so this sends at once.
/// A failed connection shows up as an error from the send.
pub(crate) async fn connect_and_send(
    socket: Socket,
    to: SocketAddr,
    bytes: &[u8],
) -> io::Result<TcpStream> {
    match socket.connect(&to.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
        _ => {}
    }
    let mut stream = std::net::TcpStream::from(socket);
    let sent = match stream.write(bytes) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => 0,
        sent => sent?,
    };
    let mut stream = TcpStream::from_std(stream)?;
    stream.write_all(&bytes[sent..]).await?;
    Ok(stream)
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::net::TcpListener;

    use socket2::Domain;

    use super::*;

    fn socket() -> Socket {
        Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None).unwrap()
    }

    #[tokio::test]
    async fn a_request_is_sent_once_a_full_backlog_has_room() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        socket2::SockRef::from(&listener).listen(0).unwrap();
        let address = listener.local_addr().unwrap();
        let _first = std::net::TcpStream::connect(address).unwrap();

        let mut sending = std::pin::pin!(connect_and_send(socket(), address, b"CONNECT"));
        assert!(futures::poll!(&mut sending).is_pending());
        listener.accept().unwrap();
        drop(sending.await.unwrap());
        let mut request = String::new();
        listener.accept().unwrap().0.read_to_string(&mut request).unwrap();
        assert_eq!(request, "CONNECT");
    }

    #[tokio::test]
    async fn a_refused_connection_keeps_its_cause() {
        let unheard = socket();
        unheard.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        let address = unheard.local_addr().unwrap().as_socket().unwrap();
        let error = connect_and_send(socket(), address, b"CONNECT").await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::ConnectionRefused);
    }
}
