//! Who has called a guarded sandbox from outside.
//!
//! With a packet socket, a workload can feed its own stack a SYN from any address, and so make any
//! connection look inbound. A reply therefore passes only if one of these programs saw the SYN.

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use aya_ebpf::macros::{cgroup_skb, classifier};
use aya_ebpf::programs::{SkBuffContext, TcContext};
use culvert_ebpf::{Config, Endpoint, TrackKey, flag, tracked};

use super::frame::Frame;
use crate::abi::{LOOPBACK, NEXT, PASS};
use crate::context::field;
use crate::guard;
use crate::maps::{self, CONNTRACK, INBOUND};
use crate::mem::{blank, copy};

/// On the guard's interface, towards the sandbox. Nothing inside can reach it.
#[classifier]
pub fn inbound_tc(context: TcContext) -> i32 {
    let skb = context.as_ptr().cast::<__sk_buff>();
    blank!(frame: Frame);
    if frame.read_ethernet(skb)
        && (frame.is_call() || frame.is_discovery())
        && let Some(config) = guard::config_of(skb)
    {
        note(config, frame);
    }
    NEXT
}

/// For a CNI that delivers with `bpf_redirect_peer`, past [`witness`]. Unless the sandbox can change
/// its network, loopback is the only interface on which it can make a packet arrive.
#[cgroup_skb(ingress)]
pub fn inbound_cgroup(context: SkBuffContext) -> i32 {
    let skb = context.as_ptr().cast::<__sk_buff>();
    if field!(skb, ingress_ifindex) <= LOOPBACK {
        return PASS;
    }
    let config = maps::config();
    blank!(frame: Frame);
    if !config.has(flag::REWRITES_PACKETS) && frame.read(skb, 0) && frame.is_call() {
        note(config, frame);
    }
    PASS
}

#[inline(always)]
fn note(config: &Config, frame: &Frame) {
    blank!(key: TrackKey);
    let (own, peer) = (&frame.packet.destination, &frame.packet.source);
    if frame.is_call() {
        describe(key, config, own, peer);
    } else {
        (key.scope, key.what, key.peer.address) = (config.netns, tracked::NEIGHBOUR, peer.address);
    }
    INBOUND.set(key, now());
}

/// Fills in the key of a [`tracked::CALL`].
#[inline(always)]
pub fn describe(key: &mut TrackKey, config: &Config, own: &Endpoint, peer: &Endpoint) {
    key.scope = config.netns;
    copy(&mut key.own, own);
    copy(&mut key.peer, peer);
}

/// Whether a connection that has just been accepted came from outside. Its socket stands for it from
/// here on, so the call gives up its place.
#[inline(always)]
pub fn confirm(config: &Config, own: &Endpoint, peer: &Endpoint) -> bool {
    blank!(key: TrackKey);
    describe(key, config, own, peer);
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
