//! `lab-probe SOCKET` makes socket calls for whoever connects to the Unix socket `SOCKET`.
//!
//! It takes a command a line, and answers `ok VALUE`, `errno NUMBER` or `error MESSAGE`. Data is
//! in hexadecimal. Commands act on the current socket, which `socket` replaces.
//! `accept` sets the listener aside.
//!
//! | Command | Does |
//! | --- | --- |
//! | `socket KIND 4\|6` | `tcp`, `udp`, `mptcp`, `sctp`, `udplite`, `ping` or `raw` |
//! | `packet-socket INTERFACE` | a socket on which `send` writes whole frames |
//! | `keep`, `take` | sets the current socket aside; brings back the last one set aside |
//! | `close`, `shutdown`, `disconnect` | closes; ends writing; connects to `AF_UNSPEC` |
//! | `bind ADDRESS`, `listen`, `accept`, `local`, `peer` | the calls of those names |
//! | `connect ADDRESS [HOW]` | `nonblocking`, `uring`, or `deferred` for `TCP_FASTOPEN_CONNECT` |
//! | `send DATA`, `send-to ADDRESS DATA`, `fast-open ADDRESS DATA` | sends |
//! | `send DATA HOW` | `sendmmsg`, `uring`, `control` with a control message, or `more` to cork |
//! | `blocking true\|false`, `error` | sets the mode; takes the pending error |
//! | `wait in\|out` | waits for that readiness, and tells every event that `poll` reports |
//! | `receive`, `receive-from` | reads once |
//! | `upload BYTES`, `download` | writes the lab's pattern; checks it to the end of the stream |
//! | `timeout MILLISECONDS` | limits the current socket's calls |
//! | `option LEVEL NAME [DATA]` | `setsockopt` by number, or `getsockopt` of an integer |
//! | `resolve NAME` | asks the C library for an IPv4 address |
//! | `thread COMMAND...` | runs a command on a new thread |
//! | `pid`, `user UID` | tells its process id; changes user |
//! | `fork SOCKET [PID]` | starts a child probe with the same sockets, and a chosen process id |
//! | `exec PROGRAM ARGUMENT...` | becomes another program, without answering |

mod calls;

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, SocketAddr, ToSocketAddrs};
use std::os::unix::net::UnixListener;
use std::os::unix::process::CommandExt;
use std::process::{self, Command};
use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result, anyhow, bail};
use culvert_tests::pattern;
use data_encoding::HEXLOWER;
use nix::errno::Errno;
use nix::unistd::setuid;
use socket2::{SockAddr, Socket};

fn main() -> Result<()> {
    serve(&env::args().nth(1).context("usage: lab-probe SOCKET")?, &mut Sockets::default())
}

fn serve(path: &str, sockets: &mut Sockets) -> Result<()> {
    let (control, _) = UnixListener::bind(path)?.accept()?;
    for line in BufReader::new(&control).lines() {
        let answer = match sockets.obey(&line?.split(' ').collect::<Vec<_>>()) {
            Ok(value) => format!("ok {value}\n"),
            Err(error) => match error_number(&error) {
                Some(number) => format!("errno {number}\n"),
                None => format!("error {error:#}\n"),
            },
        };
        (&control).write_all(answer.as_bytes())?;
    }
    Ok(())
}

fn error_number(error: &anyhow::Error) -> Option<i32> {
    let from_std = error.downcast_ref().and_then(io::Error::raw_os_error);
    from_std.or(error.downcast_ref::<Errno>().map(|&errno| errno as i32))
}

#[derive(Default)]
struct Sockets {
    current: Option<Socket>,
    kept: Vec<Socket>,
}

