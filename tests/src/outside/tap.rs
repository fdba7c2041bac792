//! A record of the packets that reach the outside, whether or not anything there answers them.

use std::collections::BTreeSet;
use std::io::{ErrorKind, Read};
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{mem, thread};

use anyhow::{Result, ensure};
use nix::errno::Errno;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use super::lock;
use crate::Namespace;

/// The header fields that identify a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Packet {
    pub from: IpAddr,
    pub to: IpAddr,
    /// An IP protocol number.
    pub protocol: u8,
    /// The destination port, or zero for a protocol without ports.
    pub port: u16,
}

/// Records IP packets, except the neighbour discovery and multicast reports that every kernel sends.
pub struct Tap(Arc<Mutex<Capture>>);

struct Capture {
    socket: Socket,
    seen: BTreeSet<Packet>,
}

impl Tap {
    pub(super) fn open(network: &Namespace) -> Result<Self> {
        let all = i32::from((libc::ETH_P_ALL as u16).to_be());
        let open = || Ok(Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(all.into()))?);
        let socket = network.enter(open)?;
        setsockopt(&socket, sockopt::RcvBufForce, &(256 << 20))?;
        let mut on: libc::c_int = 1;
        // SAFETY: the option takes an int, which outlives the call.
        Errno::result(unsafe {
            let (value, length) = ((&raw mut on).cast(), mem::size_of_val(&on) as _);
            let option = libc::PACKET_IGNORE_OUTGOING;
            libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, option, value, length)
        })?;
        let mut capture = Capture { socket, seen: BTreeSet::new() };
        // Until that option was set, the socket also took what the outside sent.
        capture.drain()?;
        capture.seen.clear();
        let capture = Arc::new(Mutex::new(capture));
        let weak = Arc::downgrade(&capture);
        thread::spawn(move || {
            while weak.upgrade().is_some_and(|capture| lock(&capture).drain().is_ok()) {
                thread::sleep(Duration::from_millis(100));
            }
        });
        Ok(Self(capture))
    }

    /// The distinct packets since the tap was opened or last asked. Fails if it missed any.
    pub fn take(&self) -> Result<Vec<Packet>> {
        let mut capture = lock(&self.0);
        capture.drain()?;
        let missed = capture.missed()?;
        ensure!(missed == 0, "the tap missed {missed} packets");
        Ok(mem::take(&mut capture.seen).into_iter().collect())
    }

    /// Fails if a packet has arrived since the tap was opened or last asked.
    pub fn expect_silence(&self) -> Result<()> {
        let escaped = self.take()?;
        ensure!(escaped.is_empty(), "packets escaped: {escaped:?}");
        Ok(())
    }

    /// Waits for a packet, and forgets those before it.
    pub fn wait_for(&self, wanted: impl Fn(&Packet) -> bool) -> Result<Packet> {
        crate::wait_for("a packet", || Ok(self.take()?.into_iter().find(&wanted)))
    }
}

impl Capture {
    fn drain(&mut self) -> Result<()> {
        let mut frame = [0; 128];
        loop {
            match self.socket.read(&mut frame) {
                Ok(length) => self.seen.extend(parse(&frame[..length])),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(error.into()),
            }
        }
    }

    fn missed(&self) -> Result<u32> {
        let mut statistics = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let mut length = mem::size_of_val(&statistics) as libc::socklen_t;
        // SAFETY: the kernel writes at most `length` bytes, which the structure holds.
        Errno::result(unsafe {
            let (option, value) = (libc::PACKET_STATISTICS, (&raw mut statistics).cast());
            libc::getsockopt(self.socket.as_raw_fd(), libc::SOL_PACKET, option, value, &mut length)
        })?;
        Ok(statistics.tp_drops)
    }
}

fn parse(frame: &[u8]) -> Option<Packet> {
    fn address<const N: usize>(header: &[u8], at: usize) -> Option<IpAddr>
    where
        IpAddr: From<[u8; N]>,
    {
        Some(IpAddr::from(*header.get(at..)?.first_chunk::<N>()?))
    }
    let (from, to, protocol, payload) = match frame.get(12..)? {
        [0x08, 0x00, ip @ ..] => {
            let payload = ip.get(usize::from(ip.first()? & 0xf) * 4..)?;
            (address::<4>(ip, 12)?, address::<4>(ip, 16)?, ip[9], payload)
        }
        [0x86, 0xdd, ip @ ..] => (address::<16>(ip, 8)?, address::<16>(ip, 24)?, ip[6], &ip[40..]),
        _ => return None,
    };
    let port = match (i32::from(protocol), payload) {
        (libc::IPPROTO_IGMP, _)
        | (libc::IPPROTO_ICMPV6, [133..=136, ..])
        | (libc::IPPROTO_HOPOPTS, [58, 0, _, _, _, _, _, _, 130..=132 | 143, ..]) => return None,
        (
            libc::IPPROTO_TCP | libc::IPPROTO_UDP | libc::IPPROTO_UDPLITE | libc::IPPROTO_SCTP,
            &[_, _, high, low, ..],
        ) => u16::from_be_bytes([high, low]),
        _ => 0,
    };
    Some(Packet { from, to, protocol, port })
}
