//! Tracks the connections that are opened to a guarded sandbox from outside.
//!
//! With a packet socket, a workload can feed its own stack a SYN from any address, and so make any
//! connection look inbound. A reply therefore passes only if one of these programs saw the SYN.

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use aya_ebpf::macros::{cgroup_skb, classifier};
use aya_ebpf::programs::{SkBuffContext, TcContext};
use culvert_ebpf::{Config, Endpoint, TrackKey, flag, tracked};

use super::frame::{self, Frame};
use super::gateway;
use crate::abi::{ACCEPT, LOOPBACK, NEXT, PASS};
use crate::context::field;
use crate::dns_snoop;
use crate::maps::{self, CONNTRACK, INBOUND};
use crate::mem::{blank, copy};
use crate::process::obscure;
use crate::tunnel::segment::Segment;

/// Runs on the guard's interface, for frames that go to the sandbox. Nothing inside can reach it.
#[classifier]
#[inline(always)]
pub fn inbound_tc(context: TcContext) -> i32 {
    let skb = context.as_ptr().cast::<__sk_buff>();
    // The CNI's programs never saw the frame that this one answers, and might drop it as a stray.
    if frame::take_mark(skb) {
        return ACCEPT;
    }
    blank!(segment: Segment<true>);
    if segment.read_plain(skb)
        && segment.is_midstream()
        && let Some(action) = gateway::established::inbound(skb, segment)
    {
        return action;
    }
    blank!(frame: Frame);
    if !frame.read_ethernet(skb) {
        return NEXT;
    }
    obscure(frame);
    let Some(config) = super::config_of(skb) else { return NEXT };
    if frame.is_syn() || frame.is_discovery() {
        record(config, frame);
        return NEXT;
    }
    if !config.has(flag::FENCED) {
        return NEXT;
    }
    if config.has(flag::AUDIT) {
        dns_snoop::report_answer(config, skb, &frame.packet);
    }
    gateway::offer(skb);
    NEXT
}

/// Runs on the sandbox's cgroup, for a CNI whose `bpf_redirect_peer` bypasses [`inbound_tc`]. A sandbox
/// can inject packets only on loopback, unless it can reconfigure its network.
#[cgroup_skb(ingress)]
pub fn inbound_cgroup(context: SkBuffContext) -> i32 {
    let skb = context.as_ptr().cast::<__sk_buff>();
    if field!(skb, ingress_ifindex) <= LOOPBACK {
        return PASS;
    }
    let config = maps::config();
    blank!(frame: Frame);
    if !config.has(flag::REWRITES_PACKETS) && frame.read(skb, 0) && frame.is_syn() {
        record(config, frame);
    }
    PASS
}

#[inline(always)]
fn record(config: &Config, frame: &Frame) {
    blank!(key: TrackKey);
    let (own, peer) = (&frame.packet.destination, &frame.packet.source);
    if frame.is_syn() {
        fill_key(key, config, own, peer);
    } else {
        (key.scope, key.what, key.peer.address) = (config.netns, tracked::NEIGHBOUR, peer.address);
    }
    INBOUND.set(key, now());
}

/// Fills in the key of a [`tracked::INBOUND_SYN`].
#[inline(always)]
pub fn fill_key(key: &mut TrackKey, config: &Config, own: &Endpoint, peer: &Endpoint) {
    key.scope = config.netns;
    copy(&mut key.own, own);
    copy(&mut key.peer, peer);
}

/// Whether a connection that has just been accepted came from outside. The socket records the
/// answer, so the SYN's entry is removed.
#[inline(always)]
pub fn confirm(config: &Config, own: &Endpoint, peer: &Endpoint) -> bool {
    blank!(key: TrackKey);
    fill_key(key, config, own, peer);
    if !INBOUND.remove(key) {
        return false;
    }
    key.what = tracked::CONNECTION;
    CONNTRACK.set(key, now());
    true
}

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_ktime_get_coarse_ns() }
}
