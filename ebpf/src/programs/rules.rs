//! Rule look-ups in the maps, for every program and both address families.

use culvert_ebpf::{
    ANY_UID, AddressKey, Config, Endpoint, Exact, ExactKey, Lookup, MAX_NESTING, MAX_UID_RANGES,
    Match, PortKey, RuleKey, flag, is_past,
};

use crate::limits::unless_expired;
use crate::maps::{ADDRESSES, EXACT, PORTS};
use crate::process::obscure;

/// The look-ups for a packet, whose sending process is not known.
pub struct PacketLookup<'a> {
    pub config: &'a Config,
    pub host_uid: u32,
    /// The rule that matched, once the decision has asked for it.
    pub rule: Match,
}

impl Lookup for PacketLookup<'_> {
    #[inline(always)]
    fn config(&self) -> &Config {
        self.config
    }

    #[inline(always)]
    fn rule(&mut self, to: &Endpoint, protocol: u8) -> Match {
        let (config, rule) = (self.config, for_packet(self.config, to, protocol, self.host_uid));
        self.rule = unless_expired(config, RuleKey { ruleset: config.ruleset, rule });
        self.rule
    }
}

/// The rule that decides on a destination, for a caller with this host UID.
#[inline(always)]
pub fn lookup(config: &Config, to: &Endpoint, protocol: u8, host_uid: u32) -> Match {
    let mut rule = search::<true>(config, to, protocol, host_uid);
    if !config.has(flag::RULE_LIMITS) {
        return rule;
    }
    obscure(&mut rule);
    unless_expired(config, RuleKey { ruleset: config.ruleset, rule })
}

/// The first rule that matches a packet, even if its time has come. Packets are rarely judged, so they
/// do without the look-ups that take long to verify.
#[inline(always)]
pub fn for_packet(config: &Config, to: &Endpoint, protocol: u8, host_uid: u32) -> Match {
    search::<false>(config, to, protocol, host_uid)
}

/// `RANGES` says whether to look in the hash map for more than the single address.
#[inline(always)]
fn search<const RANGES: bool>(
    config: &Config,
    to: &Endpoint,
    protocol: u8,
    host_uid: u32,
) -> Match {
    // A synthetic address stands for a name, so only the rules for any address apply to it.
    let mut prefix = if config.is_synthetic(&to.address) { 0 } else { 128 };
    let mut best = Match::NONE.0;
    let ruleset = config.ruleset;
    if prefix != 0
        && let Some(exact) = hashed::<RANGES>(ruleset, to, protocol)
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
        protocol: protocol.into(),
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

/// Looks for the address itself in the hash map, and then for each prefix length that is hashed.
#[inline(always)]
fn hashed<const RANGES: bool>(ruleset: u32, to: &Endpoint, protocol: u8) -> Option<&'static Exact> {
    let find =
        |host_bits| EXACT.get(&ExactKey::new(ruleset, &to.address, host_bits, protocol, to.port));
    let single = find(0);
    if !RANGES || single.is_some() {
        return single;
    }
    let lengths = EXACT.get(&ExactKey::lengths(ruleset, to.address.is_v4()))?.parent;
    lengths.to_le_bytes().into_iter().take_while(|host_bits| *host_bits != 0).find_map(find)
}

/// Returns [`ANY_UID`] for a host UID that the sandbox's map does not hold.
#[inline(always)]
pub fn container_uid(config: &Config, host_uid: u32) -> u32 {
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
