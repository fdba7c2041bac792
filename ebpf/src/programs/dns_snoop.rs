//! Audit mode leaves DNS alone, so names come from watching the real answers.

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, BPF_RB_NO_WAKEUP};
use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::macros::cgroup_skb;
use aya_ebpf::programs::SkBuffContext;
use culvert_ebpf::{Config, Counter, Port, SeenAnswer, UDP};

use crate::abi::{PASS, UDP_HEADER};
use crate::context::field;
use crate::mem::blank;
use crate::packet::{Packet, fetch};
use crate::{maps, report};

/// Attached only while a sandbox is audited.
#[cgroup_skb(ingress)]
pub fn watch_dns(context: SkBuffContext) -> i32 {
    let skb = context.as_ptr().cast::<__sk_buff>();
    blank!(packet: Packet);
    if packet.read(skb, 0) {
        report_answer(maps::config(), skb, packet);
    }
    PASS
}

/// Gives the agent a copy of a packet that goes to the sandbox, if it is a DNS answer.
#[inline(always)]
pub fn report_answer(config: &Config, skb: *mut __sk_buff, packet: &Packet) {
    let is_answer = packet.protocol == UDP && packet.source.port == Port::DNS;
    if !is_answer || !report::within_rate(config.slot, 1) {
        return;
    }
    let start = u32::from(packet.transport) + UDP_HEADER;
    let length = field!(skb, len).wrapping_sub(start);
    let size = size_of::<SeenAnswer>() as u64;
    // SAFETY: the reservation has the size of a `SeenAnswer`, the copy is bounded by its message,
    // and it is given back on every path.
    unsafe {
        let record = helpers::bpf_ringbuf_reserve(maps::handle(&maps::EVENTS), size, 0);
        let Some(seen) = record.cast::<SeenAnswer>().as_mut() else {
            return report::count(config, Counter::EventsOverflowed);
        };
        (seen.sandbox, seen.length) = (config.sandbox, 0);
        if fetch(skb, start, &mut seen.message, length) {
            seen.length = length.into();
        }
        helpers::bpf_ringbuf_submit(record, BPF_RB_NO_WAKEUP.into());
    }
}
