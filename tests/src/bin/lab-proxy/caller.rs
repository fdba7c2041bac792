//! Finding the executable at the other end of an accepted connection, the way OpenShell does.

use std::collections::BTreeSet;
use std::fs;
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::path::Path;

use anyhow::{Context, Result, ensure};

const ESTABLISHED: &str = "01";

/// Fails unless an established socket has exactly the connection's two addresses, and every
/// process that holds it runs the same file.
pub fn executable(accepted: &TcpStream) -> Result<String> {
    let (caller, proxy) = (accepted.peer_addr()?, accepted.local_addr()?);
    let tables = fs::read_to_string("/proc/net/tcp")? + &fs::read_to_string("/proc/net/tcp6")?;
    let inode = tables.lines().find_map(|line| inode_if_between(line, caller, proxy));
    let inode = inode.with_context(|| format!("no established socket from {caller} to {proxy}"))?;

    let link = format!("socket:[{inode}]");
    let processes = fs::read_dir("/proc")?.flatten().map(|entry| entry.path());
    let mut executables: BTreeSet<_> = processes
        .filter(|process| holds(process, link.as_ref()))
        .filter_map(|process| fs::read_link(process.join("exe")).ok())
        .collect();
    ensure!(executables.len() <= 1, "{link} is shared by {executables:?}");
    let executable = executables.pop_first().with_context(|| format!("nobody holds {link}"))?;
    Ok(executable.to_string_lossy().into_owned())
}

fn inode_if_between(line: &str, local: SocketAddr, remote: SocketAddr) -> Option<&str> {
    let fields: Vec<_> = line.split_whitespace().collect();
    let is = |field, address: SocketAddr| {
        parse(field) == Some((address.ip().to_canonical(), address.port()))
    };
    match fields[..] {
        [_, from, to, ESTABLISHED, _, _, _, _, _, inode, ..] => {
            (is(from, local) && is(to, remote)).then_some(inode)
        }
        _ => None,
    }
}

/// The kernel prints an address as 32-bit words, each in this machine's byte order.
fn parse(field: &str) -> Option<(IpAddr, u16)> {
    let (address, port) = field.split_once(':')?;
    let mut bytes = Vec::new();
    for start in (0..address.len()).step_by(8) {
        bytes.extend(u32::from_str_radix(address.get(start..start + 8)?, 16).ok()?.to_ne_bytes());
    }
    let v4 = <[u8; 4]>::try_from(&bytes[..]).map(IpAddr::from);
    let address = v4.or_else(|_| <[u8; 16]>::try_from(&bytes[..]).map(IpAddr::from)).ok()?;
    Some((address.to_canonical(), u16::from_str_radix(port, 16).ok()?))
}

fn holds(process: &Path, link: &Path) -> bool {
    let mut descriptors = fs::read_dir(process.join("fd")).into_iter().flatten().flatten();
    descriptors.any(|entry| fs::read_link(entry.path()).is_ok_and(|target| target == link))
}
