//! Looks up the agent's sockets in a gateway.

use aya_ebpf::bindings::{__sk_buff, bpf_sock};
use aya_ebpf::helpers::generated::{bpf_sk_lookup_udp, bpf_sk_release, bpf_skc_lookup_tcp};
use culvert_ebpf::{Endpoint, TCP};

use crate::mem::{blank, copy};

#[inline(always)]
pub fn has_socket(
    skb: *mut __sk_buff,
    ends: (&Endpoint, &Endpoint),
    protocol: u8,
    netns: u64,
) -> bool {
    let socket = find_socket(skb, ends, protocol, netns);
    if socket.is_null() {
        return false;
    }
    // SAFETY: this gives back the reference that the look-up took.
    unsafe { bpf_sk_release(socket.cast()) };
    true
}

/// The socket that would receive a packet between two ends, or null. The caller must release it.
#[inline(always)]
pub fn find_socket(
    skb: *mut __sk_buff,
    (from, to): (&Endpoint, &Endpoint),
    protocol: u8,
    netns: u64,
) -> *mut bpf_sock {
    blank!(tuple: [u32; 9]);
    let ([a, b, c, d], [e, f, g, h]) = (from.address.0, to.address.0);
    let ports = bytemuck::cast([from.port, to.port]);
    let size = if to.address.is_v4() {
        (tuple[0], tuple[1], tuple[2]) = (d, h, ports);
        12
    } else {
        copy(tuple, &[a, b, c, d, e, f, g, h, ports]);
        36
    };
    // SAFETY: `tuple` is a `bpf_sock_tuple` of this size.
    unsafe {
        match protocol {
            TCP => bpf_skc_lookup_tcp(skb.cast(), tuple.as_mut_ptr().cast(), size, netns, 0),
            _ => bpf_sk_lookup_udp(skb.cast(), tuple.as_mut_ptr().cast(), size, netns, 0),
        }
    }
}
