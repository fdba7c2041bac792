//! Works out the kernel's entry for one name.

use std::net::IpAddr;
use std::time::Duration;

use bytemuck::Zeroable;
use culvert_ebpf::{Counter, DnsAnswer, DnsEntry, Search};
use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::RecordType;

use super::clock;
use crate::serve::Service;
use crate::serve::dns::answer::{self, Known};
use crate::serve::dns::question::{TTL, address_record};
use crate::serve::dns::resolver::MAX_AGE;
use crate::serve::dns::search::{Meaning, SearchPath};
use crate::serve::dns::upstream;
use crate::serve::sandbox::View;

/// A type of question for each of an entry's answers.
const KINDS: [RecordType; 3] = [RecordType::A, RecordType::AAAA, RecordType::HTTPS];
const EVERY_CASE: u8 = 0xf;
const PLAIN: Search = Search { stem_length: 0, expansion: 0, answered: EVERY_CASE, reveals: 0 };

/// The entry for a name as it is asked. It assigns no address, and keeps what is still right of `old`.
pub(super) fn build(
    service: &Service,
    view: &View,
    asked: &str,
    old: Option<DnsEntry>,
) -> DnsEntry {
    let (mut search, mut name) = match service.sandbox.resolver.search_path() {
        Some(path) => read(&path, asked),
        // This agent has yet to read `resolv.conf`, so it relies on what the last one made of it.
        None => (old.map_or(PLAIN, |old| old.search), asked),
    };
    if view.rules.resolves(asked) {
        (search.expansion, search.answered, name) = (0, EVERY_CASE, asked);
    }
    let old = old.unwrap_or_else(DnsEntry::zeroed);
    let mut entry = DnsEntry {
        key: view.dns_key,
        max_rate: service.node.limits.max_dns_rate.try_into().unwrap_or(u32::MAX),
        search,
        answers: Zeroable::zeroed(),
        ..old
    };
    for (index, kind) in KINDS.into_iter().enumerate() {
        let before = old.answers[index];
        match answer::known(service, view, name, kind) {
            None => {}
            // The kernel would take the wrong name for the one that does not exist.
            Some(Known::Ready(_, ResponseCode::NXDomain, _)) if name != asked => {}
            Some(Known::Real) if before.counter == Counter::DnsResolved as u8 => {
                entry.answers[index] = before;
            }
            Some(Known::Real) => {}
            Some(Known::Direct(found, fresh_for)) => {
                let counter =
                    if found.is_empty() { Counter::DnsEmpty } else { Counter::DnsSynthetic };
                let records = found.into_iter().map(|address| (address, TTL));
                set(&mut entry, index, counter, ResponseCode::NoError, records);
                entry.answers[index].fresh_until = second_after(fresh_for);
            }
            Some(Known::Ready(counter, code, address)) => {
                set(&mut entry, index, counter, code, address.map(|address| (address, TTL)));
                let is_same = old.key == entry.key
                    && before.counter == counter as u8
                    && old.records.get(index) == entry.records.get(index);
                entry.answers[index].fresh_until = match (counter, address) {
                    // A denial raises an event, which takes the agent.
                    (Counter::DnsDenied, _) => 0,
                    (_, None) => u32::MAX,
                    (_, Some(_)) if is_same => before.fresh_until,
                    (_, Some(_)) => 0,
                };
            }
        }
    }
    // Nothing announces a new host name.
    if service.sandbox.is_called(view, name) {
        let end = second_after(MAX_AGE);
        entry.answers.iter_mut().for_each(|one| one.fresh_until = one.fresh_until.min(end));
    }
    entry
}

/// Reads a name in each of the cases that the kernel tells apart. Also returns the name that it means
/// where it is no expansion. A case in which it means yet another is left to the agent.
fn read<'a>(path: &SearchPath, asked: &'a str) -> (Search, &'a str) {
    let Some(stem) = path.stem(asked) else { return (PLAIN, asked) };
    let (mut search, mut meant) = (Search::zeroed(), None);
    for (has_name, has_stem) in [(false, false), (false, true), (true, false), (true, true)] {
        let case = Search::case(has_name, has_stem);
        let (meaning, revealed) =
            path.read(asked, |name| if name == asked { has_name } else { has_stem });
        match meaning {
            Meaning::Expansion => search.expansion |= case,
            Meaning::Name(name) if *meant.get_or_insert(name) == name => search.answered |= case,
            Meaning::Name(_) => {}
        }
        search.reveals |= if revealed.is_some() { case } else { 0 };
    }
    let depends_on_stem = |cases: u8| cases >> 2 != cases & 3;
    if search.reveals != 0 || depends_on_stem(search.expansion) || depends_on_stem(search.answered)
    {
        search.stem_length = stem.len() as u8 + 1;
    }
    (search, meant.unwrap_or(asked))
}

