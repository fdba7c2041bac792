//! The maps. The agent pins each under its name.

use core::ptr;

use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC, BPF_NOEXIST, bpf_map_type, bpf_sock};
use aya_ebpf::btf_maps::{Array, LruHashMap, ProgramArray, RingBuf};
use aya_ebpf::cty::c_void;
use aya_ebpf::helpers::generated::{
    bpf_get_local_storage, bpf_map_delete_elem, bpf_map_lookup_elem, bpf_map_update_elem,
    bpf_sk_storage_get,
};
use aya_ebpf::macros::btf_map;
use culvert_ebpf::{
    AddressKey, Approval, Config, Counters, Dial, DialKey, Event, Exact, ExactKey, Flow, Gateway,
    Host, HostKey, InterfaceKey, MAX_APPROVALS, MAX_EXACT, MAX_HOSTS, MAX_INTERFACES, MAX_NAMES,
    MAX_RULE_ENTRIES, MAX_SANDBOXES, MAX_TRACKED, Match, Name, NamedFlow, Node, PortKey, ProxyEnd,
    SynAck, TrackKey, Tunnel,
};
use culvert_ebpf::{AuditKey, Budget, BudgetKey, RuleKey, RuleLimits};
use culvert_ebpf::{DnsEntry, DnsKey, DnsSocket, MAX_DNS_NAMES};
use culvert_ebpf::{HelloApproval, HelloCheck, MAX_HELLO_APPROVALS};
use culvert_ebpf::{MAX_AUDITED, MAX_BUDGETS, MAX_LIMITED_RULES};
use culvert_ebpf::{MAX_SEGMENTS, Request, SegmentKey, SharedProxy};

use culvert_ebpf::{GatewayFlow, GatewayKey, GatewayTunnel, MAX_ACCEPTED, MAX_GATEWAY_FLOWS};

use crate::dns;
use crate::tunnel::Scratch;

/// A BTF map definition, for keys that aya's own types cannot express.
#[repr(C)]
pub struct Raw<K, V, const TYPE: usize, const ENTRIES: usize, const FLAGS: usize> {
    r#type: *const [i32; TYPE],
    key: *const K,
    value: *const V,
    max_entries: *const [i32; ENTRIES],
    map_flags: *const [i32; FLAGS],
}

// SAFETY: the pointers only describe the map to the loader, and are never followed.
unsafe impl<K, V, const T: usize, const E: usize, const F: usize> Sync for Raw<K, V, T, E, F> {}

impl<K, V, const T: usize, const E: usize, const F: usize> Raw<K, V, T, E, F> {
    const fn new() -> Self {
        Self {
            r#type: ptr::null(),
            key: ptr::null(),
            value: ptr::null(),
            max_entries: ptr::null(),
            map_flags: ptr::null(),
        }
    }

    #[inline(always)]
    pub fn get(&self, key: &K) -> Option<&V> {
        // SAFETY: the kernel returns null or a value that lives until the program ends.
        unsafe { bpf_map_lookup_elem(handle(self), ptr::from_ref(key).cast()).cast::<V>().as_ref() }
    }

    #[inline(always)]
    pub fn get_mut(&self, key: &K) -> Option<&'static mut V> {
        // SAFETY: as for `get`. Any bits are valid in a value, whatever another CPU writes.
        unsafe { bpf_map_lookup_elem(handle(self), ptr::from_ref(key).cast()).cast::<V>().as_mut() }
    }

    /// False if it was not there.
    #[inline(always)]
    pub fn remove(&self, key: &K) -> bool {
        // SAFETY: the helper reads one key.
        unsafe { bpf_map_delete_elem(handle(self), ptr::from_ref(key).cast()) == 0 }
    }
}

type Hash<K, V, const ENTRIES: usize> = Raw<
    K,
    V,
    { bpf_map_type::BPF_MAP_TYPE_HASH as usize },
    ENTRIES,
    { BPF_F_NO_PREALLOC as usize },
>;
type Lru<K, V, const ENTRIES: usize> =
    Raw<K, V, { bpf_map_type::BPF_MAP_TYPE_LRU_HASH as usize }, ENTRIES, 0>;
