//! The Internet checksum, for packets that a program has written itself.

use aya_ebpf::bindings::{__sk_buff, BPF_F_MARK_ENFORCE, BPF_F_MARK_MANGLED_0, BPF_F_PSEUDO_HDR};
use aya_ebpf::helpers::generated::bpf_l4_csum_replace;
use culvert_ebpf::Address;

#[inline(always)]
pub fn sum<const N: usize>(words: &[u32; N]) -> u64 {
    let mut total = 0;
    for word in words {
        total += u64::from(*word);
    }
    total
}

/// The one's complement sum of a number's 16-bit words.
#[inline(always)]
pub fn fold(sum: u64) -> u16 {
    let step = |sum: u64| (sum & 0xffff) + (sum >> 16);
    step(step(step(step(sum)))) as u16
}

/// The prefix of a mapped address adds up to zero, so this serves both families.
#[inline(always)]
pub fn pseudo_header((from, to): (&Address, &Address), protocol: u8, length: u32) -> u64 {
    sum(&from.0) + sum(&to.0) + u64::from((u32::from(protocol) + length).to_be())
}

/// Fills in the TCP or UDP checksum at `at`, which must be zero. A checksum that a device has yet to
/// complete takes only the first of the two sums.
#[inline(always)]
pub fn write(skb: *mut __sk_buff, at: u32, pseudo_header: u64, message: u64) -> bool {
    // SAFETY: the helper checks its bounds.
    let add = |sum, flags: u32| unsafe {
        bpf_l4_csum_replace(skb, at, 0, fold(sum).into(), flags.into()) == 0
    };
    // UDP takes a zero for a missing checksum.
    add(pseudo_header, BPF_F_PSEUDO_HDR) && add(message, BPF_F_MARK_MANGLED_0 | BPF_F_MARK_ENFORCE)
}
