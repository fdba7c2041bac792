//! Measures enforcement for a sandbox that is not thought to need the guard.
//!
//! The monitor applies the guard's test to each frame, and counts the frames that fail it. It keeps
//! no state for a flow, so it knows the kernel's own replies by their form.

use aya_ebpf::bindings::__sk_buff;
use culvert_ebpf::{Config, Counter, Counters, Sender, TCP, Unaccounted};

use super::frame::{self, Frame, part};
use crate::abi::{ETH_P_ARP, ICMP, ICMPV6, IGMP};
use crate::context::{clock, field};
use crate::mem::{blank, copy};
use crate::report;

/// An ARP frame with no padding, as CNI plugins send through a packet socket to announce a pod.
const PLAIN_ARP: u32 = 42;
/// A sandbox sends one event in this many nanoseconds. Its counter has every packet.
const EVENT_INTERVAL: u64 = 1_000_000_000;

/// Handles a frame that no cleared socket sent. Returns false if it must be dropped.
///
/// Only frames from packet sockets are dropped. The guard that they call for would drop them too,
/// so the sandbox has no moment in which they pass.
#[inline(always)]
pub fn passes(config: &Config, skb: *mut __sk_buff, frame: &Frame, sender: Sender) -> bool {
    let is_arp = frame::ether_type(skb) == ETH_P_ARP;
    if sender == Sender::PacketSocket {
        if is_arp && field!(skb, len) <= PLAIN_ARP {
            return true;
        }
        report::count(config, Counter::PacketSocketFrames);
    } else if is_arp || is_kernel_reply(frame) {
        return true;
    }
    count(config, frame, sender);
    sender != Sender::PacketSocket
}

/// Whether this is one of the packets that the kernel sends on no process's behalf.
#[inline(always)]
fn is_kernel_reply(frame: &Frame) -> bool {
    let packet = &frame.packet;
    match packet.protocol {
        // A SYN-ACK, a reset, or an ACK from TIME-WAIT.
        TCP => frame.empty != 0 && !frame.is_syn(),
        // An echo or timestamp reply, or an error.
        ICMP => matches!(frame.icmp_type(), 0 | 3 | 11 | 12 | 14),
        // An error, an echo reply, or neighbour discovery.
        ICMPV6 => matches!(frame.icmp_type(), 1..=4 | 129 | 133..=136) || frame.part == part::LATER,
        IGMP => packet.hops == 1,
        // MLD has a hop-by-hop header, and goes to a multicast group of any scope.
        0 => packet.hops == 1 && packet.destination.address.0[0].to_ne_bytes()[0] == 0xff,
        _ => false,
    }
}

#[inline(always)]
fn count(config: &Config, frame: &Frame, sender: Sender) {
    let Some(Counters { values, .. }) = report::counters(config.slot) else { return };
    let now = clock();
    let last = core::mem::replace(&mut values[Counter::UnaccountedAt as usize], now);
    values[Counter::UnaccountedSender as usize] = sender as u64;
    // The total comes last, because the agent reads the other values when the total changes.
    report::count(config, Counter::UnaccountedPackets);
    if now / EVENT_INTERVAL == last / EVENT_INTERVAL {
        return;
    }
    blank!(record: Unaccounted);
    copy(&mut record.source, &frame.packet.source);
    copy(&mut record.destination, &frame.packet.destination);
    (record.sandbox, record.sender) = (config.sandbox, sender as u32);
    record.protocol = frame.packet.protocol.into();
    report::send(config.slot, record, true);
}
