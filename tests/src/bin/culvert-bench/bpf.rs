//! What the kernel itself says about the agent's programs and maps.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString};
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result};
use culvert_tests::Cgroup;
use nix::unistd::Pid;

const MAP_LOOKUP_ELEM: i32 = 1;
const OBJ_GET: i32 = 7;
const PROG_GET_FD_BY_ID: i32 = 13;
const OBJ_GET_INFO_BY_FD: i32 = 15;
const PROG_QUERY: i32 = 16;
const ENABLE_STATS: i32 = 32;
const CGROUP_INET4_CONNECT: u32 = 10;

/// Two 32-bit fields of `union bpf_attr` that share a word.
pub fn pair(first: u32, second: u32) -> u64 {
    let (first, second) = (u64::from(first), u64::from(second));
    if cfg!(target_endian = "little") { first | second << 32 } else { first << 32 | second }
}

/// Calls bpf(2) with the first words of its attributes. The others are zero.
///
/// # Safety
///
/// Every address among `words` must be valid for what `command` does with it.
pub unsafe fn call(command: i32, words: &[u64]) -> io::Result<i32> {
    let mut attributes = [0_u64; 16];
    attributes[..words.len()].copy_from_slice(words);
    let size = size_of_val(&attributes);
    // SAFETY: `attributes` has the size that is passed, and the caller vouches for its contents.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command, attributes.as_mut_ptr(), size) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

/// A program, a map or another of the kernel's BPF objects.
pub struct Object(OwnedFd);

impl Object {
    /// # Safety
    ///
    /// As for [`call`], and `command` must return a descriptor.
    pub unsafe fn open(command: i32, words: &[u64]) -> io::Result<Self> {
        // SAFETY: the descriptor is new, so nothing else owns it.
        unsafe { call(command, words).map(|fd| Self(OwnedFd::from_raw_fd(fd))) }
    }

    /// The kernel times every program for as long as this is held.
    pub fn run_time_statistics() -> Result<Self> {
        // SAFETY: there is no address, and the command returns a descriptor.
        unsafe { Self::open(ENABLE_STATS, &[]) }.context("cannot enable BPF statistics")
    }

    pub fn pinned(path: &Path) -> Result<Self> {
        let name = CString::new(path.as_os_str().as_bytes())?;
        // SAFETY: `name` outlives the call, which returns a descriptor.
        unsafe { Self::open(OBJ_GET, &[name.as_ptr() as u64]) }
            .with_context(|| format!("cannot open {}", path.display()))
    }

    /// The program on a cgroup's IPv4 connect hook, which is the last that the agent attaches.
    pub fn connect_hook(cgroup: &Cgroup) -> Result<Option<Self>> {
        let (folder, mut id) = (File::open(cgroup.path())?, 0_u32);
        let target = pair(folder.as_raw_fd() as u32, CGROUP_INET4_CONNECT);
        // SAFETY: the kernel writes at most one id, and the second command returns a descriptor.
        unsafe {
            call(PROG_QUERY, &[target, 0, &raw mut id as u64, pair(1, 0)])?;
            Ok((id != 0).then(|| Self::open(PROG_GET_FD_BY_ID, &[pair(id, 0)])).transpose()?)
        }
    }

    /// The program behind this link.
    pub fn program(&self) -> Result<Self> {
        let [id] = self.figures(["prog_id"])?;
        // SAFETY: there is no address, and the command returns a descriptor.
        Ok(unsafe { Self::open(PROG_GET_FD_BY_ID, &[pair(id as u32, 0)]) }?)
    }

    /// The programs that a process holds open, by name.
    pub fn programs_of(pid: Pid) -> Result<BTreeMap<String, Self>> {
        let mut programs = BTreeMap::new();
        for entry in fs::read_dir(format!("/proc/{pid}/fdinfo"))? {
            // The process may have closed the descriptor since.
            let info = fs::read_to_string(entry?.path()).unwrap_or_default();
            let Some(id) = info.lines().find_map(|line| line.strip_prefix("prog_id:")) else {
                continue;
            };
            // These are the first 80 bytes of a `bpf_prog_info`, which end with the name.
            let (id, mut start) = (id.trim().parse()?, [0_u8; 80]);
            // SAFETY: the first command returns a descriptor, and the second writes to `start`.
            let program = unsafe {
                let program = Self::open(PROG_GET_FD_BY_ID, &[pair(id, 0)])?;
                call(OBJ_GET_INFO_BY_FD, &[pair(program.number(), 80), start.as_mut_ptr() as u64])?;
                program
            };
            programs.insert(CStr::from_bytes_until_nul(&start[64..])?.to_str()?.into(), program);
        }
        Ok(programs)
    }

    /// The descriptor, as an attribute.
    pub fn number(&self) -> u32 {
        self.0.as_raw_fd() as u32
    }

    /// Numbers that the kernel shows for this object, such as `run_time_ns` or `memlock`.
    pub fn figures<const N: usize>(&self, names: [&str; N]) -> Result<[u64; N]> {
        let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", self.number()))?;
        let mut figures = [0; N];
        for (name, figure) in names.iter().zip(&mut figures) {
            let value = info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
            *figure = value.with_context(|| format!("no {name} in {info}"))?.trim().parse()?;
        }
        Ok(figures)
    }
}

/// A map with a value for each cgroup.
pub struct CgroupStorage {
    map: Object,
    pub value_size: usize,
}

impl CgroupStorage {
    pub fn new(map: Object) -> Result<Self> {
        let [key_size, value_size] = map.figures(["key_size", "value_size"])?;
        anyhow::ensure!(key_size == 8, "the map's key is not a cgroup id");
        Ok(Self { map, value_size: value_size as usize })
    }

    pub fn get(&self, cgroup_id: u64) -> Result<Vec<u8>> {
        let mut value = vec![0; self.value_size];
        let (key, into) = (&raw const cgroup_id as u64, value.as_mut_ptr() as u64);
        // SAFETY: the key and the value have the map's sizes.
        unsafe { call(MAP_LOOKUP_ELEM, &[pair(self.map.number(), 0), key, into]) }?;
        Ok(value)
    }
}
