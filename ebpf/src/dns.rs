//! The DNS answers that the agent gives the kernel, so that a known name needs no agent.

use bytemuck::{Pod, Zeroable};

use crate::Port;

/// How many names the kernel stores for all sandboxes.
pub const MAX_DNS_NAMES: usize = 65536;
/// The largest UDP reply, which fits any path.
pub const MAX_DNS_REPLY: u16 = 1232;
/// How long a resolver may take from one candidate of its search path to the next, in nanoseconds.
pub const STEM_LIFETIME: u64 = 5_000_000_000;
pub const NXDOMAIN: u8 = 3;
/// The record that ends each reply to a question with EDNS.
pub const OPT_RECORD: [u8; 11] = {
    let [high, low] = MAX_DNS_REPLY.to_be_bytes();
    [0, 0, 41, high, low, 0, 0, 0, 0, 0, 0]
};

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct DnsKey {
    pub sandbox: u64,
    /// The whole name in its wire format, in lower case, padded with zeroes.
    pub name: [u64; 32],
}

/// What the kernel knows about one name of one sandbox.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct DnsEntry {
    /// The entry is valid only while this equals the sandbox's [`crate::Listeners::dns_key`].
    pub key: u32,
    /// The sandbox's limit of questions a second.
    pub max_rate: u32,
    /// When a question last showed this name to be the stem of a search, in monotonic nanoseconds.
    pub revealed: u64,
    /// When the kernel last needed the entry, in monotonic seconds.
    pub used: u32,
    pub search: Search,
    /// In the order of [`DnsEntry::index`].
    pub answers: [DnsAnswer; 3],
    /// The records of the first two answers, as they follow the question in a reply.
    pub records: [[u8; 64]; 2],
}

impl DnsEntry {
    /// The place of the answer for a type of question: A, AAAA, or HTTPS and SVCB.
    #[inline(always)]
    pub const fn index(kind: u16) -> Option<usize> {
        match kind {
            1 => Some(0),
            28 => Some(1),
            64 | 65 => Some(2),
            _ => None,
        }
    }
}

/// Whether a name is a search-path expansion depends on the questions just before it. The agent
/// works the outcome out for each [`Search::case`], and each mask has a bit for each case.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Search {
    /// How many bytes of the name come before its search domain. Zero if its stem does not matter.
    pub stem_length: u8,
    /// The name is an expansion, and gets NXDOMAIN.
    pub expansion: u8,
    /// The entry's answers apply.
    pub answered: u8,
    /// The question reveals the stem.
    pub reveals: u8,
}

impl Search {
    /// The bit for whether the name and its stem were each revealed within [`STEM_LIFETIME`].
    #[inline(always)]
    pub const fn case(name: bool, stem: bool) -> u8 {
        1 << (name as u8 | (stem as u8) << 1)
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct DnsAnswer {
    /// From this monotonic second on, the question goes to the agent if one listens.
    pub fresh_until: u32,
    /// The [`crate::Counter`] to raise. Zero if the answer is not known.
    pub counter: u8,
    /// The response code.
    pub code: u8,
    /// How many records there are, and how many bytes they take.
    pub count: u8,
    pub length: u8,
}

/// Kept in the storage of a UDP socket that asks the agent questions, where the backstop renews it for
/// each datagram. The agent's listeners have one with only `is_listener`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct DnsSocket {
    pub sandbox: u64,
    /// When this was copied from the sandbox's configuration, in monotonic nanoseconds.
    pub renewed: u64,
    pub key: u32,
    pub slot: u32,
    pub udp4: Port,
    pub udp6: Port,
    pub is_listener: u32,
}

/// The value of [`crate::Counter::DnsWindow`]: when the current second of questions began, in
/// milliseconds, and below that how many it has had. Adding one counts a question.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RateWindow(pub u64);

impl RateWindow {
    const COUNT_BITS: u32 = 24;

    /// This window, or an empty one if it has ended by `now`, which is in monotonic nanoseconds.
    #[inline(always)]
    pub const fn at(self, now: u64) -> Self {
        let now = now / 1_000_000;
        if now < (self.0 >> Self::COUNT_BITS) + 1000 { self } else { Self(now << Self::COUNT_BITS) }
    }

    #[inline(always)]
    pub const fn has_room(self, limit: u64) -> bool {
        self.0 & ((1 << Self::COUNT_BITS) - 1) < limit
    }
}
