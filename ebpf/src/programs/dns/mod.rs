//! Answers the DNS questions that the agent has answered before, on the sandbox's loopback.
//!
//! The hooks have redirected the question to the agent's listener. If the sandbox has an entry for
//! its name, the packet is turned round as the reply. Anything else goes on to the agent unchanged.
//! A fenced sandbox's questions are answered in the same way, on the node's end of its veth.

mod cache;
mod datagram;
mod question;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, bpf_sock};
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use bytemuck::{Pod, Zeroable};
use culvert_ebpf::{Address, Config, Counter, DnsAnswer, DnsSocket, Endpoint, Port, RateWindow};

use cache::Found;
use question::Question;

use crate::abi::{DROP, ETH_HLEN, NEXT, SOCK_DGRAM};
use crate::context::{clock, field};
use crate::mem::blank;
use crate::packet::{self, Packet};
use crate::{maps, report, socket};

/// How long a socket's copy of the configuration counts, in nanoseconds. It grows old only under the
/// backstop of an earlier release, whose agent does not keep the entries right.
const MAX_AGE: u64 = 1_000_000_000;

const OVER_RATE: DnsAnswer = DnsAnswer {
    fresh_until: 0,
    counter: Counter::LimitDnsRate as u8,
    // REFUSED
    code: 5,
    count: 0,
    length: 0,
};

/// Per-CPU space for one question. The verifier does not track what a map holds, so the paths through
/// each step join again at its end.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Scratch {
    found: Found,
    packet: Packet,
    question: Question,
    reply: datagram::Reply,
}

/// Runs in the backstop for each packet over loopback. A tc program cannot read a cgroup's storage, so
/// a socket that a hook has redirected is given what [`answer_dns`] needs of it.
#[inline(always)]
pub fn renew(socket: *mut bpf_sock) {
    if field!(socket, type_) == SOCK_DGRAM
        && maps::flow(socket).is_some_and(|flow| flow.via.port != Port::NONE)
        && let Some(asker) = maps::DNS_SOCKETS.of_or_new(socket)
    {
        let config = maps::config();
        (asker.sandbox, asker.slot) = (config.sandbox, config.slot);
        (asker.udp4, asker.udp6) = (config.listeners.udp4, config.listeners.udp6);
        asker.key = config.listeners.dns_key;
        asker.renewed = clock();
    }
}

#[classifier]
#[inline(always)]
pub fn answer_dns(context: TcContext) -> i32 {
    let skb = context.as_ptr().cast::<__sk_buff>();
    let asker = datagram_socket(skb).and_then(|socket| maps::DNS_SOCKETS.of(socket));
    let Some(asker) = asker.filter(|asker| asker.key != 0) else { return NEXT };
    let Some(scratch) = maps::DNS_SCRATCH.get_mut(&0) else { return NEXT };
    let now = clock();
    let is_asked = now < asker.renewed + MAX_AGE
        && datagram::read(skb, &mut scratch.packet)
        && is_listener_of(asker, &scratch.packet.destination);
    let is_received = |packet: &Packet| socket::release(datagram::receiver(skb, packet));
    if !is_asked || !find_answer(skb, scratch, asker, now, is_received) {
        return NEXT;
    }
    if write_reply(skb, scratch) { NEXT } else { DROP }
}

/// Turns a fenced sandbox's question into its reply, except for the Ethernet addresses. `None` leaves
/// it to the agent, and false means that the frame is spoilt.
#[inline(always)]
pub fn answer_frame(config: &Config, skb: *mut __sk_buff, agent_listens: bool) -> Option<bool> {
    blank!(asker: DnsSocket);
    (asker.sandbox, asker.slot, asker.key) =
        (config.sandbox, config.slot, config.listeners.dns_key);
    let scratch = maps::DNS_SCRATCH.get_mut(&0)?;
    let is_known = asker.key != 0
        && datagram::read(skb, &mut scratch.packet)
        && find_answer(skb, scratch, asker, clock(), |_| agent_listens);
    if !is_known {
        return None;
    }
    Some(
        write_reply(skb, scratch)
            && datagram::write_checksum(skb, &scratch.packet, &mut scratch.reply),
    )
}

/// Finds and counts the answer to the datagram. Returns false if the question is the agent's.
#[inline(always)]
fn find_answer(
    skb: *mut __sk_buff,
    Scratch { found, packet, question, .. }: &mut Scratch,
    asker: &DnsSocket,
    now: u64,
    agent_listens: impl FnOnce(&Packet) -> bool,
) -> bool {
    if !question.read(skb, datagram::payload(packet)) || !found.look_up(skb, question, asker, now) {
        return false;
    }
    let Some(window) = report::word(asker.slot, Counter::DnsWindow as usize) else { return false };
    if !RateWindow(*window).at(now).has_room(found.entry.max_rate.into()) {
        found.answer = OVER_RATE;
    }
    if cache::second(now) >= found.answer.fresh_until && agent_listens(packet) {
        return false;
    }
    if found.answer.counter != OVER_RATE.counter {
        found.record_use(now);
        let current = RateWindow(*window).at(now);
        if current.0 != *window {
            *window = current.0;
        }
        report::bump(window, 1);
    }
    if let Some(counter) = report::word(asker.slot, found.answer.counter.into()) {
        report::bump(counter, 1);
    }
    true
}

#[inline(always)]
fn write_reply(skb: *mut __sk_buff, Scratch { found, packet, question, .. }: &mut Scratch) -> bool {
    question.reply(skb, &found.answer, found.records()) && datagram::turn_round(skb, packet)
}

/// Attached where sandboxes share a network namespace. It drops a datagram for one of the agent's
/// listeners unless a hook sent it there. A sandbox could otherwise ask in its neighbour's name, to
/// read that one's names or to fill its share.
#[classifier]
#[inline(always)]
pub fn isolate_dns(context: TcContext) -> i32 {
    let skb = context.as_ptr().cast::<__sk_buff>();
    let Some(sender) = datagram_socket(skb) else { return NEXT };
    blank!(packet: Packet);
    if !packet.read(skb, ETH_HLEN) || !datagram::read_ports_of_fragment(skb, packet) {
        return NEXT;
    }
    if maps::flow(sender).is_some_and(|flow| flow.via == packet.destination) {
        return NEXT;
    }
    let receiver = datagram::receiver(skb, packet);
    if receiver.is_null() {
        return NEXT;
    }
    let is_listener = maps::DNS_SOCKETS.of(receiver).map_or(0, |mark| mark.is_listener);
    socket::release(receiver);
    if is_listener == 0 { NEXT } else { DROP }
}

#[inline(always)]
fn datagram_socket(skb: *mut __sk_buff) -> Option<*mut bpf_sock> {
    if packet::is_tcp4(skb, ETH_HLEN) {
        return None;
    }
    let socket = socket::of(skb);
    (!socket.is_null() && field!(socket, type_) == SOCK_DGRAM).then_some(socket)
}

#[inline(always)]
fn is_listener_of(asker: &DnsSocket, to: &Endpoint) -> bool {
    if to.address.is_v4() {
        to.address == Address::LOOPBACK_V4 && to.port == asker.udp4
    } else {
        to.address == Address::LOOPBACK_V6 && to.port == asker.udp6
    }
}
