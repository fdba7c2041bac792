//! Tries the kernel's features, in a network namespace that has only loopback.

use std::io::{self, Read};
use std::net::{Ipv4Addr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::sched::{CloneFlags, unshare};

use super::{Finding, Health, self_test};
use crate::cli::run::DetachedMount;
use crate::host::netns::{self, Netns};
use crate::host::process::Process;
use crate::host::{lockdown, sockets};
use crate::kernel::{Datapath, Pins};

const NEWER: &str = "use Linux 5.14 or later";

pub(crate) fn examine(cgroup_root: &Path) -> Vec<Finding> {
    if let Err(error) = isolate() {
        let remedy = "use a kernel with CONFIG_NET_NS, and raise user.max_net_namespaces";
        let finding = Finding::new("namespaces", Health::Failed, format!("{error:#}"));
        return vec![finding.with_remedy(remedy)];
    }
    let mut findings = vec![
        Finding::of("socket cookies", cookies(), Health::Failed).with_remedy(NEWER),
        Finding::of("descriptors", descriptors(), Health::Warning).with_remedy(
            "allow pidfd_getfd, or a proxy that is already running loses its open connections",
        ),
        Finding::of("socket abort", abort(), Health::Warning).with_remedy(
            "use a kernel with CONFIG_INET_DIAG_DESTROY, or a revoked flow hangs instead of failing",
        ),
    ];
    findings.extend(verifier());
    findings.push(match findings.iter().any(|finding| finding.health == Health::Failed) {
        true => Finding::new("self-test", Health::Skipped, "the kernel lacks what it needs"),
        false => self_test::run(cgroup_root),
    });
    findings
}

/// Loads the programs. If the kernel refuses them under lockdown, that is a finding of its own.
fn verifier() -> Vec<Finding> {
    let loaded = programs();
    if loaded.is_err() && lockdown::is_confidentiality() {
        return vec![
            Finding::new("lockdown", Health::Failed, lockdown::CAUSE).with_remedy(lockdown::REMEDY),
            Finding::new("programs", Health::Failed, "the kernel refuses them under lockdown"),
        ];
    }
    vec![Finding::of("programs", loaded, Health::Failed).with_remedy(
        "use Linux 5.14 or later with CONFIG_CGROUP_BPF and CONFIG_DEBUG_INFO_BTF, and no seccomp, \
         SELinux or lockdown rule against bpf()",
    )]
}

fn isolate() -> Result<()> {
    unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace")?;
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
    // SAFETY: all zeroes are a valid `ifreq`, and the kernel reads no more than one.
    let raised = unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        request.ifr_name[..2].copy_from_slice(&b"lo".map(|byte| byte as libc::c_char));
        request.ifr_ifru.ifru_flags = libc::IFF_UP as libc::c_short;
        libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as _, &request)
    };
    Errno::result(raised).map(drop).context("cannot bring loopback up")
}

fn cookies() -> Result<&'static str> {
    netns::cookie(&UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?).context("SO_NETNS_COOKIE")?;
    Ok("a socket names its network namespace")
}

fn descriptors() -> Result<&'static str> {
    let own = Process::find(std::process::id()).context("/proc is not mounted")?;
    let (pipe, _) = io::pipe()?;
    own.borrow_descriptor(pipe.as_raw_fd()).context("pidfd_getfd")?;
    Ok("a running proxy's sockets can be exempted")
}

fn abort() -> Result<&'static str> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let mut stream = TcpStream::connect(listener.local_addr()?)?;
    let here = Netns::open("/proc/thread-self/ns/net".as_ref())?;
    sockets::abort(&here, stream.local_addr()?, stream.peer_addr()?, sockets::ANY_COOKIE)?;
    stream.set_nonblocking(true)?;
    let aborted =
        stream.read(&mut [0]).is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock);
    ensure!(aborted, "the kernel left the connection open");
    Ok("a revoked flow fails at once")
}

fn programs() -> Result<String> {
    let pins = DetachedMount::new(c"bpf")?;
    let datapath = Datapath::load(Pins::check(&pins.path())?)?;
    Ok(format!("the verifier accepts them all, and the guard uses {}", datapath.guards.hook()))
}
