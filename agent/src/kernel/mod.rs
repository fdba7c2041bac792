//! The kernel side, as the agent sees it: programs, links and maps, all pinned.

pub mod btf;
mod budgets;
mod counters;
mod dns;
mod gateway_flows;
mod gateways;
mod guard;
mod hellos;
mod holds;
mod hooks;
mod layout;
mod loopbacks;
mod mapped;
mod names;
mod pins;
mod programs;
mod rulesets;
pub(crate) mod sys;
mod tc;
mod tunnels;
mod uplinks;

use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::{io, mem};

use anyhow::{Context, Result, ensure};
use aya::maps::{MapData, RingBuf};
use aya::{Ebpf, EbpfLoader};
use bytemuck::Zeroable;
use culvert_ebpf::gateway_program::{CLAIM, REDIRECT};
use culvert_ebpf::{
    Config, Dial, DialKey, Endpoint, Flow, InterfaceKey, SharedProxy, Tunnel, kind,
};

use budgets::Audited;
pub(crate) use budgets::{Account, Accounts};
pub(crate) use counters::{CounterTable, Slot};
pub(crate) use dns::DnsMaps;
use gateway_flows::GatewayFlows;
pub(crate) use gateways::reset as reset_in_gateway;
use gateways::{GatewayMap, Gateways};
pub(crate) use guard::Guards;
use hellos::HelloMaps;
pub(crate) use holds::Hold;
use holds::Holds;
pub(crate) use hooks::Hooks;
use loopbacks::Loopbacks;
pub(crate) use names::NameMaps;
pub(crate) use pins::Pins;
use programs::TailCalls;
pub(crate) use rulesets::{Ruleset, Rulesets};
use sys::Map;
use tc::Filter;
pub(crate) use tunnels::LiveTunnel;
pub(crate) use uplinks::Uplinks;

use crate::host::lockdown;
use crate::host::netns::Netns;
use crate::model::CgroupId;

static PROGRAMS: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/programs.o"));

/// The pinned maps. Each is pinned under its own name, unless [`RENAMED_MAPS`] lists it.
const MAPS: &[&str] = &[
    "CONFIGS",
    "SHARED_PROXIES",
    "REQUESTS",
    "SEGMENTS",
    "DNS_NAMES",
    "DNS_SOCKETS",
    "FLOWS",
    "ADDRESSES",
    "PORTS",
    "EXACT",
    "DIALS",
    "RULE_LIMITS",
    "BUDGET_SLOTS",
    "BUDGETS",
    "AUDITED",
    "COUNTERS",
    "EVENTS",
    "NAMES",
    "NAMED_FLOWS",
    "APPROVALS",
    "TUNNELS",
    "PROXY_ENDS",
    "SYN_ACKS",
    "HELLOS",
    "HELLO_APPROVALS",
    "HELLO_PROGRAM",
    "GATEWAYS",
    "GATEWAY_FLOWS",
    "GATEWAY_TUNNELS",
    "GATEWAY_PROGRAM",
    "ACCEPTED",
    "OPEN_LINKS",
];
/// A map's name in the programs, and the name of its pin, which the stored format fixes.
const RENAMED_MAPS: [(&str, &str); 4] = [
    ("HOSTS", "TUNNEL_HOSTS"),
    ("INTERFACES", "POSTS"),
    ("INBOUND", "CALLERS"),
    ("CONNTRACK", "SIGHTINGS"),
];

/// The loaded programs and their maps. Loading attaches nothing and changes no existing map.
pub(crate) struct Datapath {
    pub pins: Pins,
    pub hooks: Hooks,
    pub guards: Guards,
    pub holds: Holds,
    pub loopbacks: Loopbacks,
    pub dns: Loopbacks,
    uplinks: Uplinks,
    gateways: Gateways,
    pub maps: Arc<Maps>,
    fence: TailCalls,
    hello: TailCalls,
    /// The object, for the programs that are loaded when a policy first needs them.
    ebpf: Ebpf,
}

