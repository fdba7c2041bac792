//! Reading and rewriting a TCP segment over IPv4. `WIRE` says that it is on a real interface, and
//! not on loopback.

pub mod options;
mod wire;

use core::ptr;

use aya_ebpf::bindings::{__sk_buff, BPF_CSUM_LEVEL_INC, bpf_sock};
use aya_ebpf::helpers::generated::{
    bpf_csum_level, bpf_l3_csum_replace, bpf_sk_lookup_tcp, bpf_skb_change_tail,
    bpf_skb_store_bytes,
};
use bytemuck::{Pod, Zeroable};
use culvert_ebpf::{Port, TCP, TcpHeader};

use crate::abi::{CURRENT_NETNS, ETH_HLEN, LOOPBACK, SKB_IPV4, TCP_CHECKSUM};
use crate::context::field;
use crate::mem::blank;
use crate::packet::{fetch, load, peek, send_copy, store};

/// The bits of an IPv4 header's second word that only a fragment has.
const FRAGMENT: u32 = 0x3fff;
/// The most bytes of options that a TCP header can have.
const MAX_OPTIONS: u32 = 40;

/// The first three words are the tuple that a look-up takes, and the next four follow the ports in
/// the packet. All of those are in network order.
#[repr(C)]
#[derive(Clone, Copy, Zeroable)]
pub struct Segment<const WIRE: bool = false> {
    addresses: [u32; 2],
    pub ports: u32,
    numbers: [u32; 2],
    /// The header's length, the flags and the window.
    control: [u8; 4],
    /// The offsets of the TCP header and of the payload.
    transport: u32,
    payload: u32,
    /// The payload's length.
    pub length: u32,
    ip_length: u32,
    /// On the wire, how many bytes of header lines the request has room for.
    pub headers: u32,
    /// Each is one once the packet has become so.
    pub is_resized: u32,
    pub is_reversed: u32,
    pub is_request: u32,
}

// SAFETY: it holds only whole words, so it has no padding and any bits are valid.
unsafe impl<const WIRE: bool> Pod for Segment<WIRE> {}

impl<const WIRE: bool> Segment<WIRE> {
    /// Returns false unless the packet is a whole TCP segment.
    #[inline(always)]
    pub fn read(&mut self, skb: *mut __sk_buff) -> bool {
        if field!(skb, protocol) != SKB_IPV4 {
            return false;
        }
        let Some([first, fragment, protocol, from, to]) = peek(skb, ETH_HLEN) else { return false };
        if protocol.to_ne_bytes()[1] != TCP || u32::from_be(fragment) & FRAGMENT != 0 {
            return false;
        }
        (self.addresses, self.ip_length) = ([from, to], u32::from_be(first) & 0xffff);
        let transport = ETH_HLEN + u32::from(first.to_ne_bytes()[0] & 0xf) * 4;
        let Some([ports, sequence, acknowledged, control]) = peek(skb, transport) else {
            return false;
        };
        (self.ports, self.numbers) = (ports, [sequence, acknowledged]);
        (self.control, self.transport) = (control.to_ne_bytes(), transport);
        self.payload = transport + u32::from(self.control[0] >> 4) * 4;
        let mut length = field!(skb, len);
        // Ethernet pads short frames. A packet of over 64 KiB states no length.
        if WIRE && self.ip_length != 0 {
            length = length.min(ETH_HLEN + self.ip_length);
        }
        self.length = length.wrapping_sub(self.payload);
        length >= self.payload
    }

    /// Looks up the receiving socket, which the caller must release. That may be a listener, or null.
    #[inline(always)]
    pub fn receiver(&self, skb: *mut __sk_buff) -> *mut bpf_sock {
        let tuple = ptr::from_ref(self).cast_mut().cast();
        // SAFETY: the helper only reads the tuple.
        unsafe { bpf_sk_lookup_tcp(skb.cast(), tuple, 12, CURRENT_NETNS, 0) }
    }

    #[inline(always)]
    pub fn sequence(&self) -> u32 {
        u32::from_be(self.numbers[0])
    }

    #[inline(always)]
    pub fn acknowledged(&self) -> u32 {
        u32::from_be(self.numbers[1])
    }

    #[inline(always)]
    pub fn flags(&self) -> u8 {
        self.control[1]
    }

    #[inline(always)]
    pub fn has(&self, flags: u8) -> bool {
        self.flags() & flags != 0
    }

    #[inline(always)]
    pub fn window(&self) -> u16 {
        u16::from_be_bytes([self.control[2], self.control[3]])
    }

    #[inline(always)]
    pub fn set_ports(&mut self, skb: *mut __sk_buff, ports: [Port; 2]) {
        self.ports = bytemuck::cast(ports);
        self.edit(skb, self.transport, self.ports);
    }

    #[inline(always)]
    pub fn set_sequence(&mut self, skb: *mut __sk_buff, number: u32) {
        self.numbers[0] = number.to_be();
        self.edit(skb, self.transport + 4, self.numbers[0]);
    }

