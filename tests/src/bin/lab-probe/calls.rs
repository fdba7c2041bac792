//! The system calls whose wrappers are too long for the command table.

use std::io::IoSlice;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;
use std::{io, mem, ptr};

use anyhow::{Context, Result, bail};
use culvert_tests::TIMEOUT;
use io_uring::{IoUring, opcode, squeue, types};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{
    ControlMessage, MsgFlags, MultiHeaders, sendmmsg, sendmsg, setsockopt, sockopt,
};
use socket2::{Domain, SockAddr, Socket, Type};

pub fn socket(kind: &str, family: &str) -> Result<Socket> {
    let (domain, icmp) = match family {
        "4" => (Domain::IPV4, libc::IPPROTO_ICMP),
        "6" => (Domain::IPV6, libc::IPPROTO_ICMPV6),
        _ => bail!("unknown family {family}"),
    };
    let (shape, protocol) = match kind {
        "tcp" => (Type::STREAM, 0),
        "udp" => (Type::DGRAM, 0),
        "mptcp" => (Type::STREAM, libc::IPPROTO_MPTCP),
        "sctp" => (Type::STREAM, libc::IPPROTO_SCTP),
        "udplite" => (Type::DGRAM, libc::IPPROTO_UDPLITE),
        "ping" => (Type::DGRAM, icmp),
        "raw" => (Type::RAW, icmp),
        _ => bail!("unknown kind of socket {kind}"),
    };
    let socket = Socket::new(domain, shape, Some(protocol.into()))?;
    socket.set_reuse_address(kind == "tcp")?;
    socket.set_broadcast(kind == "udp")?;
    limit(&socket, TIMEOUT)?;
    Ok(socket)
}

pub fn packet_socket(interface: &str) -> Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    let mut named = nix::ifaddrs::getifaddrs()?.filter(|one| one.interface_name == interface);
    let link = named.find_map(|one| one.address?.as_link_addr().copied());
    nix::sys::socket::bind(socket.as_raw_fd(), &link.context("no such interface")?)?;
    Ok(socket)
}

pub fn limit(socket: &Socket, timeout: Duration) -> io::Result<()> {
    socket.set_read_timeout(Some(timeout))?;
    socket.set_write_timeout(Some(timeout))
}

pub fn connect(socket: &Socket, peer: &SockAddr, how: &str) -> Result<()> {
    match how {
        "nonblocking" => connect_nonblocking(socket, peer),
        "uring" => {
            let fd = types::Fd(socket.as_raw_fd());
            through_uring(&opcode::Connect::new(fd, peer.as_ptr().cast(), peer.len()).build())
        }
        "deferred" => {
            setsockopt(socket, sockopt::TcpFastOpenConnect, &true)?;
            Ok(socket.connect(peer)?)
        }
        _ => bail!("unknown way to connect {how}"),
    }
}

fn connect_nonblocking(socket: &Socket, peer: &SockAddr) -> Result<()> {
    socket.set_nonblocking(true)?;
    let started = socket.connect(peer);
    socket.set_nonblocking(false)?;
    match started {
        Err(error) if error.raw_os_error() == Some(libc::EINPROGRESS) => {}
        finished => return Ok(finished?),
    }
    let mut writable = [PollFd::new(socket.as_fd(), PollFlags::POLLOUT)];
    if poll(&mut writable, PollTimeout::try_from(TIMEOUT)?)? == 0 {
        bail!(Errno::ETIMEDOUT);
    }
    socket.take_error()?.map_or(Ok(()), |error| Err(error.into()))
}

pub fn send(socket: &Socket, data: &[u8], how: &str) -> Result<()> {
    let (fd, parts, flags) = (socket.as_raw_fd(), [IoSlice::new(data)], MsgFlags::empty());
    match how {
        "more" => drop(socket.send_with_flags(data, libc::MSG_MORE)?),
        "uring" => {
            let length = data.len().try_into()?;
            through_uring(&opcode::Send::new(types::Fd(fd), data.as_ptr(), length).build())?;
        }
        "control" => {
            sendmsg::<()>(fd, &parts, &[ControlMessage::Ipv4Ttl(&9)], flags, None)?;
        }
        "sendmmsg" => {
            let mut headers = MultiHeaders::<()>::preallocate(2, None);
            sendmmsg(fd, &mut headers, [&parts; 2], [None; 2], [], flags)?;
        }
        _ => bail!("unknown way to send {how}"),
    }
    Ok(())
}

