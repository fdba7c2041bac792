//! The one rule look-up, for every hook and both families.

use culvert_ebpf::{
    ANY_UID, AddressKey, Config, Endpoint, ExactKey, MAX_NESTING, MAX_OWN_ADDRESSES,
    MAX_UID_RANGES, Match, PortKey,
};

use crate::maps::{ADDRESSES, EXACT, PORTS};

/// The rule that decides on a destination, for a caller with this host UID.
#[inline(always)]
pub fn lookup(config: &Config, to: &Endpoint, protocol: u8, host_uid: u32) -> Match {
    // A synthetic address stands for a name, so only the rules for any address apply to it.
    let mut prefix = if config.is_synthetic(&to.address) { 0 } else { 128 };
    let mut best = Match::NONE.0;
    let (ruleset, protocol) = (config.ruleset, protocol.into());
    if prefix != 0
        && let Some(exact) =
            EXACT.get(&ExactKey { ruleset, address: to.address, protocol, port: to.port })
    {
        if exact.parent == 0 {
            return exact.found;
        }
        (best, prefix) = (exact.found.0, exact.parent.wrapping_sub(AddressKey::HEAD));
    }
    let uid = container_uid(config, host_uid);
    let mut address = AddressKey::new(ruleset, &to.address, prefix);
    let mut port = PortKey {
        bits: PortKey::HEAD + 16,
        ruleset,
        node: 0,
        uid: ANY_UID,
        protocol,
        port: to.port,
    };
    for _ in 0..MAX_NESTING {
        let Some(node) = ADDRESSES.get(&address) else { break };
        (port.node, port.uid) = (node.id, ANY_UID);
        best = best.min(PORTS.get(&port).map_or(u32::MAX, |found| found.0));
        if node.has_uids != 0 {
            port.uid = uid;
            best = best.min(PORTS.get(&port).map_or(u32::MAX, |found| found.0));
        }
        if node.parent == 0 {
            break;
        }
        address.bits = node.parent.into();
    }
    Match(best)
}

/// [`ANY_UID`] for a host UID that the sandbox's map does not hold.
#[inline(always)]
fn container_uid(config: &Config, host_uid: u32) -> u32 {
    for index in 0..MAX_UID_RANGES {
        if is_past(index, &config.uid_count) {
            break;
        }
        let range = &config.uids[index];
        let offset = host_uid.wrapping_sub(range.host);
        if offset < range.count {
            return range.container.wrapping_add(offset);
        }
    }
    ANY_UID
}

/// Whether a destination is loopback, or one of the sandbox's own addresses.
#[inline(always)]
pub fn stays_inside(config: &Config, to: &Endpoint) -> bool {
    if to.address.is_loopback() {
        return true;
    }
    for index in 0..MAX_OWN_ADDRESSES {
        if is_past(index, &config.own_count) {
            break;
        }
        if config.own[index] == to.address {
            return true;
        }
    }
    false
}

/// Reads `count` afresh at each turn of a loop. The optimiser would otherwise fold it and the loop's
/// constant bound into one countdown, whose end Linux 6.1's verifier cannot see.
#[inline(always)]
pub fn is_past(index: usize, count: &u32) -> bool {
    // SAFETY: a reference is valid to read.
    index as u32 >= unsafe { core::ptr::read_volatile(count) }
}