impl Datapath {
    pub(crate) fn load(pins: Pins) -> Result<Self> {
        Self::with_capacity(pins, culvert_ebpf::MAX_RULE_ENTRIES as u32)
    }

    /// If the rule maps do not exist yet, each is created with room for `rule_entries`.
    pub(crate) fn with_capacity(pins: Pins, rule_entries: u32) -> Result<Self> {
        pins.create()?;
        let mut ebpf = open_object(&pins, rule_entries)?;
        #[cfg(feature = "trace")]
        forward_trace(&mut ebpf)?;
        let hooks = Hooks::load(&mut ebpf, pins.clone()).map_err(lockdown::explain)?;
        let guards = Guards::load(&mut ebpf, pins.clone())?;
        let holds = Holds::load(&mut ebpf, pins.clone())?;
        let loopbacks =
            Loopbacks::load(&mut ebpf, &[Filter::Tunnel], "tunnel will go through the relay");
        let dns = Loopbacks::load(&mut ebpf, &dns::FILTERS, "DNS question will go to the agent");
        let maps = Maps {
            audited: Audited::open(&pins)?,
            dns: DnsMaps::open(&pins)?,
            gateways: GatewayMap::open(&pins)?,
            gateway_flows: GatewayFlows::open(&pins)?,
            hellos: HelloMaps::open(&pins)?,
            configs: Map::open(&pins.map("CONFIGS"))?,
            shared_proxies: Map::open(&pins.map("SHARED_PROXIES"))?,
            flows: Map::open(&pins.map("FLOWS"))?,
            dials: Map::open(&pins.map("DIALS"))?,
            names: NameMaps::open(&pins)?,
            tunnels: Map::open(&pins.map("TUNNELS"))?,
            counters: CounterTable::new(&Map::open(&pins.map("COUNTERS"))?)?,
        };
        Ok(Self {
            hello: TailCalls::new(Map::open(&pins.map("HELLO_PROGRAM"))?),
            fence: TailCalls::new(Map::open(&pins.map("GATEWAY_PROGRAM"))?),
            ebpf,
            pins,
            hooks,
            guards,
            holds,
            loopbacks,
            uplinks: Uplinks::default(),
            gateways: Gateways::default(),
            dns,
            maps: Arc::new(maps),
        })
    }

    /// Attaches the tunnel program to a sandbox's own interface. Returns false if it was attached.
    pub(crate) fn attach_uplink(&mut self, netns: &Netns, index: u32) -> Result<bool> {
        self.uplinks.attach(&mut self.ebpf, netns, index)
    }

    /// Loads the programs that a fence needs for names, once, and makes the sandbox's tables.
    pub(crate) fn prepare_gateway(&mut self, sandbox: CgroupId) -> Result<()> {
        // Replies are claimed before any connection can expect them.
        let programs = [(CLAIM, "gateway_claim"), (REDIRECT, "gateway_redirect")];
        self.fence.ensure(&mut self.ebpf, &programs, "no sandbox will have a gateway")?;
        self.maps.gateway_flows.ensure(sandbox).context("cannot make its tables of connections")
    }

    /// Joins a gateway to the interface `link`, whose sandbox is known to have `addresses`.
    pub(crate) fn connect_gateway(
        &mut self,
        gateway: &Netns,
        link: (&Netns, InterfaceKey),
        addresses: &[IpAddr],
    ) -> Result<()> {
        self.gateways.connect((&mut self.ebpf, &self.maps.gateways), gateway, link, addresses)
    }

    /// Loads the program that checks ClientHellos, once. Returns false if the kernel refuses it.
    pub(crate) fn load_hello_check(&mut self) -> bool {
        let effect = "the relay will check every ClientHello";
        self.hello.ensure(&mut self.ebpf, &[(0, "check_hello")], effect).is_ok()
    }