type Times = Lru<TrackKey, u64, MAX_TRACKED>;

impl<K, V, const ENTRIES: usize> Lru<K, V, ENTRIES> {
    /// If this fails, the guard drops and counts what would have relied on the entry.
    #[inline(always)]
    pub fn set(&self, key: &K, value: V) {
        let (key, value) = (ptr::from_ref(key).cast(), (&raw const value).cast());
        // SAFETY: the helper reads one key and one value.
        unsafe { bpf_map_update_elem(handle(self), key, value, 0) };
    }
}

/// A map of type `M` for each sandbox, so that none can fill another's. The agent makes those maps.
#[repr(C)]
pub struct PerSandbox<M> {
    r#type: *const [i32; bpf_map_type::BPF_MAP_TYPE_HASH_OF_MAPS as usize],
    key: *const u64,
    value: *const u32,
    max_entries: *const [i32; MAX_SANDBOXES],
    map_flags: *const [i32; BPF_F_NO_PREALLOC as usize],
    values: [*const M; 0],
}

// SAFETY: as for `Raw`.
unsafe impl<M> Sync for PerSandbox<M> {}

impl<M> PerSandbox<M> {
    const fn new() -> Self {
        Self {
            r#type: ptr::null(),
            key: ptr::null(),
            value: ptr::null(),
            max_entries: ptr::null(),
            map_flags: ptr::null(),
            values: [],
        }
    }

    #[inline(always)]
    pub fn of(&self, config: &Config) -> Option<&'static M> {
        let key = (&raw const config.sandbox).cast();
        // SAFETY: the kernel returns null or a map, whose reference is only ever passed to helpers.
        unsafe { bpf_map_lookup_elem(handle(self), key).cast::<M>().as_ref() }
    }
}

/// One sandbox's table of connections. Its values are declared as `WORDS` words. Linux 6.1 would take the
/// agent's maps, which have no BTF, for another kind than one whose values are structures.
type Table<K, const WORDS: usize> = Hash<K, [u64; WORDS], MAX_GATEWAY_FLOWS>;
pub type GatewayFlows = Table<GatewayKey, { size_of::<GatewayFlow>() / 8 }>;
pub type GatewayTunnels = Table<u32, { size_of::<GatewayTunnel>() / 8 }>;

impl<K, const WORDS: usize> Table<K, WORDS> {
    /// Adds an empty entry. False if the key has one, or the map is full.
    #[inline(always)]
    pub fn add(&self, key: &K) -> bool {
        // A value is too large for the stack.
        static EMPTY: [u64; 64] = [0; 64];
        const { assert!(WORDS <= 64) };
        let (key, value) = (ptr::from_ref(key).cast(), (&raw const EMPTY).cast());
        // SAFETY: the helper reads one key, and one value from the start of `EMPTY`.
        unsafe { bpf_map_update_elem(handle(self), key, value, BPF_NOEXIST.into()) == 0 }
    }
}

impl GatewayFlows {
    #[inline(always)]
    pub fn find(&self, key: &GatewayKey) -> Option<&'static mut GatewayFlow> {
        self.get_mut(key).map(bytemuck::must_cast_mut)
    }
}

impl GatewayTunnels {
    #[inline(always)]
    pub fn find(&self, key: u32) -> Option<&'static mut GatewayTunnel> {
        self.get_mut(&key).map(bytemuck::must_cast_mut)
    }
}

type Storage<V> = Raw<
    i32,
    V,
    { bpf_map_type::BPF_MAP_TYPE_SK_STORAGE as usize },
    0,
    { BPF_F_NO_PREALLOC as usize },
>;