/// Writes an answer with as many of the addresses, each with its TTL, as fit. It is not fresh.
fn set(
    entry: &mut DnsEntry,
    index: usize,
    counter: Counter,
    code: ResponseCode,
    addresses: impl IntoIterator<Item = (IpAddr, u32)>,
) {
    let mut answer = DnsAnswer { counter: counter as u8, code: code.low(), ..Zeroable::zeroed() };
    if let Some(records) = entry.records.get_mut(index) {
        records.fill(0);
        for record in addresses.into_iter().map(|(address, ttl)| address_record(address, ttl)) {
            let Some(room) = records[answer.length.into()..].get_mut(..record.len()) else { break };
            room.copy_from_slice(&record);
            (answer.count, answer.length) = (answer.count + 1, answer.length + record.len() as u8);
        }
    }
    entry.answers[index] = answer;
}

/// Lets the kernel give a synthetic address for a while, without asking the agent.
pub(super) fn renew(entry: &mut DnsEntry, kind: RecordType, fresh_for: Duration) {
    let answer = DnsEntry::index(kind.into()).map(|index| &mut entry.answers[index]);
    if let Some(answer) = answer.filter(|answer| answer.counter == Counter::DnsSynthetic as u8) {
        answer.fresh_until = second_after(fresh_for);
    }
}

/// Keeps a real answer's code and addresses, without the aliases that led to them.
pub(super) fn set_real(entry: &mut DnsEntry, kind: RecordType, real: &Message) {
    let Some(index) = DnsEntry::index(kind.into()) else { return };
    let ttl = real.answers.iter().map(|record| record.ttl).fold(TTL, u32::min);
    let of_kind = |address: &IpAddr| address.is_ipv4() == (kind == RecordType::A);
    let addresses = upstream::addresses_in(real).filter(of_kind).map(|address| (address, ttl));
    set(entry, index, Counter::DnsResolved, real.metadata.response_code, addresses);
}

/// The addresses in an entry's answers.
pub(super) fn addresses(entry: &DnsEntry) -> impl Iterator<Item = IpAddr> {
    let used = |index: usize| &entry.records[index][..entry.answers[index].length.into()];
    let v4 = used(0).chunks(16).filter_map(|record| record.last_chunk::<4>().copied());
    let v6 = used(1).chunks(28).filter_map(|record| record.last_chunk::<16>().copied());
    v4.map(IpAddr::from).chain(v6.map(|octets| IpAddr::from(octets).to_canonical()))
}

/// Rounds down, so that no answer stays fresh for longer than it may.
fn second_after(time: Duration) -> u32 {
    (clock() + time).as_secs() as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_a_pod(name: &str) -> (Search, &str) {
        let domains = ["team.svc.cluster.local", "svc.cluster.local", "cluster.local"];
        read(&SearchPath { domains: domains.map(String::from).into(), ndots: 5 }, name)
    }

    #[test]
    fn the_first_expansion_reveals_the_stem_that_decides_the_second() {
        let (first, second) =
            (in_a_pod("a.dev.team.svc.cluster.local").0, in_a_pod("a.dev.svc.cluster.local").0);
        assert_eq!((first.stem_length, second.stem_length), (6, 6));
        assert_ne!(first.reveals & first.expansion & Search::case(false, false), 0);
        assert_eq!(second.expansion, Search::case(false, true));
        assert_eq!(second.answered, EVERY_CASE ^ second.expansion);
    }

    #[test]
    fn a_service_and_an_outside_name_depend_on_no_other_question() {
        assert_eq!(in_a_pod("db.team.svc.cluster.local").0, PLAIN);
        assert_eq!(in_a_pod("example.com").0, PLAIN);
    }
}
