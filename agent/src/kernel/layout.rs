//! Finds the fields that the programs read in the running kernel's structures.

use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result};
use aya::programs::ProgramType;
use aya::sys::{BpfHelper, is_helper_supported};
use culvert_ebpf::KernelLayout;

use super::btf::{Btf, Record};

const VMLINUX: &str = "/sys/kernel/btf/vmlinux";

pub(crate) fn read() -> Result<KernelLayout> {
    let bytes = std::fs::read(VMLINUX).with_context(|| {
        format!("cannot read {VMLINUX}: use a kernel built with CONFIG_DEBUG_INFO_BTF")
    })?;
    let btf = Btf::parse(&bytes).with_context(|| format!("cannot parse {VMLINUX}"))?;
    let bit = |parent: &str, member: &str| {
        let bit = btf.structs(parent).find_map(|found| found.bit(member));
        bit.with_context(|| format!("this kernel's `struct {parent}` has no `{member}`"))
    };
    let at = |parent, member| bit(parent, member).map(|bit| bit / 8);
    let upid = btf.structs("upid").find_map(Record::size);
    let has_tai_clock =
        is_helper_supported(ProgramType::SchedClassifier, BpfHelper::BPF_FUNC_ktime_get_tai_ns)
            .unwrap_or(false);
    Ok(KernelLayout {
        pid_namespace: std::fs::metadata("/proc/self/ns/pid")?.ino().try_into()?,
        task_leader: at("task_struct", "group_leader")?,
        task_pid: at("task_struct", "thread_pid")?,
        task_started: at("task_struct", "start_boottime")?,
        task_mm: at("task_struct", "mm")?,
        task_fs: at("task_struct", "fs")?,
        pid_level: at("pid", "level")?,
        pid_numbers: at("pid", "numbers")?,
        upid_size: upid.context("this kernel has no `struct upid`")?,
        upid_ns: at("upid", "ns")?,
        pidns_inode: at("pid_namespace", "ns")? + at("ns_common", "inum")?,
        pidns_userns: at("pid_namespace", "user_ns")?,
        userns_owner: at("user_namespace", "owner")?,
        userns_uid_lines: at("user_namespace", "uid_map")? + at("uid_gid_map", "nr_extents")?,
        userns_first_uid_line: at("user_namespace", "uid_map")? + at("uid_gid_map", "extent")?,
        mm_exe: at("mm_struct", "exe_file")?,
        file_path: at("file", "f_path")?,
        fs_root: at("fs_struct", "root")?,
        dentry_parent: at("dentry", "d_parent")?,
        dentry_name: at("dentry", "d_name")? + at("qstr", "name")?,
        mount_vfs: at("mount", "mnt")?,
        mount_root: at("mount", "mnt")? + at("vfsmount", "mnt_root")?,
        mount_parent: at("mount", "mnt_parent")?,
        mount_point: at("mount", "mnt_mountpoint")?,
        tcp_md5_keys: at("tcp_sock", "md5sig_info").unwrap_or(0),
        tcp_ao_keys: at("tcp_sock", "ao_info").unwrap_or(0),
        tcp_write_seq: at("tcp_sock", "write_seq")?,
        skb_head: at("sk_buff", "head")?,
        skb_end: at("sk_buff", "end")?,
        shared_info_flags: at("skb_shared_info", "flags")?,
        skb_device: at("sk_buff", "dev")?,
        skb_mac_header: at("sk_buff", "mac_header")?,
        skb_checksum: at("sk_buff", "csum_start")?,
        skb_summed_bit: bit("sk_buff", "ip_summed")?,
        device_net: at("net_device", "nd_net")?,
        net_cookie: at("net", "net_cookie")?,
        has_tai_clock: has_tai_clock.into(),
        sock_v6only_bit: v6only_bit(&btf).context("this kernel has moved `skc_ipv6only`")?,
    })
}

/// The verifier allows no arithmetic on a socket pointer, so the programs read a fixed word.
fn v6only_bit(btf: &Btf<'_>) -> Option<u32> {
    let bit = btf.structs("sock_common").next()?.bit("skc_ipv6only")?;
    bit.checked_sub(128).filter(|&bit| bit < 64)
}