impl<V> Storage<V> {
    #[inline(always)]
    fn reach(&self, socket: *mut bpf_sock, create: u64) -> Option<&'static mut V> {
        // SAFETY: the verifier checks `socket`. The value outlives the program, and any bits are
        // valid in it, so a write from another CPU can only make a comparison fail.
        unsafe {
            bpf_sk_storage_get(handle(self), socket.cast(), ptr::null_mut(), create)
                .cast::<V>()
                .as_mut()
        }
    }

    #[inline(always)]
    pub fn of(&self, socket: *mut bpf_sock) -> Option<&'static mut V> {
        self.reach(socket, 0)
    }

    /// `None` when the kernel is out of memory.
    #[inline(always)]
    pub fn of_or_new(&self, socket: *mut bpf_sock) -> Option<&'static mut V> {
        self.reach(socket, 1)
    }
}

type Trie<K, V> = Raw<
    K,
    V,
    { bpf_map_type::BPF_MAP_TYPE_LPM_TRIE as usize },
    MAX_RULE_ENTRIES,
    { BPF_F_NO_PREALLOC as usize },
>;

/// Keyed by cgroup id alone, so that every program on a cgroup shares one value.
#[btf_map]
static CONFIGS: Raw<
    u64,
    Config,
    { bpf_map_type::BPF_MAP_TYPE_CGROUP_STORAGE_DEPRECATED as usize },
    0,
    0,
> = Raw::new();

#[btf_map]
static FLOWS: Storage<Flow> = Raw::new();

#[btf_map]
pub static TUNNELS: Storage<Tunnel> = Raw::new();

#[btf_map]
pub static PROXY_ENDS: Storage<ProxyEnd> = Raw::new();

#[btf_map]
pub static SYN_ACKS: Storage<SynAck> = Raw::new();

#[btf_map]
pub static NAMED_FLOWS: Storage<NamedFlow> = Raw::new();

/// It evicts nothing. The agent keeps each sandbox to its share.
type ByAddress<V, const ENTRIES: usize> = Hash<HostKey, V, ENTRIES>;

#[btf_map]
pub static HOSTS: ByAddress<Host, MAX_HOSTS> = Raw::new();

#[btf_map]
pub static NAMES: ByAddress<Name, MAX_NAMES> = Raw::new();

#[btf_map]
pub static APPROVALS: Lru<Approval, Match, MAX_APPROVALS> = Raw::new();

#[btf_map]
pub static SHARED_PROXIES: Hash<u64, SharedProxy, MAX_SANDBOXES> = Raw::new();

#[btf_map]
pub static REQUESTS: Storage<Request> = Raw::new();

/// The shift of an ACK from TIME-WAIT, or zero for a request. Each proxy has an entry too.
#[btf_map]
pub static SEGMENTS: Lru<SegmentKey, u32, MAX_SEGMENTS> = Raw::new();

/// It holds nothing between packets, so it is not pinned.
#[btf_map]
static SCRATCH: Raw<u32, Scratch, { bpf_map_type::BPF_MAP_TYPE_PERCPU_ARRAY as usize }, 1, 0> =
    Raw::new();

/// It evicts nothing. The agent keeps each sandbox within its share.
#[btf_map]
pub static DNS_NAMES: Hash<DnsKey, DnsEntry, MAX_DNS_NAMES> = Raw::new();

#[btf_map]
pub static DNS_SOCKETS: Storage<DnsSocket> = Raw::new();

/// It holds nothing between packets, so it is not pinned.
#[btf_map]
pub static DNS_SCRATCH: Raw<
    u32,
    dns::Scratch,
    { bpf_map_type::BPF_MAP_TYPE_PERCPU_ARRAY as usize },
    1,
    0,
> = Raw::new();

#[btf_map]
pub static HELLOS: Storage<HelloCheck> = Raw::new();

#[btf_map]
pub static HELLO_APPROVALS: Lru<HelloApproval, u32, MAX_HELLO_APPROVALS> = Raw::new();

/// It is empty until a policy uses `tls`.
#[btf_map]
pub static HELLO_PROGRAM: ProgramArray<1> = ProgramArray::new();

#[btf_map]
pub static ADDRESSES: Trie<AddressKey, Node> = Raw::new();

#[btf_map]
pub static PORTS: Trie<PortKey, Match> = Raw::new();

#[btf_map]
pub static EXACT: Hash<ExactKey, Exact, MAX_EXACT> = Raw::new();

