//! Threads that serve sockets until their owner is dropped.

use std::net::{Ipv6Addr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::{Arc, Mutex, Weak};
use std::thread;

use anyhow::Result;
use socket2::{SockRef, Socket};

use super::lock;

#[derive(Default)]
pub(super) struct Servers {
    bound: Mutex<Vec<Socket>>,
    accepted: Arc<Mutex<Vec<Weak<TcpStream>>>>,
}

impl Servers {
    /// Serves a port on every address, with a thread for each connection.
    pub fn tcp(
        &self,
        port: u16,
        serve: impl Fn(&TcpStream) -> Result<()> + Clone + Send + 'static,
    ) -> Result<()> {
        let listener = TcpListener::bind((Ipv6Addr::UNSPECIFIED, port))?;
        SockRef::from(&listener).listen(4096)?;
        lock(&self.bound).push(listener.try_clone()?.into());
        let accepted = Arc::clone(&self.accepted);
        thread::spawn(move || {
            for stream in listener.incoming().map_while(Result::ok).map(Arc::new) {
                let mut accepted = lock(&accepted);
                accepted.retain(|stream| stream.strong_count() > 0);
                accepted.push(Arc::downgrade(&stream));
                let serve = serve.clone();
                thread::spawn(move || stream.set_nodelay(true).map(|()| serve(&stream)));
            }
        });
        Ok(())
    }

    /// Serves one address, so that replies come from it.
    pub fn udp(
        &self,
        address: SocketAddr,
        answer: impl Fn(&[u8], SocketAddr) -> Option<Vec<u8>> + Send + 'static,
    ) -> Result<()> {
        let socket = UdpSocket::bind(address)?;
        lock(&self.bound).push(socket.try_clone()?.into());
        thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            // After a shutdown, peeking returns an empty datagram with no source address.
            while SockRef::from(&socket).peek_sender().is_ok_and(|from| from.as_socket().is_some())
                && let Ok((length, from)) = socket.recv_from(&mut buffer)
            {
                if let Some(reply) = answer(&buffer[..length], from) {
                    let _ = socket.send_to(&reply, from);
                }
            }
        });
        Ok(())
    }
}

impl Drop for Servers {
    fn drop(&mut self) {
        for socket in lock(&self.bound).iter() {
            let _ = socket.shutdown(Shutdown::Both);
        }
        for stream in lock(&self.accepted).iter().filter_map(Weak::upgrade) {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }
}
