//! Builds a sandbox's configuration for the kernel programs.

use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use bytemuck::Zeroable;
use culvert_ebpf::{Config, Listeners, MAX_PATH_DEPTH, MAX_UID_RANGES, Proxy, UidRange, flag};

use super::Rules;
use crate::model::{CgroupId, Process, UidMap};
use crate::policy::Mode;

/// The process to which no rule applies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Exemption {
    #[default]
    Nobody,
    /// The first process of a container that has not started, in this cgroup if that is known.
    Awaited(Option<CgroupId>),
    Process(Process),
}

/// What is known about where a sandbox runs.
pub(crate) struct Placement<'a> {
    pub sandbox: CgroupId,
    pub slot: u32,
    pub ruleset: u32,
    pub netns: u64,
    pub listeners: Listeners,
    pub addresses: &'a [IpAddr],
    pub uids: &'a [UidRange],
    /// The sandbox shares the node's loopback, where a local resolver would forward its queries.
    pub host_network: bool,
    pub exemption: Exemption,
    /// `proxy.executable`, with symbolic links resolved where that was possible.
    pub executable: Option<&'a Path>,
    pub quarantined: bool,
    pub rewrites_packets: bool,
}

impl Placement<'_> {
    /// A sandbox of which nothing is known.
    pub(crate) fn nowhere() -> Self {
        Self {
            sandbox: CgroupId(0),
            slot: 0,
            ruleset: 0,
            netns: 0,
            listeners: Listeners::zeroed(),
            addresses: &[],
            uids: &[],
            host_network: false,
            exemption: Exemption::Nobody,
            executable: None,
            quarantined: false,
            rewrites_packets: false,
        }
    }
}

/// The generation is left for the caller, who knows the previous one.
pub(crate) fn config(rules: &Rules, place: &Placement<'_>) -> Config {
    let (proxy, dns) = (&rules.effective.proxy, &rules.effective.dns);
    // An `allow` rule's host may have a real address, which the kernel may not know by its name.
    let by_real_name = rules.allows_hosts && !dns.resolve.is_empty();
    let flags = [
        (flag::AUDIT, rules.effective.mode == Mode::Audit),
        (flag::REDIRECT, proxy.redirect || by_real_name || !rules.tls_by_address.is_empty()),
        (flag::RELAY_NAMES, proxy.redirect || rules.allows_names),
        (flag::NAMES, rules.judges_names()),
        (flag::LOOPBACK_DNS, !proxy.redirect && !place.host_network),
        (flag::IDENTIFY, proxy.identify),
        (flag::IDENTIFY_INSIDE, proxy.identify && proxy.address.as_written().ip().is_loopback()),
        (flag::RULE_LIMITS, rules.has_limited_rule()),
        (flag::SANDBOX_BUDGET, rules.effective.max_sent.is_some()),
        (flag::QUARANTINE, place.quarantined),
        (flag::REWRITES_PACKETS, place.rewrites_packets),
    ];
    let mut config = Config {
        sandbox: place.sandbox.0,
        netns: place.netns,
        flags: flags.iter().filter(|(_, set)| *set).map(|(bit, _)| bit).sum(),
        ruleset: place.ruleset,
        slot: place.slot,
        listeners: place.listeners,
        synthetic_net: dns.synthetic_range.network().to_bits().to_be(),
        synthetic_mask: dns.synthetic_range.netmask().to_bits().to_be(),
        ..Config::zeroed()
    };
    config.own_count = fill(&mut config.own, place.addresses.iter().map(|own| (*own).into()));
    config.uid_count = fill(&mut config.uids, place.uids.iter().copied());
    config.proxy.address = proxy.address.as_written().into();

    // A path that the kernel cannot compare exempts nobody.
    if place.executable.is_none_or(|path| set_executable(&mut config.proxy, path)) {
        match place.exemption {
            Exemption::Nobody => {}
            Exemption::Awaited(cgroup) => {
                config.flags |= flag::AWAIT_PROXY;
                config.proxy.cgroup = cgroup.map_or(0, |id| id.0);
            }
            Exemption::Process(process) => {
                (config.proxy.pid, config.proxy.started) = (process.pid, process.started);
            }
        }
    }
    config
}

fn fill<T>(slots: &mut [T], values: impl Iterator<Item = T>) -> u32 {
    slots.iter_mut().zip(values).map(|(slot, value)| *slot = value).count() as u32
}

fn set_executable(proxy: &mut Proxy, path: &Path) -> bool {
    let parts = path.components().rev().filter(|part| *part != Component::RootDir);
    let names: Vec<&[u8]> = parts.map(|part| part.as_os_str().as_bytes()).collect();
    if !(1..=MAX_PATH_DEPTH).contains(&names.len()) || names.iter().any(|name| name.len() > 63) {
        return false;
    }
    for (slot, name) in proxy.executable.iter_mut().zip(&names) {
        bytemuck::bytes_of_mut(slot)[..name.len()].copy_from_slice(name);
    }
    proxy.depth = names.len() as u32;
    true
}

/// The lines of a map that hold a UID named in the rules. `None` if the kernel has no room for them.
pub(crate) fn uid_ranges(rules: &Rules, map: &UidMap) -> Option<Vec<UidRange>> {
    if !rules.names_uids {
        return Some(Vec::new());
    }
    let mut ranges = map.ranges().to_vec();
    if ranges.len() > MAX_UID_RANGES {
        let named = || rules.effective.rules.iter().flat_map(|rule| &rule.uids);
        ranges.retain(|range| named().any(|uid| uid.0.wrapping_sub(range.container) < range.count));
    }
    (ranges.len() <= MAX_UID_RANGES).then_some(ranges)
}
