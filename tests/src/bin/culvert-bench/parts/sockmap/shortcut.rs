//! Two TCP connections, joined by the kernel through a socket map.

use std::io::Read;
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::bpf::{Object, call, pair};

const MAP_CREATE: i32 = 0;
const MAP_UPDATE_ELEM: i32 = 2;
const PROG_LOAD: i32 = 5;
const PROG_ATTACH: i32 = 8;
const SOCKMAP: u32 = 15;
/// After this long, bytes that have not come count as lost.
const SILENCE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq)]
pub enum Shortcut {
    /// One plain connection, as a cooperative client has.
    None,
    /// What arrives at one of the relay's sockets is sent from the other.
    SkSkb,
    /// What the workload or the proxy sends is queued straight at the other's socket.
    SkMsg,
}

/// The two outer ends of a path.
pub struct Ends {
    pub workload: TcpStream,
    pub proxy: TcpStream,
    _map: Option<Object>,
}

fn connection() -> Result<(TcpStream, TcpStream)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let ends = (TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0);
    ends.0.set_nodelay(true)?;
    ends.1.set_nodelay(true)?;
    Ok(ends)
}

impl Shortcut {
    pub fn open(self) -> Result<Ends> {
        let (workload, accepted) = connection()?;
        let ends = if self == Self::None {
            Ends { workload, proxy: accepted, _map: None }
        } else {
            let (upstream, proxy) = connection()?;
            let map = match self {
                Self::SkSkb => self.join(&accepted, &upstream),
                _ => self.join(&workload, &proxy),
            };
            // All that is left for the relay to do is to pass the end of the stream on.
            thread::spawn(move || {
                while (&accepted)
                    .read(&mut [0])
                    .is_err_and(|e| e.raw_os_error() == Some(libc::EAGAIN))
                {}
                let _ = upstream.shutdown(Shutdown::Write);
                let _ = (&upstream).read(&mut [0]);
            });
            Ends { workload, proxy, _map: Some(map.context("cannot set a socket map up")?) }
        };
        for end in [&ends.workload, &ends.proxy] {
            end.set_read_timeout(Some(SILENCE))?;
            end.set_write_timeout(Some(SILENCE))?;
        }
        Ok(ends)
    }

    /// Makes a map in which each socket's port finds the other, with a program that redirects by it.
    fn join(self, one: &TcpStream, other: &TcpStream) -> Result<Object> {
        // The program's type and hook, where its context has `local_port`, the helper and its flags.
        let (kind, hook, port_at, helper, flags) =
            if self == Self::SkSkb { (14, 5, 136, 52, 0) } else { (16, 7, 64, 60, 1) };
        // SAFETY: each command gets addresses of locals that have the sizes it reads.
        unsafe {
            let map = Object::open(MAP_CREATE, &[pair(SOCKMAP, 4), pair(4, 1 << 16)])?;
            let code = [
                instruction(0x61, 3, 1, port_at, 0), // r3 = context.local_port
                instruction(0x18, 2, 1, 0, map.number()), // r2 = map
                0,
                instruction(0xb7, 4, 0, 0, flags),  // r4 = flags
                instruction(0x85, 0, 0, 0, helper), // r0 = redirect(context, r2, r3, r4)
                instruction(0x95, 0, 0, 0, 0),      // return r0
            ];
            let load = [pair(kind, code.len() as u32), code.as_ptr() as u64, c"".as_ptr() as u64];
            let program = Object::open(PROG_LOAD, &load)?;
            call(PROG_ATTACH, &[pair(map.number(), program.number()), pair(hook, 0)])?;
            for (from, to) in [(one, other), (other, one)] {
                let (port, socket) = (u32::from(from.local_addr()?.port()), to.as_raw_fd());
                let entry =
                    [pair(map.number(), 0), &raw const port as u64, &raw const socket as u64];
                call(MAP_UPDATE_ELEM, &entry)?;
            }
            Ok(map)
        }
    }
}

/// For a little-endian machine.
fn instruction(code: u8, to: u8, from: u8, offset: u8, immediate: u32) -> u64 {
    pair(u32::from_le_bytes([code, from << 4 | to, offset, 0]), immediate)
}
