//! What a segment needs on a real interface: checksums, Ethernet addresses and ICMP errors.

use aya_ebpf::bindings::{__sk_buff, BPF_F_PSEUDO_HDR};
use aya_ebpf::helpers::generated::{
    bpf_csum_diff, bpf_l3_csum_replace, bpf_l4_csum_replace, bpf_skb_change_tail,
};
use culvert_ebpf::{Address, Endpoint, Port, SegmentKey, TCP};

use super::Segment;
use crate::abi::{ACK, ETH_HLEN, ETH_P_IP, FIN, ICMP, RST, SKB_IPV4, SYN, TCP_CHECKSUM};
use crate::context::{barrier, field};
use crate::maps;
use crate::mem::blank;
use crate::packet::{fetch, load, peek, store};

/// The most that one call of `bpf_csum_diff` adds up, and the most that a resized segment can be.
const CHUNK: usize = 512;
const MAX_SUMMED: usize = 3 * CHUNK;
/// Where a TCP segment or an ICMP message begins, and where the TCP header that the message quotes does.
const MESSAGE: u32 = ETH_HLEN + 20;
const QUOTED: u32 = MESSAGE + 8 + 20;

/// Replaces a word that the checksum at `checksum` covers. The helper leaves a checksum alone that a
/// device has yet to complete, and the two changes cancel out in a sum that a device has made.
#[inline(always)]
pub(super) fn replace_word(skb: *mut __sk_buff, checksum: u32, at: u32, word: u32) {
    let mut old = 0_u32;
    if load(skb, at, &mut old) && store(skb, at, &word, 4) {
        // SAFETY: the helper checks its bounds.
        unsafe { bpf_l4_csum_replace(skb, checksum, old.into(), word.into(), 4) };
    }
}

impl<const WIRE: bool> Segment<WIRE> {
    /// As [`Self::read`], for a frame whose sender may have chosen what the kernel takes it for. Returns
    /// false if it has a VLAN tag or IP options.
    #[inline(always)]
    pub fn read_plain(&mut self, skb: *mut __sk_buff) -> bool {
        const PLAIN: u32 = (ETH_P_IP as u32) << 8 | 0x45;
        field!(skb, vlan_present) == 0
            && peek(skb, ETH_HLEN - 2).is_some_and(|[word]| u32::from_be(word) >> 8 == PLAIN)
            && self.read(skb)
    }

    /// Whether it neither opens nor ends a connection.
    #[inline(always)]
    pub fn is_midstream(&self) -> bool {
        self.flags() & (FIN | SYN | RST | ACK) == ACK
    }

    #[inline(always)]
    pub fn source(&self) -> Endpoint {
        Endpoint::new(Address::v4(self.addresses[0]), bytemuck::cast::<_, [Port; 2]>(self.ports)[0])
    }

    #[inline(always)]
    pub fn destination(&self) -> Endpoint {
        Endpoint::new(Address::v4(self.addresses[1]), bytemuck::cast::<_, [Port; 2]>(self.ports)[1])
    }

    #[inline(always)]
    pub fn key(&self) -> SegmentKey {
        SegmentKey { addresses: self.addresses, ports: self.ports, sequence: self.numbers[0] }
    }

    /// The key of a segment that would answer this one.
    #[inline(always)]
    pub fn reply_key(&self) -> SegmentKey {
        let addresses = [self.addresses[1], self.addresses[0]];
        SegmentKey { addresses, ports: self.ports.rotate_left(16), sequence: self.numbers[1] }
    }

    /// Whether it is addressed to `to`, with no IP options.
    #[inline(always)]
    pub fn goes_straight_to(&self, to: &Endpoint) -> bool {
        self.transport == ETH_HLEN + 20
            && self.addresses[1] == to.address.0[3]
            && (self.ports >> 16) as u16 == to.port.0
    }

