//! Finds the fields that the programs read in the running kernel's structures.

use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result, anyhow};
use btf_rs::{Btf, Struct, Type};
use culvert_ebpf::KernelLayout;

const VMLINUX: &str = "/sys/kernel/btf/vmlinux";

pub fn read() -> Result<KernelLayout> {
    let bytes = std::fs::read(VMLINUX).with_context(|| {
        format!("cannot read {VMLINUX}: use a kernel built with CONFIG_DEBUG_INFO_BTF")
    })?;
    let btf =
        Btf::from_bytes(&bytes).map_err(|error| anyhow!("cannot parse {VMLINUX}: {error}"))?;
    let at = |parent: &str, member: &str| {
        structs(&btf, parent)
            .find_map(|found| offset(&btf, &found, member))
            .with_context(|| format!("this kernel's `struct {parent}` has no `{member}`"))
    };
    let upid = structs(&btf, "upid").next().context("this kernel has no `struct upid`")?;
    Ok(KernelLayout {
        pid_namespace: std::fs::metadata("/proc/self/ns/pid")?.ino().try_into()?,
        task_leader: at("task_struct", "group_leader")?,
        task_pid: at("task_struct", "thread_pid")?,
        task_started: at("task_struct", "start_boottime")?,
        task_mm: at("task_struct", "mm")?,
        task_fs: at("task_struct", "fs")?,
        pid_level: at("pid", "level")?,
        pid_numbers: at("pid", "numbers")?,
        upid_size: upid.size().try_into()?,
        upid_ns: at("upid", "ns")?,
        pidns_inode: at("pid_namespace", "ns")? + at("ns_common", "inum")?,
        pidns_userns: at("pid_namespace", "user_ns")?,
        userns_owner: at("user_namespace", "owner")?,
        mm_exe: at("mm_struct", "exe_file")?,
        file_path: at("file", "f_path")?,
        fs_root: at("fs_struct", "root")?,
        dentry_parent: at("dentry", "d_parent")?,
        dentry_name: at("dentry", "d_name")? + at("qstr", "name")?,
        mount_vfs: at("mount", "mnt")?,
        mount_root: at("mount", "mnt")? + at("vfsmount", "mnt_root")?,
        mount_parent: at("mount", "mnt_parent")?,
        mount_point: at("mount", "mnt_mountpoint")?,
        skb_device: at("sk_buff", "dev")?,
        device_net: at("net_device", "nd_net")?,
        net_cookie: at("net", "net_cookie")?,
        sock_v6only_bit: v6only_bit(&btf).context("this kernel has moved `skc_ipv6only`")?,
    })
}

/// The verifier allows no arithmetic on a socket pointer, so the programs read a fixed word.
fn v6only_bit(btf: &Btf) -> Option<u32> {
    let socket = structs(btf, "sock_common").next()?;
    let mut members = socket.members.iter();
    let flag =
        members.find(|member| btf.resolve_name(*member).is_ok_and(|n| n == "skc_ipv6only"))?;
    flag.bit_offset().checked_sub(128).filter(|&bit| bit < 64)
}

fn structs(btf: &Btf, name: &str) -> impl Iterator<Item = Struct> {
    let types = btf.resolve_types_by_name(name).unwrap_or_default();
    types.into_iter().filter_map(|found| match found {
        Type::Struct(found) => Some(found),
        _ => None,
    })
}

/// Looks inside anonymous structs and unions too, as C does.
fn offset(btf: &Btf, parent: &Struct, name: &str) -> Option<u32> {
    parent.members.iter().find_map(|member| {
        let base = member.bit_offset() / 8;
        match btf.resolve_name(member).unwrap_or_default().as_str() {
            "" => match btf.resolve_chained_type(member).ok()? {
                Type::Struct(inner) | Type::Union(inner) => Some(base + offset(btf, &inner, name)?),
                _ => None,
            },
            found => (found == name).then_some(base),
        }
    })
}
