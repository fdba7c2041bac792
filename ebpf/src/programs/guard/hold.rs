//! Holds a Substrate actor from its activation until the agent has seen its link.
//!
//! Nothing can be attached to a link that does not exist yet. But an actor's packets have only two
//! ways on, and both are there before it: a socket of its worker's, and the worker's uplink. These
//! programs drop a packet there unless the interface on which it arrived is in [`OPEN_LINKS`].

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::macros::{cgroup_skb, classifier};
use aya_ebpf::programs::{SkBuffContext, TcContext};
use culvert_ebpf::Address;

use super::frame::Frame;
use super::key_of;
use crate::abi::{DROP, ICMP, ICMPV6, LOOPBACK, NEXT, PASS, REFUSE};
use crate::context::field;
use crate::maps::OPEN_LINKS;
use crate::mem::blank;
use crate::packet::Packet;

/// Every actor has this address.
const ACTOR: Address = Address::v4(u32::from_ne_bytes([169, 254, 17, 2]));

/// Runs on the worker pod's cgroup, and so for `atunnel` and the DNS relay, in whichever network
/// namespace they listen.
#[cgroup_skb(ingress)]
pub fn hold_delivered(context: SkBuffContext) -> i32 {
    let skb = context.as_ptr().cast::<__sk_buff>();
    if field!(skb, ifindex) == LOOPBACK || OPEN_LINKS.get(&key_of(skb)).is_some() {
        return PASS;
    }
    // A runtime is in that cgroup too, and may have sockets of its own at the actor's address.
    blank!(packet: Packet);
    if packet.read(skb, 0) && packet.destination.address == ACTOR { PASS } else { REFUSE }
}

/// Runs where frames leave the worker pod.
#[classifier]
#[inline(always)]
pub fn hold_forwarded(context: TcContext) -> i32 {
    let skb = context.as_ptr().cast::<__sk_buff>();
    let mut key = key_of(skb);
    key.index = field!(skb, ingress_ifindex).into();
    let passes = if key.index == 0 { !is_icmp(skb) } else { OPEN_LINKS.get(&key).is_some() };
    if passes { NEXT } else { DROP }
}

/// An echo reply or an error repeats an actor's data to whichever source the actor has forged, and
/// does not show which link that came from.
#[inline(always)]
fn is_icmp(skb: *mut __sk_buff) -> bool {
    blank!(frame: Frame);
    // The protocol is read even if the frame is unusual, as with IP options.
    frame.read_ethernet(skb);
    matches!(frame.packet.protocol, ICMP | ICMPV6) && !frame.packet.is_link_control()
}