impl Sockets {
    fn obey(&mut self, command: &[&str]) -> Result<String> {
        match *command {
            ["socket", kind, family] => self.current = Some(calls::socket(kind, family)?),
            ["packet-socket", name] => self.current = Some(calls::packet_socket(name)?),
            ["accept"] => {
                let (accepted, _) = self.socket()?.accept()?;
                self.kept.extend(self.current.replace(accepted));
            }
            ["keep"] => self.kept.extend(self.current.take()),
            ["take"] => self.current = self.kept.pop(),
            ["close"] => self.current = None,
            ["resolve", name] => return resolve(name),
            ["pid"] => return Ok(process::id().to_string()),
            ["user", uid] => setuid(uid.parse::<u32>()?.into())?,
            ["fork", path] => self.fork(path, None)?,
            ["fork", path, pid] => self.fork(path, Some(pid.parse()?))?,
            ["exec", program, ref words @ ..] => Err(Command::new(program).args(words).exec())?,
            ["thread", ref command @ ..] => {
                let joined = thread::scope(|scope| scope.spawn(|| self.obey(command)).join());
                return joined.map_err(|_| anyhow!("the thread panicked"))?;
            }
            _ => return act(self.socket()?, command),
        }
        Ok(String::new())
    }

    fn fork(&mut self, path: &str, pid: Option<libc::pid_t>) -> Result<()> {
        if calls::fork(pid)? == 0 {
            process::exit(serve(path, self).is_err().into());
        }
        Ok(())
    }

    fn socket(&self) -> Result<&Socket> {
        self.current.as_ref().context("no current socket")
    }
}

fn act(mut socket: &Socket, command: &[&str]) -> Result<String> {
    let bytes = |data: &str| HEXLOWER.decode(data.as_bytes());
    match *command {
        ["bind", local] => socket.bind(&address(local)?)?,
        ["listen"] => socket.listen(128)?,
        ["connect", peer] => socket.connect(&address(peer)?)?,
        ["connect", peer, how] => calls::connect(socket, &address(peer)?, how)?,
        ["disconnect"] => calls::disconnect(socket)?,
        ["shutdown"] => socket.shutdown(Shutdown::Write)?,
        ["timeout", ms] => calls::limit(socket, Duration::from_millis(ms.parse()?))?,
        ["option", level, name, data] => {
            calls::set_option(socket, level.parse()?, name.parse()?, &bytes(data)?)?;
        }
        ["send", data] => socket.write_all(&bytes(data)?)?,
        ["send", data, how] => calls::send(socket, &bytes(data)?, how)?,
        ["option", level, name] => {
            return Ok(calls::option(socket, level.parse()?, name.parse()?)?.to_string());
        }
        ["blocking", is] => socket.set_nonblocking(!is.parse::<bool>()?)?,
        ["error"] => socket.take_error()?.map_or(Ok(()), Err)?,
        ["wait", direction] => return calls::wait(socket, direction),
        ["send-to", peer, data] => drop(socket.send_to(&bytes(data)?, &address(peer)?)?),
        ["fast-open", peer, data] => {
            socket.send_to_with_flags(&bytes(data)?, &address(peer)?, libc::MSG_FASTOPEN)?;
        }
        ["upload", total] => pattern::write(socket, total.parse()?, drop)?,
        ["download"] => return Ok(pattern::verify(socket)?.to_string()),
        ["local"] => return printed(&socket.local_addr()?),
        ["peer"] => return printed(&socket.peer_addr()?),
        ["receive"] => return Ok(HEXLOWER.encode(&calls::receive(socket)?.0)),
        ["receive-from"] => {
            let (data, source) = calls::receive(socket)?;
            return Ok(format!("{} {}", printed(&source)?, HEXLOWER.encode(&data)));
        }
        _ => bail!("unknown command {command:?}"),
    }
    Ok(String::new())
}

fn address(text: &str) -> Result<SockAddr> {
    Ok(text.parse::<SocketAddr>()?.into())
}

fn printed(address: &SockAddr) -> Result<String> {
    Ok(address.as_socket().context("not an IP address")?.to_string())
}

fn resolve(name: &str) -> Result<String> {
    let mut found = (name, 0).to_socket_addrs().into_iter().flatten();
    Ok(found.find(SocketAddr::is_ipv4).ok_or(Errno::ENOENT)?.ip().to_string())
}
