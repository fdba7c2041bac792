//! The origin and the CONNECT proxy. Each is one epoll loop, with a thread for each bulk transfer.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsRawFd, RawFd};
use std::thread;

use anyhow::{Context, Result};
use culvert_tests::Proxy;
use culvert_tests::network::ORIGIN;
use nix::fcntl::{FcntlArg, SpliceFFlags, fcntl, splice};
use socket2::SockRef;

use super::epoll::Epoll;
use super::{BULK, ECHO, ESTABLISHED, SINK, SOURCE, TLS_SOURCE, hello};

const MESSAGE: usize = 64 << 10;
const PIPE: usize = 1 << 20;

fn listen(address: Ipv4Addr, port: u16) -> io::Result<TcpListener> {
    let listener = TcpListener::bind((address, port))?;
    // Accepted sockets inherit it.
    SockRef::from(&listener).set_tcp_nodelay(true)?;
    Ok(listener)
}

/// A server's connections, by descriptor.
struct Open {
    epoll: Epoll,
    streams: HashMap<RawFd, TcpStream>,
}

impl Open {
    fn add(&mut self, stream: TcpStream) -> io::Result<()> {
        self.epoll.watch(&stream)?;
        self.streams.insert(stream.as_raw_fd(), stream);
        Ok(())
    }

    /// Accepts connections, and calls `handle` with each message. One that is empty is the last.
    fn serve(
        listener: &TcpListener,
        mut handle: impl FnMut(&mut Self, RawFd, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut open = Self { epoll: Epoll::new()?, streams: HashMap::new() };
        open.epoll.watch(listener)?;
        let mut buffer = vec![0; MESSAGE];
        loop {
            let ready = open.epoll.next()?;
            let Some(mut stream) = open.streams.get(&ready) else {
                open.add(listener.accept()?.0)?;
                continue;
            };
            let length = stream.read(&mut buffer).unwrap_or(0);
            if handle(&mut open, ready, &buffer[..length]).is_err() || length == 0 {
                open.streams.remove(&ready);
            }
        }
    }

    fn send(&self, to: RawFd, message: &[u8]) -> Result<()> {
        Ok(self.streams.get(&to).context("it has closed")?.write_all(message)?)
    }
}

pub fn origin() -> Result<()> {
    for (port, hello) in [(TLS_SOURCE, hello::build().len()), (SOURCE, 0)] {
        let source = listen(Ipv4Addr::UNSPECIFIED, port)?;
        thread::spawn(move || {
            let mut block = vec![b'x'; 256 << 10];
            for mut stream in source.incoming().flatten() {
                // The client counts what it gets, so a failure does not go unseen.
                let _ = stream.read_exact(&mut block[..hello]);
                let _ = (0..BULK / block.len()).try_for_each(|_| stream.write_all(&block));
            }
        });
    }
    let sink = listen(Ipv4Addr::UNSPECIFIED, SINK)?;
    thread::spawn(move || {
        let mut block = vec![0; 256 << 10];
        for mut stream in sink.incoming().flatten() {
            while stream.read(&mut block).is_ok_and(|length| length > 0) {}
        }
    });
    Open::serve(&listen(Ipv4Addr::UNSPECIFIED, ECHO)?, |open, from, message| match message {
        [] => Ok(()),
        _ => open.send(from, message),
    })
}

pub fn proxy(address: Ipv4Addr) -> Result<()> {
    let mut partners = HashMap::new();
    Open::serve(&listen(address, Proxy::PORT)?, |open, from, message| {
        match (partners.get(&from).copied(), message) {
            (None, []) => {}
            (Some(to), []) => {
                partners.remove(&from);
                partners.remove(&to);
                open.streams.remove(&to);
            }
            (Some(to), _) => open.send(to, message)?,
            (None, _) => {
                let target = str::from_utf8(message)?.split(' ').nth(1).context("no target")?;
                // Every name is the origin's.
                let port = target.rsplit(':').next().context("no port")?.parse()?;
                let target: SocketAddr = target.parse().unwrap_or(ORIGIN.v4(port));
                let upstream = TcpStream::connect(target)?;
                open.send(from, ESTABLISHED)?;
                if target.port() == SOURCE {
                    let client = open.streams.remove(&from).context("it has closed")?;
                    open.epoll.forget(&client)?;
                    thread::spawn(move || splice_all(&upstream, &client));
                } else {
                    upstream.set_nodelay(true)?;
                    partners.extend([(from, upstream.as_raw_fd()), (upstream.as_raw_fd(), from)]);
                    open.add(upstream)?;
                }
            }
        }
        Ok(())
    })
}

/// Moves a stream to its end without copying it.
fn splice_all(from: &TcpStream, to: &TcpStream) -> io::Result<()> {
    let (output, input) = nix::unistd::pipe()?;
    fcntl(&input, FcntlArg::F_SETPIPE_SZ(PIPE as i32))?;
    while let mut left @ 1.. = splice(from, None, &input, None, PIPE, SpliceFFlags::empty())? {
        while left > 0 {
            left -= splice(&output, None, to, None, left, SpliceFFlags::empty())?;
        }
    }
    Ok(())
}
