//! Network namespaces: making sockets inside one, and listing its addresses.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{LazyLock, OnceLock};

use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::socket::NetlinkAddr;
use nix::sys::statfs::NSFS_MAGIC;
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;

use super::folder::{is_on, numbered};
use super::readable::{Owner, Readable, readable};

/// The namespace that the agent started in, which is the node's.
static HOME: LazyLock<io::Result<Netns>> =
    LazyLock::new(|| Netns::open(Path::new("/proc/thread-self/ns/net")));

/// Addresses that are reserved for documentation, so that only a default route leads to them.
const DISTANT: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1)),
];

fn home() -> io::Result<&'static Netns> {
    HOME.as_ref().map_err(|error| io::Error::new(error.kind(), error.to_string()))
}

#[derive(Debug)]
pub(crate) struct Netns {
    file: File,
    inode: u64,
    cookie: OnceLock<u64>,
}

impl Netns {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Self::new(File::open(path)?)
    }

    fn new(file: File) -> io::Result<Self> {
        Ok(Self { inode: file.metadata()?.ino(), file, cookie: OnceLock::new() })
    }

    /// Makes an empty namespace, which lasts while this handle or a socket inside it does.
    pub(crate) fn create() -> io::Result<Self> {
        home()?.enter(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            Self::open(Path::new("/proc/thread-self/ns/net"))
        })
    }

    /// The namespace that a socket is in.
    pub(crate) fn of(socket: &impl AsRawFd) -> io::Result<Self> {
        const SIOCGSKNS: u16 = 0x894c;
        // SAFETY: this request takes no argument.
        let fd = nix::errno::Errno::result(unsafe {
            libc::ioctl(socket.as_raw_fd(), SIOCGSKNS.into())
        })?;
        // SAFETY: the kernel has returned a new descriptor, which nothing else owns.
        Self::new(unsafe { File::from_raw_fd(fd) })
    }

    /// The node's network namespace.
    pub(crate) fn home() -> io::Result<Self> {
        let home = home()?;
        Ok(Self { file: home.file.try_clone()?, inode: home.inode, cookie: home.cookie()?.into() })
    }

    /// The namespace with this cookie, if a process is in it.
    pub(crate) fn find(cookie: u64) -> Option<Self> {
        Self::all().find(|(its, _)| *its == cookie).map(|(_, netns)| netns)
    }

    /// As [`Netns::find`], but it also finds a namespace that no process is in, if one has it
    /// mounted in `/run/netns`. Substrate's gateway namespaces hold only sockets.
    pub(crate) fn find_even_if_empty(cookie: u64) -> Option<Self> {
        let mut seen = std::collections::HashSet::new();
        let mounted = |pid: u32| {
            let is_new = seen.insert(std::fs::read_link(format!("/proc/{pid}/ns/mnt")).ok()?);
            let table = File::open(format!("/proc/{pid}/mounts")).ok().filter(|_| is_new)?;
            BufReader::new(table).split(b'\n').map_while(Result::ok).find_map(|line| {
                let line = str::from_utf8(&line).ok()?;
                let name = line.strip_prefix("nsfs /run/netns/")?.split(' ').next()?;
                let path = format!("/proc/{pid}/root/run/netns/{name}");
                let netns = Self::is_one(path.as_ref()).then(|| Self::open(path.as_ref()))?.ok()?;
                (netns.cookie().ok()? == cookie).then_some(netns)
            })
        };
        let pids = || numbered(Path::new("/proc"), "").into_iter();
        Self::find(cookie).or_else(|| pids().find_map(mounted))
    }

    /// The cookie and the handle of each namespace that a process is in.
    pub(crate) fn all() -> impl Iterator<Item = (u64, Self)> {
        let mut seen = std::collections::HashSet::new();
        let pids = numbered::<u32>(Path::new("/proc"), "").into_iter();
        let theirs = pids.map(|pid| Self::open(Path::new(&format!("/proc/{pid}/ns/net"))));
        let all = std::iter::once(Self::home()).chain(theirs).flatten();
        all.filter(move |netns| seen.insert(netns.inode))
            .filter_map(|netns| Some((netns.cookie().ok()?, netns)))
    }

    /// The kernel's id for it, which is never reused before a reboot.
    pub(crate) fn cookie(&self) -> io::Result<u64> {
        if let Some(known) = self.cookie.get() {
            return Ok(*known);
        }
        let found = cookie(&self.enter(|| Socket::new(Domain::UNIX, Type::DGRAM, None))?)?;
        Ok(*self.cookie.get_or_init(|| found))
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    /// Whether `path` is a namespace. A runtime leaves a plain file where one was mounted.
    pub(crate) fn is_one(path: &Path) -> bool {
        is_on(path, NSFS_MAGIC)
    }

    /// Whether `path` names this namespace.
    pub(crate) fn is(&self, path: &Path) -> bool {
        path.metadata().is_ok_and(|found| found.ino() == self.inode)
    }

    pub(crate) fn is_the_nodes(&self) -> bool {
        Self::is_home(self.inode)
    }

    /// Whether this is the inode number of the node's namespace.
    pub(crate) fn is_home(inode: u64) -> bool {
        home().is_ok_and(|home| home.inode == inode)
    }

    /// Runs `work` with this thread inside the namespace. A socket stays where it was made.
    pub(crate) fn enter<T>(&self, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        struct Return(&'static File);
        impl Drop for Return {
            fn drop(&mut self) {
                // A thread left inside a sandbox would open other sandboxes' sockets there. The
                // pinned programs keep enforcing while the agent restarts.
                if setns(self.0, CloneFlags::CLONE_NEWNET).is_err() {
                    std::process::abort();
                }
            }
        }
        let home = &home()?.file;
        setns(&self.file, CloneFlags::CLONE_NEWNET)?;
        let _return = Return(home);
        work()
    }

    /// A non-blocking socket of the family of `address`.
    pub(crate) fn socket(&self, address: SocketAddr, kind: Type) -> io::Result<Socket> {
        self.enter(|| Socket::new(Domain::for_address(address), kind.nonblocking(), None))
    }

    /// Whether a packet socket may be open in it. An unreadable list counts as yes.
    pub(crate) fn has_packet_socket(&self) -> bool {
        // The first line holds the column titles.
        self.has_line("packet", |index, _| index == 1)
    }

    /// Whether a file of `/proc/net` has a line that passes `test`, which also gets its index. A file
    /// that the kernel lacks has none.
    pub(super) fn has_line(&self, name: &str, test: impl Fn(usize, &str) -> bool) -> bool {
        match self.enter(|| File::open(Path::new("/proc/thread-self/net").join(name))) {
            Ok(file) => (BufReader::new(file).lines().enumerate())
                .any(|(index, line)| line.map_or(true, |line| test(index, &line))),
            Err(error) => error.kind() != io::ErrorKind::NotFound,
        }
    }

    /// Its addresses other than loopback. The sources of its default routes come first, and the
    /// link-local ones last.
    pub(crate) fn addresses(&self) -> io::Result<Vec<IpAddr>> {
        let interfaces = self.enter(|| Ok(nix::ifaddrs::getifaddrs()?))?;
        let mut found: Vec<IpAddr> = interfaces
            .filter_map(|interface| {
                let address = interface.address?;
                let v4 = address.as_sockaddr_in().map(|v4| IpAddr::V4(v4.ip()));
                v4.or_else(|| address.as_sockaddr_in6().map(|v6| IpAddr::V6(v6.ip())))
            })
            .filter(|address| !address.is_loopback())
            .collect();
        // The routes are consulted only where a family has several addresses to choose from.
        let choices = |to: &IpAddr| {
            found.iter().filter(|own| own.is_ipv4() == to.is_ipv4() && !is_link_local(own)).count()
        };
        let preferred =
            DISTANT.map(|to| (choices(&to) > 1).then(|| self.source_for(to).ok()).flatten());
        found.sort_by_key(|own| (is_link_local(own), !preferred.contains(&Some(*own)), *own));
        found.dedup();
        Ok(found)
    }

    /// The address that its routes choose as the source for a destination. No packet is sent.
    fn source_for(&self, to: IpAddr) -> io::Result<IpAddr> {
        let to = SocketAddr::new(to, 9);
        let socket = std::net::UdpSocket::from(self.socket(to, Type::DGRAM)?);
        socket.connect(to)?;
        Ok(socket.local_addr()?.ip())
    }
}

/// Tells when a namespace's interfaces or addresses change.
pub(crate) struct Changes(Readable<Socket>);

impl Changes {
    pub(crate) fn of(netns: &Netns) -> io::Result<Self> {
        let (domain, kind) = (Domain::from(libc::AF_NETLINK), Type::DGRAM.nonblocking());
        let socket = netns.enter(|| Socket::new(domain, kind, Some(libc::NETLINK_ROUTE.into())))?;
        let groups = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
        nix::sys::socket::bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups as u32))?;
        readable(socket).map(Self)
    }

    pub(crate) async fn next(&self) {
        // A sandbox can send an endless stream of changes, so other tasks run first.
        tokio::task::yield_now().await;
        // The message's content is not needed. An error means that messages were lost, so it also
        // counts as a change.
        let discard = |socket: &Owner<Socket>| io::Read::read(&mut &socket.0, &mut [0; 1]);
        let _ = self.0.async_io(Interest::READABLE, discard).await;
    }
}

pub(crate) fn is_link_local(address: &IpAddr) -> bool {
    matches!(address, IpAddr::V6(v6) if v6.is_unicast_link_local())
}

/// The kernel's id for the namespace that a socket is in.
pub(crate) fn cookie(socket: &impl AsRawFd) -> io::Result<u64> {
    let (mut cookie, mut length) = (0_u64, 8);
    let (fd, into) = (socket.as_raw_fd(), (&raw mut cookie).cast());
    // SAFETY: the kernel writes at most `length` bytes to `cookie`.
    let result =
        unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_NETNS_COOKIE, into, &mut length) };
    if result == 0 { Ok(cookie) } else { Err(io::Error::last_os_error()) }
}
