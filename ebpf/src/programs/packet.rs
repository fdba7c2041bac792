//! Reading and writing a packet's bytes, and reading its IP header.

use core::ptr;

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::generated::{
    bpf_clone_redirect, bpf_skb_load_bytes, bpf_skb_pull_data, bpf_skb_store_bytes,
};
use bytemuck::{Pod, Zeroable};
use culvert_ebpf::{Address, Endpoint, Port, TCP};

use crate::abi::{ICMPV6, SKB_IPV4};
use crate::context::{barrier, field};
use crate::mem::blank;

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Packet {
    /// The ports are the first four bytes after the IP header, whatever the protocol.
    pub source: Endpoint,
    pub destination: Endpoint,
    /// Where the IP header ends.
    pub transport: u16,
    /// For IPv6 the first next header, so a packet with extension headers matches no rule.
    pub protocol: u8,
    pub hops: u8,
}

#[inline(always)]
pub fn load<T: Pod>(skb: *mut __sk_buff, offset: u32, into: &mut T) -> bool {
    let to = ptr::from_mut(into).cast();
    // SAFETY: the helper checks the bounds, and writes exactly the size of `T`.
    unsafe { bpf_skb_load_bytes(skb.cast(), offset, to, size_of::<T>() as u32) == 0 }
}

/// Where `N` words are, if they lie in the packet's first buffer. `at` must be known to be small.
#[inline(always)]
fn locate<const N: usize>(skb: *mut __sk_buff, at: u32) -> Option<*const u32> {
    let start = barrier(u64::from(field!(skb, data)) + u64::from(at));
    (start + 4 * N as u64 <= field!(skb, data_end).into()).then_some(start as *const u32)
}

/// Reads `N` words of a header in place, which is faster than [`load`]. Only a tc program may call this.
#[inline(always)]
pub fn peek<const N: usize>(skb: *mut __sk_buff, at: u32) -> Option<[u32; N]> {
    // Headers nearly always lie in the first buffer. Any others are moved there.
    let start = locate::<N>(skb, at).or_else(|| {
        // SAFETY: the helper checks its bounds.
        unsafe { bpf_skb_pull_data(skb, at + 4 * N as u32) };
        locate::<N>(skb, at)
    })?;
    // SAFETY: the words lie before the buffer's end, which the verifier checks.
    Some(core::array::from_fn(|index| unsafe { start.add(index).read_volatile() }))
}

/// Whether the IP header at `start` is that of TCP over IPv4. This calls no helper, so it may miss a
/// header that a packet socket has placed beyond the first buffer.
#[inline(always)]
pub fn is_tcp4(skb: *mut __sk_buff, start: u32) -> bool {
    // SAFETY: as in `peek`.
    let protocol = |word: *const u32| unsafe { word.read_volatile() }.to_ne_bytes()[1];
    field!(skb, protocol) == SKB_IPV4 && locate::<1>(skb, start + 8).map(protocol) == Some(TCP)
}

/// Bounds a length from 1 to the size of `T`, in a way that the verifier can follow.
#[inline(always)]
pub fn within<T>(length: u32) -> Option<u32> {
    let less = barrier(u64::from(length).wrapping_sub(1));
    (less < size_of::<T>() as u64).then(|| (barrier(less) + 1) as u32)
}

/// Copies from the packet to the first `length` bytes of `into`.
#[inline(always)]
pub fn fetch<T: Pod>(skb: *mut __sk_buff, at: u32, into: &mut T, length: u32) -> bool {
    let Some(length) = within::<T>(length) else { return false };
    // SAFETY: the helper checks the packet's bounds, and `into` has room.
    unsafe { bpf_skb_load_bytes(skb.cast(), at, ptr::from_mut(into).cast(), length) == 0 }
}

/// Copies the first `length` bytes of `from` into the packet.
#[inline(always)]
pub fn store<T>(skb: *mut __sk_buff, at: u32, from: &T, length: u32) -> bool {
    let Some(length) = within::<T>(length) else { return false };
    // SAFETY: the helper checks the packet's bounds, and `from` is long enough.
    unsafe { bpf_skb_store_bytes(skb, at, ptr::from_ref(from).cast(), length, 0) == 0 }
}

/// Sends a copy, which belongs to no socket, out of an interface, or with `BPF_F_INGRESS` into it.
#[inline(always)]
pub fn send_copy(skb: *mut __sk_buff, interface: u32, flags: u32) -> bool {
    // SAFETY: the helper takes this program's context.
    unsafe { bpf_clone_redirect(skb, interface, flags.into()) == 0 }
}

impl Packet {
    /// Reads the packet whose IP header is at `start`. False if it is cut short, or not IP.
    #[inline(always)]
    pub fn read(&mut self, skb: *mut __sk_buff, start: u32) -> bool {
        blank!(head: [u32; 5]);
        if !load(skb, start, head) {
            return false;
        }
        let first = head[0].to_ne_bytes()[0];
        let length = match first >> 4 {
            4 => {
                [self.hops, self.protocol, _, _] = head[2].to_ne_bytes();
                self.source.address = Address::v4(head[3]);
                self.destination.address = Address::v4(head[4]);
                u32::from(first & 0xf) * 4
            }
            6 => {
                [_, _, self.protocol, self.hops] = head[1].to_ne_bytes();
                let whole = load(skb, start + 8, &mut self.source.address)
                    && load(skb, start + 24, &mut self.destination.address);
                // A mapped address on the wire must not match an IPv4 rule.
                if !whole || self.destination.address.is_v4() || self.source.address.is_v4() {
                    return false;
                }
                40
            }
            _ => return false,
        };
        let mut ports = [Port::NONE; 2];
        let whole = length >= 20 && load(skb, start + length, &mut ports);
        [self.source.port, self.destination.port] = ports;
        self.transport = (start + length) as u16;
        whole
    }

    /// Whether this is neighbour discovery, or is for a link-local multicast group, as MLD is.
    #[inline(always)]
    pub fn is_link_control(&self) -> bool {
        let icmp_type = self.source.port.0.to_ne_bytes()[0];
        let link_group = self.destination.address.0[0] == 0xff02_0000_u32.to_be();
        (self.protocol == ICMPV6 && self.hops == 255 && (133..=136).contains(&icmp_type))
            || (self.protocol == 0 && self.hops == 1 && link_group)
    }
}