    /// Opens the rule maps. Only one agent at a time may write them.
    pub(crate) fn rulesets(&self) -> Result<Rulesets> {
        Rulesets::open(&self.pins)
    }

    /// Frees the map that `TUNNEL_HOSTS` has replaced, once no earlier release's program uses it.
    pub(crate) fn unpin_replaced(&self) {
        let _ = std::fs::remove_file(self.pins.map("HOSTS"));
    }

    /// Opens the ring buffer. Only one agent at a time may read it.
    pub(crate) fn events(&self) -> Result<RingBuf<MapData>> {
        Ok(aya::maps::Map::RingBuf(MapData::from_pin(self.pins.map("EVENTS"))?).try_into()?)
    }
}

/// Parses the embedded object, and ties it to the pinned maps, which it creates if need be.
fn open_object(pins: &Pins, rule_entries: u32) -> Result<Ebpf> {
    ensure!(
        !PROGRAMS.is_empty(),
        "this binary was built without the eBPF toolchain: run `cargo xtask setup`, and build again"
    );
    let layout = layout::read()?;
    let layout: [u32; size_of::<culvert_ebpf::KernelLayout>() / 4] = bytemuck::cast(layout);
    let mut loader = EbpfLoader::new();
    loader.btf(None).override_global("LAYOUT", &layout, true);
    loader.map_max_entries("ADDRESSES", rule_entries).map_max_entries("PORTS", rule_entries);
    for (name, pin) in MAPS.iter().map(|name| (*name, *name)).chain(RENAMED_MAPS) {
        loader.map_pin_path(name, pins.map(pin));
    }
    loader.load(PROGRAMS).context(
        "cannot create the BPF maps: the agent needs CAP_SYS_ADMIN and CAP_NET_ADMIN, and Linux 5.14",
    )
}