#[btf_map]
pub static RULE_LIMITS: Hash<RuleKey, RuleLimits, MAX_LIMITED_RULES> = Raw::new();

/// Where each budget is in [`BUDGETS`]. One that has no entry counts as spent.
#[btf_map]
pub static BUDGET_SLOTS: Hash<BudgetKey, u32, MAX_BUDGETS> = Raw::new();

/// It is an array so that the relay can count in the same words.
#[btf_map]
pub static BUDGETS: Array<Budget, MAX_BUDGETS, { BPF_F_MMAPABLE as usize }> = Array::new();

#[btf_map]
pub static AUDITED: Lru<AuditKey, u64, MAX_AUDITED> = Raw::new();

/// An entry lasts from the SYN until the relay accepts. Entries that are never accepted age out.
#[btf_map]
pub static DIALS: LruHashMap<DialKey, Dial, 32768> = LruHashMap::new();

/// For each guarded interface, the configuration of the sandbox behind it.
#[btf_map]
pub static INTERFACES: Hash<InterfaceKey, Config, MAX_INTERFACES> = Raw::new();

#[btf_map]
pub static OPEN_LINKS: Hash<InterfaceKey, culvert_ebpf::OpenLink, MAX_INTERFACES> = Raw::new();

/// An entry for each interface whose sandbox has a gateway, and one for the node's end of that
/// gateway's veth.
#[btf_map]
pub static GATEWAYS: Hash<InterfaceKey, Gateway, MAX_INTERFACES> = Raw::new();

#[btf_map]
pub static GATEWAY_FLOWS: PerSandbox<GatewayFlows> = PerSandbox::new();

#[btf_map]
pub static GATEWAY_TUNNELS: PerSandbox<GatewayTunnels> = PerSandbox::new();

/// It is empty until a sandbox has a gateway.
#[btf_map]
pub static GATEWAY_PROGRAM: ProgramArray<2> = ProgramArray::new();

/// The entries of [`INBOUND`] on which a fenced sandbox has gone beyond the handshake.
#[btf_map]
pub static ACCEPTED: PerSandbox<Lru<TrackKey, u64, MAX_ACCEPTED>> = PerSandbox::new();

/// When each inbound SYN or neighbour discovery arrived. It is separate from [`CONNTRACK`], which a
/// sandbox can fill at will.
#[btf_map]
pub static INBOUND: Times = Raw::new();

#[btf_map]
pub static CONNTRACK: Times = Raw::new();

#[btf_map]
pub static COUNTERS: Array<Counters, MAX_SANDBOXES, { BPF_F_MMAPABLE as usize }> = Array::new();

#[btf_map]
pub static EVENTS: RingBuf<Event, { 1 << 20 }> = RingBuf::new();

#[inline(always)]
pub fn handle<M>(map: &M) -> *mut c_void {
    ptr::from_ref(map).cast_mut().cast()
}

/// The configuration of the sandbox that this program is attached to.
#[inline(always)]
pub fn config() -> &'static mut Config {
    // SAFETY: the kernel allocates the storage when it attaches a program, and keeps this version
    // of it alive until the program ends. No program holds two of these at a time.
    unsafe { &mut *bpf_get_local_storage(handle(&CONFIGS), 0).cast() }
}

#[inline(always)]
pub fn flow(socket: *mut bpf_sock) -> Option<&'static mut Flow> {
    FLOWS.of(socket)
}

#[inline(always)]
pub fn flow_or_new(socket: *mut bpf_sock) -> Option<&'static mut Flow> {
    FLOWS.of_or_new(socket)
}

/// This CPU's scratch space. Only the programs that open tunnels may use it, and not once they have
/// sent a packet that re-enters them.
#[inline(always)]
pub fn scratch() -> Option<&'static mut Scratch> {
    // SAFETY: an array's values are never freed, and any bits are valid in them.
    unsafe {
        bpf_map_lookup_elem(handle(&SCRATCH), ptr::from_ref(&0_u32).cast())
            .cast::<Scratch>()
            .as_mut()
    }
}