    /// Reads the TCP segment that an ICMP error quotes, as if this were the reply to it. Only the
    /// addresses, the ports and the acknowledged number are filled in.
    #[inline(always)]
    pub fn read_quoted(&mut self, skb: *mut __sk_buff) -> bool {
        blank!(words: [u32; 14]);
        let byte = |word: u32, index: usize| word.to_ne_bytes()[index];
        let is_error = field!(skb, protocol) == SKB_IPV4
            && load(skb, ETH_HLEN, words)
            && byte(words[2], 1) == ICMP
            && byte(words[0], 0) == 0x45
            && matches!(byte(words[5], 0), 3 | 11 | 12)
            && byte(words[7], 0) == 0x45
            && byte(words[9], 1) == TCP;
        (self.addresses, self.ports) = ([words[11], words[10]], words[12].rotate_left(16));
        self.numbers[1] = words[13];
        is_error
    }

    #[inline(always)]
    pub fn set_quoted_sequence(&self, skb: *mut __sk_buff, number: u32) {
        replace_word(skb, MESSAGE + 2, QUOTED + 4, number.to_be());
    }

    /// Clears "don't fragment". No socket would resend the request in smaller packets.
    #[inline(always)]
    pub fn allow_fragments(&self, skb: *mut __sk_buff) {
        let mut flags = 0_u16;
        if load(skb, ETH_HLEN + 6, &mut flags) && store(skb, ETH_HLEN + 6, &0_u16, 2) {
            // SAFETY: the helper checks its bounds.
            unsafe { bpf_l3_csum_replace(skb, ETH_HLEN + 10, flags.into(), 0, 2) };
        }
    }

    #[inline(always)]
    pub(super) fn swap_ethernet_addresses(&self, skb: *mut __sk_buff) {
        let (mut destination, mut source) = (0_u64, 0_u64);
        if load(skb, 0, &mut destination) && load(skb, 6, &mut source) {
            store(skb, 0, &source, 6);
            store(skb, 6, &destination, 6);
        }
    }

    /// Computes the checksum of a resized segment afresh. This uses the scratch space.
    #[inline(always)]
    pub fn write_checksum(&self, skb: *mut __sk_buff) -> bool {
        let (end, at) = (self.payload + self.length, self.transport + TCP_CHECKSUM);
        let length = end - self.transport;
        let Some(scratch) = maps::scratch() else { return false };
        let Some(bytes) = bytemuck::bytes_of_mut(scratch).first_chunk_mut::<MAX_SUMMED>() else {
            return false;
        };
        // Zeroes make it whole words. Growing a packet also discards any sum that a device has made.
        // SAFETY: the helper checks its bounds.
        let resize = |end| unsafe { bpf_skb_change_tail(skb, end, 0) } == 0;
        let padded = length.wrapping_add(3) & !3;
        if !(store(skb, at, &0_u16, 2)
            && resize(end + 4)
            && fetch(skb, self.transport, bytes, padded)
            && resize(end))
        {
            return false;
        }
        let mut sum = 0;
        for start in [0, CHUNK, 2 * CHUNK] {
            let left = barrier(u64::from(padded).saturating_sub(start as u64));
            let size = barrier(left.min(CHUNK as u64)) & (2 * CHUNK as u64 - 1);
            // SAFETY: the scratch space goes on for more than two chunks behind each start.
            sum = unsafe { add(bytes.as_mut_ptr().add(start).cast(), size as u32, sum) };
        }
        let protocol_and_length = (u32::from(TCP) << 16 | length).to_be();
        let mut pseudo = [self.addresses[0], self.addresses[1], protocol_and_length];
        // SAFETY: the helpers check their bounds. A checksum that a device has yet to complete takes
        // only the first of the two sums.
        unsafe {
            let pseudo = add(pseudo.as_mut_ptr(), 12, 0);
            bpf_l4_csum_replace(skb, at, 0, pseudo.into(), BPF_F_PSEUDO_HDR.into()) == 0
                && bpf_l4_csum_replace(skb, at, 0, sum.into(), 0) == 0
        }
    }
}

/// # Safety
///
/// `words` must be valid for `size` bytes.
#[inline(always)]
unsafe fn add(words: *mut u32, size: u32, sum: u32) -> u32 {
    // SAFETY: the caller vouches for `words`.
    unsafe { bpf_csum_diff(core::ptr::null_mut(), 0, words, size, sum) as u32 }
}
