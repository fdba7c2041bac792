//! Inspects and modifies the agent's programs and maps, as another tool on the node might.

use std::fs::File;
use std::net::Ipv4Addr;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use nix::errno::Errno;
use serde_json::Value;

use crate::{Cgroup, Lab, run};

/// Runs `bpftool` on the node, and returns what it prints.
pub fn tool(lab: &Lab, words: &str) -> Result<Value> {
    let printed = run(lab.on_node("bpftool")?.arg("--json").args(words.split(' ')))?.success()?;
    Ok(if printed.trim().is_empty() { Value::Null } else { serde_json::from_str(&printed)? })
}

/// The kernel's id for a cgroup.
pub fn cgroup_id(cgroup: &Cgroup) -> Result<u64> {
    Ok(cgroup.path().metadata()?.ino())
}

/// The folder of a cgroup's pinned links.
pub fn links(lab: &Lab, cgroup: &Cgroup) -> Result<PathBuf> {
    Ok(lab.pin_dir().join(format!("v1/links/{}", cgroup_id(cgroup)?)))
}

/// The pin of a map.
pub fn map(lab: &Lab, name: &str) -> String {
    format!("{}/v1/maps/{name}", lab.pin_dir().display())
}

/// How many entries a pinned map holds.
pub fn entries(lab: &Lab, name: &str) -> Result<usize> {
    let dump = tool(lab, &format!("map dump pinned {}", map(lab, name)))?;
    Ok(dump.as_array().context("the dump is not a list")?.len())
}

/// How many entries the maps in a pinned map of maps hold.
pub fn inner_entries(lab: &Lab, name: &str) -> Result<usize> {
    let (outer, mut count) = (tool(lab, &format!("map dump pinned {}", map(lab, name)))?, 0);
    for entry in outer.as_array().filter(|all| !all.is_empty()).context("it holds no map")? {
        let byte = |hex: &Value| u8::from_str_radix(hex.as_str()?.strip_prefix("0x")?, 16).ok();
        let bytes: Vec<_> =
            entry["value"].as_array().into_iter().flatten().filter_map(byte).collect();
        let id = bytes.first_chunk().map(|id| u32::from_ne_bytes(*id).into());
        let id = id.or(entry["inner_map_id"].as_u64()).context("an entry has no id")?;
        count += tool(lab, &format!("map dump id {id}"))?.as_array().map_or(0, Vec::len);
    }
    Ok(count)
}

/// The ids of the programs that are attached to a cgroup itself, except runc's device filter.
pub fn attached(lab: &Lab, cgroup: &Cgroup) -> Result<Vec<u64>> {
    let listed = tool(lab, &format!("cgroup show {}", cgroup.path().display()))?;
    let ours = |one: &&Value| one["attach_type"] != "cgroup_device";
    Ok(listed
        .as_array()
        .into_iter()
        .flatten()
        .filter(ours)
        .filter_map(|one| one["id"].as_u64())
        .collect())
}

/// Attaches a load balancer like Cilium's: `connect` to `service` goes to `backend`. It stays for
/// as long as the returned link is open.
pub fn balance(cgroup: &Cgroup, service: Ipv4Addr, backend: Ipv4Addr) -> Result<OwnedFd> {
    const PROG_LOAD: u32 = 5;
    const LINK_CREATE: u32 = 28;
    const SOCK_ADDR: u32 = 18;
    const INET4_CONNECT: u32 = 10;
    let instruction = |code: u8, registers: u8, offset: u8, immediate: [u8; 4]| {
        [[code, registers, offset, 0], immediate].concat()
    };
    let code = [
        instruction(0x61, 0x12, 4, [0; 4]), // r2 = context.user_ip4
        instruction(0x56, 0x02, 2, service.octets()), // if w2 != service, skip two
        instruction(0xb4, 0x02, 0, backend.octets()), // w2 = backend
        instruction(0x63, 0x21, 4, [0; 4]), // context.user_ip4 = r2
        instruction(0xb7, 0x00, 0, [1, 0, 0, 0]), // r0 = 1
        instruction(0x95, 0x00, 0, [0; 4]), // exit
    ]
    .concat();
    let halves = |pointer: *const u8| [pointer as u32, (pointer as u64 >> 32) as u32];
    let mut load = [0; 18];
    load[..2].copy_from_slice(&[SOCK_ADDR, code.len() as u32 / 8]);
    load[2..4].copy_from_slice(&halves(code.as_ptr()));
    load[4..6].copy_from_slice(&halves(c"Apache-2.0".as_ptr().cast()));
    load[17] = INET4_CONNECT;
    let call = |command: u32, attributes: &[u32]| {
        // SAFETY: the attributes have the size given, what they point to outlives the call, and
        // both commands return a new descriptor.
        unsafe {
            let (at, size) = (attributes.as_ptr(), size_of_val(attributes));
            let fd = Errno::result(libc::syscall(libc::SYS_bpf, command, at, size))?;
            anyhow::Ok(OwnedFd::from_raw_fd(fd as i32))
        }
    };
    let (program, target) = (call(PROG_LOAD, &load)?, File::open(cgroup.path())?);
    call(LINK_CREATE, &[program.as_raw_fd() as u32, target.as_raw_fd() as u32, INET4_CONNECT])
}