    #[inline(always)]
    pub fn set_acknowledged(&mut self, skb: *mut __sk_buff, number: u32) {
        self.numbers[1] = number.to_be();
        self.edit(skb, self.transport + 8, self.numbers[1]);
    }

    #[inline(always)]
    pub fn set_control(&mut self, skb: *mut __sk_buff, flags: u8, window: u16) {
        let [high, low] = window.to_be_bytes();
        self.control = [self.control[0], flags, high, low];
        self.edit(skb, self.transport + 12, u32::from_ne_bytes(self.control));
    }

    /// Addresses the packet to its sender. No checksum changes.
    #[inline(always)]
    pub fn reverse(&mut self, skb: *mut __sk_buff) {
        self.addresses = [self.addresses[1], self.addresses[0]];
        self.ports = self.ports.rotate_left(16);
        store(skb, ETH_HLEN + 12, &self.addresses, 8);
        if WIRE {
            self.is_reversed = 1;
            self.swap_ethernet_addresses(skb);
        }
        self.edit(skb, self.transport, self.ports);
    }

    #[inline(always)]
    pub fn copy_header(&self, skb: *mut __sk_buff, into: &mut TcpHeader) -> bool {
        fetch(skb, self.transport + 4, into, self.payload - self.transport - 4)
    }

    /// Gives the packet another TCP header, and no payload. It must not be edited further.
    #[inline(always)]
    pub fn replace(&mut self, skb: *mut __sk_buff, header: &TcpHeader) -> bool {
        let length = header_length(header);
        self.payload = self.transport + length;
        self.resize(skb, 0) && store(skb, self.transport + 4, header, length.wrapping_sub(4))
    }

    /// Sends what [`Self::replace`] would make, and leaves this packet as it was. The new packet
    /// passes this program too, before the call returns.
    #[inline(always)]
    pub fn send_ahead(&mut self, skb: *mut __sk_buff, header: &TcpHeader) -> bool {
        const SIZE: u32 = size_of::<TcpHeader>() as u32;
        blank!(own: TcpHeader);
        let (at, length) = (self.transport + 4, self.length);
        self.resize(skb, length + MAX_OPTIONS)
            && load(skb, at, own)
            && store(skb, at, header, SIZE)
            && self.set_end(skb, self.transport + header_length(header))
            && send_copy(skb, LOOPBACK, 0)
            && store(skb, at, own, SIZE)
            && self.resize(skb, length)
    }

    #[inline(always)]
    pub fn resize(&mut self, skb: *mut __sk_buff, length: u32) -> bool {
        let end = self.payload + length;
        (self.length, self.is_resized) = (length, 1);
        // SAFETY: the helper checks its bounds.
        let is_resized = unsafe { bpf_skb_change_tail(skb, end, 0) } == 0;
        is_resized && self.set_end(skb, end)
    }

    /// Writes the IP header's length. The receiver discards whatever lies beyond `end`.
    #[inline(always)]
    fn set_end(&mut self, skb: *mut __sk_buff, end: u32) -> bool {
        let (old, new) = ((self.ip_length as u16).to_be(), ((end - ETH_HLEN) as u16).to_be());
        self.ip_length = end - ETH_HLEN;
        // SAFETY: the helper checks its bounds.
        let summed = unsafe { bpf_l3_csum_replace(skb, ETH_HLEN + 10, old.into(), new.into(), 2) };
        summed == 0 && store(skb, ETH_HLEN + 2, &new, 2)
    }

    /// Replaces a word of the TCP header. If that fails, the receiver finds the packet out of range.
    #[inline(always)]
    fn edit(&self, skb: *mut __sk_buff, at: u32, word: u32) {
        if WIRE {
            return wire::replace_word(skb, self.transport + TCP_CHECKSUM, at, word);
        }
        // SAFETY: the helpers check their bounds. A socket's packets have no checksum on loopback, and
        // the second call skips the check for the few that the kernel sends without a socket.
        unsafe {
            bpf_skb_store_bytes(skb, at, (&raw const word).cast(), 4, 0);
            bpf_csum_level(skb, BPF_CSUM_LEVEL_INC.into());
        }
    }

    /// Copies the first `length` bytes of `from` to a place in the payload.
    #[inline(always)]
    pub fn write<T>(&self, skb: *mut __sk_buff, at: u32, from: &T, length: u32) -> bool {
        store(skb, self.payload + at, from, length)
    }

    /// Copies from a place in the payload to the first `length` bytes of `into`.
    #[inline(always)]
    pub fn copy<T: Pod>(&self, skb: *mut __sk_buff, at: u32, into: &mut T, length: u32) -> bool {
        fetch(skb, self.payload + at, into, length)
    }
}

#[inline(always)]
fn header_length(header: &TcpHeader) -> u32 {
    u32::from(header[2].to_ne_bytes()[0] >> 4) * 4
}