pub fn wait(socket: &Socket, direction: &str) -> Result<String> {
    let wanted = if direction == "in" { PollFlags::POLLIN } else { PollFlags::POLLOUT };
    let mut sockets = [PollFd::new(socket.as_fd(), wanted)];
    poll(&mut sockets, PollTimeout::try_from(socket.read_timeout()?.unwrap_or(TIMEOUT))?)?;
    let events = sockets[0].revents().context("an unknown event")?;
    Ok(events.iter_names().map(|(name, _)| name).collect::<Vec<_>>().join(" "))
}

/// Runs one operation. What it points to must live until this returns.
fn through_uring(operation: &squeue::Entry) -> Result<()> {
    // This error has no errno, so that a disabled io_uring is not mistaken for a refusal.
    let mut ring = IoUring::new(1).map_err(|error| anyhow::anyhow!("no io_uring: {error}"))?;
    // SAFETY: both callers borrow the socket and the buffer until the wait below has ended.
    unsafe { ring.submission().push(operation) }?;
    ring.submit_and_wait(1)?;
    match ring.completion().next().context("no completion")?.result() {
        0.. => Ok(()),
        negated => bail!(Errno::from_raw(-negated)),
    }
}

pub fn disconnect(socket: &Socket) -> nix::Result<()> {
    let unspecified = libc::sockaddr { sa_family: libc::AF_UNSPEC as _, sa_data: [0; 14] };
    let length = mem::size_of_val(&unspecified) as libc::socklen_t;
    // SAFETY: the address is valid for the length given.
    Errno::result(unsafe { libc::connect(socket.as_raw_fd(), &unspecified, length) }).map(drop)
}

pub fn set_option(socket: &Socket, level: i32, name: i32, value: &[u8]) -> nix::Result<()> {
    let (pointer, length) = (value.as_ptr().cast(), value.len() as libc::socklen_t);
    // SAFETY: the value is valid for the length given.
    Errno::result(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, length) })
        .map(drop)
}

pub fn option(socket: &Socket, level: i32, name: i32) -> nix::Result<i32> {
    let (mut value, mut length) = (0_i32, size_of::<i32>() as libc::socklen_t);
    let (fd, into) = (socket.as_raw_fd(), (&raw mut value).cast());
    // SAFETY: the kernel writes at most `length` bytes to `value`.
    Errno::result(unsafe { libc::getsockopt(fd, level, name, into, &mut length) })?;
    Ok(value)
}

pub fn receive(socket: &Socket) -> io::Result<(Vec<u8>, SockAddr)> {
    let mut data = Vec::with_capacity(1 << 16);
    let (length, source) = loop {
        match socket.recv_from(data.spare_capacity_mut()) {
            // When the kernel tears down an io_uring, it interrupts the thread that created it.
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => break result?,
        }
    };
    // SAFETY: the kernel has written that many bytes.
    unsafe { data.set_len(length) };
    Ok((data, source))
}

/// Forks, and returns 0 in the child. Choosing the child's `pid` takes root.
pub fn fork(pid: Option<libc::pid_t>) -> nix::Result<libc::c_long> {
    // SAFETY: the structure is all integers, and zero is each one's default.
    let mut arguments: libc::clone_args = unsafe { mem::zeroed() };
    arguments.exit_signal = libc::SIGCHLD as u64;
    if let Some(pid) = &pid {
        arguments.set_tid = ptr::from_ref(pid) as u64;
        arguments.set_tid_size = 1;
    }
    let size = mem::size_of_val(&arguments);
    // SAFETY: the probe has one thread here, so the child's copy of memory is consistent.
    Errno::result(unsafe { libc::syscall(libc::SYS_clone3, &arguments, size) })
}
