//! Reading a UDP datagram, and addressing it to its sender.

use aya_ebpf::bindings::{__sk_buff, BPF_CSUM_LEVEL_INC, bpf_sock};
use aya_ebpf::helpers::generated::{bpf_csum_diff, bpf_csum_level, bpf_l3_csum_replace};
use culvert_ebpf::{Port, UDP};

use crate::abi::{CURRENT_NETNS, ETH_HLEN, IPV6_FRAGMENT, UDP_CHECKSUM, UDP_HEADER};
use crate::context::field;
use crate::mem::blank;
use crate::packet::{Packet, fetch, load, store};
use crate::{checksum, socket};

/// Room for the longest reply, with its UDP header.
pub type Reply = [u64; 48];

/// Returns false unless the packet is one whole datagram, with no IP options.
#[inline(always)]
pub fn read(skb: *mut __sk_buff, packet: &mut Packet) -> bool {
    let mut length = 0_u16;
    field!(skb, gso_size) == 0
        && packet.read(skb, ETH_HLEN)
        && load(skb, u32::from(packet.transport) + 4, &mut length)
        && packet.protocol == UDP
        && u32::from(packet.transport) == ETH_HLEN + if is_v4(packet) { 20 } else { 40 }
        && u32::from(packet.transport) + u32::from(u16::from_be(length)) == field!(skb, len)
}

/// Finds the ports behind an IPv6 fragment header, if there is one. Returns false if it has no ports.
#[inline(always)]
pub fn read_ports_of_fragment(skb: *mut __sk_buff, packet: &mut Packet) -> bool {
    const OFFSET: u16 = 0xfff8;
    if packet.protocol != IPV6_FRAGMENT {
        return packet.protocol == UDP;
    }
    blank!(words: [u32; 3]);
    let is_whole = load(skb, packet.transport.into(), words);
    let [_, offset]: [u16; 2] = bytemuck::cast(words[0]);
    [packet.source.port, packet.destination.port] = bytemuck::cast::<_, [Port; 2]>(words[2]);
    is_whole && u16::from_be(offset) & OFFSET == 0
}

#[inline(always)]
pub fn payload(packet: &Packet) -> u32 {
    u32::from(packet.transport) + UDP_HEADER
}

#[inline(always)]
fn is_v4(packet: &Packet) -> bool {
    packet.destination.address.is_v4()
}

/// Looks up the receiving socket, which the caller must release. It may be null.
#[inline(always)]
pub fn receiver(skb: *mut __sk_buff, packet: &Packet) -> *mut bpf_sock {
    socket::find(skb, (&packet.source, &packet.destination), UDP, CURRENT_NETNS)
}

/// Swaps the addresses and the ports, and writes the packet's present length into its headers.
#[inline(always)]
pub fn turn_round(skb: *mut __sk_buff, packet: &Packet) -> bool {
    let (from, to, transport) = (&packet.destination, &packet.source, u32::from(packet.transport));
    let length = ((field!(skb, len) - transport) as u16).to_be();
    // SAFETY: the helper takes this program's context. The receiver then skips the UDP checksum, as it
    // does anyway for nearly every packet on loopback.
    unsafe { bpf_csum_level(skb, BPF_CSUM_LEVEL_INC.into()) };
    if !store(skb, transport, &[from.port.0, to.port.0, length], 6) {
        return false;
    }
    if !is_v4(packet) {
        return store(skb, ETH_HLEN + 4, &length, 2)
            && store(skb, ETH_HLEN + 8, &from.address, 16)
            && store(skb, ETH_HLEN + 24, &to.address, 16);
    }
    let (mut old, new) = (0_u16, ((field!(skb, len) - ETH_HLEN) as u16).to_be());
    load(skb, ETH_HLEN + 2, &mut old)
        // SAFETY: the helper checks its bounds.
        && unsafe { bpf_l3_csum_replace(skb, ETH_HLEN + 10, old.into(), new.into(), 2) } == 0
        && store(skb, ETH_HLEN + 2, &new, 2)
        && store(skb, ETH_HLEN + 12, &[from.address.0[3], to.address.0[3]], 8)
}

/// Computes the checksum of a reply to `question`, which a receiver with its own kernel verifies.
#[inline(always)]
pub fn write_checksum(skb: *mut __sk_buff, question: &Packet, space: &mut Reply) -> bool {
    let (transport, at) = (question.transport.into(), u32::from(question.transport) + UDP_CHECKSUM);
    let length = field!(skb, len) - transport;
    for word in &mut *space {
        // SAFETY: a reference is valid to write. A plain loop would become a call to `memset`.
        unsafe { core::ptr::write_volatile(word, 0) };
    }
    if !store(skb, at, &0_u16, 2) || !fetch(skb, transport, space, length) {
        return false;
    }
    let (bytes, size) = (space.as_mut_ptr(), size_of::<Reply>() as u32);
    // SAFETY: `space` has `size` bytes.
    let sum = unsafe { bpf_csum_diff(core::ptr::null_mut(), 0, bytes.cast(), size, 0) } as u32;
    let ends = (&question.source.address, &question.destination.address);
    checksum::write(skb, at, checksum::pseudo_header(ends, UDP, length), sum.into())
}
