//! Why the agent does not use socket maps: what they would gain, and what they would break.
//!
//! No agent runs here. The client and the proxy are threads, in a network namespace of their own.

mod shortcut;

use std::io::{self, Read, Seek, Write};
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsRawFd;
use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow};
use culvert_tests::Namespace;
use culvert_tests::network::ORIGIN;
use nix::errno::Errno;
use nix::fcntl::{SpliceFFlags, splice};

use crate::comparison::{Comparison, Rounds};
use crate::peers::{ECHO, echo, timed};
use crate::report::{Report, figure, spread, table};
use crate::testbed::Testbed;
use shortcut::{Ends, Shortcut};

const SHORTCUTS: [Shortcut; 3] = [Shortcut::None, Shortcut::SkSkb, Shortcut::SkMsg];
const CONTEST: Comparison = Comparison { lasts: Duration::from_secs(3), pace: Duration::ZERO };
const BLOCK: usize = 64 << 10;
/// How much is offered to a reader that does not read.
const FLOOD: usize = 128 << 20;
const CLOSES: usize = 20;

type Condition = fn(Shortcut) -> Result<String>;

const CONDITIONS: [(&str, Condition); 5] = [
    ("MiB taken for a stalled reader, of 128", back_pressure),
    ("uploads cut short by their half-close, of 20", half_close),
    ("`FIONREAD` with 5 bytes waiting", fionread),
    ("bytes that `splice` reads, of 5", spliced),
    ("bytes that `sendfile` delivers, of 65536", sendfile),
];

pub fn run(_: &mut Report) -> Result<()> {
    let (testbed, network) = (Testbed::new()?, Namespace::network()?);
    testbed.lab.connect(&network)?;
    let rows = network.enter(|| {
        let rounds: [Rounds; 3] = CONTEST.run(|index| round_trips(SHORTCUTS[index]))?;
        let row = |name: &str, [a, b, c]: [String; 3]| [name.into(), a, b, c];
        let mut rows = vec![
            row(
                "round trip, median µs",
                rounds.each_ref().map(|own| figure(own.samples().median())),
            ),
            row("ratio (middle half)", rounds.each_ref().map(|own| spread(&own.over(&rounds[0])))),
        ];
        for (name, condition) in CONDITIONS {
            let [a, b, c] = SHORTCUTS.map(condition);
            rows.push(row(name, [a?, b?, c?]));
        }
        Ok(rows)
    })?;
    table("Socket maps", ["", "cooperative", "`sk_skb`", "`sk_msg`"], rows);
    Ok(())
}

fn round_trips(shortcut: Shortcut) -> Result<Vec<f64>> {
    const TRIPS: usize = 100;
    let (ends, origin) = (shortcut.open()?, TcpStream::connect(ORIGIN.v4(ECHO))?);
    thread::scope(|scope| {
        scope.spawn(|| {
            (0..TRIPS).try_for_each(|_| {
                let mut byte = [0];
                (&ends.proxy).read_exact(&mut byte)?;
                echo(&origin, &mut byte)?;
                anyhow::Ok((&ends.proxy).write_all(&byte)?)
            })
        });
        (0..TRIPS).map(|_| timed(|| echo(&ends.workload, &mut [0]))).collect()
    })
}

/// Writes until `size` bytes are taken or the socket stalls, and returns how many were.
fn offer(mut to: &TcpStream, size: usize) -> usize {
    let mut sent = 0;
    while sent < size
        && let Ok(length) = to.write(&[0; BLOCK][..BLOCK.min(size - sent)])
    {
        sent += length;
    }
    sent
}

/// Reads until the stream ends or falls silent, and returns how many bytes came.
fn drain(mut from: &TcpStream) -> usize {
    let (mut buffer, mut total) = ([0; BLOCK], 0);
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        total += length;
    }
    total
}

fn back_pressure(shortcut: Shortcut) -> Result<String> {
    let ends = shortcut.open()?;
    Ok((offer(&ends.workload, FLOOD) >> 20).to_string())
}

fn half_close(shortcut: Shortcut) -> Result<String> {
    let mut short = 0;
    for _ in 0..CLOSES {
        let ends = shortcut.open()?;
        short += thread::scope(|scope| {
            let reader = scope.spawn(|| drain(&ends.proxy));
            let sent = offer(&ends.workload, 4 << 20);
            ends.workload.shutdown(Shutdown::Write)?;
            let received = reader.join().map_err(|_| anyhow!("the reader panicked"))?;
            anyhow::Ok(usize::from(received < sent))
        })?;
    }
    Ok(short.to_string())
}

/// A path on which five bytes wait for the workload.
fn with_five_bytes(shortcut: Shortcut) -> Result<Ends> {
    let ends = shortcut.open()?;
    (&ends.proxy).write_all(b"hello")?;
    ends.workload.peek(&mut [0])?;
    Ok(ends)
}

fn fionread(shortcut: Shortcut) -> Result<String> {
    let (ends, mut waiting) = (with_five_bytes(shortcut)?, 0_i32);
    // SAFETY: this request writes one `int`.
    Errno::result(unsafe { libc::ioctl(ends.workload.as_raw_fd(), libc::FIONREAD, &mut waiting) })?;
    Ok(waiting.to_string())
}

fn spliced(shortcut: Shortcut) -> Result<String> {
    let (ends, (_output, input)) = (with_five_bytes(shortcut)?, io::pipe()?);
    match splice(&ends.workload, None, &input, None, BLOCK, SpliceFFlags::empty()) {
        Err(Errno::EAGAIN) => Ok("0".into()),
        moved => Ok(moved?.to_string()),
    }
}

fn sendfile(shortcut: Shortcut) -> Result<String> {
    let (ends, mut file) = (shortcut.open()?, tempfile::tempfile()?);
    file.write_all(&[0; BLOCK])?;
    file.rewind()?;
    nix::sys::sendfile::sendfile(&ends.workload, &file, None, BLOCK)?;
    Ok(drain(&ends.proxy).to_string())
}
