//! Identifies the calling process, and whether it is the proxy.
//!
//! No helper gives a cgroup program a start time, an executable or a PID in the agent's namespace,
//! so these are read from the kernel's structures. A read that fails yields zero, which exempts
//! nobody.

use core::mem::MaybeUninit;

use aya_ebpf::Global;
use aya_ebpf::bindings::bpf_sock;
use aya_ebpf::helpers::generated as helpers;
use bytemuck::{Pod, Zeroable};
use culvert_ebpf::{
    Caller, Config, KernelLayout, MAX_PATH_DEPTH, PathComponent, Proxy, flag, is_past,
};

use crate::context::barrier;
use crate::mem::blank;

#[unsafe(no_mangle)]
// SAFETY: all zeroes are a valid `KernelLayout`. The loader replaces them.
pub static LAYOUT: Global<KernelLayout> = Global::new(unsafe { core::mem::zeroed() });

macro_rules! layout {
    ($name:ident) => {
        // `Global` is transparent. Reading one field at a time keeps the whole layout off the stack.
        u64::from($crate::context::field!(
            (&raw const $crate::process::LAYOUT).cast::<culvert_ebpf::KernelLayout>().cast_mut(),
            $name
        ))
    };
}
pub(crate) use layout;

/// How deep the agent's own PID namespace may be nested.
const MAX_PID_LEVEL: u64 = 4;
/// How many mounts may lie on the way to the proxy's executable.
const MAX_MOUNTS: usize = 6;
const NANOS_PER_TICK: u64 = 10_000_000;

#[inline(always)]
pub fn read<T: Pod>(base: u64, offset: u64) -> T {
    let mut value = MaybeUninit::<T>::uninit();
    let from = base.wrapping_add(offset) as *const _;
    // SAFETY: the helper checks the address, and fills all of `value`, with zeroes if it fails.
    unsafe {
        helpers::bpf_probe_read_kernel(value.as_mut_ptr().cast(), size_of::<T>() as u32, from);
        value.assume_init()
    }
}

/// Whether a socket has `IPV6_V6ONLY` set, which `bpf_getsockopt` will not tell.
#[inline(always)]
pub fn is_v6only(socket: *mut bpf_sock) -> bool {
    let [_, _, word]: [u64; 3] = read(socket as u64, 0);
    word >> (layout!(sock_v6only_bit) & 63) & 1 != 0
}

/// Whether a TCP socket has keys with which to sign its segments.
#[inline(always)]
pub fn signs_segments(socket: *mut bpf_sock) -> bool {
    // The verifier allows no arithmetic on a socket pointer, so it is made a plain number.
    let base = opaque(socket as u64);
    let has_keys = |offset| offset != 0 && read::<u64>(base, offset) != 0;
    has_keys(layout!(tcp_md5_keys)) || has_keys(layout!(tcp_ao_keys))
}

#[inline(always)]
fn task() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { helpers::bpf_get_current_task() }
}

/// Describes the current process, and says whether it is the sandbox's proxy.
#[inline(always)]
pub fn identify(config: &mut Config, caller: &mut Caller) -> bool {
    // SAFETY: the helpers write at most the 16 bytes of the name.
    unsafe {
        caller.uid = helpers::bpf_get_current_uid_gid() as u32;
        helpers::bpf_get_current_comm(caller.name.as_mut_ptr().cast(), 16);
    }
    let leader: u64 = read(task(), layout!(task_leader));
    let pid: u64 = read(leader, layout!(task_pid));
    let depth = u64::from(read::<u32>(pid, layout!(pid_level)));

    // A process has one number in each namespace from the host's down to its own.
    let mut number = pid + layout!(pid_numbers);
    let mut below = depth;
    caller.pid = 0;
    for _ in 0..MAX_PID_LEVEL {
        let namespace: u64 = read(number, layout!(upid_ns));
        if u64::from(read::<u32>(namespace, layout!(pidns_inode))) == layout!(pid_namespace) {
            caller.pid = read(number, 0);
            break;
        }
        if below == 0 {
            break;
        }
        below -= 1;
        number += layout!(upid_size);
    }
    if caller.pid == 0 {
        return false;
    }

    let awaited = config.has(flag::AWAIT_PROXY) && config.proxy.pid == 0;
    if !awaited && caller.pid != config.proxy.pid {
        return false;
    }
    let started = read::<u64>(leader, layout!(task_started)) / NANOS_PER_TICK;
    if awaited && below == 1 && is_first(&config.proxy, number + layout!(upid_size)) {
        (config.proxy.started, config.proxy.pid) = (started, caller.pid);
    }
    caller.pid == config.proxy.pid && started == config.proxy.started && runs(&config.proxy)
}

