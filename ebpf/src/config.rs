//! What the agent tells the programs about a sandbox, and about the running kernel.

use bytemuck::{Pod, Zeroable};

use crate::{Address, Endpoint, Port};

pub const MAX_OWN_ADDRESSES: usize = 8;
pub const MAX_UID_RANGES: usize = 16;
pub const MAX_PATH_DEPTH: usize = 12;

/// One component of a path, padded with at least one zero byte.
pub type PathComponent = [u64; 8];

/// Bits of [`Config::flags`].
pub mod flag {
    /// Report, and change nothing.
    pub const AUDIT: u32 = 1;
    /// TCP that no rule matches goes to the relay.
    pub const REDIRECT: u32 = 1 << 1;
    /// TCP to a synthetic address goes to the relay.
    pub const RELAY_NAMES: u32 = 1 << 2;
    /// Port 53 on loopback is left alone.
    pub const LOOPBACK_DNS: u32 = 1 << 3;
    /// Nothing leaves, not even from the proxy.
    pub const QUARANTINE: u32 = 1 << 4;
    /// The sandbox can rewrite its own packets, so a datagram must match a rule as it leaves.
    pub const REWRITES_PACKETS: u32 = 1 << 5;
    /// The proxy has not started, and the kernel recognises it at its first dial: see [`super::Proxy`].
    pub const AWAIT_PROXY: u32 = 1 << 6;
    /// The guard is attached, so a connection is inbound only if its SYN was seen to go in.
    pub const GUARDED: u32 = 1 << 7;
    /// The sandbox needs the guard, which is not attached yet.
    pub const AWAIT_GUARD: u32 = 1 << 8;
    /// The sandbox has a kernel of its own, so the guard judges its frames by the rules.
    pub const FENCED: u32 = 1 << 9;
    /// The guard only counts what it would drop. Set in an interface's copy of the configuration.
    pub const MONITORED: u32 = 1 << 10;
    /// A rule may cover a name, so the connect hook looks for a [`crate::Name`].
    pub const NAMES: u32 = 1 << 11;
    /// The kernel checks ClientHellos. Without this, a `tls` rule's connections go to the relay.
    pub const CHECKS_HELLOS: u32 = 1 << 13;
    /// The proxy believes a header that names the sandbox, so the workload may not dial its port.
    pub const IDENTIFY: u32 = 1 << 14;
    /// A redirected `connect` returns only once the proxy or the relay has agreed.
    pub const CONFIRM: u32 = 1 << 15;
    /// As [`IDENTIFY`], on the sandbox's own addresses too, because the proxy is on one of them.
    pub const IDENTIFY_INSIDE: u32 = 1 << 16;
    /// The fence sends DNS and redirected TCP to the agent, through a [`crate::Gateway`].
    pub const GATEWAY: u32 = 1 << 17;
    /// A rule has [`crate::RuleLimits`].
    pub const RULE_LIMITS: u32 = 1 << 20;
    /// The whole sandbox has a [`crate::Budget`].
    pub const SANDBOX_BUDGET: u32 = 1 << 21;
    /// Either of those two.
    pub const LIMITS: u32 = RULE_LIMITS | SANDBOX_BUDGET;
}

/// Everything about one sandbox. It lives in the cgroup's storage, which the kernel swaps whole, so
/// a program sees the old rules or the new ones and never a mix. All zeroes deny everything.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
pub struct Config {
    /// The id of the sandbox's cgroup.
    pub sandbox: u64,
    /// The cookie of the network namespace that the listeners are in.
    pub netns: u64,
    pub flags: u32,
    /// Changes with the rules, so that open flows are judged again. Never zero.
    pub generation: u32,
    pub ruleset: u32,
    /// The sandbox's index in the counters map.
    pub slot: u32,
    pub listeners: Listeners,
    /// An IPv4 network and its mask, in network order.
    pub synthetic_net: u32,
    pub synthetic_mask: u32,
    pub own_count: u32,
    pub uid_count: u32,
    /// The sources of the default routes come first, and the link-local addresses last.
    pub own: [Address; MAX_OWN_ADDRESSES],
    pub uids: [UidRange; MAX_UID_RANGES],
    /// Changes with the rules, which invalidates every [`crate::Host`]. Zero means relay only.
    pub tunnel_key: u32,
    pub proxy: Proxy,
}

