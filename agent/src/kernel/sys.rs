//! The `bpf` system calls that aya does not offer, or offers only behind `&mut`.

use std::ffi::CString;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{io, mem, ptr};

use aya_obj::generated::{
    BPF_F_NO_PREALLOC, bpf_attach_type, bpf_attr, bpf_cmd, bpf_link_info, bpf_link_type,
    bpf_map_type, bpf_prog_info,
};
use bytemuck::Pod;

fn attributes() -> bpf_attr {
    // SAFETY: `bpf_attr` holds only integers.
    unsafe { mem::zeroed() }
}

/// # Safety
///
/// Every address in `attr` must be valid for what `command` does with it.
unsafe fn bpf(command: bpf_cmd, attr: &mut bpf_attr) -> io::Result<i32> {
    // SAFETY: `attr` has the size that is passed, and the caller vouches for its contents.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command as u32, ptr::from_mut(attr), size_of::<bpf_attr>())
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

/// # Safety
///
/// As for [`bpf`], and `command` must return a descriptor.
unsafe fn bpf_open(command: bpf_cmd, attr: &mut bpf_attr) -> io::Result<OwnedFd> {
    // SAFETY: the descriptor is new, so nothing else owns it.
    unsafe { bpf(command, attr).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

fn raw(fd: impl AsFd) -> u32 {
    fd.as_fd().as_raw_fd() as u32
}

fn found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Opens a pinned map, program or link. `None` if nothing is pinned there.
pub(crate) fn open_pin(path: &Path) -> io::Result<Option<OwnedFd>> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    let mut attr = attributes();
    attr.__bindgen_anon_4.pathname = path.as_ptr() as u64;
    // SAFETY: `path` outlives the call.
    found(unsafe { bpf_open(bpf_cmd::BPF_OBJ_GET, &mut attr) })
}

/// The ids of the maps that a loaded program uses.
pub(crate) fn maps_of(program: u32) -> io::Result<Vec<u32>> {
    let (mut attr, mut ids) = (attributes(), vec![0; 64]);
    attr.__bindgen_anon_6.__bindgen_anon_1.prog_id = program;
    // SAFETY: `info` holds only integers. The kernel writes at most `info_len` bytes of it, and
    // `nr_map_ids` ids.
    let count = unsafe {
        let program = bpf_open(bpf_cmd::BPF_PROG_GET_FD_BY_ID, &mut attr)?;
        let (mut attr, mut info) = (attributes(), mem::zeroed::<bpf_prog_info>());
        (info.nr_map_ids, info.map_ids) = (ids.len() as u32, ids.as_mut_ptr() as u64);
        attr.info.bpf_fd = raw(&program);
        (attr.info.info_len, attr.info.info) = (size_of_val(&info) as u32, &raw mut info as u64);
        bpf(bpf_cmd::BPF_OBJ_GET_INFO_BY_FD, &mut attr)?;
        info.nr_map_ids
    };
    ids.truncate(count as usize);
    Ok(ids)
}

/// The ids of the tcx programs on an interface of this thread's namespace, first to last.
pub(crate) fn programs_on(interface: u32, hook: bpf_attach_type) -> io::Result<Vec<u32>> {
    // The kernel allows at most 64 programs in a chain.
    let mut ids = [0_u32; 64];
    let mut attr = attributes();
    attr.query.__bindgen_anon_1.target_ifindex = interface;
    attr.query.attach_type = hook as u32;
    attr.query.prog_ids = ids.as_mut_ptr() as u64;
    attr.query.__bindgen_anon_2.count = ids.len() as u32;
    // SAFETY: the kernel writes at most `count` ids. Early tcx gives ENOENT for an empty chain.
    found(unsafe { bpf(bpf_cmd::BPF_PROG_QUERY, &mut attr) })?;
    Ok(ids.into_iter().take_while(|id| *id != 0).collect())
}

/// Attaches one program to one cgroup or interface, for as long as it is open or pinned.
pub(crate) struct Link(OwnedFd);

pub(crate) struct LinkInfo {
    pub program: u32,
    pub is_for_cgroup: bool,
    /// Zero once the link is detached, or its cgroup is gone.
    pub cgroup: u64,
}

impl Link {
    pub(crate) fn to_cgroup(
        program: BorrowedFd<'_>,
        cgroup: BorrowedFd<'_>,
        hook: bpf_attach_type,
    ) -> io::Result<Self> {
        Self::create(program, raw(cgroup), hook, 0)
    }

    /// Attaches first in the tcx chain of an interface of this thread's namespace.
    pub(crate) fn to_interface(
        program: BorrowedFd<'_>,
        index: u32,
        hook: bpf_attach_type,
    ) -> io::Result<Self> {
        Self::create(program, index, hook, aya_obj::generated::BPF_F_BEFORE)
    }

    fn create(
        program: BorrowedFd<'_>,
        target: u32,
        hook: bpf_attach_type,
        flags: u32,
    ) -> io::Result<Self> {
        let mut attr = attributes();
        attr.link_create.__bindgen_anon_1.prog_fd = raw(program);
        attr.link_create.__bindgen_anon_2.target_fd = target;
        attr.link_create.flags = flags;
        attr.link_create.attach_type = hook as u32;
        // SAFETY: `attr` holds no address.
        unsafe { bpf_open(bpf_cmd::BPF_LINK_CREATE, &mut attr) }.map(Self)
    }

    pub(crate) fn open(pin: &Path) -> io::Result<Option<Self>> {
        Ok(open_pin(pin)?.map(Self))
    }

    pub(crate) fn pin(&self, path: &Path) -> io::Result<()> {
        let path = CString::new(path.as_os_str().as_bytes())?;
        let mut attr = attributes();
        attr.__bindgen_anon_4.pathname = path.as_ptr() as u64;
        attr.__bindgen_anon_4.bpf_fd = raw(&self.0);
        // SAFETY: `path` outlives the call.
        unsafe { bpf(bpf_cmd::BPF_OBJ_PIN, &mut attr) }.map(drop)
    }

    /// Swaps the program in one step, keeping the link's place among the others.
    pub(crate) fn update(&self, program: BorrowedFd<'_>) -> io::Result<()> {
        let mut attr = attributes();
        attr.link_update.link_fd = raw(&self.0);
        attr.link_update.__bindgen_anon_1.new_prog_fd = raw(program);
        // SAFETY: `attr` holds no address.
        unsafe { bpf(bpf_cmd::BPF_LINK_UPDATE, &mut attr) }.map(drop)
    }

    /// Detaches now. Removing the pin alone would do it some time later.
    pub(crate) fn detach(&self) -> io::Result<()> {
        let mut attr = attributes();
        attr.link_detach.link_fd = raw(&self.0);
        // SAFETY: `attr` holds no address.
        unsafe { bpf(bpf_cmd::BPF_LINK_DETACH, &mut attr) }.map(drop)
    }

    pub(crate) fn info(&self) -> io::Result<LinkInfo> {
        let mut attr = attributes();
        attr.info.bpf_fd = raw(&self.0);
        attr.info.info_len = size_of::<bpf_link_info>() as u32;
        // SAFETY: `info` holds only integers, and the kernel writes at most `info_len` bytes of it.
        unsafe {
            let mut info: bpf_link_info = mem::zeroed();
            attr.info.info = &raw mut info as u64;
            bpf(bpf_cmd::BPF_OBJ_GET_INFO_BY_FD, &mut attr)?;
            let is_for_cgroup = info.type_ == bpf_link_type::BPF_LINK_TYPE_CGROUP as u32;
            Ok(LinkInfo {
                program: info.prog_id,
                is_for_cgroup,
                cgroup: info.__bindgen_anon_1.cgroup.cgroup_id,
            })
        }
    }
}

/// A map whose key and value have been checked to have the sizes of `K` and `V`.
pub(crate) struct Map<K, V> {
    fd: OwnedFd,
    pub capacity: usize,
    types: PhantomData<fn(K) -> V>,
}

impl<K: Pod, V: Pod> Map<K, V> {
    pub(crate) fn open(pin: &Path) -> anyhow::Result<Self> {
        let info = aya::maps::MapInfo::from_pin(pin)?;
        let sizes = (info.key_size() as usize, info.value_size() as usize);
        anyhow::ensure!(
            sizes == (size_of::<K>(), size_of::<V>()),
            "{} does not have this format's layout: run `culvert cleanup`",
            pin.display()
        );
        let fd = open_pin(pin)?.ok_or(io::Error::from(io::ErrorKind::NotFound))?;
        Ok(Self { fd, capacity: info.max_entries() as usize, types: PhantomData })
    }

    /// # Safety
    ///
    /// `other` must be null or valid for what `command` reads or writes there.
    unsafe fn call<T>(&self, command: bpf_cmd, key: Option<&K>, other: *const T) -> io::Result<()> {
        let mut attr = attributes();
        attr.__bindgen_anon_2.map_fd = raw(&self.fd);
        attr.__bindgen_anon_2.key = key.map_or(ptr::null(), ptr::from_ref) as u64;
        attr.__bindgen_anon_2.__bindgen_anon_1.value = other as u64;
        // SAFETY: the key has the map's key size, and the caller vouches for `other`.
        unsafe { bpf(command, &mut attr) }.map(drop)
    }

    fn fetch(&self, command: bpf_cmd, key: &K) -> io::Result<Option<V>> {
        let mut value = V::zeroed();
        // SAFETY: both commands that come here write one value.
        Ok(found(unsafe { self.call(command, Some(key), &raw mut value) })?.map(|()| value))
    }

    pub(crate) fn get(&self, key: &K) -> io::Result<Option<V>> {
        self.fetch(bpf_cmd::BPF_MAP_LOOKUP_ELEM, key)
    }

    /// Gets and removes, in one call where the kernel can.
    pub(crate) fn take(&self, key: &K) -> io::Result<Option<V>> {
        self.fetch(bpf_cmd::BPF_MAP_LOOKUP_AND_DELETE_ELEM, key).or_else(|_| {
            let value = self.get(key)?;
            self.remove(key).map(|()| value)
        })
    }

    pub(crate) fn insert(&self, key: &K, value: &V) -> io::Result<()> {
        // SAFETY: the command reads one value.
        unsafe { self.call(bpf_cmd::BPF_MAP_UPDATE_ELEM, Some(key), value) }
    }

    /// Succeeds if the key is absent.
    pub(crate) fn remove(&self, key: &K) -> io::Result<()> {
        // SAFETY: the command uses only the key.
        found(unsafe { self.call(bpf_cmd::BPF_MAP_DELETE_ELEM, Some(key), ptr::null::<V>()) })
            .map(drop)
    }

    /// Lists at most `limit` keys. A map that changes meanwhile can restart the walk, hence the limit.
    pub(crate) fn keys(&self, limit: usize) -> io::Result<Vec<K>> {
        let mut keys = Vec::new();
        while keys.len() < limit {
            let mut next = K::zeroed();
            // SAFETY: the command writes one key.
            let step =
                unsafe { self.call(bpf_cmd::BPF_MAP_GET_NEXT_KEY, keys.last(), &raw mut next) };
            if found(step)?.is_none() {
                break;
            }
            keys.push(next);
        }
        Ok(keys)
    }
}

/// A map that holds a map from `K` to `V` for each sandbox. Adding or removing one takes
/// milliseconds, since the kernel waits for the programs that are running.
pub(crate) struct PerSandbox<K, V> {
    /// It is given a map's descriptor, and returns its id.
    outer: Map<u64, u32>,
    kind: bpf_map_type,
    capacity: usize,
    types: PhantomData<fn(K) -> V>,
}

impl<K: Pod, V: Pod> PerSandbox<K, V> {
    pub(crate) fn open(pin: &Path, kind: bpf_map_type, capacity: usize) -> anyhow::Result<Self> {
        Ok(Self { outer: Map::open(pin)?, kind, capacity, types: PhantomData })
    }

    /// Gives a sandbox an empty map, unless it has one.
    pub(crate) fn ensure(&self, sandbox: u64) -> io::Result<()> {
        if self.outer.get(&sandbox)?.is_some() {
            return Ok(());
        }
        let mut attr = attributes();
        let is_hash = self.kind == bpf_map_type::BPF_MAP_TYPE_HASH;
        attr.__bindgen_anon_1.map_type = self.kind as u32;
        attr.__bindgen_anon_1.key_size = size_of::<K>() as u32;
        attr.__bindgen_anon_1.value_size = size_of::<V>() as u32;
        attr.__bindgen_anon_1.max_entries = self.capacity as u32;
        attr.__bindgen_anon_1.map_flags = if is_hash { BPF_F_NO_PREALLOC } else { 0 };
        // SAFETY: `attr` holds no address.
        let inner = unsafe { bpf_open(bpf_cmd::BPF_MAP_CREATE, &mut attr) }?;
        self.outer.insert(&sandbox, &raw(&inner))
    }

    pub(crate) fn of(&self, sandbox: u64) -> io::Result<Option<Map<K, V>>> {
        let Some(id) = self.outer.get(&sandbox)? else { return Ok(None) };
        let mut attr = attributes();
        attr.__bindgen_anon_6.__bindgen_anon_1.map_id = id;
        // SAFETY: `attr` holds no address. The kernel took the map only with the programs' key and
        // value sizes, which are those of `K` and `V`.
        let fd = found(unsafe { bpf_open(bpf_cmd::BPF_MAP_GET_FD_BY_ID, &mut attr) })?;
        Ok(fd.map(|fd| Map { fd, capacity: self.capacity, types: PhantomData }))
    }

    pub(crate) fn forget(&self, gone: impl Fn(u64) -> bool) -> io::Result<()> {
        let mut stale =
            self.outer.keys(2 * self.outer.capacity)?.into_iter().filter(|id| gone(*id));
        stale.try_for_each(|id| self.outer.remove(&id))
    }
}

impl<K, V> AsFd for Map<K, V> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
