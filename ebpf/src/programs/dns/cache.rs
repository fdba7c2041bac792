//! Finds the answer to a question among a sandbox's entries.

use core::ptr;

use aya_ebpf::bindings::__sk_buff;
use bytemuck::{Pod, Zeroable};
use culvert_ebpf::{
    Counter, DnsAnswer, DnsEntry, DnsKey, DnsSocket, NXDOMAIN, STEM_LIFETIME, Search,
};

use super::question::Question;
use crate::maps::DNS_NAMES;
use crate::mem::copy;

const EXPANSION: DnsAnswer = DnsAnswer {
    fresh_until: u32::MAX,
    counter: Counter::DnsExpansion as u8,
    code: NXDOMAIN,
    count: 0,
    length: 0,
};

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Found {
    name: DnsKey,
    stem: DnsKey,
    /// A copy of the name's entry.
    pub entry: DnsEntry,
    pub answer: DnsAnswer,
    /// The [`Search::case`] that holds, and the [`DnsEntry::index`] of the answer.
    case: u32,
    index: u32,
}

impl Found {
    /// Returns false if only the agent can answer. It changes no entry.
    #[inline(always)]
    pub fn look_up(
        &mut self,
        skb: *mut __sk_buff,
        question: &Question,
        asker: &DnsSocket,
        now: u64,
    ) -> bool {
        (self.name.sandbox, self.stem.sandbox) = (asker.sandbox, asker.sandbox);
        if !question.copy_name(skb, question.name_length(), &mut self.name) {
            return false;
        }
        let Some(entry) = DNS_NAMES.get(&self.name) else { return false };
        copy(&mut self.entry, entry);
        let mut stem_revealed = 0;
        if self.entry.search.stem_length != 0 {
            if !question.copy_name(skb, self.entry.search.stem_length.into(), &mut self.stem) {
                return false;
            }
            let Some(stem) = DNS_NAMES.get(&self.stem) else { return false };
            stem_revealed = stem.revealed;
        }
        let is_recent = |revealed: u64| revealed != 0 && now < revealed + STEM_LIFETIME;
        self.case = Search::case(is_recent(self.entry.revealed), is_recent(stem_revealed)).into();
        // The map reuses an entry's memory at once, so what was copied may be parts of two entries.
        let is_whole = DNS_NAMES.get(&self.name).is_some_and(|again| ptr::eq(again, entry));
        is_whole && self.entry.key == asker.key && self.choose(question.kind())
    }

    #[inline(always)]
    fn choose(&mut self, kind: u16) -> bool {
        if self.holds(self.entry.search.expansion) {
            self.answer = EXPANSION;
            return true;
        }
        let Some(index) = DnsEntry::index(kind) else { return false };
        (self.answer, self.index) = (self.entry.answers[index], index as u32);
        self.holds(self.entry.search.answered) && self.answer.counter != 0
    }

    #[inline(always)]
    fn holds(&self, cases: u8) -> bool {
        u32::from(cases) & self.case != 0
    }

    #[inline(always)]
    pub fn records(&self) -> &[u8; 64] {
        &self.entry.records[self.index as usize % 2]
    }

    /// Notes what the agent would have learnt from the question, and that the entries are in use.
    #[inline(always)]
    pub fn record_use(&self, now: u64) {
        // A resolver goes on to the expansions of a name that does not exist.
        let is_absent = self.answer.code == NXDOMAIN && self.answer.counter != EXPANSION.counter;
        if is_absent || self.entry.used != second(now) {
            touch(&self.name, is_absent, now);
        }
        if self.entry.search.stem_length != 0 {
            touch(&self.stem, self.holds(self.entry.search.reveals), now);
        }
    }
}

#[inline(always)]
pub fn second(now: u64) -> u32 {
    (now / 1_000_000_000) as u32
}

#[inline(always)]
fn touch(key: &DnsKey, is_revealed: bool, now: u64) {
    if let Some(entry) = DNS_NAMES.get_mut(key) {
        entry.used = second(now);
        if is_revealed {
            entry.revealed = now;
        }
    }
}