/// Whether `number`, the caller's in its own namespace, is that of the awaited first process.
#[inline(always)]
fn is_first(proxy: &Proxy, number: u64) -> bool {
    // SAFETY: the helper has no preconditions.
    let cgroup = unsafe { helpers::bpf_get_current_cgroup_id() };
    // A workload can make a PID namespace only inside a user namespace of its own.
    let users: u64 = read(read(number, layout!(upid_ns)), layout!(pidns_userns));
    read::<u32>(number, 0) == 1
        && (proxy.cgroup == 0 || proxy.cgroup == cgroup)
        && users != 0
        && is_made_by_runtime(users)
}

/// Whether making this user namespace took root on the node. Its owner is then root, or, from
/// containerd 2.3, the first UID of the range that it maps. An unprivileged owner can map only its
/// own UID, and `newuidmap` adds only ranges that begin elsewhere.
#[inline(always)]
fn is_made_by_runtime(users: u64) -> bool {
    let owner: u32 = read(users, layout!(userns_owner));
    let [_, host, count]: [u32; 3] = read(users, layout!(userns_first_uid_line));
    owner == 0 || (read::<u32>(users, layout!(userns_uid_lines)) == 1 && host == owner && count > 1)
}

/// The kernel's `struct path`.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Path {
    mount: u64,
    dentry: u64,
}

/// Whether the current process runs the proxy's executable. This compares paths, not inodes: the
/// file cannot be opened before its container exists, and overlayfs gives it two identities.
#[inline(always)]
fn runs(proxy: &Proxy) -> bool {
    if proxy.depth == 0 {
        return true;
    }
    let root: Path = read(read(task(), layout!(task_fs)), layout!(fs_root));
    let file: u64 = read(read(task(), layout!(task_mm)), layout!(mm_exe));
    let mut at: Path = read(file, layout!(file_path));
    // The walk has no branch but its end, because the verifier follows each one in every step.
    blank!(dentries: [u64; 16]);
    let mut depth = opaque(0);
    let is_root = |at: &Path| barrier(at.mount ^ root.mount) | (at.dentry ^ root.dentry) == 0;
    for _ in 0..MAX_PATH_DEPTH + MAX_MOUNTS {
        if is_root(&at) {
            break;
        }
        let mount = at.mount.wrapping_sub(layout!(mount_vfs));
        // `within` is all ones, unless this is the root of a mount, which has no name of its own.
        let apart = barrier(at.dentry ^ read::<u64>(mount, layout!(mount_root)));
        let within = 0_u64.wrapping_sub(barrier((apart | barrier(apart.wrapping_neg())) >> 63));
        let choose = |inside: u64, outside: u64| outside ^ (barrier(inside ^ outside) & within);
        dentries[depth as usize % 16] = at.dentry;
        depth = opaque(depth.wrapping_sub(within));
        at.dentry =
            read(choose(at.dentry + layout!(dentry_parent), mount + layout!(mount_point)), 0);
        at.mount = choose(at.mount, read::<u64>(mount, layout!(mount_parent)) + layout!(mount_vfs));
    }
    if !is_root(&at) || depth != u64::from(proxy.depth) {
        return false;
    }
    for (index, (dentry, expected)) in dentries.iter().zip(&proxy.executable).enumerate() {
        if is_past(index, &proxy.depth) {
            break;
        }
        if !is_named(*dentry, expected) {
            return false;
        }
    }
    true
}

/// Hides what is known of a value from the verifier, which then merges paths that differ only in it.
#[inline(always)]
pub fn obscure<T: Copy>(value: &mut T) {
    let place = core::ptr::from_mut(value).cast();
    // SAFETY: the helper copies the value onto itself.
    unsafe { helpers::bpf_probe_read_kernel(place, size_of::<T>() as u32, place) };
}

#[inline(always)]
pub fn opaque(mut value: u64) -> u64 {
    obscure(&mut value);
    value
}

#[inline(always)]
fn is_named(dentry: u64, expected: &PathComponent) -> bool {
    // One word longer than `expected`, so that a longer name cannot match by being cut short.
    blank!(name: [u64; 9]);
    let text = read::<u64>(dentry, layout!(dentry_name)) as *const _;
    // SAFETY: the helper checks the address, and writes at most the size of `name`.
    unsafe { helpers::bpf_probe_read_kernel_str(name.as_mut_ptr().cast(), 72, text) };
    let mut difference = 0;
    for index in 0..expected.len() {
        difference = barrier(difference | (name[index] ^ expected[index]));
    }
    difference == 0
}