#[cfg(feature = "trace")]
fn forward_trace(ebpf: &mut Ebpf) -> Result<()> {
    let mut logger = aya_log::EbpfLogger::init(ebpf)?;
    std::thread::spawn(move || {
        loop {
            logger.flush();
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
    });
    Ok(())
}

/// The maps that the controller, the relay and the metrics share.
pub(crate) struct Maps {
    pub audited: Audited,
    pub dns: DnsMaps,
    pub gateways: GatewayMap,
    pub gateway_flows: GatewayFlows,
    pub hellos: HelloMaps,
    configs: Map<u64, Config>,
    shared_proxies: Map<u64, SharedProxy>,
    flows: Map<RawFd, Flow>,
    dials: Map<DialKey, Dial>,
    pub names: NameMaps,
    tunnels: Map<RawFd, Tunnel>,
    pub counters: Arc<CounterTable>,
}

impl Maps {
    /// `None` if the cgroup was never configured, or has been released.
    pub(crate) fn config(&self, cgroup: CgroupId) -> io::Result<Option<Config>> {
        Ok(self.configs.get(&cgroup.0)?.filter(|config| config.sandbox == cgroup.0))
    }

    pub(crate) fn configure(&self, config: &Config) -> io::Result<()> {
        self.configs.insert(&config.sandbox, config)
    }

    /// Zeroes a released sandbox's configuration. The kernel frees the storage with the cgroup.
    pub(crate) fn forget(&self, cgroup: CgroupId) -> io::Result<()> {
        if self.config(cgroup)?.is_some() {
            self.configs.insert(&cgroup.0, &Config::zeroed())?;
        }
        self.set_shared_proxy(cgroup, None)
    }

    pub(crate) fn shared_proxy(&self, cgroup: CgroupId) -> io::Result<Option<SharedProxy>> {
        self.shared_proxies.get(&cgroup.0)
    }

    pub(crate) fn set_shared_proxy(
        &self,
        cgroup: CgroupId,
        proxy: Option<&SharedProxy>,
    ) -> io::Result<()> {
        let map = &self.shared_proxies;
        proxy.map_or_else(|| map.remove(&cgroup.0), |proxy| map.insert(&cgroup.0, proxy))
    }

    /// Removes the names, and the dials that nobody accepted, of the sandboxes that `gone` names.
    pub(crate) fn forget_addresses(&self, gone: impl Fn(CgroupId) -> bool) -> io::Result<()> {
        let keys = self.dials.keys(1 << 16)?;
        let mut stale = keys.iter().filter(|key| gone(CgroupId(key.sandbox)));
        stale.try_for_each(|key| self.dials.remove(key))?;
        self.gateway_flows.forget(&gone)?;
        self.names.forget(gone)
    }

    /// An item for each TCP socket in `netns`, which is `None` unless it is the sandbox's tunnel.
    pub(crate) fn tunnels(
        &self,
        netns: &Netns,
        sandbox: CgroupId,
    ) -> io::Result<impl Iterator<Item = io::Result<Option<LiveTunnel>>> + use<>> {
        tunnels::list(&self.tunnels, netns, sandbox)
    }

    pub(crate) fn reset_tunnels(&self, netns: &Netns, sandbox: CgroupId) -> io::Result<()> {
        tunnels::reset_all(&self.tunnels, netns, sandbox)
    }

    /// Removes and returns the original destination of the connection that comes from `source`.
    pub(crate) fn take_dial(
        &self,
        sandbox: CgroupId,
        source: Endpoint,
    ) -> io::Result<Option<Dial>> {
        self.dials.take(&DialKey { sandbox: sandbox.0, source, reserved: 0 })
    }

    /// Makes the proxy see `socket` as the workload's socket from `source` to `listener`.
    pub(crate) fn alias(
        &self,
        socket: impl AsFd,
        source: Endpoint,
        listener: Endpoint,
    ) -> io::Result<()> {
        let flow = Flow { kind: kind::ALIAS, dialled: source, via: listener, ..Flow::zeroed() };
        self.flows.insert(&socket.as_fd().as_raw_fd(), &flow)
    }

    /// Lets one of the agent's own sockets through the guard, to wherever it connects.
    pub(crate) fn clear_for_guard(&self, socket: impl AsFd) -> io::Result<()> {
        let flow = Flow { kind: kind::AGENT, ..Flow::zeroed() };
        self.flows.insert(&socket.as_fd().as_raw_fd(), &flow)
    }

    /// Exempts a socket that the proxy opened before the hooks could see it.
    pub(crate) fn exempt(&self, socket: impl AsFd, proxy: u32) -> io::Result<()> {
        let fd = socket.as_fd().as_raw_fd();
        let mut flow = self.flows.get(&fd)?.unwrap_or_else(Flow::zeroed);
        if mem::replace(&mut flow.exempt, proxy) == proxy {
            return Ok(());
        }
        self.flows.insert(&fd, &flow)
    }
}

#[cfg(all(test, not(feature = "trace")))]
mod tests {
    use super::PROGRAMS;

    #[test]
    fn the_object_has_line_numbers_for_the_verifier_and_no_dwarf() {
        let object = aya_obj::Object::parse(PROGRAMS).unwrap();
        for (name, program) in &object.programs {
            let lines = &object.functions[&program.function_key()].line_info;
            assert!(lines.num_info > 0, "{name} has no line numbers");
        }
        assert!(!PROGRAMS.windows(7).any(|bytes| bytes == b".debug_"));
    }

    /// The verifier of Linux 6.1 can lose track of a register across such a call, and then removes
    /// a branch that is taken. The program loads, and judges wrongly.
    #[test]
    fn no_program_calls_another_function() {
        const CALL: u8 = 0x85;
        let object = aya_obj::Object::parse(PROGRAMS).unwrap();
        assert!(!object.programs.is_empty());
        for (name, program) in &object.programs {
            let mut code = object.functions[&program.function_key()].instructions.iter();
            let calls = code.any(|step| step.code == CALL && step.src_reg() != 0);
            assert!(!calls, "{name} calls a function: mark it #[inline(always)], or use mem.rs");
        }
    }
}