impl Config {
    #[inline(always)]
    pub const fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    #[inline(always)]
    pub const fn is_synthetic(&self, address: &Address) -> bool {
        address.is_v4() && address.0[3] & self.synthetic_mask == self.synthetic_net
    }
}

/// The agent's ports in the sandbox, on `127.0.0.1` and on `::1`. A port is zero if none listens.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
pub struct Listeners {
    /// Takes every redirected TCP connection, DNS included.
    pub tcp4: Port,
    pub tcp6: Port,
    pub udp4: Port,
    pub udp6: Port,
    /// Changes with the rules, which invalidates every [`crate::DnsEntry`]. Zero means that only the
    /// agent answers DNS.
    pub dns_key: u32,
}

/// One line of a UID map.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct UidRange {
    pub container: u32,
    pub host: u32,
    pub count: u32,
}

/// The one exempt process.
///
/// The agent cannot always see a process before its first dial. So under [`flag::AWAIT_PROXY`] the
/// kernel recognises PID 1 of a PID namespace that a runtime made directly below the node's, and writes
/// `pid` and `started` itself.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
pub struct Proxy {
    /// When the process started, in the ticks of `/proc/PID/stat`. It detects a reused PID.
    pub started: u64,
    /// The cgroup that an awaited proxy starts in. Zero means any in the sandbox.
    pub cgroup: u64,
    /// The PID in the agent's namespace, or zero if nobody is exempt.
    pub pid: u32,
    pub address: Endpoint,
    /// How many components `executable` has. Zero accepts any file.
    pub depth: u32,
    /// The sandbox's interface that has the tunnel program, for a proxy outside. Zero if none has.
    pub interface: u32,
    /// The file that the process must be running, from its name up to the root.
    pub executable: [PathComponent; MAX_PATH_DEPTH],
}

/// Byte offsets into the running kernel's structures, which the agent reads from its BTF.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct KernelLayout {
    /// The inode number of the agent's PID namespace, in which every PID is given.
    pub pid_namespace: u32,
    pub task_leader: u32,
    pub task_pid: u32,
    pub task_started: u32,
    pub task_mm: u32,
    pub task_fs: u32,
    pub pid_level: u32,
    pub pid_numbers: u32,
    pub upid_size: u32,
    pub upid_ns: u32,
    pub pidns_inode: u32,
    pub pidns_userns: u32,
    pub userns_owner: u32,
    /// How many lines the UID map has, and the first of them.
    pub userns_uid_lines: u32,
    pub userns_first_uid_line: u32,
    pub mm_exe: u32,
    pub file_path: u32,
    pub fs_root: u32,
    pub dentry_parent: u32,
    pub dentry_name: u32,
    pub mount_vfs: u32,
    pub mount_root: u32,
    pub mount_parent: u32,
    pub mount_point: u32,
    /// Which bit of a socket's third 64-bit word is `IPV6_V6ONLY`.
    pub sock_v6only_bit: u32,
    /// Where a TCP socket points to its TCP-MD5 keys and its TCP-AO keys. Zero if the kernel has none.
    pub tcp_md5_keys: u32,
    pub tcp_ao_keys: u32,
    pub tcp_write_seq: u32,
    pub skb_head: u32,
    pub skb_end: u32,
    pub shared_info_flags: u32,
    pub skb_device: u32,
    pub skb_mac_header: u32,
    /// Where `csum_start` and `csum_offset` are, and the first of the two bits of `ip_summed`.
    pub skb_checksum: u32,
    pub skb_summed_bit: u32,
    pub device_net: u32,
    pub net_cookie: u32,
    /// One if the programs can read `CLOCK_TAI`, as they can from Linux 6.1.
    pub has_tai_clock: u32,
}
