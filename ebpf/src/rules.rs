//! Rules as the kernel holds them: two longest-prefix tries that every sandbox shares.
//!
//! An address finds a [`Node`], which stands for the rules that name that prefix. The node, a UID,
//! the protocol and the port then find a [`Match`]. Shorter prefixes are searched in turn, so a wide
//! rule is stored once however many narrow ones lie within it.
//!
//! A trie gets slower as it grows, and long lists are mostly of single ports at prefixes of a few
//! lengths. So a hash map repeats the first step for those: see [`Exact`].

use bytemuck::{Pod, Zeroable};

use crate::{Address, Port};

/// How many entries each trie holds, over all rule sets.
pub const MAX_RULE_ENTRIES: usize = 1 << 20;

/// How many entries the hash map holds. What does not fit is still found in the tries.
pub const MAX_EXACT: usize = 1 << 17;

/// How many nodes one look-up visits at most. The compiler folds deeper nests.
pub const MAX_NESTING: usize = 8;

/// The UID in a [`PortKey`] for rules that name no UID. No process can have it.
pub const ANY_UID: u32 = u32::MAX;

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct AddressKey {
    pub bits: u32,
    pub ruleset: u32,
    /// 4 or 6, so that `::/0` does not cover IPv4.
    pub family: u32,
    /// An IPv4 address fills the first word.
    pub address: [u32; 4],
}

impl AddressKey {
    /// How many bits of the key come before the address.
    pub const HEAD: u32 = 64;

    /// `prefix` counts the bits of the address in its own family.
    #[inline(always)]
    pub const fn new(ruleset: u32, address: &Address, prefix: u32) -> Self {
        let bits = Self::HEAD + prefix;
        if address.is_v4() {
            Self { bits, ruleset, family: 4, address: [address.0[3], 0, 0, 0] }
        } else {
            Self { bits, ruleset, family: 6, address: address.0 }
        }
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Node {
    pub id: u32,
    /// The [`AddressKey::bits`] of the next node to search. Zero: none.
    pub parent: u16,
    /// Whether any of the node's rules names a UID.
    pub has_uids: u16,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct PortKey {
    pub bits: u32,
    pub ruleset: u32,
    pub node: u32,
    /// As the container sees it.
    pub uid: u32,
    pub protocol: u16,
    pub port: Port,
}

impl PortKey {
    /// How many bits of the key come before the port.
    pub const HEAD: u32 = 112;
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct ExactKey {
    pub ruleset: u32,
    address: Address,
    /// The protocol, and in the high byte the number of host bits that are cleared in `address`.
    kind: u16,
    port: Port,
}

impl ExactKey {
    /// The key of the prefix that holds `address` and has `host_bits` bits, fewer than 128, left over.
    #[inline(always)]
    pub fn new(ruleset: u32, address: &Address, host_bits: u8, protocol: u8, port: Port) -> Self {
        // `in_high` is all ones if the prefix ends in the high half. A branch would cost the verifier.
        let (part, in_high) = (
            (u64::MAX << (host_bits % 64)).to_be(),
            0_u64.wrapping_sub((host_bits / 64 % 2).into()),
        );
        let [high, low]: [u64; 2] = bytemuck::cast(address.0);
        let masked = [high & (part | !in_high), low & part & !in_high];
        let kind = u16::from(host_bits) << 8 | u16::from(protocol);
        Self { ruleset, address: Address(bytemuck::cast(masked)), kind, port }
    }

    /// The key of the entry that lists a family's hashed prefixes, other than single addresses. Each
    /// byte of its [`Exact::parent`] is a number of host bits, or zero at the end of the list.
    #[inline(always)]
    pub fn lengths(ruleset: u32, is_v4: bool) -> Self {
        // An address of all zeroes would become a call to `memset`.
        let (address, kind) = (Address::LOOPBACK_V4, u16::MAX - u16::from(is_v4));
        Self { ruleset, address, kind, port: Port::NONE }
    }
}

/// What the tries hold for one port of a prefix that contains no other, and whose node names no UID.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Exact {
    pub found: Match,
    /// The node's [`Node::parent`].
    pub parent: u32,
}

/// A rule's index in the merged list, and its action. The lowest of several matches decides.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
pub struct Match(pub u32);

impl Match {
    pub const NONE: Self = Self(u32::MAX);
    const ALLOW: u32 = 1 << 31;

    pub const fn new(index: u32, allow: bool) -> Self {
        Self(if allow { index | Self::ALLOW } else { index })
    }

    #[inline(always)]
    pub const fn allows(self) -> bool {
        self.0 >= Self::ALLOW && self.0 != Self::NONE.0
    }

    #[inline(always)]
    pub const fn denies(self) -> bool {
        self.0 < Self::ALLOW
    }

    pub const fn index(self) -> Option<usize> {
        if self.0 == Self::NONE.0 { None } else { Some((self.0 & !Self::ALLOW) as usize) }
    }
}
